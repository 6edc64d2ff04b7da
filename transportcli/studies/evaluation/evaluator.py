"""The evaluation of a case for many values of its parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np

from transportcli import cost
from transportcli.casefile.build import build
from transportcli.casefile.overrides import changed
from transportcli.casefile.read.answers import reported_paths
from transportcli.casefile.toml_parsing import Changes
from transportcli.diagnostics.maps import Maps
from transportcli.diagnostics.norms_and_scales import with_derived
from transportcli.diagnostics.probes import Probes
from transportcli.diagnostics.registry import ANSWERING
from transportcli.driver.run import Run, with_results
from transportcli.formula.operations import Array
from transportcli.frozen import frozen
from transportcli.kernels.backend import Backend
from transportcli.model.case import Case, CaseDocument
from transportcli.model.errors import CaseError
from transportcli.model.timing import SteadyTiming
from transportcli.notices import Notice
from transportcli.results.reported import numbers_in
from transportcli.results.start_time import with_start_time
from transportcli.results.summary import GridSummary, MethodSummary, RunSummary, StabilitySummary
from transportcli.simulation.setup import SimulationSetup, with_warnings
from transportcli.simulation.trial_run import after_trial_run
from transportcli.studies.evaluation.parameters import Parameters
from transportcli.studies.evaluation.result import Evaluation, Failure
from transportcli.studies.evaluation.runs import ParametricRuns
from transportcli.timestepping.diagnostic import Diagnostic
from transportcli.timestepping.solver_interface import Solver

Poll = Callable[[], None]  # called often during a run; it may raise KeyboardInterrupt
Values = Sequence[float] | Array
Row = tuple[float, ...]
_SHARED_SECONDS, _ALONE_SECONDS = 0.001, 0.03  # rough times of a small member, besides its kernels
_ADAPTIVE_SECONDS = 0.0005  # measured: the Python code of one step that an integrator chooses
_CHUNK_SECONDS = 1.0  # a judgement: the work that an interrupt may lose
_ATTEMPTS = 4  # to find two members that can share steps, if some need another method; a guess
_MANY = 16  # rows; planning shared steps costs about as much as half as many runs


@frozen
class Evaluator:
    """A case as a function of some of its parameters, whose values are in the case's units.

    The parameters may appear anywhere, even in the grid, a probe or the end time. An evaluation
    never raises an error for its values: it returns a `Failure`. An evaluator can be pickled.
    """

    source: CaseDocument
    names: Sequence[str]  # constants of [parameters]
    backend: Backend = Backend()
    paths: Sequence[str] = ()  # numbers that are wanted, besides the case's answers
    series: bool = False  # whether to return the time series at the probes
    fields: bool = False  # whether to return the final fields, and the maps of their peaks

    def __reduce__(self) -> tuple[object, ...]:
        inputs = self.source, self.names, self.backend, self.paths, self.series, self.fields
        return Evaluator, inputs

    @cached_property
    def case(self) -> Case:
        """The case with the values in its file."""
        return build(changed(self.source, {"sweep": None}))

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters.of(self.case, self.names)

    @cached_property
    def known_paths(self) -> list[str]:
        """The paths that may be asked for."""
        return list(reported_paths(self.case))

    @cached_property
    def chunk_size(self) -> int:
        """A good number of rows for `evaluate_many`: a power of 2 that depends only on the case.

        A chunk takes about a second by the cost model, unless one run takes longer.
        """
        try:
            mode = self._runs.plan(self.parameters.nominal)
        except CaseError:
            return 1
        setup = _SHARED_SECONDS if self._runs.may_share(mode) else _ALONE_SECONDS
        seconds = setup + max(mode.seconds, cost.seconds(mode.work(mode.steps)))
        seconds += cost.seconds(cost.steady_work(mode.case.grid.size)) if mode.case.flow else 0
        seconds += _ADAPTIVE_SECONDS * mode.steps * (not mode.planned_dt)
        return 1 << int(math.log2(max(1, _CHUNK_SECONDS / seconds)))

    @np.errstate(all="ignore")
    def evaluate(
        self, values: Values, error_bars: bool = False, poll: Poll = lambda: None
    ) -> Evaluation:
        """Run the case as `run --set` does. The result has every number, and the summary.

        Error bars cost runs on other grids. They are given for the answers, for `paths`, and for
        the numbers that have one in summary.json.
        """
        row = tuple(map(float, values))
        try:
            runs = self._runs_with_error_bars if error_bars else self._runs
            setup = with_warnings(after_trial_run(runs.plan(row)))
            if not setup.mode.stable and (failure := _instability(setup.case, setup.stability)):
                return Evaluation(row, failure, warnings=_codes(setup.warnings))
            run = Run(setup, self.backend.preferring_compiled(), ())
            run.on_long_steps(poll)
            for _ in run.stream():
                poll()
            summary = run.summary()
        except CaseError as error:
            return Evaluation(row, Failure.refusal(error))
        return replace(self._result(row, setup, run.solver, summary), summary=summary)

    @np.errstate(all="ignore")
    def evaluate_many(self, rows: Iterable[Values], poll: Poll = lambda: None) -> list[Evaluation]:
        """Evaluate each row, more quickly than `evaluate` and with no error bars.

        The results depend on nothing but `rows`. Their numbers include the answers, `paths`, and
        the results at the probes. They are those of `evaluate` to round-off, except that the
        members of a small linear case may share slightly shorter automatic steps.

        The checks that only give warnings are made for the rows that hold the lowest and the
        highest value of each parameter. They are made for all rows if one of these has a warning.
        """
        table = [tuple(map(float, row)) for row in rows]
        columns = zip(*table, strict=True)
        ends = sorted({int(end(column)) for column in columns for end in (np.argmin, np.argmax)})
        results = {k: self._alone(table[k], True, poll) for k in ends}
        warns = any(result.warnings or result.failure for result in results.values())
        rest = [k for k in range(len(table)) if k not in results]
        if len(rest) >= _MANY and not warns:
            results |= self._together({k: table[k] for k in rest}, poll)
        return [results.get(k) or self._alone(row, warns, poll) for k, row in enumerate(table)]

    def _alone(self, row: Row, warns: bool, poll: Poll) -> Evaluation:
        try:
            mode = after_trial_run(self._runs.plan(row))
            setup = with_warnings(mode) if warns else SimulationSetup(mode)
            if not mode.stable and (failure := _instability(setup.case, setup.stability)):
                return Evaluation(row, failure, warnings=_codes(setup.warnings))
            return self._finished(row, setup, self._runs.start(mode, self._diagnostics), poll)
        except CaseError as error:
            return Evaluation(row, Failure.refusal(error))

    def _together(self, rows: dict[int, Row], poll: Poll) -> dict[int, Evaluation]:
        """The results of those rows that can share their steps. Any that fails is left out."""
        keys, table, results = list(rows), list(rows.values()), dict[int, Evaluation]()
        with suppress(CaseError):
            pairs = pairwise(table[: _ATTEMPTS + 1])
            shared = next(filter(None, starmap(self._runs.shared_steps, pairs)), None)
            members = shared.solvers(np.array(table), self._diagnostics, poll) if shared else ()
            for k, mode, solver in members:
                result = self._finished(table[k], SimulationSetup(mode), solver, poll)
                results |= {} if result.failure else {keys[k]: result}
        return results

    def _finished(self, row: Row, setup: SimulationSetup, solver: Solver, poll: Poll) -> Evaluation:
        """Make a run, with no exact solution and only the wanted parts of its summary."""
        solver.on_long_steps(poll)
        for _ in solver.run():
            poll()
        of_fields = not self._needs_only_probes or solver.progress.status == "steady"
        summary = with_results(_outline(setup, solver), setup, solver, of_fields)
        return self._result(row, setup, solver, with_start_time(summary, setup.case.time))

    @cached_property
    def _diagnostics(self) -> Sequence[type[Diagnostic]]:
        kinds = (Probes,) if self._needs_only_probes else ANSWERING
        return (*kinds, Maps) if self.fields else kinds

    @cached_property
    def _needs_only_probes(self) -> bool:
        answers = self.case.output.answers
        wanted = (*answers.values(), *(answers.get(key, key) for key in self.paths))
        return all(path.startswith("probes.") for path in wanted)

    @cached_property
    def _runs(self) -> ParametricRuns:
        return self._runs_with({"output.estimate": False})

    @cached_property
    def _runs_with_error_bars(self) -> ParametricRuns:
        answers = self.case.output.answers
        paths = {path: path for path in self.paths if path not in answers}
        return self._runs_with(
            {"output.estimate": True, "output.answers": {**answers, **paths} or None}
        )

    def _runs_with(self, changes: Changes) -> ParametricRuns:
        """Ask for the wanted results, and for no checks: [expect] is about the nominal values."""
        case, changes = self.case, changes | {"expect": None, "expect_if": None}
        if self.fields and not isinstance(case.time, SteadyTiming) and not case.grid.well_mixed:
            maps = case.source.document.get("output", {}).get("maps", ())
            changes["output.maps"] = list(dict.fromkeys([*maps, "peak"]))
        return ParametricRuns(build(changed(case.source, changes)), self.parameters, self.backend)

    def _result(
        self, row: Row, setup: SimulationSetup, solver: Solver, summary: RunSummary
    ) -> Evaluation:
        case, codes = setup.case, _codes(summary.warnings)
        if failure := _failure(case, solver, summary):
            return Evaluation(row, failure, warnings=codes)
        found, probes = numbers_in(summary), solver.diagnostics.find(Probes)
        found |= {name: found[path] for name, path in case.output.answers.items()}
        result = Evaluation(
            row,
            numbers={key: number.value for key, number in found.items()},
            errors={key: number.error for key, number in found.items() if number.error is not None},
            warnings=codes,
            series=case.time.reported(probes.series()) if self.series and probes else {},
        )
        if not self.fields or case.grid.well_mixed:
            return result
        state = [values.copy() for values in solver.state]
        final = with_derived(setup.problem, solver.progress.time, state)
        maps = {key: u for part in solver.diagnostics.parts for key, u in part.maps().items()}
        peaks = {name: maps.get(f"{name}_peak", values) for name, values in final.items()}
        points = tuple(axis.points for axis in case.grid.axes)
        return replace(result, fields=final, peaks=peaks, points=points)


def _outline(setup: SimulationSetup, solver: Solver) -> RunSummary:
    """A summary that only says how a run ended. Its results are still to be added."""
    progress = solver.progress
    return RunSummary(
        name="",
        title="",
        status=progress.status or "",
        time=progress.time,
        steps=progress.steps,
        dt=None,
        backend="",
        seconds=0,
        scheme=MethodSummary("", None, "", "", ()),
        grid=GridSummary((), (), ""),
        warnings=setup.warnings_after(solver),
        stability=setup.stability_after(solver),
        fields={},
        derived={},
        probes={},
        unsolved=progress.unsolved,
    )


def _codes(warnings: Iterable[Notice]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(warning.code for warning in warnings))


def _instability(case: Case, stability: StabilitySummary) -> Failure | None:
    if stability.stable or case.allow_unstable:
        return None
    return Failure("unstable", str(stability.reason))


def _failure(case: Case, solver: Solver, summary: RunSummary) -> Failure | None:
    if summary.unsolved:
        return Failure("not-converged", "the nonlinear equations could not be solved")
    if summary.status == "blew-up":
        return Failure("blew-up", f"the solution blew up at t = {summary.time:.4g}")
    if not all(np.isfinite(case.grid.in_domain(u, 0)).all() for u in solver.workspace.state):
        return Failure("not-finite", "the solution is not finite")
    return _instability(case, summary.stability)
