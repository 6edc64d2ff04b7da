"""The arrangement of a run's figure: rows from top to bottom, some of which are grids of panels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Literal, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from transportcli.report.figures import legends
from transportcli.report.figures.legends import Legend

WIDTH = 11  # of the figure. All lengths here are in inches
WIDE, SQUARE = 0.3, 0.55  # the aspect ratios from which two and three maps share a row
_Y_AXIS = 1.0  # the width of the ticks and the label beside a panel


class Row(NamedTuple):
    """A part of the figure with its full width. `draw` returns entries for the figure's legend."""

    height: float
    draw: Callable[[SubFigure], Legend | None]


class Cell(NamedTuple):
    """One pair of axes. Neighbours of the same family share a grid.

    A series has a legend of its own, curves share one above the grid, and maps use the figure's.
    """

    family: Literal["series", "curves", "map"]
    draw: Callable[[Axes, float], Legend | None]  # also takes the width that it has
    labels: Sequence[str] = ()  # of its own legend, for which the grid leaves room
    aspect: float = 0  # of a map
    names: Sequence[str] = ()  # the axes of a map


def rows_of(parts: Iterable[Row | Cell]) -> Iterator[Row]:
    for family, group in groupby(parts, lambda part: isinstance(part, Cell) and part.family):
        members = list(group)
        yield from (part for part in members if isinstance(part, Row))
        if family:
            yield _grid([part for part in members if isinstance(part, Cell)])


def map_grid(count: int, aspect: float, limit: float) -> tuple[int, float]:
    """The number of columns for some maps, and their total height, which is at most `limit`."""
    fewest = min(count, 1 if aspect < WIDE else 2 if aspect < SQUARE or count == 4 else 3)

    def size(columns: int) -> float:
        """The height of one map, without its title and its axis."""
        rows = -(-count // columns)
        natural = (WIDTH / columns - (2 if columns == 1 else 1.3)) * aspect
        return min(natural, 3.6 if rows == 1 else 2.6, (limit - 0.45) / rows - 0.55)

    # Slightly smaller maps are worth it if they save a row.
    choices = range(fewest, min(count, 4) + 1)
    columns = max(choices, key=lambda columns: size(columns) / (-(-count // columns)) ** 0.4)
    return columns, -(-count // columns) * (max(size(columns), 0.5) + 0.55) + 0.45


def _grid(cells: Sequence[Cell]) -> Row:
    count, family = len(cells), cells[0].family
    columns = min(count, 2 if family == "series" or count <= 4 else 3 if count <= 9 else 4)
    if family == "map":
        columns, height = map_grid(count, max(c.aspect for c in cells), min(3 + 0.6 * count, 8))
    width, rows = WIDTH / columns - _Y_AXIS, -(-count // columns)
    if family == "map":
        height = min(height, 3.4 * rows) + 0.17 * rows * (columns > 2)
    else:
        lines = [
            legends.shape([legends.wrapped(s, width) for s in c.labels], width)[1] for c in cells
        ]
        height = legends.LINE * sum(max(lines[k : k + columns]) for k in range(0, count, columns))
        height += (
            rows * (2.4 if rows == 1 else 2.1)
            if family == "series"
            else 0.4 + rows * (3.2, 2.4, 2.1, 1.9)[columns - 1]
        )

    def draw(part: SubFigure) -> Legend:
        legend, grid = Legend(), part.add_gridspec(rows, columns)
        alike = family == "map" and len({tuple(cell.names) for cell in cells}) == 1
        for number, cell in enumerate(cells):
            alone = family == "series" and number == count - 1 and number % columns == 0
            axes = part.add_subplot(grid[-1, :] if alone else grid[number])
            legend |= cell.draw(axes, WIDTH - _Y_AXIS if alone else width) or {}
            if alike:
                outer_labels(axes, number, count, columns)
        if family == "map":
            return legend
        legends.above(part, WIDTH - _Y_AXIS, legend)
        return {}

    return Row(height, draw)


def outer_labels(axes: Axes, number: int, count: int, columns: int) -> None:
    """In a grid of maps of one region, keep the coordinates only at the left and at the bottom."""
    if number % columns:
        axes.set_ylabel("")
        axes.tick_params(which="both", labelleft=False)
    if number + columns < count:
        axes.set_xlabel("")
        axes.tick_params(which="both", labelbottom=False)


def message(text: str) -> Cell:
    """A panel that says why it is empty."""

    def draw(axes: Axes, width: float) -> None:
        axes.set_axis_off()
        axes.text(0.5, 0.5, legends.wrapped(text, width), ha="center", va="center", size=8.5)

    return Cell("series", draw)
