"""The values of the constant formulas of a case, with their units, for a report."""

from __future__ import annotations

import math
from functools import cache

from transportcli.casefile.units.converter import DocumentConverter
from transportcli.casefile.units.terms import Term
from transportcli.formula.expr import Expr, const, symbol
from transportcli.formula.parse import CONSTANTS, FUNCTIONS, parse
from transportcli.formula.tokens import FormulaError, canonical
from transportcli.model import limits
from transportcli.model.case import Case
from transportcli.model.errors import Invalid, IssueCollector
from transportcli.model.units import same_size
from transportcli.results.units import power_text

# The base units that the unit of a field can imply, by their size in SI units.
_PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "µ": 1e-6, "n": 1e-9}
_BASES = {"mass": ("g", 1e-3), "substance": ("mol", 1.0), "activity": ("Bq", 1.0)}


class ConstantValues:
    """Evaluates the formulas of one case, as the reader of the case does."""

    def __init__(self, case: Case) -> None:
        parameters = case.source.document.get("parameters", {})
        self._parameters = {canonical(name): value for name, value in parameters.items()}
        self._converter = case.conversion and DocumentConverter(
            case.source, IssueCollector(case.origin)
        )
        self._resolve = cache(self._expression)

    def of(self, formula: str, expected: str = "") -> tuple[float, str] | None:
        """The value in the units of the case, and its unit; None if it is not a constant.

        A bare number has the `expected` unit of its key. Times a quantity it may have any unit,
        so the unit of such a product is "" unless the quantity alone has the expected one.
        """
        try:
            text, unit = self._converted(formula, expected)
            value = self._parsed(text).value
        except (Invalid, FormulaError, RecursionError, ArithmeticError):
            return None  # A formula that calls a table, for example, is shown only as written.
        return (value, unit) if value is not None and math.isfinite(value) else None

    def _converted(self, formula: str, expected: str) -> tuple[object, str]:
        if not self._converter:
            return formula, expected
        formulas = self._converter.formulas
        term = formulas.convert(formula, formulas.system(formula, self._converter.fields[0]))
        for versions in formulas.versions.values():
            self._parameters |= {alias: value for value, alias in versions.items()}
        if term is None or not term.quantified:
            return formulas.written(formula, term), expected
        unit = self._unit_text(term)
        return formulas.written(formula, term), "" if term.bare and unit != expected else unit

    def _unit_text(self, term: Term) -> str:
        """A product of base units, such as g/m³. Raises Invalid if there is no such name."""
        assert self._converter
        declared, unit = self._converter.declared, term.unit
        if "temperature" in unit.powers:
            raise Invalid  # Its number depends on whether it is a difference.
        for field in declared.fields:
            own = declared.of(field)
            if own.powers and own.has_dimension_of(unit) and same_size(own.size, unit.size):
                return declared.texts[field]
        powers, size = dict[str, float](), unit.size
        for base, name in (("length", "x"), ("time", "t")):
            if power := unit.powers.get(base):
                powers[declared.texts.get(name, "")] = power
                size /= declared.of(name).size ** power
        for base in unit.powers.keys() & _BASES.keys():
            (name, one), power = _BASES[base], unit.powers[base]
            for prefix, factor in _PREFIXES.items():
                if same_size(size, (factor * one) ** power):
                    powers, size = {prefix + name: power} | powers, 1.0
                    break
        if "" in powers or len(powers) < len(unit.powers) or not same_size(size, 1):
            raise Invalid
        above = "·".join(power_text(name, k) for name, k in powers.items() if k > 0)
        below = "".join(f"/{power_text(name, -k)}" for name, k in powers.items() if k < 0)
        return (above or "1" * bool(below)) + below

    def _parsed(self, value: object) -> Expr:
        if isinstance(value, int | float):
            return const(value)
        return parse(str(value), self._resolve, FUNCTIONS, limits.NESTING.value)

    def _expression(self, name: str) -> Expr:
        if name in self._parameters:
            return self._parsed(self._parameters[name])
        return CONSTANTS.get(name, symbol(name))
