"""The result of an ensemble. The fields of `EnsembleSummary` are the keys of ensemble.json.

A key `<name>_error` is a sampling error: the half-width of a 95% confidence interval.
A number that is not known, or that does not exist, is NaN here and null in JSON.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, field

from transportcli.formula.operations import Array
from transportcli.frozen import frozen, frozen_arrays
from transportcli.notices import Notice
from transportcli.results.serialisation import WITH_NOTICES, optional
from transportcli.results.summary import FORMAT

QUANTILES = {"p05": 0.05, "p50": 0.5, "p95": 0.95}
BAND_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


@frozen
class AnswerStatistics:
    path: str
    quantity: str  # the key of its unit in `units`
    mean: float
    mean_error: float
    sd: float
    sd_error: float
    p05: float
    p05_error: float
    p50: float
    p50_error: float
    p95: float
    p95_error: float
    missing: int  # the members in which it does not exist
    cut_short: int  # the members in which a longer run could change it
    numerical_error: float  # the largest of `numerical_errors`
    numerical_errors: Mapping[str, float]  # the error bar of the member at each quantile
    sensitivity: Mapping[str, float]  # first-order Sobol indices, by parameter
    sensitivity_error: Mapping[str, float]
    sensitivity_of: str  # "values"; or "ranks", if the answer is missing in some members

    def quantile(self, key: str) -> tuple[float, float]:
        """The quantile with this key of `QUANTILES`, and its sampling error."""
        return getattr(self, key), getattr(self, f"{key}_error")


@frozen
class Chance:
    """The probability that a value is above its threshold."""

    probability: float
    interval: Sequence[float]  # it also allows for either outcome of each failed member
    numerical_error: float
    members: int  # that exceed it


@frozen
class ExceedanceProbability(Chance):
    """The probability that a field at a probe is above its threshold at any time of the run."""

    threshold: float
    at_end: Chance


@frozen
class FailedMember:
    member: int
    parameters: Mapping[str, float]
    kind: str
    reason: str


@frozen
class EnsembleSummary:
    _: KW_ONLY
    format: int = FORMAT
    name: str
    title: str
    samples: int
    failed: int
    passed: bool
    seed: int
    parameters: Sequence[str]
    fitted: Sequence[str] = optional(())  # those of them that come from a fit
    answers: Mapping[str, AnswerStatistics]
    exceedance: Mapping[str, Mapping[str, ExceedanceProbability]]  # by probe, then by field
    failures: Sequence[FailedMember]  # the first few; samples.csv has them all
    member_warnings: Mapping[str, int]  # by code, the number of members that gave it
    warnings: Sequence[Notice] = field(metadata=WITH_NOTICES)
    notes: Sequence[Notice] = ()
    units: Mapping[str, str]
    fingerprint: str | None = optional(None)
    files: Sequence[str] = optional(())


@frozen_arrays
class Band:
    """The quantiles of a field against time at a probe, or along x at the end of the run."""

    field: str
    probe: str | None  # None for a profile along x
    points: Array  # t or x
    quantiles: Array  # [level of `BAND_LEVELS`, point]


@frozen_arrays
class ProbabilityMap:
    """At each grid point, the fraction of the members in which a field is above its threshold."""

    field: str
    at_end: bool  # or else at any time of the run
    values: Array


@frozen_arrays
class EnsembleResult:
    """The summary, with the arrays for the files and the figure."""

    summary: EnsembleSummary
    parameters: Mapping[str, Array]  # by member
    answers: Mapping[str, Array]  # by member: infinite if it does not exist, NaN after a failure
    failures: Mapping[int, tuple[str, str]]  # by member, the kind and the reason
    bands: Sequence[Band]
    maps: Sequence[ProbabilityMap]
