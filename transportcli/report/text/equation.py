"""The equations, domain and conditions of a case, written out from its keys."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from transportcli.formula.quantities import has_quantity, split_quantity
from transportcli.mesh.grid import BOUNDARY_NAMES
from transportcli.model.case import Case, Field
from transportcli.model.timing import SteadyTiming
from transportcli.report.text.blocks import Block, Fact, Facts, Line
from transportcli.report.wording import number
from transportcli.results.units import power_text

_SYMBOLS = {"storage": "m", "speed": "v", "flux": "f", "diffusion": "D", "source": "S"}
_NAME_KEYS = ("name", "field")  # Their texts are not formulas.
_GEOMETRIES = {
    "cylindrical": "cylindrical: x is the radius",
    "spherical": "spherical: x is the radius",
}


def text_of(value: Any, formula: Callable[[str], str] = str) -> str:
    """A TOML value as readable text. `formula` gives the text of each formula in it."""

    def nested(entry: Any, key: str = "") -> str:
        text = text_of(entry, str if key in _NAME_KEYS else formula)
        return f"{{{text}}}" if isinstance(entry, Mapping) else text

    if isinstance(value, Mapping):
        return ", ".join(
            text_of(entry) if key == "type" else f"{key} = {nested(entry, key)}"
            for key, entry in value.items()
        )
    if isinstance(value, list):
        return "(" + ", ".join(map(nested, value)) + ")"
    if isinstance(value, str):
        return formula(value)
    return str(value).lower() if isinstance(value, bool) else str(value)


class _Inputs:
    """Writes the values of a case as they were given, and then as evaluated, with their units."""

    def __init__(self, case: Case) -> None:
        from transportcli.casefile.evaluated import ConstantValues

        self._constants = ConstantValues(case)

    def __call__(self, value: Any, unit: str = "") -> str:
        """`unit` is that of a bare number under this key, if it is known."""
        if isinstance(value, list) and unit:
            return "(" + ", ".join(self(entry, unit) for entry in value) + ")"
        if isinstance(value, str):
            return self._formula(value, unit)
        text = number(value, 10) if isinstance(value, float) else text_of(value, self._formula)
        return f"{text} {unit}".rstrip()

    def _formula(self, text: str, unit: str = "") -> str:
        if (found := self._constants.of(text, unit)) is None:
            return text + f"  (in {unit})" * bool(unit and not has_quantity(text))
        value, own = found
        shown = f"{number(value, 6)} {own}".rstrip()
        given = split_quantity(text)
        if given and math.isclose(given[0], value, rel_tol=1e-9):
            return text
        return f"{text} = {shown}"


def _coefficient_unit(case: Case, field: Field, key: str) -> str:
    """The unit of a key of [equation]. A storage formula can change all but the dispersivity's."""
    x, t, u = map(case.plot_options.stored_unit, ("x", "t", field.name))
    if key == "dispersivity":
        return x
    if field.has_storage or not t:
        return ""
    above = {"speed": x, "diffusion": x and power_text(x, 2), "source": u}.get(key)
    return f"{above}{' per ' if '/' in above else '/'}{t}" if above else ""


def _for_field(value: Any, field: Field) -> Any:
    """The value of a key for one field. The key may hold a table with an entry for each field."""
    return value.get(field.name) if isinstance(value, Mapping) else value


def _equation(case: Case, field: Field) -> str:
    """The partial differential equation of a field, in symbols."""
    document, u = case.source.document, field.name
    keys = {key: _for_field(value, field) for key, value in document.get("equation", {}).items()}
    planar = case.grid.dimension == 1 and case.grid.axes[0].area.value == 1
    gradient = f"∂{u}/∂x" if case.grid.dimension == 1 else f"∇{u}"

    def divergence(flux: str) -> str:
        return f"∂({flux})/∂x" if planar else f"∇·({flux})"

    stored = u if keys.get("storage") is None else "m"
    left = (
        []
        if isinstance(case.time, SteadyTiming)
        else [f"d{stored}/dt" if case.grid.well_mixed else f"∂{stored}/∂t"]
    )
    if field.flux is not None:
        left.append(divergence("f"))
    elif field.moves or "flow" in document:
        advection = f"v {gradient}" if case.grid.dimension == 1 else f"v·{gradient}"
        left.append(advection if case.advective else divergence(f"v {u}"))
    diffusive = field.diffuses or keys.get("dispersivity") is not None
    right = [divergence(f"D {gradient}")] * diffusive + [
        *dict.fromkeys(term.label for term in field.terms)
    ]
    return f"{' + '.join(left) or 0} = {' + '.join(right) or 0}"


def format_case(case: Case) -> Iterator[Block]:
    """Each field's equation and coefficients, then the grid, boundaries, sources and parameters."""
    document, options = case.source.document, case.plot_options
    equation, written = document.get("equation", {}), _Inputs(case)
    # A parameter that is a whole coefficient, as in speed = "v", has the unit of that key.
    parameter_units = {
        entry: _coefficient_unit(case, field, key)
        for field in case.fields
        for key, value in equation.items()
        if isinstance(entry := _for_field(value, field), str)
    } | dict(options.units)
    for field in case.fields:
        yield Line(_equation(case, field), "equation")
        rows = [
            Fact(_SYMBOLS.get(key, key), written(entry, _coefficient_unit(case, field, key)))
            for key, value in equation.items()
            if key not in ("form", "nonnegative", "manufactured")
            and (entry := _for_field(value, field)) is not None
        ]
        if (initial := document.get("initial", {}).get(field.name)) is not None:
            label = (
                "initial guess"
                if isinstance(case.time, SteadyTiming)
                else f"{field.name} at t = {case.time.t0:.12g}"
            )
            rows.append(Fact(label, written(initial, options.stored_unit(field.name))))
        # Do not repeat the symbol in a row such as "v: v = 2" (from speed = "v").
        rows = [Fact(label, text.removeprefix(f"{label} = ")) for label, text, _ in rows]
        yield Facts([row for row in rows if row.label != row.text])
    rows = [
        Fact(
            axis.name,
            f"{options.number('x', axis.low, 6)} to "
            f"{options.amount('x', axis.high, 6)}, {axis.cells} cells"
            + ", stretched"
            * (axis.stretched is not None),
        )
        for axis in case.grid.axes
        if not case.grid.well_mixed
    ]
    if case.grid.geometry in _GEOMETRIES:
        rows.append(Fact("geometry", _GEOMETRIES[case.grid.geometry]))
    rows += [
        Fact(key, written(document["grid"][key]))
        for key in ("area", "thickness", "solid")
        if document.get("grid", {}).get(key, key) != key
    ]
    if not isinstance(case.time, SteadyTiming) and math.isfinite(case.time.end):
        start, end = case.time.t0, case.time.absolute(case.time.end)
        span = f"{options.number('t', start, 8)} to {options.amount('t', end, 8)}"
        origin = f"; t = 0 is {options.calendar.origin}" if options.calendar else ""
        rows.append(Fact("t", span + origin))
    units = {options.stored_unit(field.name) for field in case.fields}
    unit = units.pop() if len(units) == 1 else ""
    boundaries = {
        name: f"fixed at {written(entry, unit)}"
        if isinstance(entry, (int, float)) or (isinstance(entry, str) and has_quantity(entry))
        else text_of(entry)
        if isinstance(entry, str)
        else written(entry)
        for name, entry in document.get("boundary", {}).items()
    }
    names = [name for pair in BOUNDARY_NAMES[: case.grid.dimension] for name in pair]
    rows += [
        Fact(f"{name} boundary", boundaries.get(name, boundaries.get("all", "")))
        for name in names
        if name in boundaries or "all" in boundaries
    ]
    rows += [Fact("solid boundary", boundaries["solid"])] if "solid" in boundaries else []
    if "flow" in document:
        rows.append(Fact("flow", "v = −conductivity ∇head"))
        rows += [
            Fact(f"flow.{key}", written(entry))
            for key, value in document["flow"].items()
            for entry in (value if key == "source" and isinstance(value, list) else [value])
        ]
    tables = sorted({term.table for field in case.fields for term in field.terms})
    rows += [Fact(table, written(entry)) for table in tables for entry in document.get(table, ())]
    yield Facts(rows, "Domain and conditions")
    parameters = document.get("parameters", {}).items()
    rows = [Fact(name, written(value, parameter_units.get(name, ""))) for name, value in parameters]
    yield Facts(rows, "Parameters")
    if declared := document.get("units"):
        units_text = ", ".join(f"{name} in {unit}" for name, unit in declared.items())
        yield Line(f"A number with no unit is in the units of the case: {units_text}.")
