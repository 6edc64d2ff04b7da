"""Reading of plot.units: the units in which results are shown."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from transportcli.casefile.units.parsing import parse_unit
from transportcli.casefile.units.system import DeclaredUnits, describe
from transportcli.formula.tokens import canonical, suggestion
from transportcli.model.case import Case
from transportcli.model.errors import Invalid, IssueCollector
from transportcli.model.plot_options import DisplayUnit, UnitTable
from transportcli.results.units import mass_dimensions, power_text, product_text, units_of


def with_display_units(case: Case, wanted: Mapping[str, str], issues: IssueCollector) -> Case:
    """Add the units of plot.units, those that follow from them, and those of fitted parameters."""
    texts = case.plot_options.units
    declared = DeclaredUnits(texts, [field.name for field in case.fields])
    shown = dict(case.conversion.fit_units if case.conversion else {})
    known = ["x", "t", *case.result_names, *case.output.totals]
    spelled = {canonical(name): name for name in known}
    for key, text in wanted.items():
        with issues.at(f"plot.units.{key}"):
            if name := spelled.get(canonical(key)):
                shown[name] = _display_unit(declared, name, text.strip())
            elif key == "mass":
                shown |= _masses(case, declared, text.strip())
            else:
                hint = "all axes are set by x" if key in "yz" else suggestion(key, [*known, "mass"])
                raise Invalid(f"this setting does not apply to that name; {hint}")
    shown |= _derived(case, shown)
    return replace(case, plot_options=replace(case.plot_options, units=UnitTable(texts, shown)))


def _display_unit(declared: DeclaredUnits, name: str, text: str) -> DisplayUnit:
    own, unit = declared.known(name), parse_unit(text)
    if own is None:
        raise Invalid(f"{name} has no known unit to convert from; set units.{name} first")
    if not own.has_dimension_of(unit):
        raise Invalid(
            f"{name} is in {declared.texts[name]}, which cannot be converted to {text}; give a "
            f"unit of {describe(own)}"
        )
    return DisplayUnit(text, *own.conversion_to(unit))


def _masses(case: Case, declared: DeclaredUnits, text: str) -> dict[str, DisplayUnit]:
    """The unit of each field's mass. In 1D and 2D, "kg" gives kg per area and kg per length."""
    unit, shown = parse_unit(text), {}
    for field, space in {} if "x" in declared.missing else mass_dimensions(case, True).items():
        mass = declared.of(field) * declared.length**space
        power = 0 if mass.has_dimension_of(unit) else mass.powers.get("length", 0)
        if mass.has_dimension_of(target := unit * declared.length**power):
            name = product_text(text, 1, declared.texts["x"], power)
            shown[f"{field}_mass"] = DisplayUnit(name, mass.conversion_to(target)[0])
    if not shown:
        raise Invalid(
            f"no field has a mass that can be converted to {text}; under [units], give x and a "
            'concentration, such as x = "m" and c = "mg/L"'
        )
    return shown


def _derived(case: Case, shown: Mapping[str, DisplayUnit]) -> dict[str, DisplayUnit]:
    """The units of errors, doses, rates and sizes, where one of their factors has changed."""
    own, derived = units_of(case), {}

    def unit(key: str) -> DisplayUnit:
        return shown.get(key) or DisplayUnit(own.get(key, ""))

    time, dimension = unit("t"), case.volume_dimension
    # With a cross-section, a river that is drawn in km keeps its volumes in m³.
    if "x" in shown and "area" not in case.source.document.get("grid", {}):
        size = power_text(unit("x").name, dimension)
        derived["x_size"] = DisplayUnit(size, unit("x").factor ** dimension)
    if "t" in shown and "flow.budget" in own:  # Volumes of water keep the case's unit of length.
        volume = own["flow.budget"].partition("/")[0]
        derived["flow.budget"] = DisplayUnit(f"{volume}/{time.name}", 1 / time.factor)
    for name in case.result_names:
        value, mass = unit(name), unit(f"{name}_mass")
        if name in shown:
            derived[f"{name}_linf"] = value._replace(shift=0.0)
        if value.shift:  # The integral of a temperature cannot change its zero by a factor.
            value = DisplayUnit(own[name])
        if value.name and time.name and shown.keys() & {name, "t"}:
            dose = product_text(value.name, 1, time.name, 1)
            derived[f"{name}_dose"] = DisplayUnit(dose, value.factor * time.factor)
        if mass.name and time.name and shown.keys() & {f"{name}_mass", "t"}:
            rate = f"{mass.name} per {time.name}"
            derived[f"{name}_rate"] = DisplayUnit(rate, mass.factor / time.factor)
    return derived
