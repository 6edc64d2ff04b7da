"""Results whose true value is infinite, so that no grid can give them.

In 2D and 3D, a field is infinite at a point source, and the head at a well. After a jump in the
field, the diffusive flux through it is proportional to 1/sqrt(t). Beside a jump along a Dirichlet
boundary it is proportional to 1/distance, whose integral diverges too. Without diffusion, mass
collects at a point where the flow stops. Growth on finer grids alone proves none of these, because
a finite result that is under-resolved grows too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from transportcli import notices
from transportcli.diagnostics.norms_and_scales import with_derived
from transportcli.formula.breakpoints import breakpoints
from transportcli.formula.calculus import jumps_with
from transportcli.formula.evaluate import evaluate, sample
from transportcli.formula.expr import number as as_number
from transportcli.formula.operations import Array
from transportcli.mesh.grid import BOUNDARY_NAMES, Axis
from transportcli.model.boundary import BoundaryCondition
from transportcli.model.case import Case, CrossSection, Field
from transportcli.model.sources import PointSource
from transportcli.notices import Notice
from transportcli.results.reported import ReportedNumber
from transportcli.simulation.setup import SimulationSetup
from transportcli.spatial.data_bounds import boundary_points
from transportcli.verification.resolution_checks import singular_points

_MISMATCH = 1e-6  # a judgement: values that differ by a smaller fraction do not form a jump
_BESIDE = 1e-9  # of an axis: the distance from a jump at which its two sides are sampled
_SAME_CELL = (
    0.51  # in cells: the largest distance from a source to its nearest point, with a margin
)


def at_active_source(
    setup: SimulationSetup, state: Sequence[Array], number: ReportedNumber
) -> Notice | None:
    """The reason why a number is infinite, if it is read at a source that is active at the end."""
    case, names = setup.case, [field.name for field in setup.case.fields]
    if number.kind not in ("value", "dose") or case.grid.dimension == 1:
        return None
    if number.field in names:
        points = singular_points(case, names.index(number.field))
        reason = notices.accuracy.value_at_point_source()
    elif number.field == "head" and case.flow:
        last = {"t": case.time.end * (1 - 1e-9)}
        points = [well.at for well in case.water_points if sample(well.rate, last) != 0]
        reason = notices.accuracy.head_at_well()
    else:
        return None
    if number.keys[0] == "probes":
        return reason if case.output.probes[number.keys[1]] in points else None
    point = _extreme_point(setup, state, number)
    return reason if any(point in dict(case.grid.neighbours(at)) for at in points) else None


def _extreme_point(
    setup: SimulationSetup, state: Sequence[Array], number: ReportedNumber
) -> tuple[int, ...]:
    """The grid point at which a field has its `min` or `max`."""
    values = with_derived(setup.problem, setup.case.time.end, state)[number.field]
    flat = getattr(np, f"nanarg{number.keys[2]}")(values)
    return tuple(map(int, np.unravel_index(flat, values.shape)))


def cause_of_growth(
    setup: SimulationSetup, state: Sequence[Array], number: ReportedNumber
) -> Notice | None:
    """A singularity at the place of a number that keeps growing on finer grids, if there is one."""
    case, keys, times = setup.case, number.keys, setup.scan.forcing.times
    if keys[0] == "flow" and case.flow:
        jumps = _sides_with_jumps(case, case.flow.conditions, times)
        sides = {BOUNDARY_NAMES[k][end] for k, end in jumps}
        crosses = keys[3] in sides if keys[2] == "boundaries" else sides and len(keys) == 3
        return notices.accuracy.jump_along_boundary() if crosses else None
    if number.kind not in ("value", "dose"):
        return None
    if keys[0] == "probes":
        place = case.output.probes[keys[1]]
    else:
        point = zip(case.grid.axes, _extreme_point(setup, state, number), strict=True)
        place = tuple(axis.points[i] for axis, i in point)

    def is_singular_here(source: PointSource) -> bool:
        radial = case.grid.geometry != "cartesian" and source.at[0] == 0
        offsets = map(_cells_between, case.grid.axes, source.at, place)
        return (radial or case.grid.dimension > 1) and max(offsets) < _SAME_CELL

    if number.field == "head" and case.flow:
        at_well = any(map(is_singular_here, case.water_points))
        return notices.accuracy.head_at_well() if at_well else None
    formula = case.output.derived.get(number.field)
    for field in case.fields:
        if field.name == number.field or (formula is not None and field.symbol in formula.names):
            if any(map(is_singular_here, field.point_loads)):
                return notices.accuracy.value_at_point_source()
            if not (field.diffuses or case.advective) and _flow_stops(case, field, place, times):
                return notices.accuracy.mass_collects()
    return None


def _cells_between(axis: Axis, first: float, second: float) -> float:
    return float(np.ptp(axis.in_cells(np.array([first, second]))))


def _flow_stops(case: Case, field: Field, place: Sequence[float], times: Array) -> bool:
    """True if the flow arrives at a place with a speed other than 0, and cannot go on.

    It then meets a wall, the origin of a radial grid, or a jump to a speed of 0 or the other sign.
    """
    for k, (axis, speed) in enumerate(zip(case.grid.axes, field.speed, strict=True)):
        if not speed.names <= {*case.grid.names, "t"}:
            continue
        ends = (axis.low, axis.high)
        stops = [ends[end] for j, end, part in field.boundaries() if j == k and part.sets_flux]
        stops += [0.0] * (k == 0 and case.grid.geometry != "cartesian" and axis.low == 0)
        if jumps_with(speed, [axis.name]):
            stops += list(breakpoints([speed], axis.name, *ends))
        line = dict(zip(case.grid.names, place, strict=True)) | {"t": times[:, None]}
        for stop in (at for at in stops if _cells_between(axis, at, place[k]) <= 1):
            beside = stop + (_BESIDE * axis.length + axis.roundoff) * np.array([-1, 1])
            inside = (axis.low < beside) & (beside < axis.high)
            before, after = np.where(inside, sample(speed, line | {axis.name: beside}), 0).T
            least = _MISMATCH * np.nanmax(abs(sample(speed, line | {axis.name: axis.points})))
            if np.any((before >= 0) & (after <= 0) & (before - after > least)):
                return True
    return False


def cause_of_divergence(setup: SimulationSetup, number: ReportedNumber) -> Notice | None:
    """A singularity that explains why a number does not converge, if the case has one there.

    It is no fault of a number that does converge: it may be too weak for any grid to show.
    """
    case, keys, times = setup.case, number.keys, setup.scan.forcing.times
    field = next((field for field in case.fields if field.name == number.field), None)
    if field is None:
        return None
    if keys[0] == "probes" and keys[3] in ("peak", "means", "integral"):
        sources = [source.at for term in field.terms for source in term.points_with_mass(times)]
        at_source = case.grid.dimension > 1 and case.output.probes[keys[1]] in sources
        return notices.accuracy.value_at_point_source() if at_source else None
    if number.kind not in ("mass", "rate") or not field.diffuses:
        return None
    sides = set(_sides_with_jumps(case, field.conditions, times))
    if keys[0] == "sections":
        section = case.output.sections[keys[1]]
        sudden = keys[3] == "peak_rate" and not case.time.seeks_steady_state
        if sudden and _is_near(case, section, list(_sudden_jumps(case, field, section.axis))):
            return notices.accuracy.flux_at_sudden_jump()
        axis = case.grid.axes[section.axis]
        ends = [(axis.low, axis.high)[end] for k, end in sides if k == section.axis]
        crosses = _is_near(case, section, [*ends, *_jumps_at_edge(case, field, section)])
    elif keys[3:4] == ("boundaries",):
        crosses = any(BOUNDARY_NAMES[k][end] == keys[4] for k, end in sides)
    else:
        crosses = bool(sides) and keys[-1] in ("inflow", "outflow")
    return notices.accuracy.jump_along_boundary() if crosses else None


def _is_near(case: Case, section: CrossSection, positions: Sequence[float]) -> bool:
    """True if a section is within one cell of any of these positions along its normal."""
    axis = case.grid.axes[section.axis]
    cells = axis.in_cells(np.array(positions)) - axis.in_cells(np.array(section.position))
    return bool((abs(cells) < 1).any())


def _differ(first: Array, second: Array, where: Array) -> bool:
    size = max(abs(first).max(), abs(second).max())
    return bool((abs(first - second) * (where > 0) > _MISMATCH * size).any())


def _sudden_jumps(case: Case, field: Field, k: int) -> Iterator[float]:
    """The positions along axis k at which the field has a jump at some instant."""
    axis, zones = case.grid.axes[k], field.fixed.zones if field.fixed else ()
    formulas = [field.initial, *(as_number(zone.where) for zone in zones)]
    jumping = (formula for formula in formulas if jumps_with(formula, [axis.name]))
    yield from breakpoints(jumping, axis.name, axis.low, axis.high)
    for normal, end, part in field.boundaries():
        if normal == k and part.fixes_value:
            start = boundary_points(case, k, end, np.zeros(1))
            values = (evaluate(f, start) for f in (part.value, field.initial, part.share))
            if jumps_with(part.value * part.share, ["t"]) or _differ(*values):
                yield (axis.low, axis.high)[end]


def _jumps_at_edge(case: Case, field: Field, section: CrossSection) -> Iterator[float]:
    """Along a section's normal, the jumps of the Dirichlet values on the boundaries it touches."""
    axis = case.grid.axes[section.axis]
    for k, end, part in field.boundaries():
        (low, high), across = section.bounds[k], case.grid.axes[k]
        touches = k != section.axis and (low <= across.low, high >= across.high)[end]
        if touches and part.fixes_value and jumps_with(part.value, [axis.name]):
            yield from breakpoints([part.value], axis.name, axis.low, axis.high)


def _sides_with_jumps(
    case: Case, conditions: Sequence[Sequence[BoundaryCondition]], times: Array
) -> Iterator[tuple[int, int]]:
    """Each axis and end whose Dirichlet value jumps along the boundary, or at a corner."""
    grid = case.grid
    sides = ((k, *side) for k, pair in enumerate(conditions) for side in enumerate(pair))
    held = [(k, end, part) for k, end, side in sides for part in side.each if part.fixes_value]
    for k, end, part in held:
        if jumps_with(part.value, set(grid.names) - {grid.names[k]}):
            yield k, end
        for j, other_end, other in held:
            if (j, other_end) == (k, end) and other.value is not part.value:
                yield k, end
            elif j != k:
                axis, corner = grid.axes[j], boundary_points(case, k, end, times)
                corner[axis.name] = (axis.low, axis.high)[other_end]
                formulas = (part.value, other.value, part.share * other.share)
                if _differ(*(evaluate(formula, corner) for formula in formulas)):
                    yield k, end
