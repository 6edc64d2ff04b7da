"""The error bar of any reported number, from its values on other grids."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from transportcli import notices
from transportcli.formula.operations import Array
from transportcli.results.reported import ReportedNumber
from transportcli.verification.coarse_runs import GridRun, GridSequence
from transportcli.verification.estimates import ErrorBar
from transportcli.verification.richardson import extrapolate

_ROUND_OFF = 1e-9  # of a peak: the least error that its value is taken to have
# The slowest divergence is that of log(cells), which gains at least this fraction of itself when
# up to a million cells are doubled.
_GROWTH = 0.05
_UNBOUNDED = ("value", "dose", "rate", "total")  # The run, domain or budget bounds the rest.
_INTEGRALS = {"source", "sources", "wells"}  # rates in a budget that involve no gradient


def error_bar(number: ReportedNumber, scale: float, sequence: GridSequence) -> ErrorBar:
    """The grid convergence index of a number. Its error is compared with `scale`.

    The errors from the cells, from the time step and from sampling a rough initial condition are
    added, because they have different orders and may cancel by accident.
    """

    def value(run: GridRun) -> float:
        found = run.numbers.get(".".join(number.keys))
        return math.nan if found is None else found

    exists = [math.isfinite(value(run)) for run in sequence.triplet]
    if not any(exists):
        return ErrorBar(scale)
    if not (exists[0] and exists[1]):
        return ErrorBar(scale, reason=notices.accuracy.close_to_threshold(), converges=False)
    in_time, sampling = (
        error if math.isfinite(error) else 0.0
        for error in (sequence.time_error(value), sequence.sampling_error(value))
    )
    fine, middle, coarse = (
        value(run) - in_time * sequence.time_growth(run) for run in sequence.triplet
    )
    # If the coarsest grid lacks the number, no convergence is observed.
    trend = extrapolate(middle - fine, coarse - middle if exists[2] else 0, *sequence.refinement)
    error = trend.error + abs(in_time) + abs(sampling)
    size = trend.safety * error + (abs(middle - fine) if sequence.finer else 0)
    bounded = number.kind not in _UNBOUNDED or _INTEGRALS.intersection(number.keys[2:4])
    if trend.diverges and not bounded and _keeps_growing(value, scale, sequence):
        return ErrorBar(scale, reason=notices.accuracy.grows_on_finer_grids(), converges=False)
    if size > scale and not trend.converges:
        return ErrorBar(scale, reason=notices.accuracy.not_converging(), converges=False)
    monotone = trend.converges and not trend.oscillates
    order = trend.order if trend.is_asymptotic else sequence.space_order
    time_fraction = abs(in_time) / (error or 1)
    return ErrorBar(scale, size, None, monotone, trend.is_asymptotic, order, time_fraction)


def _keeps_growing(value: Callable[[GridRun], float], scale: float, sequence: GridSequence) -> bool:
    runs = (sequence.far, sequence.near, sequence.main, sequence.triplet[0])
    return all(
        abs(value(fine)) - abs(value(run)) >= _GROWTH * scale * math.log2(run.ratio / fine.ratio)
        for run, fine in itertools.pairwise(runs)
    )


def peak_time_bar(
    bar: ErrorBar, time: float, peak_error: float | None, times: Array, values: Array, dt: float
) -> ErrorBar:
    """Widen the grid convergence index of a peak's time, from the series that has the peak.

    A peak with a curvature moves smoothly with the error, so extrapolation applies, but it is
    sampled only once in a step. On a plateau, or among equal peaks, an overshoot that all grids
    share may set the time. Any time at which the series is within `peak_error` of its peak may
    then be the true one. The width at a depth d below the peak tells the two apart: it grows as
    sqrt(d) for a parabola and not at all for a plateau, so the limit is put at the power 1/4.
    `dt` is the longest time between samples, or 0 if the other runs sample at other times.
    """
    if not np.isfinite(values).all():
        return bar
    depth = max(peak_error or 0, _ROUND_OFF * abs(values.max()))
    (first, last), deeper = (_times_above(times, values, values.max() - d * depth) for d in (1, 4))
    width = max(time - first, last - time)
    if width > (bar.size or 0) and (last - first) * 4**0.25 > deeper[1] - deeper[0]:
        return ErrorBar(bar.scale, width, is_flat=True)
    if bar.size is None or not (bar.size or times[0] < time < times[-1]):
        return bar
    index = int(np.searchsorted(times, time))
    half_step = min(dt, float(np.diff(times[max(index - 1, 0) : index + 2]).max(initial=0))) / 2
    size = bar.size + half_step
    in_time = bar.time_fraction * bar.size + half_step
    return bar._replace(size=size, time_fraction=in_time / (size or 1))


def _times_above(times: Array, values: Array, level: float) -> tuple[float, float]:
    """The first and the last time at which a piecewise linear series is at or above a level."""
    (inside,) = np.nonzero(values >= level)

    def crossing(index: int, outward: int) -> float:
        pair = [np.clip(index + outward, 0, len(times) - 1), index]
        return float(np.interp(level, values[pair], times[pair]))

    return crossing(inside[0], -1), crossing(inside[-1], 1)
