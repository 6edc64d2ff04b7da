"""Ticks that do not overlap: round numbers in the units of plot.units, or dates.

The data on an axis stay in the units of the case.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import UTC
from functools import cache
from itertools import pairwise
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import (
    Formatter,
    FuncFormatter,
    Locator,
    LogLocator,
    MaxNLocator,
    NullLocator,
    ScalarFormatter,
)

from transportcli.formula.operations import Array
from transportcli.model.calendar import Calendar
from transportcli.model.plot_options import DisplayUnit, number
from transportcli.report.figures.style import text_width

_MAX_INTERVALS, _FONT = 8, 9.5
_GAP = 0.16  # between two labels, in inches
_IN_FULL = (1e4, 1e8)  # Map coordinates such as UTM lie in this range, and get no exponent.


class FittedLocator(Locator):
    """Takes the densest ticks whose labels have room along the axis.

    `choose(low, high, intervals)` returns about that many ticks, and `texts` their labels.
    """

    def __init__(
        self, choose: Callable[[float, float, int], Array], texts: Callable[[Any], Sequence[str]]
    ) -> None:
        @cache  # The layout asks for the same ticks many times.
        def fitted(low: float, high: float, inches: float, upright: bool) -> Array:
            for intervals in range(_MAX_INTERVALS, 0, -1):
                ticks = choose(low, high, intervals)
                ticks = ticks[abs(ticks - (low + high) / 2) <= (high - low) * (0.5 + 1e-9)]
                sizes = [
                    (1 + text.count("\n")) * _FONT / 72 if upright else text_width(text, _FONT)
                    for text in texts(ticks)
                ]
                step = np.diff(ticks).min(initial=np.inf) / (high - low) * inches
                if step >= max(sizes, default=0) + _GAP:
                    return ticks
            return ticks[::2]

        self._fitted = fitted

    def __call__(self) -> Any:
        axis: Any = self.axis
        upright, axes = axis.axis_name == "y", axis.axes
        inches = round(axes.bbox.size[int(upright)] / axes.figure.dpi, 1)
        return self._fitted(*sorted(axis.get_view_interval()), inches, upright)


def display_formatter(unit: DisplayUnit) -> FuncFormatter:
    def text(value: float, _: object) -> str:
        shown = unit.shown(value)
        return number(round(shown, 9) if unit.shift else shown, 10)  # The shift leaves round-off.

    return FuncFormatter(text)


def _round_numbers(unit: DisplayUnit) -> Locator:
    def choose(low: float, high: float, intervals: int) -> Array:
        locator = MaxNLocator(
            intervals, steps=[1, 2, 5, 10] if intervals > 4 else [1, 2, 2.5, 5, 10]
        )
        ticks = locator.tick_values(unit.shown(low), unit.shown(high))
        return np.asarray(unit.stored(np.asarray(ticks)))

    def texts(ticks: Array) -> list[str]:
        shown = unit.shown(ticks)  # A tick at 0 may hold round-off, which is not printed.
        return [f"{x:.10g}" for x in shown if abs(x) > 1e-9 * abs(shown).max()]

    return FittedLocator(choose, texts)


class DateFormatter(Formatter):
    """Labels such as "06:00", with the day on a second line wherever it changes."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Any) -> list[str]:
        dates = [self._calendar.date(float(t) + 5e-4 / self._calendar.seconds) for t in values]
        dates = [date.replace(microsecond=date.microsecond // 1000 * 1000) for date in dates]
        formats = (
            ("microsecond", 0, "{0:%M:%S}.{1:03}", "{0:%H} h, {0.day} {0:%b %Y}"),
            ("second", 0, "{0:%H:%M:%S}", "{0.day} {0:%b %Y}"),
            ("minute", 0, "{0:%H:%M}", "{0.day} {0:%b %Y}"),
            ("hour", 0, "{0:%H:%M}", "{0.day} {0:%b %Y}"),
            ("day", 1, "{0.day} {0:%b}", "{0.year}"),
            ("month", 1, "{0:%b}", "{0.year}"),
        )
        fine, coarse = next(
            (pair for part, zero, *pair in formats if any(getattr(d, part) != zero for d in dates)),
            ("{0.year}", ""),
        )
        seconds = ["", *(coarse.format(date) for date in dates)]
        return [
            fine.format(date, date.microsecond // 1000) + f"\n{second}" * (second != before)
            for date, (before, second) in zip(dates, pairwise(seconds), strict=True)
        ]


def date_ticks(calendar: Calendar) -> tuple[Locator, Formatter]:
    """Ticks at round dates, from milliseconds to centuries, and their labels."""
    library: Any = matplotlib.dates  # It has no type annotations.

    def choose(low: float, high: float, intervals: int) -> Array:
        locator = library.AutoDateLocator(UTC, minticks=2, maxticks=intervals + 2)
        ends = (calendar.date(float(time)).replace(tzinfo=UTC) for time in (low, high))
        dates = library.num2date(locator.tick_values(*ends), UTC)
        ticks = np.array([calendar.time(date) for date in dates])
        # Weekly ticks start again each month, so the last of a month may be too near the next.
        gaps = np.diff(ticks, append=np.inf)
        return ticks[gaps > 0.6 * np.median(gaps[:-1])] if len(ticks) > 2 else ticks

    formatter = DateFormatter(calendar)

    def texts(ticks: Array) -> list[str]:
        """A second line is wide, but it has room under its neighbours."""
        labels = (text.partition("\n") for text in formatter.format_ticks(ticks))
        parts = [(first, second) for first, _, second in labels]
        crowded = any(a[1] and b[1] for a, b in pairwise(parts))
        return [f"{a}\n{b if crowded else b[: len(b) * 2 // 3]}" for a, b in parts]

    return FittedLocator(choose, texts), formatter


def show_in(axis: Axis, unit: DisplayUnit, dates: Calendar | None = None) -> None:
    """Label an axis in this unit, or with dates. First set its limits and the type of its scale."""
    formatter: Formatter = display_formatter(unit)
    if axis.get_scale() == "log":
        if not unit.converts:
            return
        locator = _round_numbers(unit) if unit.shift else _ScaledLogLocator(unit)
    elif dates:
        locator, formatter = date_ticks(dates)
    else:
        locator = _round_numbers(unit)
        if not unit.converts:
            formatter = ScalarFormatter()
            low, high = sorted(map(abs, axis.get_view_interval()))
            formatter.set_scientific(not (_IN_FULL[0] < low and high < min(_IN_FULL[1], 5 * low)))
    axis.set_major_locator(locator)
    axis.set_major_formatter(formatter)
    axis.set_minor_locator(NullLocator())


class _ScaledLogLocator(LogLocator):
    """Puts ticks at the powers of ten of the display unit."""

    def __init__(self, unit: DisplayUnit) -> None:
        super().__init__(numticks=8)
        self._unit = unit

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = super().tick_values(self._unit.shown(vmin), self._unit.shown(vmax))
        return self._unit.stored(np.asarray(ticks))
