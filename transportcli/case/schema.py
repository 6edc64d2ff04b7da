"""The tables and keys of a case file: their types, and what an editor shows of them.

Each description completes "give ...", for it is also the cure in an error message.
"""

from __future__ import annotations

import copy
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from transportcli.case.errors import Mistakes
from transportcli.formula.tokens import suggestion

Formula = float | str
ByAxis = Formula | list[Formula]
Side = str | dict[str, Any]

_FORMULA = "a number or a formula in quotes"
_TERM = f"{_FORMULA}; a list by axis in 2D and 3D; or a table of these by field"
_INTERVAL = "the two ends of the axis, as [0, 1]"
_SIDE = 'a type, as "outflow", or a table, as { type = "dirichlet", value = 1 }'


def _key(description: str, default: Any = None) -> Any:
    return Field(default, description=description)


def _table(header: str, section: type[Section]) -> Any:
    return Field(default_factory=section.model_construct, description=f"a table: {header}")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


class EquationSection(Section):
    speed: ByAxis | dict[str, ByAxis] | None = _key(_TERM)
    flux: ByAxis | dict[str, ByAxis] | None = _key(_TERM)
    diffusion: ByAxis | dict[str, ByAxis] | None = _key(_TERM)
    source: Formula | dict[str, Formula] | None = _key(f"{_FORMULA}, or a table of them by field")
    form: str = _key('"conservative" or "advective"', "conservative")
    nonnegative: list[str] = _key('a list of fields, as ["u"]', [])


class ReleaseSection(Section):
    at: ByAxis | None = _key("the position: a number, or a list in 2D and 3D")
    rate: Formula | None = _key(f"the mass released per unit time: {_FORMULA}")
    field: str | None = _key("the name of a field")


class GridSection(Section):
    x: list[Formula] | None = _key(_INTERVAL)
    y: list[Formula] | None = _key(_INTERVAL)
    z: list[Formula] | None = _key(_INTERVAL)
    cells: ByAxis | None = _key("the number of intervals, or a list by axis")
    dx: Formula | None = _key(f"the spacing: {_FORMULA}")
    dy: Formula | None = _key(f"the spacing: {_FORMULA}")
    dz: Formula | None = _key(f"the spacing: {_FORMULA}")
    points: str = _key('"nodes" or "centres"', "nodes")


class TimeSection(Section):
    end: Formula | None = _key(f"the final time: {_FORMULA}")
    dt: Formula | None = _key(f"the time step: {_FORMULA}")
    steps: Formula | None = _key("the number of steps")
    cfl: Formula | None = _key("the largest Courant number")
    steady: Formula | None = _key("the value of max |du/dt| below which to stop")


class SchemeSection(Section):
    name: str | None = _key("the name of a scheme, in quotes")
    limiter: Formula | None = _key("the name of a limiter, or a formula in r")
    time: str | None = _key("the name of an integrator, in quotes")
    weights: dict[str, Formula] | None = _key('a table by offset: { "-1" = "c", "0" = "1 - c" }')
    numerical_flux: str | None = _key("a formula in uL, uR, f(), df(), dx and dt")
    rtol: Formula | None = _key("the relative tolerance of rk45, bdf or lsoda")
    atol: Formula | None = _key("the absolute tolerance of rk45, bdf or lsoda")


class BoundarySection(Section):
    all: Side | None = _key(_SIDE)
    left: Side | None = _key(_SIDE)
    right: Side | None = _key(_SIDE)
    bottom: Side | None = _key(_SIDE)
    top: Side | None = _key(_SIDE)
    back: Side | None = _key(_SIDE)
    front: Side | None = _key(_SIDE)


class Condition(Section):
    type: str | None = _key("the name of a boundary type, in quotes")
    value: Formula | dict[str, Formula] | None = _key(f"{_FORMULA}, or a table by field")
    a: Formula | dict[str, Formula] | None = _key(f"{_FORMULA}, or a table by field")
    b: Formula | dict[str, Formula] | None = _key(f"{_FORMULA}, or a table by field")


class OutputSection(Section):
    times: list[Formula] | None = _key("a list of times, as [0.5, 1]")
    frames: Formula | None = _key("the number of intervals between snapshots")
    formats: list[str] = _key('a list of formats, as ["csv", "png"]', ["csv", "npz", "png", "gif"])
    derived: list[str] = _key('a list of parameters, as ["total"]', [])
    probes: dict[str, ByAxis] = _key("a table of positions, as { house = 8.0 }", {})


class Range(Section):
    value: Formula | None = _key("the wanted value")
    tolerance: Formula | None = _key("the largest allowed distance from the value")
    min: Formula | None = _key("the least allowed value")
    max: Formula | None = _key("the greatest allowed value")


class CaseFile(Section):
    """A transportcli case."""

    title: str = _key("a text in quotes", "")
    allow_unstable: bool = _key("true or false", False)
    parameters: dict[str, Formula] = _key(f"{_FORMULA} for each name", {})
    tables: dict[str, str] = _key("the path of a CSV file, in quotes, for each name", {})
    equation: EquationSection = _table("[equation]", EquationSection)
    release: list[ReleaseSection] = _key("a table in double brackets: [[release]]", [])
    grid: GridSection = _table("[grid]", GridSection)
    time: TimeSection = _table("[time]", TimeSection)
    scheme: SchemeSection = _table("[scheme]", SchemeSection)
    initial: dict[str, Formula] = _key(f"a table with {_FORMULA} for each field", {})
    boundary: BoundarySection = _table("[boundary]", BoundarySection)
    exact: dict[str, Formula] = _key(f"a table with {_FORMULA} for each field", {})
    output: OutputSection = _table("[output]", OutputSection)
    sweep: dict[str, Any] = _key("a table with a list of values for each dotted key", {})
    expect: dict[str, Any] = _key("a table with a wanted value for each path in the summary", {})
    expect_if: list[dict[str, Any]] = _key("a table in double brackets: [[expect_if]]", [])


S = TypeVar("S", bound=Section)


def validated(model: type[S], table: dict[str, Any], mistakes: Mistakes, prefix: str = "") -> S:
    """`table` as a `model`. Bad keys are reported and left out, so that checking can go on."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        details = error.errors()
    table = copy.deepcopy(table)
    for detail in details:
        _report(model, table, list(detail["loc"]), mistakes, prefix)
    return model.model_validate(table)


def _report(
    model: type[Section], table: dict[str, Any], path: list[Any], mistakes: Mistakes, prefix: str
) -> None:
    name = path[0]
    if name not in table:
        return
    key, value, field = prefix + name, table[name], model.model_fields.get(name)
    if field is None:
        cure = _home_of(name) or suggestion(name, model.model_fields)
        mistakes.add(key, f"unknown key; {cure}")
        mistakes.explained.update(prefix + guess for guess in cure.split('"')[1::2])
        del table[name]
        return
    inner = _section_of(field.annotation)
    if inner and len(path) > 1:
        entry, rest = (value[path[1]], path[2:]) if isinstance(value, list) else (value, path[1:])
        if rest:
            _report(inner, entry, rest, mistakes, f"{key}.")
            return
    mistakes.explained.add(key)
    if isinstance(value, dict) and len(path) > 1 and path[1] in value:
        key, value, table[name][path[1]] = f"{key}.{path[1]}", value[path[1]], "0"
    else:
        del table[name]
    if value != "0":
        shown = str(value).lower() if isinstance(value, bool) else repr(value)
        mistakes.add(key, f"cannot be {shown[:40]}; give {field.description}")


def _section_of(annotation: Any) -> type[Section] | None:
    for candidate in (annotation, *get_args(annotation)):
        if isinstance(candidate, type) and issubclass(candidate, Section):
            return candidate
    return None


def _home_of(name: str) -> str | None:
    """Where a key belongs, if it is a real one in the wrong table."""
    if name in ("title", "allow_unstable"):
        return "move it to the top of the file, above the first table"
    for table, field in CaseFile.model_fields.items():
        section = _section_of(field.annotation)
        if section and name in section.model_fields:
            return f"move it to [{table}]"
    return None


def json_schema() -> dict[str, Any]:
    """A JSON Schema of case files, for editors."""
    schema = CaseFile.model_json_schema()
    schema["required"] = ["grid", "time", "initial", "boundary"]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
