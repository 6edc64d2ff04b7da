"""The result of `seek`. The fields are the keys of seek.json, in the case's units."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, field

from transportcli.frozen import FrozenDict, frozen
from transportcli.notices import Notice
from transportcli.results.serialisation import WITH_NOTICES, optional
from transportcli.results.summary import FORMAT


@frozen
class SeekTrial:
    value: float  # of the parameter
    achieved: float | None  # None if the result does not exist, or the run failed
    failure: str | None = optional(None)


@frozen
class SeekSummary:
    _: KW_ONLY
    format: int = FORMAT
    name: str
    title: str
    status: str  # "found" or "no-solution"
    passed: bool
    parameter: str
    value: float | None = None
    value_error: float | None = None  # how far the grid could shift the value; None if not known
    path: str
    target: float
    achieved: float | None = None
    achieved_error: float | None = None
    runs: int
    reason: Notice | None = optional(None)  # why there is no solution
    overrides: Mapping[str, object] = FrozenDict()  # these give the case the value that was found
    ends: Sequence[SeekTrial]
    trials: Sequence[SeekTrial]
    warnings: Sequence[Notice] = field(metadata=WITH_NOTICES)
    units: Mapping[str, str]
    label: str  # the name of the answer, or else the path
    unit_key: str  # of the result, in `units`
    fingerprint: str | None = optional(None)  # of the run with the value that was found
    files: Sequence[str] = optional(())
