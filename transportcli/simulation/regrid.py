"""A case on a coarser or a finer grid.

`regridded` gives the same problem, as if the user had changed `grid.cells`. `similar_case` gives a
different problem whose discrete equations are alike, for the trial run.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from transportcli.casefile.load import vary
from transportcli.casefile.suggested_overrides import same_end
from transportcli.casefile.toml_parsing import Changes, TomlValue
from transportcli.mesh.transfer import resized, scaled_cells
from transportcli.model.boundary import BoundaryCondition
from transportcli.model.case import Case
from transportcli.simulation.time_mode import TimeMode

# The keys that ask for answers. They may refer to probes, totals and derived fields.
ANSWER_KEYS = (
    "thresholds",
    "output.means",
    "output.sections",
    "output.maps",
    "output.answers",
    "plot.panels",
)
_MIN_CELLS = 4  # heuristic: a trial run keeps some interior points on a short axis


def grid_changes(case: Case, cells: Sequence[int]) -> Changes:
    """The changes to the case file that give each axis this number of cells."""
    if case.grid.well_mixed:
        return {}
    listed, counts = case.source.document.get("grid", {}).get("edges", ()), []
    changes: Changes = dict.fromkeys(f"grid.d{name}" for name in case.grid.names)
    for axis, count in zip(case.grid.axes, cells, strict=True):
        if axis.name not in listed:
            counts.append(count)
        elif (edges := resized(axis, count).stretched) is not None:
            changes[f"grid.edges.{axis.name}"] = edges.tolist()
    return changes | {"grid.cells": counts or None}


def regridded(
    case: Case, cells: Sequence[int], changes: Mapping[str, TomlValue] | None = None
) -> Case:
    """Rebuild the case with these numbers of cells along each axis, and any other changes."""
    return vary(case, grid_changes(case, cells) | dict(changes or {}))


def doubled_resolution(mode: TimeMode) -> Changes:
    """The overrides to suggest for twice the cells; for a reactor, for half the step.

    There are none for a grid that lists its edges, since they would be too long for a message.
    """
    case = mode.case
    if case.grid.well_mixed:
        changes = mode.scaled_step(2)
    elif "edges" in case.source.document["grid"]:
        return {}
    else:
        cells = [2 * axis.cells for axis in case.grid.axes]
        changes = {"grid.cells": cells if cells[1:] else cells[0]}
        # A quarter of a fixed step is stable on the finer grid, even for explicit diffusion.
        changes |= mode.scaled_step(4) if case.time.dt or case.time.steps else {}
    # Setting one of these keys removes its alternatives, so they need not be listed.
    return {key: value for key, value in changes.items() if value is not None} | same_end(case)


def auxiliary_changes(mode: TimeMode, keep_answers: bool = False) -> Changes:
    """The changes for a run that only serves to measure the error of another.

    It needs no estimate and no extra output. Its method is fixed, because the default method may
    differ from one grid to the next.
    """
    # A unit or a plot setting would be refused if the output that it names were removed.
    unused = ["expect", "expect_if", "output.history", "output.maps", "plot"]
    if not keep_answers:
        unused += ["output.totals", "output.derived", *ANSWER_KEYS]
        unused += [f"units.{name}" for name in mode.case.output.totals]
    method = mode.method_keys if mode.case.method.scheme is None else {}
    return {"output.estimate": False, **dict.fromkeys(unused), **method}


def similar_case(case: Case, ratio: float) -> Case:
    """The case on cells `ratio` times wider, with the same cell Peclet and Biot numbers.

    It is not rebuilt from its file, so formulas that use dx keep their values.
    """

    def scaled(condition: BoundaryCondition) -> BoundaryCondition:
        return replace(condition, b=condition.b * ratio) if condition.is_mixed else condition

    fields = tuple(
        replace(
            field,
            diffusion=tuple(term * ratio for term in field.diffusion),
            cross=tuple(tuple(term * ratio for term in row) for row in field.cross),
            dispersivity=tuple(term * ratio for term in field.dispersivity),
            conditions=tuple(
                (low.mapped(scaled), high.mapped(scaled)) for low, high in field.conditions
            ),
        )
        for field in case.fields
    )
    counts = zip(case.grid.axes, scaled_cells(case.grid, 1 / ratio), strict=True)
    axes = tuple(resized(axis, max(count, min(axis.cells, _MIN_CELLS))) for axis, count in counts)
    return case if ratio == 1 else replace(case, fields=fields, grid=replace(case.grid, axes=axes))
