"""The dimensions of the keys of [flow], and of the pumping rates of wells."""

from __future__ import annotations

from dataclasses import replace

from transportcli.casefile.units.converter import DocumentConverter
from transportcli.results.dimensions import Measure


def convert_flow(converter: DocumentConverter) -> None:
    equation = converter.section("equation")
    given = [equation[key] for key in ("speed", "flux", "stream") if key in equation]
    carried = [
        f for f in converter.fields if all(isinstance(g, dict) and f not in g for g in given)
    ]
    for field in carried[:1] or converter.fields[:1]:
        speed = converter.measure(field, Measure(value=-1, stored=1, length=1, time=-1))
        speed, head = replace(speed, has_field=False), converter.value_of("head")
        rate, grid = (
            speed * converter.length ** (converter.dimension + converter.layered - 1),
            converter.section("grid"),
        )
        for slot in converter.root.find("flow.source.rate"):
            extent = converter.length ** (1 if "area" in grid else converter.dimension)
            hint = "; without grid.thickness it is per unit thickness, so give that key"
            converter.convert(
                slot,
                {None: rate / extent},
                hint=hint * (converter.dimension + converter.layered < 3 and not converter.layered),
            )
        for slot in converter.root.find("well.rate"):
            converter.convert(slot, {None: rate}, hint=converter.per_extent("m^3/d"))
        for slot in (entry for flow in converter.root.find("flow") for entry in flow.children()):
            if slot.name == "conductivity":
                converter.convert(slot, {None: speed * converter.length / head})
            elif slot.name != "source":
                for name, unit in (("head", head), ("flux", speed), ("where", None)):
                    for part in slot.find(name):
                        converter.convert(part, {"head" if name == "head" else None: unit})
