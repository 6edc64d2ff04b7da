"""The discrete formulas from which a source term builds its rate on the grid."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from transportcli.formula.calculus import is_affine
from transportcli.formula.evaluate import evaluate, sample
from transportcli.formula.expr import (
    ZERO,
    Expr,
    maximum,
    quotient,
    substitute,
    symbol,
    total,
    where,
)
from transportcli.formula.operations import Array
from transportcli.formula.separable import separated
from transportcli.model.case import Case
from transportcli.model.sources import PointSource
from transportcli.spatial.embedded_boundary import EmbeddedBoundary
from transportcli.spatial.point_weights import Weights, density
from transportcli.spatial.upscaling import Upscaler

NEAR_ZERO = 1e-9  # a formula is tried this far below 0, to see if it needs a positive field
TEST_POINTS = 64  # of the grid, for that test; both values are guesses
_TEST_TIMES = 17  # at which the extremes of a source are sought; a guess


class SourceDiscretiser:
    """Implements `model.sources.SourceGrid`. `weights` are indexed by the key of a point source."""

    solved_water: Callable[[str], tuple[Expr, Expr]]  # set once the flow has been solved

    def __init__(
        self,
        case: Case,
        upscaler: Upscaler,
        solid: EmbeddedBoundary | None,
        weights: Mapping[str, Weights],
    ) -> None:
        self._case, self._upscaler, self._solid, self._weights = case, upscaler, solid, weights
        self._densities = {key: density(case.grid, w) for key, w in weights.items()}
        self.advective = case.advective

    def cell_average(self, key: str, rate: Expr) -> Expr:
        """The rate, averaged over each cell if it is rough, and 0 inside a solid."""
        average = self._upscaler.cell_average(key, self._defined_below_zero(rate))
        return where(self._solid.in_fluid, average, 0) if self._solid else average

    def shares(self, point: PointSource) -> Array:
        """The share of each grid point in a point source. They sum to 1."""
        shares = np.zeros(self._case.grid.shape)
        for index, weight in self._weights[point.key].items():
            shares[index] = weight
        return shares

    def source_extents(self) -> Array:
        """The length, plan area or volume of each cell, to which a rate of water refers."""
        grid = self._case.grid
        if "area" in self._case.source.document["grid"]:
            return np.diff(grid.axes[0].faces)
        return np.zeros(grid.shape) + grid.volumes()

    def mean_in(self, key: str, value: Expr, rate: Expr) -> Expr:
        """The mean of a value over the part of each cell in which a rate acts."""
        upscaler = self._upscaler
        if not upscaler.is_rough(value):
            return value
        weight = total(abs(spatial) for spatial, _ in separated(rate, upscaler.names))
        weighted = upscaler.cell_average(key, weight * value)
        return weighted * quotient(1, upscaler.cell_average(key, weight))

    def extreme_places(self, formula: Expr) -> list[dict[str, float]]:
        """The grid points at which a formula of position and time is lowest and highest."""
        case, points = self._case, self._case.grid.coordinates()
        times = np.linspace(0, case.time.end, _TEST_TIMES if "t" in formula.names else 1)
        values = sum(sample(formula, points | {"t": time}) for time in times)
        indices = (np.unravel_index(k(values), case.grid.shape) for k in (np.argmin, np.argmax))
        return [
            {a.name: float(a.points[i]) for a, i in zip(case.grid.axes, index, strict=True)}
            for index in indices
        ]

    def density(self, rates: Iterable[tuple[PointSource, Expr]]) -> Expr:
        """The sum of rate(t) delta(x - at). Points with one function of time share one array."""
        sums = defaultdict[Expr, Expr](lambda: ZERO)
        for point, rate in rates:
            for constant, of_time in separated(rate, self._upscaler.names):
                sums[of_time] += constant * self._densities[point.key]
        return total(spread * of_time for of_time, spread in sums.items())

    def _defined_below_zero(self, rate: Expr) -> Expr:
        """Read a field as max(u, 0) if the rate is NaN below 0 and the true field stays above."""
        case = self._case
        if is_affine(rate, case.symbols):
            return rate
        for field in (f for f in case.fields if f.symbol in rate.names):
            places = case.grid.coordinates(TEST_POINTS) | dict.fromkeys(
                (*case.symbols, "t"), NEAR_ZERO
            )
            undefined = np.isnan(evaluate(rate, places | {field.symbol: -NEAR_ZERO})).any()
            if undefined and np.all(evaluate(field.source, places | {field.symbol: 0.0}) >= 0):
                rate = substitute(rate, {field.symbol: maximum(symbol(field.symbol), 0)})
        return rate
