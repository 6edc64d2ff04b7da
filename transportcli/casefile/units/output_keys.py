"""The dimensions of the keys that refer to results: totals, levels and expected values."""

from __future__ import annotations

import ast
import re
from dataclasses import replace

from transportcli.casefile.units.converter import DocumentConverter
from transportcli.casefile.units.parameter_keys import SEVERAL_UNITS
from transportcli.casefile.units.slots import Slot
from transportcli.casefile.units.system import LABEL
from transportcli.casefile.units.terms import Term, conform
from transportcli.formula.tokens import canonical
from transportcli.mesh.grid import AXES
from transportcli.model.errors import Invalid
from transportcli.model.units import Unit, same_size
from transportcli.results.dimensions import Measure, measure_of


def convert_outputs(converter: DocumentConverter) -> None:
    """Convert the keys that refer to results."""
    find = converter.root.find
    observed = [entry.get("field", "") for entry in converter.document.get("observed", ())]
    for name in map(canonical, [*converter.section("output").get("derived", ()), *observed]):
        if name in converter.formulas.parameters:
            with converter.at(f"parameters.{name}"):
                derived = converter.formulas.parameter(name, converter.formulas.system(name, None))
                if ast.unparse(derived.node) != name:
                    raise Invalid(SEVERAL_UNITS)
    for slot in (total for totals in find("output.totals") for total in totals.children()):
        with converter.at(slot.key):
            _convert_total(converter, slot)
    for slot in find("observed.sigma"):
        for name in converter.fields[:1]:
            field = canonical(slot.parent.get("field", name))
            converter.convert(slot, {field: converter.value_of(field)})
    for key in ("thresholds", "plot.limits", "plot.contours"):
        for slot in find(key):
            parts = slot.children() if isinstance(slot.value, dict) else [slot]
            for part in parts:
                names = converter.fields if part is slot else [canonical(str(part.name))]
                targets: dict[str | None, Term | None] = {
                    None if name in (*AXES, "t") else name: converter.value_of(name)
                    for name in names
                }
                converter.convert(part, targets, absolute=True)
    for slot in (
        leaf for key in ("expect", "expect_if") for top in find(key) for leaf in top.leaves()
    ):
        if slot.name in ("value", "tolerance", "min", "max") and isinstance(slot.value, str):
            _convert_expectation(converter, slot)


def _convert_total(converter: DocumentConverter, slot: Slot) -> None:
    """Convert an integrand, so that its integral is in the unit that [units] gives for it."""
    name, formulas = canonical(str(slot.name)), converter.formulas
    unit, term = converter.declared.known(name), converter.term(slot, None)
    if term and unit and "x" not in converter.declared.missing:
        volume = converter.length ** (converter.dimension + converter.layered)
        integral = replace(term * volume, node=term.node, quantified=True, field_like=True)
        if term.bare:
            _require_factor(converter, slot, integral.unit, unit)
        elif term.quantified or not any(base.startswith(LABEL) for base in term.unit.powers):
            mismatch = f"its integral has the dimension {{}}, but units.{name} has {{}}; correct it"
            term = conform(integral, Term(unit), formulas.system(slot.value, None), mismatch)
    slot.parent[slot.name] = formulas.written(slot.value, term)


def _require_factor(converter: DocumentConverter, slot: Slot, own: Unit, declared: Unit) -> None:
    """Refuse a total that needs a conversion, unless one of its bare numbers is that factor."""
    factor = own.size / declared.size
    if not own.has_dimension_of(declared) or same_size(factor, 1):
        return
    nodes = converter.formulas.nodes(slot.value)
    numbers = [n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, float)]
    if not any(same_size(number, f) for number in numbers for f in (factor, 1 / factor)):
        raise Invalid(
            f"it needs a factor of {factor:.6g} to be in the unit of units.{slot.name}, and its "
            "bare numbers may or may not include that; write each pure number as 0.5[1], and it "
            "will be converted, or multiply it by that factor"
        )


def _convert_expectation(converter: DocumentConverter, slot: Slot) -> None:
    path = re.sub(r"^expect(_if\.\d+)?\.", "", slot.key).rpartition(".")[0]
    if answer := re.fullmatch(r"answers\.(.+)\.(value|error)", path):
        path = converter.section("output").get("answers", {}).get(answer[1], "")
        path += "_error" * (answer[2] == "error")
    found = measure_of(path, steady=converter.section("time").get("steady") is True)
    if found is None:
        with converter.at(slot.key):
            if (term := converter.term(slot, None)) and term.quantified and term.unit.powers:
                raise Invalid("this result has no unit that is known; write a plain number")
        converter.convert(slot, {None: None})
        return
    name, measure = canonical(found[0]), found[1]
    absolute = measure == Measure(value=1) and slot.name != "tolerance"
    target = converter.measure(name, replace(measure, is_difference=False))
    converter.convert(slot, {name or None: target}, absolute)
