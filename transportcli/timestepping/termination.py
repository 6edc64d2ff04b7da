"""The final status of a run, and the warnings about how it ended."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from transportcli import notices
from transportcli.casefile import suggested_overrides
from transportcli.casefile.load import vary
from transportcli.casefile.toml_parsing import Changes
from transportcli.formula.evaluate import evaluate
from transportcli.formula.operations import Array
from transportcli.model.case import Case, Field
from transportcli.model.errors import CaseError
from transportcli.spatial.hyperbolicity import complex_waves, has_complex_speeds
from transportcli.timestepping.run_state import RunState
from transportcli.timestepping.step_schedule import StepSchedule
from transportcli.timestepping.stepper import StepError

Failure = StepError | Literal["overflow", "short-step"]  # why a step cannot be taken
_BLOW_UP = 1e10  # a heuristic: growth by this factor over the field's scale is a blow-up
_SHOCK_JUMP = 0.2  # a heuristic: a jump of this fraction of the range between points is a shock
_SHOCK_SLOPE = 8  # a heuristic for coarse grids: it must also be this many times range/points
_LONGER = 10  # times time.end: a guess at how long an unsettled run still needs


def stop(
    schedule: StepSchedule, progress: RunState, state: Sequence[Array], failure: Failure
) -> None:
    """End the run because its next step cannot be taken, and add a warning with the cause."""
    progress.status, time = "blew-up", schedule.problem.time.absolute(progress.time)
    if location := _unphysical(schedule, progress.time, state):
        warning = notices.runs.unphysical_state(time, location, _robust_scheme(schedule))
    elif failure == "overflow" and (location := _singular_storage(schedule, progress.time, state)):
        warning = notices.runs.storage_not_invertible(time, location)
    elif isinstance(failure, StepError):
        progress.unsolved = True
        warning = notices.runs.step_not_solved(time, str(failure), _automatic_step(schedule))
    elif schedule.stable and any(field.system for field in schedule.problem.fields):
        warning = notices.runs.unphysical_step(time, _robust_scheme(schedule))
    else:
        changes = _automatic_step(schedule) if schedule.stable else {}
        warning = notices.runs.blow_up(time, failure == "overflow", changes)
    progress.warnings.append(warning)


def _automatic_step(schedule: StepSchedule) -> Changes:
    """Suggest an automatic implicit step, which unlike a fixed one is halved when it fails."""
    if schedule.chooses_dt or not schedule.integrator.solves_systems:
        return {}
    return suggested_overrides.automatic_step(schedule.problem.case)


def _robust_scheme(schedule: StepSchedule) -> Changes:
    """Suggest Rusanov's scheme with an automatic step, unless the run already uses both."""
    if schedule.scheme.name == "rusanov" and schedule.chooses_dt:
        return {}
    return suggested_overrides.switch_scheme(schedule.problem.case, "rusanov")


def _reach_steady_state(schedule: StepSchedule) -> Changes:
    """Solve for the steady state if the case allows that, and otherwise run for longer."""
    case = schedule.problem.case
    direct = {"time.steady": True} | suggested_overrides.remove(
        case, "output", ("times", "history")
    )
    for method in (
        suggested_overrides.use_integrator(case, None),
        suggested_overrides.remove(case, "scheme"),
    ):
        if _accepts(case, direct | method):
            return direct | method
    longer: Changes = {"time.end": case.time.absolute(_LONGER * case.time.end)}
    # With a fixed number of steps, a longer run would have longer steps.
    longer |= (
        {"time.dt": case.time.dt} if suggested_overrides.remove(case, "time", ["steps"]) else {}
    )
    return longer


def _accepts(case: Case, changes: Changes) -> bool:
    try:
        vary(case, changes)
    except CaseError:
        return False
    return True


def _unphysical(schedule: StepSchedule, time: float, state: Sequence[Array]) -> str | None:
    """Describe a state at which a system has complex wave speeds; None if there is none."""
    problem = schedule.problem
    if not (firsts := {field.system[0] for field in problem.fields if field.system}):
        return None
    inputs = (
        problem.grid.coordinates() | {"t": time} | dict(zip(problem.symbols, state, strict=True))
    )
    suspect = any(evaluate(has_complex_speeds(problem, first), inputs).any() for first in firsts)
    return complex_waves(problem, inputs) if suspect else None


def _singular_storage(schedule: StepSchedule, time: float, state: Sequence[Array]) -> str | None:
    """Describe where linked fields are hardest to recover, unless a field has already blown up."""
    pairs = zip(state, schedule.problem.ranges, strict=True)
    exploded = any(abs(values).max() > _BLOW_UP * span.scale for values, span in pairs)
    if exploded or not (schedule.stable and schedule.problem.storage_groups):
        return None
    from transportcli.spatial.coupled_storage import nearly_singular_state

    return nearly_singular_state(schedule.problem, time, state)


def _has_shock(field: Field, values: Array) -> bool:
    """True if a field has a jump, a speed that depends on itself, and no diffusion."""
    if field.diffuses or not any(field.symbol in speed.names for speed in field.speed):
        return False
    jumps = (np.nan_to_num(abs(np.diff(values, axis=k))).max() for k in range(values.ndim))
    span = np.nanmax(values) - np.nanmin(values)
    return bool(max(jumps) > max(_SHOCK_JUMP, _SHOCK_SLOPE / min(values.shape)) * span > 0)


def conclude(
    schedule: StepSchedule, progress: RunState, state: Sequence[Array], stable: bool
) -> None:
    """Check the final state for a blow-up, a non-conservative shock or a missed steady state."""
    problem, ranges = schedule.problem, schedule.problem.ranges
    if progress.status == "ok" and (location := _unphysical(schedule, progress.time, state)):
        progress.status = "blew-up"
        progress.warnings.append(
            notices.runs.unphysical_state(None, location, _robust_scheme(schedule))
        )
    # With no sources or boundary fluxes, only an instability can make a solution this large.
    forced = problem.has_sources or any(
        part.feeds
        for field in problem.fields
        for part in (*(boundary for *_, boundary in field.boundaries()), *field.surface.each)
    )
    forced |= any(field.storage_varies for field in problem.fields)
    coupled = max(span.scale for span in ranges) if any(f.system for f in problem.fields) else 0
    if not (stable and forced) and any(
        abs(values).max() > _BLOW_UP * max(span.scale, coupled)
        for values, span in zip(state, ranges, strict=True)
    ):
        progress.status = "blew-up"
    for field, values in zip(problem.fields, state, strict=True):
        advective = progress.status == "ok" and problem.advective
        if advective and _has_shock(field, problem.grid.in_domain(values)):
            progress.warnings.append(notices.runs.nonconservative_shock(field.name))
    if problem.time.steady and progress.status == "ok":
        progress.warnings.append(notices.runs.not_yet_steady(_reach_steady_state(schedule)))
