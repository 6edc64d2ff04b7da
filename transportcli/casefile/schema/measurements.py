"""The keys of [tables], [[observed]], [fit] and [uncertain]."""

from __future__ import annotations

from transportcli.casefile.schema.section import FORMULA, ByAxis, Formula, Section, key


class TableSection(Section):
    file: str | None = key("the path of the file, in quotes")
    sheet: str | int | None = key("the name of a sheet in quotes, or its number from 1")
    columns: list[str | int] | None = key(
        "the columns, by header or by number from 1: first the time or position, then the value, "
        'such as ["Time", 3]'
    )
    interpolation: str = key('"linear", "previous" or "nearest"', "linear")
    where: dict[str, str | float] = key(
        'the value that a column must have for a row to be used, such as { Site = "A" }', {}
    )
    lines: list[int] | None = key("the first and last lines of the data, such as [12, 400]")
    separator: str | None = key('the character between the columns, such as ";"')
    decimal: str | None = key('the decimal separator: "." or ","')
    brackets: str | None = key('the sign of a number such as (0.5): "negative" or "positive"')
    encoding: str | None = key('the name of an encoding, such as "cp1251"')
    dates: str | None = key(
        '"day-first", "month-first", "year-first", "excel", "unix", "elapsed", "none", or a '
        'format, such as "%Y%j"'
    )
    zone: str | None = key('a time zone, such as "Europe/Paris" or "+02:00"')
    missing: list[str | float] | None = key(
        'the entries that mark a missing value, such as [-9999, "error"]'
    )
    below_limit: str | None = key('"half", "zero", "limit" or "drop"')
    fill: float | str | None = key('the value for the gaps of a map: a number, or "nearest"')
    unit: str | None = key('the unit of the values, such as "km/h"')


TableEntry = str | TableSection


class ObservedSection(Section):
    table: str | None = key("the name of an entry of [tables], in quotes")
    at: ByAxis | None = key("the position of a series in time: a number, or a list in 2D and 3D")
    time: Formula | None = key(f"the time of a profile along x: {FORMULA}")
    y: Formula | None = key("the y coordinate of a profile, in 2D and 3D")
    z: Formula | None = key("the z coordinate of a profile, in 3D")
    field: str | None = key("the name of a field, or of a derived one, in quotes")
    sigma: Formula | None = key(
        'the standard deviation of a measurement, or a formula in which "value" is the measurement'
    )


class FitEntry(Section):
    min: Formula | None = key("the lowest allowed value")
    max: Formula | None = key("the highest allowed value")


class UncertainEntry(Section):
    distribution: str | None = key('"uniform", "loguniform", "triangular", "normal" or "lognormal"')
    min: Formula | None = key("the lowest possible value")
    max: Formula | None = key("the highest possible value")
    mode: Formula | None = key("the most likely value of a triangular distribution")
    mean: Formula | None = key("the mean of a normal distribution")
    sd: Formula | None = key("the standard deviation of a normal distribution")
    median: Formula | None = key("the median of a lognormal distribution")
    factor: Formula | None = key("the factor around the median that holds 95% of the values")
