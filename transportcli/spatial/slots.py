"""The form of a problem, apart from its data.

Each largest part of a formula that depends only on position, or on nothing, is replaced by a
*slot*: a placeholder for a coefficient array. Problems of the same form have the same kernels.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from transportcli.formula.expr import (
    ONE,
    ZERO,
    Expr,
    const,
    look_up,
    number,
    rewrite,
    substitute,
    symbol,
    walk,
)
from transportcli.formula.memo import memoised
from transportcli.formula.table_interpolation import Table
from transportcli.frozen import field_names
from transportcli.mesh.grid import AXES

# A slot that depends on position is a call of this table, with the slot's symbol and x, y and z.
_CALL = Table.series("slot", np.zeros(1), np.full(1, np.nan))
_SPACE = frozenset(AXES)


class Slots:
    """Separates records that hold formulas into their form, and the `contents` of their slots."""

    def __init__(self) -> None:
        self.contents: list[Expr] = []
        self._first: dict[Expr, int] = {}  # by formula, the number of its first slot

    def form(self, value: Any, numbers: bool = False) -> Hashable:
        """A key that is equal for records of the same form. With `numbers`, floats are data too."""
        if numbers and isinstance(value, float):
            value = const(value)
        if isinstance(value, Expr):
            skeleton, contents = _separated(value)
            if not contents:
                return value
            if value not in self._first:
                self._first[value] = len(self.contents)
                self.contents += contents
            return skeleton, self._first[value]
        if isinstance(value, (tuple, list)):
            return tuple([self.form(entry, numbers) for entry in value])
        kind: Any = type(value)
        if names := field_names(kind):
            return kind, *[self.form(getattr(value, name), numbers) for name in names]
        key: Hashable = value
        return key

    def lifted(self, value: Any, numbers: bool = False) -> Any:
        """A copy of a record whose `form` has been taken, with slots in place of its data."""
        if numbers and isinstance(value, float):
            return value if value in (0, 1) else self.lifted(const(value))
        if isinstance(value, Expr):
            skeleton, contents = _separated(value)
            own = range(len(contents))
            return substitute(
                skeleton, {slot(k): symbol(slot(self._first[value] + k)) for k in own}
            )
        if isinstance(value, (tuple, list)):
            return tuple(self.lifted(entry, numbers) for entry in value)
        kind: Any = type(value)
        if names := field_names(kind):
            return kind(**{name: self.lifted(getattr(value, name), numbers) for name in names})
        return value


def slot(index: int) -> str:
    """The name of a slot's symbol."""
    return f"slot {index}"


@memoised(1024)
def _separated(formula: Expr) -> tuple[Expr, tuple[Expr, ...]]:
    """The formula with slots that are numbered from 0, and their contents."""
    # These constants decide which terms a kernel has, so they belong to the form.
    powers = (node.args[1] for node in walk(formula) if node.op == "pow")
    kept = {ZERO, ONE, *(power for power in powers if (power.value or 0.5).is_integer())}
    contents: list[Expr] = []

    def replacement(node: Expr) -> Expr | None:
        if node in kept or not node.names <= _SPACE:
            return None
        contents.append(number(node))
        name = symbol(slot(len(contents) - 1))
        place = (symbol(axis) if axis in node.names else ZERO for axis in AXES)
        return look_up(_CALL, name, *place) if node.names else name

    return rewrite(formula, replacement), tuple(contents)


def filled(formula: Expr, contents: Mapping[str, Expr]) -> Expr:
    """The formula with the contents of its slots."""

    def replacement(node: Expr) -> Expr | None:
        if node.payload is _CALL:
            name, *place = node.args
            return substitute(contents[name.payload], dict(zip(AXES, place, strict=True)))
        return contents.get(node.payload) if node.op == "symbol" else None

    return rewrite(formula, replacement) if contents else formula
