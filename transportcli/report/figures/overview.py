"""The overview figure of a parameter sweep, with a panel or a curve for each member."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from transportcli.formula.operations import Array
from transportcli.model.case import Case
from transportcli.model.plot_options import PlotOptions, UnitTable
from transportcli.report.downsample import Bounds, finite_range, max_abs
from transportcli.report.figures import legends, maps, style
from transportcli.report.figures.legends import Legend
from transportcli.report.figures.profiles import envelope
from transportcli.report.figures.scales import Scale, mark_levels, set_axes, span
from transportcli.report.sweep_thumbnail import Preview
from transportcli.report.wording import failure
from transportcli.results.batch import BatchRow
from transportcli.results.summary import RunSummary

_MAX_MEMBERS = 100
_MAX_CURVE_PANELS = 36  # a judgement: more panels cannot be read, and take longer than small runs
_MAX_FIELDS, _MAX_TICKS = 4, 11
_MAX_CONSTRAINED = 3  # more panels of curves than this get fixed margins, which are faster
_LEFT_BEHIND = 0.5  # a judgement: of a probe's peak. A lower final profile shows only a tail.


class _Along(NamedTuple):
    coordinate: str  # that of the curves
    where: str  # the words for the time or the place at which they hold


def _curves_to_show(
    case: Case, previews: Sequence[Preview | None]
) -> tuple[Sequence[Preview | None], _Along]:
    """The last states; or the series at a probe, if a pulse has passed it and left in every run."""

    def highest(preview: Preview) -> float:
        return max(map(max_abs, preview.fields.values()))

    if case.grid.well_mixed:
        return previews, _Along("t", "")
    for probe in case.output.probes:
        series = [preview and preview.at_probe(probe) for preview in previews]
        pairs = [(last, own) for last, own in zip(previews, series, strict=True) if last]
        if all(own and highest(last) < _LEFT_BEHIND * highest(own) for last, own in pairs):
            return series, _Along("t", f" at {probe}")
    return previews, _Along("x", " at the end")


def _bounds(previews: Sequence[Preview | None], like: Preview) -> Bounds:
    """A common range for the previews with the fields of `like`, ignoring diverged ones."""
    alike = [other for other in previews if other and other.fields.keys() == like.fields.keys()]
    valid = [preview for preview in alike if not preview.diverged]
    return finite_range(preview.bounds for preview in valid or alike)


def draw_overview(
    case: Case,
    members: Sequence[BatchRow],
    preview_of: Callable[[BatchRow], Preview | None],
    paths: Sequence[Path],
) -> None:
    """Draw a panel for each member, empty if it has no preview. `case` is any member's case."""
    together = case.grid.dimension == 1 and len(members) > _MAX_CURVE_PANELS
    previews = list(map(preview_of, members if together else members[:_MAX_MEMBERS]))
    (shown, along), options = _curves_to_show(case, previews), case.plot_options
    if together:
        _draw_together(case, members, shown, along, paths)
        return
    row_length = len({str(list(member.changes.values())[-1]) for member in members})
    columns = row_length if 2 <= row_length <= 7 else math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    width, height = max(3, min(5, 11 / columns)), 2.3 if columns > 3 else 3
    with style.drawing(max(6, width * columns), 1 + height * rows, paths) as figure:
        note = f"the first {len(shown)} of {len(members)} runs" if members[len(shown) :] else ""
        style.heading(figure, case.title, note)
        legend = Legend()
        for k, preview in enumerate(shown):
            axes, run = figure.add_subplot(rows, columns, k + 1), members[k].run
            status = (
                failure(run, options) if preview and isinstance(run, RunSummary) else run.status
            )
            lines = [style.plain(line, 40) for line in (run.name, status) if line]
            axes.set_title("\n".join(lines), size=8.5, color=style.ALERT if status else "black")
            if preview and preview.x is not None:
                row = shown[k - k % columns :][:columns]
                own = _with_thresholds(options, run) if isinstance(run, RunSummary) else options
                legend |= _curves(axes, preview.x, preview, _bounds(row, preview), own, along)
            elif preview:
                _map(axes, preview, _bounds(shown, preview), options)
            else:
                axes.set_axis_off()
        floor = legends.below(figure, legend)
        if len(shown) > _MAX_CONSTRAINED and all(p and p.x is not None for p in shown):
            _fix_layout(figure, floor)


def _with_thresholds(options: PlotOptions, run: RunSummary) -> PlotOptions:
    """Add a member's thresholds to the marked levels. A sweep may change them."""
    levels = {name: (*options.contours.get(name, ()), u) for name, u in run.thresholds.items()}
    return replace(options, contours={**options.contours, **levels}, thresholds=run.thresholds)


def _draw_together(
    case: Case,
    members: Sequence[BatchRow],
    previews: Sequence[Preview | None],
    along: _Along,
    paths: Sequence[Path],
) -> None:
    """Draw all members in one panel for each field, coloured by the first key of the sweep."""
    key, options = next(iter(members[0].changes)), case.plot_options
    labels = [str(member.changes.get(key, "")) for member in members]
    ranks = {label: rank for rank, label in enumerate(dict.fromkeys(labels))}
    drawn = [
        (preview.x, preview.fields, ranks[label])
        for preview, label in zip(previews, labels, strict=True)
        if preview and preview.x is not None and not preview.diverged
    ]
    names = list(dict.fromkeys(name for _, fields, _ in drawn for name in fields))[:_MAX_FIELDS]
    missing = len(members) - len(drawn)
    with style.drawing(9, 2 + 2.6 * len(names), paths) as figure:
        left_out = f"{missing} blew up or did not finish, and are not shown" if missing else ""
        style.heading(figure, case.title, f"{len(members)} members{along.where}", left_out)
        for number, name in enumerate(names):
            axes = figure.add_subplot(len(names), 1, number + 1)
            curves = [(x, fields[name], rank) for x, fields, rank in drawn if name in fields]
            scale = Scale.of(options, name, finite_range(values for _, values, _ in curves))
            lines = LineCollection(
                [np.column_stack([x, scale.visible(values)]) for x, values, _ in curves],
                array=[rank for *_, rank in curves],
                cmap=colormaps["viridis"].resampled(len(ranks)),
                clim=(-0.5, len(ranks) - 0.5),
                linewidths=0.8,
            )
            axes.add_collection(lines)
            set_axes(
                axes,
                span(options, along.coordinate, np.concatenate([x for x, *_ in curves])),
                scale,
            )
            mark_levels(axes, options, name)
        if names:
            bar = figure.colorbar(lines, ax=figure.axes, label=style.plain(key))
            ticks = list(ranks)[:: math.ceil(len(ranks) / _MAX_TICKS)]
            bar.set_ticks([ranks[t] for t in ticks], labels=[style.plain(t, 24) for t in ticks])


def _fix_layout(figure: Figure, floor: float) -> None:
    """Set fixed margins, since constrained layout of many panels can take longer than the runs."""
    width, height = figure.get_size_inches()
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        0.85 / width, (0.6 + floor) / height, 1 - 0.15 / width, 1 - 0.95 / height, 0.4, 0.62
    )


def _curves(
    axes: Axes, x: Array, preview: Preview, bounds: Bounds, options: PlotOptions, along: _Along
) -> Legend:
    fields, legend = preview.fields, Legend()
    first = next(iter(fields))
    scale = Scale.of(options, first, bounds)
    if preview.diverged:
        fields = {name: envelope(values) for name, values in fields.items()}
        scale = Scale.of_magnitude(options, first, np.concatenate(list(fields.values())))
    elif len(fields) > 1:
        if len({options.display(name)[1:] for name in fields}) > 1:  # One axis has one conversion.
            options = replace(options, units=UnitTable(options.units, {"x": options.display("x")}))
        label = ", ".join(map(options.label, fields))
        scale = replace(scale, label=label, unit=options.display(first))
    for number, (name, values) in enumerate(fields.items()):
        alert = style.LineStyle(color=style.ALERT, linewidth=1)
        props = alert if preview.diverged else style.curve(number)
        (line,) = axes.plot(x, scale.visible(values), **props)
        label = "absolute value (the run blew up)" if preview.diverged else name + along.where
        legend[style.plain(label)] = line
        if (exact := preview.exact.get(name)) is not None and not preview.diverged:
            (legend["exact"],) = axes.plot(x, exact, **style.EXACT)
    set_axes(axes, span(options, along.coordinate, x), scale)
    axes.tick_params(which="minor", labelleft=not preview.diverged)
    mark_levels(axes, options, first)
    return legend


def _map(axes: Axes, preview: Preview, bounds: Bounds, options: PlotOptions) -> None:
    ((name, values),), edges = preview.fields.items(), preview.edges
    scale = Scale.of(options, name, bounds)
    if preview.diverged:
        values, scale = abs(values), Scale.of_magnitude(options, name, values)
    picture = maps.show_map(axes, values, list(edges.values()), list(edges), options, scale)
    width, height = (at[-1] - at[0] for at in edges.values())
    axes.set_box_aspect(min(max(height / width, 0.3), 2))
    maps.colour_bar([axes], picture, scale)
