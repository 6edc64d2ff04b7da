"""Reading of [grid], and of positions in it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from transportcli.casefile.read.boundaries import periodic_axes
from transportcli.casefile.read.context import INTEGER_ROUNDOFF, MAX_MAGNITUDE, ReadContext, choose
from transportcli.casefile.schema.document import CaseFile, GridSection
from transportcli.casefile.schema.section import ByAxis
from transportcli.formula.averages import cell_averages
from transportcli.formula.evaluate import evaluate, sample
from transportcli.formula.expr import ONE, Expr, symbol
from transportcli.formula.operations import Array
from transportcli.mesh.grid import AXES, Axis, Grid, extent
from transportcli.model import limits
from transportcli.model.errors import Invalid

_GIGABYTES_PER_VALUE = 8e-9  # double precision
# The other values are heuristics.
_ARRAYS_PER_FIELD = 12  # for a first estimate of the memory needed
# An invalid axis is replaced by one with this half-length and these cells, so reading can go on.
_PLACEHOLDER_END, _PLACEHOLDER_CELLS = 1e99, 100
_MIN_CELL_WIDTH, _MIN_AXIS_LENGTH = 1e-12, 1e-9  # relative to the coordinates, for round-off
_STRETCH_SAMPLES, _STRETCH_ITERATIONS = 2049, 6
_AREA_SAMPLES, _SOLID_SAMPLES = 4097, 1e4  # points at which these formulas are checked
_SAMPLES_PER_AXIS = 12  # enough for the order of magnitude of a slope
_AREAS = {
    "cartesian": ONE,
    "cylindrical": 2 * math.pi * symbol("x"),
    "spherical": 4 * math.pi * symbol("x") ** 2,
}


def read_grid(file: CaseFile, context: ReadContext) -> Grid:
    """Read the grid and record its spacings. After an error, return a small placeholder."""
    section, issues = file.grid, context.issues
    nodes, geometry = True, "cartesian"
    with issues.at("grid.points"):
        nodes = choose(section.points, ["nodes", "centres"], "layout") == "nodes"
    with issues.at("grid.geometry"):
        geometry = choose(section.geometry, _AREAS, "geometry")
    _check_keys(section, context)
    issue_count = len(issues.found)
    axes = [
        _axis(section, context, index, nodes, periodic)
        for index, periodic in enumerate(periodic_axes(file, context))
    ]
    grid = Grid(tuple(axes))
    context.spacings = {f"d{axis.name}": axis.spacing for axis in axes}
    context.places = {
        axis.name: grid.along(k, np.linspace(axis.low, axis.high, _SAMPLES_PER_AXIS))
        for k, axis in enumerate(axes)
    }
    with issues.at("grid.dx" if section.cells is None else "grid.cells"):
        gigabytes = (
            math.prod(float(size) for size in grid.shape) * _GIGABYTES_PER_VALUE * _ARRAYS_PER_FIELD
        )
        limits.MEMORY.check(gigabytes * len(context.fields), "the memory that this grid needs")
    if len(issues.found) > issue_count or any(axis.length > _PLACEHOLDER_END for axis in axes):
        # Check the remaining keys on a grid that is sure to fit in memory.
        return Grid(
            tuple(replace(a, cells=min(a.cells, _PLACEHOLDER_CELLS), stretched=None) for a in axes)
        )
    for index, axis in enumerate(axes):
        with issues.at(f"grid.spacing.{axis.name}"):
            if (width := section.spacing.get(axis.name)) is not None:
                edges = _stretched_edges(axis, context.formula(width, [axis.name]))
                axes[index] = replace(axis, stretched=edges)
    # On a stretched axis, a step such as "0.4*dx" must suit the narrowest cell.
    context.spacings |= {
        f"d{axis.name}": float(np.diff(axis.stretched).min())
        for axis in axes
        if axis.stretched is not None
    }
    with issues.at("grid.geometry" if section.area is None else "grid.area"):
        axes[0] = replace(axes[0], area=_area(section, context, geometry, axes))
    averaged = False
    with issues.at("grid.sampling"):
        averaged = choose(section.sampling, ["point", "average"], "sampling") == "average"
    grid = Grid(tuple(axes), geometry, averaged=averaged)
    with issues.at("grid.solid"):
        if section.solid is not None:
            grid = _with_solid(grid, context.formula(section.solid, context.axes))
    return grid


def _check_keys(section: GridSection, context: ReadContext) -> None:
    """Report keys of [grid] that are missing, or that conflict with each other."""
    issues = context.issues
    if "z" in context.axes and "y" not in context.axes:
        issues.missing("grid.y", "a grid with z needs y; for two dimensions, use x and y")
    for name in (name for name in "yz" if getattr(section, name) == []):
        issues.add(f"grid.{name}", "is empty; give the two ends of the axis, or remove it")
    for name in AXES:
        if getattr(section, f"d{name}") is not None:
            if name not in context.axes:
                issues.add(f"grid.d{name}", f"there is no {name} axis; remove it, or add one")
            elif section.cells is not None:
                issues.add(f"grid.d{name}", "cells is given too; keep only one of the two")
    for key in ("spacing", "edges"):
        for name in getattr(section, key).keys() - set(context.axes):
            hint = f"is not an axis of this grid; use {', '.join(context.axes)}"
            issues.add(f"grid.{key}.{name}", hint)
    counted = [name for name in context.axes if name not in section.edges]
    for name in set(context.axes) - set(counted):
        redundant = [name] * bool(getattr(section, name)) + [f"spacing.{name}"] * (
            name in section.spacing
        )
        redundant += ["cells"] * (section.cells is not None and not counted)
        redundant += [f"d{name}"] * (
            getattr(section, f"d{name}") is not None and not (counted and name == "x")
        )
        for key in redundant:
            issues.add(f"grid.{key}", f"edges.{name} sets this axis already; keep one of the two")
    no_resolution = (
        section.cells is None and section.dx is None and "grid.dx" not in issues.explained
    )
    if no_resolution and any(getattr(section, f"d{name}") is None for name in counted):
        issues.missing(
            "grid.cells",
            "give the number of intervals, such as cells = 100, or dx; or use `run --tolerance 1%`",
        )


def _axis(
    section: GridSection, context: ReadContext, index: int, nodes: bool, periodic: bool
) -> Axis:
    """Read one axis, from its cell edges or from its range and resolution."""
    name, issues = context.axes[index], context.issues
    low, high, cells = -_PLACEHOLDER_END, _PLACEHOLDER_END, _PLACEHOLDER_CELLS
    if name in section.edges:
        with issues.at(f"grid.edges.{name}"):
            edges = _increasing_edges([context.number(edge) for edge in section.edges[name]])
            return Axis(
                name, edges[0].item(), edges[-1].item(), len(edges) - 1, nodes, periodic, edges
            )
        return Axis(name, low, high, cells, nodes, periodic)
    with issues.at(f"grid.{name}"):
        ends = getattr(section, name)
        if ends is None:
            issues.missing(f"grid.{name}", f"give its two ends, such as {name} = [0, 1]")
        else:
            low, high = _interval([context.number(end) for end in ends])
            cells = _cells(section, context, index, extent(low, high)) or cells
    return Axis(name, low, high, cells, nodes, periodic)


def _increasing_edges(edges: list[float]) -> Array:
    """Check that cell edges increase strictly, and return them as an array."""
    if len(edges) < 2:
        raise Invalid("give the edges of the cells, at least two, such as [0, 0.1, 0.3, 1]")
    invalid = np.flatnonzero(~(np.diff(edges) > _MIN_CELL_WIDTH * np.abs(edges).max()))
    if invalid.size:
        before, after = edges[invalid[0] :][:2]
        raise Invalid(
            f"{after:.12g} follows {before:.12g}; list the edges in rising order, each once"
        )
    _interval([edges[0], edges[-1]])
    return np.array(edges)


def _interval(ends: list[float]) -> tuple[float, float]:
    if len(ends) != 2:
        raise Invalid(f"has {len(ends)} numbers (a decimal comma?); give two, such as [0, 1.5]")
    low, high = ends
    if not max(_MIN_AXIS_LENGTH * abs(low), 1 / MAX_MAGNITUDE) < high - low < MAX_MAGNITUDE:
        raise Invalid(
            f"[{low:g}, {high:g}] is not a valid interval; give the low end, then the high"
        )
    return low, high


def _cells(section: GridSection, context: ReadContext, index: int, length: float) -> int | None:
    """Return an axis's number of cells from `cells` or its spacing, or None on an error."""
    name = context.axes[index]
    if section.cells is not None:
        counted = [other for other in context.axes if other not in section.edges]
        with context.issues.at("grid.cells"):
            if isinstance(section.cells, list) and len(section.cells) == len(counted):
                return context.count(section.cells[counted.index(name)])
            counts = context.by_axis(section.cells, shared=True)
            for other, count in zip(context.axes, counts, strict=True):
                edges = section.edges.get(other) if isinstance(section.cells, list) else None
                if edges and context.count(count) != len(edges) - 1:
                    raise Invalid(
                        f"edges.{other} already sets the cells along {other}; give the number of "
                        f"cells only for {', '.join(counted)}"
                    )
            return context.count(counts[index])
        return None
    key = f"d{name}" if getattr(section, f"d{name}") is not None else "dx"
    with context.issues.at(f"grid.{key}"):
        if getattr(section, key) is None:
            return None
        if name in section.spacing:
            raise Invalid(
                f"the cells of {name} differ in width; give their number, such as cells = 100"
            )
        spacing = context.positive(getattr(section, key))
        cells = max(1, round(length / spacing))
        if abs(length / spacing - cells) > INTEGER_ROUNDOFF * cells:
            hint = f"d{name} = {length / cells:.12g}"
            if len(context.axes) == 1:
                hint += f", or cells = {cells}"
            elif name == "x":
                # The axes that share dx must keep the spacing that they have.
                hint += "".join(
                    f" with d{other} = {spacing:.12g}"
                    for other in context.axes[1:]
                    if getattr(section, f"d{other}") is None and other not in section.edges
                )
            raise Invalid(
                f"{spacing:g} does not divide the length {length:g} of {name}; "
                f"the nearest is {hint}"
            )
        return cells
    return None


def _require_positive(formula: Expr, name: str, points: Array, hint: str) -> None:
    values = sample(formula, {name: points})
    if (invalid := np.flatnonzero(~((values > 0) & np.isfinite(values)))).size:
        raise Invalid(f"is {values[invalid[0]]:g} at {name} = {points[invalid[0]]:g}; {hint}")


def _stretched_edges(axis: Axis, width: Expr) -> Array | None:
    """Return cell edges that equidistribute 1/width, or None if the width is constant.

    The cumulative integral is inverted by interpolation, on sample points that are refined
    iteratively.
    """
    name, samples = (
        axis.name,
        np.linspace(axis.low, axis.high, max(_STRETCH_SAMPLES, 2 * axis.cells + 1)),
    )
    _require_positive(width, name, samples, "a width must be above 0, so add a small constant")
    if width.value is not None:
        return None
    uniform = samples
    for _ in range(_STRETCH_ITERATIONS):
        counts = cell_averages(1 / width, {name: (samples[:-1], samples[1:])}).values * np.diff(
            samples
        )
        if not (np.isfinite(counts) & (counts > 0)).all():
            raise Invalid("falls to 0; a width must be above 0, so add a small constant")
        cumulative = np.concatenate([[0], np.cumsum(counts)]) / counts.sum()
        edges = np.interp(np.linspace(0, 1, axis.cells + 1), cumulative, samples)
        finer = np.interp(np.linspace(0, 1, len(uniform)), cumulative, samples)
        samples = np.unique(np.concatenate([uniform, edges, finer]))
    edges[[0, -1]] = axis.low, axis.high
    return _increasing_edges(edges.tolist())


def _area(section: GridSection, context: ReadContext, geometry: str, axes: Sequence[Axis]) -> Expr:
    """Return the cross-sectional area as a formula in x, from `area` or from the geometry."""
    radius = axes[0]
    if section.area is not None:
        if len(axes) > 1 or geometry != "cartesian":
            raise Invalid("is the cross-section of a cartesian grid in 1D; remove it here")
        area = context.formula(section.area, "x")
        inside = np.linspace(radius.low, radius.high, 2 * radius.cells + _AREA_SAMPLES)
        # A cone or a fin may end in a point.
        inside[[0, -1]] += np.array([1, -1]) * radius.margin
        _require_positive(area, "x", inside, "give a cross-section above 0")
        if not (sample(area, {"x": np.array([radius.low, radius.high])}) >= 0).all():
            raise Invalid("has no value at an end of the grid; give a cross-section above 0")
        return area
    if geometry != "cartesian":
        max_axes = 2 if geometry == "cylindrical" else 1
        if len(axes) > max_axes:
            raise Invalid(
                f"a {geometry} grid has at most {max_axes} axis(es); remove {AXES[max_axes]}"
            )
        if radius.low < 0:
            raise Invalid(f"x is the radius, but starts at {radius.low:g}; start it at 0 or more")
        if radius.periodic:
            raise Invalid("x is the radius, which cannot be periodic; give right another type")
    return _AREAS[geometry]


def _with_solid(grid: Grid, condition: Expr) -> Grid:
    """Add the solid region, which is where `condition` is true."""
    if condition.value == 0:
        return grid
    grid = replace(grid, solid=condition)
    if np.all(grid.in_solid):
        raise Invalid(
            'is true at every point, which leaves no domain; give a condition, such as "x < 0.2"'
        )
    values = evaluate(condition, grid.coordinates(_SOLID_SAMPLES))
    if not np.isin(values, (0, 1)).all():
        raise Invalid('is not a condition; write a comparison, such as "x^2 + y^2 < 1"')
    return grid


def read_position(entry: ByAxis, context: ReadContext, grid: Grid) -> tuple[float, ...]:
    """Read a point, which must lie in the domain and outside the solid."""
    position = tuple(context.number(value) for value in context.by_axis(entry, shared=False))
    for axis, x in zip(grid.axes, position, strict=True):
        if not axis.low - axis.roundoff <= x <= axis.high + axis.roundoff:
            raise Invalid(
                f"{axis.name} = {x:.12g} is outside the domain; "
                f"move it into [{axis.low:.12g}, {axis.high:.12g}]"
            )
    position = tuple(min(max(x, a.low), a.high) for a, x in zip(grid.axes, position, strict=True))
    if grid.solid is not None:
        if evaluate(grid.solid, dict(zip(grid.names, position, strict=True))):
            raise Invalid("is inside grid.solid, where there is no domain; move it out")
        if not grid.neighbours(position):
            raise Invalid("has only solid points around it; move it, or refine the grid")
    return position
