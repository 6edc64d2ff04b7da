"""The warning about a large error, and the resolution that would reduce it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from transportcli import notices
from transportcli.casefile import suggested_overrides
from transportcli.casefile.toml_parsing import Changes
from transportcli.formula.operations import Array
from transportcli.model import limits
from transportcli.model.case import Case
from transportcli.notices import Notice
from transportcli.results.reported import describe_number, next_step
from transportcli.results.summary import RunSummary
from transportcli.simulation.regrid import grid_changes
from transportcli.simulation.setup import SimulationSetup
from transportcli.verification.error_scales import FieldScale, leading_numbers
from transportcli.verification.estimates import (
    LARGE_BAR,
    LARGE_ERROR,
    LARGE_ESTIMATE,
    ErrorEstimates,
)
from transportcli.verification.orders import refinement_factor, space_order, step_power
from transportcli.verification.resolution_checks import invariant_axes, staircase_shapes
from transportcli.verification.smoothness import rough_data

# These constants are judgements.
_TARGET = 0.015  # the relative error that the suggested resolution aims at
_MAX_FIRST_ORDER_FACTOR = 10  # beyond this refinement, a first-order scheme should be replaced
_STEP_ALONE = 0.5  # only the step is refined if the spatial error is below this part of the target
_MAX_EDGES = 65  # a longer list of cell edges would bury the message


class RefinementFactors(NamedTuple):
    """The factors by which the cell width and the time step are to be divided."""

    grid: float
    step: float

    @staticmethod
    def of(
        setup: SimulationSetup, excess: float, order: float | None, time_fraction: float = 0
    ) -> RefinementFactors:
        """The factors that divide the error by `excess`. `time_fraction` of it is time error."""
        if (in_space := excess * (1 - time_fraction)) < _STEP_ALONE:
            return RefinementFactors(
                1, (excess * time_fraction / (1 - in_space)) ** (1 / setup.method.time_order)
            )
        factor = refinement_factor(excess, order, space_order(setup.method))
        return RefinementFactors.balanced(setup, factor)

    @staticmethod
    def balanced(setup: SimulationSetup, factor: float) -> RefinementFactors:
        """Refine the grid by `factor`, and the step so that both errors fall equally."""
        return RefinementFactors(factor, factor ** step_power(setup.mode))

    @staticmethod
    def for_unknown_error(setup: SimulationSetup) -> RefinementFactors:
        """A fixed refinement, for an error that is not known."""
        return RefinementFactors.balanced(setup, 4 if setup.case.grid.dimension == 1 else 2)

    def cells(self, setup: SimulationSetup, state: Sequence[Array]) -> list[int]:
        """A solid or a zone is refined by a whole factor: another could move its edges further."""
        axes = zip(setup.case.grid.axes, invariant_axes(setup, state), strict=True)
        if staircase_shapes(setup.case):
            return [axis.cells * (1 if same else math.ceil(self.grid)) for axis, same in axes]
        return [axis.cells if same else _round_up(axis.cells * self.grid) for axis, same in axes]

    def changes(self, setup: SimulationSetup, state: Sequence[Array]) -> Changes:
        """The changes to the case that apply these factors."""
        changes = grid_changes(setup.case, self.cells(setup, state)) if self.grid > 1 else {}
        return changes | setup.mode.refined(self.grid_ratio(setup, state), self.step)

    def grid_ratio(self, setup: SimulationSetup, state: Sequence[Array]) -> float:
        """The actual refinement of the grid, after its cell counts are rounded."""
        cells = zip(self.cells(setup, state), setup.case.grid.axes, strict=True)
        return max(count / axis.cells for count, axis in cells) if self.grid > 1 else 1


def _round_up(cells: float) -> int:
    """Round up to a multiple of 4 with few digits, so that two coarser grids can nest in it."""
    multiple = 4 if cells < 100 else 20 if cells < 1000 else 2 * 10 ** int(math.log10(cells) - 1)
    return multiple * math.ceil(cells / multiple - 1e-9)


class _Finding(NamedTuple):
    """A large relative error, with its message and the refinement that would reduce it."""

    relative_error: float
    notice: Notice
    fix: RefinementFactors | Notice | None  # None if the refinement cannot be predicted


def large_error(
    setup: SimulationSetup,
    state: Sequence[Array],
    summary: RunSummary,
    estimates: ErrorEstimates,
    scales: Sequence[FieldScale],
) -> Notice | None:
    """One warning about the least accurate result that matters, or None if all are accurate.

    If the case names its answers, only these matter. A field that has washed out never does.
    """
    findings = list(_in_numbers(setup, summary, estimates)) if not estimates.warning else []
    for number, scale in enumerate(scales):
        if not (summary.answers or scale.washed_out):
            findings[:0] = _in_field(setup, number, scale.norms["l1"], summary, estimates)
    if not findings:
        return None
    _, finding, fix = max(findings, key=lambda candidate: candidate.relative_error)
    if isinstance(fix, Notice):
        return notices.accuracy.large_error(finding, fix)
    if setup.case.grid.well_mixed:
        return notices.accuracy.large_time_error(finding, _default_method(setup.case))
    return notices.accuracy.large_error(finding, _hint(setup, state, fix, summary.steps))


def for_study(warnings: Iterable[Notice], study: str, keeps_scheme: bool = False) -> list[Notice]:
    """The warnings of a run, with advice that suits a command which has no --tolerance.

    `study` names what is to be repeated. With `keeps_scheme`, no other scheme is suggested.
    """

    def reworded(warning: Notice) -> Notice:
        finding, fix = warning.values.get("finding"), warning.values.get("fix")
        if not (isinstance(finding, Notice) and isinstance(fix, Notice)):
            return warning
        if fix.code in ("use-finer-resolution", "refine-and-compare"):
            fix = notices.accuracy.repeat_study_finer(study, fix.overrides)
        elif fix.code == "use-higher-order" and keeps_scheme:
            fix = notices.accuracy.repeat_study_finer(study, {})
        return notices.accuracy.large_error(finding, fix)

    return list(map(reworded, warnings))


def _default_method(case: Case) -> Changes:
    return suggested_overrides.remove(case, "scheme") | suggested_overrides.automatic_step(case)


def _hint(
    setup: SimulationSetup, state: Sequence[Array], needed: RefinementFactors | None, steps: int
) -> Notice:
    """Suggest a finer resolution, or a higher-order method if that would be far cheaper."""
    factors = needed or RefinementFactors.for_unknown_error(setup)
    case = setup.case
    if (
        factors.grid > _MAX_FIRST_ORDER_FACTOR
        and space_order(setup.method) == setup.method.scheme.order == 1
    ):
        automatic = _default_method(case)
        return notices.accuracy.use_higher_order(setup.method.scheme.name, factors.grid, automatic)
    steps_needed = setup.mode.refined_steps(steps, factors.step)
    if setup.mode.work(steps_needed, factors.grid**case.grid.dimension) > limits.WORK.value:
        needed, factors = None, RefinementFactors.for_unknown_error(setup)  # an affordable start
    changes = _rounded(factors.changes(setup, state)) | suggested_overrides.same_end(case)
    too_long = any(isinstance(v, list) and len(v) > _MAX_EDGES for v in changes.values())
    if needed is None and not too_long:
        return notices.accuracy.refine_and_compare(changes)
    return notices.accuracy.use_finer_resolution({} if too_long else changes)


def _is_exercise(setup: SimulationSetup, summary: RunSummary, name: str) -> bool:
    """A user who sets the scheme and the step, and has an exact solution, studies that error."""
    case, result = setup.case, summary.fields.get(name)
    prescribed = not setup.mode.controls_accuracy or case.time.seeks_steady_state
    chosen = case.method.scheme is not None or case.grid.well_mixed
    return bool(result and result.error) and chosen and prescribed


def _in_field(
    setup: SimulationSetup,
    number: int,
    l1_norm: float,
    summary: RunSummary,
    estimates: ErrorEstimates,
) -> Iterator[_Finding]:
    """Yield a finding if the field's L1 error is large, or if its grids do not converge."""
    case, name = setup.case, setup.case.fields[number].name
    result = summary.fields[name]
    large = LARGE_ERROR if result.error else LARGE_ESTIMATE
    kind, error = "error" if result.error else "estimate", result.error or result.estimate
    relative_error = error.l1 / l1_norm if error else 0
    change = estimates.unconverged.get(number, 0) / l1_norm if kind == "estimate" else 0
    if change == math.inf and (reason := estimates.fields[number].reason):
        finding = notices.accuracy.result_unresolved(reason)
        yield _Finding(change, finding, None)
    elif change > large / 2:
        finding = notices.accuracy.field_not_converged(name, change)
        yield _Finding(change, finding, None)
    elif relative_error > large and not _is_exercise(setup, summary, name):
        finding = notices.accuracy.field_error(
            name, relative_error, kind == "estimate", case.time.at_the_end
        )
        order = estimates.orders.get(number) or (1 if rough_data(case) else None)
        factors = RefinementFactors.of(
            setup, relative_error / _TARGET, order, estimates.time_fraction.get(number, 0)
        )
        yield _Finding(relative_error, finding, factors)


def _in_numbers(
    setup: SimulationSetup, summary: RunSummary, estimates: ErrorEstimates
) -> Iterator[_Finding]:
    """Yield a finding for each leading number whose error bar is large, or is missing."""
    for path, number in leading_numbers(summary).items() if estimates.bars else ():
        unasked = number.keys[-1] == "peak" and not summary.answers
        if unasked and setup.case.grid.well_mixed and _is_exercise(setup, summary, number.field):
            continue
        bar, subject = estimates.bars[path], describe_number(summary, path)
        if bar.reason and (summary.answers or not bar.is_singular):
            finding = notices.accuracy.no_error_bar(subject, bar.reason)
            yield _Finding(math.inf, finding, next_step(bar.reason))
        elif bar.size and bar.relative > LARGE_BAR:
            finding = notices.accuracy.large_error_bar(subject, bar.relative)
            excess = 2 * bar.relative / LARGE_BAR
            factors = RefinementFactors.of(setup, excess, bar.order, bar.time_fraction)
            if bar.is_flat:
                yield _Finding(bar.relative, finding, notices.accuracy.use_arrival_time())
            else:
                # The bar of a second-order method falls quickly once it shows that order.
                start = RefinementFactors.for_unknown_error(setup)
                likely = factors.grid <= start.grid or setup.method.scheme.order == 1
                predictable = bar.is_asymptotic or factors.grid == 1 or (bar.converges and likely)
                yield _Finding(bar.relative, finding, factors if predictable else None)


def _rounded(changes: Changes) -> Changes:
    """The changes in few digits. Removals are left out: `--set` removes a conflicting key."""
    rounded: Changes = {}
    for key, value in changes.items():
        if isinstance(value, list):
            rounded[key] = value[0] if len(set(value)) == 1 else value
        elif isinstance(value, int | float):
            rounded[key] = (
                suggested_overrides.round_down(value) if key == "time.dt" else float(f"{value:.2g}")
            )
    return rounded
