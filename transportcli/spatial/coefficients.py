"""Coefficients in kernels: the parts of a formula that depend only on position are precomputed."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping

import numpy as np

from transportcli.formula.evaluate import evaluate, sample
from transportcli.formula.expr import (
    ZERO,
    Expr,
    Value,
    apply,
    const,
    number,
    rewrite,
    substitute,
    symbol,
    where,
)
from transportcli.formula.operations import Array
from transportcli.kernels.arrays import PaddedArrays
from transportcli.kernels.ir import Access, ArrayRef, cell
from transportcli.mesh.grid import Grid
from transportcli.spatial.slots import filled


def needs_positive(node: Expr) -> bool:
    """True for an operation that is NaN for a negative argument: a root, a power or a logarithm."""
    if node.op == "pow":
        return node.args[1].value is None or not node.args[1].value.is_integer()
    return node.op in ("sqrt", "log", "log10")


class Coefficients:
    """Stores coefficient arrays, and returns the kernel expressions that read them."""

    def __init__(self, store: PaddedArrays, grid: Grid, slots: Mapping[str, Expr]) -> None:
        """`slots` has the contents of any placeholders in the formulas; see `spatial.slots`."""
        self.store, self._slots = store, slots
        self._fixed_in_time = {*grid.names, *slots}
        self._tabulated: dict[ArrayRef, tuple[Expr, int | None]] = {}
        self._used_signs: dict[Expr, int | None] = {}  # those on which the kernels rely
        self._with_nan: set[ArrayRef] = set()
        self.grid = grid
        self._cache: dict[tuple[Expr, int | None], Expr] = {}
        self._scalars: dict[Hashable, Expr] = {}
        self._signs: dict[Expr, int] = {}

    def at(self, formula: Expr, time: Expr, faces: int | None = None) -> Expr:
        """The formula at a point, or at the face just after it along the axis `faces`.

        Even plain numbers become data, so that one compiled kernel serves a whole sweep.
        """

        def replacement(node: Expr) -> Expr | None:
            if node is ZERO:
                return None
            if not node.names <= self._fixed_in_time:
                return continued(node) if needs_positive(node) else None
            along = faces if faces is not None and self.grid.names[faces] in node.names else None
            if (node, along) not in self._cache:
                self._cache[node, along] = self._tabulate(number(node), along)
            return self._cache[node, along]

        def continued(node: Expr) -> Expr:
            """Take abs of the argument at ghost points, where reflection may make it negative."""
            inner, *rest = (rewrite(arg, replacement) for arg in node.args)
            outside = ZERO
            for axis in self.grid.axes:
                if axis.name in node.args[0].names and not axis.periodic:
                    place = symbol(axis.name)
                    for gap in (place - axis.low, axis.high - place):
                        outside |= rewrite(gap, replacement) < 0
            return apply(node.op, where(outside, abs(inner), inner), *rest)

        return substitute(rewrite(formula, replacement), {"t": time})

    def on_boundary(self, formula: Expr, time: Expr, axis: int, end: int) -> Expr:
        """The formula on the boundary at one end of an axis."""
        line = self.grid.axes[axis]
        return self.at(substitute(formula, {line.name: (line.low, line.high)[end]}), time)

    def scalar(self, value: Value, role: Hashable = None) -> Expr:
        """A number stored as data.

        Equal `role`s share storage; equal values do not, so that a parameter sweep does not change
        the kernel.
        """
        if isinstance(value, Expr):  # a slot
            return self.at(value, ZERO)
        if role is None or role not in self._scalars:
            ref = self.store.add("data", [False] * self.grid.dimension)
            self.store.arrays[ref][...] = value
            self._scalars[role] = cell(ref)
        return self._scalars[role]

    def profile(self, axis: int, values: Array) -> Expr:
        """Store values for the points of one axis."""
        ref = self.store.add("data", [k == axis for k in range(self.grid.dimension)])
        self.store.inside(self.store.arrays[ref], ref.spans)[...] = self.grid.along(axis, values)
        return cell(ref)

    def on_points(self, values: Array) -> Expr:
        """Store values for all the points of the grid."""
        ref = self.store.add("data", self.store.everywhere)
        self.store.inside(self.store.arrays[ref])[...] = values
        return cell(ref)

    def face_profile(self, axis: int, values: Array) -> Expr:
        """Store values for the faces of one axis, starting with the face before the first point."""
        ref = self.store.add("data", [k == axis for k in range(self.grid.dimension)])
        array, before = self.store.arrays[ref], self.store.ghosts - 1
        after = array.size - before - len(values)
        array[...] = self.grid.along(axis, np.pad(values, (before, after), "edge"))
        return cell(ref)

    def rightward(self, speed: Expr) -> Expr:
        """The test speed >= 0. It is a constant if the speed is a stored array of one sign."""
        name = speed.payload if speed.op == "symbol" else None
        if not isinstance(name, Access):
            return speed >= 0
        sign = self._used_signs.setdefault(cell(name.array), self._signs.get(cell(name.array)))
        return const(sign > 0) if sign else speed >= 0

    def refill(self, slots: Mapping[str, Expr]) -> bool:
        """Give the slots new contents. Returns False if the kernels do not suit the new arrays.

        A kernel relies on the sign of a speed, and compiled code on there being no NaN.
        """
        changed = {name for name, content in slots.items() if content is not self._slots[name]}
        self._slots = slots
        for ref, (formula, faces) in self._tabulated.items():
            if not formula.names.isdisjoint(changed):
                # A number is computed directly: a graph for each member would fill the caches.
                values = {name: slots[name].value for name in formula.names if name in slots}
                if any(ref.spans) or None in values.values():
                    self._fill(ref, filled(formula, slots), faces)
                else:
                    self._fill(ref, const(float(evaluate(formula, values))), faces)
        signs = self._used_signs.items()
        return not self._with_nan and all(self._signs.get(key) == sign for key, sign in signs)

    def _tabulate(self, formula: Expr, faces: int | None) -> Expr:
        """Sample a formula of position into a new array, at the points or on the faces."""
        ref = self.store.add("data", [name in formula.names for name in self.grid.names])
        self._tabulated[ref] = formula, faces
        self._fill(ref, filled(formula, self._slots), faces)
        return cell(ref)

    def _fill(self, ref: ArrayRef, formula: Expr, faces: int | None) -> None:
        grid, store = self.grid, self.store
        array = store.arrays[ref]
        self._with_nan.discard(ref)
        if (value := formula.value) is not None and not math.isnan(value):
            array[...], self._signs[cell(ref)] = value, 1 if value >= 0 else -1
            return
        positions, inside = {}, {}
        for k, axis in enumerate(grid.axes):
            if ref.spans[k]:
                cells = (
                    np.arange(store.padded[k]) - store.ghosts + axis.point_offset + (k == faces) / 2
                )
                positions[k] = np.mod(cells, axis.cells) if axis.periodic else cells
                inside[axis.name] = grid.along(
                    k, axis.position(np.clip(positions[k], 0, axis.cells))
                )
        array[...] = sample(formula, inside)
        self._signs[cell(ref)] = 1 if array.min() >= 0 else -1 if array.max() <= 0 else 0
        # The formula may be undefined outside the domain, so ghosts take its odd reflection.
        for k, cells in positions.items():
            axis = grid.axes[k]
            outside = np.flatnonzero((cells < 0) | (cells > axis.cells))
            mirror = 2 * np.clip(cells[outside], 0, axis.cells) - cells[outside]
            images = grid.along(k, axis.position(np.clip(mirror, 0, axis.cells)))
            margin = (slice(None),) * k + (outside,)
            with np.errstate(all="ignore"):
                array[margin] = 2 * array[margin] - sample(formula, inside | {axis.name: images})
        if math.isnan(array.min()):
            self._with_nan.add(ref)
