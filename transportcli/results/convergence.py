"""The result of a convergence study. The fields are the keys of convergence.json."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, field
from math import nan
from typing import NamedTuple

from transportcli.formula.operations import Array
from transportcli.frozen import FrozenDict, frozen
from transportcli.notices import Notice
from transportcli.results.serialisation import INTERNAL, optional
from transportcli.results.summary import FORMAT, ProbeSummaries, RunSummary

ByFieldAndNorm = Mapping[str, Mapping[str, float]]


@frozen
class ConvergenceLevel:
    """One run of the study."""

    cells: int  # along x
    dx: float
    error: ByFieldAndNorm
    order: ByFieldAndNorm | None  # observed from the previous level; None for the first
    dt: float | None  # None if the integrator chooses its own steps; 0 for a steady solve
    steps: int
    status: str
    seconds: float
    probes: ProbeSummaries
    stable: bool
    answers: Mapping[str, float | None] = optional(FrozenDict())

    @property
    def sound(self) -> bool:
        return self.stable and self.status != "blew-up"

    def order_of(self, field: str, norm: str) -> float:
        return self.order[field][norm] if self.order else nan


class ErrorProfile(NamedTuple):
    """The absolute error of one level at the end. In 2D and 3D, it is the largest at each x."""

    level: ConvergenceLevel
    x: Array
    errors: Mapping[str, Array]  # by field


@frozen
class RequiredLevel:
    """The level that meets a tolerance: run if `met`, and otherwise predicted.

    `cells` is None if the error has stopped falling.
    """

    wanted: float
    norm: str
    met: bool = False
    cells: int | None = None
    dt: float | None = None
    steps: int | None = None
    seconds: float | None = None
    error: float | None = optional(None)


@frozen
class ConvergenceResult:
    """Errors and observed orders for one scheme."""

    _: KW_ONLY
    format: int = FORMAT
    name: str
    scheme: str
    refine: str
    well_mixed: bool = optional(False)  # the case has no grid
    over_time: bool
    reference: str  # the exact solutions, or "richardson"
    expected_order: float
    dt_rule: str
    notes: Sequence[Notice]
    tolerance: RequiredLevel | None
    levels: Sequence[ConvergenceLevel]
    passed: bool
    units: Mapping[str, str] = optional(FrozenDict())
    profiles: Sequence[ErrorProfile] = field(default=(), metadata=INTERNAL)
    runs: Sequence[RunSummary] = field(default=(), metadata=INTERNAL)  # by level
