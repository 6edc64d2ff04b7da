"""Finite-volume formulas at a boundary: limited extrapolation to ghost points, and fluxes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from transportcli.formula.calculus import is_affine, jumps_with
from transportcli.formula.expr import (
    ZERO,
    Expr,
    is_finite,
    maximum,
    minimum,
    quotient,
    substitute,
    where,
)
from transportcli.kernels.ir import DT, T
from transportcli.schemes.face import FluxFunction, Stencil
from transportcli.schemes.limiters import minmod_of
from transportcli.spatial.cross_diffusion import BoundPair, bounded_inflow, tangential_term
from transportcli.spatial.face_fluxes import AxisOperator

# For implicit steps, the outflow slope rises linearly from 0 until the outward speed is this
# fraction of its change over a cell. The value is a heuristic.
_RAMP = 0.1
# A speed on the boundary below this fraction of the speed at the next face is round-off, as
# sin(pi*x) is at x = 1, and not an inflow. The value is a guess, far from both.
_LEAST_INFLOW = 1e-6
_SLOPE_DEPTH = 2  # `slope` reads the points u(0) to u(2)


def _slope_towards(gap: Expr, inner_slope: Expr) -> Expr:
    """The steepest outward slope for which a limiter moves a face value by at most `gap`.

    A limiter returns at most twice the smaller slope, so a slope of `gap` is always safe. The mc
    limiter also returns at most the mean of the two slopes. That allows 2 `gap` on smooth data,
    which is the true slope when the bound is a value half a cell away.
    """
    return gap + minmod_of(gap, 3 * gap - inner_slope)


class BoundaryStencil:
    """One field at one end of an axis, as seen from the point on the boundary or next to it.

    It is the `BoundaryScheme` from which each condition builds its ghost values and fluxes.
    """

    def __init__(self, op: AxisOperator, end: int, smooth: bool, bounds: BoundPair | None) -> None:
        """`end` is 0 at the low end. If `smooth`, fluxes must be continuous in the fields.

        The cross terms of a diffusion tensor must keep the `bounds`, if there are any.
        """
        self.op, self.end, self.smooth, self.bounds = op, end, smooth, bounds
        self.nodes, self.in_system = op.metric.grid_axis.nodes, bool(op.field.system)
        self.inward, self.face = 1 - 2 * end, end - 1
        self.dx = op.metric.distance(self.face)  # from the first point to the first ghost

    @property
    def pulsed(self) -> bool:
        return (self.op.number, self.op.axis, self.end) in self.op.problem.pulsed

    @property
    def near_point_source(self) -> bool:
        """True if a release or a well feeds a point from which `slope` is computed."""
        op, field = self.op, self.op.field
        points = [*field.point_loads, *(p for term in field.terms for p in term.water_points)]
        sources = [op.problem.point_weights[point.key] for point in points]
        edge = self.end * (op.metric.grid_axis.size - 1)
        return any(
            abs(point[op.axis] - edge) <= _SLOPE_DEPTH for weights in sources for point in weights
        )

    def u(self, depth: int, buffer: str = "src") -> Expr:
        """The value `depth` points inwards from the boundary point. Negative depths are ghosts."""
        op, offset = self.op, self.inward * depth
        return op.stencil_value(offset) if depth > 0 and buffer == "src" else op.u(offset, buffer)

    def entering(self, flux: Expr) -> Expr:
        """Convert a flux along the axis into a flux into the domain."""
        return -flux if self.end else flux

    def trace(self, linear: bool = False) -> Expr:
        """The field extrapolated to the boundary. Unless `linear`, it cannot change sign."""
        if self.nodes:
            return self.u(0)
        rise = (self.u(0) - self.u(1)) * (self.dx / 2 / self.op.metric.distance(-self.end))
        return self.u(0) + (
            rise if linear else maximum(minimum(rise, abs(self.u(0))), -abs(self.u(0)))
        )

    def at_boundary(
        self,
        formula: Expr,
        time: Expr | None = None,
        state: Expr | None = None,
        kept: tuple[str, ...] = (),
    ) -> Expr:
        """Evaluate a formula on the boundary.

        The fields, except those `kept` as symbols, take the value `state`, which is by default the
        trace.
        """
        op = self.op
        time = op.time if time is None else time
        placed = op.coefficients.on_boundary(formula, time, op.axis, self.end)
        if placed.names.isdisjoint(op.problem.symbols):
            return placed
        state = self.trace(is_affine(formula, op.problem.symbols)) if state is None else state
        return op.with_fields(placed, state, kept)

    @property
    def law(self) -> FluxFunction:
        return self.op.law(
            partial(self.at_boundary, state=self.u(0) if self.op.scheme.order < 2 else None)
        )

    @property
    def inward_speed(self) -> Expr:
        return self.entering(self.law.wave(self.u(0)))

    def slope(self) -> Expr:
        """The extrapolated increase over one cell outwards; minmod-limited in nonlinear schemes."""
        scheme, near = self.op.scheme, self.u(0) - self.u(1)
        if scheme.order < 2:
            return ZERO
        return near if scheme.linear else minmod_of(near, self.u(1) - self.u(2))

    def outflow_slope(self) -> Expr:
        """The extrapolated slope where the flow leaves the domain, and 0 where it enters."""
        speed, slope = -self.inward_speed, self.slope()
        if self.smooth and not self.law.linear:
            ramp = _RAMP * abs(self.law.wave(self.u(0)) - self.law.wave(self.u(1)))
            slope = where(speed < ramp, slope * quotient(speed, ramp, 0), slope)
        return where(speed > 0, slope, 0)

    def with_inner_state(self, formula: Expr, time: Expr, buffer: str) -> Expr:
        """A formula on the boundary, with the fields taken from the first point inside."""
        op = self.op
        inner = {
            name: replace(op, number=k).u(self.inward, buffer)
            for k, name in enumerate(op.problem.symbols)
            if name in formula.names
        }
        return substitute(self.at_boundary(formula, time, kept=op.problem.symbols), inner)

    # Ghost values

    def mirror_image(self, k: int) -> Expr:
        return self.u(k if self.nodes else k - 1)

    def ghost_for_value(self, k: int, value: Expr) -> Expr:
        """The k-th ghost value, given a formula for the field on the boundary.

        In a system, an odd mirror image reflects the waves. But if every field has a value, those
        values are the state outside.
        """
        if self.nodes and not self.in_system:
            return self._node_ghost(k)
        op, value = self.op, self.at_boundary(value, T)
        if not self.in_system:
            return self._cell_ghost(k, value)
        conditions = (op.problem.fields[j].conditions[op.axis][self.end] for j in op.field.system)
        if all(condition.fixes_value for condition in conditions):
            return value
        return 2 * value - self.mirror_image(k)

    def ghost_for_gradient(self, k: int, gradient: Expr, limit: bool) -> Expr:
        """The k-th ghost value, for which the centred difference across the boundary is du/dn.

        With `limit`, a limited scheme does not reach past the boundary value that this implies.
        """
        if limit and self.op.scheme.limited and not (self.nodes or self.in_system):
            return self._cell_ghost(k, self.u(0) + self.dx / 2 * gradient)
        return self.mirror_image(k) + (2 * k if self.nodes else 2 * k - 1) * self.dx * gradient

    def slope_for_flux(self, flux: Expr, keep_sign: bool) -> Expr:
        """The outward slope at a wall or a flux boundary, which gives no value outside.

        It is extrapolated from inside, on smooth data only, and then limited so that the point
        next to the boundary obeys the maximum principle.
        """
        u, slope = self.u, self.slope()
        if self.op.scheme.linear:
            return slope
        inner_slope = u(0) - u(1)
        slope = minmod_of(slope, 3 * inner_slope - 2 * (u(1) - u(2)))
        if keep_sign:
            slope = maximum(minimum(slope, abs(u(0))), -abs(u(0)))
        inner_speed = abs(self.op.face(-self.end).speed)
        enters = self.inward_speed > _LEAST_INFLOW * inner_speed
        # From the point's value to the value that the flow would need to carry the given flux.
        excess = self.at_boundary(flux) - self.entering(self.law.flux(u(0)))
        gap = where(enters, quotient(excess, self.inward_speed, 0), 0)
        if self.nodes:
            # A stable step may replace all of a node's half cell, so it is the entering value
            # that the slope must not push out of range.
            return self._within_data_range(slope, u(0) + gap, inner_speed)
        return where(
            enters,
            minmod_of(slope, _slope_towards(gap, inner_slope)),
            self._within_data_range(slope, u(0), inner_speed),
        )

    def slope_for_inflow(self, value: Expr) -> Expr:
        """The outward slope at an open boundary: that of a flux inlet where the flow enters."""
        inlet = self.slope_for_flux(self._carried(value), keep_sign=False)
        return where(self.inward_speed > 0, inlet, self.outflow_slope())

    def _carried(self, value: Expr) -> Expr:
        """The formula for the advective flux into the domain, if the field has this value."""
        op = self.op
        flux = op.speed * value if op.flux is None else op.flux
        return self.entering(substitute(flux, {op.field.symbol: value}))

    def _within_data_range(self, slope: Expr, value: Expr, inner_speed: Expr) -> Expr:
        """Limit the slope, so that it cannot push `value` across 0 or an end of the data's range.

        Diffusion and a source that pull the other way allow a steeper slope. So the limit does
        not act on a resolved solution, even if that has its extreme value on the boundary.
        """
        op = self.op
        inner_slope, inner_face = self.u(0) - self.u(1), -self.end
        data = op.problem.ranges[op.number]
        low, high = (
            op.coefficients.scalar(bound, (op.number, "data range", k))
            for k, bound in enumerate((data.low, data.high))
        )
        diffused = op.conductivity(inner_face) / op.metric.distance(inner_face) * inner_slope
        pull = self._local_source() * self.dx / 2 - diffused
        above = abs(high - value) + quotient(maximum(-pull, 0), inner_speed, 0)
        below = minimum(abs(value - low), abs(value))
        below += quotient(maximum(pull, 0), inner_speed, 0)
        margin = where(slope > 0, above, -below)
        return minmod_of(slope, _slope_towards(margin, inner_slope))

    def _local_source(self) -> Expr:
        """The source at the point, or 0 if using it would couple fields or make a flux jump."""
        op = self.op
        source, others = op.field.source, set(op.problem.symbols) - {op.field.symbol}
        if source.names & others or jumps_with(source, [op.field.symbol]):
            return ZERO
        return op.at_point(source, 0)

    def _node_ghost(self, k: int) -> Expr:
        """The k-th ghost value outside a Dirichlet node, by extrapolation."""
        u = self.u
        if self.op.scheme.linear:
            return 2 * u(0) - u(k)
        if self.pulsed:
            return u(0)  # Extrapolating the flank of a brief pulse would draw in extra mass.
        # Do not extrapolate across a front next to the node. That would draw mass in, or stop
        # the boundary value from sending a shock inwards.
        slope = self.slope()
        if not self.law.linear:
            slope = where(self.law.wave(u(0)) * self.law.wave(u(2)) > 0, slope, 0)
        if self.near_point_source:
            # The flank of the source's plume would draw mass in through a clean inlet.
            slope = self._within_data_range(slope, u(0), abs(self.op.face(-self.end).speed))
        return u(0) + k * slope

    def _cell_ghost(self, k: int, value: Expr) -> Expr:
        """A ghost value on cell centres, given the value on the boundary."""
        u, scheme = self.u, self.op.scheme
        if scheme.order < 2:
            return value
        if scheme.limited:
            # The mirror image on smooth data; at a front, no limiter may reach past the value.
            gap = value - u(0)
            return value + (2 * k - 1) * minmod_of(gap, 3 * gap - (u(0) - u(1)))
        return 2 * value - u(k - 1)

    # Fluxes into the domain. `natural` is the interior scheme's flux, from the ghost values.

    def _goes_with_advection(self, flux: Expr) -> bool:
        """True if a prescribed flux is in the advection group of an IMEX or split method.

        A flux that depends on a field may be stiff, so it goes with the diffusion.
        """
        return self.op.advects and flux.names.isdisjoint(self.op.problem.symbols)

    def advection_of_flux(self, flux: Expr) -> Expr:
        """The part of a given total flux that is applied with the advection."""
        op = self.op
        wanted = self.at_boundary(flux) if self._goes_with_advection(flux) else ZERO
        if op.frozen and self.nodes and op.scheme.mid_step:
            # Match the scheme, which uses the speed half a step back along the characteristic.
            wanted *= quotient(op.face(0).speed, self.at_boundary(op.speed), 1)
        return op.scheme.shares[0] * wanted

    def diffusion_of_flux(self, flux: Expr) -> Expr:
        """The part of a given total flux that is applied with the diffusion."""
        if flux is ZERO or self._goes_with_advection(flux):
            return ZERO
        return self.op.scheme.shares[1] * self.at_boundary(flux)

    def advection_of_inflow(self, value: Expr, natural: Expr) -> Expr:
        """The flux that carries `value` where the flow enters, and `natural` where it leaves."""
        law = self.law
        if law.linear:
            inflow = self.op.scheme.shares[0] * self.entering(law.flux(self.at_boundary(value)))
            return where(self.inward_speed > 0, inflow, natural)
        # The waves of a nonlinear flux may enter although those of the field inside do not.
        outside = self.at_boundary(value)
        enters = (self.entering(law.wave(outside)) > 0) | (self.inward_speed > 0)
        upwind = self.entering(law.godunov_flux(*(outside, self.u(0))[:: self.inward]))
        return where(enters, upwind, natural)

    def advection_of_node(self, natural: Expr) -> Expr:
        """A nonlinear flux at the boundary node's own value, and otherwise `natural`.

        Under a strong exchange the ghost value lies far outside the range of the solution, where
        a nonlinear flux may be huge or run the other way. Centred and one-step schemes still use
        it, for their stability at an inflow and for their order in time.
        """
        scheme, law = self.op.scheme, self.law
        upwinds = not scheme.one_step and (scheme.order < 2 or not scheme.linear)
        if law.linear or self.in_system or not (self.nodes and upwinds):
            return natural
        return scheme.shares[0] * self.entering(law.flux(self.u(0)))

    def advection_of_value(self, value: Expr, natural: Expr) -> Expr:
        """The upwind flux between a given boundary value and the field inside."""
        scheme, law = self.op.scheme, self.law
        if scheme.diffuses and not scheme.one_step:
            return self._half_cell_flux(value)
        value = self.at_boundary(value)
        if law.linear:
            inflow = scheme.shares[0] * self.entering(law.flux(value))
            return where(self.inward_speed > 0, inflow, natural)
        lag = abs(self.inward_speed) * DT / self.dx if scheme.mid_step else ZERO
        trace = self.u(0) + (1 - lag) / 2 * self.slope()
        if self.op.flux is not None and self.op.has_restricted_domain(self.op.flux):
            # The extrapolation may leave the domain of the flux, as u^1.5 does below 0.
            trace = where(is_finite(law.flux(trace)), trace, self.u(0))
        return self.entering(law.godunov_flux(*(value, trace)[:: self.inward]))

    def _half_cell_flux(self, value: Expr) -> Expr:
        """An exponentially fitted flux over the half cell at the boundary, less the diffusion."""
        op, states = self.op, (self.at_boundary(value), self.u(0))[:: self.inward]
        face = op.face(self.face, self.at_boundary(op.speed))
        half = replace(face, dx=self.dx / 2, diffusion=self._conductivity_to(value))
        total = op.scheme.flux(Stencil(states.__getitem__), half)
        return self.entering(total) - half.diffusion * self._gradient_to(value)

    def _gradient_to(self, value: Expr) -> Expr:
        return (self.at_boundary(value) - self.u(0)) * (2 / self.dx)

    def _conductivity_to(self, value: Expr) -> Expr:
        """The mean diffusivity over the states between the first point and a boundary value."""
        op, name = self.op, self.op.field.symbol
        placed, value = self.at_boundary(op.diffusion, kept=(name,)), self.at_boundary(value)
        return op.state_mean(placed, value, self.u(0), lambda d, u: substitute(d, {name: u}))

    def diffusion_of_value(self, value: Expr) -> Expr:
        conductivity = self.op.scheme.shares[1] * self._conductivity_to(value)
        return conductivity * self._gradient_to(value) + self._cross_inflow(extrapolate=False)

    def diffusion_of_gradient(self, gradient: Expr) -> Expr:
        conductivity = self.op.scheme.shares[1] * self.at_boundary(self.op.diffusion)
        return conductivity * gradient + self._cross_inflow(extrapolate=not self.nodes)

    def _cross_inflow(self, extrapolate: bool) -> Expr:
        """The flux of a tensor's cross terms, from the first row of points or the first two."""
        op = self.op
        if not op.field.cross:
            return ZERO
        entries = [self.at_boundary(entry) for entry in op.field.cross[op.axis]]
        cross = tangential_term(op, entries, 0)
        if extrapolate:
            cross = 1.5 * cross - tangential_term(op, entries, self.inward) / 2
        inflow = -self.entering(cross)
        return bounded_inflow(op, self.bounds, entries, inflow) if self.bounds else inflow
