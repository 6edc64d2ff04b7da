"""A run whose calls of the engine are recorded once, and then repeated with other coefficients.

That is valid for explicit steps which do not depend on the solution, if they are stable for the
new coefficients too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from transportcli.formula.operations import Array
from transportcli.kernels.backend import Backend
from transportcli.kernels.ir import StageList
from transportcli.model.case import Case
from transportcli.stability.monitor import StepSizeMonitor
from transportcli.timestepping import termination
from transportcli.timestepping.diagnostic import Diagnostic, RunView, StepBlock
from transportcli.timestepping.make_stepper import make_stepper
from transportcli.timestepping.solver_interface import Snapshot, Solver
from transportcli.timestepping.step_schedule import StepSchedule
from transportcli.timestepping.transient import OVERFLOW, TransientSolver


class _Block(NamedTuple):
    """The calls of the engine before the diagnostics see a block of steps."""

    calls: list[tuple[StageList, bool]]  # the second is true if the call records the samples
    steps: StepBlock
    buffer: int  # that which holds the state afterwards


class Recording(Diagnostic):
    """Stands between a solver and its engine, and is told of each block as a diagnostic."""

    @staticmethod
    def applies(case: Case) -> bool:
        return False

    def __init__(
        self, schedule: StepSchedule, backend: Backend, diagnostics: Sequence[Diagnostic]
    ) -> None:
        """Make the run. The schedule must have a `system`, which is left as the run ends."""
        self.blocks: list[_Block] = []
        self._calls: list[tuple[StageList, bool]] = []
        self.backend, self.monitor = backend, StepSizeMonitor(schedule.method, None, enabled=False)
        parts = [*diagnostics, self]
        solver = TransientSolver(schedule, self.monitor, backend, (), make_stepper, parts)
        self._workspace = workspace = solver.workspace
        self._engine, self.name, workspace.engine = workspace.engine, workspace.engine.name, self
        try:
            for _ in solver.run():
                solver.system.poll()
        finally:
            workspace.engine = self._engine
        self.is_complete = solver.progress.status == "ok"

    def run(self, stages: StageList, record: Array | None = None) -> None:
        self._calls.append((stages, record is not None))
        self._engine.run(stages, record)

    def update(self, block: StepBlock, run: RunView) -> None:
        self.blocks.append(_Block(self._calls, block, self._workspace.current))
        self._calls = []


class ReplaySolver(Solver):
    """Takes the steps of a recording, on the same system and with the same kinds of diagnostics."""

    def __init__(
        self, schedule: StepSchedule, recording: Recording, diagnostics: Sequence[Diagnostic]
    ) -> None:
        super().__init__(schedule, recording.monitor, diagnostics)
        self._blocks = recording.blocks
        self._prepare(recording.backend, schedule.steps, dict)

    def run(self) -> Iterator[Snapshot | None]:
        workspace, progress = self.workspace, self.progress
        for calls, block, workspace.current in self._blocks:
            samples = np.empty(block.samples.shape)
            for stages, records in calls:
                workspace.engine.run(stages, samples if records else None)
            state = workspace.state
            samples = samples if block.dt else workspace.tapped(state)[None]
            progress.steps, progress.time = int(block.steps[-1]), float(block.times[-1])
            self._update_extremes(only_nonnegative=True)
            self.diagnostics.update(block._replace(samples=samples, before=(), after=state), self)
            yield None
        self._update_extremes()
        bounded = all(abs(extreme) < OVERFLOW for extreme in (*progress.lowest, *progress.highest))
        progress.status = "ok" if bounded else "blew-up"
        termination.conclude(self.schedule, progress, workspace.state, stable=True)
        self.diagnostics.finish(self)
        yield Snapshot(progress.time, self.state)
