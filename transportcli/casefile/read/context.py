"""The symbol table for a case's formulas, and the parsing of formulas and numbers with it."""

from __future__ import annotations

import graphlib
import math
import re
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache, partial
from typing import Any, TypeVar

from transportcli.casefile.aliases import hint_for_name
from transportcli.casefile.schema.document import CaseFile
from transportcli.casefile.schema.section import Formula
from transportcli.formula.expr import Expr, const, look_up, substitute, symbol, walk
from transportcli.formula.operations import Array
from transportcli.formula.parse import (
    ANY_COUNT,
    CONSTANTS,
    FUNCTIONS,
    Function,
    NestingError,
    SeriesRules,
    box,
    parse,
)
from transportcli.formula.roundoff import interval_margin, position_margin
from transportcli.formula.syntax_hints import unknown_name_hint
from transportcli.formula.table_interpolation import Table
from transportcli.formula.tokens import FormulaError, canonical, is_name, suggestion
from transportcli.frozen import frozen
from transportcli.mesh.grid import AXES
from transportcli.model import limits
from transportcli.model.boundary import BOUNDARY_TYPES
from transportcli.model.case import state_name
from transportcli.model.errors import Invalid, IssueCollector
from transportcli.model.timing import Timing
from transportcli.tables.data_table import DataTable

T = TypeVar("T")

_SPELLINGS = {"centered": "centred", "centers": "centres", "centre": "centred", "center": "centred"}
_SPELLINGS |= {"roe": "murmanroe"}
_BROKEN = "broken"  # the symbol for a parameter or table whose error has already been reported
# Positive inputs must be within this factor of 1, so that products of a few cannot overflow.
MAX_MAGNITUDE = 1e100
# Relative allowances for round-off (heuristics).
INTEGER_ROUNDOFF = 1e-9  # in a number that must be whole
END_TIME_ROUNDOFF = 1e-12  # in a time that must not exceed time.end
# An arbitrary fraction of an axis, for testing a formula away from special points such as 0 or 1/2.
GENERIC_FRACTION = 0.37


@lru_cache(1024)
def _normalised(name: str) -> str:
    return re.sub(r"[\s_\-–−]", "", canonical(name)).lower()


def match_name(text: str, names: Iterable[str]) -> str | None:
    """Return the name that matches `text`, ignoring case and word separators, or None."""
    target = _SPELLINGS.get(_normalised(text), _normalised(text))
    return next((name for name in names if _normalised(name) == target), None)


def choose(text: str, names: Collection[str], category: str) -> str:
    """Return the name that matches `text`, or raise Invalid with a hint."""
    name = match_name(text, names)
    if name is None:
        raise Invalid(f'unknown {category} "{text[:60]}"; {hint_for_name(text, names, category)}')
    return name


def open_parameter(name: str) -> str:
    """The symbol of a parameter whose value is given after the case has been read."""
    return f"parameter {name}"


@frozen
class _Margin:
    """Placeholder for the round-off margin at one end of a box(), until the grid is known."""

    argument: Expr
    end: Expr
    width: Expr


class ReadContext:
    """State shared by the readers of a case: names, functions, tables and the errors so far.

    `fields` are the user's names for the fields, and `states` their symbols u0, u1, ... in
    formulas. `used` and `called` record the names and the tables that formulas refer to.
    """

    def __init__(
        self,
        file: CaseFile,
        tables: Mapping[str, Table],
        issues: IssueCollector,
        well_mixed: bool = False,
        open_names: Collection[str] = (),
    ) -> None:
        self.issues = issues
        # The symbols of the parameters in `open_names`, while a formula may hold them.
        self.open_symbols: frozenset[str] = frozenset()
        self.axes = tuple(
            name
            for name in AXES
            if name == "x" or getattr(file.grid, name) or name in file.grid.edges
        )
        # In a reactor, x is free to be the name of a field.
        self.space_time = ("t",) if well_mixed else (*self.axes, "t")
        self.fields = tuple(file.initial)
        self.states = tuple(map(state_name, range(len(self.fields))))
        self._indices = {canonical(name): index for index, name in enumerate(self.fields)}
        self._by_field_cache: dict[str, tuple[object, dict[int, tuple[Any, str]]]] = {}
        self.tables = tables
        # The solutions that are the default Dirichlet values.
        self.manufactured = file.exact if file.equation.manufactured else {}
        self._x_ends = file.grid.x or ()
        self.spacings: dict[str, float] = {}
        self.start_time = 0.0  # time.t0
        self.places: dict[str, Array] = {}  # a few positions that span each axis of the grid
        self._parameters: dict[tuple[str, str], Expr] = {}
        self._margins: dict[Any, Expr] = {}
        self._definitions, self._open_names = file.parameters, open_names
        self.used: set[str] = set()
        self.called: set[str] = set()  # tables
        built_in = (*self.space_time, *(f"d{axis}" for axis in self.space_time[:-1]))
        self.names = CONSTANTS | {name: symbol(name) for name in built_in}
        if file.flow is not None:  # A parameter of this name takes its place.
            self.names["head"] = symbol("head")
        self.functions = FUNCTIONS | {
            "box": Function(3, partial(box, margin=lambda *parts: symbol(_Margin(*parts))))
        }
        self.taken = {*built_in, "pi", "π", "and", "or", "not"}
        for name, state in zip(self.fields, self.states, strict=True):
            self._define("initial", name, symbol(state))
        for name in file.parameters:
            self._define("parameters", name, symbol(("parameter", name)))
        for name in (*file.tables, *tables):
            if not is_name(name) or canonical(name) in FUNCTIONS:
                issues.add(
                    f"tables.{name}",
                    "cannot be the name of a table; choose a name that is not in use, made of "
                    "letters, digits and _",
                )
            self.functions[canonical(name)] = Function(ANY_COUNT, partial(self._look_up, name))
        self._expand_parameters(file.parameters, open_names)

    def _look_up(self, name: str, *arguments: Expr) -> Expr:
        """Build a call of a table, checking its arguments and wrapping any longitude."""
        table = self.tables.get(name)
        if table is None:
            return symbol(_BROKEN)  # The table's own error has been reported.
        if len(arguments) != len(table.knots):
            raise FormulaError(
                f"the table {name} has {len(table.knots)} argument(s), not {len(arguments)}; call "
                f"it with that number of arguments, or change tables.{name}.columns"
            )
        if isinstance(table, DataTable):
            axis_names = {symbol(axis): axis for axis in self.space_time}
            if hint := table.mismatch([axis_names.get(argument) for argument in arguments]):
                raise FormulaError(hint)
            if (position := table.longitude) is not None:
                from transportcli.tables.longitudes import wrapped

                table, argument_value = table.as_function, arguments[position]
                longitude = wrapped(
                    argument_value, table.knots[position], self._extent(argument_value)
                )
                arguments = (*arguments[:position], longitude, *arguments[position + 1 :])
        self.called.add(name)
        return look_up(table, *arguments)

    def _extent(self, formula: Expr) -> tuple[float, float] | None:
        """Return the range of a formula if it is x itself and grid.x has plain numbers."""
        ends = [end for end in self._x_ends if not isinstance(end, str)]
        return (ends[0], ends[1]) if formula is symbol("x") and len(ends) == 2 else None

    def _define(self, table: str, name: str, value: Expr) -> None:
        if not is_name(name):
            self.issues.add(f"{table}.{name}", "not a name; use letters, digits and _")
        elif canonical(name) in self.taken:
            self.issues.add(f"{table}.{name}", "this name is already in use; choose another")
        else:
            self.taken.add(canonical(name))
            self.names[canonical(name)] = value

    def _expand_parameters(
        self, parameters: Mapping[str, Formula], open_names: Collection[str]
    ) -> None:
        """Expand parameters in topological order, into formulas of the coordinates and fields."""
        raw = dict.fromkeys(parameters, symbol(_BROKEN))
        for name, value in parameters.items():
            with self.issues.at(f"parameters.{name}"):
                raw[name] = self._parse(value, {}, {})
        raw |= {name: symbol(open_parameter(name)) for name in open_names}
        dependencies = {
            name: sorted(used[1] for used in formula.names if isinstance(used, tuple))
            for name, formula in raw.items()
        }
        while True:
            try:
                order = list(graphlib.TopologicalSorter(dependencies).static_order())
                break
            except graphlib.CycleError as error:
                cycle = error.args[1][::-1]
                self.issues.add(
                    f"parameters.{cycle[0]}",
                    f"circular definition ({' -> '.join(cycle[:12])}); give one of them a value",
                )
                raw[cycle[0]], dependencies[cycle[0]] = symbol(_BROKEN), []
        expanded: dict[str, Expr] = {}
        depth: dict[str, int] = {}
        for name in order:
            depth[name] = 1 + max((depth[other] for other in dependencies[name]), default=0)
            full = substitute(
                raw[name], {("parameter", other): expanded[other] for other in dependencies[name]}
            )
            expanded[name] = symbol(_BROKEN)
            with self.issues.at(f"parameters.{name}"):
                if _BROKEN not in full.names:
                    limits.NESTING.check(depth[name], "the chain of parameters")
                    expanded[name] = _require_valid(full)
            if self.names.get(canonical(name)) is symbol(("parameter", name)):
                self.names[canonical(name)] = expanded[name]
        self._parameters = {("parameter", name): formula for name, formula in expanded.items()}

    def _on_grid(self, formula: Expr) -> Expr:
        """Substitute numbers for dx, dy, dz and the margins of box()."""
        for name in formula.names:
            if isinstance(name, _Margin) and name not in self._margins:
                argument, end, width = (
                    self._on_grid(substitute(part, self._parameters))
                    for part in (name.argument, name.end, name.width)
                )
                margin = position_margin(argument - end, self.places)
                self._margins[name] = interval_margin(end, width) if margin is None else margin
        return substitute(formula, {**self.spacings, **self._margins})

    def _parse(
        self, value: Formula, local: Mapping[str, Expr], functions: Mapping[str, Function]
    ) -> Expr:
        """Parse a number or a formula. Names in `local` hide those of the case."""
        if not isinstance(value, str):
            return const(value)

        def resolve(name: str) -> Expr:
            expression = local.get(name, self.names.get(name))
            if expression is not None:
                self.used.add(name)
                return expression
            if name in self.functions:
                raise FormulaError(f'"{name}" is a function; write {name}(...)')
            if name in AXES and self.space_time == ("t",):
                raise FormulaError(f"a case with no [grid] has no {name}; add [grid], or remove it")
            if name in AXES:
                raise FormulaError(f"the grid has no {name} axis; add grid.{name}, or use x")
            hint = unknown_name_hint(name, [*local, *self.names])
            if name == "u" and self.fields:
                hint = f"use the name that [initial] gives: {', '.join(self.fields)[:200]}"
            raise FormulaError(f'unknown name "{name[:60]}"; {hint}')

        limits.FORMULA_LENGTH.check(len(value), "the formula")
        series = SeriesRules(
            lambda bound: self._written_out(bound).value,
            partial(limits.SERIES_TERMS.check, subject="the length of the series"),
        )
        try:
            return parse(
                value, resolve, {**self.functions, **functions}, limits.NESTING.value, series
            )
        except (NestingError, RecursionError):
            raise limits.NESTING.refusal("the nesting of the formula") from None

    def _written_out(self, formula: Expr, parents: tuple[str, ...] = ()) -> Expr:
        """Substitute parameters that are not expanded yet. The bounds of a sum cannot wait."""
        names = [name[1] for name in formula.names if isinstance(name, tuple)]
        parents = (*parents, *self._open_names)  # These have no value to write out.
        values = {
            ("parameter", name): self._written_out(
                self._parse(self._definitions[name], {}, {}), (*parents, name)
            )
            for name in names
            if name not in parents
        }
        return substitute(formula, values)

    def formula(
        self,
        value: Formula,
        allowed: Collection[str],
        local: Mapping[str, Expr] | None = None,
        functions: Mapping[str, Function] | None = None,
    ) -> Expr:
        """Parse `value` as a formula that depends only on the `allowed` symbols."""
        return self.checked(self._parse(value, local or {}, functions or {}), allowed)

    def checked(self, formula: Expr, allowed: Collection[str]) -> Expr:
        """Substitute the grid's values and t0 + t for t. Refuse symbols that are not `allowed`."""
        formula = substitute(self._on_grid(formula), {"t": self.start_time + symbol("t")})
        if _BROKEN in formula.names:
            raise Invalid  # The parameter's own error has been reported.
        names = formula.names - self.open_symbols if allowed else formula.names
        if forbidden := sorted(name for name in names if name not in allowed):
            field_names = dict(zip(self.states, self.fields, strict=True))
            options = ", ".join(field_names.get(name, name) for name in allowed)
            hint = f"use only {options} and constants" if options else "give a constant"
            raise Invalid(f"cannot depend on {field_names.get(forbidden[0], forbidden[0])}; {hint}")
        return _require_valid(formula)

    def number(self, value: Formula) -> float:
        """Evaluate a constant formula."""
        return float(self.formula(value, ()).payload)

    def instant(self, value: Formula, timing: Timing) -> float:
        """Evaluate a time inside the run, and return the time elapsed since the start."""
        time = self.number(value)
        if not 0 <= (elapsed := timing.elapsed(time)) <= timing.end * (1 + END_TIME_ROUNDOFF):
            span = f"{timing.t0:.12g} to {timing.absolute(timing.end):.12g}"
            raise Invalid(f"{time:.12g} is outside the run; give times from {span}")
        return elapsed

    def positive(self, value: Formula) -> float:
        number = self.number(value)
        if not 1 / MAX_MAGNITUDE < number < MAX_MAGNITUDE:
            raise Invalid(f"cannot be {number:g}; give a number above 0, of a sensible size")
        return number

    def count(self, value: Formula) -> int:
        """Evaluate a constant formula that must be a positive integer."""
        number = self.positive(value)
        if abs(number - round(number)) > INTEGER_ROUNDOFF * number:
            raise Invalid(f"cannot be {number:g}; give a whole number")
        return round(number)

    def by_axis(self, value: Formula | list[Formula], shared: bool) -> list[Formula]:
        """Return one entry per axis. If `shared`, a single value applies to all the axes."""
        entries = value if isinstance(value, list) else [value]
        if not isinstance(value, list) and shared:
            return entries * len(self.axes)
        if len(entries) != len(self.axes):
            raise Invalid(
                f"has {len(entries)} value(s) but the grid has {len(self.axes)} axis(es); "
                f"give one for each: [{', '.join(self.axes)}]"
            )
        return entries

    def field_index(self, name: str) -> int:
        index = self._indices.get(canonical(name))
        if index is None:
            raise Invalid(f'"{name}" is not a field of [initial]; {suggestion(name, self.fields)}')
        return index

    def by_field(self, table: Mapping[str, T], key: str) -> dict[int, tuple[T, str]]:
        """Map each field's index to its entry and dotted key in a table by field name."""
        # Every field looks up its own entry, so cache the result.
        if key not in self._by_field_cache or self._by_field_cache[key][0] is not table:
            entries = {}
            for name, entry in table.items():
                with self.issues.at(f"{key}.{name}"):
                    if (
                        name not in self.fields
                        and name in BOUNDARY_TYPES
                        and key.startswith("boundary")
                    ):
                        self.issues.explained.add(key)
                        raise Invalid(f'write {{ type = "{name}", value = {str(entry)[:40]} }}')
                    entries[self.field_index(name)] = entry, f"{key}.{name}"
            self._by_field_cache[key] = table, entries
        return self._by_field_cache[key][1]


def _require_valid(formula: Expr) -> Expr:
    """Return the formula, unless it is too large or is a constant that is not finite."""
    limits.FORMULA_SIZE.check(len(walk(formula)), "the formula, with its parameters written out,")
    if formula.value is not None and not math.isfinite(formula.value):
        raise Invalid(f"is {formula.value}, not a finite number; look for a division by zero")
    return formula
