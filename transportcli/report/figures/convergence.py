"""The figures of a convergence study: the error against the grid spacing or step, and against x."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from transportcli.formula.operations import Array
from transportcli.model.case import Case
from transportcli.model.plot_options import PlotOptions
from transportcli.report.figures import legends, style
from transportcli.report.figures.ticks import show_in
from transportcli.report.wording import norm_label, reference_text, with_unit
from transportcli.results.convergence import ConvergenceResult
from transportcli.results.summary import NORMS

_MARKERS = "osD^vP*"
_MAX_PANELS = 6  # along each side of a figure
_DECADES_BELOW = 3  # how far below the smallest peak the axis of an error profile may reach


def _errors(report: ConvergenceResult, name: str, norm: str) -> Array:
    """The error at each level; NaN if it is 0, or if the level is unstable and would dominate."""
    levels = report.levels
    errors = np.array([(level.stable and level.error[name][norm]) or np.nan for level in levels])
    return np.asarray(errors * PlotOptions(report.units).display(f"{name}_{norm}").factor)


def _reference(report: ConvergenceResult) -> str:
    return "a shorter step" if report.refine == "time" else reference_text(report.reference)


def draw_convergence(
    case: Case, reports: Sequence[ConvergenceResult], paths: Sequence[Path]
) -> bool:
    """Draw a panel for each field and norm. If no error can be drawn, return False instead."""
    first, options = reports[0], PlotOptions(reports[0].units)
    fields = list(first.levels[0].error)
    names = [n for n in fields if any(np.isfinite(_errors(r, n, "l1")).any() for r in reports)][:6]
    if not names:
        return False
    step, unit = ("dt", options.unit("t")) if first.refine == "time" else ("dx", options.unit("x"))
    with style.drawing(11, 1.1 + (3 + legends.LINE * len(reports)) * len(names), paths) as figure:
        notes = [f"compared with {_reference(first)}", "dotted: the expected order"]
        notes += ["the largest error over the run"] if first.over_time else []
        if absent := [name for name in fields if name not in names]:
            notes.append(f"not drawn: {', '.join(absent)}")
        style.heading(figure, case.title, "; ".join(notes))
        for row, name in zip(figure.subplots(len(names), 3, squeeze=False), names, strict=True):
            for axes, norm in zip(row, NORMS, strict=True):
                _panel(axes, reports, name, norm, step)
                text = f"error of {case.plot_options.labels.get(name, name)}"
                label = norm_label(options, name, norm, text)
                axes.set(xlabel=style.plain(with_unit(step, unit)), ylabel=style.plain(label, 40))
    return True


def draw_error_profiles(
    case: Case, reports: Sequence[ConvergenceResult], paths: Sequence[Path]
) -> None:
    """Draw the error of each level against x, in a panel for each scheme and field."""
    reports = [r for r in reports if any(e.any() for p in r.profiles for e in p.errors.values())]
    if not reports:
        return
    options, labels = PlotOptions(reports[0].units), case.plot_options.labels
    fields = list(reports[0].levels[0].error)
    names = fields[:_MAX_PANELS]
    notes = [f"absolute error at the end, compared with {_reference(reports[0])}"]
    notes += ["the largest at each x"] * (case.grid.dimension > 1)
    notes += [f"not drawn: {', '.join(fields[_MAX_PANELS:])}"] * (fields != names)
    # The schemes of a single field share the rows, so that many of them fit on a page.
    columns = len(names) if names[1:] else 1 + (len(reports) > 3)
    rows = -(-len(reports) * len(names) // columns)
    with style.drawing(3.5 + 4.5 * columns, 1 + (3 if rows < 5 else 2.3) * rows, paths) as figure:
        style.heading(figure, case.title, "; ".join(notes))
        for number, report in enumerate(reports):
            row = [
                figure.add_subplot(rows, columns, number * len(names) + k + 1)
                for k in range(len(names))
            ]
            for axes, name in zip(row, names, strict=True):
                _profile_panel(axes, report, name)
                show_in(axes.xaxis, options.display("x"))
                show_in(axes.yaxis, options.display(name, difference=True))
                label = with_unit(f"error of {labels.get(name, name)}", options.unit(name))
                axes.set_xlabel(style.plain(with_unit(labels.get("x", "x"), options.unit("x"))))
                axes.set_ylabel(style.plain(label, 40))
            row[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _profile_panel(axes: Axes, report: ConvergenceResult, name: str) -> None:
    for number, (level, x, errors) in enumerate(report.profiles):
        label = f"{level.steps} steps" if report.refine == "time" else f"{level.cells} cells"
        axes.plot(x, errors[name], **style.curve(number) | {"label": label})
    if peaks := [peak for p in report.profiles if 0 < (peak := p.errors[name].max()) < np.inf]:
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(max(axes.get_ylim()[0], min(peaks) / 10**_DECADES_BELOW), 2 * max(peaks))
    axes.set_title(style.plain(report.scheme))
    axes.grid(alpha=0.25, linewidth=0.6)


def _panel(
    axes: Axes, reports: Sequence[ConvergenceResult], name: str, norm: str, step: str
) -> None:
    """Draw one norm of one field for each scheme, with a dotted line at the expected order."""
    for number, report in enumerate(reports):
        levels, errors = report.levels, _errors(report, name, norm)
        sizes = np.array([getattr(level, step) or np.nan for level in levels])
        order = levels[-1].order_of(name, norm)
        outcome = f": order {order:.2f}" if np.isfinite(order) else ""
        if not np.isfinite(errors[-1]):
            outcome = ": error 0" if levels[-1].error[name][norm] == 0 else ": failed"
        label = report.scheme + (outcome if levels[-1].stable else ": unstable")
        props, marker = style.curve(number), _MARKERS[number % len(_MARKERS)]
        axes.plot(
            sizes,
            errors,
            label=legends.wrapped(label, 3.55),
            marker=marker,
            markersize=4.5,
            **props,
        )
        guide = 0.6 * errors[-1] * (sizes / sizes[-1]) ** (report.expected_order or np.nan)
        axes.plot(sizes, guide, ":", color=props["color"], linewidth=1)
    axes.set(xscale="log", yscale="log")
    steps = sorted({getattr(level, step) or 0 for r in reports for level in r.levels} - {0})
    ticks = steps[:: -1 - len(steps) // 6]
    unit = PlotOptions(reports[0].units).display(step.removeprefix("d"))
    axes.set_xticks(ticks, [f"{unit.shown(size):.3g}" for size in ticks])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.25, linewidth=0.6)
    legends.above(axes, 0)
