"""Loading of a case file, with its overrides, its tables and the members of its sweep."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from transportcli.casefile.build import build
from transportcli.casefile.overrides import (
    Overrides,
    as_mapping,
    changed,
    describe,
    sweep_of,
    value_at,
)
from transportcli.casefile.read.context import match_name
from transportcli.casefile.suggested_overrides import same_end
from transportcli.casefile.template import CaseTemplate
from transportcli.casefile.toml_parsing import Changes, TomlValue, decode, parse_toml, read_bytes
from transportcli.formula.table_interpolation import Table
from transportcli.frozen import FrozenDict, deep_frozen
from transportcli.model import limits
from transportcli.model.case import Case, CaseDocument
from transportcli.model.errors import CaseError, Invalid, IssueCollector, Origin
from transportcli.notices.formatting import set_option

_PACKAGE = Path(__file__).parent.parent
# The example cases are inside the package in a wheel, and next to it in a source checkout.
SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent / "cases"
_INITIAL_CELLS = (100, 40, 20)  # cells per axis at the start of refinement, in 1D, 2D, 3D (a guess)


class Member(NamedTuple):
    """One case of a parameter sweep."""

    case: Case
    changes: Changes  # the values that the sweep sets for this member


@np.errstate(all="ignore")
def load(path: str | os.PathLike[str], overrides: Overrides | None = None) -> Case:
    """Read and check a case file.

    `overrides` maps dotted keys to values, or lists texts such as "time.dt=0.01".
    Raises CaseError on bad input.
    """
    source = _read_document(Path(path), overrides)
    sweep_of(source)
    return _build_with_tables(source, Path(path).parent)


def load_members(
    path: Path,
    overrides: Overrides | None = None,
    choose_cells: bool = False,
    progress: Callable[[float], object] = lambda _: None,
) -> list[Member]:
    """Load each member of the case's sweep, or the single case if it has no sweep.

    With `choose_cells`, a case with no grid resolution gets a coarse grid to refine from.
    `progress` receives the fraction of the members that have been loaded.
    """
    source, complete = (
        _read_document(path, overrides),
        _with_cells if choose_cells else lambda document: document,
    )
    members, tables, sweep = list[Member](), dict[str, Table](), sweep_of(source)
    template: CaseTemplate | None = None
    for changes in sweep:
        title = source.document.get("title") or source.name
        member = complete(changed(source, {"sweep": None, "title": title, **changes}))
        member, values = replace(member, name=describe(changes)), _swept_numbers(changes)
        case = template.at(list(values.values()), member) if template and values else None
        case = case or _build_with_tables(member, path.parent, tables)
        if not members and values and not tables:  # The notes on a table depend on the formulas.
            template = CaseTemplate.of(case, list(values))
        members.append(Member(case, changes))
        progress(len(members) / len(sweep))
    return members or [Member(_build_with_tables(complete(source), path.parent), {})]


def _swept_numbers(changes: Changes) -> dict[str, float]:
    """By name, the numbers that a member gives to parameters. Empty if it changes anything else."""
    numbers = {
        key.removeprefix("parameters."): value
        for key, value in changes.items()
        if key.startswith("parameters.") and isinstance(value, int | float)
        if not isinstance(value, bool)
    }
    return numbers if len(numbers) == len(changes) else {}


def table_paths(path: Path, overrides: Overrides | None = None) -> list[Path]:
    """The data files that a case or its sweep names, even if they are missing or it is invalid."""
    documents = []
    with suppress(CaseError):
        source = _read_document(path, overrides)
        documents.append(source.document)
        for changes in sweep_of(source):
            if any(key.startswith("tables") for key in changes):
                documents.append(changed(source, changes).document)
    sections = (document.get("tables") for document in documents)
    entries = (
        entry for tables in sections if isinstance(tables, dict) for entry in tables.values()
    )
    names = (entry.get("file") if isinstance(entry, dict) else entry for entry in entries)
    return [path.parent / name.replace("\\", "/") for name in names if isinstance(name, str)]


def _with_cells(source: CaseDocument) -> CaseDocument:
    """Add a coarse resolution to a grid that has none."""
    grid = source.document.get("grid")
    if not isinstance(grid, dict) or not grid.keys().isdisjoint(["cells", "dx", "dy", "dz"]):
        return source
    axes = sum(name in grid for name in "xyz")
    return changed(source, {"grid.cells": _INITIAL_CELLS[axes - 1]}) if axes else source


def vary(case: Case, changes: Mapping[str, TomlValue]) -> Case:
    """Rebuild the case with some dotted keys changed. Another step or grid keeps the end time."""
    return build(changed(case.source, same_end(case) | dict(changes)))


def _read_document(path: Path, overrides: Overrides | None) -> CaseDocument:
    """Read and parse the file and apply the overrides, without validating the result."""
    try:
        text = decode(read_bytes(path, limits.CASE_SIZE))
    except Invalid as error:
        raise Origin(str(path)).error("", _missing_file_hint(path) or str(error)) from None
    if path.suffix.lower() in (".csv", ".py", ".m", ".json", ".yaml", ".yml") and "\n[" not in text:
        hint = "this is not a case; name a TOML file (transportcli new smoke writes one)"
        raise Origin(str(path)).error("", hint)
    document = deep_frozen(parse_toml(text, str(path)))
    source = CaseDocument(path.stem, Origin(str(path), text), document, FrozenDict())
    return changed(source, as_mapping(overrides))


def _missing_file_hint(path: Path) -> str | None:
    """Return a hint if a missing file's name looks like an override or an example case."""
    if re.match(r"\w+\.[\w.]+=", str(path)) and not path.exists():
        return f"there is no such file; to change a key, write {set_option(str(path))}"
    name = match_name(
        path.name.removesuffix(".toml"), (example.stem for example in SHIPPED.glob("*.toml"))
    )
    if name is None or path.exists() or path.with_suffix(".toml").exists():
        return None
    return (
        f"there is no such file, but a shipped case has this name; copy it here with "
        f"transportcli new {name}, and then name {name}.toml"
    )


def _build_with_tables(
    source: CaseDocument, folder: Path, cache: dict[str, Table] | None = None
) -> Case:
    """Read the data tables and build the case. `cache` shares tables between sweep members."""
    issues, tables, document = IssueCollector(source.origin), {}, source.document
    entries, cache = document.get("tables"), {} if cache is None else cache
    for name, entry in entries.items() if isinstance(entries, dict) else ():
        from transportcli.casefile.read.tables import read_table

        cache_key = repr(
            [name, entry, value_at(document, "time.start"), value_at(document, "units.t")]
        )
        if table := cache.get(cache_key) or read_table(name, document, folder, issues):
            tables[name] = cache[cache_key] = table
    return build(replace(source, tables=FrozenDict(tables)), issues)
