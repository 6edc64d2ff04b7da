"""The problem that the solver sees: coefficients, sources and boundary conditions on the grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from transportcli.formula.evaluate import sample
from transportcli.formula.expr import ONE, Expr, substitute
from transportcli.formula.operations import Array
from transportcli.frozen import frozen
from transportcli.model.case import Case, PDESystem
from transportcli.spatial.critical_points import CriticalPoints, critical_states
from transportcli.spatial.data_bounds import Bounds, data_range
from transportcli.spatial.discretiser import CrossLimits, Discretiser
from transportcli.spatial.embedded_boundary import EmbeddedBoundary
from transportcli.spatial.field_scales import with_supplied_sizes
from transportcli.spatial.forcing_times import ForcingTimes, formulas_of_time
from transportcli.spatial.point_weights import Interpolation, Weights, off_boundary_nodes
from transportcli.spatial.storage_law import StorageLaw, require_continuous_in_time, storage_of
from transportcli.spatial.time_averaging import averaged_fields, pulsed_nodes
from transportcli.spatial.upscaling import Upscaler

if TYPE_CHECKING:
    from transportcli.spatial.flow.darcy import FlowField


@frozen
class GridProblem(PDESystem):
    """The discretised equations, with the properties of their data that need no choice of method.

    Its `fields` hold the cell and face values that the kernels use, and `case.fields` the formulas
    that the user wrote. Each tuple has one item for each field.
    """

    case: Case
    upscaler: Upscaler
    solid: EmbeddedBoundary | None
    derived: dict[str, Expr]  # the case's derived quantities, and the head of a computed flow
    totals: dict[str, Expr]  # the integrands of `output.totals`, with any head and thickness
    flow_field: FlowField | None
    cross_limits: tuple[CrossLimits, ...]
    forcing: ForcingTimes
    ranges: tuple[Bounds, ...]  # of the initial and boundary data
    storages: tuple[StorageLaw, ...]
    critical: tuple[tuple[CriticalPoints, ...], ...]  # by field, then by axis
    pulsed: frozenset[tuple[int, int, int]]  # see `pulsed_nodes`
    interpolations: tuple[Interpolation, ...]  # for probes and observations
    point_weights: dict[str, Weights]  # by the key of a point source

    @staticmethod
    def of(case: Case, earlier: GridProblem | None = None) -> GridProblem:
        """Discretise a case. Raises CaseError if its coefficients or values are invalid.

        The parts that are the same as in an `earlier` problem on this grid are taken from it.
        """
        if earlier and (earlier.grid, earlier.time) != (case.grid, case.time):
            earlier = None
        discretiser = Discretiser(case, *((earlier.solid, earlier.flow_field) if earlier else ()))
        pde, flow, axes = discretiser.pde, discretiser.flow, range(case.grid.dimension)
        if earlier and earlier.forcing.formulas != formulas_of_time(pde):
            earlier = None
        forcing = earlier.forcing if earlier else ForcingTimes(pde)
        if earlier and range_inputs(earlier) == range_inputs(pde):
            ranges, pulsed = tuple(Bounds(r.low, r.high) for r in earlier.ranges), earlier.pulsed
        else:
            ranges = tuple(data_range(pde, field, forcing.times) for field in pde.fields)
            pulsed = pulsed_nodes(pde, forcing)
        ranges = with_supplied_sizes(pde, ranges, forcing.times)
        storages = _storage_laws(pde, ranges, forcing)
        critical = tuple(
            tuple(critical_states(pde, number, axis, ranges) for axis in axes)
            for number in range(len(pde.fields))
        )
        interpolations = tuple(Interpolation.of_field(case, field) for field in case.fields)
        loads = {
            point.key: off_boundary_nodes(
                interpolation.weights(point.at, f"{point.key}.at"), pde, [field], abs(point.rate)
            )
            for field, interpolation in zip(pde.fields, interpolations, strict=True)
            for point in field.point_loads
        }
        totals = dict(case.output.totals)
        if flow:
            depth = ONE if flow.thickness is None else flow.thickness
            totals = {n: depth * substitute(f, {"head": flow.head}) for n, f in totals.items()}
        return GridProblem(
            origin=pde.origin,
            fields=pde.fields,
            advective=pde.advective,
            flow=pde.flow,
            grid=pde.grid,
            time=pde.time,
            case=case,
            upscaler=discretiser.upscaler,
            solid=discretiser.solid,
            derived={**case.output.derived, **({"head": flow.head} if flow else {})},
            totals=totals,
            flow_field=flow,
            cross_limits=discretiser.cross_limits,
            forcing=forcing,
            ranges=ranges,
            storages=storages,
            critical=critical,
            pulsed=pulsed,
            interpolations=interpolations,
            point_weights=discretiser.water_weights | loads,
        )

    @property
    def upscaled(self) -> bool:
        """True if a speed or a diffusivity is no longer the formula that the case gives."""
        pairs = zip(self.case.fields, self.fields, strict=True)
        return any((a.speed, a.diffusion) != (b.speed, b.diffusion) for a, b in pairs)

    def flux_formulas(self) -> list[Expr]:
        """The coefficients of the fluxes between grid points."""
        groups = ((f.speed, f.flux or (), f.diffusion, *f.cross) for f in self.fields)
        return [formula for field in groups for group in field for formula in group]

    @property
    def fluxes_change_within_steps(self) -> bool:
        """True if one of those coefficients changes with time other than by jumps."""
        return self.forcing.changes_between_events(self.flux_formulas())

    def amount(self, field: int, state: Sequence[Array], time: float | Array) -> Array:
        """The amount of a field in a unit of volume, given all the fields on the grid."""
        if not self.fields[field].has_storage:
            return state[field]
        inputs = dict(zip(self.symbols, state, strict=True)) | {"t": time}
        return sample(self.storages[field].amount, self.grid.coordinates() | inputs)

    def for_steps_of(self, dt: float) -> GridProblem:
        """The problem with forcing that a step of `dt` cannot resolve replaced by its time mean."""
        if not self.forcing.any or (fields := averaged_fields(self, dt)) == self.fields:
            return self
        averaged = replace(self, fields=fields)
        return replace(averaged, forcing=ForcingTimes(averaged))


def range_inputs(pde: PDESystem) -> tuple[object, ...]:
    """All that the ranges and the pulses of the fields depend on, besides the grid and the time."""
    return tuple(
        (f.initial, f.speed, f.flux, f.conditions, f.surface, f.fixed, inflows)
        for f in pde.fields
        for inflows in [tuple(inflow for term in f.terms for inflow in term.inflows())]
    )


def _storage_laws(
    pde: PDESystem, ranges: Sequence[Bounds], forcing: ForcingTimes
) -> tuple[StorageLaw, ...]:
    laws: dict[int, StorageLaw] = {}
    for field in pde.fields:
        require_continuous_in_time(pde, field, ranges, forcing.events)
    for group in pde.storage_groups:
        from transportcli.spatial.coupled_storage import coupled_laws

        laws |= coupled_laws(pde, group, ranges, forcing.times)
    return tuple(
        laws.get(k) or storage_of(pde, field, ranges[k], forcing.times)
        for k, field in enumerate(pde.fields)
    )
