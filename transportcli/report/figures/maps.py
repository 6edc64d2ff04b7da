"""Colour maps of a field, with contours, flow arrows, solids, sources, wells and probes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.image import PcolorImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from transportcli.formula.operations import Array
from transportcli.model.plot_options import PlotOptions
from transportcli.report.downsample import (
    Plane,
    coarse_points,
    coarsen,
    finite_range,
    merge_blocks,
    nearest_point,
    visible_blocks,
)
from transportcli.report.figures import labels, style
from transportcli.report.figures.legends import Legend
from transportcli.report.figures.scales import BLANK, Scale, span
from transportcli.report.figures.ticks import date_ticks, display_formatter
from transportcli.report.map_overlays import COLOURS
from transportcli.report.plot_data import SolutionView

_RED, _AMBER = COLOURS["release"], COLOURS["source"]  # also for thresholds and narrow peaks
MARKER_COLOURS = tuple(colour for colour in dict.fromkeys(COLOURS.values()) if colour != "white")
_MARKERS = {
    "probe": ("^", COLOURS["probe"], 6.5),
    "observed": ("s", COLOURS["observed"], 5),
    "narrow peak": ("o", _AMBER, 10),
    "release": ("*", COLOURS["release"], 11),
    "injecting well": ("P", COLOURS["injecting well"], 9),
    "pumping well": ("o", COLOURS["pumping well"], 10),
    "injecting and pumping well": ("D", COLOURS["injecting and pumping well"], 8),
}
OUTLINES = {
    "section": style.LineStyle(color=COLOURS["section"], linewidth=1.6, linestyle="-."),
    "fixed zone": style.LineStyle(color=COLOURS["fixed zone"], linewidth=1.3, linestyle="-"),
    "source": style.LineStyle(color=COLOURS["source"], linewidth=1, linestyle="--"),
    "water source": style.LineStyle(color=COLOURS["water source"], linewidth=1.1, linestyle="-"),
}
_SCREEN: Any = {
    "color": COLOURS["pumping well"],
    "linewidth": 3,
    "solid_capstyle": "butt",
    "zorder": 4,
}
_SPECK = 0.012  # of a map's width: a contour this small would only hide what it surrounds
_BLOCKS_PER_INCH = 70  # of a map: each is over one pixel wide, even in a GIF
_LOG_BLOCKS = 140  # along an axis of a map with a logarithmic axis, as for two inches


class Heatmap(NamedTuple):
    """A drawn colour map, and the function that replaces its values in an animation."""

    artist: Any
    show: Callable[[Array], object]


def show_map(
    axes: Axes,
    values: Array,
    edges: Sequence[Array],
    names: Sequence[str],
    options: PlotOptions,
    scale: Scale,
) -> Heatmap:
    """Draw `values[row, column]` as cells between `edges`, which need not be evenly spaced.

    Cells that are narrower than a pixel are merged, so that a narrow peak is not missed.
    """
    spans = [span(options, name, points) for name, points in zip(names, edges, strict=True)]
    norm, cmap = scale.norm, scale.colormap

    def merged(data: Array, counts: Sequence[float]) -> tuple[Array, Array, Array]:
        (columns, x), (rows, y) = (
            visible_blocks(at, (np.geomspace if a.log else np.linspace)(*a.ends, int(count) + 2))
            for at, a, count in zip(edges, spans, counts, strict=True)
        )
        return x, y, scale.clipped(merge_blocks(data, (rows, columns)))

    artist: Any
    if any(axis.log for axis in spans):
        counts = [_LOG_BLOCKS] * 2
        artist = axes.pcolormesh(*merged(values, counts), rasterized=True, norm=norm, cmap=cmap)
        picture = Heatmap(artist, lambda new: artist.set_array(merged(new, counts)[2]))
    else:
        artist = PcolorImage(axes, norm=norm, cmap=cmap)
        axes.add_image(artist)
        artist.set_clip_path(axes.patch)
        artist.set_in_layout(False)

        def show(new: Array) -> None:
            inches = np.array(axes.bbox.size) / axes.figure.dpi
            artist.set_data(*merged(new, list(_BLOCKS_PER_INCH * inches)))

        picture = Heatmap(artist, show)
        style.after_layout(partial(show, values))
    for axis, direction in zip(spans, "xy", strict=True):
        axis.apply_to(axes, direction)
    return picture


def aspect_of(plane: Plane, options: PlotOptions) -> float:
    """The height of a map over its width: true to scale, within limits that keep it legible."""
    width, height = (
        axis.high - axis.low for axis in map(span, [options] * 2, plane.names, plane.edges)
    )
    return 0.75 if set(plane.names) & set(options.log) else min(max(height / width, 0.18), 2.2)


def show_plane(
    axes: Axes, plane: Plane, values: Array, options: PlotOptions, scale: Scale
) -> Heatmap:
    axes.set_box_aspect(aspect_of(plane, options))
    edges = [plane.grid.axes[k].faces for k in plane.along]
    return show_map(axes, plane.slice(values).T, edges, plane.names, options, scale)


def colour_bar(
    panels: Sequence[Axes],
    picture: Heatmap,
    scale: Scale,
    inset: bool = True,
    horizontal: bool = False,
) -> None:
    """Add one colour bar for these panels.

    An `inset` bar stands beside the last panel and has its height. A `horizontal` bar lies across
    the last panel, which must be empty.
    """
    last = panels[-1]
    add = partial(last.figure.colorbar, picture.artist, extend=scale.extend)
    if scale.dates:
        locator, formatter = date_ticks(scale.dates)
        add = partial(add, ticks=locator, format=formatter)
    elif scale.unit.converts:
        add = partial(add, ticks=scale.levels, format=display_formatter(scale.unit))
    elif scale.peaked and not scale.log:
        add = partial(add, ticks=scale.levels, format="%g")
    if horizontal:
        bar = add(cax=last.inset_axes((0, 0.45, 1, 0.1)), orientation="horizontal")
    elif inset:
        width = min(0.05, 0.07 * (last.get_box_aspect() or 1) + 0.01)
        bar = add(cax=last.inset_axes((1 + 0.8 * width, 0, width, 1)))
    else:
        bar = add(ax=list(panels), shrink=0.8, pad=0.02)
    if scale.unit.converts:
        bar.minorticks_off()
    bar.set_label(style.plain(scale.label, 30 if horizontal else 22))
    bar.ax.tick_params(axis="x", labelrotation=45)


def is_peaked(frames: Sequence[Array], bounds: tuple[float, float]) -> bool:
    """True if a linear colour scale would hide most of a plume, because its peak is so high."""
    low, high = bounds
    if abs(low) > 0.01 * high:
        return False
    last = np.sort(frames[-1][np.isfinite(frames[-1]) & (frames[-1] > 0)])
    if not last.size:
        return False
    # Values below this one make up half of the sum. Both thresholds here are heuristics.
    typical = last[np.searchsorted(np.cumsum(last), last.sum() / 2)]
    return bool(typical < 0.12 * high)


def contour(
    axes: Axes, x: Array, y: Array, values: Array, name: str, options: PlotOptions, scale: Scale
) -> None:
    """Draw labelled contours: those that the case asks for, or else some at round levels."""
    if min(values.shape) < 2:
        return
    x, y, values = coarse_points(x), coarse_points(y), coarsen(values)
    (low, high), requested = finite_range([values]), options.contours.get(name)
    levels = scale.levels if requested is None else requested
    slack = 1e-3 * (high - low) if requested is None and not scale.log else 0
    if slack:
        if name == "head" and not scale.peaked:  # A head map is read by its contours, so use more.
            levels = list(MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(*scale.ends))
        # Skip the level of a plateau, where a contour would trace round-off noise.
        levels = [level for level in levels if (abs(values - level) < slack).mean() < 0.1]
    levels = [level for level in levels if low + slack < level < high - slack]
    if not levels or (requested is None and np.nanmax(values) == np.nanmin(values)):
        return
    grounds = scale.colormap(scale.norm(scale.clipped(np.array(levels))))
    inks = ["black" if luma > 0.55 else "white" for luma in grounds[:, :3] @ (0.3, 0.59, 0.11)]
    colours, width = (inks, 0.7) if requested is None else (_RED, 1.4)
    drawn = axes.contour(x, y, values, levels, colors=colours, linewidths=width, linestyles="-")
    speck, paths = _SPECK * np.array(axes.viewLim.size) * (requested is None), []
    for level, path, ink, ground in zip(levels, drawn.get_paths(), inks, grounds, strict=True):
        starts = np.flatnonzero(path.codes == Path.MOVETO)[1:]
        lines = np.split(path.vertices, starts) if len(path) else []
        lines = [line for line in lines if (np.ptp(line, axis=0) > speck).any()]
        paths.append(Path.make_compound_path(*map(Path, lines)))
        if lines:
            label = (options.number if requested is None else options.amount)(name, level, 6)
            labels.on_line(axes, label, lines, ink, ground)
    drawn.set_paths(paths)


def _ring_narrow_peak(axes: Axes, plane: Plane, values: Array) -> Legend:
    """Put a ring around a peak that covers only a few pixels."""
    cut, grid = plane.slice(values), plane.grid
    if cut.size * _SPECK**2 < 1 or not np.isfinite(cut).any():
        return {}
    top = np.unravel_index(np.nanargmax(cut), cut.shape)
    high = np.nonzero(cut > (cut[top] + np.nanmean(cut)) / 2)
    along = [grid.axes[k].points for k in plane.along]
    at = [points[k] for points, k in zip(along, top, strict=True)]
    widths = [
        np.ptp(points[k]) if k.size else np.inf for points, k in zip(along, high, strict=True)
    ]
    if (widths > _SPECK * np.array(axes.viewLim.size)).any() or not axes.viewLim.contains(*at):
        return {}
    ring = mark(axes, "narrow peak", *at)
    ring.set(markerfacecolor="none", markeredgecolor=_AMBER, markeredgewidth=1.2)
    return {"narrow peak": ring}


def add_overlays(
    axes: Axes, solution: SolutionView, plane: Plane, name: str, index: int, scale: Scale
) -> Legend:
    """Draw the markers, contours and flow arrows on the map of a field at one frame."""
    values, legend = solution.values(name, index), mark_features(axes, solution, plane, name)
    if not solution.has_diverged(name, values) and (
        not solution.failure or name in solution.plot_options.contours
    ):
        x, y = (solution.grid.axes[k].points for k in plane.along)
        contour(axes, x, y, plane.slice(values).T, name, solution.plot_options, scale)
        if not legend.keys() & {"release", "injecting well"}:  # Their markers show the peak.
            legend |= _ring_narrow_peak(axes, plane, values)
    return _draw_flow(axes, solution, plane, name, index) | legend


def _draw_flow(axes: Axes, solution: SolutionView, plane: Plane, name: str, index: int) -> Legend:
    """Draw the velocity as arrows on a coarse lattice (a quiver plot)."""
    options, grid, fields = solution.plot_options, solution.grid, solution.case.fields
    field = fields[solution.fields.index(name) if name in solution.fields else 0]
    if not (field.flux is None if options.arrows is None else options.arrows):
        return {}
    if not field.moves or set(plane.names) & set(options.log):
        return {}
    aspect, chosen = axes.get_box_aspect() or 1.0, [[plane.index]] * grid.dimension
    counts = [round(9 / aspect**0.5), max(3, round(9 * aspect**0.5))]
    spans = [span(options, grid.names[k], grid.axes[k].faces) for k in plane.along]
    for k, count, axis in zip(plane.along, counts, spans, strict=True):
        wanted = axis.low + (np.arange(count) + 0.5) / count * (axis.high - axis.low)
        chosen[k] = sorted({nearest_point(grid.axes[k], at) for at in wanted})
    lattice = np.ix_(*chosen)
    inside = np.isfinite(solution.values(field.name, index)[lattice])
    x, y = (
        np.broadcast_to(grid.axes[k].points[lattice[k]], inside.shape)[inside] for k in plane.along
    )
    velocity = solution.velocity(field.name, index, chosen)
    speeds = np.nan_to_num(velocity[:, inside], posinf=0, neginf=0)
    u, v = speeds[plane.along]
    # Arrows are scaled by the full speed, so they are short where the flow crosses a slice.
    sizes, norms = np.hypot(u, v), np.hypot.reduce(speeds)
    if not sizes.any():
        return {}
    # Cap the length at twice the median speed, or the arrows near a well would dwarf all others.
    cap = min(norms.max(), 2 * np.median(norms[norms > 0]))
    u, v = u / (spans[0].high - spans[0].low), v / (spans[1].high - spans[1].low) * aspect
    lengths = np.minimum(sizes / cap, 1) / np.hypot(u, v)
    axes.quiver(
        x,
        y,
        u * lengths,
        v * lengths,
        scale=1.9 * counts[0],
        scale_units="width",
        units="inches",
        width=0.011,
        pivot="middle",
        color="white",
        edgecolor="black",
        linewidth=0.2,
        alpha=0.7,
        headwidth=4.5,
        minlength=0,
    )
    return {
        "flow": Line2D([], [], marker=r"$\rightarrow$", color="grey", linestyle="", markersize=11)
    }


def mark(axes: Axes, kind: str, x: float, y: float, **options: Any) -> Line2D:
    """Draw the marker for one kind of site."""
    shape, colour, size = _MARKERS[kind]
    (line,) = axes.plot(x, y, shape, color=colour, scalex=False, scaley=False, **options)
    line.set(markersize=size, markeredgecolor="black", markeredgewidth=0.7, zorder=5)
    return line


def mark_features(axes: Axes, solution: SolutionView, plane: Plane, name: str) -> Legend:
    """Mark what does not change in this plane: solids, zones, sections and sites."""
    legend, grid, options = Legend(), solution.grid, solution.plot_options
    if grid.in_solid is not None and plane.slice(grid.in_solid).any():  # type: ignore[arg-type]
        legend["solid"] = Patch(facecolor=BLANK, edgecolor="grey")
    if (level := options.thresholds.get(name)) is not None:
        of_field = f" of {name}" * (len(solution.names) > 1)
        text = f"threshold{of_field}: {options.amount(name, level)}"
        legend[style.plain(text)] = Line2D([], [], color=_RED)
    overlays, (low, high) = solution.overlays_on(plane, name), axes.viewLim.get_points()
    sites = [site for site in overlays.sites if ((low <= site.at) & (site.at <= high)).all()]
    for kind, _, (x, y), screen in sites:
        if screen:
            (legend["screen"],) = axes.plot([x, x], screen, scalex=False, scaley=False, **_SCREEN)
        legend[kind] = mark(axes, kind, x, y, clip_on=False, in_layout=False)
        labels.reserve(axes, np.array([(x, y)]))
    named = [(site.label, np.array([site.at])) for site in sites]
    for outline in overlays.outlines:
        props: Any = OUTLINES[outline.kind]
        axes.add_collection(LineCollection(outline.lines, zorder=4, **props), autolim=False)
        legend[outline.kind] = Line2D([], [], **props)
        line = max(outline.lines, key=len)
        places = np.linspace(0, len(line) - 1, 60)
        points = np.array([np.interp(places, range(len(line)), along) for along in line.T]).T
        points = points[((low <= points) & (points <= high)).all(axis=1)]
        labels.reserve(axes, points, 0.5)
        named.append((outline.label, np.roll(points, 8, axis=0)[::3]))
    for label, anchors in named:
        key = plane.normal, plane.index, label, anchors.tobytes()
        if label and len(anchors) and labels.is_new(axes, key):
            labels.beside(axes, label, anchors)
    return legend
