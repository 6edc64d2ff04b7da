"""The units, labels and scales with which results are shown."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from transportcli.frozen import FrozenDict, frozen
from transportcli.mesh.grid import AXES
from transportcli.model.calendar import Calendar

# Coordinates in this range are typical of map projections, and are shown to two decimals.
_MAP_RANGE = (1e4, 1e8)


class DisplayUnit(NamedTuple):
    """A unit for display. A number n in the case's unit is shown as `factor` n + `shift`."""

    name: str = ""
    factor: float = 1.0
    shift: float = 0.0

    @property
    def converts(self) -> bool:
        return (self.factor, self.shift) != (1, 0)

    def shown(self, values: Any) -> Any:
        return values * self.factor + self.shift if self.converts else values

    def stored(self, values: Any) -> Any:
        return (values - self.shift) / self.factor


class UnitTable(FrozenDict[str, str]):
    """The units of stored numbers by name, with the units in which to `display` some of them.

    Data files get only the former. A plain mapping in its place shows the numbers as they are.
    """

    def __init__(
        self, units: Mapping[str, str], display: Mapping[str, DisplayUnit] = FrozenDict()
    ) -> None:
        super().__init__(units)
        self.display = display

    def __reduce__(self) -> tuple[Any, ...]:
        return UnitTable, (dict(self), dict(self.display))


class Panel(NamedTuple):
    """A part of the main figure of a run. `model.panels` lists the kinds."""

    kind: str
    field: str


@frozen
class PlotOptions:
    """Display settings. Each mapping is keyed by the name of an axis, `t` or a field."""

    units: Mapping[str, str] = FrozenDict()
    labels: Mapping[str, str] = FrozenDict()
    limits: Mapping[str, tuple[float, float]] = FrozenDict()
    log: tuple[str, ...] = ()
    colormaps: Mapping[str, str] = FrozenDict()
    # Contour levels. A field with no entry gets faint contours at automatic levels.
    contours: Mapping[str, tuple[float, ...]] = FrozenDict()
    thresholds: Mapping[str, float] = FrozenDict()  # the contour levels that are thresholds
    slices: Mapping[str, tuple[float, ...]] = FrozenDict()
    arrows: bool | None = None  # velocity arrows; None draws them if the case has a speed
    panels: tuple[Panel, ...] = ()  # if there are none, as many as fit on a page are chosen
    calendar: Calendar | None = None  # if the case sets time.start, and t has a unit of time

    @property
    def dates(self) -> Calendar | None:
        """The calendar, if figures show dates. A unit for t in plot.units asks for numbers."""
        named = isinstance(self.units, UnitTable) and "t" in self.units.display
        return None if named else self.calendar

    def stored_unit(self, name: str) -> str:
        """The unit of the numbers in the case and in data files."""
        return self.units.get("x" if name in AXES else name, "")

    def display(self, name: str, difference: bool = False) -> DisplayUnit:
        """The unit in which a quantity, or a `difference` of two such quantities, is shown."""
        table = self.units.display if isinstance(self.units, UnitTable) else {}
        unit = table.get("x" if name in AXES else name) or DisplayUnit(self.stored_unit(name))
        return unit._replace(shift=0.0) if difference else unit

    def unit(self, name: str) -> str:
        """The unit on display. Numbers beside it must go through `number` or `display`."""
        return self.display(name).name

    def label(self, name: str, words: str = "{}") -> str:
        """Return a label such as "x (cm)". `words` is a template for it, such as "error of {}"."""
        text, unit = words.replace("{}", self.labels.get(name, name)), self.unit(name)
        return (
            f"{text} ({unit})" if unit and not text.endswith((f"({unit})", f"[{unit}]")) else text
        )

    def level(self, name: str, level: float) -> str:
        """The label of a contour level."""
        return "threshold " * (self.thresholds.get(name) == level) + self.amount(name, level)

    def number(self, name: str, value: float | None, digits: int = 4) -> str:
        """Format a value of the quantity `name` for display, without its unit."""
        value = None if value is None else self.display(name).shown(value)
        if value is not None and name in AXES and _MAP_RANGE[0] <= abs(value) < _MAP_RANGE[1]:
            digits = max(digits, len(f"{abs(value):.0f}") + 2)
        return number(value, digits)

    def amount(self, name: str, value: float | None, digits: int = 4) -> str:
        """Format a value with its unit, such as "3.2 h"."""
        text = self.number(name, value, digits)
        return text if text == "-" else f"{text} {self.unit(name)}".rstrip()


def number(value: float | None, digits: int = 4) -> str:
    """A number to `digits` significant digits, or "-" if it is missing or not finite.

    Numbers below a million have no exponent: 86400, and not 8.64e+04.
    """
    if value is None or not math.isfinite(value):
        return "-"
    return f"{float(f'{value:.{digits}g}') + 0:.{max(digits, 6)}g}"
