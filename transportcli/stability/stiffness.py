"""The stiffness of the reactions, from the eigenvalues of the Jacobian of the source terms."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from transportcli.formula.calculus import derivative, is_affine
from transportcli.formula.evaluate import Program
from transportcli.formula.expr import walk
from transportcli.formula.operations import Array
from transportcli.frozen import FrozenDict, frozen
from transportcli.spatial.data_bounds import initial_fields, over_time
from transportcli.spatial.grid_problem import GridProblem

State = dict[str, Any]  # positions, times and fields, ready to broadcast
# These thresholds are heuristics.
_SECANT_STEP = 1e-5  # of a field's scale: a slope that holds over a shorter interval is ignored
_OVERFLOW = 1e150  # larger values count as 0, so that products of two stay finite


@frozen
class ReactionSpectrum:
    """The extreme moduli of the Jacobian's eigenvalues over a set of states."""

    fastest: float = 0.0
    decay: float = 0.0  # the largest with a negative real part
    growth: float = 0.0  # the largest that grows, or oscillates faster than it decays
    least_decay: float = 0.0  # the smallest -Re(eigenvalue), or 0 if any mode grows
    place: Mapping[str, float] | None = None  # where `fastest` occurs


class ReactionJacobian:
    """The Jacobian of the sources with respect to the fields, divided by the storage's slope.

    `constant` is true if it does not depend on the fields. `initial` is its spectrum over the
    states that are known before the run.
    """

    def __init__(self, problem: GridProblem, members: Mapping[str, Array] = FrozenDict()) -> None:
        """`members` has samples of any parameters that are symbols; the sources must be linear."""
        self.problem, self._members = problem, members
        self.ranges = problem.ranges
        self.linear = all(is_affine(field.source, problem.symbols) for field in problem.fields)
        mobility = [1 / storage.slope for storage in problem.storages]
        numbers = {name: k for k, name in enumerate(problem.symbols)}
        slopes = {
            (i, numbers[name]): derivative(field.source, name) * mobility[i]
            for i, field in enumerate(problem.fields)
            for name in sorted(field.source.names.intersection(numbers))
        }
        self._pairs = {pair: k for k, pair in enumerate(slopes)}
        self._mobility, self._slopes = Program(mobility), Program(list(slopes.values()))
        self._sources = Program([field.source for field in problem.fields])
        self._blocks = _strong_components(len(numbers), slopes)
        self.constant = self.linear and numbers.keys().isdisjoint(self._slopes.inputs)
        times, timed = problem.forcing.times, "t" in self._slopes.inputs
        budget = (64 if timed else 4000) / max(1, max(map(len, self._blocks)) / 4) ** 2
        self.initial = self.spectrum(self._known_states(times if timed else times[:1], budget))

    def _known_states(self, times: Array, budget: float) -> Iterator[State]:
        """Yield the initial condition, and blends of it with the bounds of the fields."""
        places = over_time(self.problem, times, budget)
        if self.constant:
            yield {name: at[..., None] for name, at in places.items()} | dict(self._members)
            return
        yield (start := initial_fields(self.problem, places))
        for share, high in product((0.5, 1), (False, True)):
            yield start | {
                name: start[name] + share * ((span.high if high else span.low) - start[name])
                for name, span in zip(self.problem.symbols, self.ranges, strict=True)
            }

    @cached_property
    def long_time(self) -> ReactionSpectrum:
        """The spectrum late in the run, for the reactions without transport.

        They are integrated at a few points by the linearly implicit Euler method, with steps that
        grow geometrically.
        """
        if self.linear:
            return self.initial
        problem = self.problem
        states = [initial_fields(problem, over_time(problem, np.zeros(1), 8))]
        size, (rows, columns) = len(problem.fields), np.array([*self._pairs], int).reshape(-1, 2).T
        typical = np.array([span.scale for span in self.ranges])
        with np.errstate(all="ignore"):
            for dt in problem.time.end / 3 * 1.5 ** np.arange(-45, 1):
                state = states[-1]
                rates = self._stack(self._sources, state) * self._stack(self._mobility, state)
                matrix = np.zeros((*rates.shape, size)) + np.eye(size)
                matrix[..., rows, columns] -= dt * self._jacobian(state)
                # Scale the fields, or the pseudoinverse would drop those with small values.
                inverse = np.linalg.pinv(matrix * typical / typical[:, None])
                change = (
                    np.nan_to_num(dt * inverse @ (rates / typical)[..., None])[..., 0] * typical
                )
                moved = {
                    name: state[name] + change[..., k] for k, name in enumerate(problem.symbols)
                }
                states.append(state | moved)
            # Take the median of the last seven states, in case a step landed on a pole.
            spectra = sorted(
                (self.spectrum([state]) for state in states[-7:]), key=lambda r: r.decay
            )
        return spectra[3]

    @staticmethod
    def _stack(program: Program, state: State) -> Array:
        """Evaluate the program, and stack its outputs along a last axis."""
        shape = np.broadcast_shapes(*map(np.shape, state.values()))
        values = program(state)
        table = np.empty((*shape, len(values)))
        for k, value in enumerate(values):
            table[..., k] = value
        return np.where(abs(table) < _OVERFLOW, table, 0)

    def _jacobian(self, state: State) -> Array:
        """The structurally nonzero entries, along a last axis in the order of `_pairs`."""
        slopes = self._stack(self._slopes, state)
        if self.linear or not self._has_roots:
            return slopes
        # A root has an infinite slope at 0, where its rate is small. Use a secant slope there.
        rates, mobility = self._stack(self._sources, state), self._stack(self._mobility, state)
        for j, (name, span) in enumerate(zip(self.problem.symbols, self.ranges, strict=True)):
            step = _SECANT_STEP * span.scale
            moved = self._stack(self._sources, state | {name: state[name] + step})
            for (i, _), k in (item for item in self._pairs.items() if item[0][1] == j):
                secant = (moved[..., i] - rates[..., i]) / step * mobility[..., i]
                steeper = (abs(slopes[..., k]) > 2 * abs(secant)) & (secant != 0)
                slopes[..., k] = np.where(steeper, secant, slopes[..., k])
        return slopes

    @cached_property
    def _has_roots(self) -> bool:
        nodes = walk(*(field.source for field in self.problem.fields))
        return any(node.op in ("sqrt", "pow", "log", "div") for node in nodes)

    def _eigenvalues(self, slopes: Array) -> Any:
        """The eigenvalues of each diagonal block, along a last axis."""
        eigenvalues = []
        for block in self._blocks:
            matrix = np.zeros((*slopes.shape[:-1], len(block), len(block)))
            for (i, row), (j, column) in product(enumerate(block), repeat=2):
                if (row, column) in self._pairs:
                    matrix[..., i, j] = slopes[..., self._pairs[row, column]]
            if len(block) == 2:
                (a, b), (c, d) = np.moveaxis(matrix, (-2, -1), (0, 1))
                root = np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
                # An eigenvalue that is 0 to round-off belongs to a conserved sum of fields.
                pair = np.stack([(a + d) / 2 + root, (a + d) / 2 - root], axis=-1)
                eigenvalues.append(
                    np.where(abs(pair) < 1e-13 * (abs(a) + abs(d))[..., None], 0, pair)
                )
            else:
                eigenvalues.append(np.linalg.eigvals(matrix) if block[1:] else matrix[..., 0])
        return np.concatenate(eigenvalues, axis=-1)

    def spectrum(self, states: Iterable[State]) -> ReactionSpectrum:
        """The extreme eigenvalues over all these states."""
        if not self._pairs:
            return ReactionSpectrum()
        fastest = decay = growth = 0.0
        least, place = math.inf, None
        for full in states:
            state = {name: full[name] for name in self._slopes.inputs} if self.linear else full
            rates = self._eigenvalues(self._jacobian(state))
            sizes = abs(rates)
            decay = max(decay, float(sizes[rates.real < -1e-9 * sizes].max(initial=0)))
            growth = max(growth, float(sizes[rates.real > -abs(rates.imag)].max(initial=0)))
            least = min(least, max(0.0, float(-rates.real.max())))
            if sizes.max() > fastest:
                fastest, index = float(sizes.max()), int(sizes.max(axis=-1).argmax())
                place = {
                    name: float(np.broadcast_to(state[name], sizes.shape[:-1]).flat[index])
                    for name in self._slopes.inputs
                }
        return ReactionSpectrum(fastest, decay, growth, least, place)


def _strong_components(count: int, pairs: Iterable[tuple[int, int]]) -> list[list[int]]:
    """The strongly connected components of the fields' dependency graph.

    They are the diagonal blocks of the Jacobian's block triangular form.
    """
    reaches = np.eye(count, dtype=np.float32)
    for pair in pairs:
        reaches[pair] = 1
    for _ in range(count.bit_length()):
        reaches = np.minimum(reaches @ reaches, 1)
    firsts = (reaches * reaches.T).argmax(axis=0)
    return [np.flatnonzero(firsts == first).tolist() for first in np.unique(firsts)]
