"""Tests for jumps and kinks, which keep a scheme from reaching its formal order."""

from __future__ import annotations

import numpy as np

from transportcli.formula.averages import smooth_pieces
from transportcli.formula.breakpoints import breakpoints
from transportcli.formula.evaluate import evaluate
from transportcli.formula.expr import Expr, number, walk
from transportcli.formula.operations import JUMPS, Array
from transportcli.model.case import Case
from transportcli.spatial.data_bounds import boundary_points

_ROUGH = JUMPS | {"abs", "min", "max", "table"}
# Heuristics. Differences between neighbours scale as dx^1 on a slope, and as dx^0 at a jump.
_STEEP_EXPONENT, _SHOCK_EXPONENT = 0.45, 0.12
_MISMATCH = 1e-6  # relative, between the initial condition and a boundary value
_MAX_SMOOTH_DEPTH = 6  # more bisections than this show that a region contains a break


def steepens(coarse: Array, fine: Array, ratio: float) -> bool:
    """True if the largest difference between neighbours shrinks much more slowly than dx."""
    before, after = (
        max(np.nanmax(abs(np.diff(values, axis=k)), initial=0) for k in range(values.ndim))
        for values in (coarse, fine)
    )
    return bool(after > before / ratio**_STEEP_EXPONENT)


def has_shock(coarse: Array, fine: Array, ratio: float) -> bool:
    """True if a 1D solution has a shock. Two cells are spanned too, as a point may lie in it."""
    before, after = (
        np.nanmax(abs(values[2:] - values[:-2]), initial=0) for values in (coarse, fine)
    )
    return steepens(coarse, fine, ratio) or bool(after > before / ratio**_SHOCK_EXPONENT)


def inside_shocks(values: Array) -> Array:
    """At each point that lies inside a captured shock, its distance from the nearer side's value.

    Such a point has a minmod slope that exceeds those of both neighbours, as in Harten's subcell
    resolution. The excess is returned; where the field is smooth, it is of order dx^3.
    """
    result = np.zeros(values.shape)
    for k in range(values.ndim):
        line = np.moveaxis(values, k, 0)
        steps = np.nan_to_num(np.diff(line, axis=0))
        slopes = np.minimum(abs(steps[1:]), abs(steps[:-1])) * (steps[1:] * steps[:-1] > 0)
        inner = np.moveaxis(result, k, 0)[2:-2]
        np.maximum(inner, slopes[1:-1] - np.maximum(slopes[2:], slopes[:-2]), out=inner)
    return result


def rough_data(case: Case) -> bool:
    """True if a formula has a jump or a kink, or the initial and boundary values disagree."""
    formulas = [formula for _, formula in case.formulas()] + [f.initial for f in case.fields]
    if case.point_loads or any(
        _breaks(case, node) for node in walk(*formulas) if node.op in _ROUGH
    ):
        return True
    for field in case.evolving_fields:
        noise = _MISMATCH * abs(evaluate(field.initial, case.grid.coordinates(1e4))).max()
        for axis, pair in enumerate(field.conditions):
            places = [boundary_points(case, axis, side, np.zeros(1)) for side in (0, 1)]
            ends = [evaluate(field.initial, place) for place in places]
            for side, boundary in enumerate(pair):
                other = ends[1 - side] if boundary.is_periodic else ends[side]
                if boundary.fixes_value:
                    other = evaluate(boundary.value, places[side])
                if abs(ends[side] - other).max() > noise:
                    return True
    return False


def _breaks(case: Case, node: Expr) -> bool:
    """True if a piecewise function changes branch within the domain and the time of the run."""
    ranges = {axis.name: (axis.low, axis.high) for axis in case.grid.axes}
    ranges["t"] = (0, case.time.end)
    if not node.names <= ranges.keys():
        return False
    if len(node.names) == 1:
        (name,) = node.names
        return breakpoints([node], name, *ranges[name]).size > 0
    whole = {name: (np.array(ranges[name][:1]), np.array(ranges[name][1:])) for name in node.names}
    return any(piece.depth > _MAX_SMOOTH_DEPTH for piece in smooth_pieces(number(node), whole))
