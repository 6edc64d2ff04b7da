"""Storage for the arrays of a run, padded with ghost points and aligned to cache lines."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from transportcli.formula.operations import Array
from transportcli.kernels.ir import ArrayRef, Box

LINE = 8  # doubles in a 64-byte cache line
_PAGE = 512  # doubles in a 4 KiB memory page
_STAGGER = 17  # heuristic: cache lines between the page offsets of successive arrays
_OVERREAD = 32  # doubles past the end of an array, which the last vector load of a row may read


class PaddedArrays:
    """The state buffers and auxiliary arrays on which kernels run.

    Each state buffer has one array for each field. `spans` arguments say along which axes an array
    varies; it has length 1 along the others.
    """

    def __init__(self, shape: Sequence[int], fields: int, ghosts: int) -> None:
        self.shape = tuple(shape)
        self.size = math.prod(shape)
        self.box: Box = tuple((0, size) for size in shape)
        self.dimension = len(shape)
        self.fields = fields
        self.ghosts = ghosts
        padded = [size + 2 * ghosts for size in shape]
        if self.dimension > 1:
            padded[-1] = -(-padded[-1] // LINE) * LINE
        self.padded = tuple(padded)
        self.everywhere = (True,) * self.dimension
        self.buffers: list[list[Array]] = []
        self.arrays: dict[ArrayRef, Array] = {}
        self._named: dict[str | None, ArrayRef] = {}
        self._allocated = 0

    def new(self, spans: Sequence[bool], rows: int | None = None) -> Array:
        """Allocate zeros, with the first interior point of each row aligned to a cache line."""
        shape = [size if spanned else 1 for size, spanned in zip(self.padded, spans, strict=True)]
        shape[0] = rows or shape[0]
        size = math.prod(shape)
        # Arrays with the same offset in a page compete for cache sets, so they are staggered.
        self._allocated += 1
        page = _PAGE if size > _PAGE else LINE
        raw = np.zeros(size + page + _OVERREAD)
        start = (_STAGGER * LINE * self._allocated - raw.ctypes.data // 8 - self.ghosts) % page
        return raw[start : start + size].reshape(shape)

    def add(self, kind: str, spans: Sequence[bool], name: str | None = None) -> ArrayRef:
        """Allocate an auxiliary array, and return the reference by which kernels address it.

        An array with a `name` is allocated only once.
        """
        if name is None or name not in self._named:
            self._named[name] = ref = ArrayRef(kind, len(self.arrays), tuple(spans))
            self.arrays[ref] = self.new(spans)
        return self._named[name]

    def ensure_buffers(self, count: int) -> None:
        """Allocate state buffers until there are at least `count`."""
        while len(self.buffers) < count:
            self.buffers.append([self.new(self.everywhere) for _ in range(self.fields)])

    def inside(self, array: Array, spans: Sequence[bool] | None = None) -> Array:
        """A view of the interior of an array, without its ghost points."""
        window: list[Any] = [
            slice(self.ghosts, self.ghosts + size) if spanned else slice(None)
            for size, spanned in zip(self.shape, spans or self.everywhere, strict=True)
        ]
        return np.asarray(array[tuple(window)])

    def state(self, buffer: int) -> list[Array]:
        """Interior views of all fields in one state buffer."""
        return [self.inside(array) for array in self.buffers[buffer]]
