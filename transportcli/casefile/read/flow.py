"""Reading of [flow]."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from transportcli.casefile.read.context import ReadContext
from transportcli.casefile.schema.document import CaseFile, FlowSection, FlowSide
from transportcli.formula.expr import ONE, ZERO, Expr
from transportcli.mesh.grid import BOUNDARY_NAMES, Grid
from transportcli.model.boundary import BoundaryCondition, Dirichlet, Flux, Piecewise, Wall
from transportcli.model.case import Field, Flow
from transportcli.model.errors import Invalid


def read_flow(
    file: CaseFile, context: ReadContext, grid: Grid, fields: Sequence[Field]
) -> Flow | None:
    """Read the Darcy flow problem, if there is one, and its wells."""
    section, issues = file.flow, context.issues
    if section is None:
        if file.grid.thickness is not None:
            hint = "needs a [flow] table; without one, multiply the terms of [equation] by it"
            issues.add("grid.thickness", hint)
        return None
    if "head" in file.parameters and (section.source or file.grid.thickness is not None):
        issues.add("parameters.head", "this name is reserved for the result of [flow]; rename it")
    if not any(field.in_flow for field in fields):
        issues.add("flow", "[equation] gives the speed already; keep only one of the two")
    if "head" in (*context.fields, *file.output.derived):
        issues.add("flow", "the name head is reserved for the result of [flow]; choose another")
    conductivity = (ONE,) * grid.dimension
    with issues.at("flow.conductivity"):
        if section.conductivity is None:
            issues.missing(
                "flow.conductivity", "give the hydraulic conductivity, such as conductivity = 1"
            )
        else:
            entries = context.by_axis(section.conductivity, shared=True)
            conductivity = tuple(context.formula(entry, context.axes) for entry in entries)
    conditions = tuple(_read_boundaries(section, context, grid))
    return Flow(conductivity, conditions, _read_thickness(file, context, grid, fields))


def _read_thickness(
    file: CaseFile, context: ReadContext, grid: Grid, fields: Sequence[Field]
) -> Expr | None:
    if file.grid.thickness is None:
        return None
    with context.issues.at("grid.thickness"):
        hidden_axes = {"cartesian": 0, "cylindrical": 1, "spherical": 2}[grid.geometry]
        if file.grid.area is not None or grid.dimension + hidden_axes > 2:
            raise Invalid("is for a plan view, but this grid has a volume already; remove it")
        if own := [field.name for field in fields if field.moves and not field.in_flow]:
            raise Invalid(f"{own[0]} has its own speed; let it move with [flow], or give speed 0")
        return context.formula(file.grid.thickness, (*context.axes, "head"))
    return None


def _read_boundaries(
    section: FlowSection, context: ReadContext, grid: Grid
) -> Iterator[tuple[BoundaryCondition, BoundaryCondition]]:
    """Yield the flow's boundary conditions for each axis. The default is no flow."""
    for name in (name for pair in BOUNDARY_NAMES[grid.dimension :] for name in pair):
        if getattr(section, name) is not None:
            context.issues.add(
                f"flow.{name}",
                "the grid has no such boundary; remove it, or add the axis under [grid]",
            )
    default = _read_boundary(section.all, "flow.all", context, None)
    for names, axis in zip(BOUNDARY_NAMES, grid.axes, strict=False):
        pair = []
        for name, area in zip(names, axis.areas[[0, -1]], strict=True):
            key = f"flow.{name}"
            condition = _read_boundary(getattr(section, name), key, context, default)
            closed = Wall(key)
            if condition and axis.periodic:
                context.issues.add(
                    key, "this boundary is periodic; remove it, or change [boundary]"
                )
            elif condition and area == 0:
                context.issues.add(key, "has no area, so nothing can cross it; use a [[well]]")
            pair.append(closed if axis.periodic or area == 0 else condition or default or closed)
        yield pair[0], pair[1]


def _read_boundary(
    entry: FlowSide | list[FlowSide] | None,
    key: str,
    context: ReadContext,
    default: BoundaryCondition | None,
) -> BoundaryCondition | None:
    """Read a boundary. The first of its parts that covers a place applies, or else `default`."""
    if entry == []:
        context.issues.add(
            key, "is an empty list; give a part, such as { head = 10 }, or remove it"
        )
    if not entry:
        return None
    if not isinstance(entry, list) and entry.where is None:
        return _read_condition(entry, key, context)
    from transportcli.formula.first_match import first_matches

    parts: list[BoundaryCondition] = []
    for index, section in enumerate(entry if isinstance(entry, list) else [entry]):
        name, share = f"{key}.{index}" if isinstance(entry, list) else key, ONE
        if any(part.share is ONE for part in parts):
            hint = 'is never used, because an earlier part has no "where"; put that part last'
            context.issues.add(name, hint)
        with context.issues.at(f"{name}.where"):
            share = ONE if section.where is None else context.formula(section.where, context.axes)
        parts.append(replace(_read_condition(section, name, context) or Wall(name), share=share))
    parts += default.each if default else [Wall(key)]
    pairs = zip(parts, first_matches([part.share for part in parts]), strict=True)
    return Piecewise(key, parts=tuple(replace(p, share=s) for p, s in pairs if s is not ZERO))


def _read_condition(section: FlowSide, key: str, context: ReadContext) -> BoundaryCondition | None:
    """Read a fixed-head or fixed-flux condition."""
    with context.issues.at(key):
        if section.head is not None and section.flux is None:
            return Dirichlet(key, context.formula(section.head, context.space_time))
        if section.flux is not None and section.head is None:
            return Flux(key, context.formula(section.flux, (*context.space_time, "head")))
        raise Invalid("give either its head or the flux that enters, such as { head = 10 }")
    return None
