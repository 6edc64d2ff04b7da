"""First-order Sobol indices, Var(E[y | x_i]) / Var(y), from the members that were run anyway.

The main effects E[y | x_i] are linear splines, fitted together by least squares: a random-sampling
high-dimensional model representation (RS-HDMR). The jackknife over the scramblings removes the
variance that the fit gains from noise, and gives the error.

Many answers are nearly products of functions of single parameters. Their variance comes from rare
members in which several factors are large, so a sample shows it poorly. The same fit to log y
gives a product whose indices are known exactly, and it serves as a control variate.
"""

from __future__ import annotations

import math

import numpy as np

from transportcli.formula.operations import Array, Indices
from transportcli.model.distributions import normal_quantile
from transportcli.studies.ensemble.statistics import Mask, jackknife_error, leave_one_out

# These were chosen on analytical examples.
_MEMBERS_PER_COEFFICIENT = 5
_MAX_INTERVALS = 32  # of equal probability, for each parameter
_MIN_TAIL = 8  # the members beyond the outermost knot
# Later members are left out, which bounds the memory. The indices are then known to about 0.003.
_MAX_MEMBERS = 8192
_MAX_VALUES = 4_000_000  # in the design matrix


class MainEffects:
    """The regression for one set of members. It serves all their answers."""

    def __init__(self, levels: Array, groups: Indices, independent: bool) -> None:
        """`levels[member, parameter]` is the probability of a value below that member's."""
        dimension = levels.shape[1]
        most = min(_MAX_MEMBERS, _MAX_VALUES // (2 * _MAX_INTERVALS * dimension))
        self._count = count = min(len(levels), most)
        self._independent, self._dimension = independent, dimension
        affordable = count // (_MEMBERS_PER_COEFFICIENT * dimension)
        self.possible = affordable >= 1 and len(masks := leave_one_out(groups[:count])) > 2
        if not self.possible:
            return
        knots = _knots(min(affordable, math.isqrt(count), _MAX_INTERVALS), count, affordable)
        scores = normal_quantile(levels[:count])
        # Each function rises across one interval. The outer two are linear to infinity.
        ends = np.concatenate([[-np.inf], normal_quantile(knots) if knots.size else [], [np.inf]])
        self._basis = np.clip(scores[:, :, None], ends[:-1], ends[1:]).transpose(1, 0, 2)
        self._fits = [self._prepared(mask) for mask in (np.ones(count, bool), *masks)]

    def _centred(self, mask: Mask) -> Array:
        basis: Array = self._basis[:, mask]  # a copy
        basis -= basis.mean(axis=1, keepdims=True)
        return basis

    def _prepared(self, mask: Mask) -> tuple[Mask, Array]:
        """The mask, and the inverse of the normal equations for its members."""
        design = np.hstack(list(self._centred(mask)))
        gram = design.T @ design
        if not self._independent:  # Each effect then includes those of its correlated parameters.
            gram *= np.kron(np.eye(self._dimension), np.ones((self._basis.shape[2],) * 2))
        return mask, np.linalg.pinv(gram, 1e-10, hermitian=True)

    def _variances(self, y: Array, fit: tuple[Mask, Array], product: bool) -> tuple[Array, float]:
        """The variance of each main effect and then that of y; and the unexplained variance."""
        basis, y = self._centred(fit[0]), y[fit[0]]

        def effects(values: Array) -> Array:
            coefficients = fit[1] @ (values @ basis).ravel()
            return np.asarray(basis @ coefficients.reshape(len(basis), -1, 1))[..., 0]

        model, known, interactions = np.zeros_like(y), np.zeros((len(basis), 1)), 0.0
        if product:
            factors = np.exp(effects(np.log(y)))
            factors /= factors.mean(axis=1, keepdims=True)
            scale = y.sum() / factors.prod(axis=0).sum()
            model, known = scale * factors.prod(axis=0), scale * factors
            shares = factors.var(axis=1)
            interactions = scale**2 * (np.prod(1 + shares) - 1 - shares.sum())
        rest = effects(y - model)
        main, fitted, total = (known + rest).var(axis=1), model + rest.sum(axis=0), y.var()
        if self._independent:  # Replace the fit's sample variance by its exact one.
            total += main.sum() + interactions - fitted.var()
        return np.append(main, total), float((y - fitted).var())

    def indices(self, values: Array) -> tuple[Array, Array]:
        """Each parameter's index and its error. They are NaN if the values do not vary."""
        y = values[: self._count]
        if not self.possible or not np.ptp(y):
            return np.full(self._dimension, np.nan), np.full(self._dimension, np.nan)
        if self._dimension == 1:
            return np.ones(1), np.zeros(1)
        y = y / y[abs(y).argmax()]
        product = self._independent and bool((y > 0).all())
        if product:
            errors = [self._variances(y, self._fits[0], model)[1] for model in (True, False)]
            product = errors[0] < errors[1]
        whole, *partial = (self._variances(y, fit, product)[0] for fit in self._fits)
        parts = np.array(partial)
        unbiased = whole + (len(parts) - 1) * (whole - parts.mean(axis=0))
        shares = np.clip(unbiased[:-1] / unbiased[-1], 0, 1)
        return shares, jackknife_error(parts[:, :-1] / parts[:, -1:])


def _knots(intervals: int, count: int, affordable: int) -> Array:
    """Evenly spaced probabilities, and more in the tails, where a heavy-tailed effect bends."""
    knots, tail = list(np.arange(1, intervals) / intervals), 0.5 / intervals
    while tail * count >= _MIN_TAIL and len(knots) + 3 <= min(affordable, 2 * _MAX_INTERVALS):
        knots, tail = [tail, *knots, 1 - tail], tail / 2
    return np.array(knots)
