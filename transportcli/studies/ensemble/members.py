"""Running a chunk of members, and reducing their results to what the ensemble keeps.

Memory does not grow with the number of members, beyond their table of answers. Bands use only the
first members, which are an even sample by themselves. Maps are sums of integers, so the order in
which the chunks finish cannot change them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from transportcli.formula.operations import Array, Indices
from transportcli.frozen import frozen_arrays
from transportcli.model.case import Case
from transportcli.model.timing import SteadyTiming
from transportcli.studies.evaluation import Evaluation, Evaluator

# Judgements: enough for a smooth picture. The curves then need at most 50 MB.
BAND_MEMBERS, BAND_POINTS, _MAX_CURVES = 1024, 401, 16


class Curve(NamedTuple):
    """A field against time at a probe, or along x at the end of the run."""

    field: str
    probe: str | None
    points: Array


class Chunk(NamedTuple):
    """Some members to run. With `error_bars`, their numbers are replaced by their errors."""

    members: Indices
    values: Array  # [member, parameter]
    error_bars: bool = False


class ChunkResult(NamedTuple):
    members: Indices
    numbers: Array  # [member, path]; NaN if it does not exist, or if the member failed
    curves: Array  # [member, curve, point], for the members that the bands use
    counts: Indices  # [above the threshold or counted at all, map, x, y, z]
    failures: Mapping[int, tuple[str, str]]  # by member, the kind and the reason
    warnings: Mapping[str, tuple[int, int]]  # by code, the number of members and the first one


@frozen_arrays
class MemberRunner:
    """Everything that a worker needs to run any chunk. It can be pickled."""

    evaluator: Evaluator
    curves: Sequence[Curve]
    maps: Sequence[tuple[str, bool]]  # the field, and whether the map is of the end of the run

    def empty_counts(self) -> Indices:
        shape = self.evaluator.case.grid.shape if self.maps else ()
        return np.zeros((2, len(self.maps), *shape), np.int32)

    def run(self, chunk: Chunk, poll: Callable[[], None] = lambda: None) -> ChunkResult:
        evaluator, counts, curves = self.evaluator, self.empty_counts(), []
        if chunk.error_bars:
            results = [evaluator.evaluate(row, True, poll) for row in chunk.values]
        else:
            results = evaluator.evaluate_many(chunk.values, poll)
        numbers, failures, warnings = [], {}, dict[str, tuple[int, int]]()
        for member, result in zip(chunk.members.tolist(), results, strict=True):
            numbers.append(
                [*map(result.error if chunk.error_bars else result.number, evaluator.paths)]
            )
            if self.curves and member < BAND_MEMBERS:
                curves.append([self._resampled(result, curve) for curve in self.curves])
            if result.failure:
                failures[member] = str(result.failure.kind), result.failure.reason
                continue
            for code in result.warnings:
                count, first = warnings.get(code, (0, member))
                warnings[code] = count + 1, first
            for k, (name, at_end) in enumerate(self.maps):
                values = self._on_own_grid(
                    result, (result.fields if at_end else result.peaks)[name]
                )
                counts[0, k] += values > evaluator.case.output.thresholds[name]
                counts[1, k] += ~np.isnan(values)
        table = np.array(numbers, float)
        table[~np.isfinite(table)] = np.nan
        stacked = np.array(curves, float).reshape(len(curves), len(self.curves), BAND_POINTS)
        return ChunkResult(chunk.members, table, stacked, counts, failures, warnings)

    def _resampled(self, result: Evaluation, curve: Curve) -> Array:
        """A member's curve at the common points. It is NaN where the member does not reach."""
        if result.failure:
            return np.full(BAND_POINTS, np.nan)
        if curve.probe is None:
            points, values = result.points[0], result.fields[curve.field]
        else:
            points, values = result.series["t"], result.series[f"{curve.probe}_{curve.field}"]
        slack = 1e-9 * (points[-1] - points[0])
        reached = curve.points >= points[0] - slack
        # A run that stopped at its steady state keeps its last values.
        if not (curve.probe and self.evaluator.case.time.seeks_steady_state):
            reached &= curve.points <= points[-1] + slack
        return np.where(reached, np.interp(curve.points, points, values), np.nan)

    def _on_own_grid(self, result: Evaluation, values: Array) -> Array:
        """Take the nearest values if a parameter has moved the grid, and NaN outside that grid."""
        for k, (axis, theirs) in enumerate(
            zip(self.evaluator.case.grid.axes, result.points, strict=True)
        ):
            if not np.array_equal(axis.points, theirs):
                middles = (theirs[1:] + theirs[:-1]) / 2
                values = values.take(np.searchsorted(middles, axis.points), k)
                if middles.size:
                    low, high = 2 * theirs[[0, -1]] - middles[[0, -1]]
                    np.moveaxis(values, k, 0)[(axis.points < low) | (axis.points > high)] = np.nan
        return values


def curves_of(case: Case, paths: Sequence[str]) -> list[Curve]:
    """The curves for the bands. Those that an answer or a threshold refers to come first."""
    names, time, curves = case.result_names, case.time, []
    if not isinstance(time, SteadyTiming) and np.isfinite(time.end):
        times = np.linspace(time.t0, time.absolute(time.end), BAND_POINTS)
        curves += [Curve(name, probe, times) for name in names for probe in case.output.probes]
    if case.grid.dimension == 1 and not case.grid.well_mixed:
        axis = case.grid.axes[0]  # Evenly spaced indices follow a stretched grid.
        x = np.interp(np.linspace(0, axis.size - 1, BAND_POINTS), np.arange(axis.size), axis.points)
        curves += [Curve(name, None, x) for name in names]

    def rank(curve: Curve) -> tuple[bool, bool]:
        asked = any(path.startswith(f"probes.{curve.probe}.{curve.field}.") for path in paths)
        return not asked, curve.field not in case.output.thresholds

    return sorted(curves, key=rank)[:_MAX_CURVES]


def maps_of(case: Case) -> list[tuple[str, bool]]:
    moments = [True] if isinstance(case.time, SteadyTiming) else [False, True]
    names = () if case.grid.well_mixed else case.output.thresholds
    return [(name, at_end) for name in names for at_end in moments]


class Tally:
    """The results of the members that have run. The order of the chunks does not matter."""

    def __init__(self, runner: MemberRunner, count: int) -> None:
        self.done = np.zeros(count, bool)
        self.numbers = np.full((count, len(runner.evaluator.paths)), np.nan)
        self.curves = np.full((min(count, BAND_MEMBERS), len(runner.curves), BAND_POINTS), np.nan)
        self.counts = runner.empty_counts()
        self.failures: dict[int, tuple[str, str]] = {}
        self.warnings: dict[str, tuple[int, int]] = {}

    def add(self, result: ChunkResult) -> None:
        self.done[result.members], self.numbers[result.members] = True, result.numbers
        self.curves[result.members[: len(result.curves)]] = result.curves
        self.counts += result.counts
        self.failures |= result.failures
        for code, (count, first) in result.warnings.items():
            before, earliest = self.warnings.get(code, (0, first))
            self.warnings[code] = before + count, min(first, earliest)
