"""The rows of the tables that commands write as CSV."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from transportcli.results.batch import RunOutcome
from transportcli.results.serialisation import serialise
from transportcli.results.summary import NORMS, ProbeSummaries, RunSummary

if TYPE_CHECKING:
    from transportcli.results.convergence import ConvergenceResult

Row = dict[str, object]  # the cells, by column
_OPTIONAL_COLUMNS = ("seconds", "unit", "x_unit", "t_unit")


def _peaks(probes: ProbeSummaries, field: str) -> Row:
    """The columns for the results of one field at each probe."""
    row: Row = {}
    for probe, fields in probes.items():
        results = serialise(fields[field])
        results |= {f"means_{name}": mean for name, mean in results.pop("means", {}).items()}
        row |= {f"{probe}_{key}": cell for key, cell in results.items()}
    return row


def _with_answers(row: Row, run: RunSummary) -> Row:
    """Add each answer and its error. A name that is already a column gets a prefix."""
    for name, answer in run.answers.items():
        while name in (*row, *_OPTIONAL_COLUMNS) or f"{name}_error" in row:
            name = f"answer_{name}"
        row |= {name: answer.value, f"{name}_error": answer.error}
    return row


def _units(units: Mapping[str, str], field: str) -> Row:
    """The units, in columns of their own so that the other headers do not depend on them."""
    names = {"unit": field, "x_unit": "x", "t_unit": "t"}
    return {column: units.get(name) for column, name in names.items()} if units else {}


def _columns(record: object, *names: str, prefix: str = "") -> Row:
    """Cells from the attributes of a record; empty if it is None or a number is not finite."""
    return {prefix + name: serialise(record and getattr(record, name)) for name in names}


def run_rows(runs: Sequence[RunOutcome], timed: bool) -> list[Row]:
    """One row for each run and field."""
    rows = []
    for run in runs:
        row = _columns(run, "name", "status", "passed")
        if not isinstance(run, RunSummary):
            rows.append(row)
            continue
        row |= {"scheme": run.scheme.label} | _columns(run.stability, "stable", "courant")
        row |= _columns(run, "time", "steps")
        for name, result in run.fields.items():
            estimate = _columns(result.estimate, *NORMS, "reliable", prefix="estimate_")
            cells = (
                row
                | {"field": name}
                | _columns(result.error, "reference", *NORMS)
                | _columns(result, "min", "max", "total_variation", "mass")
                | _columns(result.budget, "residual", prefix="mass_")
                | _peaks(run.probes, name)
                | ({"seconds": run.seconds} if timed else {})
                | (estimate if result.estimate else {})
                | _units(run.units, name)
            )
            rows.append(_with_answers(cells, run))
    return rows


def level_rows(studies: Sequence[ConvergenceResult]) -> list[Row]:
    """One row for each scheme, field and level."""
    return [
        {"scheme": study.scheme, "field": name}
        | _columns(level, "cells", "dx", "dt", "steps", "stable")
        | serialise(level.error[name])
        | {f"order_{norm}": serialise(level.order_of(name, norm)) for norm in NORMS}
        | _columns(study, "expected_order", "reference")
        | _peaks(level.probes, name)
        | {f"answer_{key}": serialise(value) for key, value in level.answers.items()}
        | _units(study.units, name)
        for study in studies
        for name in study.levels[0].error
        for level in study.levels
    ]


def profile_rows(studies: Sequence[ConvergenceResult]) -> list[Row]:
    """The absolute error at the end: one row for each scheme, stable level, field and x."""
    rows: list[Row] = []
    for study in studies:
        for level, points, errors in study.profiles:
            for name, error in errors.items():
                labels = {"scheme": study.scheme, "field": name} | _columns(level, "cells", "dt")
                units = _units(study.units, name)
                pairs = zip(points.tolist(), error.tolist(), strict=True)
                rows += [labels | {"x": x, "error": value} | units for x, value in pairs]
    return rows
