"""The parts of a run's figure for `output.answers`, `output.sections` and `output.maps`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from transportcli.formula.operations import Array
from transportcli.report.downsample import Plane, decimate, finite_range
from transportcli.report.figures import layout, legends, maps, profiles, style
from transportcli.report.figures.layout import Cell
from transportcli.report.figures.legends import Legend
from transportcli.report.figures.scales import BLANK, Scale, mark_levels, set_axes, span
from transportcli.report.plot_data import SolutionView
from transportcli.report.text.answers import ResultsText
from transportcli.report.wording import point_text, with_error, with_unit
from transportcli.results.reported import number_at
from transportcli.results.start_time import is_instant

_MAX_ANSWERS = 6


def headline(solution: SolutionView) -> str:
    """The first named answers with their error bars, unless the run failed."""
    summary = solution.summary
    text, parts, cut_short = ResultsText(summary, solution.plot_options), [], False
    for name, answer in list(summary.answers.items())[:_MAX_ANSWERS]:
        instant = answer.value if is_instant(number_at(answer.path)) else None
        value = solution.with_date(text.answer_cell(name), instant)
        parts.append(f"{name} = {value}".replace("+/-", "±").replace(" ", "\N{NO-BREAK SPACE}"))
        cut_short |= text.is_cut_short(name)
    remark = " (* cut short by the end of the run)" * cut_short
    return "" if solution.failure else "; ".join(parts) + remark


def sections(solution: SolutionView, name: str) -> Cell:
    """The rate at which one field crosses each section. The legend gives the loads."""
    options, columns = solution.plot_options, solution.series.get("sections", {})
    if len(columns.get("t", ())) < 2:
        return layout.message("No flows through the sections were stored.")
    results = {section: fields[name] for section, fields in solution.summary.sections.items()}
    labels = [
        f"through {section}: load "
        + with_error(options, f"{name}_mass", r.load, r.errors.get("load_error"), 4, "±")
        for section, r in results.items()
    ]

    def draw(axes: Axes, width: float) -> None:
        rates = [columns[f"{section}_{name}_rate"] for section in results]
        label = with_unit(f"flow of {options.labels.get(name, name)}", options.unit(f"{name}_rate"))
        scale = Scale(label, *finite_range(rates), unit=options.display(f"{name}_rate"))
        for number, (rate, label) in enumerate(zip(rates, labels, strict=True)):
            props = style.curve(number) | {"label": legends.wrapped(label, width)}
            axes.plot(*decimate(columns["t"], rate), **props)
        set_axes(axes, span(options, "t", columns["t"]), scale)
        legends.above(axes, width)

    return Cell("series", draw, labels)


def _map_scale(solution: SolutionView, name: str, kind: str, values: Array) -> Scale:
    options, bounds = solution.plot_options, finite_range([values])
    if kind == "arrival":
        first, last = solution.case.time.t0, solution.summary.time
        bounds = (first, last) if np.isnan(values).all() else bounds
        bounds = (
            max(bounds[0], first - 0.1 * (last - first)),
            min(bounds[1], 1.1 * last - 0.1 * first),
        )
        return replace(Scale.of(replace(options, limits={}, log=()), "t", bounds), colours="plasma")
    scale = Scale.of(options, name, bounds, maps.is_peaked([values], bounds))
    if kind == "peak":
        return scale
    unit = options.display(f"{name}_dose")
    dose = replace(options, units={name: unit.name}, limits={})
    label = dose.label(name, "dose of {}")
    return replace(Scale.of(dose, name, bounds, scale.peaked), label=label, unit=unit)


def summary_map(solution: SolutionView, name: str, kind: str) -> Cell:
    """One of `output.maps`. In 1D it is a curve.

    In 3D it shows the first of `plot.slices`, or else the horizontal slice through the peak.
    """
    options, grid, output = solution.plot_options, solution.grid, solution.case.output
    arrays = {k: solution.maps[key] for key, (of, k) in output.maps.items() if of == name}
    values, level = arrays[kind], options.amount(name, output.thresholds.get(name))
    title = (
        f"{name}: "
        + {
            "peak": "highest value during the run",
            "arrival": f"first time above {level}" + ": never" * bool(np.isnan(values).all()),
            "integral": "integral over time (dose)",
        }[kind]
    )

    def draw_curve(axes: Axes, width: float) -> None:
        scale = _map_scale(solution, name, kind, values)
        profiles.plot(axes, solution, values, scale, **style.curve(0))
        set_axes(axes, profiles.x_scale(solution), scale)
        if kind == "peak":
            mark_levels(axes, options, name)
        axes.set_title(style.fitted(title, width + 0.3))

    if grid.dimension == 1:
        return Cell("series", draw_curve, [title])
    guide = arrays.get("peak", arrays.get("integral", solution.values(name, -1)))
    plane = Plane.through(grid, guide, options.slices)[0]

    def draw(axes: Axes, width: float) -> Legend:
        scale = _map_scale(solution, name, kind, plane.slice(values))
        maps.colour_bar([axes], maps.show_plane(axes, plane, values, options, scale), scale)
        legend = maps.mark_features(axes, solution, plane, name)
        if kind == "peak":
            x, y = (grid.axes[k].points for k in plane.along)
            maps.contour(axes, x, y, plane.slice(values).T, name, options, scale)
        elif np.isnan(plane.slice(values)).any() and kind == "arrival":
            legend["never above the threshold"] = Patch(facecolor=BLANK, edgecolor="grey")
        place = f", {point_text(plane.position, options)}" * bool(plane.position)
        axes.set_title(style.fitted(title + place, width + 0.3))
        return legend

    return Cell("map", draw, aspect=maps.aspect_of(plane, options), names=plane.names)
