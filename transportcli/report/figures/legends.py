"""Legends that lie outside the data, in as many columns as fit."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from transportcli.report.figures import style

Legend = dict[str, Artist]  # the handles of a legend, by label
_HANDLE, LINE = 0.46, 0.19  # in inches: the width of a handle with its gaps, and a line's height
_SPACING: Any = {"columnspacing": 1.2, "handlelength": 1.9, "handletextpad": 0.6}


def wrapped(label: str, width: float) -> str:
    """A user's text as a label, for a legend that is `width` inches wide."""
    return style.fitted(label, width - _HANDLE, 8.5)


def shape(labels: Collection[str], width: float) -> tuple[int, int]:
    """The columns and the lines of the flattest legend that is at most `width` inches wide."""
    sizes = np.array([(_HANDLE + style.text_width(s), 1 + s.count("\n")) for s in labels])
    for rows in range(1, len(labels) + 1):
        columns = np.array_split(sizes, -(-len(labels) // rows))
        if len(columns) == 1 or sum(column[:, 0].max() for column in columns) <= width:
            return len(columns), int(max(column[:, 1].sum() for column in columns))
    return 1, 0


def entries(axes: Axes) -> Legend:
    handles, labels = axes.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def _add(owner: Axes | FigureBase, legend: Legend, width: float, **options: Any) -> Any:
    columns = shape(legend, width)[0]
    box = owner.legend(list(legend.values()), list(legend), ncols=columns, **_SPACING, **options)
    for line in box.get_lines():  # A failed run is drawn too thin to show its colour here.
        line.set_linewidth(max(line.get_linewidth(), 1))
    return box


def above(owner: Axes | FigureBase, width: float, legend: Legend | None = None) -> None:
    """Add a legend above a panel or a row of panels. By default it lists the panel's curves."""
    if isinstance(owner, Axes):
        if legend := legend or entries(owner):
            _add(owner, legend, width, loc="lower center", bbox_to_anchor=(0.5, 1), borderaxespad=0)
    elif legend:
        _add(owner, legend, width, loc="outside upper center")


def below(figure: Figure, legend: Legend, note: str = "") -> float:
    """Make the figure taller, for a legend and a note at its foot. Return the added inches."""
    width, height = figure.get_size_inches()
    note = style.fitted(note, width - 0.3, 8.5, 4)
    floor = 0.06 + 0.15 * (1 + note.count("\n")) if note else 0
    added = floor + (0.12 + LINE * shape(legend, width - 0.3)[1] if legend else 0)
    figure.set_size_inches(width, height + added)
    if note:
        figure.text(
            0.5, 0.06 / (height + added), note, size=8.5, color="dimgrey", ha="center", va="bottom"
        )
    if legend:
        anchor = 0.5, floor / (height + added)
        _add(figure, legend, width - 0.3, loc="lower center", bbox_to_anchor=anchor)
    engine: Any = figure.get_layout_engine()
    if engine:
        engine.set(rect=(0, added / (height + added), 1, height / (height + added)))
    return added
