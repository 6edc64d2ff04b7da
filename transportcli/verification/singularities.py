"""Results whose true value is infinite, so that no grid can give them.

In 2D and 3D, a field is infinite at a point source, and the head at a well. After a jump in the
field, the diffusive flux through it is proportional to 1/sqrt(t). Beside a jump along a Dirichlet
boundary it is proportional to 1/distance, whose integral diverges too.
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
from transportcli.mesh.grid import BOUNDARY_NAMES
from transportcli.model.case import Case, CrossSection, Field
from transportcli.notices import Notice
from transportcli.results.reported import ReportedNumber
from transportcli.simulation.setup import SimulationSetup
from transportcli.spatial.data_bounds import boundary_points
from transportcli.verification.resolution_checks import singular_points

_MISMATCH = 1e-6  # a judgement: values that differ by a smaller fraction do not form a jump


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
    values = with_derived(setup.problem, case.time.end, state)[number.field]
    point = np.unravel_index(getattr(np, f"nanarg{number.keys[2]}")(values), values.shape)
    return reason if any(point in dict(case.grid.neighbours(at)) for at in points) else None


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
    sides = set(_sides_with_jumps(case, field, times))
    if keys[0] == "sections":
        section = case.output.sections[keys[1]]
        sudden = keys[3] == "peak_rate" and not case.time.seeks_steady_state
        if sudden and _is_near(case, section, list(_sudden_jumps(case, field, section.axis))):
            return notices.accuracy.flux_at_sudden_jump()
        axis = case.grid.axes[section.axis]
        ends = [(axis.low, axis.high)[end] for k, end in sides if k == section.axis]
        crosses = _is_near(case, section, ends)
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


def _sides_with_jumps(case: Case, field: Field, times: Array) -> Iterator[tuple[int, int]]:
    """Each axis and end whose Dirichlet value jumps along the boundary, or at a corner."""
    grid = case.grid
    held = [(k, end, part) for k, end, part in field.boundaries() if part.fixes_value]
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
