"""The time modes: fixed steps, automatic steps, adaptive integrators and steady solves.

The solvers are imported on demand, because `check-cfl` needs none and most runs need no SciPy.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from transportcli import cost, notices
from transportcli.casefile.toml_parsing import Changes
from transportcli.formula.expr import symbol
from transportcli.kernels.backend import Backend
from transportcli.model import limits
from transportcli.model.case import Case
from transportcli.model.errors import Invalid
from transportcli.model.timing import SteadyTiming
from transportcli.simulation.checks.positivity import preserved_bounds
from transportcli.simulation.defaults import steady_method, transient_method
from transportcli.simulation.end_time import with_end_time
from transportcli.simulation.integrator_choice import CONTROLLED, Outlook, cheapest_method, is_open
from transportcli.simulation.time_mode import NO_STEP, TimeMode
from transportcli.spatial.grid_problem import GridProblem
from transportcli.spatial.storage_law import StorageLaw
from transportcli.stability.assessment import StabilityReport, assess, with_long_time_reactions
from transportcli.stability.frozen_coefficients import CoefficientScan
from transportcli.stability.local_steps import with_local_steps
from transportcli.stability.method import Method
from transportcli.stability.step_size import StepSizeRule, given_dt
from transportcli.timestepping.step_schedule import (
    StepSchedule,
    UniformSteps,
    fitted_steps,
    fixed_steps,
)

if TYPE_CHECKING:
    from transportcli.spatial.semidiscretization import Semidiscretization
    from transportcli.timestepping.diagnostic import Diagnostic
    from transportcli.timestepping.solver_interface import Solver
    from transportcli.timestepping.stepper import Stepper

# These thresholds are heuristics.
_FEW_EVENTS = 10  # jumps in the forcing, after each of which implicit steps may start small
_MAX_HALVINGS = (24, 8, 8)  # by dimension: each size of step needs its own factorisation
_AT_LIMIT = 0.7  # of the stability limit: a longer automatic step was set by that limit
_SAME_FACTOR = 1.2  # refinement factors within this ratio count as equal
_SAMPLES, _PROBE_SAMPLES = 50, 500  # samples of an adaptive integrator's solution
_FINEST_RTOL, _COARSEST_RTOL = 1e-13, 0.1


def plan_time(case: Case, shorter: int = 1, earlier: GridProblem | None = None) -> TimeMode:
    """Choose the method and the time mode. Raises CaseError if the case cannot be run.

    The case may share parts of its discretisation with an `earlier` problem.
    """
    return plan_scanned(CoefficientScan(GridProblem.of(with_end_time(case), earlier)), shorter)


def plan_scanned(scan: CoefficientScan, shorter: int = 1) -> TimeMode:
    if isinstance(scan.problem.time, SteadyTiming):
        return Steady.plan(steady_method(scan))
    return plan_method(cheapest_method(with_local_steps(transient_method(scan))), shorter)


def plan_method(method: Method, shorter: int = 1) -> TimeMode:
    """The time mode of a transient method."""
    scan = method.scan
    if method.integrator.controlled:
        return ControlledSteps.plan(method, shorter)
    if method.integrator.kind == "adaptive":
        return AdaptiveSteps.plan(method, shorter)
    speeds = (speed for formulas in scan.coefficients for speed in formulas.speed)
    if scan.problem.time.adapt and any(v.names & {"t", *scan.problem.symbols} for v in speeds):
        return CourantSteps.plan(method, shorter)
    return (FixedSteps if given_dt(scan) else AutomaticSteps).plan(method, shorter)


class _Steps(NamedTuple):
    """A schedule of steps, and the problem with its forcing averaged over them if necessary."""

    problem: GridProblem
    segments: list[UniformSteps]
    dt: float | None = None  # by default, the longest step of the schedule


class _Transient(TimeMode):
    """A mode that marches from the initial condition to the end time."""

    @classmethod
    def plan(cls, method: Method, shorter: int = 1) -> Self:
        case, fixed_dt = method.scan.problem.case, given_dt(method.scan)
        target, last = (fixed_dt or StepSizeRule(method).planned.dt) / shorter, case.time.end
        try:
            limits.STEPS.check(case.time.end / target, "the number of steps")
        except Invalid as error:
            raise case.origin.error("time.dt" if fixed_dt else "time.end", str(error)) from None
        problem, segments, dt = cls._steps(method, target)
        dt = dt or max(segment.dt for segment in segments)
        if method.integrator.name in ("euler", "leapfrog"):
            last -= segments[-1].dt * (0.5 if method.scheme.mid_step else 1)
        stability = cls._adjust_report(method, assess(method, dt, max(last, 0), method.limit))
        return cls(method, problem, dt, tuple(segments), stability)

    @staticmethod
    @abstractmethod
    def _steps(method: Method, dt: float) -> _Steps:
        """Divide the run into steps of about dt."""

    @staticmethod
    def _adjust_report(method: Method, report: StabilityReport) -> StabilityReport:
        """Adjust the report from `assess` for this mode."""
        return report

    def start(
        self, backend: Backend, times: Sequence[float] = (), diagnostics: Sequence[Diagnostic] = ()
    ) -> Solver:
        from transportcli.simulation.switching import SwitchingSolver
        from transportcli.timestepping.step_control import ControlledSolver
        from transportcli.timestepping.transient import TransientSolver

        if is_open(self.method):
            return SwitchingSolver(self, plan_method, backend, times, diagnostics)
        solver = ControlledSolver if self.integrator.controlled else TransientSolver
        return solver(self, self.monitor(), backend, times, self.stepper, diagnostics)


class FixedSteps(_Transient):
    """Steps of the size that the case gives. They are never changed, even if they are unstable."""

    @staticmethod
    def _steps(method: Method, dt: float) -> _Steps:
        scan = method.scan
        return _Steps(scan.problem.for_steps_of(dt), fixed_steps(dt, scan.problem.time.end))

    @staticmethod
    def _adjust_report(method: Method, report: StabilityReport) -> StabilityReport:
        return with_long_time_reactions(method, report)

    def scaled_step(self, factor: float) -> Changes:
        return NO_STEP | {"time.dt": min(self.dt / factor, self.case.time.end)}


class CourantSteps(_Transient):
    """Steps that are recomputed from the solution, to keep the Courant number at `time.cfl`.

    The planned step is that for the highest speed which is known before the run.
    """

    @staticmethod
    def _steps(method: Method, dt: float) -> _Steps:
        return _Steps(
            method.scan.problem, fitted_steps(dt, [0.0, method.scan.problem.time.end]), dt
        )

    def start(
        self, backend: Backend, times: Sequence[float] = (), diagnostics: Sequence[Diagnostic] = ()
    ) -> Solver:
        from transportcli.timestepping.courant_control import CourantMonitor, CourantSolver

        monitor = CourantMonitor(self.method, None, enabled=False)
        return CourantSolver(self, monitor, backend, times, self.stepper, diagnostics)

    def scaled_step(self, factor: float) -> Changes:
        """A formula in dx, so that it holds on any grid. The Courant number is never raised."""
        axis, cfl = self.case.grid.axes[0], self.case.time.cfl
        dx = (
            axis.spacing
            if axis.stretched is None
            else float(min(axis.stretched[1:] - axis.stretched[:-1]))
        )
        return {"time.cfl": f"{cfl}*min(1, {dx / factor}/dx)"}

    def _step_on_finer_grid(self, grid: float, step: float) -> Changes:
        if step < _SAME_FACTOR * grid:
            return {}
        return {"time.cfl": (self.case.time.cfl or 0) * grid / step}


class AutomaticSteps(_Transient):
    """Steps from `StepSizeRule`. They land on jumps in the forcing, and follow the solution."""

    controls_accuracy: ClassVar[bool] = True

    @staticmethod
    def _steps(method: Method, dt: float) -> _Steps:
        scan, scheme = method.scan, method.scheme
        if scan.problem.pulsed and scheme.depends_on_dt and not scheme.limited:
            # A step that is shortened for a brief pulse would give a node the wrong share of it.
            segments = fitted_steps(dt, [0.0, scan.problem.time.end])
            return _Steps(scan.problem.for_steps_of(segments[0].dt), segments)
        return _Steps(scan.problem, fitted_steps(dt, _breakpoints(scan), _halvings(method, dt)))

    def scaled_step(self, factor: float) -> Changes:
        return {"time.refinement": self.case.time.refinement * factor}

    def _step_on_finer_grid(self, grid: float, step: float) -> Changes:
        if not self.dt > _AT_LIMIT * (self.stability.max_dt or math.inf):
            return self.scaled_step(step)
        # At the stability limit the step shrinks with the cells, and `refinement` has no effect.
        if step < _SAME_FACTOR * grid:
            return {}
        return {"time.refinement": None, "time.dt": self.dt / step}


class AdaptiveSteps(_Transient):
    """One of SciPy's integrators, which chooses its own steps to meet `scheme.rtol`.

    The schedule holds the times at which its state is read. A given dt is its longest step.
    """

    @staticmethod
    def _steps(method: Method, dt: float) -> _Steps:
        scan, problem = method.scan, method.scan.problem
        output = problem.case.output
        samples = (
            _PROBE_SAMPLES
            if output.probes or output.sections or problem.case.measurements.observed
            else _SAMPLES
        )
        segments = fitted_steps(problem.time.end / samples, _breakpoints(scan))
        return _Steps(scan.problem, segments, dt if given_dt(scan) else None)

    @staticmethod
    def _adjust_report(method: Method, report: StabilityReport) -> StabilityReport:
        reason = notices.stability.adaptive_steps(method.integrator.name)
        return replace(report, reason=reason) if report.stable else report

    def stepper(self, system: Semidiscretization, schedule: StepSchedule) -> Stepper:
        from transportcli.timestepping.scipy_ivp import DenseOutputIntegrator, SciPyIntegrator

        kind = DenseOutputIntegrator if DenseOutputIntegrator.suits(schedule) else SciPyIntegrator
        return kind(system, schedule)

    @property
    def planned_dt(self) -> float:
        return 0.0

    @property
    def step_rule(self) -> str:
        return f"{self.integrator.name} chooses dt to meet its tolerance, scheme.rtol"

    @property
    def rtol(self) -> float:
        return self.case.method.rtol or self.integrator.rtol

    @property
    def _has_cheap_steps(self) -> bool:
        return False

    @property
    def sample_interval(self) -> float:
        if self.integrator.controlled:
            return 0.0
        return min(self.dt, max(segment.dt for segment in self.segments))

    def scaled_step(self, factor: float) -> Changes:
        return {"scheme.rtol": float(min(max(self.rtol / factor**2, _FINEST_RTOL), _COARSEST_RTOL))}


class ControlledSteps(AdaptiveSteps):
    """TR-BDF2 with error control. Its schedule only holds the number of steps to expect."""

    controls_accuracy: ClassVar[bool] = True

    @classmethod
    def plan(cls, method: Method, shorter: int = 1) -> Self:
        scan, end = method.scan, method.scan.problem.time.end
        dt = given_dt(scan) or end / Outlook.at_start(scan).steps(CONTROLLED)
        segments = tuple(fitted_steps(dt, [0.0, end]))
        stability = cls._adjust_report(method, assess(method, dt, end, method.limit))
        return cls(method, scan.problem, dt, segments, stability)

    def stepper(self, system: Semidiscretization, schedule: StepSchedule) -> Stepper:
        from transportcli.timestepping.tr_bdf2 import TRBDF2

        return TRBDF2(system, schedule, self.rtol, preserved_bounds(self.method))

    @property
    def rtol(self) -> float:
        """The local error is proportional to dt^3."""
        rtol = super().rtol / self.case.time.refinement**3
        return min(max(rtol, _FINEST_RTOL), _COARSEST_RTOL)

    def scaled_step(self, factor: float) -> Changes:
        longest = {} if self.chooses_dt else NO_STEP | {"time.dt": self.dt / factor}
        if self.case.method.rtol or longest:
            rtol = min(max(super().rtol / factor**3, _FINEST_RTOL), _COARSEST_RTOL)
            return longest | {"scheme.rtol": rtol}
        return {"time.refinement": self.case.time.refinement * factor}

    def work(
        self, steps: float, refinement: float = 1, overhead: int = cost.COMPILED_OVERHEAD
    ) -> float:
        return steps * cost.controlled_step(self.unknowns * refinement, self.case.grid.dimension)

    @property
    def seconds(self) -> float:
        return cost.seconds(self.work(self.steps))


class Steady(TimeMode):
    """The steady state, solved for directly. It has no steps, no error in time and one snapshot."""

    least_solves: ClassVar[int] = 2  # the solution, and a second one that confirms it
    coarsening_ratios: ClassVar[tuple[tuple[float, float], ...]] = ((1.5, 3), (2, 4), (1.8, 3))

    @classmethod
    def plan(cls, method: Method, shorter: int = 1) -> Self:
        stability = replace(
            assess(method, method.scan.problem.time.end, 0, math.inf).at_step(0),
            stable=True,
            first_violation=None,
            stiffness=None,
            criterion="none",
            sufficient_only=False,
            reason=notices.stability.steady_solve(),
        )
        return cls(method, method.scan.problem, stability.dt, (), stability)

    def start(
        self, backend: Backend, times: Sequence[float] = (), diagnostics: Sequence[Diagnostic] = ()
    ) -> Solver:
        from transportcli.timestepping.steady import SteadySolver

        return SteadySolver(self, self.monitor(), backend, diagnostics)

    @property
    def solved_problem(self) -> GridProblem:
        """Drop nonlinear storage if the steady state is unique: it only slows Newton's method."""
        if not self.problem.anchored:
            return self.problem
        linear = (
            law if law.linear else StorageLaw(law.symbol, symbol(law.symbol))
            for law in self.problem.storages
        )
        return replace(self.problem, storages=tuple(linear))

    @property
    def chooses_dt(self) -> bool:
        return False

    @property
    def step_rule(self) -> str:
        return "the steady state is computed directly, with no time steps"

    @property
    def order(self) -> float:
        return math.inf

    @property
    def method_keys(self) -> Changes:
        return {key: value for key, value in super().method_keys.items() if key != "scheme.time"}

    @property
    def default_frames(self) -> None:
        return None

    def output_times(self) -> list[float]:
        return []

    def scaled_step(self, factor: float) -> Changes:
        return {}

    def refined_steps(self, steps: float, factor: float) -> float:
        return steps

    def work(
        self, steps: float, refinement: float = 1, overhead: int = cost.COMPILED_OVERHEAD
    ) -> float:
        return cost.steady_work(self.unknowns * refinement, overhead)


def _breakpoints(scan: CoefficientScan) -> list[float]:
    """The times on which a step must land."""
    return [0.0, *scan.forcing.stop_times.tolist(), scan.problem.time.end]


def _halvings(method: Method, dt: float) -> int:
    """How often to halve the first implicit step, so that a rough solution stays bounded."""
    scan, integrator = method.scan, method.integrator
    stiffness = dt * (
        scan.extremes[0].total_rate if integrator.solves_systems else scan.reaction.decay
    )
    if not integrator.solved or integrator.start or stiffness < 2 or len(scan.events) > _FEW_EVENTS:
        return 0
    return min(math.ceil(math.log2(stiffness)), _MAX_HALVINGS[scan.problem.grid.dimension - 1])
