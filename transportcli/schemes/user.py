"""Schemes that a case defines for itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from transportcli.formula.evaluate import evaluate
from transportcli.formula.expr import ZERO, Expr, substitute, total
from transportcli.schemes.face import Face, Stencil
from transportcli.schemes.fluxes import Scheme

USER_SCHEMES = {
    "stencil": "Your own weights, by offset, in c and d.",
    "custom": "Your own numerical flux, in uL, uR, f() and df().",
}
_TRIAL_COURANT = np.array([0.137, 0.719, -0.413])


def stencil_scheme(weights: Mapping[int, Expr]) -> Scheme:
    """The step u_j <- sum of weights[k] u_{j+k}, with weights in the symbols c and d.

    It is recast as a difference of fluxes, so that it has boundaries and a budget like any other.
    """
    reach = max(1, *map(abs, weights))

    def at(face: Face, formula: Expr) -> Expr:
        number = face.diffusion * (face.dt / face.dx**2)
        return substitute(formula, {"c": face.courant, "d": number})

    def flux(u: Stencil, face: Face) -> Expr:
        crossing = ZERO
        for k in range(1 - reach, reach + 1):
            if k <= 0:
                crossing += at(face, total(w for j, w in weights.items() if j < k)) * u[k]
            else:
                crossing -= at(face, total(w for j, w in weights.items() if j >= k)) * u[k]
        return face.dx / face.dt * crossing

    excess = total(weights.values()) - 1
    keeps_constants = np.all(abs(evaluate(excess, {"c": _TRIAL_COURANT, "d": 0.211})) < 1e-13)
    return Scheme(
        "stencil",
        flux,
        order=_order(weights),
        reach=reach,
        one_step=True,
        takes_flux=False,
        diffuses=True,
        gain=None if keeps_constants else lambda face: at(face, excess) / face.dt,
    )


def _order(weights: Mapping[int, Expr]) -> int:
    """The highest degree of polynomial that one step of pure advection moves exactly."""
    values = {k: evaluate(w, {"c": _TRIAL_COURANT, "d": 0.0}) for k, w in weights.items()}
    degree = 0
    while degree <= len(weights):
        moment = sum(w * k**degree for k, w in values.items())
        if not np.allclose(moment, (-_TRIAL_COURANT) ** degree, rtol=0, atol=1e-11):
            break
        degree += 1
    return max(degree - 1, 0)


def custom_scheme(numerical_flux: Callable[[Stencil, Face], Expr], uses_dt: bool) -> Scheme:
    """A two-point flux of the user's. All that is assumed of its order is that it is at least 1."""
    return Scheme("custom", numerical_flux, order=1, one_step=uses_dt)
