"""The error of a whole field, by Richardson extrapolation of the differences between grids."""

from __future__ import annotations

import math

import numpy as np

from transportcli.diagnostics.norms_and_scales import norms
from transportcli.formula.operations import Array
from transportcli.mesh.transfer import interpolate, restrict, zero_in_solid
from transportcli.notices import Notice
from transportcli.results.summary import NORMS, EstimatedError
from transportcli.simulation.setup import SimulationSetup
from transportcli.verification import resolution_checks
from transportcli.verification.coarse_runs import GridRun, GridSequence
from transportcli.verification.richardson import extrapolate
from transportcli.verification.smoothness import inside_shocks

_ROUND_OFF = 1e-11  # relative to the field's magnitude: what many steps can accumulate
_SINGULAR_ORDER = 0.8  # a judgement: at a jump, all grids have about the same maximum error


class FieldError:
    """The error of one field. Its arrays lie on `grid`, the second finest of the sequence."""

    def __init__(self, setup: SimulationSetup, number: int, sequence: GridSequence) -> None:
        self.case, self.number, self.sequence = setup.case, number, sequence
        fine, middle, coarse = sequence.triplet
        far, self.grid = sequence.far, middle.grid

        def field_of(run: GridRun) -> Array:
            return np.nan_to_num(run.fields[number])

        def from_far(error: Array, run: GridRun) -> Array:
            if not error.any():
                return np.zeros(run.grid.shape)
            return np.nan_to_num(interpolate(error, far.grid, run.grid, 4))

        def change(finer: GridRun, run: GridRun, transferred: Array) -> Array:
            """The change that is due to the cells alone."""
            steps = sequence.time_growth(run) - sequence.time_growth(finer)
            difference = zero_in_solid(run.fields[number] - transferred, run.grid)
            return difference - from_far(steps * in_time, run)

        in_time = sequence.time_error(field_of)
        self.in_time = from_far(in_time, middle)
        self.other_errors = self.in_time + from_far(sequence.sampling_error(field_of), middle)
        self.transferred = self._transfer(fine, middle)
        self.first = change(fine, middle, self.transferred)
        second = change(middle, coarse, self._transfer(middle, coarse))
        self.changes = norms(middle.grid, self.first.copy()), norms(coarse.grid, second)
        self.trends = {
            norm: extrapolate(self.changes[0][norm], self.changes[1][norm], *sequence.refinement)
            for norm in NORMS
        }
        self.trend = self.trends["l1"]
        self.at_shocks = self._at_shocks(setup)
        self.pointwise = self._pointwise(self.trend.order)
        self.l1 = self.grid.integral(abs(self.pointwise))

    def _at_shocks(self, setup: SimulationSetup) -> Array | None:
        """The least error at the points inside shocks, if the field can have any.

        The true solution has no values between the two sides of a shock. Differences between grids
        miss that error if the shock lies on a point that they share.
        """
        field, main = self.case.fields[self.number], self.sequence.main
        if field.diffuses or not (field.flux or not setup.problem.storages[self.number].linear):
            return None
        return restrict(inside_shocks(main.fields[self.number]), main.grid, self.grid)

    def _transfer(self, run: GridRun, onto: GridRun) -> Array:
        """Values on a coarser grid. At a point source, only averages over cells are finite."""
        values, grid = run.fields[self.number], run.grid
        if grid.solid is None and resolution_checks.singular_points(self.case, self.number):
            return restrict(values, grid, onto.grid)
        return interpolate(values, grid, onto.grid)

    def _gain(self, order: float) -> float:
        """The main run's error, divided by the change between the two finest grids."""
        ratio = self.sequence.refinement[0][0]
        return 1 / (math.pow(ratio, order) - 1) + bool(self.sequence.finer)

    def _pointwise(self, order: float) -> Array:
        error = np.asarray(self._gain(order) * self.first + self.other_errors)
        least = self.at_shocks
        if least is None or self.grid.integral(least - abs(error)) <= 0:
            return error
        return np.asarray(np.copysign(np.maximum(least, abs(error)), error))

    @property
    def converges(self) -> bool:
        """True if the grids converge, or if most of the error does not come from the cells."""
        minor = self.changes[0]["l1"] < self.grid.integral(abs(self.other_errors))
        return self.trend.converges or minor

    @property
    def time_fraction(self) -> float:
        """The fraction of the L1 error that is due to the time step."""
        parts = self.in_time, self.pointwise - self.in_time
        in_step, in_space = (self.grid.integral(abs(part)) for part in parts)
        return in_step / (in_step + in_space or 1)

    def estimate(self, reason: Notice | None) -> EstimatedError:
        """`reason` says why the estimate is not reliable, if it is not."""
        errors = {}
        for norm, trend in self.trends.items():
            order = min(max(trend.order, _SINGULAR_ORDER), self.trend.order)
            errors[norm] = norms(self.grid, self._pointwise(order))[norm]
        main, near = self.sequence.main, self.sequence.near
        top = np.nanmax(abs(main.fields[self.number]))
        if resolution_checks.is_unbounded(self.case, self.number):
            # Beside the source, the error is about what its peak gains when the cells are halved.
            gain = abs(top - np.nanmax(abs(near.fields[self.number]))) / math.log2(near.ratio)
            errors["linf"] = max(errors["linf"], float(gain))
        exact = self.changes[0]["linf"] <= _ROUND_OFF * top
        return EstimatedError(
            errors["l1"],
            errors["l2"],
            errors["linf"],
            max=self._error_bar("max"),
            min=self._error_bar("min"),
            order=None if exact else round(self.trend.observed, 2),
            reliable=reason is None,
            reason=reason,
        )

    def _error_bar(self, name: str) -> float | None:
        """The error bar of the largest or smallest value. At a point source there is none."""
        sequence, (fine, middle, _) = self.sequence, self.sequence.triplet
        values, pick = sequence.main.fields[self.number], getattr(np, f"nan{name}")
        point = np.unravel_index(getattr(np, f"nanarg{name}")(values), values.shape)
        if resolution_checks.at_point_source(self.case, self.number, point):
            return None

        def extreme_of(run: GridRun) -> float:
            return float(pick(run.fields[self.number]))

        # Transferred to the coarser points, a run misses a narrow peak as that grid does.
        finest = fine.fields[self.number]
        transferred = np.clip(pick(self.transferred), np.nanmin(finest), np.nanmax(finest))
        in_time = sequence.time_error(extreme_of)
        change = extreme_of(middle) - transferred
        change -= in_time * (sequence.time_growth(middle) - sequence.time_growth(fine))
        error = self._gain(self.trend.order) * change + in_time
        missed = abs(extreme_of(fine) - transferred) / middle.ratio**2
        return float(self.trend.safety * abs(error + sequence.sampling_error(extreme_of)) + missed)
