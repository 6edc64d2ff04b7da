"""Steady solver: pseudo-transient continuation, with backward Euler steps of growing length.

An infinite step is Newton's method on L(u) = 0. Finite steps conserve the mass in a closed domain.
If there are several steady states, they tend to the one that time stepping would reach.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transportcli import notices
from transportcli.formula.operations import Array
from transportcli.notices import Notice
from transportcli.schemes.integrators import TERMS
from transportcli.spatial.semidiscretization import Semidiscretization
from transportcli.timestepping.nonlinear.stage_solver import StageSolver
from transportcli.timestepping.step_schedule import StepSchedule
from transportcli.timestepping.stepper import StepError

# All thresholds in this module are heuristics. Steps are in units of an explicit step.
_INFINITE = 1e13  # a step this long is in effect Newton's method on L(u) = 0
_LONG = 1e6
_FIRST_SINGULAR = 1e4  # the first step if the steady operator may be singular
_SHORTEST = 1e-3
_TOLERANCE = 1e-11  # for the relative change in one step
_STALLED = 1e-7  # a relative change this small that no longer shrinks is round-off
_EPSILON = float(np.finfo(float).eps)
_SCALE_FLOOR = 1e-3  # a field's magnitude counts as at least this fraction of its bound
_UNBOUNDED = 1e100
_MAX_STEPS, _MAX_FAILURES = 3000, 30
_MAX_IMBALANCE = 0.01  # a net rate below this fraction of the gross rate is discretisation error


class NoSteadyStateError(StepError):
    def __init__(self, warning: Notice) -> None:
        super().__init__(warning)
        self.warning = warning


class SteadyState(NamedTuple):
    values: Array  # the system's unknowns
    steps: int
    note: Notice | None = None


class PseudoTransientContinuation:
    """Solves L(u, t) = 0 at a fixed time t."""

    def __init__(self, system: Semidiscretization, schedule: StepSchedule) -> None:
        self.system, self.workspace, self.schedule = system, system.workspace, schedule
        self.newton = StageSolver(system, schedule, TERMS)
        self.runs = 5 * self.newton.runs
        # About the length of a stable explicit step.
        self.unit = 1 / (schedule.method.total_rate or 1 / system.problem.time.end)

    def solve(self, time: float = 0.0) -> SteadyState:
        """Iterate from the current state. Raises NoSteadyStateError if no steady state is found."""
        values, count = self.system.unknowns(self.workspace.state), len(self.system.problem.fields)
        # Unless a boundary condition fixes the level of each field, the operator can be singular.
        h = self.unit * (_INFINITE if self.system.problem.anchored else _FIRST_SINGULAR)
        # While the sources cause growth, a long step could converge to an unstable steady state.
        growth = self.schedule.method.scan.reaction.growth
        longest = 0.5 / growth if growth else np.inf
        last, rate, elapsed, shrinking = np.inf, np.zeros(1), 0.0, 0
        failures = 0
        floors = [_SCALE_FLOOR * max(abs(s.low), abs(s.high)) for s in self.schedule.problem.ranges]
        for step in range(1, _MAX_STEPS):
            h = min(h, longest, self.unit * _INFINITE)
            try:
                new = self.newton.solve(values, values, time, h, h)
            except StepError as error:
                h /= 1e3 if h > _LONG * self.unit else 10
                failures += 1
                if h < _SHORTEST * self.unit or (failures > _MAX_FAILURES and not shrinking):
                    warning = notices.runs.steady_solve_failed(str(error), longest < np.inf)
                    raise NoSteadyStateError(warning) from None
                continue
            if not abs(new).max() < _UNBOUNDED:
                raise NoSteadyStateError(notices.runs.steady_solve_unbounded())
            sizes = np.maximum(abs(new), abs(values)).reshape(-1, count).max(axis=0)
            sizes = np.maximum(sizes, floors)
            change = float((abs(new - values).reshape(-1, count) / (sizes + 1e-300)).max())
            values, last_rate, rate, elapsed = new, rate, (new - values) / h, elapsed + h
            at_limit = h >= min(longest, self.unit * _INFINITE)
            # Converged: the change is tiny or stalls at round-off, and not because h is short.
            if (
                (change < _TOLERANCE or _STALLED > change > last / 2)
                and longest == np.inf
                and (at_limit or change < last / 10 < np.inf)
            ):
                return SteadyState(values, step)
            # If no level is fixed, longer steps would only magnify the round-off in the rates.
            if (
                longest == np.inf
                and not self.system.problem.anchored
                and h >= self.unit * _LONG
                and change < min(_STALLED, _EPSILON * h / self.unit)
            ):
                return SteadyState(values, step)
            # The solution drifts at a constant rate, so longer steps would not settle it.
            if (
                longest == np.inf
                and change > _STALLED
                and abs(rate - last_rate).max() < _STALLED * abs(rate).max()
                and h >= self.unit * _LONG
            ):
                return self._remove_drift(SteadyState(values, step), rate, elapsed, time)
            shrinking = shrinking + 1 if change <= last else 0
            if shrinking > 3 and change < 1e-3:
                longest = np.inf
            # Lengthen the step unless it already reduces the change tenfold.
            h *= 100 if change > last / 10 or last == np.inf or change < _TOLERANCE else 1
            last = change
        raise NoSteadyStateError(notices.runs.steady_solve_not_converged())

    def _remove_drift(
        self, result: SteadyState, rate: Array, elapsed: float, time: float
    ) -> SteadyState:
        """Handle a solution that rises or falls at a constant rate.

        In a linear problem, a small drift is a discretisation error in the compatibility condition,
        and is subtracted. Otherwise there is no steady state.
        """
        problem, system = self.system.problem, self.system
        forcing = system.rhs(self.newton.operator, np.zeros_like(rate), time).reshape(system.shape)
        shaped = rate.reshape(system.shape)
        nets = [problem.grid.integral(shaped[..., k]) for k in range(len(problem.fields))]
        k = int(np.argmax(np.abs(nets)))
        gross = problem.grid.integral(abs(forcing[..., k]))
        if abs(nets[k]) > _MAX_IMBALANCE * gross or not self.newton.jacobian.linear:
            raise NoSteadyStateError(
                notices.runs.no_steady_balance(problem.fields[k].name, nets[k] > 0)
            )
        state = SteadyState(result.values - elapsed * rate, result.steps)
        if not abs(nets[k]) > 1e-9 * gross:
            return state
        note = notices.runs.imbalance_removed(problem.fields[k].name, abs(nets[k]) / gross)
        return state._replace(note=note)

    def adopt(self, values: Array, time: float = 0.0) -> None:
        """Make `values` the state, and fill the budget with its fluxes over one `unit` of time."""
        workspace, system = self.workspace, self.system
        state = [view.copy() for view in system.fields(values, time)]
        values = system.unknowns(state)
        for array in system.budget.arrays.values():
            array[...] = 0
        rate = system.rhs(self.newton.operator, values, time, self.unit, 1)
        system.accept_step(values, (values + rate)[system.dirichlet_dofs], time)
        for view, field in zip(workspace.state, state, strict=True):
            view[...] = field
