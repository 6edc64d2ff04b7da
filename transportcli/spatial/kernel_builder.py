"""Assembly of the finite-volume kernels for a problem and a scheme. Nothing is run here."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from transportcli.formula.evaluate import evaluate
from transportcli.formula.expr import ZERO, Expr, equal, is_finite, total, where
from transportcli.frozen import FrozenDict
from transportcli.kernels.arrays import PaddedArrays
from transportcli.kernels.ir import EDGES, WEIGHT, ArrayRef, GridLoop, H, Kernel, T, cell, shifted
from transportcli.schemes.fluxes import Scheme
from transportcli.schemes.integrators import TERMS
from transportcli.schemes.limiters import Limiter
from transportcli.spatial.boundary.closure import BoundaryClosure, FluxCorrection
from transportcli.spatial.boundary.stencil import BoundaryStencil
from transportcli.spatial.budget import MassBudget
from transportcli.spatial.coefficients import Coefficients
from transportcli.spatial.cross_diffusion import BoundPair, cross_term
from transportcli.spatial.face_fluxes import AxisOperator
from transportcli.spatial.grid_problem import GridProblem
from transportcli.spatial.hyperbolicity import has_complex_speeds
from transportcli.spatial.maximum_principle import exact_bound
from transportcli.spatial.metric import AxisMetric
from transportcli.spatial.sources.assembly import SourceAssembly
from transportcli.spatial.sources.reactions import Reactions
from transportcli.spatial.sources.zone_constraint import ZoneConstraint
from transportcli.spatial.storage_law import FAILED
from transportcli.spatial.storage_term import Form, StorageTerm

_Setter = TypeVar("_Setter", BoundaryClosure, ZoneConstraint)
_UNBOUNDED = 1e150  # finite, so that its product with a conductance of 0 is 0


@dataclass
class _Stage:
    """The loops of one stage that run before and after the update of all points."""

    fluxes: Kernel = field(default_factory=list)
    corrections: Kernel = field(default_factory=list)
    crossings: dict[Expr, Expr] = field(default_factory=dict)  # for the update of all points

    def scratch(self, region: str, axis: int, flux: Expr, spans: tuple[bool, ...]) -> Expr:
        """Add a loop that stores a flux in a scratch array, and return the stored value."""
        stored = cell(ArrayRef("flux", len(self.fluxes), spans))
        self.fluxes.append(GridLoop(region, axis, {stored: flux}))
        return stored


class KernelBuilder:
    """Builds the kernels of one problem: stages, boundary updates and pointwise implicit solves."""

    def __init__(
        self,
        problem: GridProblem,
        scheme: Scheme,
        limiter: Limiter,
        typical_fluxes: Sequence[Sequence[float]],
        implicit: Collection[str] = (),
        slots: Mapping[str, Expr] = FrozenDict(),
    ) -> None:
        """The `implicit` terms are made continuous, so that an implicit step has a solution.

        `slots` has the contents of any placeholders in the problem; see `spatial.slots`.
        """
        self.problem, self.scheme = problem, scheme
        self._limiter, self._typical = limiter, typical_fluxes
        grid, solid = self.problem.grid, problem.solid
        self.axes = range(grid.dimension)
        self.store = PaddedArrays(grid.shape, len(self.problem.fields), scheme.reach)
        self.mass_budget = MassBudget(problem, self.store)
        self.coefficients = Coefficients(self.store, grid, slots)
        self.metrics = [
            AxisMetric(self.coefficients, k, solid.masks[k] if solid else None) for k in self.axes
        ]
        numbers = {name: k for k, name in enumerate(problem.symbols)}
        self.storage_terms = [
            StorageTerm(
                k, law, self.coefficients, {m.symbol: numbers[m.symbol] for m in law.members}
            )
            for k, law in enumerate(problem.storages)
        ]
        self.nonlinear_storage = [term.number for term in self.storage_terms if not term.linear]
        zones = [
            ZoneConstraint(f.fixed, term, self.mass_budget.totals[term.number, f.fixed.budget_line])
            for f, term in zip(problem.fields, self.storage_terms, strict=True)
            if f.fixed
        ]
        self.zones = [replace(zone, partners=_partners(zone, zones)) for zone in zones]
        self._implicit = implicit
        self.sources = SourceAssembly(
            problem, self.coefficients, self.mass_budget, "source" in implicit
        )
        self._operators: dict[Scheme, list[list[AxisOperator]]] = {}

    @property
    def reactions(self) -> Reactions:
        return self.sources.reactions

    def operators(self, scheme: Scheme | None = None) -> list[list[AxisOperator]]:
        """The flux operators, by field and then by axis."""
        scheme = scheme or self.scheme
        if scheme not in self._operators:
            self._operators[scheme] = [
                [
                    AxisOperator(self.problem, n, k, scheme, self._limiter, sizes[k], self.metrics)
                    for k in self.axes
                ]
                for n, sizes in enumerate(self._typical)
            ]
        return self._operators[scheme]

    def closures(self, operators: Iterable[AxisOperator]) -> list[BoundaryClosure]:
        """The closures at both ends of each operator's axis. A periodic axis has none."""
        smooth = "advection" in self._implicit
        return [
            BoundaryClosure(
                BoundaryStencil(op, end, smooth, self._cross_bounds(op)),
                self.storage_terms[op.number],
                totals,
            )
            for op in operators
            for end in (0, 1)
            if (totals := self.mass_budget.boundaries.get((op.number, op.axis, end)))
        ]

    @cached_property
    def closing_order(self) -> list[BoundaryClosure]:
        """All boundary closures, in the order in which they set their nodes."""
        closures = self.closures(op for operators in self.operators() for op in operators)
        for k, closure in enumerate(closures):
            if closure.rank and len(closure.storage_term.group) > 1:
                side = closure.stencil.op.axis, closure.stencil.end
                beside = [c for c in closures if (c.stencil.op.axis, c.stencil.end) == side]
                closures[k] = replace(closure, partners=_partners(closure, beside))
        return sorted(closures, key=lambda c: c.rank)

    @cached_property
    def limits_cross(self) -> bool:
        """True if the scheme preserves bounds, and the tensor's cross terms need a limiter too."""
        grid = self.problem.grid
        shares = [limits.monotone_share for limits in self.problem.cross_limits]
        return (self.scheme.order < 2 or not self.scheme.linear) and any(
            not share.names <= set(grid.names) or evaluate(share, grid.coordinates()).min() < 1
            for share in shares
        )

    @cached_property
    def limits_cross_at_edges(self) -> bool:
        """True if the cross terms are also limited next to boundaries and solids.

        They are, unless that alone would make a linear scheme or an implicit step nonlinear.
        """
        fields, implicit = self.problem.fields, self._implicit
        if self.scheme.linear or not any(f.cross for f in fields):
            return self.limits_cross
        advects = "advection" in implicit and any(f.moves for f in fields)
        return "diffusion" not in implicit or advects or self.limits_cross

    @cached_property
    def _exact_bounds(self) -> list[BoundPair | None]:
        """The bounds of each field's exact solution. Limiting at others would lose an order."""
        bounds: list[BoundPair | None] = []
        for number, f in enumerate(self.problem.fields):
            low, high = (
                exact_bound(self.problem, number, upper) if f.cross else None
                for upper in (False, True)
            )
            if low is None and high is None:
                bounds.append(None)
            else:
                floor = self.coefficients.scalar(-_UNBOUNDED if low is None else low)
                ceiling = self.coefficients.scalar(_UNBOUNDED if high is None else high)
                bounds.append((floor, ceiling))
        return bounds

    def _cross_bounds(self, op: AxisOperator) -> BoundPair | None:
        is_limited = self.limits_cross_at_edges and op.scheme is self.scheme
        return self._exact_bounds[op.number] if is_limited else None

    def kernel(
        self,
        form: Form,
        terms: Collection[str] = TERMS,
        axes: Iterable[int] | None = None,
        scheme: Scheme | None = None,
    ) -> Kernel:
        """One stage: dst = src + h L, base + share (src - base) + h L, or h L alone."""
        passes = self.update(form, terms, axes, scheme)
        passes += self.book_point_loads() if "source" in terms else []
        if form == "rate":
            return passes
        return passes + self.inverting() + self.closing(leapfrog=form == "leapfrog")

    def update(
        self,
        form: Form,
        terms: Collection[str] = TERMS,
        axes: Iterable[int] | None = None,
        scheme: Scheme | None = None,
    ) -> Kernel:
        """The part of a stage that applies the fluxes and the sources to every point."""
        axes, stage = list(self.axes if axes is None else axes), _Stage()
        update: dict[Expr, Expr] = {}
        limited = self.limits_cross and scheme is None
        for operators, storage in zip(self.operators(scheme), self.storage_terms, strict=True):
            change = total(
                self._axis_increment(operators[axis], terms, stage, limited) for axis in axes
            )
            for rate, entries in self.sources.rates(operators[0], terms):
                update |= entries
                change += H * rate
            new = storage.start(form) + storage.per_capacity(change)
            if operators[0].field.system[:1] == (storage.number,):
                is_complex = operators[0].at_point(
                    has_complex_speeds(self.problem, storage.number), 0
                )
                new = where(is_complex, FAILED, new)
            update[storage.u("dst")] = new
        passes = [
            *self._ghosts(axes, scheme),
            *stage.fluxes,
            GridLoop("points", 0, update | stage.crossings),
        ]
        return passes + stage.corrections

    def book_point_loads(self) -> Kernel:
        return self.sources.book_point_loads(operators[0] for operators in self.operators())

    def _axis_increment(
        self, op: AxisOperator, terms: Collection[str], stage: _Stage, limited: bool
    ) -> Expr:
        """h times the rate of change from one axis. It adds the loops that it needs to `stage`."""
        area, net, closures = op.metric.area, ZERO, self.closures([op])
        corrections: list[list[FluxCorrection]] = [[] for _ in closures]
        advects, flux = "advection" in terms and op.advects, ZERO
        if advects:
            before, after = self._advective(op, stage)
            if op.flux is not None and not op.field.system:
                before, after = self._defined_at_ends(op, op.flux, before, after)
            net, flux = area(-1) * before - area(0) * after, after
            for closure, fluxes in zip(closures, corrections, strict=True):
                fluxes.append(closure.advection(before, after))
        if "diffusion" in terms:
            before, after = self._diffusive(op, stage, limited)
            before, after = self._defined_at_ends(op, op.diffusion, before, after)
            net, flux = net + (area(0) * after - area(-1) * before), flux - after
            for closure, fluxes in zip(closures, corrections, strict=True):
                fluxes.append(closure.diffusion(before, after))
        stage.crossings |= self.mass_budget.book_crossing(op.number, op.axis, area(0) * flux)
        if advects and self.problem.advective:
            net += (area(0) - area(-1)) * op.at_point(op.speed, 0) * op.u(0)
        if advects and op.scheme.gain:
            net += op.metric.volume * op.scheme.gain(op.face(0)) * op.u(0)
        stage.corrections += [
            _boundary_loop(c, c.correct(f)) for c, f in zip(closures, corrections, strict=True)
        ]
        return H / op.metric.volume * net

    def _defined_at_ends(
        self, op: AxisOperator, coefficient: Expr, before: Expr, after: Expr
    ) -> tuple[Expr, Expr]:
        """The fluxes, with 0 for one through a boundary that is not finite and is replaced anyway.

        A ghost value can lie outside the domain of `coefficient`: u^1.5 is NaN below 0. If the
        boundary condition sets the flux, the scheme's own cancels exactly, but a NaN would not.
        """
        if not op.has_restricted_domain(coefficient):
            return before, after
        fluxes = [before, after]
        for end, boundary in enumerate(op.field.conditions[op.axis]):
            if all(part.fixes_value or part.sets_flux for part in boundary.each):
                mask = np.zeros(self.problem.grid.axes[op.axis].size)
                mask[-end] = 1
                is_inside = equal(self.coefficients.profile(op.axis, mask), 0)
                fluxes[end] = where(is_inside | is_finite(fluxes[end]), fluxes[end], 0)
        return fluxes[0], fluxes[1]

    def _advective(self, op: AxisOperator, stage: _Stage) -> tuple[Expr, Expr]:
        """The advective fluxes on the faces before and after the point."""
        spans = self.store.everywhere
        if op.scheme.conservative and not op.frozen:
            after = stage.scratch("faces", op.axis, op.advective(0), spans)
            return shifted(after, op.axis, -1), after
        after, before = (stage.scratch("points", 0, op.advective(k), spans) for k in (0, -1))
        return before, after

    def _diffusive(self, op: AxisOperator, stage: _Stage, limited: bool) -> tuple[Expr, Expr]:
        """D grad u on the faces before and after the point. A costly flux is stored, and shared."""
        if not op.field.cross and op.diffusion.names.isdisjoint(self.problem.symbols):
            return op.diffusive(-1), op.diffusive(0)
        flux = op.diffusive(0) + cross_term(op, limited, self._cross_bounds(op))
        after = stage.scratch("faces", op.axis, flux, self.store.everywhere)
        return shifted(after, op.axis, -1), after

    def _ghosts(self, axes: Sequence[int], scheme: Scheme | None) -> Kernel:
        """The loops that fill the ghost points."""
        closures = self.closures(
            operators[axis] for operators in self.operators(scheme) for axis in axes
        )
        passes = [_boundary_loop(closure, closure.ghosts(), ghosts=True) for closure in closures]
        return passes + [loop for axis in axes for loop in self._periodic_ghosts(axis)]

    def _periodic_ghosts(self, axis: int) -> Kernel:
        if not self.problem.grid.axes[axis].periodic:
            return []
        corners = int(any(f.cross for f in self.problem.fields))
        passes = []
        for region, outward in zip(EDGES, (-1, 1), strict=True):
            copies = {
                operators[axis].u(outward * k): operators[axis].u(outward * (k - 1), "far")
                for operators in self.operators()
                for k in range(1, self.store.ghosts + 1)
            }
            passes.append(GridLoop(region, axis, copies, ghosts=True, margin=corners))
        return passes

    def closing(self, leapfrog: bool = False) -> Kernel:
        """The kernel that sets the Dirichlet nodes of dst and updates the boundary totals."""
        passes = [zone.close() for zone in self.zones]
        return passes + [_boundary_loop(c, c.close(leapfrog)) for c in self.closing_order]

    def pinning(self) -> Kernel:
        """The kernel that sets the Dirichlet nodes of dst at the stage time, outside the budget."""
        closures = [closure for closure in self.closing_order if closure.rank]
        return [zone.pin() for zone in self.zones] + [
            _boundary_loop(closure, {closure.stencil.u(0, "dst"): closure.node_value(T, "dst")})
            for closure in closures
        ]

    def inverting(self) -> Kernel:
        """The kernel that converts the amounts in dst into fields, where storage is nonlinear."""
        fixed = [c for c in self.closing_order if c.rank and not c.storage_term.linear]
        passes = [_boundary_loop(closure, closure.pin_amount()) for closure in fixed]
        passes = [loop for loop in passes if loop.assignments]
        passes += [zone.pin_amount() for zone in self.zones if not zone.storage_term.linear]
        return passes + [loop for term in self.storage_terms for loop in term.inversion()]

    def mixing(self) -> Kernel:
        """The kernel dst = base + share (src - base)."""
        update = {term.u("dst"): term.start("blend") for term in self.storage_terms}
        return [GridLoop("points", 0, update), *self.inverting()]

    def copying(self) -> Kernel:
        """The kernel dst = src."""
        return [GridLoop("points", 0, {t.u("dst"): t.u("src") for t in self.storage_terms})]

    def reacting(self) -> Kernel:
        """The kernel for a backward Euler step of the sources, dst = src + h S(dst), point by
        point.
        """
        names, gains, update = self.problem.symbols, dict[str, Expr](), {}
        by_field = list(zip(self.operators(), names, self.storage_terms, strict=True))
        known = {name: term.u("src") for name, term in zip(names, self.storage_terms, strict=True)}
        for (op, *_), name, storage in by_field:
            source = self.sources.source_rate(op, kept=names)
            gains |= {} if source is ZERO else {name: storage.per_capacity(H * source)}
        loop, solved = self.reactions.solve(known, gains, lambda f: self.coefficients.at(f, T))
        state = known | solved
        for (op, *_), name, storage in by_field:
            update[storage.u("dst")] = state[name]
            if name in solved:
                produced = storage.amount(state) - storage.amount(known)
                update |= self.sources.book_source_group(op, WEIGHT * produced, state)
        return [
            GridLoop("points", 0, update, loop=loop),
            *self.book_point_loads(),
            *self.closing(),
        ]


def _partners(own: _Setter, others: Iterable[_Setter]) -> tuple[_Setter, ...]:
    """The closures or zones of the other fields whose storage is coupled to that of `own`."""
    group = own.storage_term.group.values()
    return tuple(c for c in others if c is not own and c.storage_term.number in group)


def _boundary_loop(
    closure: BoundaryClosure, assignments: Mapping[Expr, Expr], ghosts: bool = False
) -> GridLoop:
    """A loop over the points of one boundary, without the assignments that change nothing."""
    changes = {target: value for target, value in assignments.items() if value is not target}
    return GridLoop(EDGES[closure.stencil.end], closure.stencil.op.axis, changes, ghosts)
