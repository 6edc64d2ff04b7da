"""Conversion of tables and parameters, and of the keys that take a parameter's dimension."""

from __future__ import annotations

from dataclasses import replace

from transportcli.casefile.units.converter import DocumentConverter
from transportcli.casefile.units.formulas import PURE
from transportcli.casefile.units.parsing import parse_unit
from transportcli.casefile.units.slots import Slot
from transportcli.formula.tokens import canonical
from transportcli.model.errors import Invalid
from transportcli.model.plot_options import DisplayUnit
from transportcli.model.units import Unit

SEVERAL_UNITS = "is used with fields that have different units; define one parameter for each"


def convert_tables(converter: DocumentConverter) -> None:
    """Parse the units of tables, and convert observed ones. The others convert when called."""
    observed = {entry.get("table"): entry for entry in converter.document.get("observed", ())}
    for name, entry in converter.section("tables").items():
        if not isinstance(entry, dict) or "unit" not in entry:
            continue
        with converter.at(f"tables.{name}.unit"):
            unit = parse_unit(entry["unit"])
            if name in observed and name in converter.tables and converter.fields:
                field = canonical(observed[name].get("field", converter.fields[0]))
                unit = _convert_observations(converter, name, unit, field)
            converter.formulas.tables[canonical(name)] = unit


def _convert_observations(converter: DocumentConverter, name: str, unit: Unit, field: str) -> Unit:
    target = converter.value_of(field).unit
    if not unit.has_dimension_of(target) or (field == "head" and "x" in converter.declared.missing):
        raise Invalid(f"cannot be converted to the unit of {field}; check units.{field}")
    factor, shift = unit.conversion_to(target)
    converter.tables[name] = replace(
        converter.tables[name], values=converter.tables[name].values * factor + shift
    )
    return target


def convert_parameters(converter: DocumentConverter) -> None:
    """Store the converted parameters, and convert the entries of [fit] and [uncertain]."""
    formulas = converter.formulas
    for name in [name for name in formulas.parameters if name not in formulas.versions]:
        with converter.at(f"parameters.{name}"):
            system = formulas.system(name, converter.fields[0] if converter.fields else None)
            formulas.parameter(name, system, absolute=True)
    tables = [*converter.root.find("fit"), *converter.root.find("uncertain")]
    for slot in (entry for table in tables for entry in table.children()):
        if (name := canonical(str(slot.name))) in formulas.first_use:
            with converter.at(slot.key):
                _convert_varied(converter, slot, name)
    spellings = {canonical(name): name for name in converter.section("parameters")}
    for name, versions in formulas.versions.items():
        for value, alias in versions.items():
            converter.document["parameters"][spellings[name] if alias == name else alias] = value


def _convert_varied(converter: DocumentConverter, slot: Slot, name: str) -> None:
    """Each new value is written in the parameter's own unit, which keeps its dimension."""
    term, system = converter.formulas.first_use[name]
    if len(converter.formulas.versions[name]) > 1:
        raise Invalid(SEVERAL_UNITS)
    quantity = converter.formulas.quantity(converter.formulas.parameters[name])
    if quantity and term.unit.powers != {"temperature": 1}:
        converter.fit_units[str(slot.name)] = DisplayUnit(
            quantity[1],
            term.unit.size / parse_unit(quantity[1]).size,
        )
    elif term.quantified and not quantity:
        raise Invalid('to be varied, a parameter with units must be one quantity, such as "2 m"')
    field = system.fields[0] if system.fields else None
    for part in slot.children():
        if part.name == "factor":
            converter.convert(part, {None: PURE})
        elif part.name != "distribution":
            converter.convert(part, {field: term}, absolute=part.name != "sd")
