"""Semi-discrete systems that serve many runs: only their coefficient arrays are filled again."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from transportcli.frozen import FrozenDict, field_names
from transportcli.mesh.grid import Axis
from transportcli.spatial.grid_problem import GridProblem
from transportcli.spatial.kernel_builder import KernelBuilder
from transportcli.spatial.semidiscretization import Semidiscretization
from transportcli.spatial.slots import Slots, slot
from transportcli.timestepping.step_schedule import StepSchedule

_THREAD = threading.local()  # its own `pool`, and the pool that is `lending`
_MAX_SYSTEMS = 12  # a guess: a few forms, each on the grids of an error estimate
_MAX_POINTS = 20_000  # on a larger grid, building the kernels is a negligible part of a run
# Every attribute of a problem is in the key of its system as it is, unless it is listed here.
_KEYED_BY_FORM = (
    "fields",
    "derived",
    "storages",
    "ranges",
    "critical",
    "grid",
    "point_weights",
    "case",
)
_NOT_IN_KERNELS = (
    *("origin", "time", "flow", "flow_field", "upscaler", "totals", "forcing", "interpolations"),
    "cross_limits",  # See `depends_only_on_form`.
)
_KEYED = [n for n in field_names(GridProblem) if n not in _KEYED_BY_FORM + _NOT_IN_KERNELS]


class SystemPool:
    """Keeps the kernels, arrays and machine code of earlier runs, by the form of their problems."""

    def __init__(self) -> None:
        self._systems: dict[Hashable, Semidiscretization] = {}
        self._lent: set[Hashable] = set()

    @contextmanager
    def lending(self) -> Iterator[None]:
        """The solvers that are made in this block borrow their systems, each a different one.

        They must not be used once the pool lends again.
        """
        self._lent, _THREAD.lending = set(), self
        try:
            yield
        finally:
            _THREAD.lending = None

    def system_for(self, schedule: StepSchedule) -> Semidiscretization | None:
        """A system for this schedule, or None if its run must build its own."""
        if not depends_only_on_form(schedule):
            return None
        problem, method, slots = schedule.problem, schedule.method, Slots()
        formulas = problem.fields, tuple(problem.derived.values())
        numbers = problem.storages, problem.ranges, problem.critical, method.scan.typical_fluxes
        output, weights = problem.case.output, problem.point_weights.values()
        key = (
            (slots.form(formulas), slots.form(numbers, numbers=True)),
            tuple(getattr(problem, name) for name in _KEYED),
            (*map(_geometry, problem.grid.axes), *(tuple(w.items()) for w in weights)),
            tuple(
                v.names for field in problem.case.fields for v in field.speed
            ),  # AxisOperator.speed
            (method.scheme, method.limiter, method.integrator.name),
            (output.sections, output.maps, output.thresholds),
        )
        if key in self._lent:
            return None
        self._lent.add(key)
        contents = {slot(k): content for k, content in enumerate(slots.contents)}
        system = self._systems.pop(key, None)
        if system is None or not system.kernels.coefficients.refill(contents):
            fields, derived = slots.lifted(formulas)
            storages, ranges, critical, typical = slots.lifted(numbers, numbers=True)
            named = FrozenDict(zip(problem.derived, derived, strict=True))
            lifted = replace(problem, fields=fields, derived=named, storages=storages)
            lifted = replace(lifted, ranges=ranges, critical=critical)
            kernels = KernelBuilder(lifted, method.scheme, method.limiter, typical, slots=contents)
            system = Semidiscretization(kernels)
            system.workspace.kernel("closing", kernels.closing)  # This has it compiled too.
        self._systems[key] = system
        if len(self._systems) > _MAX_SYSTEMS:
            del self._systems[next(iter(self._systems))]
        system.restart(problem)
        return system


def pool_of_thread() -> SystemPool:
    """A pool that lasts as long as this thread, for jobs that arrive one by one."""
    pool: SystemPool = vars(_THREAD).setdefault("pool", SystemPool())
    return pool


def borrowed_system(schedule: StepSchedule) -> Semidiscretization | None:
    pool: SystemPool | None = getattr(_THREAD, "lending", None)
    return pool.system_for(schedule) if pool else None


def _geometry(axis: Axis) -> Hashable:
    edges = None if axis.stretched is None else axis.stretched.tobytes()
    return axis.low, axis.high, axis.cells, axis.nodes, axis.periodic, axis.area, edges


def depends_only_on_form(schedule: StepSchedule) -> bool:
    """True for explicit Runge-Kutta steps and one-step schemes, on scalar equations.

    The other steppers, cross diffusion and coupled laws read the data while they are built.
    """
    problem, scheme, integrator = schedule.problem, schedule.scheme, schedule.integrator
    return (
        integrator.kind == "explicit"
        and problem.grid.size <= _MAX_POINTS
        and not (integrator.splitting or integrator.is_multirate)
        and not (scheme.interpolation or scheme.steps or problem.storage_groups)
        and not any(field.system or field.cross for field in problem.fields)
    )
