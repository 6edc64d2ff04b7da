"""The limits of an error estimate: singular solutions, unresolved input and very few cells."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from transportcli import notices
from transportcli.formula.averages import cell_averages, may_be_rough
from transportcli.formula.calculus import jumps_with
from transportcli.formula.evaluate import sample
from transportcli.formula.expr import Expr, number, substitute
from transportcli.formula.operations import Array
from transportcli.mesh.grid import Grid
from transportcli.model.case import Case
from transportcli.notices import Notice
from transportcli.simulation.setup import SimulationSetup
from transportcli.simulation.time_mode import TimeMode

# All of these are heuristics.
_ENOUGH_CELLS = 12  # cells along an axis that allow the usual coarsening ratios
_MIN_CELLS = 4  # cells along an axis that allow any coarsening
_MANY_CELLS = 100  # cells along an axis that still give a useful grid when divided by 4
_LARGE_GRID = 200_000  # points, in 2D and 3D
_QUADRATURE_TOLERANCE = 1e-4  # for cell averages
_MIN_FEATURE = 0.02  # of a formula's range: a smaller feature between points is ignored
_CONSTANT = 1e-10  # the relative variation along an axis that counts as none
_MAX_STEP_RATIO = 20  # of a fixed step to the longest step that resolves the forcing


class NoCoarseRunError(Exception):
    """The case cannot be run on a coarser grid."""

    def __init__(self, reason: Notice) -> None:
        super().__init__(reason)
        self.reason = reason


def _control_volumes(grid: Grid) -> dict[str, tuple[Array, Array]]:
    """By axis, the lower and upper ends of each control volume, clipped to the domain."""
    faces = {axis.name: np.maximum(axis.faces, axis.low) for axis in grid.axes}
    return {name: (edges[:-1], edges[1:]) for name, edges in faces.items()}


@lru_cache(maxsize=1)
def _cached_averages(grid: Grid, initial: tuple[Expr, ...]) -> dict[int, Array]:
    cells, averages = _control_volumes(grid), {}
    for index, formula in enumerate(initial):
        if (jumps := jumps_with(formula, grid.names)) or may_be_rough(formula, cells):
            means, sampled = (
                cell_averages(formula, cells, _QUADRATURE_TOLERANCE),
                sample(formula, grid.coordinates()),
            )
            if jumps or abs(means.values - sampled).max() > _MIN_FEATURE * np.ptp(sampled):
                averages[index] = np.broadcast_to(means.values, grid.shape)
    return averages


def _is_large(grid: Grid) -> bool:
    return grid.dimension > 1 and grid.size > _LARGE_GRID


def rough_initial_averages(case: Case) -> dict[int, Array]:
    """By field, the cell averages of a rough initial condition that the run samples at points.

    The sampling error differs from grid to grid and follows no order, so it is estimated
    separately. On a large grid it cancels along a jump, and the averages would cost as much as the
    run.
    """
    if case.grid.averaged or _is_large(case.grid):
        return {}
    return _cached_averages(case.grid, tuple(field.initial for field in case.evolving_fields))


def is_unbounded(case: Case, number: int) -> bool:
    """True if a point source is active at the end, in 2D or 3D: the true field is infinite."""
    last = {"t": case.time.end * (1 - 1e-9)}
    sources = case.fields[number].point_loads
    return case.grid.dimension > 1 and any(sample(source.rate, last) != 0 for source in sources)


def may_be_singular(case: Case, number: int) -> bool:
    """True if the true field may have a jump, or be infinite at a point source."""
    field = case.fields[number]
    return not field.diffuses or (bool(field.point_loads) and case.grid.dimension > 1)


def singular_points(case: Case, number: int) -> list[tuple[float, ...]]:
    """Where a release or a well adds mass at the end, in 2D or 3D. No grid resolves these."""
    last, terms = np.array([case.time.end * (1 - 1e-9)]), case.fields[number].terms
    sources = [source for term in terms for source in term.points_with_mass(last)]
    active = (source.at for source in sources if sample(source.rate, {"t": last}).any())
    return list(active) if case.grid.dimension > 1 else []


def at_point_source(case: Case, number: int, point: Sequence[Any]) -> bool:
    """True if one of the `singular_points` feeds this grid point."""
    neighbours = map(case.grid.neighbours, singular_points(case, number))
    return any(tuple(point) in dict(fed) for fed in neighbours)


def invariant_axes(setup: SimulationSetup, state: Sequence[Array]) -> list[bool]:
    """For each axis, true if it has few cells and neither input nor solution varies along it."""
    case, flags = setup.case, []
    formulas = [formula for _, formula in case.formulas()] + [f.initial for f in case.fields]
    for k, axis in enumerate(case.grid.axes):
        flags.append(
            axis.cells < _ENOUGH_CELLS
            and not any(axis.name in formula.names for formula in formulas)
            and all(
                np.ptp(values, axis=k).max() <= _CONSTANT * abs(values).max() for values in state
            )
        )
    return flags


def staircase_shapes(case: Case) -> list[Expr]:
    """The formulas whose edges the grid moves to whole cells: a solid, and fixed zones.

    A source that depends on the field and acts in a zone may hold whole cells too.
    """
    shapes = [] if case.grid.solid is None else [number(case.grid.solid)]
    shapes += [number(zone.where) for f in case.fields if f.fixed for zone in f.fixed.zones]
    reactions = (field.source for field in case.fields if field.symbol in field.source.names)
    return shapes + [rate for rate in reactions if jumps_with(rate, case.grid.names)]


def _has_interfaces(case: Case) -> bool:
    """True if the case has a solid, a fixed zone, or a coefficient that jumps in space."""
    terms = [term for f in case.fields for term in (*f.diffusion, f.storage, f.source)]
    terms += case.flow.conductivity if case.flow else ()
    return bool(staircase_shapes(case)) or any(jumps_with(term, case.grid.names) for term in terms)


def choose_ratios(mode: TimeMode, invariant: Sequence[bool]) -> tuple[float, float]:
    """The two ratios by which the cells are widened for the error estimate."""
    case = mode.case
    varying = [
        axis for axis, constant in zip(case.grid.axes, invariant, strict=True) if not constant
    ]
    fewest = min(varying, key=lambda axis: axis.cells, default=None)
    # Nested grids are the most likely to put an interface in the same place.
    if _has_interfaces(case) and all(a.cells % 4 == 0 and a.cells > _ENOUGH_CELLS for a in varying):
        return 2, 4
    if fewest and fewest.cells >= _MANY_CELLS and _is_large(case.grid):
        return 2, 4
    if fewest is None or fewest.cells >= _ENOUGH_CELLS:
        return mode.coarsening_ratios[case.grid.dimension - 1]
    if fewest.cells < _MIN_CELLS:
        raise NoCoarseRunError(notices.accuracy.too_few_cells(fewest.name))
    return (1.7, 2.7) if fewest.cells >= 8 and case.grid.dimension > 1 else (1.45, 2.2)


def unresolved_input(setup: SimulationSetup) -> Notice | None:
    """Report input that falls between the points or the steps, which coarser grids miss too.

    Diffusion, sources and boundary values are not checked, because they are averaged onto the grid.
    """
    case, grid = setup.case, setup.case.grid
    hidden = [
        _between_points(grid, case.fields[k].initial, averages)
        for k, averages in rough_initial_averages(case).items()
    ]
    missed = any(warning.code == "initial-mass-missed" for warning in setup.case_warnings)
    if any(hidden) or (_is_large(grid) and missed):
        return notices.accuracy.feature_between_points("initial")
    moment = {"t": case.time.end / 2}
    formulas = {"grid.solid": [] if grid.solid is None else [number(grid.solid)]}
    formulas["equation.speed"] = [
        substitute(speed, moment | {item.symbol: span.high})
        for item, span in zip(case.fields, setup.scan.ranges, strict=True)
        for speed in item.speed
    ]
    cells = _control_volumes(grid)
    for name, candidates in formulas.items():
        for formula in dict.fromkeys(item for item in candidates if item.names <= set(grid.names)):
            rough = formula.names and may_be_rough(formula, cells)
            if rough and _between_points(grid, formula, cell_averages(formula, cells).values):
                return notices.accuracy.feature_between_points(name)
    if setup.mode.imposed_dt > _MAX_STEP_RATIO * setup.scan.forcing.max_dt:
        return notices.accuracy.forcing_unresolved()
    return None


def _between_points(grid: Grid, formula: Expr, averages: Array) -> bool:
    """True if some cell average lies outside the range of the point values around it."""
    # The boundaries count as points, or a profile that is steep there would look like a feature.
    ends = [[a.points[-1], a.points[0]] if a.periodic else [a.low, a.high] for a in grid.axes]
    positions = [[first, *a.points, last] for a, (first, last) in zip(grid.axes, ends, strict=True)]
    low = high = sample(formula, dict(zip(grid.names, np.ix_(*positions), strict=True)))
    for k, axis in enumerate(grid.axes):
        around = np.arange(axis.size) + np.array([[0], [1], [2]])
        low, high = np.fmin.reduce(low.take(around, k), k), np.fmax.reduce(high.take(around, k), k)
    span = np.ptp(np.concatenate([values[np.isfinite(values)] for values in (low, high, averages)]))
    return bool(
        np.maximum(averages - high, low - averages).max()
        > _MIN_FEATURE * span + 1e-12 * abs(averages).max()
    )
