"""Conversion of one formula: each quantity becomes a number, and the dimensions are checked.

The formula is first checked by the usual parser. Its tokens are then read into a Python syntax
tree, which has the same precedence rules and can be written out again. The tree is never executed.
"""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from transportcli.casefile.units.parsing import known_unit, parse_unit
from transportcli.casefile.units.system import DeclaredUnits, UnitSystem
from transportcli.casefile.units.terms import Term, conform, scaled, unify
from transportcli.formula.expr import symbol
from transportcli.formula.parse import (
    ALIASES,
    ANY_COUNT,
    CONSTANTS,
    FUNCTIONS,
    SERIES,
    Function,
    SeriesRules,
    parse,
)
from transportcli.formula.quantities import BRACKETED, UNIT_NAME, split_quantity
from transportcli.formula.tokens import FormulaError, canonical, normalise_typography, tokenize
from transportcli.model import limits
from transportcli.model.errors import Invalid
from transportcli.model.units import Unit, same_size, tidy

_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
_QUANTITY = "quantity__"  # the start of the name that stands for a quantity while it is parsed
_POSITIONS = ("x", "y", "z", "dx", "dy", "dz")
_ONE_TERM = SeriesRules(lambda _: 1.0)  # One term is enough to check the syntax of a sum().
PURE = Term()


class Formulas:
    """The names that the formulas of a case share, and its converted parameters.

    A parameter is converted for each system of units in which it is used. If the results differ,
    the later ones become new parameters.
    """

    def __init__(
        self, declared: DeclaredUnits, parameters: Mapping[str, Any], tables: dict[str, Unit | None]
    ) -> None:
        self.declared, self.tables = declared, tables
        self.parameters = {canonical(name): value for name, value in parameters.items()}
        self.names = {*self.parameters, *declared.fields, *CONSTANTS, "x", "t"}
        self.versions: dict[str, dict[Any, str]] = {}  # by parameter, a name for each conversion
        self.first_use: dict[str, tuple[Term, UnitSystem]] = {}
        self.terms: dict[tuple[str, tuple[str, ...], bool], Term] = {}
        self.tree = cache(self._tree)
        self._functions = FUNCTIONS | dict.fromkeys(tables, Function(ANY_COUNT, lambda a, *_: a))

    def quantity(self, value: Any) -> tuple[float, str] | None:
        """The number and the unit, if the whole value is one quantity."""
        found = split_quantity(value) if isinstance(value, str) else None
        if found is None or "[" in value:
            return found
        number, unit = found
        words = set(UNIT_NAME.findall(unit))
        if words <= self.names:
            if " " in value.strip() and unit[0] != "/" and known_unit(unit):
                raise Invalid(
                    f'"{value}" is ambiguous, because {unit} is a unit and also a name in this '
                    f"case; for the unit, write {number:g}[{unit}], or to multiply, write "
                    f"{number:g}*{unit}"
                )
            return None
        is_formula = words & {*self.names, *self._functions, "and", "or"} and not known_unit(unit)
        return None if is_formula else found

    def _tree(self, value: Any) -> tuple[ast.expr, list[tuple[float, str]]] | None:
        """Parse a value into a tree and its quantities. Its reader reports a None."""
        if not isinstance(value, str):
            return (ast.Constant(float(value)), []) if type(value) in (int, float) else None
        if whole := self.quantity(value):
            return ast.Name(f"{_QUANTITY}0"), [whole]
        limits.FORMULA_LENGTH.check(len(value), "the formula")
        text = normalise_typography(value.replace("º", "°"))
        quantities = [(float(number), unit) for number, unit in BRACKETED.findall(text)]
        try:
            parse(
                BRACKETED.sub(r"\1", text), symbol, self._functions, limits.NESTING.value, _ONE_TERM
            )
        except FormulaError as error:
            if quantities:
                raise Invalid(str(error) or "is nested too deeply; use parameters") from None
            return None
        numbers = iter(range(len(quantities)))
        tokens = tokenize(BRACKETED.sub(lambda _: f" {_QUANTITY}{next(numbers)} ", text))
        # The prefix keeps a name such as lambda from being a keyword.
        forms: dict[str, Callable[[str], str]] = {
            "name": "_{}".format,
            "number": lambda word: repr(min(float(word), 1e308)),
        }
        source = " ".join(forms.get(kind, str)(word) for kind, word, _ in tokens)
        try:
            tree = ast.parse(source.replace("^", "**"), mode="eval").body
        except SyntaxError:
            raise Invalid('its units cannot be checked; put brackets around "not ..."') from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = node.id[1:]
        return tree, quantities

    def nodes(self, value: Any) -> Iterator[ast.AST]:
        """Yield the nodes of a formula, and of the parameters that it uses."""
        pending, seen = [value], set[str]()
        while pending:
            with suppress(Invalid):
                parsed = self.tree(pending.pop())
                for node in ast.walk(parsed[0]) if parsed else ():
                    yield node
                    if isinstance(node, ast.Name) and node.id in self.parameters.keys() - seen:
                        seen.add(node.id)
                        pending.append(self.parameters[node.id])

    def system(self, value: Any, field: str | None) -> UnitSystem:
        """The system for a formula in the equation of `field`, given the fields that it uses."""
        names = [field, *(node.id for node in self.nodes(value) if isinstance(node, ast.Name))]
        fields = (
            name for name in names if name and (name == field or name in self.declared.fields)
        )
        return UnitSystem(self.declared, tuple(dict.fromkeys(fields)))

    def convert(
        self,
        value: Any,
        system: UnitSystem,
        local: Mapping[str, Term] | None = None,
        absolute: bool = False,
    ) -> Term | None:
        """Convert a value. If `absolute`, a temperature on its own is not a difference."""
        if (parsed := self.tree(value)) is None:
            return None
        tree, quantities = parsed
        absolute &= isinstance(tree, ast.Name)
        return _Converter(self, system, quantities, local or {}, absolute).term(tree)

    def parameter(self, name: str, system: UnitSystem, absolute: bool = False) -> Term:
        """The term for a use of a parameter."""
        key = (name, system.fields, absolute)
        if key not in self.terms:
            # This stands in a circular definition, and after an error; each is reported once.
            self.terms[key] = unknown = Term(node=ast.Name(name), bare=True)
            value = self.parameters[name]
            try:
                term = self.convert(value, system, None, absolute)
                term = term and self._in_declared_unit(name, term, system)
            except ParameterError:
                raise
            except Invalid as error:
                raise ParameterError(name, str(error)) from None
            versions = self.versions.setdefault(name, {})
            alias = f"{name}__{len(versions)}" if versions else name
            alias = versions.setdefault(self.written(value, term), alias)
            self.terms[key] = replace(term or unknown, node=ast.Name(alias))
            self.first_use.setdefault(name, (self.terms[key], system))
        return self.terms[key]

    def _in_declared_unit(self, name: str, term: Term, system: UnitSystem) -> Term:
        """Apply the entry that [units] has for a parameter with quantities, or check it."""
        unit = self.declared.known(name)
        if unit is None or term.bare:
            return term
        if not term.quantified:
            like_fields = term.has_field and term.unit.has_dimension_of(unit)
            if like_fields and not same_size(term.unit.size, unit.size):
                text = self.declared.texts[name]
                raise Invalid(
                    f"has the unit of the fields in it, which is not {text}; correct units.{name}, "
                    f'and to show it in that unit, set plot.units.{name} = "{text}"'
                )
            return term
        mismatch = f"has the dimension {{}}, but units.{name} has {{}}; correct one of them"
        converted = conform(replace(term, field_like=True), Term(unit), system, mismatch)
        if same_size(term.unit.size, unit.size):
            return term
        if not term.has_field:
            raise Invalid(
                f"is converted to the units of the case, and not to {self.declared.texts[name]}; "
                f"remove units.{name}"
            )
        return converted

    def written(self, value: Any, term: Term | None) -> Any:
        """The converted value for the case file. A value that needs no change is kept as it is."""
        if term is None or not isinstance(value, str):
            return value
        parsed = self.tree(value)
        if parsed and ast.unparse(parsed[0]) == ast.unparse(term.node):
            return value
        return term.node.value if isinstance(term.node, ast.Constant) else ast.unparse(term.node)


class ParameterError(Invalid):
    """An error in a parameter, found while converting a formula that uses it."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


class _Converter:
    """Converts the nodes of one tree, from the leaves upwards."""

    def __init__(
        self,
        formulas: Formulas,
        system: UnitSystem,
        quantities: list[tuple[float, str]],
        local: Mapping[str, Term],
        absolute: bool,
    ) -> None:
        self.formulas, self.system, self.quantities = formulas, system, quantities
        self.local, self.absolute = local, absolute

    def term(self, node: ast.expr) -> Term:
        match node:
            case ast.Constant(float(value)):
                return Term(node=node, constant=value, bare=True)
            case ast.Name(name):
                return self._name(name)
            case ast.UnaryOp(ast.Not() as op, operand):
                return Term(node=ast.UnaryOp(op, self.term(operand).node))
            case ast.UnaryOp(op, operand):
                term = self.term(operand)
                constant = term.constant and term.constant * (-1 if type(op) is ast.USub else 1)
                return replace(term, node=ast.UnaryOp(op, term.node), constant=constant)
            case ast.BinOp(left, op, right):
                return self._binary(self.term(left), op, self.term(right))
            case ast.BoolOp(op, operands):
                return Term(node=ast.BoolOp(op, [self.term(part).node for part in operands]))
            case ast.Compare(left, ops, others):
                _, nodes = unify([*map(self.term, [left, *others])], self.system, "compares")
                return Term(node=ast.Compare(nodes[0], ops, nodes[1:]))
            case ast.Call(ast.Name(name), [ast.Name(index), first, last, body]) if (
                name == SERIES and name not in self.formulas.tables
            ):
                ends = [self._pure(self.term(end), "an end of a sum") for end in (first, last)]
                local = {**self.local, index: Term(bare=True)}
                term = _Converter(self.formulas, self.system, self.quantities, local, False).term(
                    body
                )
                call = ast.Call(ast.Name(name), [ast.Name(index), *ends, term.node], [])
                return replace(term, node=call, constant=None)
            case ast.Call(ast.Name(name), arguments):
                return self._call(name, [*map(self.term, arguments)])
        raise AssertionError(node)  # The formula language has nothing else.

    def _name(self, name: str) -> Term:
        declared, node = self.formulas.declared, ast.Name(name)
        if name.startswith(_QUANTITY) and self.quantities:
            return self._quantity(*self.quantities[int(name.removeprefix(_QUANTITY))])
        if name in self.local:
            return replace(self.local[name], node=node)
        if name in declared.fields:
            return Term(declared.of(name), node, has_field=True)
        if name in self.formulas.parameters:
            return self.formulas.parameter(name, self.system, self.absolute)
        if name == "head":
            return Term(declared.known(name) or declared.length, node)
        if name in (*_POSITIONS, "t"):
            return Term(declared.time if name == "t" else declared.length, node)
        return Term(node=node, bare=name not in CONSTANTS)

    def _quantity(self, number: float, text: str) -> Term:
        quantity = f"{number:g} {text}"
        term = self._measured(ast.Constant(number), parse_unit(text), quantity, self.absolute)
        assert isinstance(term.node, ast.Constant) and isinstance(term.node.value, float)
        if not math.isfinite(value := term.node.value):
            raise Invalid(f"{quantity} is not a finite number in the units of the case")
        return replace(term, constant=value)

    def _measured(self, node: ast.expr, unit: Unit, text: str, absolute: bool) -> Term:
        """Convert a number, or the value of a table, from `unit`."""
        system = self.system
        target, shift = system.target(unit, text), 0.0
        if unit.powers == {"temperature": 1} and not unit.is_difference:
            scale = target if system.free_bases(unit) else system.bases["temperature"]
            shift = unit.conversion_to(scale)[1]
            if shift and not absolute:
                own = ("K", "degC", "degF")[(scale.offset > 0) + (0 < scale.offset < 273)]
                raise Invalid(
                    f"{text} may be a temperature or a difference of temperatures; write a "
                    f"temperature in {own}, and a difference in delta_degC"
                )
        node = scaled(node, tidy(unit.size / target.size), shift)
        return Term(target, node, quantified=True, field_like=system.may_measure_field(unit))

    def _pure(self, term: Term, what: str) -> ast.expr:
        mismatch = f"{what} must be a pure number, but has the dimension {{}}; divide it by a scale"
        return conform(term, PURE, self.system, mismatch).node

    def _binary(self, left: Term, op: ast.operator, right: Term) -> Term:
        nodes, constant = [left.node, right.node], None
        if isinstance(op, (ast.Add, ast.Sub)):
            result, nodes = unify([left, right], self.system, "adds")
        elif isinstance(op, ast.Pow):
            nodes[1] = self._pure(right, "an exponent")
            if right.constant is not None and nodes[1] is right.node:
                # A bare base, as in 10^3, is still a bare number.
                result = left**right.constant
            else:
                nodes[0] = self._pure(left, "the base of a variable exponent")
                result = Term(bare=left.bare or bool(left.unit.powers))
        else:
            result = _ARITHMETIC[type(op)](left, right)
        if left.constant is not None and right.constant is not None:
            with suppress(ArithmeticError, ValueError):
                constant = _ARITHMETIC[type(op)](left.constant, right.constant)
        return replace(result, node=ast.BinOp(nodes[0], op, nodes[1]), constant=constant)

    def _call(self, name: str, terms: list[Term]) -> Term:
        nodes, result = [term.node for term in terms], PURE
        if name in self.formulas.tables:
            call = ast.Call(ast.Name(name), nodes, [])
            for term in terms:
                self._require_coordinate(term, name)
            if unit := self.formulas.tables[name]:
                return self._measured(call, unit, f"the table {name}", absolute=True)
            return Term(node=call, bare=True)
        match ALIASES.get(name, name):
            case "where":
                result, nodes[1:] = unify(terms[1:], self.system, "chooses between")
            case "min" | "max" | "mod":
                result, nodes = unify(terms, self.system, "compares")
            case "box" | "atan2":
                _, nodes = unify(terms, self.system, "compares")
            case "abs":
                result = terms[0]
            case "sqrt":
                result = terms[0] ** 0.5
            case "sign":
                pass
            case _:
                nodes = [self._pure(term, f"the argument of {name}") for term in terms]
        return replace(result, node=ast.Call(ast.Name(name), nodes, []), constant=None)

    def _require_coordinate(self, term: Term, table: str) -> None:
        """Refuse an argument of a table whose number would depend on an arbitrary unit."""
        system = self.system
        if term.quantified and not term.has_field and system.free_bases(term.unit):
            raise Invalid(
                f"the case has no unit for this argument of {table}; divide it by the unit that "
                "the table uses, as in p/1[kPa]"
            )
