// A scene as a Plotly figure: curves along one axis, or a map on two.

const SYMBOLS = {
  "▲": "triangle-up", "■": "square", "★": "star", "✚": "cross", "●": "circle", "◆": "diamond",
};
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const themeColour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const onAxis = (points, axis) => (axis.calendar ? points.map((time) => dateText(time, axis)) : points);

function axisLayout(axis, pixels, margin = 0) {
  const [low, high] = axis.log ? [axis.low, axis.high].map(Math.log10) : [axis.low, axis.high];
  const size = Math.max(Math.abs(axis.low), Math.abs(axis.high)), room = margin * (high - low);
  return {
    type: axis.calendar ? "date" : axis.log ? "log" : "linear",
    range: onAxis([low - room, high + room], axis),
    title: { text: plotlyText(axis.calendar?.label ?? axis.label, Math.round(pixels / 8)), standoff: 8 },
    // Map coordinates such as UTM are written in full.
    exponentformat: !axis.log && size > 1e-4 && size < 1e8 ? "none" : "e",
    nticks: !axis.calendar && !axis.log && size > 1e4 ? Math.max(3, Math.round(pixels / 130)) : 0,
    zeroline: false, showline: true, ticks: "outside", constrain: "domain",
    gridcolor: themeColour("grid"), linecolor: themeColour("muted"), tickcolor: themeColour("muted"),
  };
}

function curves({ axes: [x], scale }, layers) {
  // Values far outside the range, from a run that blew up, would overflow the drawing.
  const reach = 1e3 * (scale.high - scale.low);
  const data = layers.map(({ points, values, colour, dash }) => ({
    type: "scatter", mode: values.length > 1 ? "lines" : "markers", x: onAxis(points[0], x),
    y: values.map((value) => clamp(value, scale.low - reach, scale.high + reach)),
    line: { color: themeColour(colour), dash, width: 2, simplify: false },
  }));
  const shapes = scale.levels.map(({ value }) => ({
    type: "line", xref: "paper", x0: 0, x1: 1, y0: value, y1: value,
    line: { color: themeColour("bad"), dash: "dot", width: 1.5 },
  }));
  return { data, shapes };
}

// The position of a value on the colour bar, from 0 to 1.
function colourPosition(value, { low, high, log, power }) {
  const inside = clamp(value, low, high);
  return log ? Math.log(inside / low) / Math.log(high / low) : ((inside - low) / (high - low)) ** power;
}

function map({ axes, scale, marks }, [{ points: [x, y], values }]) {
  const rows = y.map((_, j) => values.slice(j * x.length, (j + 1) * x.length));
  const edges = (points, { ends }) => [ends[0], ...points.slice(1).map((at, k) => (at + points[k]) / 2), ends[1]];
  const colours = {
    type: "heatmap", x: edges(x, axes[0]), y: edges(y, axes[1]), zmin: 0, zmax: 1,
    z: rows.map((row) => row.map((value) => colourPosition(value, scale))),
    colorscale: scale.colours.map((colour, k) => [k / (scale.colours.length - 1), colour]),
    colorbar: {
      thickness: 12, exponentformat: "e", outlinewidth: 0, xpad: 4, ypad: 0, ticks: "outside", ticklen: 3,
      tickvals: scale.ticks?.map((value) => colourPosition(value, scale)),
      ticktext: scale.ticks?.map((value) => numberText(value, scale)),
    },
  };
  if (!scale.ticks) Object.assign(colours, { z: rows, zmin: scale.low, zmax: scale.high });
  const crosses = ({ value }) => values.some((u) => u < value) && values.some((u) => u > value);
  const contours = scale.levels.filter((level) => x.length > 1 && y.length > 1 && crosses(level)).map(({ value, text }) => ({
    type: "contour", x, y, z: rows, showscale: false, autocontour: false, connectgaps: false,
    contours: { coloring: "none", start: value, end: value, size: Math.abs(value) || 1, showlabels: Boolean(text), labelfont: { color: "white" } },
    line: text ? { color: themeColour("contour"), width: 2, smoothing: 0 } : { color: "#ffffff99", width: 0.7, smoothing: 0 },
  }));
  const features = marks.map(({ x, y, symbol, colour, dash }) => ({
    type: "scatter", x, y, mode: symbol ? "markers" : "lines", cliponaxis: !symbol,
    marker: { symbol: SYMBOLS[symbol], color: colour, size: 11, line: { color: "black", width: 1 } },
    line: { color: colour, dash, width: 2 },
  }));
  const annotations = marks.flatMap((mark) => mark.names).map(({ text, at }) => {
    const [x, y] = at.map((value, k) => (axes[k].log ? Math.log10(value) : value));
    const onRight = at[0] > (axes[0].low + axes[0].high) / 2, nearTop = at[1] > 0.1 * axes[1].low + 0.9 * axes[1].high;
    return {
      text: plotlyText(text, 20), x, y, showarrow: false, font: { color: "white" }, bgcolor: "#000000a0",
      xanchor: onRight ? "right" : "left", xshift: onRight ? -7 : 7, yshift: nearTop ? -10 : 10,
    };
  });
  return { data: [colours, ...contours, ...features], annotations };
}

// A scale that spans only the values of these layers. On a map it is linear, and Plotly chooses its ticks.
function fittedScale(scale, layers) {
  const values = layers.flatMap((layer) => layer.values).filter((value) => Math.abs(value) < 1e300 && (value > 0 || !scale.log));
  const [low, high] = [Math.min, Math.max].map((pick, k) => values.reduce((a, b) => pick(a, b), k ? -Infinity : Infinity));
  return high - low > 1e-9 * Math.abs(high) ? { ...scale, low, high, fixed: false, ticks: undefined } : scale;
}

// The figure that fits into this many pixels.
function figureOf(scene, layers, width, height) {
  const { axes: [x, y], scale, aspect } = scene, { data, ...decorations } = (y ? map : curves)(scene, layers);
  const [sides, ends] = [130, 88]; // the pixels that labels and the colour bar need, roughly
  if (y) [width, height] = [Math.min(width, Math.max((height - ends) / aspect + sides, 340)), Math.min(height, Math.max((width - sides) * aspect + ends, 210))];
  const yaxis = y ? axisLayout(y, height) : axisLayout(scale, height, scale.fixed ? 0 : 0.05);
  if (y && !x.log && !y.log) Object.assign(yaxis, { scaleanchor: "x", scaleratio: aspect * (x.high - x.low) / (y.high - y.low) });
  const layout = {
    ...decorations, width, height,
    xaxis: { ...axisLayout(x, width), showgrid: !y, automargin: "bottom" }, yaxis: { ...yaxis, showgrid: !y, automargin: "left" },
    margin: { l: 45, r: 28, t: 36, b: 45 }, separators: ".", showlegend: false, hovermode: false,
    font: { family: "system-ui, sans-serif", size: 12, color: themeColour("text") },
    paper_bgcolor: themeColour("paper"), plot_bgcolor: themeColour(y ? "solid" : "paper"),
    modebar: { bgcolor: "rgba(0,0,0,0)", color: themeColour("muted"), activecolor: themeColour("link") },
    // On a touch screen a drag scrolls the page, until the reader picks a tool.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    uirevision: JSON.stringify([scene.axes, y ? null : scale]), // The zoom is kept while this stays the same.
  };
  const config = {
    displayModeBar: true, displaylogo: false, showTips: false, typesetMath: false, doubleClick: "reset",
    modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]],
  };
  return { data, layout, config };
}
