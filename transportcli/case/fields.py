"""Reading of the fields: their terms of the equation, their data and their boundaries."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

from transportcli.case.errors import Invalid
from transportcli.case.grid import SIDES
from transportcli.case.model import BOUNDARY_TYPES, Boundary, Field
from transportcli.case.schema import ByAxis, CaseFile, Condition, Formula, Side, validated
from transportcli.case.scope import Scope, choose, match_name
from transportcli.formula.calculus import derivative, is_affine
from transportcli.formula.expr import ONE, ZERO, Expr, substitute, symbol

T = TypeVar("T")

_TAKES = {"dirichlet": ["value"], "neumann": ["value"], "flux": ["value"]}
_TAKES["robin"] = ["value", "a", "b"]
Sides = tuple[tuple[Boundary, Boundary], ...]


def _entry(scope: Scope, value: T | Mapping[str, T], key: str, index: int) -> tuple[T | None, str]:
    """One field's share of a value that may be a table by field, and its key."""
    if not isinstance(value, Mapping):
        return value, key
    found: tuple[T | None, str] = None, f"{key}.{scope.fields[index]}"
    for name, entry in value.items():
        with scope.mistakes.at(f"{key}.{name}"):
            if scope.field_index(name) == index:
                found = entry, f"{key}.{name}"
    return found


def read_field(file: CaseFile, scope: Scope, index: int, sides: Sides) -> Field:
    name, state, equation = scope.fields[index], scope.states[index], file.equation
    at = scope.mistakes.at

    def term(key: str, value: Any, allowed: tuple[str, ...]) -> tuple[Expr, ...] | None:
        entry: ByAxis | None
        entry, place = _entry(scope, value, f"equation.{key}", index)
        # With several fields, u in a flux stands for whichever of them it is applied to.
        local = {"u": symbol(state)} if key == "flux" and "u" not in scope.names else {}
        with at(place):
            if entry is not None:
                entries = scope.by_axis(entry, shared=key == "diffusion" or entry == 0)
                if key == "speed":
                    _refuse_nonlinear_speed(scope, entries)
                return tuple(scope.formula(one, allowed, local) for one in entries)
        return None

    def single(key: str, value: Any, allowed: tuple[str, ...]) -> Expr | None:
        entry: Formula | None
        entry, place = _entry(scope, value, key, index)
        with at(place):
            return None if entry is None else scope.formula(entry, allowed)
        return None

    zeros = (ZERO,) * len(scope.axes)
    speed = term("speed", equation.speed, scope.space_time)
    flux = term("flux", equation.flux, (*scope.space_time, state))
    if flux:
        if speed:
            scope.mistakes.add("equation.flux", f"{name} has a speed too; keep only one of the two")
        if file.equation.form.lower().startswith("adv"):
            scope.mistakes.add("equation.form", "a flux is conservative; remove form, or use speed")
        speed = tuple(derivative(one, state) for one in flux)
        if all(is_affine(one, [state]) and substitute(one, {state: 0}) is ZERO for one in flux):
            flux = None
    source = single("equation.source", equation.source, (*scope.space_time, *scope.states))
    initial = single("initial", file.initial, scope.space_time)
    nonnegative = False
    with at("equation.nonnegative"):
        nonnegative = index in [scope.field_index(other) for other in equation.nonnegative]
    return Field(
        name=name,
        symbol=state,
        initial=ZERO if initial is None else substitute(initial, {"t": 0}),
        speed=speed or zeros,
        flux=flux,
        diffusion=term("diffusion", equation.diffusion, scope.space_time) or zeros,
        source=ZERO if source is None else source,
        sides=sides,
        exact=single("exact", file.exact, scope.space_time),
        nonnegative=nonnegative,
    )


def _refuse_nonlinear_speed(scope: Scope, entries: list[Formula]) -> None:
    for entry in entries:
        if scope.formula(entry, (*scope.space_time, *scope.states)).names.intersection(
            scope.states
        ):
            raise Invalid(
                'cannot depend on a field; give the flux instead, as flux = "u^2/2" for speed u'
            )


def periodic_axes(file: CaseFile, scope: Scope) -> list[bool]:
    """Which axes wrap. The grid needs to know before any formula can be read."""

    def wraps(side: Any) -> bool:
        if isinstance(side, dict):
            return any(wraps(entry) for key, entry in side.items() if key != "value")
        return isinstance(side, str) and match_name(side, ["periodic"]) is not None

    given = file.boundary
    return [wraps(getattr(given, low) or given.all) for low, _ in SIDES[: len(scope.axes)]]


def read_sides(file: CaseFile, scope: Scope, index: int) -> Sides:
    mistakes = scope.mistakes
    for name in (name for pair in SIDES[len(scope.axes) :] for name in pair):
        if getattr(file.boundary, name) is not None:
            mistakes.add(f"boundary.{name}", "the grid has no such side; remove it or add the axis")
    shared = _boundary(scope, file.boundary.all, "boundary.all", index)
    pairs = []
    for names, wraps in zip(SIDES, periodic_axes(file, scope), strict=False):
        pair = []
        for name in names:
            key = f"boundary.{name}"
            boundary = _boundary(scope, getattr(file.boundary, name), key, index) or shared
            if boundary is None and "boundary.all" not in mistakes.explained:
                whose = f" for {scope.fields[index]}" if len(scope.fields) > 1 else ""
                mistakes.missing(key, f'give a type{whose}, as {name} = "outflow", or set all')
            pair.append(boundary or Boundary("", key))
        low, high = pair
        if (
            low.type
            and high.type
            and not wraps == (low.type == "periodic") == (high.type == "periodic")
        ):
            mistakes.add(
                (low if low.type == "periodic" else high).key,
                f"periodic joins {names[0]} to {names[1]}; use it on both, and for every field",
            )
        pairs.append((low, high))
    return tuple(pairs)


def _boundary(scope: Scope, side: Side | None, key: str, index: int) -> Boundary | None:
    """One field's condition on a side. One that has a mistake comes back with no type."""
    entry: Any = side
    if isinstance(side, dict) and (
        set(side) <= set(scope.fields) or set(side).isdisjoint(Condition.model_fields)
    ):
        entry, key = _entry(scope, side, key, index)
    if entry is None:
        return None
    given = validated(
        Condition, entry if isinstance(entry, dict) else {"type": entry}, scope.mistakes, f"{key}."
    )
    if given.type is None:
        scope.mistakes.missing(f"{key}.type", f"give one of {', '.join(BOUNDARY_TYPES)}")
        return Boundary("", key)
    kind = ""
    with scope.mistakes.at(key):
        kind = choose(given.type, BOUNDARY_TYPES, "boundary type")
    values = {"value": ZERO, "a": ONE if kind == "dirichlet" else ZERO, "b": ONE}
    for name in values if kind else ():
        formula, place = _entry(scope, getattr(given, name), f"{key}.{name}", index)
        with scope.mistakes.at(place):
            if name not in _TAKES.get(kind, []):
                if getattr(given, name) is not None:
                    raise Invalid(f"{kind} takes no {name}; remove it, or choose another type")
            elif formula is not None:
                values[name] = scope.formula(formula, (*scope.space_time, *scope.states))
                if values[name].names.intersection(scope.states):
                    raise Invalid("cannot depend on a field; for a u + b du/dn = value, use robin")
            elif isinstance(getattr(given, name), dict) and kind != "neumann":
                scope.mistakes.missing(
                    place, f"give every field one: add {scope.fields[index]} = 0"
                )
            elif kind != "neumann" and (kind, name) != ("robin", "value"):
                example = ", ".join(f"{needed} = 1" for needed in _TAKES[kind])
                scope.mistakes.missing(place, f'write {{ type = "{kind}", {example} }}')
    if kind == "robin" and values["b"] is ZERO:
        if values["a"] is ZERO:
            scope.mistakes.add(key, "a and b are both 0, which says nothing; give one a value")
        return Boundary("dirichlet", key, values["value"] / values["a"], ONE)
    return Boundary(kind, key, **values)
