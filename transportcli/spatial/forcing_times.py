"""Time dependence of the forcing (coefficients, sources, boundary values): jumps, peaks, scales."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from transportcli.formula.averages import smooth_pieces
from transportcli.formula.breakpoints import breakpoints, distinct
from transportcli.formula.calculus import jumps_with
from transportcli.formula.evaluate import evaluate
from transportcli.formula.expr import Expr, number, walk
from transportcli.formula.memo import memoised
from transportcli.formula.operations import Array
from transportcli.formula.roundoff import roundoff
from transportcli.frozen import read_only
from transportcli.model.case import PDESystem
from transportcli.spatial.data_bounds import over_time

_SAMPLES = 257  # uniform times at which the forcing is always checked; a heuristic
_INTERVALS = 32771  # a prime, so that no round period falls into step with the samples
_MAX_PEAKS = 16  # record highs that are sampled for each formula; a heuristic
_PULSE_OPS = {"exp", "cosh", "tanh", "erf", "erfc", "div"}  # can make a smooth, narrow pulse
# A piece of a pulse gets its own steps if it takes between these numbers of bisections of the run
# to resolve. The values are heuristics.
_MIN_DEPTH, _MAX_DEPTH = 6, 40
_MAX_STOPS = 50_000  # for one pulse; a guess that bounds the cost
_CURVATURE = 0.01  # of a function's range: its second difference over one step; a heuristic
_UNRESOLVED = 0.01  # of a function's range: a larger interpolation error is a pulse; a heuristic
_JUMP_GAP = 1e-9  # of the run: the forcing is sampled this far from a jump; a guess


def formulas_of_time(pde: PDESystem) -> list[Expr]:
    return [formula for _, formula in pde.formulas() if "t" in formula.names]


class ForcingTimes:
    """The times at which the forcing must be sampled, and the limits that it puts on the step."""

    def __init__(self, pde: PDESystem) -> None:
        self.end = end = pde.time.end
        self.formulas = timed = formulas_of_time(pde)
        self.any = bool(timed)
        self._noise = float(roundoff(pde.time.t0, 0))  # of t0 + t, which the formulas compute
        self.events = breakpoints(timed, "t", 0, end)  # the times of jumps and kinks
        self.jumps = any(jumps_with(formula, ["t"]) for formula in timed)
        self._dense = _dense_times(end, _INTERVALS if timed else 1)
        # The largest subexpressions that use no field, and all subexpressions in t alone.
        nodes = walk(*timed)
        free = {node for node in nodes if "t" in node.names and node.names.isdisjoint(pde.symbols)}
        inner = {arg for node in free for arg in node.args}
        self._parts = [node for node in nodes if node in free and node.args and node not in inner]
        self._pieces = [node for node in nodes if node.args and node.names == {"t"}]
        self._places = over_time(pde, self._dense, 8)

    @cached_property
    def _pulses(self) -> dict[Expr, Array]:
        """Smooth pulses too narrow for the dense samples, each with times that resolve it."""
        pulses, whole = {}, {"t": (np.zeros(1), np.array([self.end]))}
        smooth = [part for part in self._pieces if not jumps_with(part, ["t"])]
        inner = {arg for node in smooth for arg in node.args}
        for part in smooth:
            if part not in inner and any(node.op in _PULSE_OPS for node in walk(part)):
                pieces = smooth_pieces(number(part), whole)
                cut = [p for p in pieces if _MIN_DEPTH < p.depth < _MAX_DEPTH]
                ends = [np.linspace(p.low[0], p.high[0], 5).ravel() for p in cut]
                times = np.concatenate([self.events[:0], *ends])
                if 0 < len(times) < _MAX_STOPS and _is_unresolved(part, self._dense, times):
                    pulses[part] = times
        return pulses

    def _has_pulse(self, part: Expr) -> bool:
        return any(part in walk(pulse) or pulse in walk(part) for pulse in self._pulses)

    @cached_property
    def stop_times(self) -> Array:
        """The times at which automatic steps must end: at breakpoints and inside pulses."""
        stops = distinct(np.concatenate([self.events, *self._pulses.values()]), 1e-12 * self.end)
        return stops[(stops > 0) & (stops < self.end)]

    def _history(self, part: Expr) -> Array:
        """The values of a part, with a row for each of a few places and a column for each time."""
        return _history(part, self._places)

    @cached_property
    def times(self) -> Array:
        """Sample times that cover the range of the forcing: a uniform set, both sides of each
        breakpoint, narrow pulses, and peaks.
        """
        offset = _JUMP_GAP * self.end
        groups = [np.linspace(0, self.end, _SAMPLES), self.events - offset, self.events + offset]
        groups.append(np.setdiff1d(self.stop_times, self.events))
        groups += [
            _peak_times_of(part, self.end)
            if part.names == {"t"}
            else _peak_times(self._history(part), self._dense)
            for part in dict.fromkeys(self._parts + self._pieces)
        ]
        times = np.unique(np.concatenate(groups))
        return times[(times >= 0) & (times <= self.end)]

    @cached_property
    def max_dt(self) -> float:
        """The largest step that resolves each smooth function of time."""
        shortest = math.inf
        # Steps end on the kinks, so the second differences there are ignored.
        kinks = np.searchsorted(self._dense, self.events)[:, None] + [-2, -1, 0]
        for part in dict.fromkeys(self._parts + self._pieces):
            if not jumps_with(part, ["t"]) and not self._has_pulse(part):
                history = self._history(part)
                curvatures = abs(np.diff(history, 2)).max(axis=0) / (np.ptp(history) or 1)
                curvatures[np.clip(kinks, 0, len(curvatures) - 1)] = 0
                if (largest := float(curvatures.max())) > 1e-12:
                    shortest = min(
                        shortest, float(self._dense[1]) * math.sqrt(_CURVATURE / largest)
                    )
        return shortest

    def constant_after(self, rate: float) -> float:
        """The time after which nothing jumps, or changes faster than `rate`."""
        last = float(self.events.max(initial=0))
        for history in map(self._history, self._parts):
            changing = abs(np.diff(history)).max(axis=0) > rate * self._dense[1]
            last = max(last, self._dense[:-1][changing].max(initial=0))
        return last

    def changes_between_events(self, formulas: Sequence[Expr]) -> bool:
        """False if the formulas depend on time only through jumps, as a pumping schedule does."""
        mixed = (node for node in walk(*formulas) if node.names > {"t"})
        parts = {*formulas, *(arg for node in mixed for arg in node.args)}
        if not (parts := {part for part in parts if part.names == {"t"}}):
            return False
        ends, gap = np.concatenate([[0], self.events, [self.end]]), _JUMP_GAP * self.end / 2
        piece = np.searchsorted(self.events, self.times)
        inside = (self.times > ends[piece] + gap) & (self.times < ends[piece + 1] - gap)
        times = {"t": np.array([self.times, (ends[piece] + ends[piece + 1]) / 2])[:, inside]}
        return any(np.diff(evaluate(part, times), axis=0).any() for part in parts)

    def stage_times(self, starts: Array, dt: float, fractions: Array) -> Array:
        """The stage times of each step. A step that starts or ends at a jump does not cross it."""
        times = starts[:, None] + dt * fractions
        if self.events.size:
            limits = np.concatenate([[-np.inf], self.events, [np.inf]])
            near, gap = 1e-6 * dt, 1e-13 * self.events[-1] + self._noise
            before = limits[np.searchsorted(self.events, starts + near)]
            after = limits[np.searchsorted(self.events, starts + dt - near) + 1]
            times = np.clip(times, before[:, None] + gap, after[:, None] - gap)
        first, last = 1e-11 * self.end + self._noise, (1 - 1e-11) * self.end - self._noise
        return np.clip(times, first, last) if self.jumps else times


@memoised(8)
def _dense_times(end: float, intervals: int) -> Array:
    return read_only(np.linspace(0, end, intervals + 1))


def _history(part: Expr, places: Mapping[str, Array]) -> Array:
    values = evaluate(part, places).reshape(len(places["t"]), -1)
    return np.where(np.isfinite(values), values, 0).T.copy()


def _peak_times(history: Array, times: Array) -> Array:
    """Some of the times at which a history reaches a new maximum or minimum, and then turns."""
    groups = [times[:0]]
    for heights in (history.max(axis=0), -history.min(axis=0)):
        records = np.flatnonzero(np.diff(np.maximum.accumulate(heights)) > 0) + 1
        if records.size and records[-1] < _INTERVALS:
            peaks = records[np.diff(records, append=-1) != 1]
            groups.append(times[peaks[:: -1 - len(peaks) // _MAX_PEAKS]])
    return np.concatenate(groups)


@memoised(256)
def _peak_times_of(part: Expr, end: float) -> Array:
    """The `_peak_times` of a formula of t alone, which are the same on every grid."""
    times = _dense_times(end, _INTERVALS)
    return _peak_times(_history(part, {"t": times}), times)


def _is_unresolved(part: Expr, samples: Array, times: Array) -> bool:
    """True if linear interpolation between the `samples` misses the formula's values at `times`."""
    with np.errstate(all="ignore"):
        exact = evaluate(part, {"t": times})
        interpolated = np.interp(times, samples, evaluate(part, {"t": samples}))
        return bool(np.nanmax(abs(exact - interpolated), initial=0) > _UNRESOLVED * np.ptp(exact))
