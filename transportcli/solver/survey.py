"""Where and when a case is hardest on a time step: its coefficients, frozen at their extremes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from transportcli.case.model import Case
from transportcli.formula.calculus import derivative, is_affine
from transportcli.formula.evaluate import Program, evaluate
from transportcli.formula.expr import ZERO
from transportcli.formula.operations import Array
from transportcli.solver import data
from transportcli.solver.data import Range
from transportcli.solver.waves import critical_states

_COARSE, _FINE = 1000, 300_000  # points looked at for every time, and at the worst times
_STATES = 33


@dataclass(frozen=True)
class Local:
    """The equation of one field, as it is at one place."""

    field: int
    speed: tuple[float, ...]
    diffusion: tuple[float, ...]
    spacing: tuple[float, ...]
    place: Mapping[str, float]  # those of x, y, z, t and the field's symbol that matter
    decay: float = 0.0
    on_side: bool = False  # its diffusion stands for the loss through a Robin side

    @property
    def courant_rate(self) -> float:
        return sum(abs(v) / dx for v, dx in zip(self.speed, self.spacing, strict=True))

    @property
    def diffusion_rate(self) -> float:
        return sum(d / dx**2 for d, dx in zip(self.diffusion, self.spacing, strict=True))

    @property
    def load(self) -> float:
        """About the inverse of the largest explicit step."""
        return self.courant_rate + 2 * self.diffusion_rate + self.decay

    @property
    def peclet(self) -> float:
        terms = zip(self.speed, self.spacing, self.diffusion, strict=True)
        return max(abs(v) * dx / d if d else math.inf if v else 0.0 for v, dx, d in terms)


@dataclass(frozen=True)
class Reaction:
    """The eigenvalues of the sources' Jacobian, in brief."""

    fastest: float = 0.0  # in size
    decay: float = 0.0  # in size, among those that damp
    growth: float = 0.0  # and among the others
    least_decay: float = 0.0
    place: Mapping[str, float] | None = None


class Survey:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.events = data.events(case)
        self.times = data.survey_times(self.events, case.time.end)
        self.ranges = [data.data_range(case, field, self.times) for field in case.fields]
        self.critical = [
            [critical_states(case, field, axis, span) for axis in range(case.grid.dimension)]
            for field, span in zip(case.fields, self.ranges, strict=True)
        ]
        self.spacing = tuple(axis.spacing for axis in case.grid.axes)
        self._jacobian = Program(
            [derivative(field.source, name) for field in case.fields for name in case.symbols]
        )
        self._check_sources()
        self.reaction = self.reaction_among(self._likely_states())

    @cached_property
    def extremes(self) -> list[Local]:
        """The hardest places of the whole run."""
        return self.worst(self.times)

    @property
    def depends_on_solution(self) -> bool:
        """Whether the run may meet faster waves or reactions than its data show."""
        case = self.case
        return any(
            (field.flux and not data.stays_in_range(case, field))
            or not is_affine(field.source, case.symbols)
            for field in case.fields
        )

    def worst(
        self,
        times: Array,
        ranges: Sequence[Range] | None = None,
        reaction: Reaction | None = None,
        most: float = _FINE,
    ) -> list[Local]:
        reaction, found = reaction or self.reaction, []
        for number, field in enumerate(self.case.fields):
            span = (ranges or self.ranges)[number]
            moments = times if self._depends(number, "t") else times[:1]
            frozen = self._extremes(number, span, moments, min(most, _COARSE))
            if (
                self._depends(number, *self.case.grid.names)
                and self.case.grid.size > _COARSE < most
            ):
                for time in sorted({local.place.get("t", moments[0]) for local in frozen}):
                    frozen += self._extremes(number, span, np.array([time]), most)
            frozen += self._robin_sides(number, span, times)
            decays = {reaction.least_decay, reaction.decay} if field.source.names else {0.0}
            unique = {(local.speed, local.diffusion): local for local in reversed(frozen)}
            found += [replace(local, decay=k) for local in unique.values() for k in sorted(decays)]
        return sorted(found, key=lambda local: -local.load)

    def _depends(self, number: int, *names: str) -> bool:
        field = self.case.fields[number]
        return any(term.names.intersection(names) for term in (*field.speed, *field.diffusion))

    def _extremes(self, number: int, span: Range, times: Array, most: float) -> list[Local]:
        grid = self.case.grid
        most /= _STATES if self.case.fields[number].flux and most > _COARSE else 1
        places = data.over_time(self.case, times, most)
        faces = {
            axis.name: np.clip(
                np.concatenate([points.take([0], k) - axis.spacing, points], k) + axis.spacing / 2,
                axis.low,
                axis.high,
            )
            for k, axis in enumerate(grid.axes, start=1)
            for points in [places[axis.name]]
        }
        found = self._among(number, span, places)
        if self._depends(number, *grid.names):
            found += self._among(number, span, places | faces)
        return found

    def _among(self, number: int, span: Range, places: Mapping[str, Any]) -> list[Local]:
        case, field = self.case, self.case.fields[number]
        if field.flux:
            steep = [state for one in self.critical[number] for state in one.inflections or ()]
            states = np.append(np.linspace(span.low, span.high, _STATES), steep)
            places = {name: np.asarray(value)[..., None] for name, value in places.items()}
            places[field.symbol] = np.clip(states, span.low, span.high)
        key = "equation.flux" if field.flux else "equation.speed"
        speed = [data.checked(case, key, term, places) for term in field.speed]
        diffusion = [data.checked(case, "equation.diffusion", d, places) for d in field.diffusion]
        for term, values in zip(field.diffusion, diffusion, strict=True):
            if values.min() < 0:
                where = data.place_of(values < 0, {k: places[k] for k in term.names})
                cure = f"is negative{where}, which no scheme can solve; give 0 or more"
                raise case.source.origin.error("equation.diffusion", cure)
        used = frozenset().union(*(term.names for term in (*field.speed, *field.diffusion)))
        shape = np.broadcast_shapes(*(values.shape for values in (*speed, *diffusion)))

        def local(index: int) -> Local:
            def pick(values: Any) -> float:
                return float(np.broadcast_to(values, shape).flat[index])

            place = {name: pick(places[name]) for name in places if name in used}
            speeds, diffusions = tuple(map(pick, speed)), tuple(map(pick, diffusion))
            return Local(number, speeds, diffusions, self.spacing, place)

        with np.errstate(all="ignore"):
            measures = _measures(speed, diffusion, self.spacing)
            chosen = {int(np.broadcast_to(measure, shape).argmax()) for measure in measures}
        return [local(index) for index in sorted(chosen)]

    def _robin_sides(self, number: int, span: Range, times: Array) -> Iterator[Local]:
        """A Robin side on nodes holds a mode of its own, which decays faster than any wave."""
        case, field = self.case, self.case.fields[number]
        for axis, side, boundary in field.boundaries():
            if boundary.type == "robin" and case.grid.axes[axis].nodes:
                places, dx = data.on_side(case, axis, side, times), self.spacing[axis]
                ratio = max(0.0, float(evaluate(boundary.a / boundary.b, places).max())) * dx
                for local in self._among(number, span, places):
                    inward = max(0.0, local.speed[axis] * (1 - 2 * side))
                    diffusion = list(local.diffusion)
                    diffusion[axis] += (
                        (diffusion[axis] + inward * dx) * (math.hypot(1, ratio) - 1) / 2
                    )
                    yield replace(local, diffusion=tuple(diffusion), on_side=True)

    def _check_sources(self) -> None:
        case = self.case
        for release in case.releases:
            data.checked(case, "release.rate", release.rate, {"t": self.times})
        for field in case.fields:
            if field.source is not ZERO:
                for times, most in ((self.times, _COARSE), (self.times[:1], _FINE)):
                    if times.size == 1 or field.source.names.isdisjoint(case.symbols):
                        places = data.over_time(case, times, most)
                        data.checked(case, "equation.source", field.source, self._start(places))

    def _start(self, places: Mapping[str, Any]) -> dict[str, Any]:
        fields = self.case.fields
        return {**places, **{field.symbol: evaluate(field.initial, places) for field in fields}}

    def _likely_states(self) -> Iterator[dict[str, Any]]:
        """The initial state, and its mixtures with the extremes of the data."""
        timed = "t" in self._jacobian.inputs
        times = self.times if timed else self.times[:1]
        start = self._start(data.over_time(self.case, times, 64 if timed else 4 * _COARSE))
        yield start
        if set(self._jacobian.inputs).intersection(self.case.symbols):
            for share, high in ((0.5, False), (0.5, True), (1, False), (1, True)):
                yield start | {
                    name: start[name] + share * ((span.high if high else span.low) - start[name])
                    for name, span in zip(self.case.symbols, self.ranges, strict=True)
                }

    def reaction_among(self, states: Iterator[dict[str, Any]]) -> Reaction:
        size, least, place = len(self.case.fields), math.inf, None
        fastest = decay = growth = 0.0
        for state in states:
            entries = np.broadcast_arrays(*self._jacobian(state))
            matrices = np.stack(entries, axis=-1).reshape(-1, size, size)
            matrices = np.where(np.isfinite(matrices), matrices, 0)
            rates = np.linalg.eigvals(matrices) if size > 1 else matrices[:, 0]
            sizes = abs(rates)
            damps = rates.real < -1e-9 * sizes
            decay = max(decay, float(sizes[damps].max(initial=0)))
            growth = max(growth, float(sizes[~damps].max(initial=0)))
            least = min(least, max(0.0, float(-rates.real.max())))
            if sizes.max() > fastest:
                fastest, index = float(sizes.max()), int(sizes.argmax()) // size
                place = {
                    name: float(np.broadcast_to(state[name], entries[0].shape).flat[index])
                    for name in self._jacobian.inputs
                }
        return Reaction(fastest, decay, growth, least, place)


def _measures(
    speed: Sequence[Array], diffusion: Sequence[Array], spacing: Sequence[float]
) -> Iterator[Any]:
    """Quantities whose peaks, between them, include the place where any scheme first fails."""
    courant = sum(abs(v) / dx for v, dx in zip(speed, spacing, strict=True))
    number = sum(d / dx**2 for d, dx in zip(diffusion, spacing, strict=True))
    yield from (courant, number, courant + number, courant + 2 * number, courant + 4 * number)
    yield -courant
    for v, d in zip(speed, diffusion, strict=True):
        ratio = np.where(v == 0, 0, abs(v) / d)
        yield from (v, -v, d, ratio, ratio * abs(v))
