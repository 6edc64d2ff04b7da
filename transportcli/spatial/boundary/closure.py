"""Boundary closure: the kernel terms that impose boundary conditions and record their fluxes.

Every point takes the interior update, with ghost values outside the domain. Each boundary point is
then corrected by the difference between the flux that this update applied and the flux that the
conditions require. The required flux is added to the mass budget. Last, Dirichlet nodes are set.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from transportcli.formula.expr import ONE, ZERO, Expr, apply, equal, maximum, minimum, total, where
from transportcli.frozen import frozen
from transportcli.kernels.ir import PIN, SETTLE, T_OUT, WEIGHT, ArrayRef, H, cell
from transportcli.model.boundary import WHOLE_FACE, BoundaryCondition
from transportcli.spatial.boundary.stencil import BoundaryStencil
from transportcli.spatial.storage_term import StorageTerm


class BoundaryTotals(NamedTuple):
    """The mass that has crossed a boundary at each of its points, per unit transverse measure."""

    pending: ArrayRef  # net, in the current step
    inflow: ArrayRef
    outflow: ArrayRef


class FluxCorrection(NamedTuple):
    """Two values of the flux into the domain. The boundary point gains their difference."""

    applied: Expr  # by the interior scheme, from ghost values
    wanted: Expr  # by the boundary conditions


@frozen
class BoundaryClosure:
    """The closure for one field at one end of an axis. Several conditions may share the faces."""

    stencil: BoundaryStencil
    storage_term: StorageTerm
    totals: BoundaryTotals
    # Those of the fields that share its storage law. They set the same nodes, at the same moment.
    partners: tuple[BoundaryClosure, ...] = ()

    @property
    def conditions(self) -> tuple[BoundaryCondition, ...]:
        op = self.stencil.op
        return op.field.conditions[op.axis][self.stencil.end].each

    @property
    def _node_setters(self) -> list[BoundaryCondition]:
        return [part for part in self.conditions if part.sets_node and self.stencil.nodes]

    @property
    def rank(self) -> int:
        """Boundaries set their nodes in this order, so that a fixed value wins at a corner.

        It is 0 if no node is set.
        """
        return max((1 + part.fixes_value for part in self._node_setters), default=0)

    def _share(self, condition: BoundaryCondition, time: Expr | None = None) -> Expr:
        return ONE if condition.share is ONE else self.stencil.at_boundary(condition.share, time)

    def _sets_node(self, condition: BoundaryCondition, time: Expr | None = None) -> Expr:
        """A condition sets the boundary node only where it covers the node's whole face."""
        if not (condition.sets_node and self.stencil.nodes):
            return ZERO
        return ONE if condition.share is ONE else self._share(condition, time) > WHOLE_FACE

    @property
    def _is_weak_node(self) -> Expr:
        """True, in a limited scheme, where a Dirichlet part covers only some of a node's face.

        That node is not set, so the slope that is extrapolated at a set node could push it out of
        range.
        """
        weak = ZERO
        if self.stencil.op.scheme.limited and not self.stencil.in_system:
            for part in self._node_setters:
                if part.fixes_value and part.share is not ONE:
                    weak |= where(self._sets_node(part), 0, self._share(part) > 0)
        return weak

    def ghosts(self) -> dict[Expr, Expr]:
        """Assignments of the ghost values.

        On a shared face, a part that covers half or more wins.
        """
        stencil, ghosts = self.stencil, {}
        for k in range(1, stencil.op.coefficients.store.ghosts + 1):
            ghost = self.conditions[-1].ghost(stencil, k)
            for part in self.conditions[:-1]:
                ghost = where(self._share(part) >= 0.5, part.ghost(stencil, k), ghost)
            ghosts[stencil.u(-k)] = where(self._is_weak_node, stencil.u(0), ghost)
        return ghosts

    def _scheme_fluxes(self, before: Expr, after: Expr) -> tuple[Expr, Expr]:
        """The inward flux that the interior update applied, and the scheme's flux at the boundary.

        `before` and `after` are the fluxes on the two faces of the boundary point. A node lies on
        the boundary, so the flux there is their mean.
        """
        stencil = self.stencil
        outer = stencil.entering(after if stencil.end else before)
        natural = stencil.entering((before + after) / 2) if stencil.nodes else outer
        return natural if stencil.op.metric.grid_axis.is_uniform else outer, natural

    def _face_mean(self, flux: Callable[[BoundaryCondition], Expr], at_set_node: Expr) -> Expr:
        """The mean of the parts' fluxes over the face. A node that is set takes `at_set_node`."""
        terms = []
        for part in self.conditions:
            share, is_set = self._share(part), self._sets_node(part)
            value = at_set_node if is_set is ONE else where(is_set, at_set_node, flux(part))
            terms.append(where(equal(share, 0), 0, share * value))
        return total(terms)

    def advection(self, before: Expr, after: Expr) -> FluxCorrection:
        stencil, op = self.stencil, self.stencil.op
        applied, natural = self._scheme_fluxes(before, after)
        if op.frozen and not stencil.nodes:
            speed = stencil.law.wave(stencil.u(0))
            applied = natural = stencil.entering(op.advective(stencil.face, speed))
        wanted = self._face_mean(lambda part: part.advective_flux(stencil, natural), natural)
        return FluxCorrection(applied, wanted)

    def diffusion(self, before: Expr, after: Expr) -> FluxCorrection:
        """The correction of the diffusive flux. `before` and `after` are D du/dx on the faces."""
        applied, natural = (-flux for flux in self._scheme_fluxes(before, after))
        wanted = self._face_mean(lambda part: part.diffusive_flux(self.stencil), natural)
        return FluxCorrection(applied, wanted)

    def correct(self, fluxes: Iterable[FluxCorrection]) -> dict[Expr, Expr]:
        """Assignments that correct the boundary point, and add the inflow to the pending total."""
        stencil, metric = self.stencil, self.stencil.op.metric
        point, pending, area = (
            stencil.u(0, "dst"),
            cell(self.totals.pending),
            metric.area(stencil.face),
        )
        new, entered = point, pending
        for applied, wanted in fluxes:
            new += self.storage_term.per_capacity(H * area / metric.end_volume * (wanted - applied))
            entered += WEIGHT * H * area * wanted
        return {point: new, pending: entered}

    def node_value(self, time: Expr, buffer: str) -> Expr:
        """The value of the boundary point after the conditions that set nodes are applied."""
        value = self.stencil.u(0, buffer)
        for part in self._node_setters:
            fixed = part.node_value(self.stencil, time, buffer)
            value = where(self._sets_node(part, time), fixed, value)
        return value

    @property
    def _symbol(self) -> str:
        return self.storage_term.storage.symbol

    def pin_amount(self) -> dict[Expr, Expr]:
        """Set the stored amount of a Dirichlet node, and count the change as a boundary flux.

        With nonlinear storage, dst holds amounts until they are inverted. The fluxes alone may
        leave an amount that has no inverse (a soil above saturation), so it is replaced first.
        """
        stencil, pending = self.stencil, cell(self.totals.pending)
        new = point = stencil.u(0, "dst")
        for part in self.conditions:
            if part.fixes_value:
                state = {c._symbol: c.node_value(T_OUT, "dst") for c in self.partners}
                state[self._symbol] = part.node_value(stencil, T_OUT, "dst")
                amount = self.storage_term.amount(state)
                new = where(apply("and", PIN, self._sets_node(part, T_OUT)), amount, new)
        return {
            point: new,
            pending: pending + WEIGHT * stencil.op.metric.end_volume * (new - point),
        }

    def close(self, leapfrog: bool) -> dict[Expr, Expr]:
        """Set Dirichlet nodes and count the change as a flux.

        At the end of a step (SETTLE), move the net flux to the inflow or outflow total.
        """
        stencil, point = self.stencil, self.stencil.u(0, "dst")
        new = where(PIN, self.node_value(T_OUT, "dst"), point)
        if leapfrog:
            # Leapfrog is unstable for a damping term, so open boundaries take an Euler step.
            damping = (part for part in self.conditions if not part.is_closed)
            free = total(self._share(part) for part in damping if part not in self._node_setters)
            euler = stencil.u(0) + (point - stencil.u(0, "base")) / 2
            new = where(equal(stencil.inward_speed * free, 0), new, euler)
        pending, inflow, outflow = map(cell, self.totals)
        old = self.storage_term.state("dst")
        state = old | {self._symbol: new}
        state |= {
            c._symbol: where(PIN, c.node_value(T_OUT, "dst"), old[c._symbol]) for c in self.partners
        }

        def entered(closure: BoundaryClosure) -> Expr:
            added = closure.storage_term.amount(state) - closure.storage_term.amount(old)
            return cell(closure.totals.pending) + WEIGHT * stencil.op.metric.end_volume * added

        others = {old[c._symbol]: state[c._symbol] for c in self.partners}
        others |= {cell(c.totals.pending): entered(c) for c in self.partners}
        net = entered(self)
        floor = ZERO
        if stencil.pulsed:
            # The node's half cell holds more mass than a brief pulse brings in. When the pulse
            # ends, the excess is taken off the inflow, and is not counted as outflow.
            floor = where(stencil.inward_speed > 0, -inflow, 0)
        return others | {
            point: new,
            pending: where(SETTLE, 0, net),
            inflow: inflow + SETTLE * maximum(net, floor),
            outflow: outflow - SETTLE * minimum(net - floor, 0),
        }
