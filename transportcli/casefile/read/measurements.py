"""Reading of [[observed]] and [fit]."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from transportcli import notices
from transportcli.casefile.aliases import unused_parameter_warnings
from transportcli.casefile.read.context import ReadContext
from transportcli.casefile.read.grid import read_position
from transportcli.casefile.read.varied_parameters import varied_parameter
from transportcli.casefile.schema.document import CaseFile
from transportcli.casefile.schema.measurements import ObservedSection
from transportcli.formula.evaluate import sample
from transportcli.formula.expr import Expr, symbol
from transportcli.formula.operations import Array
from transportcli.formula.table_interpolation import Table
from transportcli.formula.tokens import canonical, suggestion
from transportcli.mesh.grid import Grid
from transportcli.model.errors import Invalid
from transportcli.model.measurements import FitParameter, Measurements, Observed, Position
from transportcli.model.timing import Timing
from transportcli.notices import Notice
from transportcli.tables.data_table import DataTable

_TIME_MARGIN = 1e-9  # An observation this far outside the run, relative to its end, is kept.


def read_measurements(
    file: CaseFile, context: ReadContext, grid: Grid, timing: Timing
) -> Measurements:
    """Read observations and fit parameters, and collect the warnings about tables.

    Call this after the other formulas have been read, since it checks which names they use.
    """
    if file.time.start is not None:
        from transportcli.tables.start_and_time_unit import read_start

        with context.issues.at("time.start"):
            read_start(file.time.start)
    notes = list(unused_parameter_warnings(file, context.used))
    for name, table in context.tables.items():
        if isinstance(table, DataTable):
            notes += [
                *_table_notes(table, grid),
                *table.notes_as_function * (name in context.called),
            ]
    notes += _conflicting_zones(context) if context.tables else ()
    observed: list[Observed] = []
    for number, section in enumerate(file.observed):
        key = f"observed.{number}" if len(file.observed) > 1 else "observed"
        if section.table in [other.table for other in file.observed[:number] if other.table]:
            context.issues.add(f"{key}.table", "is observed twice; give each series its own table")
        elif series := _ObservedReader(file, context, grid, key).observed(section, timing, notes):
            observed.append(series)
    return Measurements(tuple(observed), tuple(_fit_parameters(file, context)), tuple(notes))


def _table_notes(table: DataTable, grid: Grid) -> Sequence[Notice]:
    """The gaps in the result of a run need no warning if they are in this case's solid too."""
    if grid.solid is not None and len(table.solid_points) == grid.dimension:
        points = dict(zip(grid.names, table.solid_points, strict=True))
        if sample(grid.solid, points).all():
            return [note for note in table.notes if note.code != "gaps-filled"]
    return table.notes


def _conflicting_zones(context: ReadContext) -> Iterator[Notice]:
    """Warn if tables assumed different zones for time.start, and so disagree about t = 0."""
    from transportcli.tables.time_zones import offset_text

    assumed = {
        offset_text(table.start_offset): name
        for name, table in context.tables.items()
        if isinstance(table, DataTable) and table.start_offset is not None
    }
    if len(assumed) > 1:
        yield notices.tables.start_zones_conflict(assumed)


@dataclass
class _ObservedReader:
    """Reads one [[observed]] entry, whose dotted key is `key`."""

    file: CaseFile
    context: ReadContext
    grid: Grid
    key: str

    def observed(
        self, section: ObservedSection, timing: Timing, notes: list[Notice]
    ) -> Observed | None:
        """Read the entry, dropping points outside the run. Warnings are added to `notes`."""
        issues = self.context.issues
        table = field = location = None
        with issues.at(f"{self.key}.table"):
            table = self._table(section.table)
        with issues.at(f"{self.key}.field"):
            field = self._field(section.field)
        with issues.at(f"{self.key}.{'at' if section.time is None else 'time'}"):
            location = self._location(section, timing)
        if table is None or field is None or location is None or issues.found:
            return None
        (time, position), axis, points = location, self.grid.axes[0], table.knots[0]
        last = timing.absolute(timing.end)
        name, low, high = ("t", timing.t0, last) if time is None else ("x", axis.low, axis.high)
        slack = axis.margin if name == "x" else _TIME_MARGIN * timing.end
        inside = (low - slack <= points) & (points <= high + slack)
        extent = f"{name} = {points[0]:g} to {points[-1]:g}"
        if not inside.any():
            hint = "check its units and its columns" + ", time.start and time.end" * (time is None)
            issues.add(
                f"{self.key}.table",
                f"it covers {extent}, but the run covers {low:g} to {high:g}; {hint}",
            )
            return None
        if not inside.all():
            notes.append(
                notices.tables.observations_outside_run(
                    table.name, extent, low, high, (~inside).sum(), len(points)
                )
            )
        points, values = np.clip(points[inside], low, high), table.values[inside]
        points = np.minimum(timing.elapsed(points), timing.end) if time is None else points
        stations: tuple[Position, ...] = (position,)
        sigma = None
        with issues.at(f"{self.key}.table"):
            stations = stations if time is None else self._profile_stations(points, position)
        with issues.at(f"{self.key}.sigma"):
            if section.sigma is not None:
                formula = self.context.formula(section.sigma, ["value"], {"value": symbol("value")})
                sigma = sample(formula, {"value": values})
                if not (np.isfinite(sigma) & (sigma > 0)).all():
                    raise Invalid(
                        'must be above 0 for every value; give 0.01, or "0.01 + 0.05*value"'
                    )
        return Observed(table.name, *field, time, stations, points, values, sigma)

    def _table(self, name: str | None) -> Table | None:
        known = [*self.file.tables, *self.context.tables]
        if name is None:
            self.context.issues.missing(f"{self.key}.table", "name an entry of [tables]")
        elif name not in known:
            hint = (
                suggestion(name, known) if known else 'add one, such as effluent = "effluent.csv"'
            )
            raise Invalid(f'"{name[:60]}" is not an entry of [tables]; {hint}')
        table = self.context.tables.get(name or "")
        if table and len(table.knots) > 1:
            raise Invalid(f"{name} is a map; give it two columns: t or x, and the value")
        return table

    def _field(self, name: str | None) -> tuple[str, Expr | None] | None:
        """Return the observed quantity's name and formula. The head has no formula."""
        context = self.context
        if name is None and len(context.fields) != 1:
            context.issues.missing(f"{self.key}.field", f"name one of {', '.join(context.fields)}")
            return None
        name = context.fields[0] if name is None else name
        known = [*context.fields, *self.file.parameters]
        if canonical(name) in map(canonical, known):
            return name, context.formula(name, (*context.space_time, *context.states))
        if name == "head" and "flow" in self.file.model_fields_set:
            return name, None
        raise Invalid(f'"{name[:60]}" is not a field or a parameter; {suggestion(name, known)}')

    def _location(self, section: ObservedSection, timing: Timing) -> tuple[float | None, Position]:
        """Return (None, position) for a time series, or (time, (y, z)) for a profile along x."""
        steady, across = self.file.time.steady is True, self.context.axes[1:]
        if section.at is not None:
            if section.time is not None or section.y is not None or section.z is not None:
                raise Invalid(
                    'give "at" for a series in time, or "time" for a profile, but not both'
                )
            if steady:
                raise Invalid(
                    'a steady state has no series in time; remove "at" to compare a profile'
                )
            return None, read_position(section.at, self.context, self.grid)
        if section.time is None and not steady:
            raise Invalid("missing; give at = 30 for a series in time, or time = 5 for a profile")
        time = 0.0 if section.time is None else self.context.number(section.time)
        time = time if steady else self.context.instant(time, timing)
        if [name for name in "yz" if getattr(section, name) is not None] != list(across):
            hint = " and ".join(f"{name} = ..." for name in across) or "no y or z, in 1D"
            raise Invalid(f"a profile lies along x; give {hint}")
        return time, tuple(self.context.number(getattr(section, name)) for name in across)

    def _profile_stations(self, points: Array, across: Position) -> tuple[Position, ...]:
        """Return the points at which to sample a profile.

        These are the measured positions, or the grid points if they are fewer. Both give the same
        result, since the solution is interpolated linearly.
        """
        axis, positions = self.grid.axes[0], np.unique(points)
        if len(positions) > axis.size and self.grid.solid is None:
            positions = np.unique([axis.low, *axis.points, axis.high])
        return tuple(
            read_position([x, *across], self.context, self.grid) for x in positions.tolist()
        )


def _fit_parameters(file: CaseFile, context: ReadContext) -> Iterator[FitParameter]:
    """Read the parameters of [fit], with their starting values and bounds."""
    used = set(context.used)
    for name, bounds in file.fit.items():
        with context.issues.at(f"fit.{name}"):
            spelling, start = varied_parameter(name, file, context, "starting value")
            if start is None:
                raise Invalid("is not a constant; fit the numbers in its formula, as parameters")
            low = -math.inf if bounds.min is None else context.number(bounds.min)
            high = math.inf if bounds.max is None else context.number(bounds.max)
            if low >= high:
                raise Invalid(
                    "min is not below max; swap them, or to keep the parameter constant, remove "
                    "it from [fit]"
                )
            yield FitParameter(spelling, start, low, high)
    context.used = used  # Naming a parameter under [fit] does not count as using it.
