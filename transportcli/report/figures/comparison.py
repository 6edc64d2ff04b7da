"""The final states of several runs in one figure. The runs may have different grids."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from transportcli.formula.operations import Array
from transportcli.report.downsample import Plane, max_abs
from transportcli.report.figures import layout, legends, maps, profiles, reactor, style
from transportcli.report.figures.legends import Legend
from transportcli.report.figures.scales import Scale, mark_levels, set_axes, span
from transportcli.report.plot_data import SolutionView, compared_names, main_run, shared_bounds
from transportcli.report.wording import cells_text, point_text

_MAX_CURVE_FIELDS, _MAX_MAP_ROWS = 6, 4


def common_names(solutions: Sequence[SolutionView]) -> list[str]:
    """The fields and derived fields that all the runs have."""
    return [name for name in solutions[0].names if all(name in run.names for run in solutions)]


def draw_comparison(solutions: Sequence[SolutionView], paths: Sequence[Path], title: str) -> None:
    grid = solutions[0].grid
    draw = reactor.draw_runs if grid.well_mixed else _overlay if grid.dimension == 1 else _panels
    draw(solutions, paths, title)


def _errors(solutions: Sequence[SolutionView], name: str) -> tuple[dict[int, Array], Scale]:
    """The pointwise errors by run index, and a scale that failed runs do not stretch."""
    errors = {
        k: solution.values(name, -1) - solution.final_exact[name]
        for k, solution in enumerate(solutions)
        if name in solution.final_exact
    }
    valid = [error for k, error in errors.items() if not solutions[k].failure]
    size = max(map(max_abs, valid or errors.values()), default=0)
    return errors, Scale.of_error(solutions[0].plot_options, name, size)


def _shared_time(solutions: Sequence[SolutionView]) -> str:
    """The time of the last frames, or "" if they differ. A run that blew up names its own."""
    ended = [run for run in solutions if run.summary.status != "blew-up"]
    labels = {run.time_label(-1) for run in ended}
    times = [run.times[-1] for run in ended] or [0]
    return labels.pop() if len(labels) == 1 and np.ptp(times) <= 1e-9 * abs(times[0]) else ""


def _subtitle(solutions: Sequence[SolutionView]) -> str:
    """The number of cells if the runs agree on it, and the final time."""
    cells = {cells_text(run.summary) for run in solutions}
    time = _shared_time(solutions) or "each run at its own last time"
    return ", ".join([*(cells if len(cells) == 1 else ()), time])


def _label(solution: SolutionView, solutions: Sequence[SolutionView]) -> str:
    """The label of a run, with its final time if the runs end at different times."""
    if solution.summary.status == "blew-up" or _shared_time(solutions):
        return solution.label
    return f"{solution.label}, {solution.time_label(-1)}"


def _overlay(solutions: Sequence[SolutionView], paths: Sequence[Path], title: str) -> None:
    """Draw 1D runs as curves on shared axes, with their errors below."""
    main, (names, note) = main_run(solutions), compared_names(solutions, _MAX_CURVE_FIELDS)
    options, rows = (
        solutions[0].plot_options,
        1 + any(solution.final_exact for solution in solutions),
    )
    ends = sorted(x for solution in solutions for x in profiles.x_scale(solution).ends)
    x_scale = span(options, "x", np.array(ends))
    columns = min(len(names), 2 if len(names) == 4 else 3)
    bands, width = -(-len(names) // columns), max(9, 4.2 * columns)
    height = (1.7 + 2.1 * rows if bands == 1 else 1.6 + 1.3 * rows) * bands
    with style.drawing(width, 0.3 + height, paths) as figure:
        style.heading(figure, title, _subtitle(solutions))
        grid = figure.add_gridspec(bands * rows, columns, height_ratios=[2, 1][:rows] * bands)
        entries: dict[int, tuple[Any, str]] = {}
        for number, name in enumerate(names):
            band, place = divmod(number, columns)
            column = [figure.add_subplot(grid[band * rows + k, place]) for k in range(rows)]
            finals = [solution.values(name, -1) for solution in solutions]
            scale = Scale.of(options, name, shared_bounds(solutions, name, [[u] for u in finals]))
            errors, error_scale = _errors(solutions, name)
            for k, (solution, values) in enumerate(zip(solutions, finals, strict=True)):
                props = style.curve(k, faint=bool(solution.failure))
                diverged, label = solution.has_diverged(name, values), _label(solution, solutions)
                if diverged and name == names[0]:
                    label += f": reaches {options.amount(name, max_abs(values), 2)}"
                line = profiles.plot(column[0], solution, values, scale, diverged, **props)
                entries.setdefault(k, (line, label))
                if k in errors:
                    profiles.plot(
                        column[1], solution, errors[k], error_scale, bool(solution.failure), **props
                    )
            # Runs of different cases have different exact solutions.
            for solution in solutions if main.name or not _shared_time(solutions) else [main]:
                if name in solution.final_exact:
                    exact = solution.final_exact[name]
                    line = profiles.plot(column[0], solution, exact, scale, **style.EXACT)
                    entries[len(solutions)] = line, "exact"
            set_axes(column[0], x_scale, scale)
            mark_levels(column[0], options, name)
            if rows > 1:
                set_axes(column[1], x_scale, error_scale)
                column[1].set_visible(bool(errors))
        legend = {legends.wrapped(label, width - 1): line for line, label in entries.values()}
        legends.below(figure, legend, note)


def _matching_planes(solutions: Sequence[SolutionView], name: str) -> list[Plane]:
    """A slice of each run's grid, all as near as possible to one position."""
    main = main_run(solutions)
    first = Plane.through(main.grid, main.values(name, -1), main.plot_options.slices)[0]
    slices = {axis: [at] for axis, at in first.position.items()}
    return [Plane.through(solution.grid, np.empty(0), slices)[0] for solution in solutions]


def map_views(solutions: Sequence[SolutionView]) -> list[tuple[SolutionView, Plane]]:
    """The maps to show side by side: every plane of a single run, or one plane of each run."""
    first, name = solutions[0], common_names(solutions)[0]
    if solutions[1:]:
        return list(zip(solutions, _matching_planes(solutions, name), strict=True))
    planes = Plane.through(first.grid, first.values(name, -1), first.plot_options.slices)
    return [(first, plane) for plane in planes]


def _panels(solutions: Sequence[SolutionView], paths: Sequence[Path], title: str) -> None:
    """Draw 2D or 3D runs as maps side by side, with their errors below."""
    options, count = solutions[0].plot_options, len(solutions)
    planes = _matching_planes(solutions, common_names(solutions)[0])
    aspect = maps.aspect_of(planes[0], options)
    bands = -(-count // (3 if aspect < 0.45 else 4))  # the rows that the runs take
    columns, width = -(-count // bands), 4.6 if aspect < 0.45 else 3.1
    names, note = compared_names(solutions, max(1, _MAX_MAP_ROWS // bands))
    blocks = sum(1 + any(name in solution.final_exact for solution in solutions) for name in names)
    height = min((width - 0.5) * aspect, 2.8) + 0.8
    with style.drawing(
        max(6, 1.4 + width * columns), 0.9 + height * blocks * bands, paths
    ) as figure:
        shared = [point_text(planes[0].position, options), _subtitle(solutions)]
        style.heading(figure, title, ", ".join(filter(None, shared)))
        grid, legend = figure.add_gridspec(blocks * bands, columns), Legend()
        groups = (
            [figure.add_subplot(grid[block * bands * columns + k]) for k in range(count)]
            for block in range(blocks)
        )
        for name in names:
            finals, group = [solution.values(name, -1) for solution in solutions], next(groups)
            bounds = shared_bounds(solutions, name, [[values] for values in finals])
            peaked = maps.is_peaked([main_run(solutions).values(name, -1)], bounds)
            scale = Scale.of(options, name, bounds, peaked)
            errors, error_scale = _errors(solutions, name)
            last_map = None
            for k, (axes, solution) in enumerate(zip(group, solutions, strict=True)):
                plane, values = planes[k], finals[k]
                peak = f"max {options.amount(name, np.nanmax(values))}"
                lines = (style.plain(line, 36) for line in (_label(solution, solutions), peak))
                axes.set_title("\n".join(lines), color=style.ALERT if solution.failure else "black")
                if solution.has_diverged(name, values):
                    log_scale = Scale.of_magnitude(options, name, values)
                    picture = maps.show_plane(axes, plane, abs(values), options, log_scale)
                    maps.colour_bar([axes], picture, log_scale)
                    errors.pop(k, None)
                else:
                    last_map = axes, maps.show_plane(axes, plane, values, options, scale)
                    legend |= maps.add_overlays(axes, solution, plane, name, -1, scale)
            if last_map:
                maps.colour_bar([last_map[0]], last_map[1], scale)
            if any(name in solution.final_exact for solution in solutions):
                for k, axes in enumerate(below := next(groups)):
                    if k not in errors:
                        axes.set_axis_off()
                        continue
                    picture = maps.show_plane(axes, planes[k], errors[k], options, error_scale)
                    axes.set_title(style.plain(f"error, {solutions[k].label}", 36))
                    if k == max(errors):
                        maps.colour_bar([axes], picture, error_scale)
                group = group + below
            if len({tuple(edges[[0, -1]]) for plane in planes for edges in plane.edges[1:]}) == 1:
                for number, axes in enumerate(group):
                    layout.outer_labels(axes, number % count % columns, 0, columns)
        legends.below(figure, legend, note)
