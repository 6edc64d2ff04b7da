"""A lookup table that was read from a file, with its metadata and its saved form."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from transportcli.formula.operations import Array
from transportcli.formula.table_interpolation import Table
from transportcli.frozen import frozen_arrays
from transportcli.notices import Notice

# Codes that loggers commonly write for a missing value.
MISSING_CODES = (-999.0, -999.25, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -32768.0)
# A code counts as missing only below this multiple of the most negative real value (a heuristic).
_CODE_MARGIN = 2
_AXES = {
    "x": r"x|lon(g|gitude)?|east(ing)?",
    "y": r"y|lat(itude)?|north(ing)?",
    "z": r"z|depth|height|level|alt(itude)?|elev(ation)?",
    "t": r"t|time|date",
}


@frozen_arrays
class DataTable(Table):
    """A lookup table with the units, axis names and warnings that came from reading its file."""

    notes: tuple[Notice, ...] = ()
    # Warnings that apply only when a formula uses the table. For example, replicates are valid
    # observations, but do not define a function.
    notes_as_function: tuple[Notice, ...] = ()
    # The axis that each header names. Set only if the file's column order fixed the argument order.
    axes: tuple[str | None, ...] = ()
    # The UTC offset, in seconds, that was assumed for a time.start with no zone.
    start_offset: float | None = None
    # The units that the file states for the arguments and then for the values; "" if it has none.
    units: tuple[str, ...] = ()
    declared_unit: str | None = None  # the key `unit`; the values here are still in that unit
    # For the result of a run: by axis, the coordinates of the points that were in its solid.
    solid_points: tuple[Array, ...] = ()
    longitude: int | None = None  # the argument that is a longitude in degrees

    @cached_property
    def as_function(self) -> Table:
        """The table as formulas use it, with any longitude made continuous."""
        from transportcli.tables.longitudes import made_continuous

        return self if self.longitude is None else made_continuous(self, self.longitude)

    def mismatch(self, call_axes: Sequence[str | None]) -> str | None:
        """Return an error message if a call passes the axes in another order than the headers."""
        pairs = list(zip(self.axes, call_axes, strict=False))
        if not any(own and other and own != other and other in self.axes for own, other in pairs):
            return None
        return (
            f"the columns of the table {self.name} are in the order "
            f"{', '.join(name or '?' for name in self.axes)}; call it so, or give their order in "
            f"tables.{self.name}.columns"
        )


def axis_named(header: str) -> str | None:
    """Return the axis that a header names, such as "x" for "X (m)" or "Easting", or None."""
    word = re.split(r"[^a-z]", header.lower())[0]
    return next((axis for axis, names in _AXES.items() if re.fullmatch(names, word)), None)


def find_missing_codes(values: Array) -> Array:
    """Return the `MISSING_CODES` that occur in `values` and lie far below all the other values."""
    is_code = np.isin(values, MISSING_CODES)
    lowest = np.nanmin(values[~is_code], initial=0)
    codes = np.unique(values[is_code])
    return np.asarray(codes[codes < _CODE_MARGIN * lowest])


def identity(table: Table) -> bytes:
    """Return bytes that identify the table as a function, for the fingerprint of a case."""
    numbers = b"".join(np.asarray(a, "<f8").tobytes() for a in (*table.knots, table.values))
    if isinstance(table, DataTable) and table.declared_unit is not None:
        numbers += f"[{table.declared_unit}]".encode()
    if table.rules == ("linear",):
        return numbers
    return numbers + repr((table.rules, table.values.shape)).encode()


def saved_entry(table: Table, file: str, dated: bool) -> str | dict[str, Any]:
    """Return the [tables] entry that reads a saved copy of the table back unchanged.

    `dated` is true if the case sets time.start.
    """
    entry: dict[str, Any] = {}
    if table.rules[0] != "linear":
        entry["interpolation"] = table.rules[0]
    if len(table.knots) == 1 and dated:
        entry["dates"] = "none"
    if len(table.knots) > 1 and 1 in table.values.shape:
        entry["columns"] = [*"xyzt"[: len(table.knots)], "value"]
    if find_missing_codes(table.values).size:
        entry["missing"] = []
    if isinstance(table, DataTable) and table.declared_unit is not None:
        entry["unit"] = table.declared_unit
    return {"file": file, **entry} if entry else file
