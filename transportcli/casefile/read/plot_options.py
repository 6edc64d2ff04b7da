"""Reading of [units] and [plot]."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from transportcli.casefile.read.context import ReadContext
from transportcli.casefile.schema.document import CaseFile
from transportcli.formula.tokens import canonical, suggestion
from transportcli.frozen import FrozenDict
from transportcli.model.calendar import Calendar
from transportcli.model.errors import Invalid
from transportcli.model.plot_options import PlotOptions
from transportcli.model.timing import SteadyTiming, Timing

T = TypeVar("T")
_NAME_ALIASES = {"length": "x", "space": "x", "distance": "x", "time": "t", "concentration": "u"}


def read_plot_options(
    file: CaseFile, context: ReadContext, derived: Sequence[str], time: Timing
) -> PlotOptions:
    """Read the units and plot settings, checking the axis or field that each entry names."""
    section, at = file.plot, context.issues.at
    heads = ["head"] if getattr(file, "flow", None) else []
    drawn = list(dict.fromkeys([*context.fields, *derived, *heads]))
    known = [*context.space_time, *drawn, *file.output.totals]

    def entries(key: str, table: Mapping[str, T], names: Sequence[str]) -> Iterator[tuple[str, T]]:
        spelled = {canonical(name): name for name in names}
        # An entry of the wrong type has already been reported.
        for name, value in table.items() if key not in context.issues.explained else ():
            if canonical(name) in spelled:
                yield spelled[canonical(name)], value
            else:
                alias = _NAME_ALIASES.get(name.lower())
                hint = f"write {alias}" if alias in names else suggestion(name, names)
                context.issues.add(
                    f"{key}.{name}", f"this setting does not apply to that name; {hint}"
                )

    def by_field(key: str, value: Any, names: Sequence[str]) -> Iterator[tuple[str, Any]]:
        table = value if isinstance(value, dict) else dict.fromkeys(names, value)
        return entries(key, table, drawn)

    def numbers(value: Any) -> tuple[float, ...]:
        return tuple(map(context.number, value if isinstance(value, list) else [value]))

    units = dict(entries("units", file.units, [*known, *file.parameters]))
    for axis in context.axes[1:]:
        if units.pop(axis, units.get("x")) != units.get("x"):
            context.issues.add(f"units.{axis}", "all axes have one unit; give it as units.x alone")
    log = []
    for name, is_log in entries("plot.log", _log_flags(section.log, context.fields), known):
        if not isinstance(is_log, bool):
            context.issues.add(f"plot.log.{name}", "give true or false")
        log += [name] if is_log is True else []
    limits, contours, slices = {}, {}, {}
    for name, value in entries("plot.limits", section.limits, known):
        with at(f"plot.limits.{name}"):
            limits[name] = _interval(numbers(value), name in log)
    for name, value in by_field(
        "plot.contours", section.contours, context.fields if section.contours else drawn
    ):
        with at("plot.contours"):
            if value is not True:
                contours[name] = () if value is False else tuple(sorted(set(numbers(value))))
    with at("plot.slices"):
        cuts: Mapping[str, object] = (
            dict(zip(context.axes, context.by_axis(section.slices, False), strict=True))
            if isinstance(section.slices, list)
            else section.slices
        )
        if cuts and len(context.axes) == 1:
            raise Invalid("a 1D grid has nothing to slice; remove it, or use output.probes")
        for name, positions in entries("plot.slices", cuts, context.axes):
            slices[name] = _require_in_grid(numbers(positions), name, file, context)
    if section.arrows and len(context.axes) == 1:
        context.issues.add("plot.arrows", "arrows go on maps, and a 1D case has none; remove it")
    colormaps = by_field(
        "plot.colormap", {} if section.colormap is None else section.colormap, drawn
    )
    return PlotOptions(
        units=FrozenDict({name: unit.strip() for name, unit in units.items() if unit.strip()}),
        labels=FrozenDict(entries("plot.labels", section.labels, known)),
        limits=FrozenDict(limits),
        log=tuple(log),
        colormaps=FrozenDict(colormaps),
        contours=FrozenDict(contours),
        slices=FrozenDict({name: positions for name, positions in slices.items() if positions}),
        arrows=section.arrows,
        calendar=_calendar(file.time.start, units.get("t", ""), time),
    )


def _calendar(start: object, unit: str, time: Timing) -> Calendar | None:
    """The dates of the run; None if it has none, or if they go beyond the years 1 to 9999."""
    if start is None or isinstance(time, SteadyTiming):
        return None
    from transportcli.tables.start_and_time_unit import read_start, seconds_in

    with suppress(Invalid, OverflowError, ValueError):  # `read_measurements` reports a bad date.
        if (date := read_start(start)) and (seconds := seconds_in(unit)):
            calendar, length = Calendar(date, seconds), time.end if time.end < math.inf else 0
            for elapsed in (-length / 4, 1.25 * length):  # An axis has margins.
                calendar.date(time.absolute(elapsed))
            return calendar
    return None


def _log_flags(value: Any, fields: Sequence[str]) -> Mapping[str, object]:
    """Convert plot.log from any of its forms to a table of flags by name."""
    if isinstance(value, bool):
        return dict.fromkeys(fields, value)
    if isinstance(value, dict):
        return value
    return dict.fromkeys([value] if isinstance(value, str) else value, True)


def _interval(ends: Sequence[float], log: bool) -> tuple[float, float]:
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise Invalid("give the low end and then the high end, such as [0, 1]")
    if log and ends[0] <= 0:
        raise Invalid("a logarithmic scale cannot reach 0; give ends above 0, such as [1e-6, 1]")
    return ends[0], ends[1]


def _require_in_grid(
    positions: tuple[float, ...], axis: str, file: CaseFile, context: ReadContext
) -> tuple[float, ...]:
    """Check that the slice positions lie in the grid, and return them."""
    ends = [
        context.number(end) for end in getattr(file.grid, axis) or file.grid.edges.get(axis, ())
    ]
    for position in positions if ends else ():
        if not min(ends) <= position <= max(ends):
            raise Invalid(
                f"{axis} = {position:g} is outside the grid; give {min(ends):g} to {max(ends):g}"
            )
    return positions
