"""The error estimates of a run. `error_estimate` computes them, for the runs that need them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from transportcli.formula.operations import Array
from transportcli.mesh.grid import Grid
from transportcli.mesh.transfer import interpolate
from transportcli.notices import Notice
from transportcli.results.summary import EstimatedError

# The relative errors that give a warning. All are judgements. An estimate may be too low, and an
# error bar is usually a few times the true error.
LARGE_ERROR, LARGE_ESTIMATE, LARGE_BAR = 0.05, 0.03, 0.05


class ErrorBar(NamedTuple):
    """The error bar of one reported number: its true error is very likely below `size`."""

    scale: float  # the relative error is size/scale
    size: float | None = None  # None if there is a `reason`, or if no grid has the number
    reason: Notice | None = None
    converges: bool = True  # and does so monotonically
    is_asymptotic: bool = False  # the observed order is the formal one
    order: float | None = None  # at which the bar should fall on finer grids
    time_fraction: float = 0  # of the error, the part that is due to the time step
    is_flat: bool = False  # it is the time of a flat peak
    is_singular: bool = False  # the true value is infinite

    @property
    def relative(self) -> float:
        return math.inf if self.reason else (self.size or 0) / self.scale


@dataclass
class ErrorEstimates:
    """The estimates of one run, mostly by the number of the field."""

    fields: dict[int, EstimatedError] = field(default_factory=dict)
    bars: dict[str, ErrorBar] = field(default_factory=dict)  # by path in the summary
    errors: dict[int, tuple[Grid, Array]] = field(default_factory=dict)  # at each point
    time_fraction: dict[int, float] = field(default_factory=dict)  # of the error, by field
    orders: dict[int, float] = field(default_factory=dict)  # to be expected on finer grids
    # For unreliable fields: the L1 difference between grids, or inf if the input is not resolved.
    unconverged: dict[int, float] = field(default_factory=dict)
    warning: Notice | None = None  # if a failed coarse-grid run left no estimate

    def band(self, number: int, grid: Grid) -> Array:
        """The magnitude of a field's estimated error at each point of `grid`."""
        coarse, error = self.errors[number]
        return grid.in_domain(np.nan_to_num(interpolate(abs(error), coarse, grid, 2)))
