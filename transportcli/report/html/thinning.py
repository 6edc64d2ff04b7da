"""Subsampling of a curve or a map that keeps its peaks. Each value stays at its own coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from transportcli.formula.operations import Array, Indices

_PEAKS = 8  # the maxima of a map that are kept, and as many minima; a judgement
_MIN_POINTS = 8  # along an axis, however small the allowance is
_CURVE_COST = 3  # in values: a point of a thinned curve also stores its coordinate, in 64 bits


def thin(points: Sequence[Array], values: Array, count: int) -> tuple[list[Array], Array]:
    """Keep about `count` of the values on a grid with these `points`, and their coordinates."""
    if values.size <= count:
        return list(points), values
    if values.ndim == 1:
        kept = [_envelope(values, max(_MIN_POINTS, count // (2 * _CURVE_COST)))]
    else:
        kept = _rows_and_columns(values, count)
    return [axis[picks] for axis, picks in zip(points, kept, strict=True)], values[np.ix_(*kept)]


def _envelope(values: Array, blocks: int) -> Indices:
    """Min-max decimation: the two ends, and the lowest and the highest point of each block."""
    width = -(-values.size // blocks)
    table = np.pad(values, (0, -values.size % width), constant_values=np.nan).reshape(-1, width)
    starts = width * np.arange(len(table))
    extremes = [starts + _finite(sign * table).argmax(axis=1) for sign in (1, -1)]
    return np.unique(np.concatenate([[0, values.size - 1], *extremes]))


def _rows_and_columns(values: Array, count: int) -> list[Indices]:
    """Evenly spaced grid lines, and those through the largest local maxima and minima."""
    peaks = np.concatenate([_local_maxima(sign * values) for sign in (1, -1)])
    kept = []
    for k, size in enumerate(values.shape):
        other = values.shape[1 - k]
        lines = min(math.sqrt(count * size / other), count / min(other, _MIN_POINTS))
        lines -= len(set(peaks[:, k]))
        even = np.linspace(0, size - 1, max(_MIN_POINTS, int(lines))).round().astype(int)
        kept.append(np.union1d(even, peaks[:, k]))
    return kept


def _local_maxima(values: Array) -> Indices:
    """The indices [point, axis] of the highest local maxima. A plateau counts at one corner."""
    padded = np.pad(_finite(values), 1, constant_values=-np.inf)
    centre = padded[1:-1, 1:-1]
    above = (centre > padded[:-2, 1:-1]) & (centre > padded[1:-1, :-2])
    above &= (centre >= padded[2:, 1:-1]) & (centre >= padded[1:-1, 2:])
    return np.argwhere(above)[np.argsort(-centre[above], kind="stable")[:_PEAKS]]


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, -np.inf)
