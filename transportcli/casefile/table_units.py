"""Warnings for a table whose file states a unit that contradicts [units]."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from transportcli import notices
from transportcli.formula.expr import ONE, ZERO, Expr, symbol, walk
from transportcli.formula.tokens import canonical
from transportcli.mesh.grid import AXES
from transportcli.model.case import Case
from transportcli.notices import Notice
from transportcli.tables import unit_parser
from transportcli.tables.data_table import DataTable


class Quantity(NamedTuple):
    """A formula of the case, and the unit that its value must have."""

    name: str  # as the message calls it
    unit: str
    formula: Expr


def unit_warnings(case: Case, names: Mapping[str, Expr]) -> Iterator[Notice]:
    """Warn of unit conflicts. `names` maps canonical parameter names to their formulas."""
    tables = [entry for entry in case.source.tables.values() if isinstance(entry, DataTable)]
    if not (case.plot_options.units or case.conversion) or not any(
        any(table.units) for table in tables
    ):
        return
    quantities = list(_quantities(case, names))
    formulas = [formula for _, formula in case.formulas()] + [f.initial for f in case.fields]
    nodes = walk(*formulas, *names.values())
    for table in tables:
        if table.units:
            if table.declared_unit is None:
                yield from _check_values(case, table, quantities, nodes)
            elif unit_parser.contradict(stated := table.units[-1], table.declared_unit):
                yield notices.tables.header_unit_conflict(table.name, stated, table.declared_unit)
            yield from _check_arguments(case, table, nodes)


def _quantities(case: Case, names: Mapping[str, Expr]) -> Iterator[Quantity]:
    """Yield the formulas whose unit is declared, or follows from the declared units."""
    declared = case.plot_options.units
    for name, unit in declared.items():
        if canonical(name) in names:
            yield Quantity(name, unit, names[canonical(name)])
    length, time = declared.get("x", ""), declared.get("t", "")
    for field in case.fields:
        if unit := declared.get(field.name, ""):
            parts = [*(part for *_, part in field.boundaries()), *field.surface.each]
            values = [part.value for part in parts if part.fixes_value]
            values += [
                field.initial,
                *(zone.value for zone in (field.fixed.zones if field.fixed else ())),
                *(value for term in field.terms for _, value in term.inflows()),
            ]
            yield from (Quantity(field.name, unit, value) for value in values)
        if length and time and not field.has_storage:
            yield from (Quantity("the speed", f"{length}/{time}", v) for v in field.speed)
            yield from (Quantity("the diffusion", f"{length}^2/{time}", d) for d in field.diffusion)
        if unit and time and not field.has_storage:
            yield Quantity("the source", f"{unit}/{time}", field.source)
    if case.flow and length and time:
        for conductivity in case.flow.conductivity:
            yield Quantity("the conductivity", f"{length}/{time}", conductivity)


def _is_lookup(node: Expr, table: DataTable) -> bool:
    return node.op == "table" and node.payload.name == table.name


def _same_unit_terms(formula: Expr, unit: str) -> Iterator[Expr]:
    """Yield the subexpressions that must have the same unit as the whole formula."""
    parsed, pending, seen = unit_parser.parse(unit), [formula], set()
    # A sum may convert a temperature.
    sums = () if parsed and parsed.is_temperature else ("add", "sub")
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        yield node
        if node.op in (*sums, "neg", "abs", "min", "max"):
            pending += node.args
        elif node.op == "where":
            pending += node.args[1:]
        elif node.op == "mul" and any(arg.args[1:] == (ONE, ZERO) for arg in node.args):
            pending += node.args  # One factor is a test, as in c(t)*(t < 3).


def _constant_factors(table: DataTable, nodes: Sequence[Expr]) -> Iterator[float]:
    """Yield the constants that multiply the table: 24 and 86400, among others, for f(t)*24*3600."""
    products: dict[Expr, float] = {}
    for node in nodes:
        if _is_lookup(node, table):
            products[node] = 1.0
        elif node.op in ("mul", "div", "neg") and any(arg in products for arg in node.args):
            factors = [products.get(arg, abs(arg.value or 1.0)) for arg in node.args]
            if node.op == "div":
                factors[1] = 1 / factors[1]
            products[node] = factors[0] * (factors[1] if len(factors) > 1 else 1) or 1.0
            yield from (products[node], *factors)


def _check_values(
    case: Case, table: DataTable, quantities: list[Quantity], nodes: Sequence[Expr]
) -> Iterator[Notice]:
    """Warn if the table's values are used as a quantity that has another unit."""
    unit, declared = table.units[-1], case.plot_options.units
    targets = [
        (quantity.name, quantity.unit, True)
        for quantity in quantities
        if any(
            _is_lookup(term, table) for term in _same_unit_terms(quantity.formula, quantity.unit)
        )
    ]
    targets += [
        (observed.field, declared[observed.field], False)
        for observed in case.measurements.observed
        if observed.name == table.name and observed.field in declared
    ]
    for name, expected, in_formula in targets:
        if unit_parser.contradict(unit, expected):
            factor = unit_parser.conversion_factor(unit, expected) if in_formula else None
            yield notices.tables.value_unit_conflict(table.name, unit, name, expected, factor)
            return
    if targets:
        return
    # The table is one factor of a longer formula, so the unit that it needs is not known. It is
    # suspect if the case measures the same kind of quantity only in other units.
    factors = {
        other: factor
        for name, other in declared.items()
        if name != "t" and (factor := unit_parser.conversion_factor(unit, other))
    }
    applied = [1.0, *_constant_factors(table, nodes)]
    if factors and not any(unit_parser.same_size(a, b) for a in applied for b in factors.values()):
        other, factor = next(iter(factors.items()))
        yield (notices.tables.possible_unit_conflict(table.name, unit, other, factor))


def _check_arguments(case: Case, table: DataTable, nodes: Sequence[Expr]) -> Iterator[Notice]:
    """Warn if the table is called with a coordinate in another unit than the file's."""
    calls = [node.args for node in nodes if _is_lookup(node, table)]
    profiles = [observed for observed in case.measurements.observed if observed.time is not None]
    is_profile = any(profile.name == table.name for profile in profiles)
    for position, unit in enumerate(table.units[:-1]):
        for name in (*AXES, "t"):
            expected = case.plot_options.stored_unit(name)
            variable = case.time.t0 * (name == "t") + symbol(name)
            is_called = any(arguments[position] is variable for arguments in calls)
            if (is_called or (is_profile and name == "x")) and unit_parser.contradict(
                unit, expected
            ):
                factor = unit_parser.conversion_factor(expected, unit) if is_called else None
                yield notices.tables.coordinate_unit_conflict(
                    table.name, unit, name, expected, factor
                )
                return
