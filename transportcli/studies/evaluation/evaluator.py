"""The evaluation of a case for many values of its parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from transportcli.casefile.build import build
from transportcli.casefile.overrides import changed
from transportcli.casefile.read.answers import reported_paths
from transportcli.casefile.toml_parsing import Changes
from transportcli.diagnostics.norms_and_scales import with_derived
from transportcli.driver.run import Run
from transportcli.formula.operations import Array
from transportcli.frozen import frozen
from transportcli.kernels.backend import Backend
from transportcli.model.case import Case, CaseDocument
from transportcli.model.errors import CaseError
from transportcli.model.timing import SteadyTiming
from transportcli.results.reported import numbers_in
from transportcli.results.summary import RunSummary
from transportcli.simulation.setup import make_setup
from transportcli.studies.evaluation.parameters import Parameters
from transportcli.studies.evaluation.result import Evaluation, Failure

Poll = Callable[[], None]  # called often during a run; it may raise KeyboardInterrupt
Values = Sequence[float] | Array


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

    @property
    def chunk_size(self) -> int:
        """A good number of rows for `evaluate_many`: a power of 2 that depends only on the case."""
        return 16

    def case_at(self, values: Values) -> Case:
        """The case as `--set` would change it. Raises CaseError if it refuses the values."""
        return build(changed(self.case.source, self.parameters.changes(list(values))))

    @np.errstate(all="ignore")
    def evaluate(
        self, values: Values, error_bars: bool = False, poll: Poll = lambda: None
    ) -> Evaluation:
        """Run the case as `run --set` does. The result has every number, and the summary.

        Error bars cost runs on other grids. They are given for the answers, for `paths`, and for
        the numbers that have one in summary.json.
        """
        row = tuple(map(float, values))
        changes = self.parameters.changes(row) | self._output_changes(error_bars)
        try:
            case = build(changed(self.case.source, changes))
            run = Run(make_setup(case), self.backend.preferring_compiled(), ())
            run.on_long_steps(poll)
            if not run.setup.stability.stable and not case.allow_unstable:
                return Evaluation(row, Failure("unstable", str(run.setup.stability.reason)))
            for _ in run.stream():
                poll()
            summary = run.summary()
        except CaseError as error:
            return Evaluation(row, Failure.refusal(error))
        return self._result(row, run, summary)

    def evaluate_many(self, rows: Iterable[Values], poll: Poll = lambda: None) -> list[Evaluation]:
        """Evaluate each row, with no error bars. The results depend on nothing but `rows`.

        Their numbers include the answers, `paths`, and the peak and final value at each probe.
        """
        return [replace(self.evaluate(row, poll=poll), summary=None) for row in rows]

    def _output_changes(self, error_bars: bool) -> Changes:
        """Ask for the wanted results, and for no checks: [expect] is about the nominal values."""
        case, output = self.case, self.case.source.document.get("output", {})
        changes: Changes = {"expect": None, "expect_if": None, "output.estimate": error_bars}
        if error_bars:
            paths = {path: path for path in self.paths if path not in case.output.answers}
            changes["output.answers"] = {**case.output.answers, **paths} or None
        if self.fields and not isinstance(case.time, SteadyTiming) and not case.grid.well_mixed:
            changes["output.maps"] = list(dict.fromkeys([*output.get("maps", ()), "peak"]))
        return changes

    def _result(self, row: tuple[float, ...], run: Run, summary: RunSummary) -> Evaluation:
        case, solver = run.case, run.solver
        codes = tuple(dict.fromkeys(warning.code for warning in summary.warnings))
        if failure := _failure(case, summary):
            return Evaluation(row, failure, warnings=codes, summary=summary)
        found = numbers_in(summary)
        found |= {name: found[path] for name, path in case.output.answers.items()}
        result = Evaluation(
            row,
            numbers={key: number.value for key, number in found.items()},
            errors={key: number.error for key, number in found.items() if number.error is not None},
            exceeded={
                (probe, name): results[name].peak > level
                for probe, results in summary.probes.items()
                for name, level in case.output.thresholds.items()
            },
            warnings=codes,
            series=run.series().get("probes", {}) if self.series else {},
            summary=summary,
        )
        if not self.fields or case.grid.well_mixed:
            return result
        state = [values.copy() for values in solver.state]
        final = with_derived(run.setup.problem, solver.progress.time, state)
        maps: Mapping[str, Array] = {
            key: u for part in solver.diagnostics.parts for key, u in part.maps().items()
        }
        peaks = {name: maps.get(f"{name}_peak", values) for name, values in final.items()}
        points = tuple(axis.points for axis in case.grid.axes)
        return replace(result, fields=final, peaks=peaks, points=points)


def _failure(case: Case, summary: RunSummary) -> Failure | None:
    if summary.unsolved:
        return Failure("not-converged", "the nonlinear equations could not be solved")
    if summary.status == "blew-up":
        return Failure("blew-up", f"the solution blew up at t = {summary.time:.4g}")
    if not summary.stability.stable and not case.allow_unstable:
        return Failure("unstable", str(summary.stability.reason))
    if not all(math.isfinite(field.max - field.min) for field in summary.fields.values()):
        return Failure("not-finite", "the solution is not finite")
    return None
