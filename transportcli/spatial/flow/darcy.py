"""Steady Darcy flow: the velocity, the head and the water budget as formulas of position and time.

A flow that is linear in the head is solved once for each function of time among its heads, fluxes
and rates, and is the superposition of those solutions. A nonlinear flow is solved once for each
period in which its inputs are constant.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from transportcli.formula.breakpoints import breakpoints
from transportcli.formula.evaluate import evaluate, sample
from transportcli.formula.expr import ONE, ZERO, Expr, maximum, minimum, total
from transportcli.formula.operations import Array
from transportcli.linear import SolveError
from transportcli.mesh.grid import BOUNDARY_NAMES
from transportcli.mesh.quadrature import ControlVolumes, knot_coordinates, tabulated
from transportcli.model.case import Flow
from transportcli.spatial.embedded_boundary import face_neighbours
from transportcli.spatial.flow.equation import FlowEquation
from transportcli.spatial.flow.interfaces import in_series, interface_factors
from transportcli.spatial.flow.nonlinear import IMBALANCE, solve_nonlinear, stress_periods
from transportcli.spatial.flow.two_point import (
    DiscreteFlow,
    Forcing,
    Inlet,
    TwoPointFluxSystem,
    edge,
)
from transportcli.spatial.flow.velocity import dispersion
from transportcli.spatial.point_weights import liner_transmission


class FlowField:
    """The solution of a flow equation. Raises CaseError if there is none."""

    def __init__(self, equation: FlowEquation) -> None:
        upscaler, self._grid = equation.upscaler, equation.grid
        self._cells, self._in_periods = upscaler.cells, not equation.is_linear
        self._interfaces = cache(partial(interface_factors, upscaler, equation.flow.conductivity))
        self._solved: dict[Expr, DiscreteFlow] = {}  # by the function of time that multiplies it
        self.thickness = equation.flow.thickness  # as a formula of position alone
        try:
            self._solve(equation)
        except SolveError as error:
            raise equation.error(
                "flow",
                f"cannot be solved, because {error}; reduce the contrast between the "
                "conductivities, or make the least permeable ground a solid with grid.solid",
            ) from None
        solved = self._solved.items()
        # The Darcy flux through the faces of each axis, times the thickness if there is one.
        self.speed = tuple(
            total(
                _interpolant(upscaler.faces(k), flow.flows[k] / np.where(a > 0, a, np.inf), k) * f
                for f, flow in solved
            )
            for k, a in enumerate(equation.areas)
        )
        self.head = total(_interpolant(self._cells, flow.head) * f for f, flow in solved)
        # By axis, on the faces: 1, but near 0 where a liner lies.
        self.transmission = tuple(_transmission(equation, k) for k in range(self._grid.dimension))
        self._inputs = equation.flow, equation.water
        self.warnings = [w for w in upscaler.warnings if (w.key or "").startswith("flow.")]

    def solves(self, flow: Flow, water: Mapping[str, tuple[Array, Expr]]) -> bool:
        """True if this is also the solution for these inputs, on the same grid."""
        own_flow, own = self._inputs
        return (flow, water.keys()) == (own_flow, own.keys()) and all(
            rate is own[key][1] and np.array_equal(weights, own[key][0])
            for key, (weights, rate) in water.items()
        )

    def _solve(self, equation: FlowEquation) -> None:
        if self._in_periods:
            for factor, time in stress_periods(equation).items():
                self._solved[factor], thickness = solve_nonlinear(equation, time)
                if equation.flow.unconfined:
                    self.thickness = _interpolant(self._cells, thickness)
        else:
            system, forcings = equation.superposition()
            _require_balance(equation, system, forcings)
            self._solved = {factor: system.solve(forcing) for factor, forcing in forcings.items()}

    @property
    def darcy_flux(self) -> tuple[Expr, ...]:
        return tuple(q if self.thickness is None else q / self.thickness for q in self.speed)

    def dispersion_row(self, k: int, lengths: Sequence[Expr]) -> tuple[list[Expr], Expr]:
        """Row k of the dispersion tensor on the faces of axis k, and about the smallest factor by
        which an interface within one cell reduces it.

        Flow parallel to a liner (a thin barrier) causes no dispersion through it.
        """
        liner, (slow, fast, nearby) = self.transmission[k], self._interfaces(k)
        slow = [liner * f if ONE in (liner, f) else minimum(liner, f) for f in slow]
        first, second = (
            dispersion([v if j == k else v * side[j] for j, v in enumerate(self.speed)], lengths)[k]
            for side in (slow, [liner * f for f in fast])
        )
        return in_series(first, second, k), nearby

    def water(self, key: str) -> tuple[Expr, Expr]:
        """The water that a source adds in a unit of the grid's measure, and its positive part."""
        terms = [
            (flow.supplies[Inlet(key)] / self._grid.volumes(), factor)
            for factor, flow in self._solved.items()
            if np.any(flow.supplies.get(Inlet(key), 0))
        ]

        def combined(pairs: Iterable[tuple[Array, Expr]]) -> Expr:
            return total(tabulated(self._cells, q) * factor for q, factor in pairs if q.any())

        # Where possible the positive part is a sum of products, which can be averaged in time.
        net = combined(terms)
        if self._in_periods:
            return net, combined((np.maximum(q, 0), factor) for q, factor in terms)
        if len(terms) == 1:
            q, factor = terms[0]
            return net, combined((np.maximum(s * q, 0), maximum(s * factor, 0)) for s in (1, -1))
        return net, maximum(net, 0)

    def inflows(self, time: float) -> tuple[dict[str, Array], dict[str, Array]]:
        """The rate at which water enters each point: by boundary, and by the key of a source."""
        sides = [
            (k, high) for k, a in enumerate(self._grid.axes) if not a.periodic for high in (0, 1)
        ]
        boundaries = {BOUNDARY_NAMES[k][high]: np.zeros(()) for k, high in sides}
        sources: dict[str, Array] = {}
        for factor, flow in self._solved.items():
            weight = evaluate(factor, {"t": time})
            for name, (k, high) in zip(boundaries, sides, strict=True):
                inward = (1 - 2 * high) * flow.flows[k][edge((k, high))]
                boundaries[name] = boundaries[name] + weight * inward
            for (key, side), supply in flow.supplies.items():
                if side is None:
                    sources[key] = sources.get(key, 0) + weight * supply
        return boundaries, sources


def _interpolant(volumes: list[ControlVolumes], values: Array, along: int | None = None) -> Expr:
    """The piecewise linear interpolant of the values, which wraps around on a periodic axis."""
    if not values.any():
        return ZERO
    for k, v in enumerate(volumes):
        if v.axis.periodic and k != along:
            knots = [v.knots[-1] - v.axis.length, *v.knots, v.knots[0] + v.axis.length]
            volumes = [*volumes[:k], replace(v, knots=np.array(knots)), *volumes[k + 1 :]]
            values = values.take(np.arange(-1, len(v.knots) + 1), k, mode="wrap")
    return tabulated(volumes, values, "linear")


def _transmission(equation: FlowEquation, k: int) -> Expr:
    """A factor for each face of an axis: 0 if it is closed, small if a liner makes it much less
    permeable than both its points, and 1 otherwise.
    """
    grid, upscaler, formula = equation.grid, equation.upscaler, equation.flow.conductivity[k]
    if not formula.names:
        return ONE
    volumes, upscaled = upscaler.faces(k), upscaler.face_average("flow.conductivity", formula, k)
    on_faces = sample(upscaled, knot_coordinates(volumes))
    beside = np.minimum(*face_neighbours(sample(formula, grid.coordinates()), grid.axes[k], k))
    with np.errstate(all="ignore"):
        factors = np.nan_to_num(liner_transmission(beside / on_faces), nan=1) * (on_faces > 0)
    return ONE if (factors == 1).all() else tabulated(volumes, factors)


def _require_balance(
    equation: FlowEquation, system: TwoPointFluxSystem, forcings: Mapping[Expr, Forcing]
) -> None:
    """Check the compatibility condition: the supply to each closed region must sum to 0."""
    (regions, closed), timing = system.regions, equation.case.time
    knots = np.union1d(np.linspace(0, timing.end, 65), breakpoints(forcings, "t", 0, timing.end))
    times = (knots[1:] + knots[:-1]) / 2
    supplies = [system.gathered(forcing.supplies) for forcing in forcings.values()]
    factors = np.array([sample(factor, {"t": times}) for factor in forcings])
    tables = [inlet.key.rpartition(".")[0] for inlet in equation.inlets if not inlet.side]
    for region in {b for supply in supplies for b in regions[supply != 0].tolist() if closed[b]}:
        rates = [supply[regions == region] for supply in supplies]
        net = np.array([rate.sum() for rate in rates]) @ factors
        gross = np.array([abs(rate).sum() for rate in rates]) @ abs(factors)
        if (bad := np.flatnonzero(abs(net) > IMBALANCE * gross)).size:
            when = f" at t = {timing.absolute(times[bad[0]]):.6g}" if np.ptp(net) else ""
            place = equation.place(regions == region) if len(closed) > 1 else ""
            raise equation.error(
                tables[0] if tables else "flow",
                f"the rates and fluxes sum to {net[bad[0]]:.6g}{when} in a region that is closed"
                f"{place}; make them sum to 0, or fix the head on one of its boundaries",
            )
