"""Labels on a map, placed one by one where they cover no marker and no other label.

Their places are chosen once the layout is known. All lengths here are in points.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from transportcli.formula.operations import Array
from transportcli.report.figures import style

_HALO: Any = [withStroke(linewidth=2, foreground="black", alpha=0.7)]
_MARKER, _CLEAR = 4.5, 8  # the half-width of a marker; a gap beyond which any place is as good
_CANDIDATES = 80  # the points of a line at which its label is tried
_BESIDE = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (0, 1.3), (0, -1.3), (1.2, 0), (-1.2, 0)])
# By panel, the centre and the half-widths of each box that is in use.
_taken = WeakKeyDictionary[Axes, list[Array]]()
_named = WeakKeyDictionary[object, set[object]]()


def _in_points(axes: Axes, positions: Any) -> Array:
    return np.asarray(axes.transData.transform(positions) * 72 / axes.figure.dpi)


def _gaps(axes: Axes, centres: Array, half: Array) -> Array:
    """The gap from a box at each centre to the nearest box or edge; negative if they overlap."""
    low, high = axes.bbox.get_points() * 72 / axes.figure.dpi
    gaps = np.minimum(centres - half - low, high - centres - half).min(axis=1)
    if boxes := _taken.setdefault(axes, []):
        others, halves = np.split(np.array(boxes), 2, axis=1)
        apart = (abs(centres[:, None] - others) - half - halves).max(axis=2)
        gaps = np.minimum(gaps, apart.min(axis=1))
    return np.asarray(np.nan_to_num(gaps, nan=-np.inf))


def _text(axes: Axes, label: str, size: float, **props: Any) -> tuple[Any, Array]:
    """A label that is not yet in its place, and its half-width and half-height."""
    text = axes.annotate(label, (0, 0), (0, 0), textcoords="offset points", annotation_clip=False)
    text.set(ha="center", va="center", size=size, in_layout=False, **props)
    return text, np.array(
        [36 * style.text_width(label, size), 0.6 * size * (1 + label.count("\n"))]
    )


def reserve(axes: Axes, line: Array, half: float = _MARKER) -> None:
    """Keep the labels that are added later away from a marker, or from the points of a line."""

    def take() -> None:
        centres = _in_points(axes, line)
        _taken.setdefault(axes, []).extend(np.pad(centres, ((0, 0), (0, 2)), constant_values=half))

    style.after_layout(take)


def is_new(axes: Axes, key: object) -> bool:
    """True only for the first map in a row that asks, so that a name is written once."""
    seen = _named.setdefault(axes.figure, set())
    count = len(seen)
    seen.add(key)
    return len(seen) > count


def beside(axes: Axes, label: str, anchors: Any) -> None:
    """Write a name beside one of the anchors: the first with room, if any has."""
    text, half = _text(axes, style.plain(label, 24), 8, color="white", zorder=6, path_effects=_HALO)

    def place() -> None:
        offsets = _BESIDE * (half + _MARKER)
        centres = (_in_points(axes, anchors)[:, None] + offsets).reshape(-1, 2)
        gaps = _gaps(axes, centres, half)
        best = int(np.minimum(gaps, -0.01).argmax())
        text.xy, text.xyann = anchors[best // len(offsets)], offsets[best % len(offsets)]
        text.set_visible(bool(gaps[best] > -half[1]))  # A slight overlap is better than no name.
        _taken[axes].extend([np.r_[centres[best], half]] * text.get_visible())

    style.after_layout(place)


def on_line(axes: Axes, label: str, lines: Sequence[Array], colour: str, ground: Any) -> None:
    """Write a value across a contour, on the colour `ground`; leave it out if there is no room."""
    box = {"facecolor": ground, "edgecolor": "none", "pad": 0.6}
    text, half = _text(axes, style.plain(label), 7.5, color=colour, zorder=4.5, bbox=box)

    def place() -> None:
        # A label would hide a contour that is not much larger than itself.
        large = [line for line in lines if (np.ptp(_in_points(axes, line), 0) > 4 * half[0]).any()]
        if large:
            points = np.concatenate(large)
            points = points[:: 1 + len(points) // _CANDIDATES]
            centres = _in_points(axes, points)
            gaps = _gaps(axes, centres, half)
            best = int(np.minimum(gaps, _CLEAR).argmax())
            if gaps[best] > 1:
                text.xy = points[best]
                _taken[axes].append(np.r_[centres[best], half + _CLEAR / 2])
                return
        text.set_visible(False)

    style.after_layout(place)
