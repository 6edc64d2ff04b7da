"""The time-stepping loop.

Steps are taken in blocks, each of which ends at the next event: a snapshot, a jump in a boundary
value, a diagnostic, or a stability check. A block that fails is rolled back and repeated in shorter
blocks, until the step that fails is found.
"""

from __future__ import annotations

import math
import time as clock
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from transportcli.formula.operations import Array, Indices
from transportcli.kernels.backend import Backend
from transportcli.spatial.semidiscretization import Semidiscretization
from transportcli.stability.monitor import StepSizeMonitor
from transportcli.timestepping import termination
from transportcli.timestepping.diagnostic import INSIDE_STEP, Diagnostic, StepBlock
from transportcli.timestepping.solver_interface import Snapshot, Solver
from transportcli.timestepping.step_schedule import SLIVER, StepSchedule, fitted_steps, in_steps
from transportcli.timestepping.stepper import StepError, Stepper

OVERFLOW = 1e150  # its square is still finite, so norms and plots can be computed
# The other thresholds are heuristics.
_BLOCK_SECONDS = 0.4  # the target duration of a block, so that an interrupt is handled promptly
_MAX_BLOCK = 4096  # steps
_MAX_HALVINGS = 12
_SHORTEST = 1e-13  # the shortest step, as a fraction of time.end
_MAY_DOUBLE = 0.08  # dt may double below this error/tolerance, as a local error O(dt^3) grows by 8
_AT_JUMP = 1e-6  # a time within this fraction of a step from a jump is at the jump


class TransientSolver(Solver):
    """Advances the solution to time.end, or until it is steady or blows up."""

    def __init__(
        self,
        schedule: StepSchedule,
        monitor: StepSizeMonitor,
        backend: Backend,
        times: Sequence[float],
        make_stepper: Callable[[Semidiscretization, StepSchedule], Stepper],
        diagnostics: Sequence[Diagnostic],
    ) -> None:
        """`times` are those of the snapshots between the first and the last."""
        self.times = times
        self._set_up(schedule, monitor, backend, make_stepper, diagnostics)

    def _set_up(
        self,
        schedule: StepSchedule,
        monitor: StepSizeMonitor,
        backend: Backend,
        make_stepper: Callable[[Semidiscretization, StepSchedule], Stepper],
        diagnostics: Sequence[Diagnostic],
    ) -> None:
        super().__init__(schedule, monitor, diagnostics)
        self.stepper, self._max_steps = make_stepper(self.system, schedule), math.inf
        steps, forcing = schedule.steps, schedule.problem.forcing
        self._prepare(backend, self.stepper.runs * steps, self.stepper.memory)
        self._stride = max(1, steps // 100)  # the steps between checks for negative values
        step_rate = steps / max(self.workspace.seconds, 1e-9) if self.stepper.in_blocks else 0
        self._block = max(1.0, _BLOCK_SECONDS / 2 * step_rate)
        self._jumps = (
            forcing.events if self.system.sets_nodes and forcing.jumps else forcing.events[:0]
        )

    def adaptive_steps(self) -> tuple[int, float] | None:
        return self.stepper.adaptive_steps()

    def resume(self, saved: Mapping[str, Any]) -> None:
        super().resume(saved)
        # An earlier version may have chosen a step that is now known to be too long.
        longest = max((segment.dt for segment in self.progress.segments), default=0)
        if self.schedule.chooses_dt and longest > 1.05 * self.schedule.dt:
            self._resize(self.schedule.dt)

    def run(self) -> Iterator[Snapshot | None]:
        run = self.progress
        if not run.snapshots:
            yield from self._begin()
        while run.status is None:
            yield from self._advance()
            if run.status is None:
                yield None
            else:
                self.backup.forget()  # Free its memory for the error estimates and the output.
                self._update_extremes()
                stable = self.schedule.stable and not self.monitor.violated
                termination.conclude(self.schedule, run, self.workspace.state, stable)
                self.diagnostics.finish(self)
        yield Snapshot(run.time, self.state)

    def _advance(self) -> Iterator[Snapshot]:
        """Take a block of steps, after the snapshots that are due."""
        yield from self._snapshots(extra_steps=False)
        if not self._check_step_size() and self.progress.status is None:
            yield from self._snapshots(extra_steps=True)
            self._max_steps = self._take_block(self._max_steps)

    def _begin(self) -> Iterator[Snapshot]:
        yield Snapshot(0.0, self.state)
        if self.system.kernels.zones:  # A zone is held from t = 0, and its dose counts from then.
            self.system.apply_dirichlet(0.0)
            self._start_diagnostics()
        else:
            self._start_diagnostics()
            self.system.apply_dirichlet(0.0)
        self.progress.snapshots = 1

    # Events that end a block

    def _to_snapshot(self) -> float:
        """The number of steps to the next snapshot, which may be fractional."""
        run = self.progress
        if run.snapshots > len(self.times):
            return math.inf
        return (
            in_steps(self.times[run.snapshots - 1] - run.segment.start, run.segment.dt) - run.within
        )

    def _to_jump(self, skip: float) -> float:
        """The number of steps to the first jump in a Dirichlet value beyond `skip` steps."""
        run = self.progress
        index = np.searchsorted(self._jumps, run.time + skip * run.segment.dt)
        if index == len(self._jumps):
            return math.inf
        return in_steps(float(self._jumps[index]) - run.segment.start, run.segment.dt) - run.within

    def _steps_to_event(self) -> float:
        """The longest block that does not pass an event."""
        run = self.progress
        steps = self.diagnostics.longest_block(run.steps)
        if steps == 1 or self.stepper.controlled or self.stepper.adaptive_steps():
            return 1
        steps = min(steps, run.segment.steps - run.within, self._to_snapshot(), self._to_jump(0.5))
        if self.pause_every:
            steps = min(steps, self.pause_every - run.steps % self.pause_every)
        if self.monitor.due > run.steps:
            steps = min(steps, self.monitor.due - run.steps)
        if any(field.nonnegative for field in self.problem.fields):
            steps = min(steps, self._stride - run.steps % self._stride)
        return steps

    def _snapshots(self, extra_steps: bool) -> Iterator[Snapshot]:
        """Yield the snapshots that are due now, and with `extra_steps` those inside the next step.

        Each extra step is rolled back, so that the output times do not change the solution.
        """
        run = self.progress
        while (ahead := self._to_snapshot()) <= 0 or (extra_steps and ahead < 1):
            time = self.times[run.snapshots - 1]
            if ahead <= 0:
                self._update_extremes()
                yield Snapshot(time, self.state)
            elif not self._attempt(1, time - run.time):
                try:
                    self._update_extremes()
                    yield Snapshot(time, self.state)
                finally:
                    self.backup.go_back()
            run.snapshots += 1

    # Steps

    def _attempt(self, steps: int, dt: float) -> termination.Failure | None:
        """Take steps, which `_accept` makes final. If they fail, roll back and return the cause."""
        run, workspace = self.progress, self.workspace
        starts: Array = run.segment.start + run.segment.dt * (run.within + np.arange(steps))
        self._record = np.empty((steps, len(workspace.taps)))
        record, kernel = self._record if workspace.taps else None, self.diagnostics.kernel
        self.backup.mark()
        failure: termination.Failure | None = "overflow"  # An interrupt undoes the steps, too.
        try:
            if self._jumps.size and self._to_jump(-_AT_JUMP) <= _AT_JUMP:
                self.system.apply_dirichlet(self.stepper.intervals(starts[:1], dt)[0][0])
            if kernel is None:
                self.stepper.advance(starts, dt, record)
            else:
                self.stepper.advance_with(kernel, starts, dt, record)
            bounded = all(u.min() > -OVERFLOW and u.max() < OVERFLOW for u in workspace.state)
            failure = None if bounded else "overflow"
        except StepError as error:
            failure = error.with_traceback(None)
        finally:
            if failure:
                self.backup.go_back()
        return failure

    def _try_steps(self, steps: int) -> termination.Failure | None:
        """Attempt the scheduled steps, and reject them if the local error is too large."""
        failure = self._attempt(steps, self.progress.segment.dt)
        if not failure and self.stepper.error > 1 and self.progress.halved < _MAX_HALVINGS:
            self.backup.go_back()
            return StepError("its error is too large")
        return failure

    def _accept(self, steps: int) -> None:
        run, segment = self.progress, self.progress.segment
        numbers = np.arange(run.steps + 1, run.steps + 1 + steps)
        times = segment.start + segment.dt * np.arange(run.within + 1, run.within + 1 + steps)
        run.advance(steps)
        times[-1] = run.time
        if run.steps % self._stride == 0:
            self._update_extremes(only_nonnegative=True)
        if self.diagnostics.parts:
            self._update_diagnostics(numbers, times, segment.dt)
        if run.status is None and self.stepper.error < _MAY_DOUBLE:
            run.double()

    def _update_diagnostics(self, steps: Indices, times: Array, dt: float) -> None:
        samples, before, after = self._record, self.backup.marked_state, self.workspace.state
        if inner := self.stepper.dense_samples():  # Such a stepper's blocks are single steps.
            steps = np.append(np.full(len(inner[0]), INSIDE_STEP), steps)
            times, samples = np.append(inner[0], times), np.concatenate([inner[1], samples])
        self.diagnostics.update(StepBlock(steps, times, samples, dt, before, after), self)

    def _take_block(self, max_steps: float) -> float:
        """Take at most `max_steps` steps, and return that limit for the next block."""
        steps = int(max(1, min(self._block, self._steps_to_event(), max_steps, _MAX_BLOCK)))
        began = clock.perf_counter()
        failure = self._try_steps(steps)
        step_rate = steps / max(clock.perf_counter() - began, 1e-9)
        self._block = min(_BLOCK_SECONDS * step_rate, 8 * max(self._block, steps))
        if not failure:
            self._accept(steps)
            return max_steps
        if steps > 1:
            return steps // 4
        if not self._shorten():
            termination.stop(self.schedule, self.progress, self.workspace.state, failure)
        return math.inf

    def _shorten(self) -> bool:
        """Halve an automatic implicit step. Returns False if that is not allowed."""
        schedule, run = self.schedule, self.progress
        may_adapt = schedule.chooses_dt and schedule.stable and schedule.integrator.solves_systems
        if not may_adapt or run.halved >= _MAX_HALVINGS:
            return False
        run.retries += 1
        run.halve()
        return True

    def _check_step_size(self) -> bool:
        """If a stability check is due, try the next step and adjust dt until the monitor agrees.

        Returns True if that trial step was kept. It is not kept if a snapshot falls inside it.
        """
        run, monitor = self.progress, self.monitor
        while monitor.due >= 0 and (monitor.due <= run.steps or not run.within):
            dt = run.segment.dt
            if self._try_steps(1):
                if self._shorten():
                    continue
                new_dt = monitor.after_overflow(run.steps, dt)
            else:
                accepted = False
                try:
                    old, new = self.backup.marked_state, self.workspace.state
                    new_dt = monitor.check(old, new, run.steps, run.time + dt, dt)
                    accepted = new_dt is None and self._to_snapshot() >= 1
                finally:
                    if not accepted:
                        self.backup.go_back()
                if accepted:
                    self._accept(1)
                    return True
            if new_dt is None:
                break
            if new_dt < _SHORTEST * self.problem.time.end:
                termination.stop(self.schedule, run, self.workspace.state, "short-step")
                break
            self._resize(new_dt)
            if new_dt > dt:
                break
        return False

    def _resize(self, dt: float) -> None:
        """Plan the rest of the run with steps of at most dt."""
        run, marks = self.progress, self.stepper.forcing.stop_times
        later = marks[marks > run.time + SLIVER * dt].tolist()
        run.reschedule(fitted_steps(dt, [run.time, *later, self.problem.time.end]))
