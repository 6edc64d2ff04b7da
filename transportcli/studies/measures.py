"""Numbers that describe a field."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from transportcli.case.grid import Grid
from transportcli.formula.operations import Array

NORMS = ("l1", "l2", "linf")


def norms(grid: Grid, difference: Array) -> dict[str, float]:
    """The array is used as scratch space."""
    size = np.abs(difference, out=difference)
    largest = float(size.max())
    l1 = grid.integral(size)
    size /= largest or 1.0
    size *= size
    return {"l1": l1, "l2": largest * math.sqrt(grid.integral(size)), "linf": largest}


def extremes(grid: Grid, values: Array) -> dict[str, Any]:
    peak = np.unravel_index(values.argmax(), values.shape)
    place = {
        axis.name: float(axis.position(np.array(index + axis.first)))
        for axis, index in zip(grid.axes, peak, strict=True)
    }
    return {"min": values.min(), "max": values.max(), "max_at": place}


def total_variation(grid: Grid, values: Array) -> float:
    variation = 0.0
    for k, axis in enumerate(grid.axes):
        steps = np.diff(values, axis=k)
        jumps = np.abs(steps, out=steps).sum(axis=k, keepdims=True)
        if axis.periodic:
            jumps += abs(values.take([0], k) - values.take([-1], k))
        variation += grid.integral(jumps, skip=k)
    return variation


def strict(value: Any) -> Any:
    """As strict JSON holds it: plain types, with None for a number that is not finite."""
    if isinstance(value, Mapping):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, (list, tuple, np.ndarray)):
        return [strict(entry) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    return value
