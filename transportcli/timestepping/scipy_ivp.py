"""SciPy's adaptive integrators: RK45, BDF and LSODA."""

from __future__ import annotations

import threading
import warnings
from bisect import bisect_right
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from transportcli.formula.calculus import jumps_with
from transportcli.formula.operations import Array, Indices
from transportcli.schemes.integrators import TERMS
from transportcli.spatial.jacobian import Jacobian
from transportcli.spatial.semidiscretization import Semidiscretization
from transportcli.timestepping.step_schedule import SLIVER, StepSchedule
from transportcli.timestepping.stepper import StepError, Stepper

_METHODS = {"rk45": integrate.RK45, "bdf": integrate.BDF, "lsoda": integrate.LSODA}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# From the terms of that quadrature to the integrals up to its nodes (Gauss collocation).
_POWERS = np.arange(1, 4)
_UP_TO_NODES = (
    (_NODES[:, None] ** _POWERS - (-1.0) ** _POWERS)
    / _POWERS
    @ np.linalg.inv(np.vander(_NODES, increasing=True))
    / _WEIGHTS
)

_ATOL_FRACTION = 1e-3  # a heuristic: the default atol is this times rtol times the field's scale
_MAX_STEP = 5  # in units of the step that resolves the forcing; a heuristic
_OVERFLOW = 1e200  # an arbitrary large value, at which the integration is abandoned
_KERNEL_RUNS = 4  # of the diagnostics' kernel in each step, which may be long; a judgement
_MAX_AHEAD = 1000  # steps whose dense output is kept; a guess that bounds the memory
_MAX_INTERVALS = 5  # in one step of `DenseOutputIntegrator`, so that it samples the rates; a guess

_LSODA_LOCK = threading.Lock()  # Before SciPy 1.17 it kept its state in global variables.


class _Step(NamedTuple):
    """One step of SciPy's solver, or a part of it, with its dense output."""

    start: float
    end: float
    path: Callable[[Any], Array]


class SciPyIntegrator(Stepper):
    """Each "step" is an interval on which SciPy is restarted, so that a run can stop and resume."""

    runs = 500

    def __init__(self, system: Semidiscretization, schedule: StepSchedule) -> None:
        super().__init__(system, schedule)
        self.name = self.schedule.integrator.name
        self._operator, self._size = self.system.operator(TERMS), int(np.prod(self.system.shape))
        self._jacobian = None if self.name == "rk45" else system.jacobian(TERMS)
        self._taken = np.zeros(2)  # the number of steps, and the longest
        self._samples: list[Array] = []
        self._diagnostics_kernel: int | None = None

    def memory(self) -> dict[str, Array]:
        return {"taken": self._taken}

    def adaptive_steps(self) -> tuple[int, float]:
        return int(self._taken[0]), float(self._taken[1])

    def dense_samples(self) -> tuple[Array, Array] | None:
        rows = np.array(self._samples)
        return (rows[:, 0], rows[:, 1:]) if len(rows) else None

    @cached_property
    def _order(self) -> Indices:
        """The reverse Cuthill-McKee ordering for LSODA, whose Jacobian is banded."""
        if self._jacobian is None or self.name != "lsoda":
            return np.arange(self._size)
        pattern = self._matrix(self._jacobian, np.ones(len(self._jacobian.rows)))
        return np.asarray(reverse_cuthill_mckee(pattern.tocsr(), symmetric_mode=False), np.intp)

    @cached_property
    def _inverse(self) -> Indices:
        return np.argsort(self._order)

    def _matrix(self, jacobian: Jacobian, entries: Array) -> Any:
        return sparse.csc_matrix((entries, (jacobian.rows, jacobian.columns)), (self._size,) * 2)

    @cached_property
    def _options(self) -> dict[str, Any]:
        """Keyword arguments for SciPy's solver class."""
        schedule, jacobian = self.schedule, self._jacobian
        method = schedule.problem.case.method
        rtol = method.rtol or schedule.integrator.rtol
        scales = [np.full(self.system.shape[:-1], span.scale) for span in schedule.problem.ranges]
        atol = abs(self.system.unknowns(scales))[self._order] * rtol * _ATOL_FRACTION
        options: dict[str, Any] = {"rtol": rtol, "atol": method.atol or atol}
        options["max_step"] = (
            _MAX_STEP * self.forcing.max_dt if schedule.chooses_dt else schedule.dt
        )
        if jacobian and self.name == "bdf":
            options["jac"] = lambda time, values: self._matrix(jacobian, jacobian(values, time))
        elif jacobian:
            width = int(abs(self._inverse[jacobian.rows] - self._inverse[jacobian.columns]).max())
            options |= {"lband": width, "uband": width}
        return options

    def advance(self, starts: Array, dt: float, record: Array | None = None) -> None:
        self._samples = []
        lock = _LSODA_LOCK if self.name == "lsoda" else nullcontext()
        for step, (start, end) in enumerate(self.intervals(starts, dt)):
            with lock, np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._interval(start, end)
            if record is not None:
                record[step] = self.workspace.tapped()

    def advance_with(self, kernel: int, starts: Array, dt: float, record: Array | None) -> None:
        """The kernel follows the integrator's own steps, along its dense output."""
        self._diagnostics_kernel = kernel
        self.advance(starts, dt, record)

    def _run_along_step(self, kernel: int, step: _Step) -> None:
        buffer = self.workspace.free()[0]
        for earlier, time in pairwise(np.linspace(step.start, step.end, _KERNEL_RUNS + 1)):
            self.system.fields(step.path(time)[self._inverse], time)  # It fills that buffer.
            self.workspace.run_in_place(kernel, buffer, time, time - earlier)

    def _rhs(self, time: float, unknowns: Array) -> Array:
        rates = self.system.rhs(self._operator, unknowns[self._inverse], time)
        rates[self.system.dirichlet_dofs] = 0
        return rates[self._order]

    def _interval(self, start: float, end: float) -> None:
        system = self.system
        old = system.unknowns(self.workspace.state, start)
        solver = _METHODS[self.name](self._rhs, start, old[self._order], end, **self._options)
        unconstrained = old[system.dirichlet_dofs]
        try:
            while solver.status == "running":
                self._step(solver)
                self._count(solver.step_size)
                if not abs(solver.y).max() < _OVERFLOW:
                    break
                step = _Step(solver.t_old, solver.t, solver.dense_output())
                unconstrained = unconstrained + self._integrate_budget(step)
                if self._diagnostics_kernel is not None:
                    self._run_along_step(self._diagnostics_kernel, step)
            system.accept_step(solver.y[self._inverse], unconstrained, end)
        finally:
            _release(solver)

    def _step(self, solver: Any) -> None:
        try:
            message = solver.step()
        except RuntimeError as error:
            if "memory" in str(error).lower() or "malloc" in str(error).lower():
                raise MemoryError from None
            raise StepError(f"{self.name} failed ({error})") from None
        if solver.status == "failed" or solver.t == solver.t_old:
            raise StepError(f"{self.name} failed ({str(message or 'no progress').rstrip('.')})")

    def _count(self, dt: float) -> None:
        self._taken[:] = self._taken[0] + 1, max(self._taken[1], dt)

    def _integrate_budget(self, step: _Step) -> Any:
        """Integrate the budget over a step, by Gauss quadrature on the dense output.

        Samples are recorded at the same times. Returns the unconstrained change of the Dirichlet
        nodes.
        """
        workspace, system = self.workspace, self.system
        gained: Any = 0.0
        if not (system.budget.arrays or workspace.taps):
            return gained
        half = (step.end - step.start) / 2
        totals = [k for k, tap in enumerate(workspace.taps) if not isinstance(tap.field, int)]
        start = workspace.tapped()[totals] if totals else np.empty(0)
        for time, weight in zip(step.start + half * (1 + _NODES), _WEIGHTS, strict=True):
            values = step.path(time)[self._inverse]
            if system.budget.arrays:
                rates = system.rhs(self._operator, values, time, half * weight, 1)
                gained = gained + rates[system.dirichlet_dofs]
            if workspace.taps:
                self._samples.append(np.append(time, workspace.tapped(system.fields(values, time))))
        if totals:  # The samples of the budget's arrays hold partial sums of the quadrature so far.
            rows, columns = np.array(self._samples[-len(_NODES) :]), np.add(totals, 1)
            terms = np.diff(rows[:, columns], axis=0, prepend=start[None])
            rows[:, columns] = start + _UP_TO_NODES @ terms
            self._samples[-len(_NODES) :] = rows
        return gained


class DenseOutputIntegrator(SciPyIntegrator):
    """Integrates ahead to the next breakpoint, and reads each interval from the dense output.

    That spares a multistep method its restarts at order 1, which cost both time and accuracy. The
    steps ahead depend only on the time and the state at which they began. A checkpoint holds those,
    so a resumed run repeats the same steps.
    """

    @staticmethod
    def suits(schedule: StepSchedule) -> bool:
        """True for a reactor on LSODA. It has so few unknowns that its steps can be kept.

        Long steps could pass over a switch in the rates, or disturb the test for a steady state.
        """
        problem = schedule.problem
        return (
            problem.grid.well_mixed
            and schedule.integrator.name == "lsoda"
            and problem.time.steady is None
            and not any(f.fixed or jumps_with(f.source, problem.symbols) for f in problem.fields)
        )

    def __init__(self, system: Semidiscretization, schedule: StepSchedule) -> None:
        super().__init__(system, schedule)
        self._origin = np.full(1 + self._size, np.nan)  # the time, and then the unknowns
        self._ahead: list[_Step] = []
        self._ahead_of = self._origin.tobytes()

    def memory(self) -> dict[str, Array]:
        return super().memory() | {"origin": self._origin}

    def _interval(self, start: float, end: float) -> None:
        if not self._reaches(start, end):
            self._origin[:] = start, *self.system.unknowns(self.workspace.state, start)
        if not self._reaches(start, end):  # The solver has failed, or needs very many steps.
            super()._interval(start, end)
            return
        first = bisect_right(self._ahead, start, key=lambda step: step.end)
        for step in self._ahead[first:]:
            if step.start >= start:
                self._count(step.end - step.start)
            part = _Step(max(step.start, start), min(step.end, end), step.path)
            self._integrate_budget(part)
            if self._diagnostics_kernel is not None:
                self._run_along_step(self._diagnostics_kernel, part)
            if step.end >= end:
                break
        self.system.accept_step(step.path(end)[self._inverse], np.empty(0), end)

    def _reaches(self, start: float, end: float) -> bool:
        """True if the steps from the origin cover this interval. They are taken if need be."""
        if self._ahead_of != (origin := self._origin.tobytes()):
            self._ahead, self._ahead_of = self._steps_from_origin(), origin
        last = self._ahead[-1].end if self._ahead else start
        return last > start and end - last <= SLIVER * (end - start)

    def _steps_from_origin(self) -> list[_Step]:
        start, steps = float(self._origin[0]), list[_Step]()
        # An interval may begin just before its segment, by round-off.
        segment = next((s for s in self.schedule.segments if start < s.end - s.dt / 2), None)
        if segment is None:
            return steps
        end = self.intervals(np.array([segment.time(segment.steps - 1)]), segment.dt)[0][1]
        longest = min(self._options["max_step"], _MAX_INTERVALS * segment.dt)
        options, values = self._options | {"max_step": longest}, self._origin[1:][self._order]
        solver = _METHODS[self.name](self._rhs, start, values, end, **options)
        try:
            with suppress(StepError):
                while solver.status == "running" and len(steps) < _MAX_AHEAD:
                    self._step(solver)
                    if not abs(solver.y).max() < _OVERFLOW:
                        break
                    steps.append(_Step(solver.t_old, solver.t, solver.dense_output()))
        finally:
            _release(solver)
        return steps


def _release(solver: Any) -> None:
    """Free a solver's arrays now. It has reference cycles, so they would wait for the collector."""
    work = getattr(getattr(solver, "_lsoda_solver", None), "_integrator", None)
    for name in ("rwork", "iwork"):
        # SciPy 1.17 never frees these work arrays, so they are shrunk instead.
        if isinstance(array := getattr(work, name, None), np.ndarray):
            array.resize(0, refcheck=False)
    vars(solver).clear()
