"""The dimension of each key of a case, and the conversion of a whole document.

The dimensions follow from the equation dm/dt + div(v u) = div(D grad u) + S. The stored amount m
has the unit of u, unless the quantities in `equation.storage` give it another.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from transportcli.casefile.schema.document import CaseFile
from transportcli.casefile.units.boundary_keys import convert_boundary
from transportcli.casefile.units.converter import DocumentConverter
from transportcli.casefile.units.flow_keys import convert_flow
from transportcli.casefile.units.formulas import PURE
from transportcli.casefile.units.output_keys import convert_outputs
from transportcli.casefile.units.parameter_keys import convert_parameters, convert_tables
from transportcli.casefile.units.slots import Slot
from transportcli.casefile.units.terms import Term
from transportcli.formula.table_interpolation import Table
from transportcli.formula.tokens import canonical
from transportcli.frozen import FrozenDict, deep_frozen
from transportcli.model.case import CaseDocument, Conversion
from transportcli.model.errors import IssueCollector
from transportcli.results.dimensions import Measure

_PURE_KEYS = "grid.cells time.steps time.cfl time.refinement output.frames scheme.theta "
_PURE_KEYS += "scheme.smoothing scheme.filter scheme.rtol"
_LENGTH_KEYS = "grid.x grid.y grid.z grid.dx grid.dy grid.dz grid.edges output.probes "
_LENGTH_KEYS += "output.sections plot.slices release.at well.at "
_LENGTH_KEYS += "well.screen observed.at observed.y observed.z"
_TIME_KEYS = "time.t0 time.end time.dt output.times output.means observed.time"


def convert(
    source: CaseDocument, file: CaseFile, issues: IssueCollector
) -> tuple[dict[str, Any], FrozenDict[str, Table], Conversion] | None:
    """Return the document with plain numbers, its tables, and a record of the conversion.

    Return None if it holds no quantities. Otherwise any error raises CaseError, since the readers
    could report nothing useful about a document that is half converted.
    """
    earlier = len(issues.found)
    if earlier:  # `file` has only the valid keys.
        source = replace(source, document=deep_frozen(file.model_dump(exclude_unset=True)))
    converter = DocumentConverter(source, issues)
    if not converter.holds_quantities() and len(issues.found) == earlier:
        return None
    if not earlier:
        _convert_keys(converter)
    issues.check()
    if "flow" in converter.document and "x" not in converter.declared.missing:
        converter.document["units"].setdefault("head", converter.declared.texts["x"])
    return converter.document, FrozenDict(converter.tables), converter.record()


def _convert_keys(converter: DocumentConverter) -> None:
    find, fields = converter.root.find, converter.fields
    convert_tables(converter)
    for slot in find("equation.storage"):
        _convert_storage(converter, slot)
    for keys, unit in (
        (_PURE_KEYS, PURE),
        (_LENGTH_KEYS, converter.length),
        (_TIME_KEYS, converter.time),
        ("grid.area", converter.length**2),
        ("grid.thickness", converter.length),
        ("grid.spacing grid.solid fixed.where", None),
    ):
        for slot in (slot for key in keys.split() for slot in find(key)):
            converter.convert(slot, {None: unit})
    for key, measure in {
        "initial": Measure(value=1),
        "exact": Measure(value=1),
        "well.value": Measure(value=1),
        "flow.source.value": Measure(value=1),
        "equation.speed": Measure(value=-1, stored=1, length=1, time=-1),
        "equation.stream": Measure(value=-1, stored=1, length=2, time=-1),
        "equation.diffusion": Measure(value=-1, stored=1, length=2, time=-1),
        "equation.dispersivity": Measure(length=1),
        "equation.flux": Measure(stored=1, length=1, time=-1),
        "equation.source": Measure(stored=1, time=-1),
        "time.steady": Measure(value=1, time=-1),
    }.items():
        for slot in find(key):
            converter.convert_measure(slot, fields, measure)
    for slot in find("scheme.atol"):
        converter.convert(slot, {field: converter.value_of(field) for field in fields})
    for slot in find("fixed.value"):
        named = [canonical(slot.parent["field"])] if "field" in slot.parent else fields
        converter.convert_measure(slot, named, Measure(value=1))
    for slot in find("release.rate"):
        named = [canonical(slot.parent.get("field", name)) for name in fields[:1]]
        rate = Measure(stored=1, volume=1, time=-1)
        converter.convert_measure(slot, named, rate, converter.per_extent("kg/d"))
    for slot in (side for section in find("boundary") for side in section.children()):
        convert_boundary(converter, slot, fields)
    convert_flow(converter)
    convert_outputs(converter)
    convert_parameters(converter)


def _convert_storage(converter: DocumentConverter, slot: Slot) -> None:
    """Find the unit of each stored amount. Bare numbers in it count as pure numbers."""
    for part, fields in converter.by_field(slot, converter.fields):
        for field in fields:
            with converter.at(part.key):
                if (term := converter.term(part, field)) and term.quantified:
                    converter.stored[field] = Term(term.unit, quantified=True, has_field=True)
        converter.convert(part, dict.fromkeys(fields))
