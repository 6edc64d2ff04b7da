"""Boundary conditions: one class for each type that a case can name.

A class says what its condition means, through flags that the checks and the exact solutions read,
and how it is discretised: its ghost values, its fluxes and the value that it gives a boundary node.
Fluxes count as positive into the domain, and du/dn is the outward derivative.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Protocol

from transportcli.formula.expr import ONE, ZERO, Expr, where
from transportcli.frozen import frozen
from transportcli.kernels.ir import T

WHOLE_FACE = 1 - 1e-9  # A face fraction above this counts as the whole face (round-off).


class BoundaryScheme(Protocol):
    """The discrete formulas that a condition builds on. See `spatial.boundary.stencil`."""

    nodes: bool
    in_system: bool
    dx: Expr

    def u(self, depth: int, buffer: str = "src") -> Expr: ...
    def at_boundary(self, formula: Expr, time: Expr | None = None) -> Expr: ...
    def with_inner_state(self, formula: Expr, time: Expr, buffer: str) -> Expr: ...
    def mirror_image(self, k: int) -> Expr: ...
    def outflow_slope(self) -> Expr: ...
    def slope_for_flux(self, flux: Expr, keep_sign: bool) -> Expr: ...
    def slope_for_inflow(self, value: Expr) -> Expr: ...
    def ghost_for_value(self, k: int, value: Expr) -> Expr: ...
    def ghost_for_gradient(self, k: int, gradient: Expr, limit: bool) -> Expr: ...
    def advection_of_value(self, value: Expr, natural: Expr) -> Expr: ...
    def advection_of_inflow(self, value: Expr, natural: Expr) -> Expr: ...
    def advection_of_node(self, natural: Expr) -> Expr: ...
    def advection_of_flux(self, flux: Expr) -> Expr: ...
    def diffusion_of_value(self, value: Expr) -> Expr: ...
    def diffusion_of_gradient(self, gradient: Expr) -> Expr: ...
    def diffusion_of_flux(self, flux: Expr) -> Expr: ...


@frozen
class BoundaryCondition:
    """The condition on a boundary, or on a part of it.

    A Dirichlet, Neumann or Robin condition is `a` u + `b` du/dn = `value`.
    """

    key: str  # its dotted key in the case file
    value: Expr = ZERO
    a: Expr = ZERO
    b: Expr = ONE
    one_sided: bool = False  # du/dn is the first-order difference, which sets the boundary node
    share: Expr = ONE  # 1 where it applies; on the grid, the fraction of a face that it covers
    parts: tuple[BoundaryCondition, ...] = ()  # of a `Piecewise` condition

    name: ClassVar[str] = ""  # its type in a case file; for messages, not for decisions
    is_periodic: ClassVar[bool] = False
    fixes_value: ClassVar[bool] = False  # u = value
    sets_gradient: ClassVar[bool] = False  # du/dn = (value - a u) / b
    is_mixed: ClassVar[bool] = False  # that gradient has a term in u
    sets_flux: ClassVar[bool] = False  # advection and diffusion together bring in `value`
    is_closed: ClassVar[bool] = False  # nothing crosses it
    extrapolates: ClassVar[bool] = False  # it prescribes nothing
    follows_flow: ClassVar[bool] = False  # it depends on whether the flow enters or leaves
    may_drain: ClassVar[bool] = True  # the step limit must allow for diffusion through it

    @property
    def each(self) -> tuple[BoundaryCondition, ...]:
        """The parts of a piecewise condition, or else the condition itself."""
        return self.parts or (self,)

    @property
    def anchors(self) -> bool:
        """True for Dirichlet and Robin conditions, which make the steady operator nonsingular."""
        return self.fixes_value or self.is_mixed

    @property
    def zero_gradient(self) -> bool:
        """True for outflow and homogeneous Neumann conditions, which let waves leave."""
        return (self.extrapolates or self.sets_gradient) and not self.is_mixed and not self.feeds

    @property
    def feeds(self) -> bool:
        """True if it can supply mass without limit, unlike a fixed value."""
        return self.is_mixed or (not self.fixes_value and self.value is not ZERO)

    @property
    def sets_node(self) -> bool:
        """True if a node on the boundary takes `node_value` in place of its own update."""
        return self.fixes_value or self.one_sided

    def mapped(self, change: Callable[[BoundaryCondition], BoundaryCondition]) -> BoundaryCondition:
        """The condition with `change` applied to each of its parts."""
        return replace(self, parts=tuple(map(change, self.parts))) if self.parts else change(self)

    def value_weight(self, inward_speed: Expr) -> Expr:
        """Return the weight w such that the condition drives u towards `value` / w, if w != 0."""
        return self.a

    def keeps_bounds(self, speed: Expr) -> bool:
        """True if the maximum principle holds, for a flow with this normal `speed`."""
        return self.fixes_value or self.zero_gradient

    def ghost(self, scheme: BoundaryScheme, k: int) -> Expr:
        """The k-th ghost value beyond the boundary."""
        return scheme.u(0)

    def advective_flux(self, scheme: BoundaryScheme, natural: Expr) -> Expr:
        """`natural` is the flux that the interior scheme computes from the ghost values."""
        return natural

    def diffusive_flux(self, scheme: BoundaryScheme) -> Expr:
        return ZERO

    def node_value(self, scheme: BoundaryScheme, time: Expr, buffer: str) -> Expr:
        """The value of the boundary node, if the condition `sets_node`."""
        return scheme.at_boundary(self.value, time)


@frozen
class Dirichlet(BoundaryCondition):
    """u = value."""

    a: Expr = ONE
    b: Expr = ZERO
    name = "dirichlet"
    fixes_value = True

    def ghost(self, scheme: BoundaryScheme, k: int) -> Expr:
        return scheme.ghost_for_value(k, self.value)

    def advective_flux(self, scheme: BoundaryScheme, natural: Expr) -> Expr:
        return natural if scheme.in_system else scheme.advection_of_value(self.value, natural)

    def diffusive_flux(self, scheme: BoundaryScheme) -> Expr:
        return scheme.diffusion_of_value(self.value)


class Neumann(BoundaryCondition):
    """du/dn = value."""

    name = "neumann"
    sets_gradient, may_drain = True, False

    def _gradient(self, scheme: BoundaryScheme, time: Expr | None = None) -> Expr:
        """du/dn. On cell centres, the boundary value is u(0) + du/dn dx / 2."""
        value, a, b = (
            scheme.at_boundary(formula, time) for formula in (self.value, self.a, self.b)
        )
        return (value - a * scheme.u(0)) / (b if scheme.nodes else b + a * scheme.dx / 2)

    def ghost(self, scheme: BoundaryScheme, k: int) -> Expr:
        return scheme.ghost_for_gradient(k, self._gradient(scheme, T), limit=self.is_mixed)

    def diffusive_flux(self, scheme: BoundaryScheme) -> Expr:
        return scheme.diffusion_of_gradient(self._gradient(scheme))

    def node_value(self, scheme: BoundaryScheme, time: Expr, buffer: str) -> Expr:
        """The solution of a u(0) + b (u(0) - u(1)) / dx = value."""
        formulas = (self.value, self.a, self.b)
        value, a, b = (scheme.with_inner_state(formula, time, buffer) for formula in formulas)
        return (value * scheme.dx + b * scheme.u(1, buffer)) / (a * scheme.dx + b)


class Robin(Neumann):
    """a u + b du/dn = value, where b is not 0."""

    name = "robin"
    is_mixed = may_drain = True

    def advective_flux(self, scheme: BoundaryScheme, natural: Expr) -> Expr:
        return scheme.advection_of_node(natural)


class Flux(BoundaryCondition):
    """The total flux into the domain is `value`. At an inlet, this is Danckwerts's condition."""

    name = "flux"
    sets_flux = True

    def value_weight(self, inward_speed: Expr) -> Expr:
        return where(inward_speed > 0, inward_speed, 0)

    def ghost(self, scheme: BoundaryScheme, k: int) -> Expr:
        if scheme.in_system:
            return scheme.mirror_image(k)
        return scheme.u(0) + k * scheme.slope_for_flux(self.value, keep_sign=self.is_closed)

    def advective_flux(self, scheme: BoundaryScheme, natural: Expr) -> Expr:
        return scheme.advection_of_flux(self.value)

    def diffusive_flux(self, scheme: BoundaryScheme) -> Expr:
        return scheme.diffusion_of_flux(self.value)


class Wall(Flux):
    """The total flux is 0."""

    name = "wall"
    is_closed, may_drain = True, False

    def value_weight(self, inward_speed: Expr) -> Expr:
        return ZERO

    def keeps_bounds(self, speed: Expr) -> bool:
        return speed is ZERO


class Outflow(BoundaryCondition):
    """The flow carries the field out, and nothing diffuses across."""

    name = "outflow"
    extrapolates, may_drain = True, False

    def ghost(self, scheme: BoundaryScheme, k: int) -> Expr:
        return scheme.u(0) if scheme.in_system else scheme.u(0) + k * scheme.outflow_slope()


class Open(BoundaryCondition):
    """Entering flow carries `value` (Danckwerts's condition). Elsewhere it is `Outflow`."""

    name = "open"
    follows_flow, may_drain = True, False

    def value_weight(self, inward_speed: Expr) -> Expr:
        return where(inward_speed < 0, 0, 1)

    def keeps_bounds(self, speed: Expr) -> bool:
        return True

    def ghost(self, scheme: BoundaryScheme, k: int) -> Expr:
        return scheme.u(0) + k * scheme.slope_for_inflow(self.value)

    def advective_flux(self, scheme: BoundaryScheme, natural: Expr) -> Expr:
        return scheme.advection_of_inflow(self.value, natural)


class Periodic(BoundaryCondition):
    """The two ends of the axis are joined, so there is no boundary to discretise."""

    name = "periodic"
    is_periodic = True


class Piecewise(BoundaryCondition):
    """A boundary in `parts`, no two of which apply at one place. Each is discretised by itself."""


BOUNDARY_TYPES: dict[str, type[BoundaryCondition]] = {
    kind.name: kind for kind in (Periodic, Dirichlet, Neumann, Robin, Flux, Wall, Outflow, Open)
}
