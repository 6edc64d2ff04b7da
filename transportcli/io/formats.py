"""Writers for CSV, NPZ and TOML. Equal values always give byte-identical files."""

from __future__ import annotations

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w
from pydantic_core import to_json

from transportcli.formula.operations import Array

_BLOCK_ROWS = 1 << 15  # CSV rows formatted at a time, which bounds the memory needed
# The exceptions that reading a damaged NPZ file can raise.
UNREADABLE = (
    OSError,
    LookupError,
    EOFError,
    ValueError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)
# The last bytes of a complete file of each type.
_ENDINGS = {
    ".png": b"IEND\xaeB`\x82",
    ".gif": b"\0;",
    ".csv": b"\n",
    ".toml": b"\n",
    ".html": b"</html>\n",
}


def intact(path: Path) -> bool:
    """True if a file that we wrote shows no truncation or corruption that its format can reveal."""
    try:
        if path.suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                return archive.testzip() is None
        with path.open("rb") as file:
            last = b""
            while block := file.read(1 << 20):
                if path.suffix in (".csv", ".toml", ".html", ".svg") and b"\0" in block:
                    return False
                last = last[-16:] + block
    except UNREADABLE:
        return False
    return any(last) and last.endswith(_ENDINGS.get(path.suffix, b""))


def _cell(value: Any) -> Any:
    """A value as a CSV cell.

    Text that a spreadsheet would run as a formula gets a leading quote.
    """
    if isinstance(value, bool):
        return str(value).lower()
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def _csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def write_table(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Write rows as CSV. The columns are all the keys, in order of first appearance."""
    headers = list(dict.fromkeys(key for row in rows for key in row))
    write_rows(path, [headers, *([row.get(key) for key in headers] for row in rows)])


def write_rows(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Write rows of cells as CSV, a block at a time."""
    with path.open("wb") as file:
        remaining = iter(rows)
        while block := _csv_bytes(islice(remaining, _BLOCK_ROWS)):
            file.write(block)


def write_columns(path: Path, columns: Mapping[str, Array], gap: bytes = b"NaN") -> None:
    """Write arrays as CSV columns, with the shortest digits that round-trip.

    The arrays are broadcast together and flattened with the last axis fastest. NaN is written as
    `gap`.
    """
    arrays = np.broadcast_arrays(*columns.values())
    layers = max(1, _BLOCK_ROWS * len(arrays[0]) // arrays[0].size)
    with path.open("wb") as file:
        file.write(_csv_bytes([columns]))
        for start in range(0, len(arrays[0]), layers):
            block = np.stack([array[start : start + layers] for array in arrays], axis=-1) + 0.0
            # Pydantic's JSON writer prints numbers ten times as fast as Python does.
            text = np.frombuffer(bytearray(to_json(block.ravel().tolist())), np.uint8)[1:]
            commas = np.flatnonzero(text == ord(","))
            text[commas[len(arrays) - 1 :: len(arrays)]] = text[-1] = ord("\n")
            file.write(text.data if gap == b"NaN" else text.tobytes().replace(b"NaN", gap))


def read_columns(path: Path) -> dict[str, Array]:
    """Read a file that `write_columns` wrote."""
    with path.open(encoding="utf-8", newline="") as file:
        headers = [name[1:] if _cell(name[1:]) == name else name for name in next(csv.reader(file))]
        rows = np.loadtxt(
            file, delimiter=",", ndmin=2, converters=lambda cell: float(cell or "nan")
        )
    return dict(zip(headers, rows.T, strict=True))


class Stack(NamedTuple):
    """An array that is supplied one layer at a time, so that it is never all in memory."""

    shape: tuple[int, ...]
    layers: Iterable[Array]


def write_npz(path: Path, arrays: Mapping[str, Array | Stack]) -> None:
    """Write float64 arrays as an uncompressed NPZ file with fixed timestamps."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(file, header)
                for layer in array.layers if isinstance(array, Stack) else [array]:
                    file.write(np.ascontiguousarray(layer, "<f8").data.cast("B"))


def to_toml(document: Mapping[str, Any]) -> str:
    """Format a document as TOML, with each short list on one line.

    The pattern cannot match inside a string, because tomli_w escapes line breaks there.
    """

    def joined(match: re.Match[str]) -> str:
        line = "[" + ", ".join(re.findall(r" +(.*),\n", match[1])) + "]"
        return line if len(line) <= 70 else match[0]

    return re.sub(r"\[\n((?: +[^ \]\n].*,\n)+) *\]", joined, tomli_w.dumps(dict(document)))
