// The controls of a viewer. `update` derives the picture and the readout from the same controls, so they agree.

const ARROWS = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowDown: [1, -1], ArrowUp: [1, 1] };

class Viewer {
  constructor(root) {
    this.root = root;
    this.data = JSON.parse(this.part("data").textContent);
    this.place = null; // where the values are read; null follows the maximum
    this.timer = null;
    const plot = this.part("plot");
    root.addEventListener("input", () => this.update());
    this.part("play").addEventListener("click", () => this.play(!this.timer));
    this.part("maximum").addEventListener("click", () => this.read(null));
    for (const type of ["pointermove", "pointerdown"]) plot.addEventListener(type, (event) => this.point(event));
    plot.addEventListener("keydown", (event) => this.step(event));
    // A browser may restore the controls after Back or Forward without an input event.
    for (const type of ["pageshow", "resize"]) addEventListener(type, () => this.update(true));
    matchMedia("screen and (prefers-color-scheme: dark)").addEventListener("change", () => this.update());
    root.hidden = false;
    this.update();
  }

  part(name) {
    return this.root.querySelector(`.${name}`);
  }

  update(resized = false) {
    const { scenes, shared, missing } = this.data, slider = this.part("time"), before = this.scene;
    const key = Array.from(this.root.querySelectorAll("select"), (select) => select.selectedIndex).join();
    const scene = (this.scene = unpackScene(scenes[key] ?? { status: missing, tone: "warning" }, shared));
    const names = (shown) => shown?.axes.map((axis) => axis.name).join();
    if (names(scene) !== names(before)) this.place = null;
    const moments = scene.moments ?? [""], frame = moments.length > 1 ? Number(slider.value) : 0;
    this.layers = layersAt(scene, frame, shared);
    if (this.part("fitted").checked && moments.length > 1) scene.scale = fittedScale(scene.scale, this.layers);
    slider.setAttribute("aria-valuetext", moments[frame]);
    this.part("moment").textContent = moments[frame];
    this.part("clock").hidden = this.part("fitting").hidden = moments.length < 2;
    if (moments.length < 2) this.play(false);
    this.part("picture").hidden = !this.layers.length;
    this.describe();
    if (!this.layers.length) return;
    this.read(this.place);
    if (resized || key !== this.key) {
      const controls = this.root.offsetHeight - this.part("plot").offsetHeight;
      [this.key, this.height] = [key, clamp(document.documentElement.clientHeight - controls - 50, 260, 520)];
    }
    if (window.Plotly) {
      const figure = figureOf(scene, this.layers, this.root.clientWidth, this.height);
      Plotly.react(this.part("figure"), figure).then((element) => {
        element.removeAllListeners("plotly_relayout");
        element.on("plotly_relayout", () => this.drawCursor());
        this.drawCursor();
      });
    }
  }

  // The caption, the legend of the marks, and the outcome of a member of a sweep.
  describe() {
    const { status = "", tone = "", link, facts = [], caption = "", marks, scale } = this.scene;
    const line = this.part("status");
    line.replaceChildren(status);
    line.className = `status ${tone}`;
    if (link) line.append(" ", Object.assign(textElement("a", "Open its report"), { href: link }));
    this.part("results").replaceChildren(...facts.map((text) => textElement("span", text)));
    this.part("caption").textContent = caption;
    const colour = this.scene.axes.length > 1 ? "var(--contour)" : "var(--bad)";
    const levels = (scale?.levels ?? []).filter((level) => level.text).map(({ text }) => ({ label: text, colour, dash: this.scene.axes[1] ? "solid" : "dot" }));
    this.part("legend").replaceChildren(...[...marks, ...levels].map((mark) => legendEntry(mark, mark.label)));
  }

  // Show the values at the grid point that is nearest to `place`. For curves, this is also their legend.
  read(place) {
    const { axes, scale } = this.scene;
    this.place = place;
    this.cursor = sampleAt(this.layers[0], place ?? placeOfMaximum(this.layers[0])).place;
    const where = placeText(this.cursor, axes);
    const entries = this.layers.map((layer) => {
      const sample = sampleAt(layer, place ?? this.cursor), own = placeText(sample.place, axes);
      const text = `${layer.label} = ${amountText(sample.value, scale)}${own === where ? "" : ` at ${own}`}`;
      return axes[1] ? textElement("span", text) : legendEntry({ ...layer, colour: `var(--${layer.colour})` }, text);
    });
    this.part("readout").replaceChildren(textElement("span", `${place || entries[1] ? "At" : "Maximum at"} ${where}:`), ...entries);
    this.drawCursor();
  }

  // Plotly's axes, which convert between pixels and values. Its hover events are not sent for keys or touch.
  get plotAxes() {
    const layout = this.part("figure")._fullLayout;
    return layout ? [layout.xaxis, layout.yaxis] : [];
  }

  drawCursor() {
    const [across, up] = this.plotAxes, cursor = this.part("cursor"), [x, y] = this.scene.axes;
    if (!across || !x) return;
    const left = across.c2p(x.calendar ? toMilliseconds(this.cursor[0], x) : this.cursor[0]), top = y ? up.c2p(this.cursor[1]) : 0;
    cursor.hidden = !(left > -1 && left < across._length + 1 && top > -1 && top < up._length + 1);
    cursor.className = `cursor ${y ? "ring" : "rule"}`;
    Object.assign(cursor.style, { left: `${across._offset + left}px`, top: `${up._offset + top}px`, height: y ? "" : `${up._length}px` });
  }

  point(event) {
    const box = this.part("figure").getBoundingClientRect(), axes = this.plotAxes;
    const pixels = axes.map((axis, k) => [event.clientX - box.left, event.clientY - box.top][k] - axis._offset);
    if (!axes.length || pixels.some((at, k) => at < 0 || at > axes[k]._length)) return;
    this.read(this.scene.axes.map(({ calendar }, k) => {
      const value = axes[k].p2c(pixels[k]);
      return calendar ? (value - calendar.origin) / calendar.unit : value;
    }));
  }

  step(event) {
    const [axis, direction] = ARROWS[event.key] ?? [], points = this.layers[0].points[axis];
    if (!points || event.altKey || event.metaKey) return;
    event.preventDefault();
    const index = nearest(points, this.cursor[axis]) + direction * (event.shiftKey ? 10 : 1);
    this.read(this.cursor.map((at, k) => (k === axis ? points[clamp(index, 0, points.length - 1)] : at)));
  }

  play(playing) {
    const slider = this.part("time"), count = Number(slider.max) + 1;
    clearInterval(this.timer);
    this.timer = playing && setInterval(() => {
      slider.value = (Number(slider.value) + 1) % count;
      this.update();
    }, clamp(5000 / count, 80, 500));
    this.part("play").textContent = playing ? "Pause" : "Play";
    this.part("readout").setAttribute("aria-live", playing ? "off" : "polite");
  }
}

function legendEntry({ symbol = "", colour, dash }, text) {
  const entry = textElement("span", text), key = textElement("i", symbol, symbol ? "symbol" : `stroke ${dash}`);
  key.style.color = colour;
  key.setAttribute("aria-hidden", "true");
  entry.prepend(key);
  return entry;
}

const viewers = Array.from(document.querySelectorAll(".viewer"), (root) => new Viewer(root));
loadLibrary().then(
  () => viewers.forEach((viewer) => viewer.update(true)),
  () => viewers.forEach((viewer) => viewer.part("figure").append("This browser is too old to draw the interactive plot.")),
);
