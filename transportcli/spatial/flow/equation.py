"""The flow equation on the grid, -div(K b grad h) = q(h), and its linearisation about a head."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from transportcli import notices
from transportcli.formula.calculus import derivative, is_affine
from transportcli.formula.evaluate import sample
from transportcli.formula.expr import ONE, Expr, number, quotient, substitute, total, where
from transportcli.formula.operations import Array
from transportcli.formula.separable import separated
from transportcli.mesh.grid import BOUNDARY_NAMES
from transportcli.mesh.quadrature import knot_coordinates
from transportcli.model.boundary import BoundaryCondition
from transportcli.model.case import Case, Flow
from transportcli.model.errors import CaseError
from transportcli.spatial.data_bounds import checked, place_of
from transportcli.spatial.embedded_boundary import EmbeddedBoundary
from transportcli.spatial.flow.two_point import Forcing, Inlet, Side, TwoPointFluxSystem, edge
from transportcli.spatial.upscaling import Upscaler

_NODE_SHARE = 0.499  # a node has a given head if that part covers half of its boundary face
_NO_HEAD = "its head is given at no grid point; widen that part, or use more cells"
_FAR_HEAD = 1e12  # above and below the level of any river or drain


class FlowEquation:
    """The conductances, the boundary heads, and the water that enters as a formula of the head.

    Each of `inlets` adds weight times rate to each of its points in a unit of time. A thickness
    that depends on the head is left out here, and is an argument of `linearised`.
    """

    def __init__(
        self,
        case: Case,
        flow: Flow,
        upscaler: Upscaler,
        solid: EmbeddedBoundary | None,
        water: Mapping[str, tuple[Array, Expr]],
    ) -> None:
        self.case, self.grid, self.flow, self.upscaler = case, case.grid, flow, upscaler
        grid = self.grid
        self.fluid = solid.fluid if solid else np.ones(grid.shape, bool)
        self.areas = [
            grid.volumes(skip=k) * grid.along(k, axis.areas) for k, axis in enumerate(grid.axes)
        ]
        self._thickness = ONE if flow.unconfined or flow.thickness is None else flow.thickness
        thin = self.fluid & ~(self.values("grid.thickness", self._thickness) > 0)
        if thin.any():
            raise self.error("grid.thickness", f"is not above 0{self.place(thin)}; increase it")
        self.links = [self._links(k, solid) for k in range(grid.dimension)]
        self.water = water
        self.inlets = {Inlet(key): entry for key, entry in water.items()}
        self.heads: dict[Side, tuple[str, Expr]] = {}
        self.head_shares: dict[Side, Array] = {}
        # By key: each use of a part of a boundary, and whether it covers any of that boundary.
        self._parts: dict[str, list[tuple[BoundaryCondition, Side, bool]]] = {}
        for k, pair in enumerate(flow.conditions):
            for high, condition in enumerate(pair):
                self._add_boundary((k, high), condition)
        self._check_parts()

    def error(self, key: str, message: str) -> CaseError:
        return self.case.origin.error(key, message)

    def place(self, mask: Any) -> str:
        return place_of(mask, self.grid.coordinates())

    def values(self, key: str, formula: Expr, **inputs: Any) -> Array:
        """The formula at the grid points. Raises CaseError if it is not finite."""
        return checked(self.case, key, formula, self.grid.coordinates() | inputs)

    def on_boundary(self, formula: Expr, side: Side) -> Expr:
        axis = self.grid.axes[side[0]]
        return substitute(formula, {axis.name: (axis.low, axis.high)[side[1]]})

    def _links(self, k: int, solid: EmbeddedBoundary | None) -> Array:
        """The conductances of the faces of axis k. Raises CaseError if K is negative or all 0."""
        key, faces = "flow.conductivity", knot_coordinates(self.upscaler.faces(k))
        upscaled = self.upscaler.face_average(key, self.flow.conductivity[k] * self._thickness, k)
        values = checked(
            self.case, key, solid.on_faces([upscaled] * len(faces))[k] if solid else upscaled, faces
        )
        if values.min() < 0 or not values.max() > 0:
            location = place_of(values < 0, {name: faces[name] for name in upscaled.names})
            fault = f"negative{location}" if values.min() < 0 else "0 everywhere"
            raise self.error(key, f"is {fault}; give a value above 0")
        return np.asarray(values * self.areas[k] / self.grid.along(k, self.grid.axes[k].distances))

    def _add_boundary(self, side: Side, condition: BoundaryCondition) -> None:
        """Average each part of a boundary over the faces that it covers."""
        fluid, shares, heads = self.fluid[edge(side)], [], []

        def mean(part: BoundaryCondition, formula: Expr) -> Expr:
            masked = self.on_boundary(where(part.share, formula, 0), side)
            return self.upscaler.cell_average(part.key, number(masked))

        for part in (part for part in condition.each if not part.is_closed):
            if part is not condition.each[-1]:  # The last part takes whatever is left.
                covers = (self.values(part.key, mean(part, ONE)) * fluid).any()
                self._parts.setdefault(part.key, []).append((part, side, covers))
            if part.fixes_value:
                shares.append(mean(part, ONE))
                heads.append(mean(part, part.value))
            else:
                weights = self.areas[side[0]][edge(side)] * fluid
                rate = mean(part, part.value * self._thickness)
                self.inlets[Inlet(part.key, side)] = weights, rate
        if shares:
            share = covered = self.values(condition.key, total(shares)) * fluid
            if self.grid.axes[side[0]].nodes:
                share = 1.0 * (share > _NODE_SHARE)
            if not share.any():
                if covered.any():
                    raise self.error(condition.key, _NO_HEAD)
                return
            self.head_shares[side] = share
            self.heads[side] = condition.key, total(heads) * quotient(ONE, total(shares))

    def _check_parts(self) -> None:
        """Report a part of a boundary that covers nothing, or a source that lies off the grid."""
        warnings = self.upscaler.warnings
        for key, uses in self._parts.items():
            part, (k, high), _ = uses[0]
            if not any(covers for *_, covers in uses):
                if part.fixes_value:
                    raise self.error(key, 'its head is given at no grid point; check its "where"')
                name = BOUNDARY_NAMES[k][high]
                warnings.append(notices.inputs.empty_boundary_segment(key, name, None))
        for source in self.case.flow_sources:
            names, rate = source.supply.names, self.inlets[Inlet(source.entry)][1]
            if "t" not in names and names.intersection(self.grid.names):
                heads = ({"head": head} for head in (-_FAR_HEAD, _FAR_HEAD))
                if not any(sample(rate, self.grid.coordinates() | head).any() for head in heads):
                    warnings.append(notices.inputs.empty_water_source(source.entry))

    @property
    def formulas(self) -> list[tuple[str, Expr]]:
        return [*((i.key, rate) for i, (_, rate) in self.inlets.items()), *self.heads.values()]

    @property
    def is_linear(self) -> bool:
        """True if the equation is linear in the head, with a matrix that is constant in time."""
        return not self.flow.unconfined and all(
            is_affine(rate, ["head"]) and derivative(rate, "head").names.isdisjoint(("t", "head"))
            for _, rate in self.formulas
            if "head" in rate.names
        )

    def superposition(self) -> tuple[TwoPointFluxSystem, dict[Expr, Forcing]]:
        """The system of a linear equation, and its right-hand side for each function of time."""
        forcings, leakage = defaultdict[Expr, Forcing](Forcing), {}

        def terms(key: str, formula: Expr) -> list[tuple[Array, Forcing]]:
            pairs = separated(substitute(formula, {"head": 0}), self.grid.names)
            if any(factor.names - {"t"} for _, factor in pairs):
                raise self.error(key, 'must be a sum of products, each as "f(y)*g(t)"; write it so')
            return [(self.values(key, spatial), forcings[factor]) for spatial, factor in pairs]

        for inlet, (weights, rate) in self.inlets.items():
            if "head" in rate.names:
                leakage[inlet], series = self._leakage(inlet, weights, self.links)
                weights, leakage[inlet] = weights * series, leakage[inlet] * series
            for values, forcing in terms(inlet.key, rate):
                forcing.supplies[inlet] += weights * values
        for side, (key, head) in self.heads.items():
            for values, forcing in terms(key, head):
                forcing.heads[side] += values
        return TwoPointFluxSystem(self.grid, self.links, self.head_shares, leakage), forcings

    def resistance(self, inlet: Inlet, links: list[Array]) -> Any:
        """The resistance of the half cell between a boundary and the nearest cell centre."""
        if inlet.side is None or self.grid.axes[inlet.side[0]].nodes:
            return 0.0
        link = links[inlet.side[0]][edge(inlet.side)]
        return 0.5 / np.where(link > 0, link, np.inf)

    def _leakage(
        self, inlet: Inlet, weights: Array, links: list[Array], **inputs: Any
    ) -> tuple[Array, Array]:
        """The supply lost per unit rise of the head, and the factor for a half cell in series."""
        slope = self.values(inlet.key, derivative(self.inlets[inlet][1], "head"), **inputs)
        leakage = -weights * slope
        if (rising := leakage < 0).any():
            raise self.error(
                inlet.key,
                f"adds more water as the head rises{'' if inlet.side else self.place(rising)}, "
                'so the flow has no stable steady state; check its sign, as in "C*(stage - head)"',
            )
        return leakage, 1 / (1 + leakage * self.resistance(inlet, links))

    def boundary_heads(self, time: float) -> dict[Side, Array]:
        return {side: self.values(key, head, t=time) for side, (key, head) in self.heads.items()}

    def saturated_links(self, thickness: Array, time: float) -> list[Array]:
        """The links times the mean thickness on their two sides: exact for a level base."""
        if self.flow.thickness is None or not self.flow.unconfined:
            return self.links
        links, heads = [], self.boundary_heads(time)
        for k, axis in enumerate(self.grid.axes):
            mode: Any = "wrap" if axis.periodic else "clip"
            padded = thickness.take(np.arange(-1, axis.size + 1), k, mode=mode)
            for side in (side for side in heads if side[0] == k):
                inputs = self.grid.coordinates() | {"head": heads[side]}
                given = sample(self.on_boundary(self.flow.thickness, side), inputs)[edge(side)]
                has_head = self.head_shares[side] > 0
                if (lowest := given[has_head].min()) < 0 or (lowest == 0 and axis.nodes):
                    fix = "raise it above the base" + ', or use points = "centres"' * (not lowest)
                    fault = f"has a head at which grid.thickness is {lowest:.4g}"
                    raise self.error(self.heads[side][0], f"{fault}; {fix}")
                if not axis.nodes:
                    padded[edge(side)] = np.where(has_head, given, padded[edge(side)])
            sums = np.delete(padded, 0, k) + np.delete(padded, -1, k)
            links.append(self.links[k] * sums / 2)
        return links

    def linearised(
        self, head: Array, thickness: Array, time: float, previous: Mapping[Inlet, Array]
    ) -> tuple[TwoPointFluxSystem, Forcing]:
        """The tangent of the supplies at `head`, for a frozen `thickness`.

        The `previous` supplies give the head on a boundary from that at the nearest cell centre.
        """
        links, leakage = self.saturated_links(thickness, time), {}
        forcing = Forcing(heads=self.boundary_heads(time))
        for inlet, (weights, rate) in self.inlets.items():
            at = head[edge(inlet.side)] + previous.get(inlet, 0) * self.resistance(inlet, links)
            weights = weights * thickness[edge(inlet.side)] if inlet.side else weights
            supply = weights * self.values(inlet.key, rate, t=time, head=at)
            if "head" in rate.names:
                slope, series = self._leakage(inlet, weights, links, t=time, head=at)
                supply, leakage[inlet] = (supply + slope * at) * series, slope * series
            forcing.supplies[inlet] = supply
        return TwoPointFluxSystem(self.grid, links, self.head_shares, leakage), forcing
