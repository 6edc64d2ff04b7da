"""The search of `seek`: runs of the case for a root finder, and the report on what it found."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from transportcli import notices
from transportcli.casefile.build import build
from transportcli.casefile.overrides import changed, flattened
from transportcli.casefile.toml_parsing import Changes
from transportcli.kernels.backend import Backend
from transportcli.model.case import Case, CaseDocument
from transportcli.model.errors import CaseError
from transportcli.model.plot_options import PlotOptions, UnitTable
from transportcli.notices import Notice
from transportcli.results.reported import numbers_in
from transportcli.results.seek import SeekSummary, SeekTrial
from transportcli.results.serialisation import serialise
from transportcli.results.summary import RunSummary
from transportcli.results.units import units_of
from transportcli.simulation.regrid import doubled_resolution, grid_changes
from transportcli.simulation.time_modes import plan_time
from transportcli.studies.evaluation import Evaluation, Evaluator, Failure
from transportcli.studies.seek.goal import Until, Vary, read_goal
from transportcli.studies.seek.roots import Crossing, RootSearch
from transportcli.verification.refinement_advice import for_study

# Heuristics.
_LARGE_ERROR = 0.05  # relative: a larger error of the value gives a warning
_SMALL_STEP = 0.1  # of the spread of the result: a larger jump is not put down to the grid
_SAME_ROOT = 0.01  # relative: crossings that are closer than this are one solution
_USUAL_RUNS = 16  # for the progress bar
_SIGNED_BUDGETS = (".budget.source", ".budget.wells.", "flow.budget.boundaries.")  # net inflows
_SPACING_KEYS = ("grid.dx", "grid.dy", "grid.dz")


class Seeking:
    """One search. Making it checks the input, and `run` carries it out."""

    def __init__(self, case: Case, vary: Vary, until: Until, backend: Backend) -> None:
        # The checks of a case are about the values in its file, which the search leaves behind.
        self.case = build(changed(case.source, dict.fromkeys(["sweep", "expect", "expect_if"])))
        self.goal = goal = read_goal(self.case, vary, until)
        self._evaluator = Evaluator(self.case.source, [goal.parameter], backend)
        self._has_error_bar = goal.path in self._evaluator.known_paths
        if self._has_error_bar:
            self._evaluator = replace(self._evaluator, paths=[goal.path])
        self._search = RootSearch(self._result_at, goal.target, goal.first, goal.last)
        self._trials: dict[float, SeekTrial] = {}
        self._runs, self._unit_key = 0, ""
        self._progress: Callable[[float], object] = lambda _: None

    def changes_at(self, value: float) -> Changes:
        """The overrides that give the case this value of the parameter."""
        return self._evaluator.parameters.changes([value]) | self._cells_at(value)

    def source_at(self, value: float) -> CaseDocument:
        return changed(self.case.source, self.changes_at(value))

    def _cells_at(self, value: float) -> Changes:
        """If dx no longer divides a length that has moved, the whole number of cells that fit.

        They are slightly wider than dx, so a time step that the case gives stays stable.
        """
        grid, changes = self.case.grid, self._evaluator.parameters.changes([value])
        try:
            if any(key[5:] in self.case.source.document.get("grid", ()) for key in _SPACING_KEYS):
                build(changed(self.case.source, changes))
            return {}
        except CaseError as error:
            if not any(mistake.key in _SPACING_KEYS for mistake in error.mistakes):
                return {}
        changes |= grid_changes(self.case, [axis.cells for axis in grid.axes])
        try:
            moved = build(changed(self.case.source, changes)).grid
        except CaseError:
            return grid_changes(self.case, [axis.cells for axis in grid.axes])
        cells = [
            old.cells if old.stretched is not None else int(new.length / old.spacing + 1e-9) or 1
            for old, new in zip(grid.axes, moved.axes, strict=True)
        ]
        return grid_changes(self.case, cells)

    def _evaluate(self, value: float, error_bars: bool = False) -> Evaluation:
        def poll() -> None:
            self._progress(1 - math.exp(-2 * self._runs / _USUAL_RUNS))

        evaluator = self._evaluator
        try:
            if self._cells_at(value):
                evaluator = replace(evaluator, source=self.source_at(value))
            evaluation = evaluator.evaluate([value], error_bars, poll)
        except CaseError as error:
            evaluation = Evaluation((value,), Failure.refusal(error))
        self._runs += 1
        return evaluation

    def _result_at(self, value: float) -> float | None:
        evaluation, result = self._evaluate(value), None
        if evaluation.summary and not evaluation.failure:
            if self._has_error_bar:
                result = evaluation.number(self.goal.path)
                self._unit_key = numbers_in(evaluation.summary)[self.goal.path].unit_key
            else:
                result = dict(flattened(evaluation.summary.to_json())).get(self.goal.path)
        result = result if result is not None and math.isfinite(result) else None
        failure = evaluation.failure.reason.rstrip(".") if evaluation.failure else None
        self._trials[value] = SeekTrial(value, result, failure)
        return result

    def run(self, progress: Callable[[float], object] = lambda _: None) -> SeekSummary:
        """`progress` is called often with an estimate of the fraction that is done."""
        self._progress, search = progress, self._search
        jumps = []
        for crossing in search.crossings():
            jump = abs(search.known[crossing.best] - search.known[crossing.other])
            if crossing.is_root or (jump <= _SMALL_STEP * search.spread and self._has_error_bar):
                final = self._evaluate(crossing.best, error_bars=True)
                error = final.error(self.goal.path)
                if crossing.is_root or search.miss(crossing.best) <= (error or 0):
                    return self._solved(crossing, final)
            jumps.append(crossing)
        return self._report("no-solution", [], reason=self._why_unsolved(jumps))

    def _solved(self, crossing: Crossing, final: Evaluation) -> SeekSummary:
        search, goal, value = self._search, self.goal, crossing.best
        error, wording = final.error(goal.path), notices.seek
        warnings = run_warnings(final.summary) if final.summary else []
        warnings += self._other_solutions(crossing)
        shift, spans_zero = None, search.low < 0 < search.high
        size_of_value = search.high - search.low if spans_zero else abs(value)
        if crossing.other != value and search.side(crossing.other) == 0:
            ends = self._shown(value), self._shown(crossing.other)
            warnings.append(wording.target_met_over_a_range(goal.parameter, goal.label, *ends))
        elif error is None:
            reason = final.summary and final.summary.missing_error_bars.get(goal.path)
            warnings.append(wording.sought_result_without_error_bar(goal.label, reason or None))
        elif (shift := search.shift(crossing, error)) is None:
            warnings.append(wording.sought_result_levels_off(goal.parameter, goal.label))
        elif shift > _LARGE_ERROR * size_of_value:
            size = self._shown(shift, 2)
            finer = doubled_resolution(plan_time(build(self.source_at(value))))
            warnings.append(wording.sought_value_uncertain(goal.parameter, size, finer))
        if not crossing.is_root:
            achieved = self._shown_result(search.known[value])
            warnings.append(wording.sought_result_moves_in_steps(goal.label, achieved))
        if self._cells_at(value):
            warnings.append(wording.cell_width_adjusted(goal.parameter))
        return replace(
            self._report("found", warnings),
            value=value,
            value_error=shift,
            achieved=search.known[value],
            achieved_error=error,
            overrides=self.changes_at(value),
        )

    def _other_solutions(self, crossing: Crossing) -> Iterator[Notice]:
        """Crossings that are far from this one. Close ones come from small steps in the result."""
        search = self._search
        near = _SAME_ROOT * min(abs(crossing.best) or math.inf, search.high - search.low)
        others = [
            sorted(pair)
            for pair in search.brackets()
            if min(abs(end - crossing.best) for end in pair) > near
        ]
        if others:
            places = [" to ".join(dict.fromkeys(map(self._shown, pair))) for pair in others]
            yield notices.seek.several_solutions(self.goal.parameter, self.goal.label, places)

    def _why_unsolved(self, jumps: list[Crossing]) -> Notice:
        search, goal, wording = self._search, self.goal, notices.seek
        known, names = search.known, (goal.parameter, goal.label)
        if not known:
            return wording.sought_result_never_exists(*names)
        if search.is_flat:
            return wording.sought_result_constant(*names, self._shown_result(max(known.values())))
        if jumps:
            before, after = (self._shown_result(known[x]) for x in sorted(jumps[0][:2]))
            return wording.sought_result_jumps(*names, self._shown(jumps[0].best), before, after)
        best = min(known, key=search.miss)
        closest = self._shown_result(known[best]), self._shown(best)
        if len(set(map(search.side, known))) > 1:
            return wording.target_in_a_gap(*names, *closest)
        passes_opposite = min(known.values()) < -goal.target < max(known.values())
        if passes_opposite and any(part in goal.path for part in _SIGNED_BUDGETS):
            return wording.target_has_other_sign(*names, self._shown_result(-goal.target))
        at_end = best in (goal.first, goal.last)
        return wording.target_not_reached(*names, *closest, search.side(best) == 1, at_end)

    def _report(
        self, status: str, warnings: list[Notice], reason: Notice | None = None
    ) -> SeekSummary:
        goal, trials = self.goal, sorted(self._trials.values(), key=lambda trial: trial.value)
        if failed := [trial for trial in trials if trial.failure]:
            example = goal.parameter, self._shown(failed[0].value), str(failed[0].failure)
            warnings = [*warnings, notices.seek.search_runs_failed(len(failed), *example)]
        return SeekSummary(
            name=self.case.name,
            title=self.case.title,
            status=status,
            passed=reason is None,
            parameter=goal.parameter,
            path=goal.path,
            target=goal.target,
            runs=self._runs,
            reason=reason,
            ends=[self._trials[goal.first], self._trials[goal.last]],
            trials=trials,
            warnings=warnings,
            units=self._options().units,
            label=goal.label,
            unit_key=self._unit_key,
        )

    def _options(self) -> PlotOptions:
        """Show the parameter in the unit in which the case writes it."""
        units = units_of(self.case)
        return PlotOptions(UnitTable(units, {**units.display, **self._evaluator.parameters.units}))

    def _shown(self, value: float, digits: int = 5) -> str:
        return self._options().amount(self.goal.parameter, value, digits)

    def _shown_result(self, result: float) -> str:
        return self._options().amount(self._unit_key, result)


def run_warnings(run: RunSummary) -> list[Notice]:
    """The warnings of a run, without their advice to add --tolerance, which `seek` lacks."""
    warnings = []
    for warning in run.warnings:
        finding = warning.values.get("finding")
        reason = finding.values.get("reason") if isinstance(finding, Notice) else None
        if isinstance(reason, Notice) and reason.code == "close-to-threshold":
            continue  # A design that just meets its limit is in that state on every grid.
        warnings.append(warning)
    return for_study(warnings, "search")


@np.errstate(all="ignore")
def seek(
    case: Case, vary: Vary, until: Until, *, backend: str = "auto", threads: int | None = None
) -> dict[str, Any]:
    """Find the value of a parameter at which a result meets a target: what `seek --json` prints.

    For example, `seek(case, {"clay": (0.3, 3)}, {"probes.base.c.peak": "1 µg/L"})`.
    """
    return dict(serialise(Seeking(case, vary, until, Backend(backend, threads)).run()))
