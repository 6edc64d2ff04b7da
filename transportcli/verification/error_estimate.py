"""A posteriori error estimates: which grids are run, and what is extrapolated from them.

Two coarser grids are run. A finer one is added if they leave a result uncertain and it is cheap. A
well-mixed reactor has one run with shorter steps instead. `richardson` has the procedure;
`error_bars` and `field_error` apply it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from transportcli import cost, notices
from transportcli.diagnostics.probes import Probes
from transportcli.linear.types import SolveError
from transportcli.model.errors import CaseError, Invalid
from transportcli.notices import Notice
from transportcli.results.reported import ReportedNumber, numbers_in, reported_numbers
from transportcli.results.summary import EstimatedError, RunSummary
from transportcli.simulation.setup import SimulationSetup
from transportcli.timestepping.solver_interface import Solver
from transportcli.timestepping.stepper import StepError
from transportcli.verification import resolution_checks, singularities
from transportcli.verification.coarse_runs import GridRun, GridRuns, GridSequence
from transportcli.verification.error_bars import error_bar, peak_time_bar
from transportcli.verification.error_scales import FieldScale, leading_numbers, number_scale
from transportcli.verification.estimates import LARGE_BAR, LARGE_ESTIMATE, ErrorBar, ErrorEstimates
from transportcli.verification.field_error import FieldError
from transportcli.verification.orders import space_order
from transportcli.verification.resolution_checks import NoCoarseRunError
from transportcli.verification.smoothness import has_shock

# Judgements.
_NEGLIGIBLE = 1e-4  # grids whose fields differ by less than this fraction need not show an order
_SMALL = 0.01  # a smaller relative error is not worth a finer run, even if it follows no order
_TOO_LARGE = 0.5  # a larger relative error of a field is too far from the limit to extrapolate
_IN_STEP = 0.8  # a step and a cell width whose ratios agree this well grow together
_FINER_RATIO = 2
_CHEAP_RUN = 3e7  # cell updates: about the time for start-up and figures
_EXCEEDANCE = ("first_above", "last_above", "time_above")
# The ways in which a valid case can fail on another grid. Any other exception is a bug.
_RUN_FAILURES = (CaseError, Invalid, SolveError, StepError, MemoryError, OverflowError)


class Estimator:
    """Estimates the errors of the `wanted` fields, and of the numbers in a run's summary."""

    def __init__(
        self,
        setup: SimulationSetup,
        solver: Solver,
        summary: RunSummary,
        scales: Sequence[FieldScale],
        wanted: Sequence[int],
    ) -> None:
        self.setup, self.solver, self.summary = setup, solver, summary
        self.scales, self.wanted = scales, wanted
        self.numbers = reported_numbers(summary)
        self.number_scales = {
            path: number_scale(setup, summary, scales, number)
            for path, number in self.numbers.items()
        }

    @np.errstate(all="ignore")
    def estimate(self, runs: GridRuns) -> ErrorEstimates:
        """A failed coarse-grid run gives a warning. A failed finer run is done without."""
        mixed = self.setup.case.grid.well_mixed
        try:
            sequence = self._step_sequence(runs) if mixed else self._coarse_sequence(runs)
        except NoCoarseRunError as error:
            return self._without_runs(error.reason)
        except _RUN_FAILURES as error:
            cause = "out of memory" if isinstance(error, MemoryError) else str(error)
            return self._without_runs(notices.accuracy.coarse_run_failed(cause))
        unresolved = resolution_checks.unresolved_input(self.setup)
        estimates, uncertain = self._extrapolate(sequence, unresolved)
        if not uncertain or unresolved or mixed or sequence.finer:
            return estimates
        if self._finer_work(runs) <= _CHEAP_RUN:
            with suppress(NoCoarseRunError, *_RUN_FAILURES):
                sequence = sequence._replace(finer=runs.run(1 / _FINER_RATIO))
        return self._extrapolate(sequence, None)[0] if sequence.finer else estimates

    def _without_runs(self, reason: Notice) -> ErrorEstimates:
        # A grid with too few cells has its own warning, which `unconverged` causes.
        too_few = reason.code == "too-few-cells"
        if self.setup.case.grid.well_mixed:
            reason = notices.accuracy.shorter_steps_failed()
        return ErrorEstimates(
            dict.fromkeys(self.wanted, EstimatedError(reason=reason)),
            {path: ErrorBar(scale, reason=reason) for path, scale in self.number_scales.items()},
            unconverged=dict.fromkeys(self.wanted if too_few else (), math.inf),
            warning=None if too_few else notices.accuracy.no_error_estimate(reason),
        )

    def _main_run(self) -> GridRun:
        values = {path: number.value for path, number in numbers_in(self.summary).items()}
        return GridRun(self.setup.case.grid, 1, 1, self.solver.state, values)

    def _step_sequence(self, runs: GridRuns) -> GridSequence:
        """With no grid, wider cells change nothing, and the whole error is that of the steps."""
        main, order = self._main_run(), self.setup.method.time_order
        near, far = main._replace(ratio=2), main._replace(ratio=4)
        return GridSequence(main, near, far, runs.with_shorter_steps(), far, order, order)

    def _coarse_sequence(self, runs: GridRuns) -> GridSequence:
        setup, main = self.setup, self._main_run()
        ratios = resolution_checks.choose_ratios(setup.mode, runs.invariant)
        near, finer = runs.run(ratios[0]), None
        try:
            far = runs.run(ratios[1])
        except NoCoarseRunError:  # A small zone may hold no point of the coarsest grid.
            if self._finer_work(runs) > _CHEAP_RUN:
                raise
            far, finer, ratios = near, runs.run(1 / _FINER_RATIO), (ratios[0], ratios[0])
        in_space, in_time = space_order(setup.method), setup.method.time_order
        # The time error needs its own run if it has a lower order, if the step could not grow, or
        # if it is of first order and the step grew faster than the cells.
        growth = [run.step_ratio / run.ratio for run in (near, far)]
        separate = min(growth) < _IN_STEP or (in_time == 1 and max(growth) > 1 / _IN_STEP)
        separate |= all(runs.invariant) or in_time < min(in_space, 2)
        separate |= setup.mode.integrator.controlled  # Its error is not tied to that of the grid.
        halved = averaged = far
        if separate and (setup.mode.planned_dt or setup.mode.controls_accuracy):
            halved = runs.run(ratios[1], step=far.step_ratio / 2)
        if runs.initial_averages:
            averaged = runs.run(ratios[1], averaged_initial=True)
        order = 1 if self._is_first_order(near) else in_space
        return GridSequence(main, near, far, halved, averaged, order, in_time, finer)

    def _is_first_order(self, near: GridRun) -> bool:
        """True if every scheme is of first order here: at a staircase boundary, or a 1D shock."""
        grid = self.setup.case.grid
        if resolution_checks.staircase_shapes(self.setup.case):
            return True
        fields = zip(self.setup.problem.fields, near.fields, self.solver.state, strict=True)
        return grid.dimension == 1 and any(
            (field.flux or field.has_storage) and has_shock(coarse, fine, near.ratio)
            for field, coarse, fine in fields
        )

    def _finer_work(self, runs: GridRuns) -> float:
        """The work of the finer run. A step that diffusion limits falls as dx^2."""
        mode, points = self.setup.mode, _FINER_RATIO ** runs.invariant.count(False)
        diffusive = (
            mode.stability.max_dt and mode.stability.diffusion_number > mode.stability.courant
        )
        steps = mode.refined_steps(self.summary.steps, _FINER_RATIO ** (2 if diffusive else 1))
        return mode.work(steps, points, cost.NUMPY_OVERHEAD)

    def _extrapolate(
        self, sequence: GridSequence, unresolved: Notice | None
    ) -> tuple[ErrorEstimates, bool]:
        """The estimates, and whether a result that matters is left uncertain."""
        estimates, uncertain = ErrorEstimates(), False
        for number in self.wanted:
            error, scale = FieldError(self.setup, number, sequence), self.scales[number]
            size = max(error.l1, error.changes[0]["l1"]) / scale.norms["l1"]
            settled = size < _NEGLIGIBLE or (error.converges and size < _TOO_LARGE)
            settled |= error.grid.well_mixed
            reason = unresolved or (None if settled else notices.accuracy.not_converging())
            estimates.fields[number] = error.estimate(reason)
            estimates.errors[number] = error.grid, error.pointwise
            estimates.time_fraction[number] = error.time_fraction
            estimates.orders[number] = (error.trend.order + sequence.space_order) / 2
            if reason:
                estimates.unconverged[number] = math.inf if unresolved else error.changes[0]["l1"]
            if not (self.summary.answers or scale.washed_out or error.trend.is_asymptotic):
                uncertain |= size > (LARGE_ESTIMATE if settled else _SMALL)
        for path, item in self.numbers.items():
            estimates.bars[path] = self._bar(item, self.number_scales[path], sequence, unresolved)
        if not self.summary.steady_solve:
            self._widen_peak_times(estimates.bars)
        for path, item in self.numbers.items():
            timed = item.keys[-1] in _EXCEEDANCE and not estimates.bars[path].reason
            if timed and self._may_exceed(item, estimates):
                reason = notices.accuracy.close_to_threshold()
                estimates.bars[path] = ErrorBar(self.number_scales[path], None, reason, False)
        for path in leading_numbers(self.summary):
            bar = estimates.bars[path]
            if not (bar.is_asymptotic or bar.is_singular or bar.is_flat):
                uncertain |= bar.relative > (LARGE_BAR if bar.converges else _SMALL)
        return estimates, uncertain

    def _bar(
        self,
        number: ReportedNumber,
        scale: float,
        sequence: GridSequence,
        unresolved: Notice | None,
    ) -> ErrorBar:
        """The grid convergence index, unless the number is infinite or the input is unresolved."""
        if reason := singularities.at_active_source(self.setup, self.solver.state, number):
            return ErrorBar(scale, reason=reason, is_singular=True)
        if unresolved:
            return ErrorBar(scale, reason=unresolved)
        bar = error_bar(number, scale, sequence)
        doubtful = not bar.converges and bar.relative > _SMALL
        if doubtful and (reason := singularities.cause_of_divergence(self.setup, number)):
            return ErrorBar(scale, reason=reason, is_singular=True)
        grows = bar.reason == notices.accuracy.grows_on_finer_grids()
        if grows and (
            reason := singularities.cause_of_growth(self.setup, self.solver.state, number)
        ):
            return ErrorBar(scale, reason=reason, is_singular=True)
        return bar

    def _widen_peak_times(self, bars: dict[str, ErrorBar]) -> None:
        probes = self.solver.diagnostics.find(Probes)
        series = probes.series() if probes else {}
        dt = self.summary.dt or self.setup.mode.sample_interval
        for path, number in self.numbers.items():
            if number.keys[0] == "probes" and number.keys[3] == "peak_time":
                error, time = bars[path.removesuffix("_time")].size, number.value or 0
                times, values = series["t"], series[f"{number.keys[1]}_{number.field}"]
                bars[path] = peak_time_bar(bars[path], time, error, times, values, dt)

    def _may_exceed(self, number: ReportedNumber, estimates: ErrorEstimates) -> bool:
        """True if a probe stays below its threshold by less than its peak may be wrong.

        A reactor has no other grids that could show the opposite mistake, so both count there.
        """
        peak = ".".join((*number.keys[:-1], "peak"))
        gap = self.summary.thresholds[number.field] - (self.numbers[peak].value or 0)
        bar = estimates.bars[peak]
        return (
            0 <= (abs(gap) if self.setup.case.grid.well_mixed else gap) < bar.relative * bar.scale
        )
