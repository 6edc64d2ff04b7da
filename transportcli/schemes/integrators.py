"""Time integrators, as tables from which their properties are computed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from transportcli.formula.operations import Array

Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Integrator:
    """A method for du/dt = L(u).

    An explicit one is given in Shu and Osher's form: a row (a_0, ..., a_k, b) makes the next
    stage a_0 u_0 + ... + a_k u_k + b dt L(u_k). An implicit one is given by its Butcher table,
    with the old state as its first stage and the new one as its last; `transport` is then a
    second, explicit table for the advection alone.
    """

    name: str
    summary: str
    kind: Literal["explicit", "implicit", "leapfrog", "adaptive"]
    order: int
    rows: Rows = ()
    transport: Rows = ()

    @property
    def butcher(self) -> Array:
        """Row i holds the weights of dt L(stage j) in stage i; the last stage is the result."""
        if self.kind != "explicit":
            return _square(self.rows)
        table = np.zeros((len(self.rows) + 1,) * 2)
        for stage, (*shares, step) in enumerate(self.rows, start=1):
            table[stage] = np.array(shares) @ table[:stage]
            table[stage, stage - 1] += step
        return table

    @property
    def transport_butcher(self) -> Array:
        return _square(self.transport) if self.transport else self.butcher

    def change(self, transport: Any, rest: Any) -> Any:
        """G - 1 for du/dt = (transport + rest) u / dt, kept accurate when G is close to 1."""
        z = transport + rest
        if self.kind == "leapfrog":
            root = np.sqrt(1 + z * z + 0j)
            physical, spurious = z + z * z / (1 + root), z - root - 1
            return np.where(abs(1 + spurious) > abs(1 + physical) + 1e-12, spurious, physical)
        if self.kind == "adaptive":
            return np.expm1(z)
        stages: list[Any] = []
        for i, (a, b) in enumerate(zip(self.transport_butcher, self.butcher, strict=True)):
            terms = [
                (j, a[j] * transport + b[j] * rest if self.transport else b[j] * z)
                for j in range(i)
                if a[j] or b[j]
            ]
            known = sum(term * (1 + stages[j]) for j, term in terms)
            own = b[i] * (rest if self.transport else z) if b[i] else 0
            stages.append((known + own) / (1 - own) if b[i] else known)
        return stages[-1]

    @property
    def ssp(self) -> float:
        """How many of Euler's largest bound-keeping steps fit in one of its own (Kraaijevanger)."""
        if self.kind in ("leapfrog", "adaptive") or self.transport:
            return 0.0
        table = self.butcher

        def convex(radius: float) -> bool:
            inverse = np.linalg.inv(np.eye(len(table)) + radius * table)
            return bool(min((radius * inverse @ table).min(), inverse.sum(axis=1).min()) > -1e-14)

        low, high = 0.0, 1e6
        if convex(high):
            return math.inf
        for _ in range(45):
            middle = (low + high) / 2
            low, high = (middle, high) if convex(middle) else (low, middle)
        return round(low, 4)


def _square(rows: Rows) -> Array:
    return np.array([(*row, *[0.0] * (len(rows) - len(row))) for row in rows])


_GAMMA = 1 - math.sqrt(1 / 2)
_DELTA = 1 - 1 / (2 * _GAMMA)

INTEGRATORS = {
    integrator.name: integrator
    for integrator in (
        Integrator("euler", "Forward Euler.", "explicit", 1, ((1, 1),)),
        Integrator("ssp-rk2", "Heun's two stages.", "explicit", 2, ((1, 1), (1 / 2, 1 / 2, 1 / 2))),
        Integrator(
            "ssp-rk3",
            "Shu and Osher's three stages.",
            "explicit",
            3,
            ((1, 1), (3 / 4, 1 / 4, 1 / 4), (1 / 3, 0, 2 / 3, 2 / 3)),
        ),
        Integrator(
            "rk4",
            "The classic Runge-Kutta method.",
            "explicit",
            4,
            ((1, 1 / 2), (1, 0, 1 / 2), (1, 0, 0, 1), (-1 / 3, 1 / 3, 2 / 3, 1 / 3, 1 / 6)),
        ),
        Integrator("implicit-euler", "Backward Euler.", "implicit", 1, ((0,), (0, 1))),
        Integrator("crank-nicolson", "The trapezoidal rule.", "implicit", 2, ((0,), (0.5, 0.5))),
        Integrator(
            "imex",
            "Explicit transport, implicit diffusion and sources: ARS(2,2,2).",
            "implicit",
            2,
            ((0,), (0, _GAMMA), (0, 1 - _GAMMA, _GAMMA)),
            transport=((0,), (_GAMMA,), (_DELTA, 1 - _DELTA)),
        ),
        Integrator("rk45", "SciPy's explicit method, with error control.", "adaptive", 5),
        Integrator("bdf", "SciPy's method for stiff problems.", "adaptive", 5),
        Integrator("lsoda", "SciPy's method that detects stiffness.", "adaptive", 5),
    )
}
LEAPFROG = Integrator("leapfrog", "The centred difference in time.", "leapfrog", 2)
