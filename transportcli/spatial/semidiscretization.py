"""The method of lines: a problem and a spatial scheme, as the system of ODEs du/dt = L(u, t)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from transportcli.formula.evaluate import sample
from transportcli.formula.operations import Array, Indices
from transportcli.kernels.backend import Backend
from transportcli.kernels.ir import StageList, StageParameters
from transportcli.kernels.numpy_engine import NumpyEngine, SamplePoint
from transportcli.kernels.workspace import Workspace
from transportcli.schemes.fluxes import Scheme
from transportcli.spatial.data_bounds import initial_state
from transportcli.spatial.fixed_zones import boundary_nodes
from transportcli.spatial.grid_problem import GridProblem
from transportcli.spatial.kernel_builder import KernelBuilder

if TYPE_CHECKING:
    from transportcli.linear import LinearSolver
    from transportcli.spatial.jacobian import Jacobian


class Semidiscretization:
    """The right-hand side L, its Jacobian, the mass budget and the Dirichlet unknowns.

    Ask for each `operator` and `jacobian` first, and then call `prepare`. Explicit methods do not
    call `rhs`: they register whole stages from `kernels` with the `workspace`.

    The unknowns are one vector, with the fields of a point side by side. Where the storage is not
    linear, the unknown is the stored amount. Dirichlet nodes are set before each evaluation, so
    that nothing depends on their unknowns.
    """

    def __init__(self, kernels: KernelBuilder) -> None:
        self.kernels, self.problem = kernels, kernels.problem
        self.workspace, self.budget = Workspace(kernels.store), kernels.mass_budget
        self.shape = (*self.problem.grid.shape, len(self.problem.fields))
        self.nonlinear_storage = kernels.nonlinear_storage
        self.poll: Callable[[], None] = lambda: None  # called during a long step; it may raise
        # By operator, for constant Jacobians: every stepper of a run can then reuse them.
        self.factorizations: dict[int, dict[tuple[float, ...], LinearSolver]] = {}
        self._stages: dict[tuple[int, ...], StageList] = {}

    def restart(self, problem: GridProblem) -> None:
        """Clear the state and the budget, for a run of another problem that has these kernels."""
        self.problem, self.poll = problem, lambda: None
        self.workspace.clear()

    def operator(self, terms: tuple[str, ...], scheme: Scheme | None = None) -> int:
        """Register the sum of these terms and return its handle for `rhs`.

        The scheme is by default that of the run.
        """
        workspace, kernels = self.workspace, self.kernels
        workspace.buffers = max(workspace.buffers, 3)
        workspace.kernel("closing", kernels.closing)
        self._inverting = (
            [workspace.kernel("inverting", kernels.inverting)] if self.nonlinear_storage else []
        )
        self._pinning = [workspace.kernel("pinning", kernels.pinning)] if self.sets_nodes else []
        terms = tuple(term for term in terms if term != "source" or self.problem.has_sources)
        build = partial(kernels.kernel, "rate", terms, None, scheme)
        return workspace.kernel(("rate", terms, scheme), build)

    def jacobian(self, terms: tuple[str, ...], scheme: Scheme | None = None) -> Jacobian:
        """The Jacobian of the `operator` with the same arguments."""
        from transportcli.spatial.jacobian import Jacobian

        transport = self.operator(tuple(term for term in terms if term != "source"), scheme)
        return Jacobian(
            self.kernels,
            terms,
            scheme,
            lambda values, time, dt: self.rhs(transport, values, time, dt=dt, of_fields=True),
            lambda values, time: self._pack(self.fields(values, time)).reshape(self.shape),
            self.dirichlet_dofs,
        )

    def prepare(self, backend: Backend, taps: Sequence[SamplePoint] = (), runs: float = 0) -> None:
        """Compile the kernels, as `Workspace.compile` does, and load the initial condition."""
        workspace = self.workspace
        compiled = "closing" in workspace.kernels
        index, closing = workspace.kernels["closing"] if compiled else (0, self.kernels.closing())
        workspace.compile(backend, taps, runs)
        engine = None if compiled else NumpyEngine(workspace.store, [closing])
        self._closing = engine, index
        for view, field in zip(workspace.state, self.problem.fields, strict=True):
            view[...] = initial_state(self.problem, field)

    @cached_property
    def sets_nodes(self) -> bool:
        """True if a boundary condition or a fixed zone sets the value of any point, at any time."""
        kernels = self.kernels
        return bool(kernels.zones) or any(closure.rank for closure in kernels.closing_order)

    @cached_property
    def dirichlet_dofs(self) -> Indices:
        """The unknowns that a boundary condition or a fixed zone sets at all times."""
        grid, fixed = self.problem.grid, np.zeros(self.shape)
        for number, field in enumerate(self.problem.fields):
            fixed[..., number] = boundary_nodes(grid, field)
            if field.fixed:
                fixed[..., number] += sample(field.fixed.held, grid.coordinates())
        return np.flatnonzero(fixed)

    def unknowns(self, state: Sequence[Array], time: float = 0.0) -> Array:
        """The vector of unknowns for these fields: the stored amount where storage is nonlinear."""
        amount, nonlinear = self.problem.amount, self.nonlinear_storage
        return self._pack(
            [amount(k, state, time) if k in nonlinear else u for k, u in enumerate(state)]
        )

    def fields(self, values: Array, time: float) -> list[Array]:
        """The fields that correspond to the unknowns. The arrays are valid until the next call."""
        return self._run(values, None, StageParameters(t=time, t_out=time), of_fields=False)

    def rhs(
        self,
        operator: int,
        values: Array,
        time: float,
        h: float = 1,
        weight: float = 0,
        dt: float | None = None,
        of_fields: bool = False,
    ) -> Array:
        """h L(values, time). The budget gains `weight` times the fluxes and sources in it.

        `dt` is the step, for a flux that depends on it. With `of_fields`, `values` are the fields
        and not the stored amounts.
        """
        self.poll()
        stage = StageParameters(t=time, t_mid=time, t_out=time, dt=dt or h, h=h, weight=weight)
        return self._pack(self._run(values, operator, stage, of_fields))

    def accept_step(self, values: Array, unconstrained: Array, time: float) -> None:
        """Make `values` the state.

        `unconstrained` holds the values that the fluxes alone would give the `dirichlet_dofs`.
        The budget counts their difference from the boundary values as a boundary flux.
        """
        workspace, dofs = self.workspace, self.dirichlet_dofs
        fixed, values[dofs] = values[dofs], unconstrained
        target = workspace.free()[0] if self.nonlinear_storage else workspace.current
        self._unpack(values, target)
        stage = StageParameters(t=time, t_out=time, weight=1, pin=1)
        for kernel in self._inverting:
            workspace.engine.run(StageList.single(kernel, workspace.current, target, target, stage))
        values[dofs], workspace.current = fixed, target
        self.apply_dirichlet(time)

    def apply_dirichlet(self, time: float) -> None:
        """Give the state's Dirichlet nodes their values, and count the change in the budget."""
        if self.budget.boundaries or self.kernels.zones:
            (engine, kernel), current = self._closing, self.workspace.current
            stage = StageParameters(t_out=time, weight=1, pin=1, settle=1)
            stages = StageList.single(kernel, current, current, current, stage)
            (engine or self.workspace.engine).run(stages)

    def memory(self) -> dict[str, Array]:
        """The arrays that a checkpoint must hold."""
        state = {f"state{k}": view for k, view in enumerate(self.workspace.state)}
        return state | self.budget.arrays

    @cached_property
    def _views(self) -> list[list[Array]]:
        return [self.workspace.store.state(buffer) for buffer in range(self.workspace.buffers)]

    def _pack(self, state: Sequence[Array]) -> Array:
        return state[0].flatten() if len(state) == 1 else np.stack(state, axis=-1).ravel()

    def _unpack(self, values: Array, buffer: int) -> None:
        shaped = values.reshape(self.shape)
        for number, view in enumerate(self._views[buffer]):
            view[...] = shaped[..., number]

    def _run(
        self, values: Array, operator: int | None, stage: StageParameters, of_fields: bool
    ) -> list[Array]:
        """Invert the storage, set the Dirichlet nodes, and then apply the operator, if any."""
        workspace = self.workspace
        source, target = workspace.free()[:2]
        self._unpack(values, source)
        key = (-1 if operator is None else operator, workspace.current, of_fields)
        if key not in self._stages:
            inverting = [] if of_fields else self._inverting
            rows = [(k, workspace.current, source, source, -1) for k in inverting]
            rows += [(k, source, source, source, -1) for k in self._pinning]
            rows += [] if operator is None else [(operator, source, source, target, -1)]
            wiring = np.array(rows, np.int64).reshape(-1, 5)
            self._stages[key] = StageList(wiring, np.empty((len(rows), len(stage))))
        stages = self._stages[key]
        if len(stages.wiring):
            stages.numbers[:] = stage
            workspace.engine.run(stages)
        return self._views[source if operator is None else target]
