"""Root finding for a costly function that may have jumps, gaps, plateaus or several roots.

A scan of the range brackets the roots, and Brent's method (`scipy.optimize.brentq`) refines one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

# All of these are heuristics.
_SCAN_POINTS = 9
_LOG_RATIO = 10  # a range whose ends differ by this factor is scanned on a logarithmic scale
_SMALLEST = 1e-12  # of the range: around 0, the scale is logarithmic down to this size
_TOLERANCE = 1e-6  # relative, for the root and for the function's value there
_GAP_TOLERANCE = 3e-4  # relative, for the edge of a gap in which the function has no value
_ROUND_OFF = 1e-11  # relative
_MAX_EVALUATIONS = 120  # no new bracket is examined after this many
_NEIGHBOURHOOD = 0.01  # relative: the distance over which the trend beside a jump is measured
_NEGLIGIBLE_JUMP = 0.05  # of the change over that distance
_MAX_WIDENINGS = 6


class Crossing(NamedTuple):
    """A narrow interval in which the function reaches or passes the target."""

    best: float  # the end at which it is closer to the target
    other: float
    is_root: bool  # False if the function jumps over the target


class _StopError(Exception):
    """Ends one of SciPy's iterations."""


class RootSearch:
    """Solves f(x) = target between `first` and `last`. Where f has no value, it returns None."""

    def __init__(
        self, f: Callable[[float], float | None], target: float, first: float, last: float
    ) -> None:
        self._f, self.target, self.first, self.last = f, target, first, last
        self.low, self.high = sorted((first, last))
        self.values: dict[float, float | None] = {}
        self._has_zero = self.low <= 0 <= self.high
        self._unit = _SMALLEST * (
            abs(last - first) if self._has_zero else min(map(abs, (first, last)))
        )
        self._width = min(1, abs(self._stretch(last) - self._stretch(first)))

    def at(self, x: float) -> float | None:
        if x not in self.values:
            self.values[x] = self._f(x)
        return self.values[x]

    @property
    def known(self) -> dict[float, float]:
        """The values that exist, in order from `first` to `last`."""
        return {x: y for x in self._points() if (y := self.values[x]) is not None}

    @property
    def spread(self) -> float:
        return max(self.known.values()) - min(self.known.values())

    @property
    def is_flat(self) -> bool:
        known = self.known.values()
        return len(known) > 1 and self.spread <= _ROUND_OFF * max(map(abs, known))

    def miss(self, x: float) -> float:
        return abs(self.known[x] - self.target)

    def side(self, x: float) -> int | None:
        """1 if f(x) is above the target, -1 if it is below, and 0 if they are equal."""
        if (y := self.at(x)) is None:
            return None
        return 0 if abs(y - self.target) <= _ROUND_OFF * abs(y) else 1 if y > self.target else -1

    def brackets(self) -> list[tuple[float, float]]:
        """The ends of each interval that is known to hold a root or a jump, in order."""
        groups = [(side, list(points)) for side, points in groupby(self._points(), self.side)]
        found = []
        for (side, points), (next_side, next_points) in pairwise([*groups, (None, [])]):
            if side == 0:
                found.append((points[0], points[-1]))
            elif side and next_side == -side:
                found.append((points[-1], next_points[0]))
        return found

    def crossings(self) -> Iterator[Crossing]:
        """Yield the crossings, from `first` onwards. More are sought only if they are asked for."""
        self._scan(_SCAN_POINTS)
        if self.is_flat or not self.known:
            self._scan(2 * _SCAN_POINTS - 1)
        examined, tried_extremum = set[float](), False
        while self.known and not self.is_flat and len(self.values) < _MAX_EVALUATIONS:
            if bracket := next((b for b in self.brackets() if examined.isdisjoint(b)), None):
                if crossing := self._refine(*bracket):
                    yield crossing
                    examined |= {crossing.best, crossing.other}
            elif edge := next(self._edges_of_gaps(), None):
                self.at(self._between(*edge))
            elif not tried_extremum and not examined:
                tried_extremum = True
                self._approach_extremum()
            else:
                return

    def shift(self, crossing: Crossing, error: float) -> float | None:
        """How far a root can move if f changes by `error`: that error over the slope.

        The slope is a secant on each side, over a distance in which f changes by at least the
        error, so that neither curvature nor small steps in f spoil it. Returns None if f levels
        off or turns back before that.
        """
        x, known = crossing.best, self.known
        margin = error + self.miss(x)
        if margin <= _ROUND_OFF * abs(self.target):
            return abs(crossing.other - x) if margin and self.side(x) else 0.0
        distant = [other for other, y in known.items() if abs(y - known[x]) > margin]
        if not distant:
            distant = [max(known, key=lambda other: abs(known[other] - known[x]))]
        nearest = min(distant, key=lambda other: abs(other - x))
        slope = (known[nearest] - known[x]) / (nearest - x)
        sides = (self._shift_towards(end, x, margin, slope) for end in (self.low, self.high))
        shift = max((shift for shift in sides if shift is not None), default=math.inf)
        return shift if shift < math.inf else None

    def _shift_towards(self, end: float, x: float, margin: float, slope: float) -> float | None:
        """The shift on one side; None if that side has no room, or f has no value there."""
        distance, start = 2 * margin / abs(slope), self.known[x]
        for widening in range(_MAX_WIDENINGS):
            if not widening and abs(end - x) < min(distance, self.high - self.low) / 4:
                return None
            other = end if distance >= abs(end - x) else x + math.copysign(distance, end - x)
            if (y := self.at(other)) is None:
                return None
            change = (y - start) * math.copysign(1, slope * (end - x))
            if change >= margin or (other == end and change > 0 and not widening):
                return abs(other - x) * margin / change
            if other == end or change < -margin:
                break
            distance *= 3
        return math.inf

    def _points(self) -> list[float]:
        return sorted(self.values, reverse=self.last < self.first)

    def _stretch(self, x: float) -> float:
        """A coordinate that is logarithmic in abs(x), and passes smoothly through 0."""
        return math.asinh(x / self._unit)

    def _unstretch(self, z: float) -> float:
        return min(max(self._unit * math.sinh(z), self.low), self.high)

    def _between(self, a: float, b: float, fraction: float = 0.5) -> float:
        return self._unstretch((1 - fraction) * self._stretch(a) + fraction * self._stretch(b))

    def _are_close(self, a: float, b: float, tolerance: float) -> bool:
        distance = abs(self._stretch(a) - self._stretch(b))
        return distance <= tolerance * self._width or self._between(a, b) in (a, b)

    def _scan(self, count: int) -> None:
        ratio = 0 if self._has_zero else max(self.first / self.last, self.last / self.first)
        spaced = np.geomspace if ratio >= _LOG_RATIO else np.linspace
        for x in (self.first, self.last, *spaced(self.first, self.last, count)[1:-1].tolist()):
            self.at(x)

    def _edges_of_gaps(self) -> Iterator[tuple[float, float]]:
        """Intervals with a value at one end only. A root may lie just before the gap."""
        for a, b in pairwise(self._points()):
            one_value = (self.values[a] is None) != (self.values[b] is None)
            if one_value and not self._are_close(a, b, _GAP_TOLERANCE):
                yield a, b

    def _approach_extremum(self) -> None:
        """Follow the value that is closest to the target: a peak may pass it between two points."""
        from scipy.optimize import minimize_scalar

        points, best = self._points(), min(self.known, key=self.miss)
        if best in (self.first, self.last):
            inner = points[1 if best == self.first else -2]
            self.at(best + _NEIGHBOURHOOD * (inner - best))
            points, best = self._points(), min(self.known, key=self.miss)
        index, side = points.index(best), self.side(best)
        around = points[max(index - 1, 0) : index + 2]
        if self.brackets() or len(around) < 3 or not self.known.keys() >= set(around):
            return
        if any(self.miss(x) <= self.miss(best) for x in around[::2]):
            return

        def miss(x: float) -> float:
            if self.side(float(x)) != side:
                raise _StopError
            return self.miss(float(x))

        with suppress(_StopError):
            minimize_scalar(miss, bracket=tuple(around), method="brent", options={"maxiter": 12})

    def _refine(self, a: float, b: float) -> Crossing | None:
        """Narrow a bracket. Returns None if it turns out to hold a gap."""
        from scipy.optimize import brentq

        if self.side(a) == 0:
            return self._end_of_plateau(a, b)
        size = abs(self.target)
        allowed = _TOLERANCE * min(size or math.inf, self.miss(a), self.miss(b))
        ends = {self._stretch(a): a, self._stretch(b): b}

        def residual(z: float) -> float:
            x = ends[z] if z in ends else self._unstretch(z)
            if (y := self.at(x)) is None or self.miss(x) <= allowed or not self.side(x):
                raise _StopError
            # A result often changes exponentially, so its logarithm is closer to a line.
            return math.asinh(1e3 * y / size) - math.asinh(1e3 * self.target / size) if size else y

        if len(ends) == 2:
            with suppress(_StopError):
                brentq(residual, *ends, xtol=_TOLERANCE * self._width, disp=False)
        inside = [pair for pair in self.brackets() if min(a, b) <= pair[0] <= max(a, b)]
        inside = [pair for pair in inside if min(a, b) <= pair[1] <= max(a, b)]
        if not inside:
            return None
        best, other = sorted(min(inside, key=lambda pair: min(map(self.miss, pair))), key=self.miss)
        if self.side(best) == 0:
            return self._end_of_plateau(best, other)
        if self.miss(best) <= allowed:
            return Crossing(best, best, True)
        if len(ends) == 2 and not self._are_close(best, other, 10 * _TOLERANCE):
            return None
        return Crossing(best, other, self.miss(best) <= _NEGLIGIBLE_JUMP * self._trend(best, other))

    def _trend(self, a: float, b: float) -> float:
        """The change of f on both sides of a narrow interval, without the change within it."""
        change = 0.0
        for inner, outer in ((a, b), (b, a)):
            step = math.copysign(_NEIGHBOURHOOD * self._width, outer - inner)
            beyond = self._unstretch(self._stretch(outer) + step)
            if (y := self.at(beyond)) is not None:
                # Beside a pole, f comes back towards the target, which counts against a root.
                change += (y - self.known[outer]) * (self.side(outer) or 0)
        return change

    def _end_of_plateau(self, a: float, b: float) -> Crossing:
        """Given that f equals the target from a to b, bisect for the point where it begins to."""
        points = self._points()
        if a == b:
            index = points.index(a)
            around = (x for x in points[max(index - 1, 0) : index + 2] if x != a)
            near = (a + _NEIGHBOURHOOD * (x - a) for x in around if self.side(x) is not None)
            # Points that are closer than this may differ by no more than round-off.
            far = (x for x in near if not self._are_close(a, x, _TOLERANCE))
            b = next((x for x in far if self.side(x) == 0), a)
            if a == b:
                return Crossing(a, a, True)
            points = self._points()
        if points.index(a) > points.index(b):
            a, b = b, a
        if a == self.first:
            a, b = b, a
            points.reverse()
        outside = points[max(points.index(a) - 1, 0)]
        while not self._are_close(a, outside, _GAP_TOLERANCE):
            middle = self._between(a, outside)
            a, outside = (middle, outside) if self.side(middle) == 0 else (a, middle)
        return Crossing(a, b, True)
