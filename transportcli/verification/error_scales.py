"""What an error is compared with, and which results matter enough for a warning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from transportcli.diagnostics.norms_and_scales import field_range, norm_scales, volume
from transportcli.formula.operations import Array
from transportcli.results.reported import ReportedNumber, reported_numbers
from transportcli.results.summary import NORMS, HasNorms, RunSummary
from transportcli.simulation.setup import SimulationSetup
from transportcli.timestepping.run_state import RunState

# These fractions are judgements.
_WASHED_OUT = 0.01  # of the highest value that a field has had, and of the mass that it was given
_ROUND_OFF = 1e-9
_MINOR = 0.1  # of a typical size: a smaller result needs no relative accuracy of its own
_NEGLIGIBLE = 1e-6  # the same, for a result that the case names as an answer
_LEADING = ("peak", "first_above", "means", "load")  # the keys that lead if no answer is named


class FieldScale(NamedTuple):
    norms: Mapping[str, float]  # by norm, what an error is divided by
    span: float  # the range at the end
    highest: float  # the largest magnitude seen during the run
    washed_out: bool  # nearly all of it has left the domain or decayed

    def relative(self, errors: HasNorms) -> dict[str, float]:
        return {norm: errors.norm(norm) / scale for norm, scale in self.norms.items()}


def field_scale(
    setup: SimulationSetup, progress: RunState, summary: RunSummary, number: int, values: Array
) -> FieldScale:
    """The scales of a field at the end. `values` are the exact solution if that is known."""
    name, bounds = setup.case.fields[number].name, setup.scan.ranges[number]
    result, peaks = summary.fields[name], [own[name].peak for own in summary.probes.values()]
    low = min(progress.lowest[number], bounds.low)
    high = max(progress.highest[number], bounds.high, *peaks)
    highest, budget = max(high, -low), result.budget
    if setup.case.grid.well_mixed:  # One value has no range, and may pass through 0.
        size = max(highest, float(abs(values).max())) or 1.0
        return FieldScale(dict.fromkeys(NORMS, size), size, size, False)
    noise = _ROUND_OFF * highest * volume(setup.case.grid)
    supplied = max(abs(budget.initial), budget.inflow, budget.outflow, abs(budget.source), noise)
    # A plume that has only spread keeps its mass, and a wave that was damped has both signs.
    washed_out = bool(
        max(np.nanmax(abs(values)), result.max, -low) < _WASHED_OUT * high
        and abs(result.mass) < _WASHED_OUT * supplied
        and not budget.rates
    )
    span = max(field_range(setup.scan, number, values), _WASHED_OUT * highest * washed_out)
    return FieldScale(norm_scales(setup.case.grid, values, span), span, highest, washed_out)


def leading_numbers(summary: RunSummary) -> dict[str, ReportedNumber]:
    """The named answers; or if there are none, the main results at probes and sections."""
    numbers = reported_numbers(summary)
    if summary.answers:
        return {answer.path: numbers[answer.path] for answer in summary.answers.values()}
    keys = (*_LEADING, "final_rate") if summary.steady_solve else _LEADING
    return {
        path: number
        for path, number in numbers.items()
        if number.keys[0] in ("probes", "sections")
        and number.keys[3] in keys
        and (number.field in summary.fields or number.field in summary.thresholds)
    }


def number_scale(
    setup: SimulationSetup,
    summary: RunSummary,
    fields: Sequence[FieldScale],
    number: ReportedNumber,
) -> float:
    """The magnitude of a number, but at least a small part of what is typical for its kind.

    A value on a large background, such as a temperature in kelvin, counts from that background.
    """
    named = any(answer.path == ".".join(number.keys) for answer in summary.answers.values())
    size, typical, duration = abs(number.value or 0), 0.0, summary.time or 1
    result = summary.fields.get(number.field) or summary.derived.get(number.field)
    if number.kind in ("value", "dose") and result:
        typical = result.max - result.min
        if number.field in summary.fields:
            index = list(summary.fields).index(number.field)
            typical = fields[index].highest if named else fields[index].span
            if number.kind == "value" and number.keys[0] == "probes":
                size = min(size, abs((number.value or 0) - setup.scan.ranges[index].low))
                size = max(size, _MINOR * min(fields[index].span, abs(number.value or 0)))
        typical = min(typical, abs(summary.thresholds.get(number.field) or typical))
        typical *= duration if number.kind == "dose" else 1
    elif number.kind in ("mass", "rate"):
        budget = summary.fields[number.field].budget
        typical = max(abs(budget.initial), budget.inflow, budget.outflow, abs(budget.source))
        typical /= duration if number.kind == "rate" and not budget.rates else 1
    elif number.kind == "time":
        size = max(size, _MINOR**2 * duration)
    elif number.kind == "length":  # The origin of a coordinate is arbitrary.
        length = max(axis.length for axis in setup.case.grid.axes)
        size = min(max(size, _MINOR * length), length)
    return max(size, typical * (_NEGLIGIBLE if named else _MINOR)) or 1.0
