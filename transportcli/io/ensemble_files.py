"""The contents of the data files of an ensemble: samples.csv and ensemble.npz."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from transportcli.formula.operations import Array
from transportcli.model.case import Case
from transportcli.results.ensemble import BAND_LEVELS, EnsembleResult


def sample_rows(result: EnsembleResult) -> Iterator[list[object]]:
    """The rows of samples.csv. A name that is already a column gets a prefix."""
    headers = ["member", "status", "reason"]
    for prefix, names in (("parameter_", result.parameters), ("answer_", result.answers)):
        for name in names:
            while name in headers:
                name = prefix + name
            headers.append(name)
    yield [headers[0], *headers[3:], *headers[1:3]]
    table = np.column_stack([*result.parameters.values(), *result.answers.values()])
    for member, row in enumerate(table):
        cells = [cell if math.isfinite(cell) else None for cell in row.tolist()]
        yield [member, *cells, *result.failures.get(member, ("ok", None))]


def ensemble_arrays(case: Case, result: EnsembleResult) -> dict[str, Array]:
    """The contents of ensemble.npz: the bands and the probability maps, with their coordinates."""
    arrays = {"levels": np.array(BAND_LEVELS)}
    for band in result.bands:
        arrays["t" if band.probe else "profile_x"] = band.points
        name = f"{band.probe}_{band.field}_band" if band.probe else f"{band.field}_profile"
        arrays[name] = band.quantiles
    for chance in result.maps:
        arrays |= {axis.name: axis.points for axis in case.grid.axes}
        arrays[f"{chance.field}_probability{'_final' * chance.at_end}"] = chance.values
    return arrays
