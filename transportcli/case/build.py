"""From a parsed document to a Case, with every mistake on the way reported."""

from __future__ import annotations

import math
from collections.abc import Iterator

from transportcli.case import limits
from transportcli.case.errors import Invalid, Mistakes
from transportcli.case.expectations import read_expectations
from transportcli.case.fields import periodic_axes, read_field, read_sides
from transportcli.case.grid import AXES, Axis, Grid
from transportcli.case.method import read_method
from transportcli.case.model import FORMATS, Case, Output, Release, Source, Timing
from transportcli.case.schema import ByAxis, CaseFile, GridSection, TimeSection, validated
from transportcli.case.scope import Scope, choose
from transportcli.formula.tokens import canonical, suggestion

_ARRAYS_PER_FIELD = 12


def build(source: Source, mistakes: Mistakes | None = None) -> Case:
    mistakes = mistakes or Mistakes(source.origin)
    file = validated(CaseFile, source.document, mistakes)
    scope = Scope(file, source.tables, mistakes)
    if not file.initial:
        mistakes.missing("initial", 'give each field its data at t = 0, as u = "exp(-x^2)"')
    grid = _grid(file, scope)
    scope.spacings = {f"d{axis.name}": axis.spacing for axis in grid.axes}
    fields = tuple(
        read_field(file, scope, index, read_sides(file, scope, index))
        for index in range(len(scope.fields))
    )
    advective = False
    with mistakes.at("equation.form"):
        advective = choose(file.equation.form, ["conservative", "advective"], "form") == "advective"
    time = _timing(file.time, scope)
    case = Case(
        source=source,
        title=file.title or source.name,
        fields=fields,
        advective=advective,
        releases=tuple(_releases(file, scope, grid)),
        grid=grid,
        time=time,
        method=read_method(file.scheme, scope, fields),
        output=_output(file, scope, grid, time.end),
        expectations=tuple(read_expectations(file, scope, source.document)),
        allow_unstable=file.allow_unstable,
    )
    if not mistakes.found:
        _refuse_idle_overrides(source, file, scope)
    mistakes.check()
    return case


def _refuse_idle_overrides(source: Source, file: CaseFile, scope: Scope) -> None:
    for key in sorted(source.origin.overridden):
        table, _, name = key.partition(".")
        if table == "parameters" and name in file.parameters and canonical(name) not in scope.used:
            if source.origin.defines(key):
                continue
            others = [other for other in file.parameters if other != name]
            scope.mistakes.add(key, f"no formula uses it; {suggestion(name, others)}")


def _grid(file: CaseFile, scope: Scope) -> Grid:
    given, mistakes = file.grid, scope.mistakes
    nodes = True
    with mistakes.at("grid.points"):
        nodes = choose(given.points, ["nodes", "centres"], "layout") == "nodes"
    if given.z and not given.y:
        mistakes.missing("grid.y", "a grid with z needs y; for two dimensions, use x and y")
    for name in AXES:
        if getattr(given, f"d{name}") is not None:
            if name not in scope.axes:
                mistakes.add(f"grid.d{name}", f"there is no {name} axis; remove it, or add one")
            elif given.cells is not None:
                mistakes.add(f"grid.d{name}", "cells is given too; keep only one of the two")
    if given.cells is None and given.dx is None and "grid.dx" not in mistakes.explained:
        mistakes.missing("grid.cells", "give the number of intervals, as cells = 100, or dx")
    axes = []
    for index, periodic in enumerate(periodic_axes(file, scope)):
        name = scope.axes[index]
        # An axis with a mistake stands in as one that holds every position.
        low, high, cells = -1e99, 1e99, 100
        with mistakes.at(f"grid.{name}"):
            ends = getattr(given, name)
            if ends is None:
                mistakes.missing(f"grid.{name}", f"give its two ends, as {name} = [0, 1]")
            else:
                low, high = _interval([scope.number(end) for end in ends])
                cells = _cells(given, scope, index, high - low) or cells
        axes.append(Axis(name, low, high, cells, nodes, periodic))
    if not scope.axes[1:] and (given.y == [] or given.z == []):
        mistakes.add("grid.y", "is empty; give the two ends of the axis, or remove it")
    grid = Grid(tuple(axes))
    with mistakes.at("grid.dx" if given.cells is None else "grid.cells"):
        need = math.prod(float(size) for size in grid.shape) * 8e-9 * _ARRAYS_PER_FIELD
        limits.MEMORY.check(need * len(scope.fields), "the memory that this grid needs")
    return grid


def _interval(ends: list[float]) -> tuple[float, float]:
    if len(ends) != 2:
        raise Invalid(f"has {len(ends)} numbers (a decimal comma?); give two, as [0, 1.5]")
    low, high = ends
    if not max(1e-9 * abs(low), 1e-100) < high - low < 1e100:
        raise Invalid(f"[{low:g}, {high:g}] is no usable interval; give the low end, then the high")
    return low, high


def _cells(given: GridSection, scope: Scope, index: int, length: float) -> int | None:
    if given.cells is not None:
        with scope.mistakes.at("grid.cells"):
            return scope.count(scope.by_axis(given.cells, shared=True)[index])
        return None
    key = f"d{scope.axes[index]}" if getattr(given, f"d{scope.axes[index]}") is not None else "dx"
    with scope.mistakes.at(f"grid.{key}"):
        if getattr(given, key) is None:
            return None
        spacing = scope.positive(getattr(given, key))
        cells = max(1, round(length / spacing))
        if abs(length / spacing - cells) > 1e-9 * cells:
            raise Invalid(
                f"{spacing:g} does not divide the length {length:g} of {scope.axes[index]}; "
                f"the nearest is {key} = {length / cells:.12g}, or cells = {cells}"
            )
        return cells
    return None


def _timing(given: TimeSection, scope: Scope) -> Timing:
    values: dict[str, float] = {}
    for key in ("end", "dt", "steps", "cfl", "steady"):
        with scope.mistakes.at(f"time.{key}"):
            if (value := getattr(given, key)) is not None:
                values[key] = scope.count(value) if key == "steps" else scope.positive(value)
    if given.end is None:
        scope.mistakes.missing("time.end", "give the final time, as end = 1")
    rivals = [key for key in ("dt", "steps", "cfl") if key in values]
    if len(rivals) > 1:
        scope.mistakes.add(f"time.{rivals[1]}", f"{rivals[0]} is given too; keep only one of them")
    end = values.get("end", math.inf)
    dt = end / values["steps"] if "steps" in values else values.get("dt")
    return Timing(end, dt, values.get("cfl"), values.get("steady"))


def _position(given: ByAxis, scope: Scope, grid: Grid) -> tuple[float, ...]:
    position = tuple(scope.number(value) for value in scope.by_axis(given, shared=False))
    for axis, at in zip(grid.axes, position, strict=True):
        if not axis.low <= at <= axis.high:
            raise Invalid(
                f"{axis.name} = {at:g} is outside the domain; "
                f"move it into [{axis.low:g}, {axis.high:g}]"
            )
    return position


def _releases(file: CaseFile, scope: Scope, grid: Grid) -> Iterator[Release]:
    mistakes = scope.mistakes
    for given in file.release:
        field, at = 0, None
        with mistakes.at("release.field"):
            if given.field is not None:
                field = scope.field_index(given.field)
            elif len(scope.fields) > 1:
                mistakes.missing("release.field", f"name one of {', '.join(scope.fields)}")
        with mistakes.at("release.at"):
            if given.at is None:
                mistakes.missing("release.at", "give the position, as at = 0.5")
            else:
                at = _position(given.at, scope, grid)
        with mistakes.at("release.rate"):
            if given.rate is None:
                mistakes.missing("release.rate", "give the mass per unit time, as rate = 1")
            else:
                yield Release(field, at or (), scope.formula(given.rate, ["t"]))


def _output(file: CaseFile, scope: Scope, grid: Grid, end: float) -> Output:
    given, at = file.output, scope.mistakes.at
    times, frames, formats, derived, probes = None, None, [], {}, {}
    with at("output.times"):
        if given.times is not None:
            if given.frames is not None:
                raise Invalid("frames is given too; keep only one of the two")
            limits.SNAPSHOTS.check(len(given.times), "the number of times")
            times = tuple(sorted(scope.number(time) for time in given.times))
            for time in times:
                if not 0 <= time <= end * (1 + 1e-12):
                    raise Invalid(f"{time:g} is outside the run; give times from 0 to {end:g}")
    with at("output.frames"):
        if given.frames is not None:
            frames = scope.count(given.frames)
            limits.SNAPSHOTS.check(frames, "the number of frames")
    with at("output.formats"):
        formats = [choose(name, FORMATS, "format") for name in given.formats]
    for name in given.derived:
        with at("output.derived"):
            if canonical(name) not in map(canonical, file.parameters):
                raise Invalid(f'"{name}" is not a parameter; {suggestion(name, file.parameters)}')
            derived[name] = scope.formula(name, (*scope.space_time, *scope.states))
    for name, position in given.probes.items():
        with at(f"output.probes.{name}"):
            probes[name] = _position(position, scope, grid)
    for name in scope.fields:
        if f"{name}_exact" in (*scope.fields, *derived):
            scope.mistakes.add(
                f"initial.{name}", f"the results need the name {name}_exact; free it"
            )
    return Output(times, frames, tuple(dict.fromkeys(formats)), derived, probes)
