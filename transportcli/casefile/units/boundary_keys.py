"""The dimensions of the keys of a boundary condition."""

from __future__ import annotations

from transportcli.casefile.read.context import match_name
from transportcli.casefile.schema.document import Condition, long_form
from transportcli.casefile.units.converter import DocumentConverter
from transportcli.casefile.units.formulas import PURE
from transportcli.casefile.units.slots import Slot
from transportcli.casefile.units.system import UnitSystem
from transportcli.casefile.units.terms import Term
from transportcli.formula.quantities import has_quantity
from transportcli.results.dimensions import Measure


def convert_boundary(converter: DocumentConverter, slot: Slot, fields: list[str]) -> None:
    """Convert a boundary: a condition, a list of parts, or a table by field."""
    if has_quantity(slot.value):
        slot.parent[slot.name] = long_form(slot.value)
    entry = slot.value
    if isinstance(entry, list):
        for part in slot.children():
            convert_boundary(converter, part, fields)
    elif not isinstance(entry, dict):
        return
    elif set(entry).isdisjoint(Condition.model_fields) or set(entry) <= set(converter.fields):
        for part, names in converter.by_field(slot, fields):
            convert_boundary(converter, part, names)
    else:
        for where in slot.find("where"):
            converter.convert(where, {None: None})
        measures = {
            "dirichlet": Measure(value=1),
            "open": Measure(value=1),
            "neumann": Measure(value=1, length=-1),
            "flux": Measure(stored=1, length=1, time=-1),
        }
        kind = match_name(str(entry.get("type")), [*measures, "robin"])
        if kind == "robin":
            _convert_robin(converter, slot, fields)
        for value in slot.find("value") if kind in measures else ():
            converter.convert_measure(value, fields, measures[str(kind)])


def _convert_robin(converter: DocumentConverter, slot: Slot, fields: list[str]) -> None:
    """In a u + b du/dn = value the terms need only agree, and b is 1 if it is not given."""
    parts = [
        (name, part, names)
        for name in ("b", "a", "value")
        for entry in slot.find(name)
        for part, names in converter.by_field(entry, fields)
    ]
    targets = {}
    for field in fields:
        u = converter.value_of(field)
        factors = {"b": u / converter.length, "a": u, "value": PURE}
        common = factors["b"]
        for name, part, names in reversed(parts) if "b" in slot.value else ():
            with converter.at(part.key):
                if field in names and (term := converter.term(part, field)) and term.quantified:
                    system = UnitSystem(converter.declared, (field,))
                    scale = system.coherent((term * factors[name] / u).unit)
                    common = u * Term(scale, quantified=True, bare=term.bare)
        targets[field] = {name: common / factor for name, factor in factors.items()}
    for name, part, names in parts:
        hint = "; the terms of a*u + b*du/dn = value must have one dimension"
        converter.convert(part, {field: targets[field][name] for field in names}, hint=hint)
