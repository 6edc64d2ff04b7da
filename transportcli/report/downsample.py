"""Reduction of arrays for display: value ranges, min-max decimation and slices."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from transportcli.formula.operations import Array, Indices
from transportcli.frozen import frozen
from transportcli.mesh.grid import Axis, Grid

Bounds = tuple[float, float]
# The resolution that is kept: at least the pixels across a curve's panel, and about those of a map.
_CURVE_BLOCKS, _MAP_POINTS = 2000, 500
# A range is treated as one value below this relative width, or this magnitude. Both are heuristics.
_ROUND_OFF, _TINY = 1e-9, 1e-280


def finite_range(arrays: Iterable[Array]) -> Bounds:
    """The range of the finite values, widened if it is empty or at the level of round-off."""
    parts = (values[np.isfinite(values)] for values in arrays)
    ends = [(float(part.min()), float(part.max())) for part in parts if part.size] or [(0.0, 0.0)]
    low, high = min(end[0] for end in ends), max(end[1] for end in ends)
    size = max(abs(low), abs(high))
    if high - low <= _ROUND_OFF * size or size < _TINY:
        half = 0.1 * size if size > _TINY else 1.0
        return low - half, high + half
    return low, high


def max_abs(values: Array) -> float:
    """The largest absolute value among the finite values."""
    return float(abs(values[np.isfinite(values)]).max(initial=0))


def decimate(x: Array, values: Array) -> tuple[Array, Array]:
    """Min-max decimation of a long curve, which preserves its peaks and troughs."""
    if len(x) <= 2 * _CURVE_BLOCKS:
        return x, values
    starts = _starts(len(x), _CURVE_BLOCKS)
    ends = np.append(starts[1:], len(x)) - 1
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    pairs = np.where(values[starts] <= values[ends], [low, high], [high, low])
    return np.column_stack([x[starts], x[ends]]).ravel(), pairs.T.ravel()


def _starts(size: int, blocks: int) -> np.ndarray:
    """The first indices of at most `blocks` equal blocks that cover `size` points."""
    return np.arange(0, size, -(-size // blocks))


def coarse_edges(axis: Axis) -> Array:
    """The cell edges that match the result of `coarsen`."""
    return np.asarray(axis.faces[np.append(_starts(axis.size, _MAP_POINTS), axis.size)])


def coarse_points(points: Array) -> Array:
    """The positions that match the result of `coarsen`."""
    starts = _starts(len(points), _MAP_POINTS)
    return np.asarray((points[starts] + points[np.append(starts[1:], len(points)) - 1]) / 2)


def coarsen(values: Array) -> Array:
    """Merge cells for a map. Each block keeps its value furthest from the overall mean."""
    return merge_blocks(values, [_starts(size, _MAP_POINTS) for size in values.shape])


def merge_blocks(values: Array, starts: Sequence[Indices]) -> Array:
    """Max pooling, or min pooling in a trough, over the blocks that begin at these indices."""
    low = high = values
    for axis, first in enumerate(starts):
        if len(first) < values.shape[axis]:
            low, high = np.fmin.reduceat(low, first, axis), np.fmax.reduceat(high, first, axis)
    if low is values:
        return values
    finite = values[np.isfinite(values)]
    mean = finite.mean() if finite.size else 0
    return np.where(high - mean >= mean - low, high, low)


def visible_blocks(edges: Array, lattice: Array) -> tuple[Indices, Array]:
    """Merge cells so that none is too narrow to be drawn: the first index of each, and the edges.

    The `lattice` has a spacing of over one pixel. If a cell is narrower, all edges move to it.
    """
    steps = np.interp(edges, lattice, np.arange(len(lattice)))
    inside = (edges[:-1] >= lattice[0]) & (edges[1:] <= lattice[-1])
    if not (np.diff(steps)[inside] < 1).any():
        return np.arange(len(edges) - 1), edges
    # Each cell goes to the step that holds its centre. Those out of view form two blocks.
    centres = np.searchsorted(lattice, (edges[1:] + edges[:-1]) / 2)
    _, starts = np.unique(centres, return_index=True)
    snapped = np.rint(steps[starts[1:]]).clip(centres[starts[:-1]], centres[starts[1:]] - 1)
    return starts, np.r_[edges[0], lattice[snapped.astype(int)], edges[-1]]


@frozen
class Plane:
    """The part of a grid that a map shows: a whole 2D grid, or a slice of a 3D grid."""

    grid: Grid
    normal: int | None = None  # the axis normal to a slice
    index: int = 0  # of the slice's grid point on that axis

    @staticmethod
    def through(
        grid: Grid, values: Array, slices: Mapping[str, Sequence[float]] | None = None
    ) -> list[Plane]:
        """The planes to draw, horizontal ones first.

        In 3D they are the `slices` if there are any, and otherwise three orthogonal slices through
        the peak of `values`.
        """
        if grid.dimension == 2:
            return [Plane(grid)]
        if slices:
            return [
                Plane(grid, k, nearest_point(grid.axes[k], position))
                for k in (2, 1, 0)
                for position in slices.get(grid.names[k], ())
            ]
        finite = values[np.isfinite(values)]
        if finite.size and finite.max() - finite.mean() < 0.1 * (finite.mean() - finite.min()):
            values = -values  # The main feature is a minimum, as in an oxygen sag.
        known = np.where(np.isfinite(values), values, -np.inf)
        maxima = np.argwhere(known >= known.max())
        peak = maxima[abs(maxima - maxima.mean(axis=0)).sum(axis=1).argmin()]
        return [Plane(grid, k, int(peak[k])) for k in (2, 1, 0)]

    @property
    def along(self) -> list[int]:
        """The indices of the axes that lie in the plane."""
        return [k for k in range(self.grid.dimension) if k != self.normal]

    @property
    def names(self) -> list[str]:
        return [self.grid.names[k] for k in self.along]

    @property
    def edges(self) -> list[Array]:
        return [coarse_edges(self.grid.axes[k]) for k in self.along]

    @property
    def position(self) -> dict[str, float]:
        """The coordinate of the slice, by axis name. It is empty in 2D."""
        if self.normal is None:
            return {}
        axis = self.grid.axes[self.normal]
        return {axis.name: float(axis.points[self.index])}

    def contains(self, position: Sequence[float]) -> bool:
        """True if no other slice in this direction is nearer to `position`."""
        if self.normal is None:
            return True
        weights = self.grid.axes[self.normal].neighbours(position[self.normal])
        return dict(weights).get(self.index, 0) > 0.5 - 1e-9

    def slice(self, values: Array) -> Array:
        return values if self.normal is None else np.take(values, self.index, self.normal)

    def image(self, values: Array) -> Array:
        """The slice, coarsened and transposed so that rows run along its first axis."""
        return coarsen(self.slice(values)).T


def nearest_point(axis: Axis, position: float) -> int:
    return int(abs(axis.points - position).argmin())
