"""Discretisation of the coefficients: the flow is solved, rough data are averaged over cells and
faces, and a solid is cut out. `GridProblem` holds the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from transportcli.formula.evaluate import evaluate, sample
from transportcli.formula.expr import (
    ONE,
    ZERO,
    Expr,
    equal,
    maximum,
    quotient,
    substitute,
    symbol,
    total,
    where,
)
from transportcli.frozen import frozen
from transportcli.mesh.quadrature import knot_coordinates, tabulated
from transportcli.model.boundary import BoundaryCondition, Piecewise, Wall
from transportcli.model.case import Case, Field, PDESystem
from transportcli.model.sources import SurfaceExchange
from transportcli.spatial.embedded_boundary import EmbeddedBoundary
from transportcli.spatial.fixed_zones import zones_on_grid
from transportcli.spatial.flow.velocity import dispersion, monotone_share, stream_speed
from transportcli.spatial.point_weights import (
    Interpolation,
    Weights,
    off_boundary_nodes,
    spatial_part,
)
from transportcli.spatial.sources.discretiser import NEAR_ZERO, TEST_POINTS, SourceDiscretiser
from transportcli.spatial.upscaling import Upscaler

if TYPE_CHECKING:
    from transportcli.spatial.flow.darcy import FlowField


@frozen
class CrossLimits:
    """Limits on the off-diagonal (cross) terms of a diffusion tensor; see `cross_diffusion`."""

    monotone_share: Expr = ONE  # the fraction that gives no negative stencil weight
    conducting: tuple[Expr, ...] = ()  # by axis: 0 on impermeable faces, and 1 on the others


class Discretiser:
    """Builds `pde`: the equations of a case, with cell and face values as their coefficients."""

    def __init__(
        self, case: Case, solid: EmbeddedBoundary | None = None, flow: FlowField | None = None
    ) -> None:
        """`solid` and `flow` are those of another case on this grid, to be used if they apply."""
        self.case, self.grid = case, case.grid
        self.upscaler = Upscaler(self.grid)
        self.solid = solid or (
            None if self.grid.solid is None else EmbeddedBoundary(self.upscaler, self.grid.solid)
        )
        self.flow, self._earlier_flow = flow, flow
        interpolation = Interpolation.of_flow(case)
        wells = case.water_points
        weights = {well.key: interpolation.of_well(well) for well in wells}
        self._discretise(weights)
        # How much of a well's solute a Dirichlet boundary absorbs depends on the flow. Its water
        # must then be shared in the same way, or a uniform field would not stay uniform.
        carried = [field for field in self.pde.fields if field.in_flow]
        moved = {
            well.key: off_boundary_nodes(
                weights[well.key], self.pde, carried, maximum(well.rate, 0)
            )
            for well in wells
        }
        if moved != weights:
            self._discretise(moved)

    def _discretise(self, water_weights: dict[str, Weights]) -> None:
        """Solve the flow and discretise each field, given the grid weights of the wells."""
        case, self.water_weights = self.case, water_weights
        self._sources = SourceDiscretiser(case, self.upscaler, self.solid, water_weights)
        if case.flow:
            from transportcli.spatial.flow.darcy import FlowField
            from transportcli.spatial.flow.equation import FlowEquation

            # Every field that the flow carries has the same terms that add water.
            terms = next(field.terms for field in case.fields if field.in_flow)
            water = {key: q for term in terms for key, q in term.water(self._sources).items()}
            if (earlier := self._earlier_flow) and earlier.solves(case.flow, water):
                self.flow, known = earlier, self.upscaler.warnings
                known += [warning for warning in earlier.warnings if warning not in known]
            else:
                equation = FlowEquation(case, case.flow, self.upscaler, self.solid, water)
                self.flow = FlowField(equation)
            self._sources.solved_water = self.flow.water
        discrete = [self._field(field) for field in case.fields]
        self.cross_limits = tuple(limits for _, limits in discrete)
        fields = tuple(field for field, _ in discrete)
        self.pde = PDESystem(case.origin, fields, case.advective, case.flow, self.grid, case.time)

    def _in_fluid(self, formula: Expr, otherwise: Expr = ZERO) -> Expr:
        return where(self.solid.in_fluid, formula, otherwise) if self.solid else formula

    def _field(self, field: Field) -> tuple[Field, CrossLimits]:
        """The field with its coefficients, sources and boundary conditions on the grid."""
        upscaler, solid, state = self.upscaler, self.solid, symbol(field.symbol)
        if self.flow and self.flow.thickness is not None:
            field = field.over_thickness(self.flow.thickness)
        speed = self.flow.speed if self.flow and field.in_flow else field.speed
        diffusion, cross, limits = self._tensor(field, speed)
        if field.stream is not None and not self.case.advective:
            speed = stream_speed(field.stream, upscaler, solid)
        flux, exchange, carrier = field.flux, ZERO, speed
        if solid:
            exchange = solid.exchange(field.surface, state, self._sampled_diagonal(field, speed))
            diffusion, flux = solid.on_faces(diffusion), flux and solid.on_faces(flux)
            cross = tuple(zip(*map(solid.on_faces, zip(*cross, strict=True)), strict=True))
            speed = (
                tuple(map(self._in_fluid, speed)) if self.case.advective else solid.on_faces(speed)
            )
        initial = field.initial
        if self.grid.averaged and initial.names:
            initial = tabulated(
                upscaler.cells, upscaler.cell_means(f"initial.{field.name}", initial)
            )
        storage = self._in_fluid(upscaler.cell_average("equation.storage", field.storage), state)
        terms = [
            *(
                term.on_grid(self._sources, state)
                for term in field.terms
                if term is not field.fixed
            ),
            SurfaceExchange(exchange),
        ]
        discrete = replace(
            field,
            initial=self._in_fluid(initial),
            speed=speed,
            flux=flux,
            diffusion=diffusion,
            cross=cross,
            dispersivity=(),
            storage=storage,
            terms=tuple(t for t in terms if not t.is_empty),
            conditions=tuple(
                (self._boundary(low, axis, 0), self._boundary(high, axis, 1))
                for axis, (low, high) in enumerate(field.conditions)
            ),
        )
        if field.fixed:
            diagonal = self._sampled_diagonal(field, carrier)
            fixed = zones_on_grid(self.case, discrete, field.fixed.zones, upscaler, solid, diagonal)
            discrete = replace(discrete, terms=(*discrete.terms, fixed))
        return discrete, limits

    def _sampled_diagonal(self, field: Field, speed: Sequence[Expr]) -> list[Expr]:
        """The diffusion and dispersion along each axis, as formulas that hold at any position."""
        rows = dispersion(speed, field.dispersivity) if field.dispersivity else None
        return [
            self._defined_below_zero(term) + (rows[k][k] if rows else 0)
            for k, term in enumerate(field.diffusion)
        ]

    def _tensor(
        self, field: Field, speed: Sequence[Expr]
    ) -> tuple[tuple[Expr, ...], tuple[tuple[Expr, ...], ...], CrossLimits]:
        """The diagonal and cross terms of diffusion plus dispersion, on the faces of each axis."""
        upscaler, axes = self.upscaler, range(self.grid.dimension)
        diagonal = [self._defined_below_zero(term) for term in field.diffusion]
        diffusion = [upscaler.face_average("equation.diffusion", diagonal[k], k) for k in axes]
        off = field.cross or [[ZERO for _ in axes] for _ in axes]
        tensor = [[diagonal[i] if i == j else off[i][j] for j in axes] for i in axes]
        # The cross terms shrink with their row's diagonal, so the tensor stays positive definite.
        scales = [
            ONE if diffusion[k] is diagonal[k] else quotient(diffusion[k], diagonal[k])
            for k in axes
        ]
        cross = [[entry * scales[i] for entry in off[i]] for i in axes]
        conducting = [spatial_part(term, self.grid.names) for term in diffusion]
        for i in axes if field.dispersivity else ():
            lengths = [
                upscaler.face_average("equation.dispersivity", a, i) for a in field.dispersivity
            ]
            transmission, row, nearby = ONE, dispersion(speed, lengths)[i], ONE
            if self.flow and field.in_flow:
                transmission = self.flow.transmission[i]
                row, nearby = self.flow.dispersion_row(i, lengths)
            sampled = dispersion(speed, field.dispersivity)[i]
            sampled[i] *= nearby  # The cross terms beside an interface must not outweigh it.
            conducting[i] += spatial_part(total(lengths), self.grid.names) * transmission
            diffusion[i] += row[i]
            cross[i] = [cross[i][j] + row[j] * (i != j) for j in axes]
            tensor[i] = [tensor[i][j] + sampled[j] for j in axes]
        if all(entry is ZERO for row in cross for entry in row):
            return tuple(diffusion), (), CrossLimits()
        masks = tuple(self._face_mask(term, k) for k, term in enumerate(conducting))
        limits = CrossLimits(monotone_share=monotone_share(tensor, upscaler), conducting=masks)
        return tuple(diffusion), tuple(map(tuple, cross)), limits

    def _face_mask(self, conductivity: Expr, axis: int) -> Expr:
        """1 on the faces of an axis where a formula of position is not 0."""
        if not conductivity.names:
            return ONE
        faces = self.upscaler.faces(axis)
        conducts = sample(conductivity, knot_coordinates(faces)) != 0
        return ONE if conducts.all() else tabulated(faces, conducts)

    def _defined_below_zero(self, diffusion: Expr) -> Expr:
        """Replace u by max(u, 0) if an undershoot would make the diffusivity NaN or negative."""
        for name in diffusion.names.intersection(self.case.symbols):
            others = dict.fromkeys(diffusion.names - self.upscaler.names, NEAR_ZERO)
            places = self.grid.coordinates(TEST_POINTS) | others
            if not np.all(evaluate(diffusion, places | {name: -NEAR_ZERO}) >= 0):
                diffusion = substitute(diffusion, {name: maximum(symbol(name), 0)})
        return diffusion

    def _boundary(self, condition: BoundaryCondition, axis: int, end: int) -> BoundaryCondition:
        """The condition on the boundary faces. Faces that a solid covers become a wall."""
        if condition.is_periodic:
            return condition
        parts = [self._boundary_part(part, axis, end) for part in condition.each]
        if self.solid and not condition.is_closed:
            fluid = self.solid.fluid.take([-end], axis)
            if not fluid.all():
                wet = tabulated(self.upscaler.cells, fluid)
                parts = [replace(part, share=part.share * wet) for part in parts]
                parts.append(Wall(condition.key, share=1 - wet))
        return Piecewise(condition.key, parts=tuple(parts)) if parts[1:] else parts[0]

    def _boundary_part(self, part: BoundaryCondition, axis: int, end: int) -> BoundaryCondition:
        """Average a condition's coefficients over the part of each face that it covers."""

        def mean(formula: Expr) -> Expr:
            return self.upscaler.boundary_average(part.key, formula, axis, end)

        share = mean(part.share)

        def over_part(formula: Expr, default: Expr) -> Expr:
            if formula.names.isdisjoint(self.upscaler.names):
                return formula
            masked = where(part.share, formula, 0)
            discrete = mean(masked)
            return where(
                equal(share, 0), default, formula if discrete is masked else discrete / share
            )

        value, a, b = over_part(part.value, ZERO), over_part(part.a, ZERO), over_part(part.b, ONE)
        return replace(part, value=value, a=a, b=b, share=share)
