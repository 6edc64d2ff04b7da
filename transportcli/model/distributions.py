"""The probability distributions of [uncertain], each defined by its quantile function."""

from __future__ import annotations

import math

import numpy as np

from transportcli.formula.operations import Array
from transportcli.frozen import frozen

Z_95 = 1.959963984540054  # 95% of a normal distribution lies within this many standard deviations
MAX_TRUNCATION = 30  # standard deviations; beyond 37, a normal tail underflows


def normal_quantile(probabilities: Array) -> Array:
    """The inverse of the normal distribution function. SciPy's would take too long to import."""
    from statistics import NormalDist

    inside = np.clip(probabilities, 1e-300, 1 - 2.0**-53)
    return np.asarray(np.vectorize(NormalDist().inv_cdf, [float])(inside))


def normal_probability(scores: Array | float) -> Array:
    return np.asarray(np.vectorize(math.erfc, [float])(-np.asarray(scores) / math.sqrt(2)) / 2)


@frozen
class Uniform:
    min: float
    max: float

    def quantile(self, p: Array) -> Array:
        return self.min + p * (self.max - self.min)


@frozen
class LogUniform:
    min: float
    max: float

    def quantile(self, p: Array) -> Array:
        return np.exp(Uniform(math.log(self.min), math.log(self.max)).quantile(p))


@frozen
class Triangular:
    min: float
    mode: float
    max: float

    def quantile(self, p: Array) -> Array:
        width = self.max - self.min
        below = (self.mode - self.min) / width
        rising = self.min + width * np.sqrt(p * below)
        return np.where(p < below, rising, self.max - width * np.sqrt((1 - p) * (1 - below)))


@frozen
class Normal:
    """`mean` and `sd` describe the distribution before it is truncated to [min, max]."""

    mean: float
    sd: float
    min: float = -math.inf
    max: float = math.inf

    def quantile(self, p: Array) -> Array:
        if self.min > self.mean:  # Probabilities near 1 lose their digits, so use the other tail.
            return -Normal(-self.mean, self.sd, -self.max, -self.min).quantile(1 - p)
        low, high = (normal_probability((x - self.mean) / self.sd) for x in (self.min, self.max))
        scores = normal_quantile(low + p * (high - low))
        return np.clip(self.mean + self.sd * scores, self.min, self.max)


@frozen
class LogNormal:
    """95% of the values lie between median/factor and median*factor."""

    median: float
    factor: float

    def quantile(self, p: Array) -> Array:
        return np.asarray(self.median * self.factor ** (normal_quantile(p) / Z_95))


Distribution = Uniform | LogUniform | Triangular | Normal | LogNormal
DISTRIBUTIONS: dict[str, type[Distribution]] = {
    kind.__name__.lower(): kind for kind in (Uniform, LogUniform, Triangular, Normal, LogNormal)
}
