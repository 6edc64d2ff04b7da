"""Reading of [tables]: detect each file's format, check its keys and call its reader."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from transportcli import notices
from transportcli.casefile.read.context import choose
from transportcli.casefile.schema.measurements import TableSection
from transportcli.casefile.schema.validation import validated
from transportcli.casefile.toml_parsing import decode, read_bytes
from transportcli.formula.table_interpolation import RULES
from transportcli.frozen import thawed
from transportcli.model import limits
from transportcli.model.errors import Invalid, IssueCollector
from transportcli.notices.formatting import quote
from transportcli.tables import (
    binary_maps,
    dates,
    points_to_grid,
    rasters,
    start_and_time_unit,
    workbook_reader,
)
from transportcli.tables.cell_types import Kind
from transportcli.tables.columns import (
    chosen_columns,
    columns_of_map,
    read_points,
    too_many_columns_error,
)
from transportcli.tables.data_table import DataTable, axis_named
from transportcli.tables.delimited import split_rows
from transportcli.tables.header_detection import Layout, TooFewRows, detect_layout
from transportcli.tables.multiblock_files import table_ranges
from transportcli.tables.options import ReadOptions, TableKeys
from transportcli.tables.timestamps import find_timestamps

_MAX_RANGES = 6  # line ranges listed in one message
_ROW_KEYS = {"columns", "where", "lines", "decimal", "brackets", "dates", "zone", "below_limit"}
_KEYS_BY_FORMAT = {
    "a text file": _ROW_KEYS | {"separator", "encoding"},
    "a workbook": _ROW_KEYS | {"sheet"},
    "an ESRI grid": {"encoding"},
    "a GeoTIFF file": set(),
    "the result of a run": {"columns"},
    "a NetCDF file": {"columns", "zone"},
}


def read_table(
    name: str, document: dict[str, Any], folder: Path, issues: IssueCollector
) -> DataTable | None:
    """Read the table `name`, or return None if it cannot be read.

    The reason is added to `issues`, here or by the later validation of the case.
    """
    entry, issue_count = document["tables"][name], len(issues.found)
    if not isinstance(entry, (str, dict)):
        return None
    keys = _validated_keys(
        {"file": entry} if isinstance(entry, str) else entry, f"tables.{name}", issues
    )
    start, unit = (
        document[table].get(key) if isinstance(document.get(table), dict) else None
        for table, key in (("time", "start"), ("units", "t"))
    )
    if len(issues.found) > issue_count or keys.file is None:
        return None
    try:
        options = ReadOptions(
            name, keys, start_and_time_unit.read_start(start), str(unit) if unit else None
        )
    except Invalid:
        return None
    try:
        table = _read_file(folder / keys.file.replace("\\", "/"), options)
        return replace(table, start_offset=options.start_offset, declared_unit=keys.unit)
    except Invalid as error:
        issues.add(f"tables.{name}", f"{keys.file}: {error}")
    return None


def _validated_keys(entry: dict[str, Any], key: str, issues: IssueCollector) -> TableKeys:
    """Validate one entry of [tables]."""
    keys = validated(TableSection, thawed(entry), issues, f"{key}.")
    if keys.file is None:
        issues.missing(f"{key}.file", 'give the path, such as file = "inlet.csv"')
    for name in ("columns", "encoding", "zone"):
        if getattr(keys, name) in ([], ""):
            issues.add(f"{key}.{name}", "is empty; give a value, or remove it")
    for name, choices in (
        ("interpolation", RULES),
        ("below_limit", ("half", "zero", "limit", "drop")),
        ("dates", dates.CONVENTIONS),
        ("brackets", ("negative", "positive")),
        ("fill", ("nearest",)),
    ):
        value = getattr(keys, name)
        if name in keys.model_fields_set and isinstance(value, str):
            with issues.at(f"{key}.{name}"):
                is_format = name == "dates" and "%" in value
                setattr(keys, name, value if is_format else choose(value, choices, "choice"))
    with issues.at(f"{key}.zone"):
        if keys.zone is not None:
            start_and_time_unit.read_zone(keys.zone)
    if keys.decimal not in (None, ".", ","):
        issues.add(f"{key}.decimal", f'cannot be {quote(str(keys.decimal))}; give "." or ","')
    lines = keys.lines
    if lines is not None and not (1 <= len(lines) <= 2 and 1 <= lines[0] <= lines[-1]):
        issues.add(f"{key}.lines", "give the first line of the data, such as [12], or [12, 400]")
    return TableKeys(frozenset(keys.model_fields_set), **dict(keys))


def _read_file(path: Path, options: ReadOptions) -> DataTable:
    """Read a file, choosing the reader from its first bytes."""

    def check_keys(kind: str) -> None:
        unused = (
            options.keys.given
            - _KEYS_BY_FORMAT[kind]
            - {"file", "interpolation", "missing", "fill", "unit"}
        )
        if unused:
            raise Invalid(f"{kind} takes no {min(unused)}; remove {options.key(min(unused))}")

    data = read_bytes(path, limits.TABLE_SIZE)
    if data.startswith(rasters.NETCDF):
        check_keys("a NetCDF file")
        return rasters.read_netcdf(data, options)
    if data.startswith(binary_maps.TIFF):
        check_keys("a GeoTIFF file")
        return binary_maps.read_geotiff(data, options)
    if binary_maps.is_solution(data):
        check_keys("the result of a run")
        return binary_maps.read_solution(data, options, path.with_name("summary.json"))
    if data.startswith(workbook_reader.SIGNATURES):
        check_keys("a workbook")
        return _from_rows(_first_usable_sheet(data, options), options)
    # Latin-1 decodes any bytes. A wrong guess affects only the header, not the numbers.
    text = decode(data, options.keys.encoding, fallback="latin-1")
    del data
    if rasters.ESRI.match(text):
        check_keys("an ESRI grid")
        return rasters.read_esri(text, options)
    check_keys("a text file")
    try:
        return _from_text(text, options)
    except Invalid:
        if not options.keys.lines:
            _suggest_line_ranges(text, options)
        raise


def _from_text(text: str, options: ReadOptions) -> DataTable:
    rows, separator = split_rows(text, options)
    return _from_rows(
        detect_layout(dates.with_iso_dates(rows, options), separator, options), options
    )


def _suggest_line_ranges(text: str, options: ReadOptions) -> None:
    """Raise an error that gives the lines of the file's tables, if each can be read alone."""
    try:
        ranges = table_ranges(split_rows(text, options)[0])[:_MAX_RANGES]
        for lines in ranges:
            keys = replace(options.keys, lines=lines)
            _from_text(text, replace(options, keys=keys, notes=[]))
    except Invalid:
        return
    if ranges:
        raise Invalid(
            "it has several blocks of numbers, with text between them; to read one as the table, "
            f"set {options.key('lines')} = {' or '.join(map(str, ranges))}"
        )


def _first_usable_sheet(data: bytes, options: ReadOptions) -> Layout:
    """Return the layout of the first sheet that has data and the requested columns."""
    errors: list[str] = []
    of_empty_sheets: list[str] = []

    def suitable() -> Iterator[tuple[str, Layout]]:
        for name, rows in workbook_reader.open_sheets(data, options).items():
            try:
                layout = detect_layout(rows(), workbook_reader.CELLS, options)
                if options.keys.columns:
                    chosen_columns(layout, options)
                yield name, layout
            except Invalid as error:
                group = of_empty_sheets if isinstance(error, TooFewRows) else errors
                group.append(f"sheet {quote(name)}: {error}")

    layouts = dict(suitable())
    if not layouts:
        raise Invalid(
            [*errors, *of_empty_sheets, "it has no visible sheet; name one with sheet"][0]
        )
    first, *others = layouts
    if others:
        options.warn(notices.tables.several_sheets, first, others)
    return layouts[first]


def _from_rows(layout: Layout, options: ReadOptions) -> DataTable:
    """Build a series or a map from the rows of a text file or a sheet."""
    may_be_map = not options.keys.columns and len(chosen_columns(layout, options)) > 2
    try:
        points = read_points(layout, options)
    except Invalid:
        if not may_be_map or columns_of_map(layout):
            raise
        raise too_many_columns_error(layout, options) from None
    if len(points.arguments) > 1:
        if may_be_map and not points_to_grid.is_lattice(points):
            raise too_many_columns_error(layout, options)
        axes = tuple(map(axis_named, points.labels[:-1])) * may_be_map
        return replace(points_to_grid.map_of_points(points, options), axes=axes)
    if options.keys.fill is not None:
        raise Invalid(
            "only a map has its gaps filled, and this table is a series; remove "
            f"{options.key('fill')}"
        )
    stamps = find_timestamps(layout, options)
    has_text = not options.keys.where and any(
        kind is Kind.TEXT and len({tuple(row[k : k + 1]) for row in layout.sample}) > 1
        for k, kind in enumerate(layout.kinds)
        if k not in stamps
    )
    return points_to_grid.series(points, has_text, options)
