"""Profiles along an axis, and the space-time diagram of a 1D run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from transportcli.formula.operations import Array
from transportcli.report.downsample import (
    Plane,
    coarse_edges,
    coarsen,
    decimate,
    finite_range,
    nearest_point,
)
from transportcli.report.figures import layout, legends, maps, style
from transportcli.report.figures.layout import Cell, Row
from transportcli.report.figures.scales import BLANK, Scale, mark_levels, set_axes, span
from transportcli.report.plot_data import SolutionView
from transportcli.report.wording import point_text, with_unit

MIN_ROWS = 8  # the frames that a space-time diagram needs
_MAX_ROWS = 300
_MAX_TICKS = 200  # a stretched grid with more points does not have them marked


def x_scale(solution: SolutionView) -> Scale:
    axis = solution.grid.axes[0]
    return span(solution.plot_options, "x", np.r_[axis.low, axis.points, axis.high])


def plot(
    axes: Axes,
    solution: SolutionView,
    values: Array,
    scale: Scale,
    diverged: bool = False,
    **props: Any,
) -> Any:
    """Draw one decimated profile along x, and return its line."""
    x, values = decimate(solution.grid.axes[0].points, values)
    return axes.plot(x, scale.visible(values, diverged), **props)[0]


def _profile_frames(solution: SolutionView) -> list[int]:
    """The frames to draw as curves: the requested times if they are few, or else evenly spaced."""
    output, last = solution.case.output, len(solution.times) - 1
    if output.times is not None and len(output.times) <= 6:
        return sorted({0, last, *solution.frames_at_output_times()})
    return solution.even_frames(len(solution.times) if last <= 6 else 6 if last % 5 == 0 else 5)


def in_detail(solution: SolutionView, name: str) -> Row:
    """A 1D field at several times, beside its space-time diagram or its blow-up."""

    def draw(part: SubFigure) -> None:
        shown, rows, diverged = _frames(solution, name)
        if diverged or len(rows) >= MIN_ROWS:
            (axes, beside), width = part.subplots(1, 2, width_ratios=[3, 2]), 5.6
            if diverged:
                late = diverged[:: -1 - len(diverged) // 4][::-1]
                _growth(beside, solution, name, [*shown[:-1], *late])
            else:
                _space_time(beside, solution, name, rows)
        else:
            axes, width = part.subplots(), layout.WIDTH - 1
            if solution.summary.status == "steady" and len(rows) > 1:
                reason = "The steady state came too early for a space-time plot. Reduce time.end."
                part.supxlabel(reason, size=8, color="dimgrey", x=0.99, ha="right")
        legends.above(axes, width, _draw_curves(axes, solution, name, shown, diverged))

    return Row(3.7 if len(solution.names) == 1 else 2.9, draw)


def curves(solution: SolutionView, name: str) -> Cell:
    """A 1D field at several times. If the run failed, each field has times of its own."""

    def draw(axes: Axes, width: float) -> legends.Legend | None:
        shown, _, diverged = _frames(solution, name)
        legend = _draw_curves(axes, solution, name, shown, diverged)
        if not solution.failure:
            return legend
        legends.above(axes, width, legend)
        return None

    return Cell("curves", draw, [solution.time_label(-1)] * 5 * bool(solution.failure))


def space_time(solution: SolutionView, name: str) -> Cell:
    if len(rows := solution.even_frames(_MAX_ROWS)) < 2:
        return layout.message("A space-time diagram needs the snapshots in solution.npz.")
    return Cell("map", lambda axes, _: _space_time(axes, solution, name, rows), (), 0.6, "xt")


def _frames(solution: SolutionView, name: str) -> tuple[list[int], list[int], list[int]]:
    """The frames for curves, those for a space-time diagram, and those that have diverged."""
    shown, rows = _profile_frames(solution), solution.even_frames(_MAX_ROWS)
    if len(solution.distinct_frames(name, rows)) == 1:
        shown = rows = rows[-1:]
    diverged = [
        k
        for k in rows
        if solution.failure and solution.has_diverged(name, solution.values(name, k))
    ]
    if diverged:
        # Stop at the first diverged frame: later curves would hide the onset of the instability.
        onset = rows[: rows.index(diverged[0])] or [0]
        shown = sorted({*onset[:: len(onset) // 3 + 1], onset[-1], diverged[0]})
    return shown, rows, diverged


def _draw_curves(
    axes: Axes, solution: SolutionView, name: str, shown: list[int], diverged: list[int]
) -> legends.Legend:
    """Draw the profiles at some frames, with the exact solution or the estimated error."""
    options, x = solution.plot_options, solution.grid.axes[0].points
    band, last = solution.bands.get(name), solution.values(name, -1)
    edges = [] if band is None else [last - band, last + band]
    later = shown[1:] or shown
    exact = [u for k in later if (u := solution.exact(name, k, len(shown))) is not None]
    drawn = solution.bounds(name, (solution.values(name, k) for k in shown))
    scale = Scale.of(options, name, finite_range([np.array(drawn), *edges, *exact]))
    for k, colour in zip(shown, _time_colours(len(shown)), strict=True):
        props = style.LineStyle(color=colour, label=style.plain(solution.time_label(k)))
        props.update(style.FAINT if k in diverged else {})
        plot(axes, solution, solution.values(name, k), scale, k in diverged, **props)
    for number, values in enumerate(exact):
        plot(axes, solution, values, scale, label=None if number else "exact", **style.EXACT)
    if edges:
        (at, low), (_, high) = (decimate(x, edge) for edge in edges)
        props = {"color": colour, "alpha": 0.22, "linewidth": 0, "label": "estimated error"}
        axes.fill_between(at, scale.visible(low), scale.visible(high), **props)
    set_axes(axes, x_scale(solution), scale)
    mark_levels(axes, options, name)
    _mark_features(axes, solution, name)
    result = solution.summary.fields.get(name)
    if result and result.estimate and not result.estimate.reliable:
        axes.plot([], [], " ", label=style.plain(f"error of {name} unknown"))
    return legends.entries(axes)


def _time_colours(count: int) -> Any:
    """Colours from light to dark, for successive times."""
    return matplotlib.colormaps["viridis"](np.linspace(0.05, 0.82, count)[::-1])


def _mark_features(axes: Axes, solution: SolutionView, name: str) -> None:
    """Mark solids, zones, sections, the points of a stretched grid, and sites on the x axis."""
    axis, solid = solution.grid.axes[0], solution.grid.in_solid
    floor, overlays = axes.get_xaxis_transform(), solution.overlays_on(Plane(solution.grid), name)
    if solid is not None:
        for ends in axis.faces[np.flatnonzero(np.diff(np.pad(solid, 1)))].reshape(-1, 2):
            axes.axvspan(*ends, color=BLANK, label="solid")
    for kind, label, lines in overlays.outlines:
        for (low,), (high,) in lines:
            if kind == "section":
                axes.axvline(low, label=kind, **maps.OUTLINES[kind] | {"linewidth": 1})
            else:
                colour = "#FFE3DB" if kind == "fixed zone" else "#C9F1FA"
                axes.axvspan(low, high, color=colour, label=style.plain(label or kind), zorder=0.5)
    if axis.stretched is not None and axis.size <= _MAX_TICKS:
        (ticks,) = axes.plot(axis.points, 0 * axis.points, "|", scalex=False, transform=floor)
        ticks.set(label="grid points", color="grey", markersize=7, markeredgewidth=0.5)
    left, right = axes.get_xlim()
    for site in (site for site in overlays.sites if left <= site.at[0] <= right):
        maps.mark(axes, site.kind, site.at[0], 0, label=site.kind, clip_on=False, transform=floor)


def _space_time(axes: Axes, solution: SolutionView, name: str, rows: list[int]) -> None:
    """Draw the field as a colour map over x and t."""
    times, x = np.array(solution.times)[rows], coarse_edges(solution.grid.axes[0])
    values = np.array([coarsen(solution.values(name, k)) for k in rows])
    options, bounds = (
        solution.plot_options,
        solution.bounds(name, values if solution.failure else [values]),
    )
    scale = Scale.of(options, name, bounds)
    # Frames need not be evenly spaced, so the edges are the midpoints between their times.
    edges = np.r_[times[0], (times[1:] + times[:-1]) / 2, times[-1]]
    picture = maps.show_map(axes, values, [x, edges], "xt", options, scale)
    if name in options.contours:
        maps.contour(axes, (x[1:] + x[:-1]) / 2, times, values, name, options, scale)
    maps.colour_bar([axes], picture, scale)


def _growth(axes: Axes, solution: SolutionView, name: str, shown: list[int]) -> None:
    """Draw the magnitude of a diverging field on a log scale, to show where it grows."""
    sizes = [envelope(solution.values(name, k)) for k in shown]
    scale = Scale.of_magnitude(solution.plot_options, name, np.concatenate(sizes))
    for k, values in zip(shown, sizes, strict=True):
        if k == shown[0] or solution.has_diverged(name, solution.values(name, k)):
            props, label = style.curve(len(axes.lines)), style.plain(solution.time_label(k))
            plot(axes, solution, values, scale, label=label, linewidth=1.1, **props)
    set_axes(axes, x_scale(solution), scale)
    legends.above(axes, 3.8)


def envelope(values: Array) -> Array:
    """The largest magnitude among each point and its neighbours, which smooths out a sawtooth."""
    sizes = np.pad(abs(values), 1, "edge")
    return np.asarray(np.fmax.reduce([sizes[:-2], sizes[1:-1], sizes[2:]]))


def together(solution: SolutionView, names: Sequence[str]) -> list[Cell]:
    """The final state of several fields, with one panel for each unit.

    A field that is alone in its panel also has its exact solution and its threshold.
    """
    options = solution.plot_options

    def draw(group: Sequence[str], axes: Axes, width: float) -> None:
        if len(group) == 1:
            last = [len(solution.times) - 1]
            diverged = solution.has_diverged(group[0], solution.values(group[0], -1))
            if not diverged:
                legends.above(axes, width, _draw_curves(axes, solution, group[0], last, []))
                return
        finals = {name: solution.values(name, -1) for name in group}
        bounds = finite_range(np.array(solution.bounds(name, [u])) for name, u in finals.items())
        label = with_unit("all fields" if group[1:] else group[0], options.unit(group[0]))
        scale = replace(Scale.of(replace(options, limits={}), group[0], bounds), label=label)
        for number, (name, values) in enumerate(finals.items()):
            props = style.curve(number) | {"label": style.plain(options.labels.get(name, name), 30)}
            plot(axes, solution, values, scale, solution.has_diverged(name, values), **props)
        set_axes(axes, x_scale(solution), scale)
        axes.plot([], [], " ", label=style.plain(f"({solution.time_label(-1)})"))
        legends.above(axes, width)

    units = dict.fromkeys(map(options.display, names))
    groups = [[name for name in names if options.display(name) == unit] for unit in units]
    return [Cell("series", partial(draw, group), group) for group in groups]


def cuts(solution: SolutionView, name: str) -> list[Cell]:
    """The final state of a 2D field along the lines in `plot.slices`, in a panel for each axis."""
    options, grid, last = solution.plot_options, solution.grid, solution.values(name, -1)

    def draw(k: int, lines: dict[int, str], axes: Axes, width: float) -> None:
        along, final = grid.axes[1 - k], solution.final_exact.get(name)
        computed = [np.take(last, point, k) for point in lines]
        exact = [np.take(final, point, k) for point in lines if final is not None]
        diverged = solution.has_diverged(name, last)
        bounds = solution.bounds(name, computed) if diverged else finite_range(computed + exact)
        scale = Scale.of(options, name, bounds)
        for number, (label, values) in enumerate(zip(lines.values(), computed, strict=True)):
            props = style.curve(number) | {"label": style.plain(label)}
            axes.plot(along.points, scale.visible(values, diverged), **props)
        for values in exact:
            axes.plot(along.points, values, label="exact", **style.EXACT)
        set_axes(axes, span(options, along.name, along.faces), scale)
        mark_levels(axes, options, name)
        legends.above(axes, width)

    cells = []
    for normal, positions in options.slices.items():
        axis = grid.axes[k := grid.names.index(normal)]
        lines = {
            point: f"{point_text({normal: axis.points[point]}, options)}, {solution.time_label(-1)}"
            for point in (nearest_point(axis, at) for at in positions)
        }
        cells.append(Cell("series", partial(draw, k, lines), list(lines.values())))
    return cells
