"""Reading of [boundary]: each field's boundary conditions, which may be piecewise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from transportcli.casefile.read.context import ReadContext, choose, match_name
from transportcli.casefile.schema.document import CaseFile, Condition, Side, long_form
from transportcli.casefile.schema.validation import validated
from transportcli.formula.expr import ONE, ZERO, Expr, number, symbol
from transportcli.mesh.grid import BOUNDARY_NAMES, Grid
from transportcli.model.boundary import BOUNDARY_TYPES, BoundaryCondition, Neumann, Piecewise
from transportcli.model.case import WALL
from transportcli.model.errors import Invalid

T = TypeVar("T")

# The coefficients that each type of condition accepts.
_COEFFICIENTS = {kind: ["value"] for kind in ("dirichlet", "neumann", "flux", "open")}
_COEFFICIENTS["robin"] = ["value", "a", "b"]
BoundaryPairs = tuple[tuple[BoundaryCondition, BoundaryCondition], ...]


class _Invalid(BoundaryCondition):
    """Placeholder for a condition whose error has been reported, so that reading can go on."""


def field_entry(
    context: ReadContext, value: T | Mapping[str, T], key: str, index: int
) -> tuple[T | None, str]:
    """Return one field's entry and its key, from a shared value or a table by field."""
    if not isinstance(value, Mapping):
        return value, key
    return context.by_field(value, key).get(index, (None, f"{key}.{context.fields[index]}"))


def bind_u(context: ReadContext, index: int) -> dict[str, Expr]:
    """Bind the name u to this field, so that one formula can serve several fields."""
    return {} if "u" in context.names else {"u": symbol(context.states[index])}


def periodic_axes(file: CaseFile, context: ReadContext) -> list[bool]:
    """Tell which axes are periodic. The grid needs this before any formula can be read."""

    def is_periodic(spec: Any) -> bool:
        if isinstance(spec, dict):
            return any(
                is_periodic(entry) for key, entry in spec.items() if key not in ("value", "where")
            )
        return isinstance(spec, str) and match_name(spec, ["periodic"]) is not None

    section = file.boundary
    return [
        is_periodic(section.all if getattr(section, low) is None else getattr(section, low))
        for low, _ in BOUNDARY_NAMES[: len(context.axes)]
    ]


def read_boundaries(file: CaseFile, context: ReadContext, grid: Grid, index: int) -> BoundaryPairs:
    """Read one field's conditions at the low and high end of each axis."""
    issues = context.issues
    for name in (name for pair in BOUNDARY_NAMES[len(context.axes) :] for name in pair):
        if getattr(file.boundary, name) is not None:
            issues.add(
                f"boundary.{name}",
                "the grid has no such boundary; remove it, or add the axis under [grid]",
            )
    default = _read_boundary(context, file.boundary.all, "boundary.all", index, None)
    pairs = []
    for names, axis in zip(BOUNDARY_NAMES, grid.axes, strict=False):
        pair = []
        for name, area in zip(names, axis.areas[[0, -1]], strict=True):
            key = f"boundary.{name}"
            boundary = _read_boundary(context, getattr(file.boundary, name), key, index, default)
            if area == 0 and not axis.periodic:
                if boundary and not (
                    isinstance(boundary, _Invalid) or boundary.is_closed or boundary.zero_gradient
                ):
                    issues.add(
                        key,
                        "has no area (like the centre of a sphere), so nothing can cross it; "
                        "remove it",
                    )
                boundary = Neumann(key)
            boundary = boundary or default
            if boundary is None and "boundary.all" not in issues.explained:
                whose = f" for {context.fields[index]}" if len(context.fields) > 1 else ""
                issues.missing(
                    key, f'give a type{whose}, such as {name} = "outflow", or set boundary.all'
                )
            pair.append(boundary or _Invalid(key))
            if not axis.nodes and any(part.one_sided for part in pair[-1].each):
                hint = 'needs a grid point on the boundary; use points = "nodes", or remove it'
                issues.add(f"{pair[-1].key}.order", hint)
        low, high = pair
        if (
            not (isinstance(low, _Invalid) or isinstance(high, _Invalid))
            and not axis.periodic == low.is_periodic == high.is_periodic
        ):
            issues.add(
                (low if low.is_periodic else high).key,
                f"periodic joins {names[0]} to {names[1]}; use it on both, and for every field",
            )
        pairs.append((low, high))
    return tuple(pairs)


def read_surface(file: CaseFile, context: ReadContext, index: int) -> BoundaryCondition:
    """Read one field's condition on the surface of the solid. The default is a wall."""
    surface = _read_boundary(context, file.boundary.solid, "boundary.solid", index, WALL) or WALL
    if file.boundary.solid is not None and file.grid.solid is None:
        context.issues.add("boundary.solid", "there is no solid; give grid.solid, or remove it")
    for part in surface.each:
        if part.is_periodic or part.extrapolates or part.follows_flow or part.one_sided:
            hint = "nothing flows into a solid; use wall, dirichlet, flux, neumann or robin"
            context.issues.add(
                part.key, "order cannot be used on a solid; remove it" if part.one_sided else hint
            )
    return surface


def _read_boundary(
    context: ReadContext, spec: Side | None, key: str, index: int, default: BoundaryCondition | None
) -> BoundaryCondition | None:
    """Read one field's condition on one boundary. `default` applies where no part does.

    Where parts overlap, the first one in the list applies.
    """
    entry, key = _select_field(context, spec, key, index)
    if entry is None:
        return None
    if entry == []:
        context.issues.add(key, 'is an empty list; give a condition, such as "wall", or remove it')
        return _Invalid(key)
    if not isinstance(entry, list) and not (isinstance(entry, dict) and "where" in entry):
        return _read_condition(context, entry, key, index)
    parts: list[BoundaryCondition] = []
    is_complete = False
    for position, item in enumerate(entry if isinstance(entry, list) else [entry]):
        part_entry, name = _select_field(
            context, item, f"{key}.{position}" if isinstance(entry, list) else key, index
        )
        part = _read_condition(context, part_entry, name, index)
        if part.is_periodic:
            context.issues.add(name, "periodic joins whole boundaries; use another type for a part")
        if is_complete:
            context.issues.add(
                name,
                "is never used, because an earlier part covers the whole boundary; put the part "
                'that has no "where" last',
            )
        parts.append(part)
        is_complete = not isinstance(part_entry, dict) or "where" not in part_entry
    from transportcli.formula.first_match import first_matches

    *shares, uncovered = first_matches([*(part.share for part in parts), ONE])
    covers_all = any(part.share.value for part in parts)
    parts = [replace(part, share=share) for part, share in zip(parts, shares, strict=True)]
    if not covers_all:
        if default is None or default.is_periodic:
            context.issues.add(
                key,
                "gives no condition for the rest of the boundary; end the list with one, "
                'such as "wall"',
            )
            return _Invalid(key)
        parts += [replace(part, share=number(uncovered & part.share)) for part in default.each]
    parts = [part for part in parts if part.share is not ZERO]
    return parts[0] if len(parts) == 1 else Piecewise(key, parts=tuple(parts))


def _select_field(context: ReadContext, spec: Any, key: str, index: int) -> tuple[Any, str]:
    """Select this field's entry if `spec` is a table by field, and not a single condition."""
    if isinstance(spec, dict) and (
        set(spec).isdisjoint(Condition.model_fields) or set(spec) <= set(context.fields)
    ):
        return field_entry(context, spec, key, index)
    return spec, key


def _read_condition(context: ReadContext, entry: Any, key: str, index: int) -> BoundaryCondition:
    """Read a single condition. A Robin condition with b = 0 becomes a Dirichlet condition."""
    section = validated(Condition, long_form(entry), context.issues, f"{key}.")
    if section.type is None:
        context.issues.missing(f"{key}.type", f"give one of {', '.join(BOUNDARY_TYPES)}")
        return _Invalid(key)
    kind, share, one_sided = "", ONE, False
    with context.issues.at(key):
        kind = choose(section.type, list(BOUNDARY_TYPES), "boundary type")
    with context.issues.at(f"{key}.where"):
        if section.where is not None:
            share = context.formula(section.where, context.space_time)
    with context.issues.at(f"{key}.order"):
        if section.order is not None and kind:
            if kind not in ("neumann", "robin"):
                raise Invalid(f"{kind} takes no order; remove it, or use neumann or robin")
            if context.number(section.order) not in (1, 2):
                raise Invalid("give 1 for the one-sided difference, or 2 for the centred one")
            one_sided = context.number(section.order) == 1
    values = _read_coefficients(context, section, kind, key, index)
    if kind == "robin" and values["b"] is ZERO:
        if values["a"] is ZERO:
            context.issues.add(
                key, "a and b are both 0, so there is no condition; make one of them nonzero"
            )
        kind, values = "dirichlet", {"value": values["value"] / values["a"]}
    if kind in ("dirichlet", "open") and values["value"].names.intersection(context.states):
        hint = f"cannot depend on a field if the type is {kind}; use flux, neumann or robin"
        context.issues.add(f"{key}.value", hint)
    one_sided &= kind != "dirichlet"
    condition_class = BOUNDARY_TYPES.get(kind, _Invalid)
    return condition_class(key, **values, one_sided=one_sided, share=share, parts=())


def _read_coefficients(
    context: ReadContext, section: Condition, kind: str, key: str, index: int
) -> dict[str, Expr]:
    """Read the coefficients value, a and b that a condition of this `kind` accepts."""
    defaults = {"value": ZERO, "a": ZERO, "b": ONE}
    values = {name: defaults[name] for name in _COEFFICIENTS.get(kind, [])}
    for name in defaults if kind else ():
        formula, entry_key = field_entry(context, getattr(section, name), f"{key}.{name}", index)
        if formula is None and (kind, name) == ("dirichlet", "value") and context.manufactured:
            formula = context.by_field(context.manufactured, "exact").get(index, [None])[0]
        with context.issues.at(entry_key):
            if name not in values:
                if getattr(section, name) is not None:
                    raise Invalid(f"{kind} takes no {name}; remove it, or choose another type")
            elif formula is not None:
                coefficient = context.formula(
                    formula, (*context.space_time, *context.states), bind_u(context, index)
                )
                if name != "value" and coefficient.names.intersection(context.states):
                    raise Invalid('cannot depend on a field; put that in value, such as "-k*u^2"')
                values[name] = coefficient
            elif isinstance(getattr(section, name), dict) and kind not in ("neumann", "open"):
                context.issues.missing(
                    entry_key, f"give a value for every field: add {context.fields[index]} = 0"
                )
            elif kind not in ("neumann", "open") and (kind, name) != ("robin", "value"):
                example = ", ".join(f"{needed} = 1" for needed in _COEFFICIENTS[kind])
                context.issues.missing(entry_key, f'write {{ type = "{kind}", {example} }}')
    return values
