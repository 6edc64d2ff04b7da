"""Richardson extrapolation, and Roache's grid convergence index (GCI).

A number f is computed on three grids, of which the second and the third have cells r2 and r3 times
wider than the first. If its error is C h^p, the three values give the observed order p, and the
error on the finest grid is |f2 - f1|/(r2^p - 1). The GCI is that error times a safety factor. The
factors and the limits on p are those of Oberkampf and Roy; none is fitted here. Values that
oscillate are taken to have an error C h^p of alternating sign.
"""

from __future__ import annotations

import math
from typing import NamedTuple

ASYMPTOTIC_SAFETY = 1.25  # if the observed order is within _ORDER_MATCH of the formal order
CAUTIOUS_SAFETY = 3.0  # otherwise, and for an error that is extrapolated from only two runs
_ORDER_MATCH = 0.1
_MIN_ORDER = 0.5
_LOWEST, _HIGHEST = -2.0, 8.0  # the range in which an observed order is sought
_BISECTIONS = 30


class Extrapolation(NamedTuple):
    """The error on the finest of three grids."""

    error: float  # its likely magnitude, with no safety factor
    safety: float
    order: float  # the order that was used
    observed: float
    oscillates: bool

    @property
    def converges(self) -> bool:
        return self.observed >= _MIN_ORDER

    @property
    def diverges(self) -> bool:
        """True if the changes keep their sign and do not shrink, as those of log(h) or 1/h."""
        return self.observed < _ORDER_MATCH and not self.oscillates

    @property
    def is_asymptotic(self) -> bool:
        return self.safety == ASYMPTOTIC_SAFETY


def extrapolate(
    first: float, second: float, ratios: tuple[float, float], formal: float
) -> Extrapolation:
    """Extrapolate from the changes `first` = f2 - f1 and `second` = f3 - f2.

    At the observed order, f2 and f3 give the same error. At any other order they do not, and the
    larger error is taken, because two grids may agree by accident.
    """
    observed, oscillates = three_grid_order(first, second, ratios), first * second < 0
    asymptotic = abs(observed - formal) <= _ORDER_MATCH * formal and not oscillates
    order = min(max(observed, _MIN_ORDER), formal)
    changes = zip((first, first + second), ratios, strict=True)
    error = max(abs(change) / (ratio**order - 1) for change, ratio in changes)
    safety = ASYMPTOTIC_SAFETY if asymptotic else CAUTIOUS_SAFETY
    return Extrapolation(error, safety, order, observed, oscillates)


def three_grid_order(first: float, second: float, ratios: tuple[float, float]) -> float:
    """The order p for which |second/first| = (r3^p - s r2^p)/(r2^p - s), where s is its sign."""
    if not (first and math.isfinite(first) and math.isfinite(second)):
        return _HIGHEST if first == 0 else _LOWEST
    low, high, sign = _LOWEST, _HIGHEST, -1 if first * second < 0 else 1
    for _ in range(_BISECTIONS):
        order = (low + high) / 2
        near, far = (ratio**order for ratio in ratios)
        too_low = (far - sign * near) / (near - sign) < abs(second / first)
        low, high = (order, high) if too_low else (low, order)
    return order
