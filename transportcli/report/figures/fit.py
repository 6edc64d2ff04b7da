"""Figures of measured points against computed curves, and of their residuals."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from transportcli.model.case import Case
from transportcli.model.plot_options import PlotOptions
from transportcli.report.figures import legends
from transportcli.report.figures.scales import axis_label, dates_of
from transportcli.report.figures.style import LineStyle, curve, drawing, heading, plain
from transportcli.report.figures.ticks import show_in
from transportcli.results.fit import FitSummary, FittedParameter
from transportcli.results.observations import SeriesResiduals

_MAX_MARKERS, _MAX_PANELS = 2000, 6
_MARKERS = "osD^v"
_DENSE = 150  # a series with more points gets small markers, no error bars, and its curve on top


def panels(residuals: Sequence[SeriesResiduals]) -> list[list[SeriesResiduals]]:
    """Group the series that share a panel: those of one field along one coordinate."""
    groups: dict[tuple[str, str], list[SeriesResiduals]] = {}
    for series in residuals:
        groups.setdefault((series.field, series.along), []).append(series)
    return list(groups.values())


def _marks(number: int, count: int) -> tuple[slice, LineStyle]:
    """The points of a series to draw, and the style of their markers."""
    size, edge = (4, 0.9) if count < _DENSE else (1.5, 0.4)
    style = curve(number) | {"linestyle": "none", "marker": _MARKERS[number % len(_MARKERS)]}
    style.update({"markersize": size, "markerfacecolor": "white", "markeredgewidth": edge})
    return slice(None, None, 1 + count // _MAX_MARKERS), style


def legend_labels(group: Sequence[SeriesResiduals]) -> list[str]:
    """The label of each series, and then that of the computed curves."""
    names = (", ".join(filter(None, [series.name, series.place])) for series in group)
    return [*(f"measured: {name}" for name in names), "computed"]


def draw_compared(
    axes: Axes, residuals: Sequence[SeriesResiduals], options: PlotOptions, width: float
) -> None:
    """Draw each series as measured points and a computed curve."""
    for number, series in enumerate(residuals):
        shown, style = _marks(number, len(series.points))
        bars = None if series.sigma is None or len(series.points) > _DENSE else series.sigma
        style["label"] = legends.wrapped(legend_labels(residuals)[number], width)
        axes.errorbar(series.points[shown], series.values[shown], bars, elinewidth=0.6, **style)
        zorder = 1.5 if len(series.points) < _DENSE else 3
        axes.plot(*series.curve, **curve(number) | {"zorder": zorder})
    # A run that blows up must not flatten the measurements.
    measured = np.concatenate([series.values for series in residuals])
    reach, (low, high) = 3 * (np.ptp(measured) or abs(measured[0]) or 1), axes.get_ylim()
    axes.set_ylim(max(low, measured.min() - reach), min(high, measured.max() + reach))
    for axis, name in ((axes.xaxis, residuals[0].along), (axes.yaxis, residuals[0].field)):
        axis.set_label_text(plain(axis_label(options, name), 40))
        show_in(axis, options.display(name), dates_of(options, name))
    axes.grid(alpha=0.25, linewidth=0.6)
    line = Line2D([], [], color="black" if residuals[1:] else curve(0)["color"])
    legends.above(axes, width, legends.entries(axes) | {"computed": line})


def draw_fit(
    case: Case, report: FitSummary, residuals: Sequence[SeriesResiduals], paths: Sequence[Path]
) -> None:
    """Draw fit.png: each group of series above its residuals."""
    groups = panels(residuals)[:_MAX_PANELS]
    columns = min(len(groups), 2 if len(groups) == 4 else 3)
    rows = -(-len(groups) // columns)
    with drawing(max(7.5, 5 * columns), 0.6 + 4.8 * rows, paths) as figure:
        layout = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
        for k, group in enumerate(groups):
            row, column = divmod(k, columns)
            above = figure.add_subplot(layout[2 * row, column])
            draw_compared(above, group, case.plot_options, figure.get_figwidth() / columns - 1)
            below = figure.add_subplot(layout[2 * row + 1, column], sharex=above)
            _draw_residuals(below, group, case)
            above.set_xlabel("")
            above.tick_params(labelbottom=False)
        values = ", ".join(_parameter_text(case, *item) for item in report.parameters.items())
        failure = "" if report.converged else report.status.replace("-", " ")
        heading(figure, case.title, values, failure)


def _draw_residuals(axes: Axes, group: Sequence[SeriesResiduals], case: Case) -> None:
    for number, series in enumerate(group):
        shown, style = _marks(number, len(series.points))
        axes.plot(series.points[shown], (series.values - series.computed)[shown], **style)
    axes.axhline(0, color="black", linewidth=0.7)
    unit = case.plot_options.unit(group[0].field)
    show_in(axes.yaxis, case.plot_options.display(group[0].field, difference=True))
    axes.set_xlabel(plain(axis_label(case.plot_options, group[0].along)))
    axes.set_ylabel(plain("measured − computed" + f" ({unit})" * bool(unit), 16))
    axes.grid(alpha=0.25, linewidth=0.6)


def _parameter_text(case: Case, name: str, fitted: FittedParameter) -> str:
    unit, spread = case.plot_options.display(name), fitted.standard_error
    error = "" if np.isnan(spread) else f" ± {spread * unit.factor:.2g}"
    return f"{name} = {unit.shown(fitted.value):.4g}{error} {unit.name}".rstrip()
