"""The outcome of a case for one set of parameter values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple

from transportcli.formula.operations import Array
from transportcli.frozen import FrozenDict, frozen_arrays
from transportcli.model.errors import CaseError
from transportcli.results.summary import RunSummary

FailureKind = Literal["refused", "unstable", "blew-up", "not-converged", "not-finite"]


class Failure(NamedTuple):
    """Why a run gave no answers. `reason` is a clause for a message."""

    kind: FailureKind
    reason: str

    @staticmethod
    def refusal(error: CaseError) -> Failure:
        return Failure("refused", "; ".join(f"{key}: {why}" for key, why, _ in error.mistakes))


@frozen_arrays
class Evaluation:
    """The results for one set of values, in the case's units. After a failure it has no others.

    `numbers` and `errors` are keyed by the dotted path in summary.json, and by the name of each
    answer. A number is None if it does not exist, such as the arrival of a plume that never comes.
    """

    values: tuple[float, ...]
    failure: Failure | None = None
    numbers: Mapping[str, float | None] = FrozenDict()
    errors: Mapping[str, float | None] = FrozenDict()  # on request; None if there is no estimate
    warnings: tuple[str, ...] = ()  # their codes; see `Evaluator.evaluate_many`
    series: Mapping[str, Array] = FrozenDict()  # on request: the columns of probes.csv
    fields: Mapping[str, Array] = FrozenDict()  # on request: the final fields and derived fields
    # With `fields`: the highest value at each point, over the run or in the steady state.
    peaks: Mapping[str, Array] = FrozenDict()
    points: tuple[Array, ...] = ()  # with `fields`: the grid's coordinates, by axis
    summary: RunSummary | None = None  # only from `Evaluator.evaluate`, even for a failed run

    def number(self, key: str) -> float | None:
        """A number by its path or the name of its answer. None if the run failed."""
        return self.numbers.get(key)

    def error(self, key: str) -> float | None:
        """The error bar of a number, or None if it is not known."""
        return self.errors.get(key)
