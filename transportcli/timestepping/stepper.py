"""The base class of the time integrators."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from transportcli.formula.operations import Array
from transportcli.spatial.kernel_builder import KernelBuilder
from transportcli.spatial.semidiscretization import Semidiscretization
from transportcli.timestepping.step_schedule import StepSchedule
from transportcli.timestepping.system_pool import borrowed_system


class StepError(Exception):
    """The equations of a step could not be solved. The text says why."""


def discretize(schedule: StepSchedule) -> Semidiscretization:
    """The semi-discrete system du/dt = L(u, t) for the schedule's problem and scheme."""
    scheme, implicit = schedule.scheme, schedule.integrator.solved
    return (
        schedule.system
        or borrowed_system(schedule)
        or Semidiscretization(
            KernelBuilder(
                schedule.solved_problem,
                scheme,
                schedule.method.limiter,
                schedule.method.scan.typical_fluxes,
                implicit,
            )
        )
    )


class Stepper(ABC):
    """A time integrator. It advances the state in the workspace, and the mass budget, in place."""

    runs: float  # about how many kernels a step runs
    in_blocks = False  # True if the engine takes a block of steps in one call
    controlled = False  # True if it estimates the local error, for step-size control

    def __init__(self, system: Semidiscretization, schedule: StepSchedule) -> None:
        self.system, self.workspace, self.schedule = system, system.workspace, schedule
        self.forcing = schedule.problem.forcing
        self.error = 0.0  # the last step's estimated local error, divided by the tolerance

    @abstractmethod
    def advance(self, starts: Array, dt: float, record: Array | None = None) -> None:
        """Take a step from each time in `starts`. `record` gets a row of samples after each."""

    def advance_with(self, kernel: int, starts: Array, dt: float, record: Array | None) -> None:
        """As `advance`, and run the diagnostics' kernel on the state after each step."""
        for step, start in enumerate(starts[:, None]):
            self.advance(start, dt, None if record is None else record[step:])
            self.workspace.run_in_place(kernel, self.workspace.current, start[0] + dt, dt)

    def intervals(self, starts: Array, dt: float) -> list[list[float]]:
        """The times at which the forcing is evaluated at the start and the end of each step."""
        return list(self.forcing.stage_times(starts, dt, np.array([0.0, 1.0])).tolist())

    def memory(self) -> dict[str, Array]:
        """The stepper's arrays that the next step depends on. Their names are checkpoint keys."""
        return {}

    def levels(self, dt: float) -> list[Array]:
        """Skip any start-up steps, and return the time levels that a step of dt reads."""
        return self.workspace.state

    def adaptive_steps(self) -> tuple[int, float] | None:
        """The number of steps and the longest dt, for an adaptive integrator; otherwise None."""
        return None

    def dense_samples(self) -> tuple[Array, Array] | None:
        """The times and samples inside the last `advance`, from an adaptive integrator."""
        return None
