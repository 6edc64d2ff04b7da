"""The dimensions of the keys of [flow], and of the pumping rates of wells."""

from __future__ import annotations

from dataclasses import replace

from transportcli.casefile.units.converter import DocumentConverter
from transportcli.model.units import same_size
from transportcli.results.dimensions import Measure


def convert_flow(converter: DocumentConverter) -> None:
    """The Darcy flux has the dimension of the speed of a field that it carries."""
    equation, find = converter.section("equation"), converter.root.find
    given = [equation[key] for key in ("speed", "flux", "stream") if key in equation]
    carried = [
        f for f in converter.fields if all(isinstance(g, dict) and f not in g for g in given)
    ]
    if not converter.fields or not _head_is_consistent(converter):
        return
    field, length = (carried or converter.fields)[0], converter.length
    speed = converter.measure(field, Measure(value=-1, stored=1, length=1, time=-1))
    speed, head = replace(speed, has_field=False), converter.value_of("head")
    rate = speed * length ** (converter.dimension + converter.layered - 1)
    extent = length ** (1 if "area" in converter.section("grid") else converter.dimension)
    lacks_thickness = converter.dimension < 3 and not converter.layered
    for slot in find("flow.source.rate"):
        hint = "; without grid.thickness it is per unit thickness, so give that key"
        converter.convert(slot, {None: rate / extent}, hint=hint * lacks_thickness)
    for slot in find("well.rate"):
        converter.convert(slot, {None: rate}, hint=converter.per_extent("m^3/d"))
    for slot in (entry for flow in find("flow") for entry in flow.children()):
        if slot.name == "conductivity":
            hint = "; divide a transmissivity by the thickness, and give that as grid.thickness"
            hint *= converter.dimension < 3
            converter.convert(slot, {None: speed * length / head}, hint=hint)
        elif slot.name != "source":
            for name, unit in (("head", head), ("flux", speed), ("where", None)):
                for part in slot.find(name):
                    converter.convert(part, {"head" if name == "head" else None: unit})


def _head_is_consistent(converter: DocumentConverter) -> bool:
    """A head that is a length must be in the unit of x, since its gradient is a pure number."""
    declared = converter.declared
    unit = declared.known("head")
    if "flow" not in converter.document or unit is None or "x" in declared.missing:
        return True
    if unit.has_dimension_of(declared.length) and not same_size(unit.size, declared.length.size):
        converter.issues.add(
            "units.head",
            f"must be the unit of x, which is {declared.texts['x']}; remove it, and to show the "
            f'head in that unit, set plot.units.head = "{declared.texts["head"]}"',
        )
        return False
    return True
