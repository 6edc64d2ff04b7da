"""Two columns of measured data, as spreadsheets save them."""

from __future__ import annotations

import csv
import math
import re

import numpy as np

from transportcli.case.errors import Invalid
from transportcli.formula.operations import Table

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def parse_table(name: str, text: str) -> Table:
    lines = [
        (number, line.replace("−", "-"))
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(' \t,;"\u00a0') and not line.lstrip().startswith("#")
    ]
    separator = _separator([line for _, line in lines[-20:]])
    rows: list[tuple[int, list[str]]] = []
    for number, line in lines:
        cells = _cells(line, separator)
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        if len(cells) == 2 and all(numeric):
            rows.append((number, cells))
        elif len(cells) > 2 and all(numeric):
            raise Invalid(
                f"line {number} has {len(cells)} columns; keep two, "
                "and separate them with ; if the numbers have decimal commas"
            )
        elif rows or (separator and len(cells) < 3 and any(numeric[:1]) and line != cells[0]):
            raise Invalid(f"line {number} is not two numbers: {line[:40]!r}; mend or remove it")
    if len(rows) < 2:
        raise Invalid("it has fewer than two rows of two numbers; give one point on each line")
    _check_commas(rows, separator)
    values = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    direction = math.copysign(1, values[-1, 0] - values[0, 0])
    wrong = ~np.isfinite(values).all(axis=1)
    wrong[1:] |= ~(direction * np.diff(values[:, 0]) > 0)
    if wrong.any():
        raise Invalid(
            f"line {rows[int(wrong.argmax())][0]} repeats a point, is out of order or is too "
            "large; sort the first column, and give a jump as two close points"
        )
    x, y = np.ascontiguousarray(values[:: int(direction)].T)
    return Table(name, x, y)


def _separator(lines: list[str]) -> str:
    """The sign between the columns; empty for spaces."""

    def rows(separator: str) -> int:
        split = (_cells(line, separator) for line in lines)
        return sum(len(cells) > 1 and all(map(_NUMBER.fullmatch, cells)) for cells in split)

    return max([";", "\t", ",", "|", ""], key=rows)


def _cells(line: str, separator: str) -> list[str]:
    if not separator:
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    # French spreadsheets group thousands with a no-break space.
    cells = [re.sub("[\u00a0\u202f]", "", cell).strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _check_commas(rows: list[tuple[int, list[str]]], separator: str) -> None:
    """Refuse a comma that could be a decimal sign or could group thousands."""
    cells = [(number, cell) for number, row in rows for cell in row]
    commas = [(number, cell) for number, cell in cells if "," in cell]
    if not commas:
        return
    mixed = any("." in cell for _, cell in cells)
    doubtful = separator != ";" and all(_MAY_BE_THOUSANDS.fullmatch(cell) for _, cell in commas)
    if mixed or doubtful:
        number, cell = commas[0]
        raise Invalid(
            f'line {number}: the comma in "{cell}" may be a decimal comma or may group '
            "thousands; save the numbers with decimal points and no grouping"
        )
