"""Grid convergence studies: errors and observed orders on a sequence of refinement levels."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from transportcli import notices
from transportcli.casefile.load import vary
from transportcli.kernels.backend import Backend
from transportcli.mesh.transfer import difference, zero_in_solid
from transportcli.model.case import Case
from transportcli.model.errors import CaseError, Issue
from transportcli.model.timing import SteadyTiming
from transportcli.notices import Notice
from transportcli.results.convergence import (
    ConvergenceLevel,
    ConvergenceResult,
    ErrorProfile,
    RequiredLevel,
)
from transportcli.results.serialisation import as_stored, serialise
from transportcli.results.summary import NORMS, RunCost
from transportcli.simulation.end_time import with_end_time
from transportcli.simulation.setup import make_setup
from transportcli.studies.order_reduction import ORDER_SLACK, likely_cause
from transportcli.studies.refinement_levels import COMPARED_TIMES, Refinement
from transportcli.studies.tolerance_search import (
    MAX_ATTEMPTS,
    Attempt,
    ToleranceSearch,
    candidate_factors,
)
from transportcli.verification.orders import observed_order, refinement_factor
from transportcli.verification.smoothness import rough_data

REFINEMENTS = ("both", "space", "time", "as-given")
_ROUND_OFF = 1e-12  # heuristic, relative to the field's scale
_MIN_ORDER = 0.5  # heuristic: a lower order would inflate Richardson's estimate without bound
# Heuristics of the search for a tolerance.
_SAFETY_FACTOR = 1.1  # the next level aims at an error this many times below the tolerance
_MIN_FACTOR = 1.1  # the smallest refinement that is worth a new level
_STALLED_ORDER = 0.2  # at or below this observed order, no grid is predicted
_MAX_STEPS = 1e6
_REACTOR_STEPS = 100  # at the first level, if the case gives no step; a guess


def convergence(
    case: Case,
    cells: Sequence[int] | None = None,
    *,
    levels: int | None = None,
    refine: str = "both",
    tolerance: float | None = None,
    norm: str = "linf",
    over_time: bool = False,
    backend: str = "auto",
    threads: int | None = None,
) -> dict[str, Any]:
    """Errors and orders under refinement: what `convergence --json` prints.

    Give the `cells` along x of each level, or a number of `levels` that double the case's own.
    With `over_time`, a level's error is the largest of its run, not that at the end.
    """
    result = study_convergence(
        case, cells, levels, refine, tolerance, norm, over_time, backend, threads
    )
    return dict(serialise(result))


@np.errstate(all="ignore")
def study_convergence(
    case: Case,
    cells: Sequence[int] | None,
    levels: int | None,
    refine: str,
    tolerance: float | None,
    norm: str,
    over_time: bool,
    backend: str,
    threads: int | None,
) -> ConvergenceResult:
    """The typed result of `convergence`."""
    case = with_end_time(case)
    if case.grid.well_mixed:
        case, refine = _with_fixed_steps(case, cells, refine), "time"
    sizes = _sizes(case, cells, levels, refine, tolerance, norm, over_time)
    study = _Study(Refinement(case, refine, sizes, Backend(backend, threads), over_time), sizes)
    # The search for a tolerance adds levels, so it comes after the notes and before the table.
    result = ConvergenceResult(
        name=case.name,
        scheme=study.refinement.base.method.label,
        refine=refine,
        well_mixed=case.grid.well_mixed,
        over_time=over_time,
        reference=study.reference,
        expected_order=study.refinement.expected,
        dt_rule=study.refinement.rule,
        notes=list(study.notes()),
        tolerance=None if tolerance is None else study.search(tolerance, norm),
        levels=(rows := study.rows()),
        passed=case.allow_unstable or all(row.sound for row in rows),
    )
    runs = [study.refinement.solved(size).summary for size in study.sizes]
    return replace(as_stored(result), profiles=list(study.profiles(rows)), runs=runs)


def _with_fixed_steps(case: Case, cells: Sequence[int] | None, refine: str) -> Case:
    """A reactor, whose study can only refine the step. It needs one to start from."""
    if cells or refine in ("space", "as-given"):
        hint = "a case with no [grid] is refined in time only; remove this option, or use --levels"
        raise CaseError(case.origin.file, [Issue("--cells" if cells else "--refine", hint)])
    case = case if case.time.dt else vary(case, {"time.steps": _REACTOR_STEPS})
    if (mode := make_setup(case).mode).rtol:
        hint = f"{mode.integrator.name} chooses its own steps and shows no order; try rk4"
        raise case.origin.error("scheme.time", hint)
    return case


def _sizes(
    case: Case,
    cells: Sequence[int] | None,
    levels: int | None,
    refine: str,
    tolerance: float | None,
    norm: str,
    over_time: bool,
) -> list[int]:
    """Check the options, and return the size of each level."""
    steady = isinstance(case.time, SteadyTiming)
    rising = cells is None or (len(cells) > 1 and all(0 < a < b for a, b in pairwise(cells)))
    for invalid, key, hint in (
        (refine not in REFINEMENTS, "--refine", f"use one of {', '.join(REFINEMENTS)}"),
        (norm not in NORMS, "--norm", f"use one of {', '.join(NORMS)}"),
        (
            cells is not None and levels is not None,
            "--levels",
            "give --cells or --levels, not both",
        ),
        (cells and refine == "time", "--cells", "--refine time keeps one grid; use --levels"),
        (
            steady and refine == "time",
            "--refine",
            "steady = true has no time step; remove this option",
        ),
        (steady and over_time, "--over-time", "steady = true has no time; remove this option"),
        (not rising, "--cells", "give two or more, in rising order, as in 50,100,200"),
        (levels is not None and not 2 <= levels <= 20, "--levels", "give a number from 2 to 20"),
        (tolerance is not None and not tolerance > 0, "--tolerance", "give a number above 0"),
    ):
        if invalid:
            raise CaseError(case.source.origin.file, [Issue(key, hint)])
    if cells:
        return [int(count) for count in cells]
    first = case.grid.axes[0].cells
    if refine == "time":
        first = math.ceil(case.time.end / make_setup(case).mode.dt * (1 - 1e-9))
    return [first * 2**k for k in range(levels or (4 if case.grid.dimension == 1 else 3))]


class _Study:
    """The levels of one study. Errors come from an exact solution or Richardson extrapolation."""

    def __init__(self, refinement: Refinement, sizes: list[int]) -> None:
        self.refinement, self.sizes = refinement, sizes
        exact = [refinement.exact_errors(size) for size in sizes]
        fields = (
            result for size in sizes for result in refinement.solved(size).summary.fields.values()
        )
        names = {result.error.reference for result in fields if result.error}
        self.reference = "richardson" if None in exact else ", ".join(sorted(names))
        self._factor = 1.0
        if self.reference == "richardson":
            # Richardson: the error is the change under one halving, divided by 1 - 2^-p.
            last = self.rows()[-1]
            observed = min(last.order_of(name, "l1") for name in last.error)
            order = (
                min(max(observed, _MIN_ORDER), refinement.expected)
                if math.isfinite(observed)
                else 1
            )
            self._factor = 1 / (1 - 2**-order)

    def errors(self, size: int) -> dict[str, dict[str, float]]:
        """The error of one level, by field and norm."""
        exact = None if self.reference == "richardson" else self.refinement.exact_errors(size)
        return {
            name: {norm: self._factor * error[norm] for norm in NORMS}
            for name, error in (exact or self.refinement.differences(size)).items()
        }

    def rows(self) -> list[ConvergenceLevel]:
        """The table of the study. Levels that have been solved are not solved again."""
        rows: list[ConvergenceLevel] = []
        for previous, size in zip([None, *self.sizes], self.sizes, strict=False):
            run, errors, order = self.refinement.solved(size).summary, self.errors(size), None
            if previous:
                coarse, ratio = rows[-1].error, size / previous
                order = {
                    name: {n: observed_order(coarse[name][n], error[n], ratio) for n in NORMS}
                    for name, error in errors.items()
                }
            outcome = run.dt, run.steps, run.status, run.seconds, run.probes, run.stability.stable
            axis = self.refinement.solved(size).grid.axes[0]
            answers = {name: answer.value for name, answer in run.answers.items()}
            rows.append(
                ConvergenceLevel(axis.cells, axis.spacing, errors, order, *outcome, answers)
            )
        return rows

    def profiles(self, rows: Sequence[ConvergenceLevel]) -> Iterator[ErrorProfile]:
        """The error against x at each stable level."""
        for size, row in zip(self.sizes, rows, strict=True):
            solution, errors = self.refinement.solved(size), {}
            grid = solution.grid
            for name in solution.fields if row.sound else ():
                values = solution.values(name, -1)
                if self.reference == "richardson":
                    fine = self.refinement.solved(size, halved=True)
                    error = self._factor * difference(
                        values, grid, fine.values(name, -1), fine.grid
                    )
                else:
                    error = zero_in_solid(values - solution.final_exact[name], grid)
                errors[name] = abs(error).reshape(len(error), -1).max(axis=1)
            if errors:
                yield ErrorProfile(row, grid.axes[0].points, errors)

    def notes(self) -> Iterator[Notice]:
        """Explain the reference, and any order that is below the expected one."""
        refinement, rows = self.refinement, self.rows()
        base, last = refinement.base, rows[-1]
        if self.reference == "richardson":
            yield notices.studies.richardson_reference(in_time=refinement.refine == "time")
            if refinement.over_time:
                yield notices.studies.compared_times(COMPARED_TIMES)
        for warning in refinement.solved(self.sizes[0]).summary.warnings:
            if warning.key and warning.key.partition(".")[0] == "exact":
                yield warning
        if not all(row.sound for row in rows):
            yield notices.studies.unstable_levels()
            return
        for field, span in zip(base.case.fields, base.scan.ranges, strict=True):
            if last.error[field.name]["linf"] < _ROUND_OFF * span.scale:
                yield notices.studies.errors_at_round_off(field.name)
            elif (
                min(last.order_of(field.name, n) for n in NORMS) < refinement.expected - ORDER_SLACK
            ):
                cause = likely_cause(refinement, self.sizes[-1], rows, field.name)
                yield notices.studies.order_reduction(field.name, cause)

    def search(self, tolerance: float, norm: str) -> RequiredLevel:
        """The first level that meets the tolerance. Levels are added while they are affordable."""
        case, expected, requested = self.refinement.case, self.refinement.expected, len(self.sizes)
        rough = rough_data(case) or any(field.flux and not field.diffuses for field in case.fields)
        dimension = 1 if self.refinement.refine == "time" else case.grid.dimension
        while True:
            search = ToleranceSearch([])
            for size, row in zip(self.sizes, self.rows(), strict=True):
                error = max(errors[norm] for errors in row.error.values())
                if error <= tolerance:
                    cost = row.cells, row.dt, row.steps, row.seconds
                    return RequiredLevel(tolerance, norm, True, *cost, error)
                search.attempts.append(Attempt({}, size, error / tolerance))
            excess, added = search.attempts[-1].excess, len(self.sizes) - requested
            # A smooth solution that is not resolved yet may converge on finer grids.
            if not math.isfinite(excess) or (search.stalled and (rough or added)):
                return RequiredLevel(tolerance, norm)
            order = search.order(None) if rough or added else None
            needed = max(refinement_factor(_SAFETY_FACTOR * excess, order, expected), _MIN_FACTOR)
            full, dt = self._predict(needed)
            for factor, budget in candidate_factors(needed, full.work, dimension):
                if added < MAX_ATTEMPTS and self._predict(factor)[0].work <= budget:
                    self.sizes.append(math.ceil(self.sizes[-1] * factor))
                    break
            else:
                if order is not None and not order > _STALLED_ORDER:
                    return RequiredLevel(tolerance, norm)
                return RequiredLevel(
                    tolerance, norm, False, full.cells[0], dt, full.steps, full.seconds
                )

    def _predict(self, factor: float) -> tuple[RunCost, float]:
        """The cost and the time step of a level that is `factor` times finer than the last."""
        refinement, size = self.refinement, self.sizes[-1]
        last, finer, base = refinement.solved(size), math.ceil(size * factor), refinement.base
        grid, run, dt = last.grid, last.summary, refinement.predicted_dt(finer, size)
        steps = math.ceil(run.steps * refinement.dt(size) / dt)
        cells = grid.axes[0].cells if refinement.refine == "time" else finer
        points = grid.size * (cells / grid.axes[0].cells) ** grid.dimension
        seconds = run.seconds * points * steps / (grid.size * max(run.steps, 1))
        work = base.mode.work(steps, points / base.case.grid.size)
        work *= 2 ** (grid.dimension + 1) if self.reference == "richardson" else 1
        return RunCost([cells], steps, work if steps <= _MAX_STEPS else math.inf, seconds), dt
