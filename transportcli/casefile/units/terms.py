"""Dimensional analysis: the unit of each term of a formula, and the rules that combine terms."""

from __future__ import annotations

import ast
from dataclasses import replace

from transportcli.casefile.units.system import LABEL, UnitSystem, describe
from transportcli.frozen import frozen
from transportcli.model.errors import Invalid
from transportcli.model.units import Unit, same_size, tidy

_PURE, _ONE = Unit(), ast.Constant(1.0)


@frozen
class Term:
    """A part of a formula, with its quantities replaced by numbers. Also what a key expects."""

    unit: Unit = _PURE  # A bare factor counts as 1 here.
    node: ast.expr = _ONE
    constant: float | None = None  # its value, if that is known; it is needed for exponents
    bare: bool = False  # It has a bare number as a factor, so it fits any dimension.
    quantified: bool = False  # Its unit comes from a quantity. Only such terms are checked.
    # One of those quantities may be a value of a field, so the size of the field's unit matters.
    field_like: bool = False
    has_bare_summand: bool = False  # That summand would be wrong if the term were rescaled.
    has_field: bool = False

    def combined(self, other: Term, unit: Unit, bare: bool) -> Term:
        return Term(
            unit,
            bare=bare,
            quantified=self.quantified or other.quantified,
            field_like=self.field_like or other.field_like,
            has_bare_summand=self.has_bare_summand or other.has_bare_summand,
            has_field=self.has_field or other.has_field,
        )

    def __mul__(self, other: Term) -> Term:
        return self.combined(other, self.unit * other.unit, self.bare or other.bare)

    def __truediv__(self, other: Term) -> Term:
        return self * other**-1

    def __pow__(self, exponent: float) -> Term:
        return replace(self, unit=self.unit**exponent, constant=None)

    @property
    def is_zero(self) -> bool:
        return self.constant == 0 and not self.quantified


def scaled(node: ast.expr, factor: float, shift: float = 0.0) -> ast.expr:
    """The formula `factor` * `node` + `shift`."""
    if isinstance(node, ast.Constant) and isinstance(node.value, float):
        return ast.Constant(tidy(node.value * factor + shift))
    node = node if factor == 1 else ast.BinOp(node, ast.Mult(), ast.Constant(factor))
    return ast.BinOp(node, ast.Add(), ast.Constant(shift)) if shift else node


def conform(term: Term, target: Term, system: UnitSystem, mismatch: str) -> Term:
    """Return the term in the unit of `target`, or raise Invalid if that cannot be done safely.

    `mismatch` is the message for unlike dimensions, with a {} for each of them.
    """
    if term.is_zero or target.is_zero:
        return term
    quotient, bare = term.unit / target.unit, term.bare or target.bare
    factor = tidy(system.excess(quotient))
    field_like, quantified = (
        term.field_like or target.field_like,
        term.quantified or target.quantified,
    )
    free = system.free_bases(quotient)
    labels = [base.removeprefix(LABEL) for base in quotient.powers if base.startswith(LABEL)]
    if labels and len(labels) == len(quotient.powers) and not field_like:
        return term  # A field with no known unit may be a pure number, such as x/L.
    if quantified and labels and (free or not bare or term.field_like):
        example = "m" if labels[0] == "head" else "mg/L"
        raise Invalid(
            f"a quantity cannot be converted to the unit of {labels[0]}, which is missing or not "
            f"known; set units.{labels[0]} to a unit such as {example}, or write a plain number"
        )
    if quantified and quotient.powers and not bare:
        raise Invalid(mismatch.format(describe(term.unit), describe(target.unit)))
    # With metres and seconds, a bare number can be taken to be in SI units.
    in_si = system.is_si and any(side.bare and not side.quantified for side in (term, target))
    if quantified and free and not in_si:
        raise Invalid(
            f"the unit of {free[0]} does not cancel, and [units] implies none for this formula; "
            "give a unit to every number that has one, here and in equation.storage"
        )
    if same_size(factor, 1) or (bare and not field_like):
        return term
    if not quantified and (quotient.powers or not (term.has_field and target.has_field)):
        return term
    if not field_like:
        raise Invalid(
            f"it combines units that differ by a factor of {factor:.6g}, and fields are not "
            "converted; give the fields matching units, or write the factor in the formula"
        )
    if bare or term.has_bare_summand:
        units = system.declared.texts
        fields = " and ".join(f"{f} is in {units[f]}" for f in system.fields if f in units)
        raise Invalid(
            f"{fields or 'the units differ'}, so the unit of a bare number next to a quantity is "
            "not clear; give each number a unit, and write a pure number as 0.5[1]"
        )
    return replace(term, node=scaled(term.node, factor), unit=target.unit, constant=None)


def unify(terms: list[Term], system: UnitSystem, action: str) -> tuple[Term, list[ast.expr]]:
    """Bring terms that are added or compared to one unit. Return their sum's unit, and them."""
    nonzero = [term for term in terms if not term.is_zero] or terms
    lead = min(nonzero, key=lambda t: (t.bare, not t.has_field, t.bare and t.quantified))
    mismatch = f"it {action} unlike quantities, {{}} and {{}}; check their units"
    result = lead
    for term in nonzero:
        # Terms without quantities are not checked, so x - t has no definite dimension.
        unlike = not (term.bare or term.unit.has_dimension_of(lead.unit))
        result = result.combined(term, lead.unit, result.bare or unlike)
    if result.field_like and not result.has_field and any(term.bare for term in nonzero):
        result = replace(result, has_bare_summand=True)
    nodes = [(t if t is lead else conform(t, lead, system, mismatch)).node for t in terms]
    return result, nodes
