"""Runs of a case on other grids, from which Richardson extrapolation estimates its error."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from transportcli import notices
from transportcli.casefile.load import vary
from transportcli.diagnostics.probes import Probes
from transportcli.diagnostics.registry import ANSWERING
from transportcli.formula.breakpoints import breakpoints
from transportcli.formula.expr import Expr, look_up, symbol
from transportcli.formula.operations import Array
from transportcli.formula.table_interpolation import Table
from transportcli.kernels.backend import Backend
from transportcli.mesh.grid import Axis, Grid
from transportcli.mesh.transfer import restrict, scaled_cells
from transportcli.model.case import Case
from transportcli.model.errors import CaseError
from transportcli.simulation.regrid import regridded
from transportcli.simulation.setup import SimulationSetup, draft_setup
from transportcli.simulation.time_mode import NO_STEP
from transportcli.timestepping.solver_interface import Solver
from transportcli.verification import resolution_checks
from transportcli.verification.resolution_checks import NoCoarseRunError
from transportcli.verification.scaled_probes import scaled_probes

# Heuristics.
_STABILITY_CHECKS = 25  # in a run; each costs as much on a coarse grid as on a fine one
_STEP_SLACK = 1.3  # an automatic step may be this many times longer than the one asked for
_STABLE_FRACTION = 0.95  # of the stability limit, for a scaled step that would exceed it
_MIN_CELLS, _MIN_RATIO = 4, 1.25  # the limits on a cell count that is moved to suit a source
_MAX_SHIFT = 0.15  # of a cell count: how far it may move to suit the edges of a solid or a zone
_ON_POINT = 1e-6  # of a cell: keeps round-off from moving an edge across a point

Quantity = TypeVar("Quantity", float, Array)
Numbers = Mapping[str, float | None]  # by path in the summary; None if the number does not exist
Measure = Callable[[SimulationSetup, Solver], Numbers]


class GridRun(NamedTuple):
    """The results of the case on one grid."""

    grid: Grid
    ratio: float  # the width of its cells, divided by that of the main run's
    step_ratio: float
    fields: Sequence[Array]
    numbers: Numbers


class GridSequence(NamedTuple):
    """The main run, and the runs that measure its error. `near` is finer than `far`."""

    main: GridRun
    near: GridRun
    far: GridRun
    halved: GridRun  # `far` with half its step, or `far` if the time error is not separated
    averaged_initial: GridRun  # `far` from exact initial cell averages, or `far` itself
    space_order: float  # the formal orders
    time_order: float
    finer: GridRun | None = None

    @property
    def triplet(self) -> tuple[GridRun, GridRun, GridRun]:
        """The three finest grids, starting from the finest."""
        if self.finer:
            return self.finer, self.main, self.near
        return self.main, self.near, self.far

    @property
    def refinement(self) -> tuple[tuple[float, float], float]:
        """The cell widths of the triplet relative to its finest, and the formal order."""
        fine, middle, coarse = (run.ratio for run in self.triplet)
        return (middle / fine, coarse / fine), self.space_order

    def time_error(self, measure: Callable[[GridRun], Quantity]) -> Quantity:
        """The main run's time error in a quantity, extrapolated from two steps on one grid."""
        growth = self.time_growth(self.far) - self.time_growth(self.halved)
        return (measure(self.far) - measure(self.halved)) / (growth or 1)

    def time_growth(self, run: GridRun) -> float:
        """The time error of a run, divided by that of the main run."""
        return float(run.step_ratio**self.time_order)

    def sampling_error(self, measure: Callable[[GridRun], Quantity]) -> Quantity:
        """The error from sampling a rough initial condition at points instead of averaging it."""
        return measure(self.far) - measure(self.averaged_initial)


class GridRuns:
    """Makes the runs on other grids that belong to one finished run, the main run."""

    def __init__(
        self,
        setup: SimulationSetup,
        solver: Solver,
        backend: Backend,
        poll: Callable[[], None],
        measure: Measure,
    ) -> None:
        self.setup, self.case, self.poll, self.measure = setup, setup.case, poll, measure
        self.invariant = resolution_checks.invariant_axes(setup, solver.state)  # not regridded
        self.dt = _mean_step(solver)
        self.initial_averages = resolution_checks.rough_initial_averages(setup.case)
        # Once the compiler is loaded, it costs less than NumPy would on all but the shortest runs.
        self.backend = backend.preferring_compiled() if solver.backend == "compiled" else backend

    def run(
        self, ratio: float, averaged_initial: bool = False, step: float | None = None
    ) -> GridRun:
        """Run with cells that are about `ratio` times as wide. Raises NoCoarseRunError.

        On a coarser grid, a rough initial condition is restricted from the main run's point
        values, or with `averaged_initial` from its exact cell averages. The time step is `step`
        times that of the main run; by default it changes with the cells.
        """
        probes = scaled_probes(self.setup.problem)
        try:
            setup = self._setup(ratio, averaged_initial, step)
            diagnostics = [probes if kind is Probes else kind for kind in ANSWERING]
            solver = setup.start(self.backend, diagnostics=diagnostics)
        except CaseError:
            raise NoCoarseRunError(notices.accuracy.coarse_grid_refused()) from None
        solver.monitor.min_checks = _STABILITY_CHECKS
        solver.on_long_steps(self.poll)
        for _ in solver.run():
            self.poll()
        if solver.progress.status == "blew-up" or not setup.stability_after(solver).stable:
            raise NoCoarseRunError(notices.accuracy.coarse_run_failed())
        axes = zip(self.case.grid.axes, setup.case.grid.axes, self.invariant, strict=True)
        ratios = [own.cells / other.cells for own, other, same in axes if not same] or [ratio]
        return GridRun(
            setup.case.grid,
            math.prod(ratios) ** (1 / len(ratios)),
            self._step_ratio(setup, solver),
            [values.copy() for values in solver.state],
            self.measure(setup, solver),
        )

    def with_shorter_steps(self) -> GridRun:
        """Run on the same grid with half the step, or with a hundredth of the tolerance.

        The error of the second kind follows no order in the step, and is taken to be 0.
        """
        run = self.run(1, step=0.1 if self.setup.mode.rtol else 0.5)
        if not (self.setup.mode.rtol or run.step_ratio < 1):
            raise NoCoarseRunError(notices.accuracy.shorter_steps_failed())
        return run._replace(step_ratio=0) if self.setup.mode.rtol else run

    def _step_ratio(self, setup: SimulationSetup, solver: Solver) -> float:
        """With error control, the tolerance sets the steps that matter: many others are brief."""
        if setup.mode.integrator.controlled:
            return math.cbrt(setup.mode.rtol / self.setup.mode.rtol)
        return _mean_step(solver) / self.dt

    def _setup(self, ratio: float, averaged_initial: bool, step: float | None) -> SimulationSetup:
        """Set up the case on another grid, with its time step shortened if it would be unstable."""
        axes, mode = self.case.grid.axes, self.setup.mode
        cells = _aligned(self.case, scaled_cells(self.case.grid, 1 / ratio))
        cells = [a.cells if i else n for a, i, n in zip(axes, self.invariant, cells, strict=True)]
        changed = [a.cells / n for a, n in zip(axes, cells, strict=True) if n != a.cells]
        changes = mode.method_keys if self.case.method.scheme is None else {}
        changes |= mode.scaled_step(1 / (step or max(changed, default=ratio)))
        if ratio == 1 and step and self.case.method.atol:
            changes["scheme.atol"] = self.case.method.atol * step**2
        if step and self.case.grid.well_mixed and mode.sample_interval:
            # With no grid, the sampling of peaks and doses can be the largest error.
            changes |= NO_STEP | {"time.dt": mode.sample_interval / 2}
        case = regridded(self.case, cells, changes)

        def draft(case: Case) -> SimulationSetup:
            return draft_setup(self._restricted(case, averaged_initial) if ratio > 1 else case)

        other = draft(case)
        if step and mode.chooses_dt and other.mode.planned_dt > _STEP_SLACK * step * self.dt:
            other = draft(vary(case, {"time.refinement": None, "time.dt": step * self.dt}))
        if not other.stability.stable and not mode.chooses_dt and other.stability.max_dt:
            other = draft(vary(case, {"time.dt": _STABLE_FRACTION * other.stability.max_dt}))
        if not other.stability.stable:
            raise NoCoarseRunError(notices.accuracy.coarse_run_unstable())
        return other

    def _restricted(self, case: Case, averaged_initial: bool) -> Case:
        """The coarse case, with its rough initial conditions taken from the main grid."""
        fields = list(case.fields)
        for number, averages in self.initial_averages.items():
            start = (
                averages if averaged_initial else np.nan_to_num(self.setup.initial_state(number))
            )
            table = _piecewise_constant(case.grid, restrict(start, self.case.grid, case.grid))
            fields[number] = replace(fields[number], initial=table)
        return replace(case, fields=tuple(fields))


def _aligned(case: Case, cells: list[int]) -> list[int]:
    """Adjust the cell counts, so that sources and edges lie between the points as in the main run.

    A source at a fraction f between two points is spread with a variance of f (1 - f) dx^2. If f
    jumped from one grid to the next, the error would follow no order. An edge of a solid or a zone
    that lies on a face or a point should stay there, or the other grid would have an error of
    order dx that the main run does not have. Beside that error, the sources do not matter.
    """
    positions = [source.at for source in (*case.point_loads, *case.water_points)]
    positions = positions if case.grid.solid is None else []
    shapes = resolution_checks.staircase_shapes(case)

    def nearest(k: int, axis: Axis, wanted: int) -> int:
        sources = axis.in_cells(np.array([position[k] for position in positions])) / axis.cells
        edges = axis.in_cells(breakpoints(shapes, axis.name, axis.low, axis.high)) / axis.cells
        exact = abs((2 * edges * axis.cells + 0.5) % 1 - 0.5) < _ON_POINT

        def layout(count: int) -> tuple[Array, int]:
            """The offsets to be kept, and the number of parts between edges that hold no point."""
            spread = (sources * count - axis.point_offset) % 1
            gaps, offsets = np.divmod(edges * count - axis.point_offset + _ON_POINT, 1)
            return np.append(spread * (1 - spread), offsets[exact]), int(sum(np.diff(gaps) == 0))

        def mismatch(count: int) -> float:
            """With edges, a change of the ratio counts too: it also changes their error C dx."""
            (own, own_empty), (other, empty) = layout(axis.cells), layout(count)
            shift = abs(math.log(count / wanted)) * bool(edges.size)
            return float(abs(other - own).sum()) + max(0, empty - own_empty) + shift

        reach = max(1, int(_MAX_SHIFT * wanted)) if edges.size else 1
        candidates = [
            n
            for n in (wanted, *range(wanted - reach, wanted + reach + 1))
            if n >= _MIN_CELLS and max(n / axis.cells, axis.cells / n) > _MIN_RATIO
        ]
        return min(candidates, key=mismatch, default=wanted) if edges.size or positions else wanted

    return [nearest(k, *pair) for k, pair in enumerate(zip(case.grid.axes, cells, strict=True))]


def _mean_step(solver: Solver) -> float:
    return solver.progress.time / solver.progress.steps if solver.progress.time else 1.0


def _piecewise_constant(grid: Grid, values: Array) -> Expr:
    """A formula that equals `values` throughout each control volume."""
    table = Table.map("", [axis.faces[:-1] for axis in grid.axes], values, "previous")
    return look_up(table, *map(symbol, grid.names))
