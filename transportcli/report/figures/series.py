"""Plots of time series: probes, observations, and the history of norms and budgets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from transportcli.formula.operations import Array
from transportcli.report.downsample import decimate, finite_range, max_abs
from transportcli.report.figures import fit, layout, legends, style
from transportcli.report.figures.layout import Cell
from transportcli.report.figures.scales import Scale, mark_levels, set_axes, span
from transportcli.report.plot_data import SolutionView, main_run, ranked_names, shared_options
from transportcli.report.wording import counted, details, norm_label, peak_text, peak_upper_bound
from transportcli.results.observations import SeriesResiduals
from transportcli.results.summary import NORMS

_MAX_PANELS, _MAX_NAMED = 8, 8  # of a comparison; the probes in one legend
_MAX_BAR = 0.1  # of the time axis; a judgement


def probes(solution: SolutionView, name: str) -> Cell:
    """One field at every probe, with error bars on the peaks. Only the highest peaks are named."""
    options, times = solution.plot_options, solution.probes.get("t", np.empty(0))
    columns = {probe: f"{probe}_{name}" for probe in solution.summary.probes}
    if len(times) < 2 or not solution.probes.keys() >= set(columns.values()):
        return layout.message(f"No values of {name} at the probes were stored.")
    peaks = {probe: fields[name] for probe, fields in solution.summary.probes.items()}
    highest = sorted(peaks, key=lambda probe: -abs(peaks[probe].peak))[:_MAX_NAMED]
    labels = {}
    for probe in (probe for probe in peaks if probe in highest):
        text = f"{probe}: {peak_text(options, name, peaks[probe], 4, '±')}"
        time = None if peak_upper_bound(peaks[probe]) else peaks[probe].peak_time
        labels[probe] = solution.with_date(text, time)
    others = f"{counted(len(peaks) - len(labels), 'probe')} with lower peaks"

    def draw(axes: Axes, width: float) -> None:
        series = {probe: solution.probes[column] for probe, column in columns.items()}
        diverged = {probe: solution.has_diverged(name, u) for probe, u in series.items()}
        bars = {probe: bar for probe in labels if (bar := peaks[probe].reliable_estimate)}
        curves = list(series.values())
        tops = [peaks[probe].peak + (bar.peak_error or 0) for probe, bar in bars.items()]
        if (level := options.thresholds.get(name)) and abs(level) < 5 * max(map(max_abs, curves)):
            tops.append(level)  # Show the threshold, unless that would flatten the curves.
        bounds = finite_range([*curves, np.array(tops)])
        bounds = solution.bounds(name, curves) if any(diverged.values()) else bounds
        # Ignore plot.limits: the range of the whole field would flatten the curve of a far probe.
        scale = Scale.of(replace(options, limits={}), name, bounds)
        for number, probe in enumerate(dict.fromkeys([*labels, *peaks])):
            props = style.curve(number) if probe in labels else style.FAINT | {"color": "grey"}
            (t, values), peak = decimate(times, series[probe]), peaks[probe]
            props["label"] = legends.wrapped(labels.get(probe, others), width)
            axes.plot(t, scale.visible(values, diverged[probe]), **props)
            if bar := bars.get(probe):
                # On a plateau the time is very uncertain, and its bar would look like a curve.
                short = (bar.peak_time_error or 0) < _MAX_BAR * np.ptp(times)
                errors = bar.peak_error, bar.peak_time_error if short else None
                axes.errorbar(
                    peak.peak_time, peak.peak, *errors, color=props["color"], capsize=3, linewidth=1
                )
        set_axes(axes, span(options, "t", times), scale)
        mark_levels(axes, options, name)
        legends.above(axes, width)

    return Cell("series", draw, [*labels.values(), *[others] * (len(peaks) > len(labels))])


def observed(solution: SolutionView, name: str) -> list[Cell]:
    """The measurements of one field: a panel against time, and another along x."""
    groups = [group for group in fit.panels(solution.observed) if group[0].field == name]
    return [
        Cell("series", partial(_draw_observed, solution, group), fit.legend_labels(group))
        for group in groups
    ] or [layout.message(f"No measurements of {name} were stored.")]


def _draw_observed(
    solution: SolutionView, group: Sequence[SeriesResiduals], axes: Axes, width: float
) -> None:
    """Draw measured and computed series, with the plot options of the case."""
    options = solution.plot_options
    fit.draw_compared(axes, group, options, width)
    for name, direction, ends in (
        (group[0].along, "x", axes.get_xlim()),
        (group[0].field, "y", axes.get_ylim()),
    ):
        if name in options.log or name in options.limits:
            Scale.of(options, name, ends).apply_to(axes, direction)
    mark_levels(axes, options, group[0].field)


def compare_probes(solutions: Sequence[SolutionView], paths: Sequence[Path], title: str) -> None:
    """Draw a panel for each probe and field, with a curve for each run."""
    main = main_run(solutions)
    pairs, options = common_probes(solutions), shared_options(solutions)
    ranks = [panel.field for panel in options.panels] + ranked_names(main)
    pairs, missing = sorted(pairs, key=lambda pair: ranks.index(pair[1]))[:_MAX_PANELS], len(pairs)
    columns, missing = 1 + (len(pairs) > 3), missing - len(pairs)
    rows = -(-len(pairs) // columns)
    ends = np.sort([solution.probes["t"][k] for solution in solutions for k in (0, -1)])
    with style.drawing(7 + 2 * columns, 0.8 + 2.4 * rows, paths) as figure:
        style.heading(figure, title)
        for number, (probe, name) in enumerate(pairs, 1):
            axes = figure.add_subplot(rows, columns, number)
            series = [solution.probes[f"{probe}_{name}"] for solution in solutions]
            valid = [u for run, u in zip(solutions, series, strict=True) if not run.failure]
            scale = Scale.of(
                replace(main.plot_options, limits={}), name, finite_range(valid or series)
            )
            for k, solution in enumerate(solutions):
                failed, label = bool(solution.failure), style.plain(solution.label)
                t, values = decimate(solution.probes["t"], series[k])
                axes.plot(t, scale.visible(values, failed), label=label, **style.curve(k, failed))
            set_axes(axes, span(options, "t", ends), scale)
            mark_levels(axes, main.plot_options, name)
            axes.set_title(style.plain(probe))
        note = f"Left out: {counted(missing, 'panel')}. Name the fields to draw in plot.panels."
        legends.below(figure, legends.entries(axes), note * bool(missing))


def common_probes(solutions: Sequence[SolutionView]) -> list[tuple[str, str]]:
    """The pairs of probe and field for which every run has a time series."""
    return [
        (probe, name)
        for probe in solutions[0].case.output.probes
        for name in solutions[0].fields
        if all(len(solution.probes.get(f"{probe}_{name}", ())) > 1 for solution in solutions)
    ]


def _history_panels(solution: SolutionView) -> Iterator[tuple[str, dict[str, Array]]]:
    """For each panel of history.png, the label of its y axis and its curves by name."""
    options, history = solution.plot_options, solution.history

    def shown(name: str, key: str) -> Array:
        unit = {"max": name, "min": name, "inflow": f"{name}_mass", "outflow": f"{name}_mass"}
        display = options.display(unit.get(key, f"{name}_{key}"))
        return np.asarray(display.shown(history[f"{name}_{key}"]))

    for name in solution.fields[:4]:

        def columns(*keys: str, name: str = name) -> dict[str, Array]:
            return {key: shown(name, key) for key in keys if f"{name}_{key}" in history}

        def label(template: str, unit: str, name: str = name) -> str:
            return replace(options, units={name: unit}).label(name, template)

        noise = 1e-12 * max_abs(shown(name, "mass"))
        flows = {
            key: total
            for key, total in columns("inflow", "outflow").items()
            if max_abs(total) > noise
        }
        yield options.label(name), columns("max", "min")
        yield label("mass of {}", options.unit(f"{name}_mass")), columns("mass") | flows
        yield label("energy of {}", options.unit(f"{name}_energy")), columns("energy")
        yield (
            label("total variation of {}", options.unit(f"{name}_variation")),
            columns("variation"),
        )
        if errors := columns(*NORMS):
            yield f"error of {name}", {norm_label(options, name, n): e for n, e in errors.items()}
    for name in solution.case.output.totals:
        yield options.label(name), {name: history[name]}


def draw_history(solution: SolutionView, paths: Sequence[Path]) -> None:
    """Draw history.png: extremes, mass, energy, total variation, errors and totals."""
    panels, times = list(_history_panels(solution)), solution.history["t"]
    columns = 2 if len(panels) == 4 else 3
    rows = -(-len(panels) // columns)
    with style.drawing(11, 0.8 + 2.6 * rows, paths) as figure:
        subtitle = details(solution.summary, solution.plot_options)
        style.heading(figure, solution.case.title, subtitle, solution.failure)
        for number, (label, curves) in enumerate(panels):
            axes = figure.add_subplot(rows, columns, number + 1)
            scale = _history_scale(label, curves, bool(solution.failure))
            if (total := next(iter(curves))) in solution.case.output.totals:
                scale = replace(scale, unit=solution.plot_options.display(total))
                scale = scale if scale.log else Scale.of(solution.plot_options, total, scale.ends)
            for k, (key, values) in enumerate(curves.items()):
                known = np.isfinite(values)
                t, values = decimate(times[known], values[known])
                values = abs(values) if scale.label != label else values
                axes.plot(t, values, label=style.plain(key), **style.curve(k))
            set_axes(axes, span(solution.plot_options, "t", times), scale)
            if len(curves) > 1:
                legends.above(axes, 11 / columns - 1)


def _history_scale(label: str, curves: dict[str, Array], failed: bool) -> Scale:
    """A linear scale, or a logarithmic one if a failed run has grown a millionfold."""
    start = max(max_abs(values[:2]) for values in curves.values())
    top = max(map(max_abs, curves.values()))
    if failed and start and top > 1e6 * start:
        return Scale(f"absolute value of {label}", start / 10, top, log=True)
    return Scale(label, *finite_range(curves.values()))
