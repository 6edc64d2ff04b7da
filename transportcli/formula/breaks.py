"""Where a formula of one variable jumps or has a corner."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from transportcli.formula.evaluate import Program
from transportcli.formula.expr import Expr, apply, look_up, walk
from transportcli.formula.operations import JUMPS, Array

_SAMPLES = 4097
_HALVINGS = 50


def changes(branch: Expr, name: str, points: Array) -> Array:
    """Where `branch`, a piecewise constant formula, changes between the sorted `points`."""
    program = Program([branch])
    values = np.broadcast_to(program({name: points})[0], points.shape)
    known = np.isfinite(values)
    found = np.flatnonzero((values[1:] != values[:-1]) & known[1:] & known[:-1])
    low, high = points[found], points[found + 1]
    for _ in range(_HALVINGS if found.size else 0):
        middle = (low + high) / 2
        same = program({name: middle})[0] == values[found]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def distinct(points: Array, gap: float) -> Array:
    """`points` sorted, without those that lie within `gap` of the one before."""
    points = np.sort(points)
    return points[np.diff(points, prepend=-np.inf) > gap]


def _branch(node: Expr) -> Expr | None:
    """A formula that is constant wherever `node` is smooth."""
    if node.op in JUMPS:
        return node
    if node.op == "abs":
        return node.args[0] < 0
    if node.op in ("min", "max"):
        return apply("lt", *node.args)
    if node.op == "table":
        return look_up(node.payload, node.args[0], "slope")
    return None


def breakpoints(formulas: Iterable[Expr], name: str, low: float, high: float) -> Array:
    """The values of `name` inside (low, high) at which a part that depends on it alone breaks."""
    breaks = np.empty(0)
    for node in walk(*formulas):
        branch = _branch(node) if node.names == {name} else None
        if branch is None:
            continue
        if node.op == "table" and node.args[0].op == "symbol":
            found = node.payload.x[(low < node.payload.x) & (node.payload.x < high)]
        else:
            # Inner breaks are sampled too: that is how abs(t - 5) < 1e-6 is seen.
            points = np.sort(np.concatenate([np.linspace(low, high, _SAMPLES), breaks]))
            found = changes(branch, name, points)
        breaks = np.concatenate([breaks, found])
    gap = 1e-10 * (high - low)
    return distinct(breaks[(low + gap < breaks) & (breaks < high - gap)], gap)
