"""One run: time stepping, then exact errors or error estimates, then the summary."""

from __future__ import annotations

import time as clock
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from transportcli.diagnostics.norms_and_scales import (
    extremes,
    norms,
    total_variation,
    with_derived,
)
from transportcli.diagnostics.observations import Observations
from transportcli.diagnostics.registry import REPORTED
from transportcli.driver.expectations import with_verdict
from transportcli.driver.overlays import SetupOverlays
from transportcli.formula.operations import Array
from transportcli.kernels.backend import Backend
from transportcli.notices import Notice
from transportcli.results.observations import SeriesResiduals
from transportcli.results.reported import numbers_in, with_error_bars
from transportcli.results.serialisation import as_stored
from transportcli.results.solution import Solution
from transportcli.results.start_time import with_start_time
from transportcli.results.summary import (
    ExactError,
    ExpectationResults,
    Extremes,
    FieldSummary,
    GridSummary,
    MethodSummary,
    MethodSwitch,
    RunSummary,
)
from transportcli.simulation.checks.non_finite import not_finite_warnings
from transportcli.simulation.setup import SimulationSetup
from transportcli.timestepping.solver_interface import Snapshot, Solver
from transportcli.verification.error_scales import FieldScale, field_scale
from transportcli.verification.estimates import ErrorEstimates
from transportcli.verification.exact.consistency import exact_formula_warning
from transportcli.verification.exact.reference import Reference, References
from transportcli.verification.refinement_advice import large_error


class Run:
    """Consume `stream` to the end, then ask for `summary` and `solution`."""

    def __init__(self, setup: SimulationSetup, backend: Backend, times: Sequence[float]) -> None:
        self._planned, self.case = setup, setup.case
        self._references = [References(setup, k) for k in range(len(self.case.fields))]
        self.solver = setup.start(backend, times, REPORTED, self._references)
        self.seconds = 0.0
        # `summary` sets these two, for a run that has ended and is stable.
        self.scales: list[FieldScale] = []
        self.estimates = ErrorEstimates()

        self._backend = backend
        self._poll: Callable[[], None] = lambda: None
        self._exact: dict[int, Reference | None] = {}

    @property
    def setup(self) -> SimulationSetup:
        return self._planned.after(self.solver)

    def stream(self) -> Iterator[Snapshot | None]:
        """Yield from `Solver.run`. The consumer's own time is left out of `seconds`."""
        began = clock.perf_counter()
        for item in self.solver.run():
            self.seconds += clock.perf_counter() - began
            yield item
            began = clock.perf_counter()

    def on_long_steps(self, poll: Callable[[], None]) -> None:
        """Call `poll` now and then, in coarse-grid runs too. It may raise KeyboardInterrupt."""
        self._poll = poll
        self.solver.on_long_steps(poll)

    def series(self) -> dict[str, dict[str, Array]]:
        """The columns of each diagnostic's time series, by its name."""
        diagnostics = self.solver.diagnostics.parts
        reported = self.case.time.reported
        return {
            part.series_name: reported(part.series()) for part in diagnostics if part.series_name
        }

    def residuals(self) -> list[SeriesResiduals]:
        observations = self.solver.diagnostics.find(Observations)
        return observations.residuals(self.solver) if observations else []

    def reference(self, number: int) -> Reference | None:
        """The exact solution at the end of the run."""
        if number not in self._exact:
            self._exact[number] = self._references[number].at(self.solver.progress.time)
        return self._exact[number]

    def _estimate(self, summary: RunSummary) -> ErrorEstimates:
        """By default, for a reactor, a field with no exact solution, or a case with answers."""
        output, fields = self.case.output, range(len(self.case.fields))
        wanted = [k for k in fields if output.estimate or not self.reference(k)]
        asks = output.answers or output.thresholds or output.means or output.sections
        if output.estimate is False or not (wanted or asks or self.case.grid.well_mixed):
            return ErrorEstimates()
        from transportcli.verification.coarse_runs import GridRuns
        from transportcli.verification.error_estimate import Estimator

        setup, solver = self.setup.for_repeats(self.solver), self.solver
        runs = GridRuns(setup, solver, self._backend, self._poll, partial(_numbers, summary))
        return Estimator(setup, solver, summary, self.scales, wanted).estimate(runs)

    def bands(self) -> dict[str, Array]:
        """By field, the size of the error at each point, where its estimate is reliable."""
        estimates, fields = self.estimates, self.case.fields
        reliable = (k for k, estimate in estimates.fields.items() if estimate.reliable)
        return {fields[k].name: estimates.band(k, self.case.grid) for k in reliable}

    def _check_exact(self, number: int) -> Notice | None:
        """A warning if the case's [exact] formula does not appear to solve the problem."""
        progress, values = self.solver.progress, self.solver.state[number]
        steady = progress.status == "steady"
        scale = self.setup.scan.ranges[number].scale
        return exact_formula_warning(
            self.case, number, scale, values, self.reference(number), progress.time, steady
        )

    def final_exact(self) -> dict[str, Array]:
        exact = {f.name: self.reference(k) for k, f in enumerate(self.case.fields)}
        return {name: reference.values for name, reference in exact.items() if reference}

    def solution(
        self, summary: RunSummary, times: Sequence[float], values: Callable[[str, int], Array]
    ) -> Solution:
        """The caller supplies the snapshots, which it has kept in memory or on disk."""
        setup = self.setup
        exact, source = self.final_exact(), SetupOverlays(lambda: setup)
        times = [self.case.time.absolute(time) for time in times]
        maps = {key: u for part in self.solver.diagnostics.parts for key, u in part.maps().items()}
        for key, (_, kind) in self.case.output.maps.items():
            maps[key] = self.case.time.absolute(maps[key]) if kind == "arrival" else maps[key]
        return Solution(self.case, summary, times, values, exact, self.series(), source, maps=maps)

    def summary(self, interrupted: bool = False) -> RunSummary:
        """An interrupted run is not verified, so that it stops at once."""
        summary = self._solver_summary(interrupted)
        for diagnostic in self.solver.diagnostics.parts:
            summary = diagnostic.report(summary, self.solver)
        if interrupted:
            expect = ExpectationResults(len(self.case.expectations))
            return as_stored(with_start_time(replace(summary, expect=expect), self.case.time))
        of_exact = filter(None, map(self._check_exact, range(len(self.case.fields))))
        summary = summary.with_messages([*of_exact, *not_finite_warnings(summary)])
        summary = self._with_errors(summary)
        summary = _without_grid(summary) if self.case.grid.well_mixed else summary
        return with_verdict(self.case, with_start_time(summary, self.case.time))

    def _solver_summary(self, interrupted: bool) -> RunSummary:
        """The summary before diagnostics, error estimates and expectations are added."""
        case, setup, solver, axes = self.case, self.setup, self.solver, self.case.grid.axes
        progress, stability = solver.progress, setup.stability_after(solver)
        if setup.mode.chooses_dt:
            from transportcli.simulation.long_runs import step_limit

            stability = replace(stability, limited_by=step_limit(setup.mode, solver))
        fields, adaptive = _fields(setup, solver), solver.adaptive_steps()
        for number, (name, result) in enumerate(fields.items()):
            if not interrupted and (exact := self.reference(number)):
                sizes = norms(case.grid, solver.state[number] - exact.values)
                error = ExactError(exact.name, sizes["l1"], sizes["l2"], sizes["linf"])
                fields[name] = replace(result, error=error)
        switches = [MethodSwitch(*pair) for pair in solver.integrators()]
        return RunSummary(
            name=case.name,
            title=case.title,
            status=progress.status if progress.status and not interrupted else "interrupted",
            time=progress.time,
            steps=progress.steps if adaptive is None else adaptive[0],
            dt=stability.dt if adaptive is None else None,
            backend=solver.backend,
            seconds=round(self.seconds, 4),
            scheme=replace(describe_method(setup), switches=switches if switches[1:] else ()),
            grid=GridSummary(
                cells=[axis.cells for axis in axes],
                dx=[axis.spacing for axis in axes],
                points="nodes" if axes[0].nodes else "centres",
            ),
            warnings=setup.warnings_after(solver),
            stability=stability,
            fields=fields,
            derived=_derived(setup, solver),
            probes={},
            unsolved=progress.unsolved,
        )

    def _with_errors(self, summary: RunSummary) -> RunSummary:
        """Add the relative errors, the estimates, the error bars, and a warning if one is large."""
        setup, solver, fields = self.setup, self.solver, dict(summary.fields)
        exact = [self.reference(number) for number in range(len(fields))]
        if not summary.sound or (self.case.output.estimate is False and not any(exact)):
            return summary
        self.scales = [
            field_scale(
                setup, solver.progress, summary, k, known.values if known else solver.state[k]
            )
            for k, known in enumerate(exact)
        ]
        self.estimates = estimates = self._estimate(summary)
        for number, (name, result) in enumerate(fields.items()):
            scale, error, estimate = self.scales[number], result.error, estimates.fields.get(number)
            if estimate and estimate.reliable:
                estimate = replace(estimate, relative=scale.relative(estimate))
            error = error and replace(error, relative=scale.relative(error))
            fields[name] = replace(
                result, error=error, estimate=estimate, washed_out=scale.washed_out
            )
        missing = {path: bar.reason for path, bar in estimates.bars.items() if bar.reason}
        summary = replace(summary, fields=fields, missing_error_bars=missing)
        if estimates.bars:
            summary = with_error_bars(
                summary, {path: bar.size for path, bar in estimates.bars.items()}
            )
        warnings = [estimates.warning]
        if self.case.output.estimate is not False:
            warnings.append(large_error(setup, solver.state, summary, estimates, self.scales))
        return summary.with_messages(list(filter(None, warnings)))


def _without_grid(summary: RunSummary) -> RunSummary:
    """Drop the one cell in which a well-mixed reactor was solved."""
    return replace(
        summary,
        grid=GridSummary([], [], "none"),
        fields={name: replace(result, max_at={}) for name, result in summary.fields.items()},
        derived={name: replace(result, max_at={}) for name, result in summary.derived.items()},
    )


def _fields(setup: SimulationSetup, solver: Solver) -> dict[str, FieldSummary]:
    grid = setup.case.grid
    return {
        field.name: FieldSummary(
            **vars(extremes(grid, values)),
            mass=solver.mass(number),
            total_variation=total_variation(grid, values),
            budget=solver.budget(number),
            error=None,
        )
        for number, (field, values) in enumerate(zip(setup.case.fields, solver.state, strict=True))
    }


def _derived(setup: SimulationSetup, solver: Solver) -> dict[str, Extremes]:
    named = with_derived(setup.problem, solver.progress.time, solver.state)
    return {name: extremes(setup.case.grid, named[name]) for name in setup.problem.derived}


def _numbers(main: RunSummary, setup: SimulationSetup, solver: Solver) -> dict[str, float | None]:
    """The numbers of the summary `main`, as the same case gives them on another grid."""
    summary = with_results(main, setup, solver)
    return {path: number.value for path, number in numbers_in(summary).items()}


def with_results(
    summary: RunSummary, setup: SimulationSetup, solver: Solver, of_fields: bool = True
) -> RunSummary:
    """The summary with the results of a solver's diagnostics, and of its final fields if wanted."""
    fields, derived = (_fields(setup, solver), _derived(setup, solver)) if of_fields else ({}, {})
    summary = replace(summary, time=solver.progress.time, fields=fields, derived=derived)
    for diagnostic in solver.diagnostics.parts:
        summary = diagnostic.report(summary, solver)
    return summary


def describe_method(setup: SimulationSetup) -> MethodSummary:
    """The scheme and the integrator of a run, and which parts were chosen automatically."""
    method, resolved = setup.case.method, setup.method
    left_open = {
        "name": method.scheme is None,
        "limiter": method.limiter is None and resolved.scheme.limited,
        "time": method.integrator is None and method.scheme is None,
        "dt": setup.mode.chooses_dt,
    }
    chosen = [key for key, is_open in left_open.items() if is_open]
    substeps = resolved.local_steps.summary() if resolved.local_steps else None
    scheme, integrator = resolved.scheme.name, resolved.integrator.name
    summary = MethodSummary(scheme, resolved.limiter_name, integrator, resolved.label, chosen)
    if setup.case.grid.well_mixed:
        named = "time" in setup.case.source.document.get("scheme", {})
        chosen = ["time"] * (not named) + ["dt"] * left_open["dt"]
        return replace(summary, name="none", chosen=chosen, well_mixed=True)
    if split := resolved.integrator.splitting:
        return replace(summary, splitting=split.name, source_time=split.source.name)
    return replace(summary, substeps=substeps)
