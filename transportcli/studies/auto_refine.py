"""`run --tolerance`: refine the grid and the time step until the error meets a tolerance."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from transportcli import notices
from transportcli.casefile.load import vary
from transportcli.casefile.toml_parsing import Changes
from transportcli.driver.expectations import with_verdict
from transportcli.driver.run import Run
from transportcli.model import limits
from transportcli.model.errors import CaseError, Issue
from transportcli.notices import Notice
from transportcli.results.summary import NORMS, RunCost, RunSummary, ToleranceResult
from transportcli.simulation.setup import SimulationSetup, make_setup
from transportcli.studies.tolerance_search import (
    MAX_ATTEMPTS,
    Attempt,
    ToleranceSearch,
    candidate_factors,
)
from transportcli.verification import resolution_checks
from transportcli.verification.error_scales import leading_numbers
from transportcli.verification.refinement_advice import RefinementFactors

# Heuristics.
_ESTIMATE_MARGIN = 1.5  # an estimate must be this far inside the tolerance, if that is affordable
_SAFETY_FACTOR = 1.25  # the next attempt aims this much lower, so that it is likely to be the last
_UNSTABLE_STEP_FACTOR = 1.5  # the least shortening of a step that was unstable


class Tolerance(NamedTuple):
    """The value of `--tolerance`. Its fields, in this order, are part of a run's fingerprint."""

    text: str
    size: float
    relative: bool  # to the same norm of the field, or to the answer
    norm: str | None  # None: Linf, or L1 if a point source makes the field infinite

    @staticmethod
    def read(text: str, norm: str | None = None) -> Tolerance:
        """Parse a positive number or a percentage. Raises CaseError for anything else."""
        if norm and norm not in NORMS:
            raise CaseError("--norm", [Issue("", f"use one of {', '.join(NORMS)}")])
        text = text.strip()
        relative = text.endswith("%")
        try:
            size = float(text.removesuffix("%")) / (100 if relative else 1)
        except ValueError:
            size = math.nan
        if not 0 < size < math.inf:
            hint = "give an error above 0, such as 0.001, or a relative error, such as 0.5%"
            raise CaseError(
                "--tolerance", [Issue("", f'"{text}" is not a valid tolerance; {hint}')]
            )
        return Tolerance(text, size, relative, norm)


class _ErrorRatio(NamedTuple):
    """The error of a field, or the error bar of a number, with the error that is allowed."""

    number: int
    path: str | None  # of the number in the summary
    error: float
    allowed: float
    margin: float = 1
    unknown: Notice | None = None  # why the error is not known

    @property
    def excess(self) -> float:
        return math.inf if self.unknown else self.margin * self.error / self.allowed


@dataclass
class _Verdict:
    """The worst error of an attempt, why refinement must stop, and the predicted cost."""

    worst: _ErrorRatio
    obstacle: Notice | None = None
    needs: RunCost | None = None


class RefinementLoop:
    """Chooses each attempt. The caller runs `setup`, and passes the result to `is_finished`.

    The caller does the running so that every attempt can be interrupted and resumed.
    """

    def __init__(self, setup: SimulationSetup, tolerance: Tolerance) -> None:
        self.case, self.tolerance, self.setup = setup.case, tolerance, setup
        self.progress_note: Notice | None = None
        output, fields = setup.case.output, range(len(setup.case.fields))
        self._unbounded = any(resolution_checks.is_unbounded(setup.case, k) for k in fields)
        self.norm = tolerance.norm or ("l1" if self._unbounded else "linf")
        self._checks_fields = bool(tolerance.norm) or not output.answers
        self._checks_numbers = bool(output.answers) or tolerance.norm in (None, "linf")
        # An exact solution says nothing of the peaks at probes.
        wanted = True if output.probes and self._checks_numbers else output.estimate or None
        changes: Changes = {} if wanted == output.estimate else {"output.estimate": wanted}
        self._search = ToleranceSearch([Attempt(changes)])
        self._verdict: _Verdict | None = None
        if changes:
            self.setup = self._make_setup(changes)

    def _make_setup(self, changes: Changes) -> SimulationSetup:
        return make_setup(vary(self.case, changes))

    def is_finished(self, run: Run, summary: RunSummary) -> bool:
        """Judge an attempt. If False, `setup` is the next one, and `progress_note` says why."""
        current = self._search.attempts[-1]
        worst = max(self._error_ratios(run, summary), key=lambda item: item.excess)
        current.excess, current.sound = worst.excess, summary.sound
        self._verdict = verdict = _Verdict(
            worst, notices.studies.finer_run_failed() if current.last else None
        )
        if current.last or worst.excess <= 1:
            return True
        if not current.sound and (sound := [item for item in self._search.attempts if item.sound]):
            self._advance(Attempt(sound[-1].changes, sound[-1].fineness, last=True))
            self.progress_note = notices.studies.refinement_undone()
            return False
        verdict.obstacle = self._obstacle(run, summary, worst)
        if verdict.obstacle or not (finer := self._next(run, summary, verdict)):
            return True
        self._advance(*finer)
        cells = [axis.cells for axis in self.setup.case.grid.axes]
        error = None if worst.unknown else worst.error
        self.progress_note = notices.studies.refining(
            summary.grid.cells, error, worst.allowed, cells
        )
        return False

    def _advance(self, attempt: Attempt, setup: SimulationSetup | None = None) -> None:
        self._search.attempts.append(attempt)
        self.setup = setup or self._make_setup(attempt.changes)

    def _error_ratios(self, run: Run, summary: RunSummary) -> Iterator[_ErrorRatio]:
        """Yield each error that must meet the tolerance."""
        setup, norm, (_, size, relative, _) = run.setup, self.norm, self.tolerance
        if not summary.sound:
            failure = notices.studies.run_failed_or_unstable(unstable=summary.status == "ok")
            yield _ErrorRatio(0, None, math.nan, math.nan if relative else size, unknown=failure)
            return
        for number, result in enumerate(summary.fields.values() if self._checks_fields else ()):
            allowed = size * run.scales[number].norms[norm] if relative else size
            if exact := result.error:
                # A run can be exact at its points and still miss a feature between them.
                yield _ErrorRatio(
                    number,
                    None,
                    exact.norm(norm),
                    allowed,
                    unknown=resolution_checks.unresolved_input(setup),
                )
            elif estimated := result.estimate:
                infinite = norm == "linf" and resolution_checks.is_unbounded(setup.case, number)
                unknown = (
                    notices.studies.infinite_at_point_source() if infinite else estimated.reason
                )
                if result.washed_out and not infinite and estimated.norm(norm) < allowed:
                    unknown = None  # Its last traces need not converge.
                yield _ErrorRatio(
                    number, None, estimated.norm(norm), allowed, _ESTIMATE_MARGIN, unknown
                )
        names = list(summary.fields)
        for path, item in leading_numbers(summary).items() if self._checks_numbers else ():
            bar = run.estimates.bars.get(path)
            # An absolute tolerance has the unit of the field, unless answers are named.
            if bar and (
                summary.answers or ((relative or item.kind == "value") and not bar.is_singular)
            ):
                number = names.index(item.field) if item.field in names else 0
                allowed = size * bar.scale if relative else size
                yield _ErrorRatio(number, path, bar.size or 0, allowed, unknown=bar.reason)

    def _obstacle(self, run: Run, summary: RunSummary, worst: _ErrorRatio) -> Notice | None:
        """The reason why no finer run would help, if there is one."""
        attempts, case = self._search.attempts, run.case
        if (
            worst.unknown
            and not attempts[-1].sound
            and (summary.stability.max_dt == 0 or len(attempts) > 2)
        ):
            return notices.studies.refinement_does_not_help(worst.unknown)
        if worst.path and run.estimates.bars[worst.path].is_singular:
            return worst.unknown
        if self._checks_fields and self._unbounded and self.norm == "linf":
            return notices.studies.infinite_at_point_source()
        if len(attempts) >= MAX_ATTEMPTS:
            return notices.studies.too_many_refinements(len(attempts))
        if worst.unknown or not self._search.stalled:
            return None
        if worst.path and run.estimates.bars[worst.path].is_flat:
            return notices.accuracy.flat_peak()
        field, norm = case.fields[worst.number], self.norm
        if (
            norm != "l1"
            and worst.path is None
            and resolution_checks.may_be_singular(case, worst.number)
        ):
            return notices.studies.error_stalls_at_singularity(norm)
        if not worst.path and field.exact is not None and len(self._search.measured) > 2:
            return notices.studies.exact_error_stalls(field.name)
        return None

    def _next(
        self, run: Run, summary: RunSummary, verdict: _Verdict
    ) -> tuple[Attempt, SimulationSetup] | None:
        """The next attempt, if one is affordable. The full cost is stored in `verdict`."""
        setup, current, worst, state = (
            run.setup,
            self._search.attempts[-1],
            verdict.worst,
            run.solver.state,
        )
        if worst.unknown:
            unstable = not summary.stability.stable
            needed = (
                RefinementFactors(1, _UNSTABLE_STEP_FACTOR)
                if unstable
                else RefinementFactors.for_unknown_error(setup)
            )
        else:
            estimates = run.estimates
            time_fraction = estimates.time_fraction.get(worst.number, 0)
            order = self._search.order(estimates.orders.get(worst.number))
            if worst.path:
                # The safety factor of an error bar varies, so two attempts do not show its order.
                bar = estimates.bars[worst.path]
                time_fraction, order = bar.time_fraction, bar.order
            needed = RefinementFactors.of(
                setup, _SAFETY_FACTOR * worst.excess, order, time_fraction
            )
        work_done = setup.mode.work(summary.steps)
        if not worst.unknown:
            growth = needed.grid_ratio(setup, state) ** setup.case.grid.dimension * needed.step
            steps = math.ceil(setup.mode.refined_steps(summary.steps, needed.step))
            cells = needed.cells(setup, state)
            verdict.needs = RunCost(cells, steps, work_done * growth, summary.seconds * growth)
        needed_work = verdict.needs.work if verdict.needs else 0
        for factor, budget in candidate_factors(
            needed.grid, needed_work, setup.case.grid.dimension
        ):
            factors = needed if factor == needed.grid else RefinementFactors.balanced(setup, factor)
            changes = current.changes | factors.changes(setup, state)
            ratio = factors.grid_ratio(setup, state)
            if work_done * ratio**setup.case.grid.dimension <= budget:
                try:
                    finer = self._make_setup(changes)
                except CaseError as error:
                    verdict.obstacle = notices.studies.finer_run_refused(error.mistakes[0].message)
                    return None
                if (work := finer.mode.work(finer.mode.steps)) <= budget:
                    return Attempt(changes, current.fineness * ratio), finer
                if verdict.needs and factors is needed:
                    seconds = summary.seconds * work / work_done
                    verdict.needs = RunCost(verdict.needs.cells, finer.mode.steps, work, seconds)
        return None

    def with_outcome(self, summary: RunSummary) -> RunSummary:
        """Add the outcome to the last attempt's summary, and check [expect] again."""
        assert self._verdict is not None
        worst, needs, obstacle = self._verdict.worst, self._verdict.needs, self._verdict.obstacle
        met = not worst.unknown and worst.error <= worst.allowed
        needs = None if met or obstacle else needs
        # The tolerance replaces the default threshold for a large error.
        warnings = [warning for warning in summary.warnings if warning.code != "large-error"]
        if not met:
            obstacle = obstacle or _too_costly(needs, worst)
            warnings.append(notices.studies.tolerance_not_met(self.tolerance.text, obstacle))
        keys = leading_numbers(summary)[worst.path].keys if worst.path else ("",)
        outcome = ToleranceResult(
            wanted=self.tolerance.text,
            norm=self.norm,
            field=self.case.fields[worst.number].name,
            probe=keys[1] if keys[0] == "probes" else None,
            allowed=worst.allowed,
            error=None if worst.unknown else worst.error,
            met=met,
            tries=len(self._search.attempts),
            needs=needs,
            path=worst.path,
        )
        return with_verdict(self.setup.case, replace(summary, tolerance=outcome, warnings=warnings))

    def checkpoint(self) -> dict[str, Any]:
        return {
            "tolerance_tries": np.array(
                json.dumps([asdict(attempt) for attempt in self._search.attempts])
            )
        }

    def resume(self, saved: Mapping[str, Any]) -> None:
        self._search.attempts = [
            Attempt(**attempt) for attempt in json.loads(str(saved["tolerance_tries"]))
        ]
        self.setup = self._make_setup(self._search.attempts[-1].changes)


def _too_costly(needs: RunCost | None, worst: _ErrorRatio) -> Notice:
    """The reason for stopping when the next attempt would exceed the work limit."""
    variable = limits.WORK.variable
    if needs:
        return notices.studies.tolerance_too_costly(
            needs.cells, needs.seconds, needs.work, variable
        )
    assert worst.unknown is not None
    return notices.studies.finer_run_too_costly(worst.unknown, variable)
