"""A solution prepared for plotting: its labels, choice of frames and plot ranges."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from transportcli.formula.operations import Array
from transportcli.model.case import REACTOR_PROBE
from transportcli.model.plot_options import PlotOptions
from transportcli.report.downsample import Bounds, Plane, finite_range, max_abs
from transportcli.report.map_overlays import MapOverlays, map_overlays
from transportcli.report.wording import failure, with_unit
from transportcli.results.reported import number_at
from transportcli.results.solution import Solution

_MAX_EXACT_VALUES = 3e5  # for one figure; a guess at what takes no noticeable time
# Heuristic signs of divergence: total variation over range, and magnitude over the expected range.
_MAX_VARIATION, _MAX_GROWTH = 4, 1e3


class SolutionView(Solution):
    """A `Solution` with the queries that figures and reports share."""

    @staticmethod
    def of(solution: Solution) -> SolutionView:
        return SolutionView(*(getattr(solution, spec.name) for spec in fields(solution)))

    @property
    def failure(self) -> str:
        return failure(self.summary, self.plot_options)

    @property
    def label(self) -> str:
        """The label of this run in a figure of several runs."""
        name = self.name or self.summary.scheme.label
        return f"{name} ({self.failure})" if self.failure else name

    def time_label(self, index: int) -> str:
        if self.summary.steady_solve:
            return "first guess" if self.summary.status != "steady" else "steady state"
        return (
            self.date_text(self.times[index])
            or f"t = {self.plot_options.amount('t', self.times[index])}"
        )

    def date_text(self, time: float) -> str:
        """The date at this time, or "" if the figures show no dates."""
        dates = self.plot_options.dates
        return dates.text(time, self._time_resolution) if dates else ""

    @cached_property
    def _time_resolution(self) -> float:
        """The shortest interval that dates must resolve: between frames, or 1% of the run."""
        gaps = np.diff(self.times)
        return float(gaps[gaps > 0].min(initial=self.case.time.end / 100))

    def overlays_on(self, plane: Plane, name: str) -> MapOverlays:
        """The result of `map_overlays`, which the maps of a field at several times share."""
        if (key := (plane.normal, plane.index, name)) not in self._map_overlays:
            self._map_overlays[key] = map_overlays(self, plane, name)
        return self._map_overlays[key]

    @cached_property
    def _map_overlays(self) -> dict[tuple[int | None, int, str], MapOverlays]:
        return {}

    def with_date(self, text: str, time: float | None) -> str:
        """A text about one time, followed by its date if the figures show dates."""
        return text if time is None else with_unit(text, self.date_text(time))

    def even_frames(self, count: int) -> list[int]:
        """At most `count` evenly spaced frames, from the first to the last."""
        return sorted(set(np.linspace(0, len(self.times) - 1, count).round().astype(int).tolist()))

    def distinct_frames(self, name: str, frames: Sequence[int]) -> list[int]:
        """Drop each frame in which a derived field, such as the head, equals the next frame."""
        if name in self.fields:
            return list(frames)
        same = partial(np.array_equal, equal_nan=True)
        kept = [
            k
            for k, later in pairwise(frames)
            if not same(self.values(name, k), self.values(name, later))
        ]
        return [*kept, frames[-1]]

    def frame_at(self, time: float) -> int:
        """The index of the frame nearest to `time`."""
        return int(abs(np.array(self.times) - time).argmin())

    def against_time(self, name: str) -> tuple[Array, Array]:
        """The times and values of a reactor's field, at its steps and at its snapshots."""
        times, values = self.times, [self.values(name, k)[0] for k in range(len(self.times))]
        if (column := f"{REACTOR_PROBE}_{name}") in self.probes:
            times, values = [*times, *self.probes["t"]], [*values, *self.probes[column]]
        distinct, first = np.unique(times, return_index=True)
        return distinct, np.take(values, first)

    def frames_at_output_times(self) -> list[int]:
        return [self.frame_at(self.case.time.absolute(t)) for t in self.case.output.times or ()]

    def exact(self, name: str, index: int, frames: int = 1) -> Array | None:
        """The exact solution at a frame; None if evaluating `frames` such frames is too costly."""
        if frames * self.grid.size > _MAX_EXACT_VALUES and self.times[index] != self.times[-1]:
            return None
        return self.exact_at(name, index)

    def _expected(self, name: str) -> Bounds:
        """The range of the initial, boundary and exact values, widened to three times its width."""
        known = [self.values(name, 0), self.final_exact.get(name, np.empty(0))]
        if name in self.fields:
            known.append(self.data_range(name))
        low, high = finite_range(known)
        return 2 * low - high, 2 * high - low

    def has_diverged(self, name: str, values: Array) -> bool:
        """True if the run failed and `values` are too large or oscillatory to plot normally.

        Leaving the expected range is not enough, because a source term can cause that too.
        """
        if not self.failure:
            return False
        (floor, ceiling), (low, high) = self._expected(name), finite_range([values])
        if floor <= low and high <= ceiling:
            return False
        variation = (np.nansum(abs(np.diff(values, axis=k)), axis=k) for k in range(values.ndim))
        oscillates = max(map(max_abs, map(np.asarray, variation))) > _MAX_VARIATION * (high - low)
        return oscillates or max_abs(values) > _MAX_GROWTH * (ceiling - floor)

    def bounds(self, name: str, frames: Iterable[Array]) -> Bounds:
        """The plot range for these frames. Diverged values do not stretch it."""

        def ends(values: Array) -> Array:
            finite = values[np.isfinite(values)]
            if self.has_diverged(name, values):
                return np.clip(finite_range([finite]), *self._expected(name))
            return np.array([finite.min(), finite.max()]) if finite.size else finite

        return finite_range([*map(ends, frames), self.final_exact.get(name, np.empty(0))])


def ranked_names(solution: Solution) -> list[str]:
    """The fields and derived fields, starting with those that have answers, data or thresholds."""
    output = solution.case.output
    asked = {number_at(path).field for path in output.answers.values()}
    asked |= {series.field for series in solution.observed}
    return sorted(solution.names, key=lambda n: (n not in asked, n not in output.thresholds))


def compared_names(solutions: Sequence[Solution], limit: int) -> tuple[list[str], str]:
    """The fields for a figure of several runs or an animation, and a note on any left out.

    They are those of `plot.panels`, or else the first `limit` of `ranked_names`.
    """
    first = solutions[0]
    common = [name for name in ranked_names(first) if all(name in run.names for run in solutions)]
    if chosen := [name for _, name in first.plot_options.panels if name in common]:
        return list(dict.fromkeys(chosen)), ""
    names, missing = sorted(common[:limit], key=first.names.index), common[limit:]
    note = f"Left out: {', '.join(missing)}. Name the fields to draw in plot.panels."
    return names, note * bool(missing)


def main_run(solutions: Sequence[SolutionView]) -> SolutionView:
    """The run that supplies the times and the exact solution: the longest that did not fail."""
    return max(solutions, key=lambda solution: (not solution.failure, solution.times[-1]))


def shared_options(solutions: Sequence[SolutionView]) -> PlotOptions:
    """The options of the main run. One axis has no dates for runs with different starts."""
    options = main_run(solutions).plot_options
    same = all(run.plot_options.calendar == options.calendar for run in solutions)
    return options if same else replace(options, calendar=None)


def shared_bounds(
    solutions: Sequence[SolutionView], name: str, data: Sequence[Sequence[Array]]
) -> Bounds:
    """A common plot range for several runs. Failed runs count only if all have failed."""
    pairs = list(zip(solutions, data, strict=True))
    valid = [(solution, frames) for solution, frames in pairs if not solution.failure]
    return finite_range(
        np.array(solution.bounds(name, frames)) for solution, frames in valid or pairs
    )
