"""The interface of the ways to advance in time. `time_modes` holds its implementations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, Self

from transportcli import cost
from transportcli.casefile.toml_parsing import Changes
from transportcli.kernels.backend import Backend
from transportcli.model.case import Case
from transportcli.stability.method import Method
from transportcli.stability.monitor import StepSizeMonitor
from transportcli.timestepping.step_schedule import StepSchedule

if TYPE_CHECKING:
    from transportcli.spatial.semidiscretization import Semidiscretization
    from transportcli.timestepping.diagnostic import Diagnostic
    from transportcli.timestepping.solver_interface import Solver
    from transportcli.timestepping.stepper import Stepper

NO_STEP: Changes = dict.fromkeys(["time.dt", "time.steps", "time.cfl"])
_FRAMES, _FRAME_POINTS = 50, 5e6  # the default number of frames, and the points in all of them
_NONLINEAR_MARGIN = 0.9  # of a stability limit that may move with the solution; a heuristic


def even_times(end: float, frames: int) -> list[float]:
    """The inner times that divide the run into `frames` equal intervals."""
    return [end * k / frames for k in range(1, frames)]


class TimeMode(StepSchedule, ABC):
    """A step schedule, with the solver that follows it, its cost, and the way to refine it."""

    # True if the program, and not the user or a library, controls the error of the steps.
    controls_accuracy: ClassVar[bool] = False
    # By dimension, how many times wider the cells of an error estimate's two coarse grids are.
    # A smaller ratio estimates the error better, and costs more.
    coarsening_ratios: ClassVar[tuple[tuple[float, float], ...]] = (
        (1.5, 3),
        (1.7, 3.2),
        (1.5, 2.5),
    )

    @classmethod
    @abstractmethod
    def plan(cls, method: Method, shorter: int = 1) -> Self:
        """Plan the steps, `shorter` times shorter than usual. Raises CaseError for too many."""

    @abstractmethod
    def start(
        self, backend: Backend, times: Sequence[float] = (), diagnostics: Sequence[Diagnostic] = ()
    ) -> Solver:
        """The solver, ready for its first step. `times` are those of its inner snapshots."""

    def monitor(self) -> StepSizeMonitor:
        """The stability checks during the run."""
        monitored = bool(self.planned_dt) and self.stable and self.method.scan.depends_on_solution
        return StepSizeMonitor(self.method, self.dt if self.chooses_dt else None, monitored)

    def stepper(self, system: Semidiscretization, schedule: StepSchedule) -> Stepper:
        from transportcli.timestepping.make_stepper import make_stepper

        return make_stepper(system, schedule)

    @property
    def sample_interval(self) -> float:
        """The longest time between two samples of a probe, if the tolerance does not set it.

        Otherwise it is 0: with fixed or controlled steps, shorter steps also give more samples.
        """
        return 0.0

    @abstractmethod
    def scaled_step(self, factor: float) -> Changes:
        """The changes to the case that make the step `factor` times shorter."""

    @property
    def case(self) -> Case:
        """The case as it was given."""
        return self.problem.case

    @property
    def planned_dt(self) -> float:
        """The step that the integrator will take, or 0 if none is known before the run."""
        return self.dt

    @property
    def imposed_dt(self) -> float:
        """The planned step if the case dictates it, and otherwise 0."""
        return 0.0 if self.chooses_dt else self.planned_dt

    @property
    def step_rule(self) -> str | None:
        """A description of how time advances, if there is no planned step."""
        return None

    @property
    def rtol(self) -> float:
        """The relative tolerance to which the error in time is held, or 0 if there is none."""
        return 0.0

    @property
    def order(self) -> float:
        """The power of dt in the error."""
        return self.method.time_order

    @property
    def method_keys(self) -> Changes:
        """The keys that make another case use this method, whatever its own default would be."""
        if self.case.grid.well_mixed:
            return {"scheme.time": self.integrator.name}
        return {
            "scheme.name": self.scheme.name,
            "scheme.limiter": self.method.limiter_name,
            "scheme.time": self.integrator.name,
        }

    def refined(self, grid: float, step: float) -> Changes:
        """The changes for a step `step` times shorter, kept stable on a `grid` times finer grid."""
        changes, stability = self._step_on_finer_grid(grid, step), self.stability
        if isinstance(dt := changes.get("time.dt"), float) and stability.max_dt:
            limit = stability.max_dt / grid ** (2 if stability.diffusion_number else 1)
            exact = stability.stable and not self.method.scan.depends_on_solution
            changes["time.dt"] = min(dt, limit * (1 if exact else _NONLINEAR_MARGIN))
        return changes

    def _step_on_finer_grid(self, grid: float, step: float) -> Changes:
        return self.scaled_step(step)

    def refined_steps(self, steps: float, factor: float) -> float:
        """The new number of steps if the step becomes `factor` times shorter."""
        return steps * factor

    @property
    def default_frames(self) -> int | None:
        """The number of snapshots: fewer on a large grid, and ideally a divisor of the steps."""
        maximum = int(max(1, min(_FRAMES, _FRAME_POINTS // self.case.grid.size, self.steps)))
        divisor = max(count for count in range(1, maximum + 1) if self.steps % count == 0)
        return divisor if 2 * divisor >= maximum else maximum

    def output_times(self) -> list[float]:
        """The times of the snapshots that the case asks for, between the first and the last."""
        output, end = self.case.output, self.case.time.end
        if output.times is None:
            return even_times(end, output.frames or self.default_frames or 1)
        return sorted({time for time in output.times if 0 < time < end * (1 - 1e-12)})

    @property
    def unknowns(self) -> int:
        return self.case.grid.size * len(self.case.fields)

    @property
    def _has_cheap_steps(self) -> bool:
        """True if a step only runs kernels. Solves and semi-Lagrangian gathers cost far more."""
        return not (self.integrator.solves_systems or self.scheme.interpolation)

    def work(
        self, steps: float, refinement: float = 1, overhead: int = cost.COMPILED_OVERHEAD
    ) -> float:
        """The cost of `steps` steps on `refinement` times as many points, as `cost` counts it."""
        if self._has_cheap_steps:
            return self.method.relative_work * cost.explicit_work(
                self.unknowns * refinement, steps, overhead
            )
        return cost.implicit_work(self.unknowns * refinement, steps, self.case.grid.dimension)

    @property
    def seconds(self) -> float:
        """A rough time for the planned steps, or 0 if there are none."""
        work = self.work(self.steps) if self.planned_dt else 0
        return (
            cost.seconds(work, self.scheme.reach) if self._has_cheap_steps else cost.seconds(work)
        )
