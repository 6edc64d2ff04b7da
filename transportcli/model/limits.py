"""Resource limits, which guard against mistyped input. Environment variables override them.

The defaults are generous guesses, except that for memory, which is all the memory available.
"""

from __future__ import annotations

import os
from typing import NamedTuple

from transportcli.model.available_memory import usable_bytes
from transportcli.model.errors import CaseError, Invalid, Issue


class Limit(NamedTuple):
    """An upper bound, and the environment variable that overrides it."""

    variable: str
    default: float
    unit: str

    @property
    def value(self) -> float:
        text = os.environ.get(self.variable)
        try:
            return self.default if text is None else float(text)
        except ValueError:
            hint = f"{text!r} is not a number; set it to a number of {self.unit}, or unset it"
            raise CaseError("environment", [Issue(self.variable, hint)]) from None

    def refusal(self, subject: str) -> Invalid:
        """Return the error for a `subject` that exceeds the limit."""
        return Invalid(
            f"{subject} is over the limit of {self.value:.6g} {self.unit}; "
            f"make it smaller, or raise the environment variable {self.variable}"
        )

    def check(self, amount: float, subject: str) -> None:
        if amount > self.value:
            raise self.refusal(f"{subject} ({amount:.6g})")


CASE_SIZE = Limit("TRANSPORTCLI_MAX_CASE_MB", 1, "MB")
TABLE_SIZE = Limit("TRANSPORTCLI_MAX_TABLE_MB", 50, "MB")
FORMULA_LENGTH = Limit("TRANSPORTCLI_MAX_FORMULA_LENGTH", 10_000, "characters")
FORMULA_SIZE = Limit("TRANSPORTCLI_MAX_FORMULA_TERMS", 10_000, "terms")
SERIES_TERMS = Limit("TRANSPORTCLI_MAX_SUM_TERMS", 500, "terms")  # in all the sums of one formula
NESTING = Limit("TRANSPORTCLI_MAX_NESTING", 100, "levels")
SWEEP_SIZE = Limit("TRANSPORTCLI_MAX_SWEEP", 10_000, "members")
SAMPLES = Limit("TRANSPORTCLI_MAX_SAMPLES", 1_000_000, "samples")
SNAPSHOTS = Limit("TRANSPORTCLI_MAX_SNAPSHOTS", 100_000, "snapshots")
STEPS = Limit("TRANSPORTCLI_MAX_STEPS", 1e11, "steps")
WORK = Limit("TRANSPORTCLI_MAX_WORK", 2e9, "cell updates")  # per attempt of --tolerance
CHECKPOINT = Limit("TRANSPORTCLI_CHECKPOINT_SECONDS", 60, "seconds")
MEMORY = Limit("TRANSPORTCLI_MAX_MEMORY_GB", round(usable_bytes() / 1e9, 2), "GB")
