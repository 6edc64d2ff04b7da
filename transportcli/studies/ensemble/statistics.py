"""Estimates from randomised quasi-Monte Carlo samples, with their 95% confidence intervals.

The points of one scrambling are not independent, so the textbook formulas would overstate the
errors. The scramblings are independent of each other. Every error therefore comes from the
jackknife that leaves out one scrambling at a time, with Student's t.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from transportcli.formula.operations import Array, Indices

Mask = NDArray[np.bool_]
# The 97.5% quantiles of Student's t, for 1 to 7 degrees of freedom.
_STUDENT = (12.7062, 4.3027, 3.1824, 2.7764, 2.5706, 2.4469, 2.3646)
# The rule of three: if none of n samples shows an event, its probability is below 3/n with 95%
# confidence. In the same way, scramblings whose counts all agree can still be off by three members.
_UNSEEN = 3


class Estimate(NamedTuple):
    """A value and the half-width of its 95% interval. Either is NaN if it is not known."""

    value: float
    error: float


def leave_one_out(groups: Indices) -> list[Mask]:
    """For each scrambling, the mask of the members that belong to the others."""
    return [groups != group for group in np.flatnonzero(np.bincount(groups))]


def jackknife_error(estimates: Array) -> Array:
    """The half-width of the 95% interval, from the leave-one-out estimates along axis 0."""
    freedom = len(estimates) - 1
    if freedom < 1:
        return np.full(estimates.shape[1:], np.nan)
    return np.asarray(_STUDENT[freedom - 1] * np.sqrt(freedom) * estimates.std(axis=0))


def _estimate(statistic: Callable[[Array], float], values: Array, groups: Indices) -> Estimate:
    masks = leave_one_out(groups)
    partial = np.array([statistic(values[mask]) for mask in masks if mask.any()])
    return Estimate(float(statistic(values)), float(jackknife_error(partial)))


def mean(values: Array, groups: Indices) -> Estimate:
    return _estimate(np.mean, values, groups)


def standard_deviation(values: Array, groups: Indices) -> Estimate:
    """Evenly spread points need no Bessel correction, since their mean is nearly exact."""
    return _estimate(np.std, values, groups) if len(values) > 2 else Estimate(math.nan, math.nan)


def _at_level(ordered: Array, level: float) -> float:
    """Hazen's quantile, which takes each value for the middle of its 1/n of the probability."""
    position = min(max(level * len(ordered) - 0.5, 0), len(ordered) - 1)
    low, high = float(ordered[math.floor(position)]), float(ordered[math.ceil(position)])
    if math.isinf(low) or math.isinf(high):
        return high if position % 1 >= 0.5 else low
    return low + (position % 1) * (high - low)


def quantile(values: Array, groups: Indices, level: float) -> Estimate:
    """A quantile of values that may be infinite.

    Woodruff's interval: that of the fraction of the members below the quantile, mapped through
    the quantile function. The error is not known if that reaches beyond the most extreme member.
    """
    ordered = np.sort(values)
    value = _at_level(ordered, level)
    below = (values < value) + 0.5 * (values == value)
    margin = max(mean(below, groups).error, _UNSEEN / len(values))
    if not margin < min(level, 1 - level):
        return Estimate(value, math.nan)
    width = _at_level(ordered, level + margin) - _at_level(ordered, level - margin)
    return Estimate(value, width / 2 if math.isfinite(width) else math.nan)


def probability(events: Mask, groups: Indices) -> tuple[float, float, float]:
    """The fraction of the members with an event, and the two ends of its 95% interval.

    This is Wilson's interval for the effective sample size that the jackknife implies. Unlike a
    symmetric interval, it stays right for rare events.
    """
    (p, error), count = mean(events.astype(float), groups), len(events)
    unseen = _UNSEEN / count
    if math.isnan(error):
        return p, 0.0, 1.0
    ratio = error**2 / (p * (1 - p)) if 0 < p < 1 else 0.0  # t^2 over the effective sample size
    centre = (p + ratio / 2) / (1 + ratio)
    half = math.sqrt(error**2 + ratio**2 / 4) / (1 + ratio)
    return p, max(0.0, min(centre - half, p - unseen)), min(1.0, max(centre + half, p + unseen))


def ranks(values: Array) -> Array:
    """The fraction of the values that lie below each one. A tie counts as half."""
    ordered = np.sort(values)
    ends = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return np.asarray(ends / (2 * len(values)))
