"""A uniform grid in one, two or three dimensions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from transportcli.formula.operations import Array

AXES = ("x", "y", "z")
SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


@dataclass(frozen=True)
class Axis:
    name: str
    low: float
    high: float
    cells: int
    nodes: bool  # else the points are the centres of the cells
    periodic: bool

    @property
    def length(self) -> float:
        return self.high - self.low

    @property
    def spacing(self) -> float:
        return self.length / self.cells

    @property
    def size(self) -> int:
        return self.cells + (self.nodes and not self.periodic)

    @property
    def first(self) -> float:
        """Where point 0 is, in cells from the low end."""
        return 0.0 if self.nodes else 0.5

    @property
    def edge_width(self) -> float:
        """The length that an end point owns."""
        return self.spacing / (2 if self.nodes and not self.periodic else 1)

    def position(self, cells: Array) -> Array:
        return self.low + self.length * cells / self.cells

    @property
    def points(self) -> Array:
        return self.position(np.arange(self.size, dtype=np.float64) + self.first)

    @property
    def widths(self) -> Array:
        widths = np.full(self.size, self.spacing)
        widths[[0, -1]] = self.edge_width
        return widths

    def neighbours(self, position: float) -> list[tuple[int, float]]:
        """The two points around `position`, with their weights in a linear interpolation."""
        index = (position - self.low) / self.length * self.cells - self.first
        if abs(index - round(index)) < 1e-9:
            index = round(index)
        if not self.periodic:
            index = min(max(index, 0), self.size - 1)
        below = math.floor(index)
        pairs = [(below, 1.0 - (index - below)), (below + 1, float(index - below))]
        return [(point % self.size, weight) for point, weight in pairs if weight]


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @property
    def names(self) -> tuple[str, ...]:
        return AXES[: self.dimension]

    @property
    def bounded(self) -> bool:
        """Whether it has a side that is not periodic."""
        return not all(axis.periodic for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def along(self, axis: int, values: Array) -> Array:
        """`values` shaped to run along one axis and broadcast along the others."""
        return values.reshape([-1 if k == axis else 1 for k in range(self.dimension)])

    def coordinates(self, most: float = math.inf) -> dict[str, Any]:
        """The points by axis name, ready to broadcast; thinned to about `most` in all."""
        return {
            axis.name: self.along(k, axis.points[chosen])
            for k, (axis, chosen) in enumerate(zip(self.axes, self.thinned(most), strict=True))
        }

    def thinned(self, most: float) -> list[Any]:
        """For each axis, the indices of evenly spread points, both ends included."""
        if self.size <= most:
            return [np.arange(size) for size in self.shape]
        each = max(2, int(most ** (1 / self.dimension)))
        return [np.linspace(0, n - 1, min(n, each)).round().astype(int) for n in self.shape]

    def integral(self, values: Array, skip: int | None = None) -> float:
        """The sum weighted by the volume that each point owns; by area if an axis is skipped."""
        for k in reversed(range(self.dimension)):
            axis, summed = self.axes[k], values.sum(axis=-1)
            if k != skip:
                ends = values[..., 0] + values[..., -1]
                summed = summed * axis.spacing - ends * (axis.spacing - axis.edge_width)
            values = summed
        return float(values)

    def neighbours(self, position: Sequence[float]) -> list[tuple[tuple[int, ...], float]]:
        """The points around `position`, with their weights in a multilinear interpolation."""
        by_axis = [axis.neighbours(at) for axis, at in zip(self.axes, position, strict=True)]
        return [
            (tuple(point for point, _ in corner), math.prod(weight for _, weight in corner))
            for corner in itertools.product(*by_axis)
        ]
