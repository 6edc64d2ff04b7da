"""The method of frozen coefficients: a search for the points that restrict the time step most."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations, product
from typing import Any

import numpy as np

from transportcli.formula.evaluate import evaluate, sample
from transportcli.formula.expr import Expr
from transportcli.formula.operations import Array
from transportcli.kernels.ir import Box
from transportcli.spatial import data_bounds
from transportcli.spatial.data_bounds import Bounds, boundary_points, initial_fields, over_time
from transportcli.spatial.grid_problem import GridProblem
from transportcli.spatial.well_posedness import require_valid_coefficients, require_well_posed
from transportcli.stability.local_rates import EffectiveCoefficients, FrozenCoefficients, PointRates
from transportcli.stability.stiffness import ReactionJacobian, ReactionSpectrum, State

__all__ = ["CoefficientScan", "FrozenCoefficients"]

# These sample sizes are heuristics that keep the scan quick.
_COARSE, _FINE = 1000, 300_000  # points sampled at every time, and at the most restrictive times
_STATES, _FEW_STATES = 33, 5  # values of a field: with a flux or in 1D, and otherwise
_POINT_TIMES = 1_000_000  # points multiplied by times, in the scan for the rates at each point
_MAX_COMBINED = 3  # up to this many other fields, every combination of their bounds is tried
_INSIDE_FACE = 0.499999  # in cells from the centre: just inside a face


class CoefficientScan:
    """Samples the coefficients over space, time and the range of each field.

    Construction also checks the inputs, and raises CaseError if the problem is ill-posed.
    """

    def __init__(self, problem: GridProblem) -> None:
        self.problem, self.ranges = problem, problem.ranges
        self.forcing = problem.forcing
        self.events, self.times = self.forcing.events, self.forcing.times
        self.spacing = tuple(axis.spacing for axis in problem.grid.axes)
        self.coefficients = [EffectiveCoefficients(problem, k) for k in range(len(problem.fields))]
        require_well_posed(problem)
        self.kinetics = ReactionJacobian(problem)
        self.reaction = self.kinetics.initial
        self._members: Mapping[str, Array] = {}

    def for_members(self, symbolic: GridProblem, members: Mapping[str, Array]) -> CoefficientScan:
        """The scan of several linear problems at once, which differ from this one in parameters.

        These are symbols in the `symbolic` problem, and `members` has a value for each problem.
        """
        scan = copy.copy(self)
        vars(scan).pop("extremes", None)
        scan.coefficients = [EffectiveCoefficients(symbolic, k) for k in range(len(self.ranges))]
        scan.kinetics, scan._members = ReactionJacobian(symbolic, members), members
        scan.reaction = scan.kinetics.initial
        return scan

    def with_local_steps(self, step: Expr, boxes: Sequence[Box]) -> CoefficientScan:
        """The scan for points that take the fraction `step` of dt. It jumps at the `boxes`."""
        scan = copy.copy(self)
        vars(scan).pop("extremes", None)
        numbers = range(len(self.coefficients))
        scan.coefficients = [EffectiveCoefficients(self.problem, k, step) for k in numbers]
        # The points just outside a box are the nearest to their limit.
        scan._kept_indices = [
            [*kept, *(i for box in boxes for i in (box[k][0] - 1, box[k][1]) if 0 <= i < size)]
            for k, (kept, size) in enumerate(
                zip(self._kept_indices, self.problem.grid.shape, strict=True)
            )
        ]
        return scan

    def rates_by_point(self, most: float = math.inf) -> PointRates:
        """The largest rates of any scalar field, time and state, at up to `most` grid points."""
        grid, size = self.problem.grid, len(self.spacing)
        places = grid.coordinates(most)
        shape = np.broadcast_shapes(*map(np.shape, places.values()))
        rates = PointRates(*np.zeros((3, *shape)))
        samples = [places, *(places | corner for corner in self._corners(places))]
        for number, formulas in enumerate(self.coefficients):
            states = self._states(number, self.ranges, formulas.names) or {"": np.zeros(1)}
            times = formulas.distinct_times(self.times)
            times = times[:: math.ceil(len(times) * grid.size / _POINT_TIMES)]
            worst = [local.place["t"] for local in self.extremes if "t" in local.place]
            for time, place in product({*times, *worst}, samples):
                values = formulas.program(_with_states(place | {"t": time}, states))
                courant = sum(abs(v) / dx for v, dx in zip(values, self.spacing, strict=False))
                diffusion = sum(
                    d / dx**2 for d, dx in zip(values[size:], self.spacing, strict=False)
                )
                loss = np.where(np.isfinite(values[-2]), values[-2], 0) + values[-1]
                for largest, rate in zip(
                    rates, (courant, diffusion, 2 * (courant + diffusion) + loss), strict=True
                ):
                    np.maximum(largest, np.max(rate, -1) if np.ndim(rate) else rate, out=largest)
        for number, formulas in enumerate(self.coefficients):
            for axis, end, flux, gradient in formulas.robin_boundaries():
                # An upper bound on what `_at_boundaries` adds, for a stencil that reaches 2 points.
                edge = boundary_points(self.problem, axis, end, self.times)
                edge = _with_states(
                    edge, self._states(number, self.ranges, formulas.names | flux.names)
                )
                inflow = _finite_max(abs(formulas.speed[axis]), edge)
                added = _finite_max(flux, edge) / self.spacing[axis]
                np.moveaxis(rates.outflow, axis, 0)[-end] += added + 4 * inflow * _finite_max(
                    gradient, edge
                )
        return rates

    @cached_property
    def extremes(self) -> list[FrozenCoefficients]:
        """The most restrictive coefficients of the whole run, by decreasing total rate."""
        return self.find_extremes(self.times)

    @cached_property
    def waves_depend_on_solution(self) -> bool:
        """True if a speed or diffusivity depends on a field that may leave its known range."""
        problem = self.problem
        used = frozenset().union(*map(self._names, self.coefficients))
        return any(
            f.symbol in used and not data_bounds.stays_in_range(problem, f) for f in problem.fields
        )

    @property
    def depends_on_solution(self) -> bool:
        """True if the stability limit may change as the solution evolves."""
        return self.waves_depend_on_solution or not self.kinetics.constant

    @property
    def typical_fluxes(self) -> list[list[float]]:
        """The scale of the advective flux, by field and axis."""
        speeds = np.zeros((len(self.ranges), len(self.spacing)))
        for local in self.extremes:
            speeds[local.field] = np.maximum(speeds[local.field], np.abs(local.speed))
        return [
            [(v or 1.0) * size for v in row]
            for k, row in enumerate(speeds.tolist())
            for size in [self.typical_change(k, max(row))]
        ]

    def typical_change(self, number: int, speed: float) -> float:
        """The scale of a field's variation.

        It comes from the initial and boundary values. If those are all 0, it is a heuristic
        estimate of how much the sources, or the other fields of a system, produce.
        """
        problem, span, field = self.problem, self.ranges[number], self.problem.fields[number]
        if span.low or span.high:
            width = span.high - span.low
            return width if 0 < width < span.scale / 10 else span.scale
        places = initial_fields(problem, over_time(problem, self.times, 500))
        length = max(axis.length for axis in problem.grid.axes)
        rates = abs(sample(field.source, places)).reshape(len(self.times), -1).max(axis=1)
        for source in field.point_loads:
            rates += (
                abs(sample(source.rate, {"t": self.times})) / np.max(problem.grid.volumes()) / 10
            )
        size = np.trapezoid(rates, self.times)
        if speed:
            size = min(size, float(rates.max()) * length / (10 * float(speed)))
        if field.system and field.flux and speed:
            size = max(size, *(np.ptp(evaluate(flux, places)) / speed for flux in field.flux))
        return float(size) if 0 < size < math.inf else span.scale

    def with_reaction(
        self, extremes: Sequence[FrozenCoefficients], reaction: ReactionSpectrum
    ) -> list[FrozenCoefficients]:
        """Replace the decay rate by that of `reaction`, in every field that has a source."""
        decays = [reaction.decay * bool(field.source.names) for field in self.problem.fields]
        return [replace(local, decay=decays[local.field]) for local in extremes]

    @staticmethod
    def _names(formulas: EffectiveCoefficients) -> frozenset[str]:
        """The variables that a field's coefficients and Robin boundaries depend on."""
        return formulas.names.union(*(flux.names for _, _, flux, _ in formulas.robin_boundaries()))

    def find_extremes(
        self,
        times: Array,
        ranges: Sequence[Bounds] | None = None,
        reaction: ReactionSpectrum | None = None,
        budget: float = _FINE,
        state: State | None = None,
    ) -> list[FrozenCoefficients]:
        """Find the most restrictive coefficients at these times, by decreasing total rate.

        A scalar field is sampled over its range. A system is sampled in `state`, which is by
        default its initial condition.
        """
        reaction, extremes, grid = reaction or self.reaction, [], self.problem.grid
        ranges = ranges or self.ranges
        for number, formulas in enumerate(self.coefficients):
            distinct = formulas.distinct_times(times)
            if formulas.field.system:
                frozen = self._scan_system(number, distinct, state)
            else:
                frozen = self._scan_scalar(number, ranges, distinct, min(budget, _COARSE))
                if formulas.names.intersection(grid.names) and grid.size > _COARSE < budget:
                    for time in sorted({local.place.get("t", distinct[0]) for local in frozen}):
                        frozen += self._scan_scalar(number, ranges, np.array([time]), budget)
                frozen += self._scan_boundaries(number, ranges, times)
            decays = (
                {reaction.least_decay, reaction.decay} if formulas.field.source.names else {0.0}
            )
            unique = {
                (item.speed, item.diffusion, item.loss, item.solid_loss): item
                for item in reversed(frozen)
            }
            extremes += [
                replace(local, decay=k) for local in unique.values() for k in sorted(decays)
            ]
        return sorted(extremes, key=lambda local: -local.total_rate)

    def _scan_system(
        self, number: int, times: Array, state: State | None
    ) -> list[FrozenCoefficients]:
        """Scan a system in `state`, or else in its initial condition and its Dirichlet values."""
        problem = self.problem
        if state is not None:
            return self._select(number, state)
        places = over_time(problem, times, max(_COARSE, _FINE / len(times)))
        extremes = self._select(number, initial_fields(problem, places))
        for axis, side, _ in problem.fields[number].boundaries():
            places = initial_fields(problem, boundary_points(problem, axis, side, self.times))
            conditions = {f.symbol: f.conditions[axis][side] for f in problem.fields}
            values = {n: evaluate(b.value, places) for n, b in conditions.items() if b.fixes_value}
            extremes += self._select(number, places | values) if values else []
        return extremes

    def _scan_scalar(
        self, number: int, ranges: Sequence[Bounds], times: Array, budget: float
    ) -> list[FrozenCoefficients]:
        """Scan a scalar field at the grid points and at the faces."""
        grid, formulas = self.problem.grid, self.coefficients[number]
        states = self._states(number, ranges, formulas.names)
        if budget > _COARSE:
            budget *= 1 if self.problem.is_standard_form else 10
            budget /= max(map(len, states.values()), default=1)
        places = over_time(self.problem, times, budget, self._kept_indices)
        extremes = self._select(number, _with_states(places, states))
        for faces in self._faces(places) if formulas.names.intersection(grid.names) else ():
            extremes += self._select(number, _with_states(places | faces, states))
        return extremes

    @cached_property
    def _kept_indices(self) -> list[list[int]]:
        """By axis, the indices that every subsample must keep: wells and the smallest cell."""
        indices, places = [], [well.at for well in self.problem.water_points]
        places += [at for source in self.problem.flow_sources for at in source.peaks]
        for k, axis in enumerate(self.problem.grid.axes):
            wells = [point for at in places for point, _ in axis.neighbours(at[k])]
            screens = (well.key for well in self.problem.water_points if well.screen)
            wells += [point[k] for key in screens for point in self.problem.point_weights[key]]
            indices.append(wells + ([] if axis.is_uniform else [int(axis.widths.argmin())]))
        return indices

    def _faces(self, places: Mapping[str, Any]) -> Iterator[dict[str, Array]]:
        """Yield the faces next to these points. Where coefficients jump, both sides are used."""
        axes = list(enumerate(self.problem.grid.axes, start=1))
        if self.problem.is_standard_form and not self.problem.upscaled:
            yield {
                axis.name: np.clip(
                    np.concatenate([points.take([0], k) - axis.spacing, points], k)
                    + axis.spacing / 2,
                    axis.low,
                    axis.high,
                )
                for k, axis in axes
                for points in [places[axis.name]]
            }
            return
        yield from self._corners(places)

    def _corners(self, places: Mapping[str, Any]) -> Iterator[dict[str, Array]]:
        """Yield places just inside each corner of the cells of these points."""
        axes = self.problem.grid.axes
        for signs in product((-1, 1), repeat=len(axes)):
            yield {
                axis.name: axis.position(
                    np.clip(axis.in_cells(places[axis.name]) + sign * _INSIDE_FACE, 0, axis.cells)
                )
                for axis, sign in zip(axes, signs, strict=True)
            }

    def _states(
        self, number: int, ranges: Sequence[Bounds], names: frozenset[str]
    ) -> dict[str, Array]:
        """Sample the fields in `names`: this one across its range, and others at their bounds."""
        if self._members:
            return dict(self._members)
        field, span = self.problem.fields[number], ranges[number]
        inflections = [
            s for points in self.problem.critical[number] for s in points.inflections or ()
        ]
        count = _STATES if field.flux or self.problem.grid.dimension == 1 else _FEW_STATES
        own = np.append(np.linspace(span.low, span.high, count), inflections).clip(
            span.low, span.high
        )
        others = [k for k, name in enumerate(self.problem.symbols) if name in names and k != number]
        ends = [(ranges[k].low, ranges[k].high) for k in others]
        corners = product(*ends) if len(others) <= _MAX_COMBINED else zip(*ends, strict=True)
        samples = np.array(
            [(u, *rest) for rest in corners for u in (own if field.symbol in names else own[:1])]
        )
        symbols = [field.symbol, *(self.problem.symbols[k] for k in others)]
        return {
            name: column for name, column in zip(symbols, samples.T, strict=True) if name in names
        }

    def _select(self, number: int, places: Mapping[str, Any]) -> list[FrozenCoefficients]:
        """Evaluate the coefficients, and keep the points at which one of `_measures` peaks."""
        formulas, size = self.coefficients[number], len(self.spacing)
        values = [np.asarray(array, float) for array in formulas.program(places)]
        speed, diffusion, (loss, excess) = values[:size], values[size:-2], values[-2:]
        loss = np.where(np.isfinite(loss), loss, 0)  # as for D = sqrt(u) at u = 0
        require_valid_coefficients(self.problem, number, speed, diffusion, places)
        shape = np.broadcast_shapes(*(array.shape for array in values))

        def local(index: int) -> FrozenCoefficients:
            pick = partial(_entry, point=np.unravel_index(index, shape))
            place = {name: pick(places[name]) for name in places if name in formulas.names}
            speeds, diffusions = tuple(map(pick, speed)), tuple(map(pick, diffusion))
            frozen = FrozenCoefficients(number, speeds, diffusions, self.spacing, place)
            return replace(frozen, solid_loss=pick(loss), excess_rate=pick(excess))

        with np.errstate(all="ignore"):
            measures = _measures(speed, diffusion, self.spacing, loss + excess)
            chosen = {int(np.broadcast_to(measure, shape).argmax()) for measure in measures}
        return [local(index) for index in sorted(chosen)]

    def _scan_boundaries(
        self, number: int, ranges: Sequence[Bounds], times: Array
    ) -> Iterator[FrozenCoefficients]:
        """Yield coefficients for the boundary modes of Robin conditions.

        Such a mode decays faster than any Fourier mode. At an edge or a corner, the rates add.
        """
        formulas, robin = self.coefficients[number], []
        for axis, end, flux, gradient in formulas.robin_boundaries():
            places = boundary_points(self.problem, axis, end, times)
            places = _with_states(places, self._states(number, ranges, formulas.names | flux.names))
            robin.append(
                (axis, end, _finite_max(flux, places), _finite_max(gradient, places), places)
            )
        for count in range(1, len(self.spacing) + 1):
            for adjacent in combinations(robin, count):
                if len({axis for axis, *_ in adjacent}) == count:
                    names = [self.problem.grid.names[axis] for axis, *_ in adjacent]
                    corner = adjacent[0][4] | {
                        n: side[4][n] for n, side in zip(names, adjacent, strict=True)
                    }
                    for local in self._select(number, corner):
                        yield _at_boundaries(local, [side[:4] for side in adjacent])


def _entry(values: Any, point: Sequence[Any]) -> float:
    """Read one point of the shape to which the values broadcast."""
    sizes = np.shape(values)
    own = (k % size for k, size in zip(point[len(point) - len(sizes) :], sizes, strict=True))
    return float(values[tuple(own)] if sizes else values)


def _finite_max(formula: Expr, places: Mapping[str, Any]) -> float:
    values = evaluate(formula, places)
    return float(values[np.isfinite(values)].max(initial=0))


def _at_boundaries(
    local: FrozenCoefficients, sides: Sequence[tuple[int, int, float, float]]
) -> FrozenCoefficients:
    """Fold Robin boundaries (axis, end, flux slope, gradient slope) into the coefficients."""
    diffusion, loss = list(local.diffusion), 0.0
    for axis, end, flux, gradient in sides:
        loss += 2 * gradient * max(0.0, local.speed[axis] * (1 - 2 * end))
        diffusion[axis] = (
            diffusion[axis] + math.hypot(diffusion[axis], flux * local.spacing[axis])
        ) / 2
    return replace(local, diffusion=tuple(diffusion), on_boundary=True, loss=loss)


def _with_states(places: Mapping[str, Any], states: Mapping[str, Array]) -> dict[str, Any]:
    """Add the sampled states to the places, along a new last axis."""
    if not states:
        return dict(places)
    return {name: np.asarray(value)[..., None] for name, value in places.items()} | dict(states)


def _measures(
    speed: Sequence[Array], diffusion: Sequence[Array], spacing: Sequence[float], loss: Array
) -> Iterator[Any]:
    """Yield quantities whose maxima locate the points at which schemes first become unstable."""
    courant = sum(abs(v) / dx for v, dx in zip(speed, spacing, strict=True))
    number = sum(d / dx**2 for d, dx in zip(diffusion, spacing, strict=True))
    yield from (courant, number, courant + number, courant + 2 * number, courant + 4 * number)
    yield -courant
    if loss.any():
        yield from (courant + 2 * number + loss, 2 * courant + 4 * number + loss)
    for v, d in zip(speed, diffusion, strict=True):
        ratio = np.where(v == 0, 0, abs(v) / d)
        yield from (v, -v, d, ratio, ratio * abs(v))
