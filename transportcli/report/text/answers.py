"""The rows of a run's summary for answers, thresholds, doses, running means and sections."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

from transportcli.model.calendar import Calendar
from transportcli.model.plot_options import PlotOptions
from transportcli.report.text.blocks import Block, Fact, Line, Table
from transportcli.report.wording import with_error
from transportcli.results.reported import ReportedNumber, numbers_in
from transportcli.results.start_time import is_instant
from transportcli.results.summary import RunSummary

_DIGITS = 4
_COLUMNS = 3  # of answers in one table, so that it fits a terminal
_TINY_ERROR = "with an error below the last digit"
_STILL_ABOVE = "still above the threshold at the end of the run"


def date_text(calendar: Calendar, time: float, duration: float) -> str:
    """The date of an instant with its zone, to at least 1% of the duration of the run."""
    return f"{calendar.text(time, duration / 100)} {calendar.zone}".rstrip()


class ResultsText:
    """Formats the numbers of one summary, each with its unit and its error bar."""

    def __init__(self, summary: RunSummary, options: PlotOptions) -> None:
        self._summary, self._options = summary, options

    @cached_property
    def _by_path(self) -> dict[str, ReportedNumber]:
        return numbers_in(self._summary)

    def _amount(self, *keys: str) -> str:
        number = self._by_path[".".join(keys)]
        digits = self._digits(number)
        return with_error(self._options, number.unit_key, number.value, number.error, digits)

    def _digits(self, number: ReportedNumber) -> int:
        """Enough digits to tell cells or steps apart, however far away the origin is."""
        spacings = dict(zip("xyz", self._summary.grid.dx, strict=False), t=self._summary.dt)
        spacing, size = spacings.get(number.unit_key), abs(number.value or 0)
        if not spacing or not spacing < size < math.inf:
            return _DIGITS
        return max(_DIGITS, math.ceil(math.log10(size / spacing)) + 1)

    def _level(self, name: str) -> str:
        return self._options.amount(name, self._summary.thresholds.get(name))

    def answers(self) -> Iterator[Fact]:
        """The named answers. An instant also has its date, if the options have a calendar."""
        summary, calendar = self._summary, self._options.calendar
        for name, answer in summary.answers.items():
            text, remarks = self.answer_parts(name)
            if calendar and answer.value is not None and is_instant(self._by_path[answer.path]):
                duration = summary.time - (summary.t0 or 0)
                text += f" ({date_text(calendar, answer.value, duration)})"
            for remark in remarks:
                text += f", {remark}" if remark == _TINY_ERROR else f" ({remark})"
            yield Fact(name, text)

    def answer_parts(self, name: str) -> tuple[str, list[str]]:
        """The value of an answer with its error bar, and any remarks on it."""
        path = self._summary.answers[name].path
        number = self._by_path[path]
        text = self._amount(path) if number.value is not None else "none"
        tiny = bool(number.value and number.error is not None and "+/-" not in text)
        return text, list(filter(None, [_TINY_ERROR * tiny, self._remark(number)]))

    def answer_cell(self, name: str) -> str:
        """An answer for a table of runs, with a mark if a longer run could change it."""
        if (answer := self._summary.answers.get(name)) is None:
            return "-"
        if answer.value is None:
            return "none"
        return self._amount(answer.path) + " *" * self.is_cut_short(name)

    def is_cut_short(self, name: str) -> bool:
        """True if the answer exists, and a longer run could change it."""
        answer = self._summary.answers[name]
        return answer.value is not None and bool(self._remark(self._by_path[answer.path]))

    def _remark(self, number: ReportedNumber) -> str:
        """Why an answer does not exist, or why a longer run could change it."""
        summary, keys = self._summary, number.keys
        if number.value is None and keys[-1] in ("first_above", "last_above"):
            return f"{number.field} is never above {self._level(number.field)} during the run"
        if number.value is None:
            nowhere = f"{number.field} is nowhere above {self._level(number.field)}"
            return nowhere if number.kind == "length" else "it could not be computed"
        if keys[0] == "probes" and not summary.steady_solve:
            result = summary.probes[keys[1]][keys[2]]
            still_above = result.exceedance and result.exceedance.last_above == summary.time
            if keys[3] in ("last_above", "time_above") and still_above:
                return _STILL_ABOVE
            at_end = result.peak_time == summary.time and summary.status == "ok"
            if keys[3] in ("peak", "peak_time") and at_end:
                return "at the end of the run, so a higher value may come later"
        return ""

    def at_probe(self, probe: str, name: str) -> Iterator[str]:
        """The lines that follow the peak of a field at a probe."""
        summary, keys = self._summary, ("probes", probe, name)
        result = summary.probes[probe][name]
        if summary.steady_solve and name in summary.thresholds:
            word = "above" if result.peak > summary.thresholds[name] else "not above"
            yield f"{word} the threshold of {self._level(name)}"
        if (times := result.exceedance) and times.first_above is None:
            yield f"never above {self._level(name)}"
        elif times:
            text = f"above {self._level(name)} from t = {self._amount(*keys, 'first_above')}"
            if times.last_above == summary.time:
                text += " to the end of the run"
            else:
                text += f" to {self._amount(*keys, 'last_above')}"
            yield f"{text}, for {self._amount(*keys, 'time_above')} in all"
        for window in (window for window in result.means if not window.endswith("_error")):
            yield f"highest running mean ({window}) {self._amount(*keys, 'means', window)}"
        if result.integral is not None and (times or result.means):
            yield f"dose (integral over time) {self._amount(*keys, 'integral')}"

    def sections(self) -> Iterator[Fact]:
        for section, fields in self._summary.sections.items():
            for name, result in fields.items():
                keys = ("sections", section, name)
                text = f"rate {self._amount(*keys, 'final_rate')}"
                if not self._summary.steady_solve:
                    if not result.peak_rate and len(fields) > 1:
                        continue  # This field does not move.
                    load, peak = self._amount(*keys, "load"), self._amount(*keys, "peak_rate")
                    text = f"load {load}, peak rate {peak}, final {text}"
                yield Fact(f"{name} through {section}", text)

    def region(self, name: str) -> Iterator[str]:
        """Where a field is above its threshold at the last time."""
        summary = self._summary
        table = "fields" if name in summary.fields else "derived"
        if (region := getattr(summary, table)[name].above) is None:
            return
        keys = (table, name, "above")
        spans = [
            f"{axis} = " + " to ".join(self._amount(*keys, "extent", axis, end) for end in "01")
            for axis in "xyz"
            if region.extent.get(axis)
        ]
        if not spans:
            yield f"nowhere above {self._level(name)}"
            return
        size = f"{region.measure} {self._amount(*keys, 'size')}"
        yield f"above {self._level(name)} within {', '.join(spans)} ({size})"


def format_answers(heading: str, runs: Sequence[tuple[str, RunSummary]]) -> Iterator[Block]:
    """A table of the named answers of several runs, each with its label."""
    if not (names := list(dict.fromkeys(name for _, run in runs for name in run.answers))):
        return
    texts = [ResultsText(run, PlotOptions(run.units)) for _, run in runs]
    for first in range(0, len(names), _COLUMNS):
        some = names[first : first + _COLUMNS]
        rows = [
            (
                [label + " (do not use)" * (not run.sound), *map(text.answer_cell, some)],
                not run.sound,
            )
            for (label, run), text in zip(runs, texts, strict=True)
        ]
        yield Table([heading, *some], rows)
        if any(cell.endswith(" *") for cells, _ in rows for cell in cells[1:]):
            yield Line("* marks an answer that the end of the run has cut short.")
        yield Line("")
