"""The least-squares objective: a case's residuals and their Jacobian, given its parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from transportcli import cost
from transportcli.casefile.load import vary
from transportcli.casefile.toml_parsing import Changes
from transportcli.diagnostics.observations import Observations
from transportcli.formula.operations import Array
from transportcli.frozen import frozen
from transportcli.kernels.backend import Backend
from transportcli.model.case import Case
from transportcli.model.errors import CaseError
from transportcli.results.observations import SeriesResiduals
from transportcli.simulation.setup import SimulationSetup
from transportcli.studies.evaluation import Failure, Parameters
from transportcli.studies.evaluation.runs import ParametricRuns
from transportcli.studies.fit.run_log import RunLog
from transportcli.timestepping.solver_interface import Solver

# Heuristics.
_DIFFERENCE = 1e-4  # relative: far above round-off and Newton's tolerance, and still linear
_LONG_DIFFERENCE = 0.05  # relative: for a parameter that the short difference does not detect
_STEP_SLACK = 1.05  # a reused time step may be this many times longer than the automatic one
_MAX_WORK_RATIO = 30  # a trial may take this many times the work of the best one
_FEW_STEPS = 10_000  # the best trial counts as at least this many explicit steps


class TrialError(Exception):
    """The case cannot be run with these parameter values. The message says why."""


@frozen
class Trial:
    """One successful run. Its `cost` is the sum of the squared, weighted residuals."""

    values: Array
    setup: SimulationSetup
    series: list[SeriesResiduals]
    residuals: Array

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


@dataclass
class RunCounter:
    """Starts and counts the runs of a fit, on all of its grids."""

    backend: Backend
    poll: Callable[[], None] = lambda: None  # may raise KeyboardInterrupt
    runs: int = 0
    failures: list[str] = field(default_factory=list)
    log: RunLog | None = None  # for --resume

    def start(self, runs: ParametricRuns, setup: SimulationSetup) -> Solver:
        self.runs += 1
        return runs.start(setup.mode, [Observations])


class Objective:
    """Evaluates the residuals of one case on one grid, and keeps the best trial."""

    def __init__(self, case: Case, counter: RunCounter) -> None:
        self.case, self.counter = case, counter
        free = case.measurements.fit_parameters
        self.low = np.array([entry.low for entry in free])
        self.high = np.array([entry.high for entry in free])
        self.count = sum(len(entry.points) for entry in case.measurements.observed)
        self.best: Trial | None = None
        self._runs: dict[Hashable, ParametricRuns] = {}  # by the keys that fix the method

    def at(self, values: Array) -> Trial | None:
        """Run the case. Returns None if the values are refused or the run fails."""
        if self.best and np.allclose(values, self.best.values, rtol=1e-14, atol=0):
            return self.best
        try:
            trial = self._run(values)
        except TrialError as error:
            self.counter.failures.append(str(error))
            return None
        if self.best is None or trial.cost < self.best.cost:
            self.best = trial
        return trial

    def jacobian(self, base: Trial, magnitudes: Array) -> Array:
        """The Jacobian by one-sided finite differences. A column is NaN if its runs fail.

        The method and the time steps of `base` are reused, because a change in them would make the
        residuals jump.
        """
        # SciPy's integrators choose their own steps, and that noise needs a longer difference.
        relative_step = max(_DIFFERENCE, 3 * math.sqrt(base.setup.mode.rtol))
        columns = []
        for k, size in enumerate(magnitudes):
            column = self._difference(base, k, relative_step * size)
            if not column.any():
                # The edge of a box moves nothing until it passes a point of the grid.
                column = self._difference(base, k, _LONG_DIFFERENCE * size)
            columns.append(column)
        return np.column_stack(columns)

    def _difference(self, base: Trial, k: int, step: float) -> Array:
        """Column k by a forward difference, or a backward one at a bound or after a failure."""
        step = min(step, (self.high[k] - self.low[k]) / 2)
        for signed in (step, -step):
            values = base.values.copy()
            values[k] += signed
            if self.low[k] <= values[k] <= self.high[k]:
                try:
                    perturbed = self._run(values, base.setup)
                except TrialError as error:
                    self.counter.failures.append(str(error))
                else:
                    return (perturbed.residuals - base.residuals) / signed
        return np.full(self.count, np.nan)

    def _runs_with(self, method: Changes) -> ParametricRuns:
        if (key := tuple(method.items())) not in self._runs:
            case = vary(self.case, method)
            self._runs[key] = ParametricRuns(case, Parameters.to_fit(case), self.counter.backend)
        return self._runs[key]

    def _run(self, values: Array, base: SimulationSetup | None = None) -> Trial:
        """One trial, with the method and the numbers of steps of `base` if there is one."""
        self.counter.poll()
        try:
            runs = self._runs_with(base.mode.method_keys if base else {})
            setup = SimulationSetup(runs.plan(values.tolist()))
        except CaseError as error:
            raise TrialError(Failure.refusal(error).reason) from None
        return self._trial(values, runs, self._with_steps_of(base, setup) if base else setup)

    @staticmethod
    def _with_steps_of(base: SimulationSetup, setup: SimulationSetup) -> SimulationSetup:
        if setup.mode.chooses_dt and len(setup.mode.segments) == len(base.mode.segments):
            # The intervals end at jumps in the forcing, which may move with a parameter.
            segments = tuple(
                planned._replace(steps=fixed.steps, dt=(planned.end - planned.start) / fixed.steps)
                for planned, fixed in zip(setup.mode.segments, base.mode.segments, strict=True)
            )
            if all(
                new.dt < _STEP_SLACK * planned.dt
                for new, planned in zip(segments, setup.mode.segments, strict=True)
            ):
                return replace(setup, mode=replace(setup.mode, segments=segments))
        return setup

    def _trial(self, values: Array, runs: ParametricRuns, setup: SimulationSetup) -> Trial:
        """Raises TrialError if the run is unstable, too costly, or misses an observation."""
        if not setup.stability.stable and not self.case.allow_unstable:
            hint = (
                ""
                if setup.mode.chooses_dt
                else "; remove the step from [time], and a stable one is chosen for you"
            )
            raise TrialError(f"the run would be unstable{hint}")
        min_work = cost.explicit_work(setup.mode.unknowns, _FEW_STEPS)
        affordable = (
            _MAX_WORK_RATIO * max(work(self.best.setup), min_work) if self.best else math.inf
        )
        allowed = affordable * setup.mode.steps / work(setup) if setup.mode.steps else math.inf
        if setup.mode.steps > allowed:
            raise TrialError(f"the run would take {setup.mode.steps:.3g} steps")
        log = self.counter.log
        key = repr([self.counter.runs, values.tolist(), setup.case.grid.shape, setup.mode.steps])
        if log is None:
            return self._solve(values, runs, setup, allowed)
        if (earlier := log.find(key)) is not None:
            self.counter.runs += 1
            if isinstance(earlier, str):
                raise TrialError(earlier)
            residuals = np.concatenate([item.residuals for item in earlier])
            return Trial(values.copy(), setup, list(earlier), residuals)
        try:
            trial = self._solve(values, runs, setup, allowed)
        except TrialError as error:
            log.add(key, str(error))
            raise
        log.add(key, trial.series, curves=self.best is None or trial.cost < self.best.cost)
        return trial

    def _solve(
        self, values: Array, runs: ParametricRuns, setup: SimulationSetup, allowed: float
    ) -> Trial:
        """Solve the case, in at most twice the `allowed` number of steps."""
        solver = self.counter.start(runs, setup)
        solver.on_long_steps(self.counter.poll)
        for _ in solver.run():
            self.counter.poll()
            if solver.progress.steps > 2 * allowed:
                raise TrialError(f"the run would take over {solver.progress.steps} steps")
        observations = solver.diagnostics.find(Observations)
        series = observations.residuals(solver) if observations else []
        residuals = np.concatenate([item.residuals for item in series])
        if len(residuals) != self.count:
            raise TrialError("some observations fall outside the run")
        if solver.progress.status == "blew-up" or not (abs(residuals) < 1e150).all():
            raise TrialError("the run cannot be finished")
        return Trial(values.copy(), setup, series, residuals)


def work(setup: SimulationSetup) -> float:
    return setup.mode.work(setup.mode.steps)
