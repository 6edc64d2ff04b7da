"""The units of the results, derived from the units that the case declares."""

from __future__ import annotations

import re
from unicodedata import normalize

from transportcli.model.case import Case
from transportcli.model.plot_options import UnitTable

_POWERS: dict[float, str] = {1: "", 2: "²", 3: "³"}
_FACTOR = re.compile(r"([^\W\d_²³]+)\^?([23²³]?)")  # as mg, m³ or m^2
# The powers of ten of the metric units in which concentrations are written. These cases must not
# pay for the import of pint.
_PREFIXES = {"k": 3, "": 0, "m": -3, "µ": -6, "μ": -6, "u": -6, "n": -9, "p": -12}
_LARGE_PREFIXES = {"T": 12, "G": 9, "M": 6}
_METRES = {"km": 3, "m": 0, "dm": -1, "cm": -2, "mm": -3}
_VOLUMES = {"L": -3, "l": -3, "mL": -6, "ml": -6} | {
    name + cube: 3 * power for name, power in _METRES.items() for cube in ("3", "^3", "³")
}
_CONCENTRATION = re.compile(r"(.?)(g|mol|Bq)/(.+)")


def _per_cube(unit: str, length: str, space: float) -> tuple[str, str]:
    """Rewrite a concentration times length^space, so that its volume is the cube of the length.

    So mg/L with m becomes g/m³ with m, and mg/L times km becomes kg/m³ times m.
    """
    match = _CONCENTRATION.fullmatch(unit)
    if match and match[1] in _PREFIXES and match[3] in _VOLUMES and length in _METRES:
        per_cubic_metre, size = _PREFIXES[match[1]] - _VOLUMES[match[3]], _METRES[length]
        for name, power, prefixes in (
            (length, per_cubic_metre + 3 * size, _PREFIXES),
            ("m", per_cubic_metre + space * size, _PREFIXES | _LARGE_PREFIXES),
        ):
            for prefix in (match[1], *prefixes):
                if prefixes[prefix] == power:
                    return f"{prefix}{match[2]}/{name}³", name
    return unit, length


def power_text(unit: str, exponent: float) -> str:
    plain = unit.isalpha() or (exponent == 1 and "/" not in unit)
    return (unit if plain else f"({unit})") + _POWERS.get(exponent, f"^{exponent:g}")


def product_text(unit: str, degree: int, length: str, space: float) -> str:
    """Simplify unit^degree * length^space, so that mg/m³ times m³ gives mg."""
    if degree == 1 and not space:
        return unit
    unit, length = _per_cube(unit, length, space / degree)
    parts = unit.split("/")
    if len(parts) > 1 and (bracket := re.fullmatch(r"\((.+)\)", parts[-1])):  # as in g/(m² h)
        parts[-1:] = re.split(r"[ *·]+", bracket[1])
    factors = [match for part in parts if (match := _FACTOR.fullmatch(part))]
    powers: dict[str, float] = {
        name: (-degree if place else degree) * int(normalize("NFKC", power) or 1)
        for place, (name, power) in enumerate(match.groups() for match in factors)
    }
    if len(powers) != len(parts):
        powers = {unit: degree}
    powers[length] = powers.get(length, 0) + space
    top = "·".join(power_text(name, k) for name, k in powers.items() if k > 0)
    return top + "".join(f"/{power_text(name, -k)}" for name, k in powers.items() if k < 0)


def mass_dimensions(case: Case, assume: bool = False) -> dict[str, float]:
    """By field, the power of length that turns its unit into that of its mass, where it is known.

    A storage formula may have any unit. If the case has quantities, or with `assume`, the bare
    numbers in the storage of a concentration count as pure numbers, such as a porosity.
    """
    lengths, dimensions = case.conversion.storage_lengths if case.conversion else None, {}
    for field in case.fields:
        per_volume = case.plot_options.stored_unit(field.name).partition("/")[2] in _VOLUMES
        if not field.has_storage or (per_volume and assume and lengths is None):
            dimensions[field.name] = float(case.mass_dimension)
        elif per_volume and lengths and field.name in lengths:
            dimensions[field.name] = case.mass_dimension + lengths[field.name]
    return dimensions


def units_of(case: Case) -> UnitTable:
    """The declared units, and those of each field's integrals, such as `u_mass` and `u_l2`."""
    declared, dimension, derived = case.plot_options.units, case.volume_dimension, {}
    length, masses = declared.get("x", ""), mass_dimensions(case)
    for field in case.fields if length else ():
        if unit := declared.get(field.name):
            powers: dict[str, tuple[int, float]]
            powers = {"l1": (1, dimension), "l2": (1, dimension / 2), "energy": (2, dimension)}
            powers["variation"] = 1, dimension - 1
            if field.name in masses:
                powers["mass"] = 1, masses[field.name]
            for key, (degree, space) in powers.items():
                derived[f"{field.name}_{key}"] = product_text(unit, degree, length, space)
    derived |= {
        f"{field.name}_linf": declared[field.name]
        for field in case.fields
        if field.name in declared
    }
    if case.flow and length and "t" in declared:
        derived["flow.budget"] = f"{power_text(length, case.mass_dimension)}/{declared['t']}"
        derived |= dict.fromkeys(case.velocity_names, f"{length}/{declared['t']}")
    if length and case.output.thresholds:
        derived["x_size"] = power_text(length, dimension)
    for name in case.result_names if (time := declared.get("t")) else ():
        if name in declared:
            derived[f"{name}_dose"] = product_text(declared[name], 1, time or "", 1)
        if mass := derived.get(f"{name}_mass"):
            derived[f"{name}_rate"] = f"{mass} per {time}"
    for key, (name, kind) in case.output.maps.items():
        like = {"peak": name, "arrival": "t", "integral": f"{name}_dose"}[kind]
        if unit := (derived | dict(declared)).get(like):
            derived[key] = unit
    display = declared.display if isinstance(declared, UnitTable) else {}
    return UnitTable(derived | dict(declared), display)
