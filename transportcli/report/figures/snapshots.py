"""Maps of a 2D or 3D field: at several times, on several slices, or only at the end."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from transportcli.report.downsample import Plane, finite_range, max_abs
from transportcli.report.figures import layout, maps, style
from transportcli.report.figures.layout import SQUARE, WIDE, WIDTH, Cell, Row
from transportcli.report.figures.legends import Legend
from transportcli.report.figures.scales import Scale
from transportcli.report.map_overlays import probe_planes
from transportcli.report.plot_data import SolutionView
from transportcli.report.wording import point_text, with_error

_MAX_FIELDS = 12  # whose initial state is looked at


def _title(solution: SolutionView, name: str, index: int) -> str:
    """The title of a map: its time and its peak, which a shared colour scale may not show."""
    values, options = solution.values(name, index), solution.plot_options
    low, top = float(np.nanmin(values)), float(np.nanmax(values))
    last = index in (-1, len(solution.times) - 1)
    result = solution.summary.fields.get(name)
    estimate = result.estimate if last and result else None
    error = estimate.max if estimate and estimate.reliable else None
    start = "max" if abs(low) <= 1e-3 * top else f"{options.display(name).shown(low):.4g} to"
    size = with_error(options, name, top, error, 4, "±")
    caveat = " (error unknown)" if estimate and not estimate.reliable else ""
    return f"{solution.time_label(index)}: {start} {size}{caveat}"


def _height_limit(solution: SolutionView) -> float:
    """The inches that one field's maps may take. They leave room for whatever else there is."""
    return 4.8 if solution.names[2:] else 5.6 if solution.names[1:] or solution.maps else 7.5


def _frames(solution: SolutionView, name: str) -> tuple[list[int], bool]:
    """The frames to draw on one colour scale, and whether the last frame has diverged."""
    last, requested = len(solution.times) - 1, solution.case.output.times
    diverged = solution.has_diverged(name, solution.values(name, last))
    if diverged:
        frames = (
            k
            for k in solution.even_frames(200)
            if solution.has_diverged(name, solution.values(name, k))
        )
        return sorted({0, max(0, next(frames) - 1)}), True
    initial = (solution.values(field, 0) for field in solution.fields[:_MAX_FIELDS])
    start = [0] * any(np.nanmax(u) > np.nanmin(u) for u in initial)  # Skip a uniform initial state.
    if requested is not None and len(requested) <= 5:
        return sorted({*start, *solution.frames_at_output_times(), last}), False
    in_pairs = WIDE <= maps.aspect_of(Plane(solution.grid), solution.plot_options) < SQUARE
    count = (4 if in_pairs else 3) - (name in solution.final_exact)
    return (
        solution.even_frames(count) if start or not last else solution.even_frames(count + 1)[1:]
    ), False


def at_times(solution: SolutionView, name: str) -> Row:
    """Maps of a 2D field at a few times, then a map of its error or of its blow-up."""
    plane, options = Plane(solution.grid), solution.plot_options
    shown, diverged = _frames(solution, name)
    shown = solution.distinct_frames(name, shown)
    count = len(shown) + (diverged or name in solution.final_exact)
    columns, height = layout.map_grid(
        count, maps.aspect_of(plane, options), _height_limit(solution)
    )
    rows = -(-count // columns)

    def draw(part: SubFigure) -> Legend:
        panels = [part.add_subplot(rows, columns, k + 1) for k in range(count)]
        frames = [solution.values(name, k) for k in shown]
        bounds, legend = solution.bounds(name, frames), Legend()
        scale = Scale.of(options, name, bounds, maps.is_peaked(frames, bounds))
        for number, (axes, k, values) in enumerate(zip(panels, shown, frames, strict=False), 1):
            picture = maps.show_plane(axes, plane, values, options, scale)
            legend |= maps.add_overlays(axes, solution, plane, name, k, scale)
            axes.set_title(style.fitted(_title(solution, name, k), WIDTH / columns - 0.6))
            if number == len(shown) or number % columns == 0:
                maps.colour_bar([axes], picture, scale)
        if count > len(shown):
            values = solution.values(name, -1)
            if diverged:
                values, scale = abs(values), Scale.of_magnitude(options, name, values)
                panels[-1].set_title(
                    style.fitted(
                        f"{solution.time_label(-1)}: blown up, own colour scale",
                        WIDTH / columns - 0.6,
                    ),
                    color=style.ALERT,
                )
            else:
                values = values - solution.final_exact[name]
                scale = Scale.of_error(options, name, max_abs(values))
                panels[-1].set_title(style.plain(f"error, {solution.time_label(-1)}"))
            maps.colour_bar(
                panels, maps.show_plane(panels[-1], plane, values, options, scale), scale
            )
        for number, axes in enumerate(panels):
            layout.outer_labels(axes, number, count, columns)
        return legend

    return Row(height, draw)


def on_slices(solution: SolutionView, name: str) -> Row:
    """Final slices of a 3D field. Three orthogonal ones are arranged as in a technical drawing."""
    options, values = solution.plot_options, solution.values(name, -1)
    diverged = solution.has_diverged(name, values)
    planes = _planes(solution, name)
    crossing = [plane.normal for plane in planes] == [2, 1, 0]
    aspects = [maps.aspect_of(plane, options) for plane in planes]
    columns, height = layout.map_grid(len(planes), max(aspects), _height_limit(solution))
    rows = -(-len(planes) // columns)
    height += 0.4 * rows
    if crossing:
        wide, high = 1 + max(aspects[0], 0.35), max(aspects[0], 0.25) + max(aspects[1], 0.25)
        height = min(9 / wide * high + 1.2, _height_limit(solution) + 0.7, 5.8)

    def draw(part: SubFigure) -> Legend:
        if crossing:
            panels = _drawing_layout(part, aspects)
        else:
            panels = [part.add_subplot(rows, columns, k + 1) for k in range(len(planes))]
        bounds, legend = finite_range([values]), Legend()
        scale = Scale.of(options, name, bounds, maps.is_peaked([values], bounds))
        if diverged:
            scale = Scale.of_magnitude(options, name, values)
        for axes, plane in zip(panels, planes, strict=False):
            picture = maps.show_plane(
                axes, plane, abs(values) if diverged else values, options, scale
            )
            legend |= maps.add_overlays(axes, solution, plane, name, -1, scale)
            axes.set_title(style.plain(point_text(plane.position, options)))
            if crossing:
                axes.set_box_aspect(None)
                _mark_crossings(axes, plane, planes)
        if crossing:
            bar = panels[3]
            bar.set_axis_off()
            title = style.plain(_title(solution, name, -1)).replace(": ", "\n")
            bar.text(0.5, 0.85, title, ha="center", va="center")
            maps.colour_bar([bar], picture, scale, horizontal=True)
        else:
            part.suptitle(style.plain(_title(solution, name, -1)), size=10)
            maps.colour_bar(panels, picture, scale, inset=False)
        return legend

    return Row(height, draw)


def _planes(solution: SolutionView, name: str) -> list[Plane]:
    """The slices of a field at the last time. The head has those of the first field."""
    values = solution.values(name, -1)
    guide = solution.values(solution.fields[0], -1) if name == "head" else values
    guide = abs(guide) if solution.has_diverged(name, values) else guide
    return Plane.through(solution.grid, guide, solution.plot_options.slices)


def final_map(solution: SolutionView, name: str) -> Cell:
    """One map of a field at the last time; in 3D, on its first slice."""
    return _map(solution, name, _planes(solution, name)[0])


def probe_maps(solution: SolutionView, name: str, shown: Sequence[str]) -> list[Cell]:
    """The slices that hold the probes, less those in the kinds of panel that are `shown`."""
    planes = _planes(solution, name)
    wanted = probe_planes(solution, planes[0])
    if not shown and any(map(planes[0].contains, solution.case.output.probes.values())):
        wanted.insert(0, planes[0])
    drawn = [plane.position for plane in planes] * ("solution" in shown)
    return [_map(solution, name, p) for p in wanted if p.position not in drawn]


def _map(solution: SolutionView, name: str, plane: Plane) -> Cell:
    """A map at the last time, with a colour scale for the values in its own plane."""
    options = solution.plot_options

    def draw(axes: Axes, width: float) -> Legend:
        values = solution.values(name, -1)
        cut, title = plane.slice(values), _title(solution, name, -1)
        if plane.position:
            title = f"{point_text(plane.position, options)}, {solution.time_label(-1)}"
        if solution.has_diverged(name, values):
            values, scale = abs(values), Scale.of_magnitude(options, name, cut)
        else:
            scale = Scale.of(
                options, name, bounds := finite_range([cut]), maps.is_peaked([cut], bounds)
            )
        maps.colour_bar([axes], maps.show_plane(axes, plane, values, options, scale), scale)
        axes.set_title(style.fitted(f"{name}, {title}", width + 0.3))
        return maps.add_overlays(axes, solution, plane, name, -1, scale)

    return Cell("map", draw, aspect=maps.aspect_of(plane, options), names=plane.names)


def _drawing_layout(part: SubFigure, aspects: Sequence[float]) -> list[Axes]:
    """Axes for the plan, the front view above it, the side view beside that, and a colour bar."""
    depth, height = max(aspects[0], 0.25), max(aspects[1], 0.25)
    widths, heights = [1, max(depth, 0.35)], [height, depth]
    layout = part.add_gridspec(2, 2, width_ratios=widths, height_ratios=heights)
    return [part.add_subplot(layout[place]) for place in ((1, 0), (0, 0), (0, 1), (1, 1))]


def _mark_crossings(axes: Axes, plane: Plane, planes: Sequence[Plane]) -> None:
    """Draw dashed lines where the other two slices cross this one."""
    places = {axis: at for other in planes for axis, at in other.position.items()}
    for line, axis in zip((axes.axvline, axes.axhline), plane.names, strict=True):
        line(places[axis], color="white", linewidth=0.6, linestyle=(0, (6, 4)), alpha=0.6)
