"""The cross terms of a diffusion tensor: the flux through a face due to gradients along it.

Of the four differences around a face, the two on the diagonal with the cross term's sign give a
stencil with no negative weight, if the cross term is not too large. The excess takes
a limited mean of all four (Sharma and Hammett), which is 0 beside an extremum.

Beside a boundary or a solid, two of the four differences are missing. Using the other two in their
place keeps second order, but gives a negative weight; leaving them out keeps the maximum principle,
but is first order. So, as in flux-corrected transport, the flux may depart from the second form
only as far as the two points of the face stay within the bounds of the exact solution. The
cross flux through the boundary itself departs from 0 under the same limit.
"""

from __future__ import annotations

from dataclasses import replace

from transportcli.formula.expr import ONE, ZERO, Expr, maximum, minimum, total, where
from transportcli.kernels.ir import shifted
from transportcli.schemes.limiters import mc
from transportcli.spatial.face_fluxes import AxisOperator

# A flux is limited to that of a gradient of this many times the distance to the bound, per cell.
# With 2, it just admits the true gradient where a boundary half a cell away is at the bound.
_MARGIN_FACTOR = 2

BoundPair = tuple[Expr, Expr]  # the lower and the upper bound of the exact solution


def _conducts(op: AxisOperator, face: int) -> Expr:
    """True where a face joins two points of the domain, with no solid or liner between them."""
    mask = op.problem.cross_limits[op.number].conducting[op.axis]
    return op.metric.joins(face) & (ONE if mask is ONE else op.at_face(mask, face) > 0)


def _slopes(op: AxisOperator, other: int, offset: int) -> tuple[Expr, Expr]:
    """The backward and forward differences along another axis.

    If one is blocked, the other replaces it.
    """
    across = replace(op, axis=other)
    joins_behind, joins_ahead = _conducts(across, -1), _conducts(across, 0)
    behind = where(joins_behind, across.gradient(-1), 0)
    ahead = where(joins_ahead, across.gradient(0), 0)
    pair = where(joins_behind, behind, ahead), where(joins_ahead, ahead, behind)
    return shifted(pair[0], op.axis, offset), shifted(pair[1], op.axis, offset)


def _entries(op: AxisOperator) -> list[tuple[int, Expr]]:
    """The nonzero off-diagonal entries in this axis's row of the tensor, with their columns."""
    row = op.field.cross[op.axis] if op.field.cross else ()
    return [(other, entry) for other, entry in enumerate(row) if entry is not ZERO]


def _margins(op: AxisOperator, bounds: BoundPair, offset: int) -> tuple[Expr, Expr]:
    """The distances from a point's value down to the lower bound and up to the upper bound."""
    return maximum(op.u(offset) - bounds[0], 0), maximum(bounds[1] - op.u(offset), 0)


def _conductance(op: AxisOperator, other: int, entry: Expr) -> Expr:
    metric = op.metrics[other]
    # The distances to both neighbours are used, so that a mirrored grid has the same limit.
    return abs(entry) * (_MARGIN_FACTOR / maximum(metric.distance(-1), metric.distance(0)))


def _has_free_edge(across: AxisOperator) -> bool:
    """True if a difference along this axis can be missing at a point that is not Dirichlet."""
    conducting = across.problem.cross_limits[across.number].conducting[across.axis]
    return (across.metric.mask is not None or conducting is not ONE) or not all(
        part.is_periodic
        or (part.fixes_value and part.share is ONE and across.metric.grid_axis.nodes)
        for condition in across.field.conditions[across.axis]
        for part in condition.each
    )


def cross_term(op: AxisOperator, limited: bool, bounds: BoundPair | None) -> Expr:
    """Minus the cross flux, at the face after the point.

    If `limited`, it makes no new extrema inside the domain. Beside the edges it keeps any `bounds`.
    """
    share = op.problem.cross_limits[op.number].monotone_share if limited else ONE
    result = ZERO
    for other, entry in _entries(op):
        (a, b), (c, d) = _slopes(op, other, 0), _slopes(op, other, 1)
        whole, safe = op.at_face(entry, 0), op.at_face(entry * share, 0)
        first, second = where(whole > 0, a, b), where(whole > 0, d, c)
        excess = (whole - safe) * mc(mc(a, b), mc(c, d))
        flux = safe * (first + second) / 2 + excess
        across = replace(op, axis=other)
        if bounds and _has_free_edge(across):
            behind, ahead = _conducts(across, -1), _conducts(across, 0)
            next_behind, next_ahead = (shifted(mask, op.axis, 1) for mask in (behind, ahead))
            diagonal = where(where(whole > 0, behind, ahead), first, 0)
            diagonal += where(where(whole > 0, next_ahead, next_behind), second, 0)
            if across.metric.grid_axis.nodes:  # The face of a boundary node is half as wide.
                diagonal *= where(across.metric.is_inner(-1) & across.metric.is_inner(0), 1, 2)
            complete = behind & ahead & next_behind & next_ahead
            monotone = safe * diagonal / 2 + where(complete, excess, 0)
            (fall, rise), (next_fall, next_rise) = _margins(op, bounds, 0), _margins(op, bounds, 1)
            conductance = _conductance(op, other, whole)
            flux = minimum(flux, monotone + conductance * minimum(rise, next_fall))
            flux = maximum(flux, monotone - conductance * minimum(fall, next_rise))
        result += flux
    return result


def tangential_term(op: AxisOperator, entries: list[Expr], offset: int) -> Expr:
    """Minus the cross flux in the row of points at an offset, given the tensor's entries."""
    return total(
        entries[other] * total(_slopes(op, other, offset)) / 2 for other, _ in _entries(op)
    )


def bounded_inflow(op: AxisOperator, bounds: BoundPair, entries: list[Expr], inflow: Expr) -> Expr:
    """Limit a cross flux through a boundary, so that the boundary point stays within the bounds."""
    conductance = total(_conductance(op, other, entries[other]) for other, _ in _entries(op))
    fall, rise = _margins(op, bounds, 0)
    return maximum(minimum(inflow, conductance * rise), -conductance * fall)
