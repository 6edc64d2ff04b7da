"""The text summary of an ensemble."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from transportcli.model.case import Case
from transportcli.model.plot_options import PlotOptions
from transportcli.model.timing import SteadyTiming
from transportcli.report.text.answers import date_text
from transportcli.report.text.blocks import Block, Fact, Facts, Line
from transportcli.report.wording import number, with_error
from transportcli.results.ensemble import (
    QUANTILES,
    AnswerStatistics,
    EnsembleSummary,
    ExceedanceProbability,
)
from transportcli.results.units import units_of

_MAX_CAUSES = 6


def options_of(case: Case) -> PlotOptions:
    return replace(case.plot_options, units=units_of(case))


def absent_word(answer: AnswerStatistics) -> str:
    """The word for an answer that does not exist."""
    return "never" if answer.path.endswith(".first_above") else "none"


def chance_text(probability: float) -> str:
    """A probability in per cent, with enough digits to tell it from 0% and from 100%."""
    nearest_end = min(probability, 1 - probability)
    decimals = max(1, -math.floor(math.log10(nearest_end)) - 1) if nearest_end > 0 else 0
    return f"{probability:.{decimals}%}"


def answer_label(case: Case, name: str) -> str:
    """The name of an answer, or words for a result that the case did not name."""
    if case.output.answers or not name.startswith("probes.") or ".means." in name:
        return name
    probe, field, key = name.removeprefix("probes.").rsplit(".", 2)
    final = "steady value" if isinstance(case.time, SteadyTiming) else "final value"
    words = {"peak": "peak", "final": final, "first_above": "arrival time"}[key]
    return f"{words} of {field}" + f" at {probe}" * (not case.grid.well_mixed)


def format_ensemble(case: Case, summary: EnsembleSummary) -> Iterator[Block]:
    """The answers and the probabilities, each with its three kinds of uncertainty."""
    options, good = options_of(case), summary.samples - summary.failed
    failures = f"; {summary.failed} FAILED" * bool(summary.failed)
    head = f"{summary.samples} members with uncertain {', '.join(summary.parameters)}{failures}"
    yield Line(head, "" if summary.passed else "bad")
    if not good:
        return
    source = "time step" if case.grid.well_mixed else "grid"
    unknown = "not estimated" if case.output.estimate is False else "not known"
    for probe, fields in summary.exceedance.items():
        for name, result in fields.items():
            when = "" if isinstance(case.time, SteadyTiming) else " during the run"
            place = f" at {probe}" * (not case.grid.well_mixed)
            title = f"{name} above {options.amount(name, result.threshold)}{place}{when}"
            yield Facts(list(_exceedance_rows(result, good, source, unknown)), title)
    for name, answer in summary.answers.items():
        rows = _AnswerText(answer, options, case.time.end).rows(good, source, unknown)
        yield Facts(list(rows), answer_label(case, name))
    fix = "shorter steps reduce" if case.grid.well_mixed else "a finer grid reduces"
    yield Line("")
    yield Line(
        "The 90% range comes from the uncertain parameters. More samples reduce the sampling error "
        f"(95% confidence), and {fix} the {source} error."
    )


def _exceedance_rows(
    result: ExceedanceProbability, good: int, source: str, unknown: str
) -> Iterator[Fact]:
    count = f"{result.members} of {good} members"
    yield Fact("probability", f"{chance_text(result.probability)} ({count})")
    yield Fact("sampling error", "between " + " and ".join(map(chance_text, result.interval)))
    text = f"+/- {number(100 * result.numerical_error, 2)} percentage points"
    if not result.numerical_error > 0:
        text = unknown if result.numerical_error else "too small to change the count"
    yield Fact(f"{source} error", text)
    if (end := result.at_end).members != result.members:
        interval = " and ".join(map(chance_text, end.interval))
        yield Fact("still at the end", f"{chance_text(end.probability)} (between {interval})")


class _AnswerText:
    def __init__(self, answer: AnswerStatistics, options: PlotOptions, duration: float) -> None:
        self._answer, self._options, self._duration = answer, options, duration

    def _value(self, value: float) -> str:
        answer = self._answer
        if math.isnan(value):
            return absent_word(answer)
        spread = answer.p95 - answer.p05  # A narrow range needs more digits to show at all.
        digits = 2 + math.ceil(math.log10(abs(value) / spread)) if value and spread > 0 else 0
        text = self._options.amount(answer.quantity, value, min(max(digits, 4), 9))
        is_instant = answer.quantity == "t" and not answer.path.endswith(".time_above")
        if is_instant and (calendar := self._options.calendar):
            text += f" ({date_text(calendar, value, self._duration)})"
        return text

    def _errors(self, errors: Sequence[float], unknown: str) -> str:
        """The errors of the three quantiles. Those that do not exist have none."""
        unit, parts = self._options.display(self._answer.quantity, difference=True), []
        for (key, level), error in zip(QUANTILES.items(), errors, strict=True):
            if not math.isnan(self._answer.quantile(key)[0]):
                size = unknown if math.isnan(error) else f"+/- {number(unit.shown(error), 2)}"
                parts.append(f"{size} ({'median' if level == 0.5 else f'{level:.0%}'})")
        return unknown if all(map(math.isnan, errors)) else ", ".join(parts)

    def rows(self, good: int, source: str, unknown: str) -> Iterator[Fact]:
        answer, options = self._answer, self._options
        if answer.sd == 0:
            error = answer.numerical_error
            value = with_error(
                options, answer.quantity, answer.p50, error if error > 0 else None, 4
            )
            yield Fact("in every member", value)
            return
        yield Fact("median", self._value(answer.p50))
        if answer.missing < good:
            yield Fact("90% range", f"{self._value(answer.p05)} to {self._value(answer.p95)}")
        if answer.missing:
            label = "never happens" if absent_word(answer) == "never" else "does not exist"
            share = chance_text(answer.missing / good)
            when = " during the run" * (absent_word(answer) == "never")
            yield Fact(label, f"in {answer.missing} of {good} members ({share}){when}")
        elif answer.sd > 0:
            unit = options.display(answer.quantity, difference=True)
            mean = with_error(options, answer.quantity, answer.mean, answer.mean_error)
            yield Fact("mean", f"{mean}; standard deviation {number(unit.shown(answer.sd), 3)}")
        if answer.cut_short:
            yield Fact("cut short", f"a longer run could raise it in {answer.cut_short} members")
        if not all(math.isnan(answer.quantile(key)[0]) for key in QUANTILES):
            sampling = [answer.quantile(key)[1] for key in QUANTILES]
            yield Fact("sampling error", self._errors(sampling, "not known"))
            numerical = [answer.numerical_errors[key] for key in QUANTILES]
            yield Fact(f"{source} error", self._errors(numerical, unknown))
        shares = {name: share for name, share in answer.sensitivity.items() if share >= 0}
        if ranked := sorted(shares, key=shares.__getitem__, reverse=True)[:_MAX_CAUSES]:
            text = ", ".join(f"{name} {shares[name]:.0%}" for name in ranked)
            of = "the variance" + " of its rank" * (answer.sensitivity_of == "ranks")
            yield Fact("sensitivity", f"{text} of {of}")
