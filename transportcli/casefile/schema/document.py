"""The sections and keys of a case file, with their types and descriptions.

Class names and docstrings appear in the JSON Schema that editors use.
"""

from __future__ import annotations

from datetime import date, datetime
from typing import Any

from transportcli.casefile.schema.measurements import (
    FitEntry,
    ObservedSection,
    TableEntry,
    UncertainEntry,
)
from transportcli.casefile.schema.plot import PlotSection
from transportcli.casefile.schema.section import FORMULA, ByAxis, Formula, Section, key, table
from transportcli.formula.quantities import has_quantity

Side = float | str | dict[str, Any] | list[float | str | dict[str, Any]]
Tensor = ByAxis | list[list[Formula]]
Weights = dict[str, Formula]

_TERM = (
    f"{FORMULA}; in 2D and 3D, a list with one for each axis; or a table with one entry for each "
    "field"
)
_INTERVAL = "the two ends of the axis, such as [0, 1]"
_SIDE = (
    'a number, which fixes the value; a type, such as "outflow"; a table, such as { type = '
    '"neumann", value = 1 }; or a list of tables for parts of the boundary'
)
_HEAD = (
    "{ head = ... } for a fixed head, or { flux = ... } for the water that enters; or a list of "
    "these for parts of the boundary"
)
_WEIGHTS = 'a weight for each offset from the point, such as { "-1" = "c", "0" = "1 - c" }'


class EquationSection(Section):
    speed: ByAxis | dict[str, ByAxis] | None = key(_TERM)
    flux: ByAxis | dict[str, ByAxis] | None = key(_TERM)
    stream: Formula | dict[str, Formula] | None = key(
        f"{FORMULA}, or a table with one for each field"
    )
    diffusion: Tensor | dict[str, Tensor] | None = key(
        f"{FORMULA}; a list with one for each axis, or the rows of a tensor; or a table with one "
        "entry for each field"
    )
    dispersivity: ByAxis | dict[str, ByAxis] | None = key(
        "the lengths [along, across] the flow (one number in 1D), or a table with one entry for "
        "each field"
    )
    storage: Formula | dict[str, Formula] | None = key(
        'a formula, such as "0.3*u", or a table with one for each field'
    )
    source: Formula | dict[str, Formula] | None = key(
        f"{FORMULA}, or a table with one for each field"
    )
    form: str = key('"conservative" or "advective"', "conservative")
    nonnegative: list[str] = key('a list of fields, such as ["u"]', [])
    manufactured: bool = key("true or false", False)


class ReleaseSection(Section):
    at: ByAxis | None = key("the position: a number, or a list in 2D and 3D")
    rate: Formula | None = key(f"the mass released per unit time: {FORMULA}")
    field: str | None = key("the name of a field")


class FixedSection(Section):
    where: Formula | None = key('a condition in quotes that is true in the zone, such as "x < 1"')
    value: Formula | dict[str, Formula] | None = key(
        f"{FORMULA}, or a table with one for each field that is held"
    )
    field: str | None = key("the name of a field")


class FlowSide(Section):
    head: Formula | None = key(FORMULA)
    flux: Formula | None = key(
        f"the volume of water that enters per unit area and unit time: {FORMULA}"
    )
    where: Formula | None = key('a condition on the position, such as "y < 50"')


class FlowSourceSection(Section):
    name: str | None = key('a name in quotes, such as "river"')
    rate: Formula | None = key(f"the water added per unit time (negative if it leaves): {FORMULA}")
    value: Formula | dict[str, Formula] | None = key(
        f"{FORMULA}, or a table with one for each field"
    )


class FlowSection(Section):
    conductivity: ByAxis | None = key(f"{FORMULA}, or a list with one for each axis")
    all: FlowSide | list[FlowSide] | None = key(_HEAD)
    left: FlowSide | list[FlowSide] | None = key(_HEAD)
    right: FlowSide | list[FlowSide] | None = key(_HEAD)
    bottom: FlowSide | list[FlowSide] | None = key(_HEAD)
    top: FlowSide | list[FlowSide] | None = key(_HEAD)
    back: FlowSide | list[FlowSide] | None = key(_HEAD)
    front: FlowSide | list[FlowSide] | None = key(_HEAD)
    source: list[FlowSourceSection] = key("a table in double brackets: [[flow.source]]", [])


class WellSection(Section):
    name: str | None = key('a name in quotes, such as "supply"')
    screen: list[Formula] | None = key("the low and the high end of the screen, such as [0, 10]")
    at: ByAxis | None = key("the position: a number, or a list in 2D and 3D")
    rate: Formula | None = key(
        f"the volume injected per unit time (negative for pumping): {FORMULA}"
    )
    value: Formula | dict[str, Formula] | None = key(
        f"{FORMULA}, or a table with one for each field"
    )


class GridSection(Section):
    x: list[Formula] | None = key(_INTERVAL)
    y: list[Formula] | None = key(_INTERVAL)
    z: list[Formula] | None = key(_INTERVAL)
    cells: ByAxis | None = key("the number of intervals, or a list with one for each axis")
    dx: Formula | None = key(f"the spacing: {FORMULA}")
    dy: Formula | None = key(f"the spacing: {FORMULA}")
    dz: Formula | None = key(f"the spacing: {FORMULA}")
    points: str = key('"nodes" or "centres"', "nodes")
    sampling: str = key('"point" or "average"', "point")
    geometry: str = key('"cartesian", "cylindrical" or "spherical"', "cartesian")
    area: Formula | None = key(f"the area of the cross-section, which may depend on x: {FORMULA}")
    thickness: Formula | None = key(f"the thickness of the aquifer: {FORMULA}")
    spacing: dict[str, Formula] = key(
        'the relative width of the cells along each axis, such as { x = "0.1 + x" }', {}
    )
    edges: dict[str, list[Formula]] = key(
        "the edges of the cells along each axis, such as { x = [0, 0.1, 1] }", {}
    )
    solid: Formula | None = key(
        'a condition in quotes that is true inside the solid, such as "x^2 + y^2 < 1"'
    )


class TimeSection(Section):
    t0: Formula | None = key(f"the time at which the run begins: {FORMULA}")
    end: Formula | None = key(f"the final time: {FORMULA}")
    dt: Formula | None = key(f"the time step: {FORMULA}")
    steps: Formula | None = key("the number of steps")
    cfl: Formula | None = key("the largest Courant number")
    adapt: bool = key("true or false", False)
    refinement: Formula | None = key(
        "the factor by which an automatic step resolves sources and changes in time more finely"
    )
    steady: bool | Formula | None = key(
        "true to solve for the steady state, or the value of max |du/dt| below which the run stops"
    )
    start: datetime | date | str | None = key("the date of t = 0, such as 2024-06-01T08:00:00")


class SchemeSection(Section):
    name: str | None = key("the name of a scheme, in quotes")
    limiter: Formula | None = key("the name of a limiter, or a formula in r")
    time: str | None = key("the name of an integrator, in quotes")
    theta: Formula | None = key(
        "the weight of the new time level, from 0 (explicit) to 1 (implicit)"
    )
    start: str | None = key("the name of the integrator of the first step, in quotes")
    smoothing: Formula | None = key(
        "the number of initial steps that are each replaced by two half steps of implicit-euler"
    )
    filter: Formula | None = key("the Robert-Asselin coefficient, from 0 to 0.5")
    interpolation: str | None = key('"linear", "cubic" or "monotone"')
    face: str | None = key("the name of a first-order flux, in quotes")
    splitting: str | None = key('"none", "lie" or "strang"')
    source_time: str | None = key("the name of the integrator of the source steps, in quotes")
    weights: Weights | None = key(_WEIGHTS)
    implicit: Weights | None = key(_WEIGHTS)
    previous: Weights | None = key(_WEIGHTS)
    numerical_flux: str | None = key("a formula in uL, uR, uLL, uRR, f(), df(), dx and dt")
    rtol: Formula | None = key("the relative tolerance of tr-bdf2, rk45, bdf or lsoda")
    atol: Formula | None = key("the absolute tolerance of tr-bdf2, rk45, bdf or lsoda")


class BoundarySection(Section):
    all: Side | None = key(_SIDE)
    left: Side | None = key(_SIDE)
    right: Side | None = key(_SIDE)
    bottom: Side | None = key(_SIDE)
    top: Side | None = key(_SIDE)
    back: Side | None = key(_SIDE)
    front: Side | None = key(_SIDE)
    solid: Side | None = key(_SIDE)


class Condition(Section):
    type: str | None = key("the name of a boundary type, in quotes")
    value: Formula | dict[str, Formula] | None = key(
        f"{FORMULA}, or a table with one for each field"
    )
    a: Formula | dict[str, Formula] | None = key(f"{FORMULA}, or a table with one for each field")
    b: Formula | dict[str, Formula] | None = key(f"{FORMULA}, or a table with one for each field")
    where: Formula | None = key(
        'a condition in quotes that is true on this part of the boundary, such as "y > 0.4"'
    )
    order: Formula | None = key("1 or 2")


def long_form(condition: Any) -> Any:
    """Write a boundary condition as a table. A number is a Dirichlet value, and a text a type.

    A text with a quantity in it, such as "5 mg/L", counts as a number.
    """
    if type(condition) in (int, float) or has_quantity(condition):
        return {"type": "dirichlet", "value": condition}
    return condition if isinstance(condition, dict) else {"type": condition}


class OutputSection(Section):
    times: list[Formula] | None = key("a list of times, such as [0.5, 1]")
    frames: Formula | None = key("the number of intervals between snapshots")
    formats: list[str] = key(
        'a list of formats, such as ["csv", "png"]', ["csv", "npz", "png", "gif"]
    )
    derived: list[str] = key('a list of parameters, such as ["total"]', [])
    probes: dict[str, ByAxis] = key("a table of named positions, such as { house = 8.0 }", {})
    history: bool = key("true or false", False)
    totals: dict[str, Formula] = key(
        'a table of formulas to integrate, such as { heat = "c*u" }', {}
    )
    estimate: bool | None = key("true or false")
    means: dict[str, Formula] = key("a table of named lengths of time, such as { daily = 24 }", {})
    sections: dict[str, dict[str, ByAxis]] = key(
        "a table of named planes, such as { fence = { x = 300 } }", {}
    )
    maps: list[str] = key('a list of "peak", "arrival" and "integral"', [])
    answers: dict[str, str] = key(
        'a table of named paths in the summary, such as { highest = "probes.house.u.peak" }', {}
    )


class Range(Section):
    value: Formula | None = key("the expected value")
    tolerance: Formula | None = key("the largest allowed distance from the value")
    min: Formula | None = key("the lowest allowed value")
    max: Formula | None = key("the highest allowed value")


class CaseFile(Section):
    """A transportcli case."""

    title: str = key("a text in quotes", "")
    allow_unstable: bool = key("true or false", False)
    parameters: dict[str, Formula] = key(f"{FORMULA} for each name", {})
    units: dict[str, str] = key('a unit in quotes for x, t or a field, such as x = "m"', {})
    tables: dict[str, TableEntry] = key("for each name, a path in quotes or a table with file", {})
    equation: EquationSection = table("[equation]", EquationSection)
    release: list[ReleaseSection] = key("a table in double brackets: [[release]]", [])
    fixed: list[FixedSection] = key("a table in double brackets: [[fixed]]", [])
    flow: FlowSection | None = key("a table: [flow]")
    well: list[WellSection] = key("a table in double brackets: [[well]]", [])
    grid: GridSection = table("[grid]", GridSection)
    time: TimeSection = table("[time]", TimeSection)
    scheme: SchemeSection = table("[scheme]", SchemeSection)
    initial: dict[str, Formula] = key(f"{FORMULA} for each field", {})
    boundary: BoundarySection = table("[boundary]", BoundarySection)
    exact: dict[str, Formula] = key(f"{FORMULA} for each field", {})
    thresholds: dict[str, Formula] = key("a level for each field, such as u = 0.1", {})
    output: OutputSection = table("[output]", OutputSection)
    plot: PlotSection = table("[plot]", PlotSection)
    observed: list[ObservedSection] = key("a table in double brackets: [[observed]]", [])
    fit: dict[str, FitEntry] = key("for each parameter, {} or { min = 0, max = 1 }", {})
    uncertain: dict[str, UncertainEntry] = key(
        'for each parameter, a table such as { distribution = "uniform", min = 1, max = 2 }', {}
    )
    sweep: dict[str, Any] = key(
        'a list of values for each key to vary, such as "time.dt" = [0.1, 0.05]', {}
    )
    expect: dict[str, Any] = key(
        "the expected value for each entry of summary.json that is to be checked", {}
    )
    expect_if: list[dict[str, Any]] = key("a table in double brackets: [[expect_if]]", [])


def json_schema() -> dict[str, Any]:
    """A JSON Schema of case files, for editors."""
    schema = CaseFile.model_json_schema()
    schema["required"] = ["time"]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
