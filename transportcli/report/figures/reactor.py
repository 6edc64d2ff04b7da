"""The figures of a well-mixed reactor: its fields against time."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from transportcli.report.downsample import finite_range
from transportcli.report.figures import legends, style
from transportcli.report.figures.layout import Cell
from transportcli.report.figures.scales import Scale, mark_levels, set_axes, span
from transportcli.report.plot_data import SolutionView, compared_names, main_run, shared_options

_MAX_FIELDS = 6
_EXACT_POINTS = 1000  # enough for a smooth curve, however long the steps are


def against_time(solution: SolutionView, name: str) -> Cell:
    return Cell("curves", lambda axes, _: _draw(axes, [solution], name))


def draw_runs(solutions: Sequence[SolutionView], paths: Sequence[Path], title: str) -> None:
    """Draw a panel for each field, with a curve for each run."""
    names, note = compared_names(solutions, _MAX_FIELDS)
    columns = 1 + (len(names) > 3)
    rows, legend = -(-len(names) // columns), legends.Legend()
    with style.drawing(7 + 2 * columns, 1.4 + 2.4 * rows, paths) as figure:
        style.heading(figure, title)
        for number, name in enumerate(names, 1):
            legend |= _draw(figure.add_subplot(rows, columns, number), solutions, name)
        legends.below(figure, legend, note)


def _draw(axes: Axes, solutions: Sequence[SolutionView], name: str) -> legends.Legend:
    main, curves = main_run(solutions), [run.against_time(name) for run in solutions]
    options, times = shared_options(solutions), main.against_time(name)[0]
    times = np.union1d(times, np.linspace(times[0], times[-1], _EXACT_POINTS))
    exact = main.exact_formula(name, times)
    valid = [u for run, (_, u) in zip(solutions, curves, strict=True) if not run.failure]
    shown = (valid or [u for _, u in curves]) + ([] if exact is None else [exact])
    scale = Scale.of(options, name, finite_range(shown))
    for k, (run, (t, values)) in enumerate(zip(solutions, curves, strict=True)):
        props = style.curve(k, bool(run.failure and valid))
        axes.plot(t, scale.visible(values), label=style.plain(run.label), **props)
    if exact is not None:
        axes.plot(times, scale.visible(exact), label="exact", **style.EXACT)
    set_axes(axes, span(options, "t", np.unique([t[[0, -1]] for t, _ in curves])), scale)
    mark_levels(axes, options, name)
    return legends.entries(axes) if solutions[1:] or exact is not None else {}
