"""The set-up of a run: its time mode, checked by a trial run, and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from transportcli.formula.operations import Array
from transportcli.frozen import frozen
from transportcli.kernels.backend import Backend
from transportcli.model.case import Case
from transportcli.notices import Notice
from transportcli.schemes.integrators import INTEGRATORS
from transportcli.simulation.checks.instability import instability_warning
from transportcli.simulation.checks.method_warnings import length_warning, method_warnings
from transportcli.simulation.checks.positivity import negativity_warnings
from transportcli.simulation.time_mode import TimeMode
from transportcli.simulation.time_modes import plan_method, plan_time
from transportcli.simulation.trial_run import TrialRun, after_trial_run, needs_trial_run
from transportcli.spatial.data_bounds import initial_state
from transportcli.spatial.grid_problem import GridProblem
from transportcli.stability.assessment import StabilityReport
from transportcli.stability.frozen_coefficients import CoefficientScan
from transportcli.stability.method import Method

if TYPE_CHECKING:
    from transportcli.timestepping.diagnostic import Diagnostic, ExactSolution
    from transportcli.timestepping.solver_interface import Solver


@frozen
class SimulationSetup:
    """Everything that is decided before a run: the time mode, and the warnings about the case.

    Functions that need only the steps, the method or the coefficients take that part alone.
    """

    mode: TimeMode
    case_warnings: tuple[
        Notice, ...
    ] = ()  # all warnings before the run, except that of instability

    @property
    def case(self) -> Case:
        return self.mode.case

    @property
    def problem(self) -> GridProblem:
        """The problem with its forcing as given. `mode.problem` may average it over steps."""
        return self.scan.problem

    @property
    def method(self) -> Method:
        return self.mode.method

    @property
    def scan(self) -> CoefficientScan:
        return self.method.scan

    @property
    def stability(self) -> StabilityReport:
        return self.mode.stability

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return (*instability_warning(self.method, self.stability), *self.case_warnings)

    def initial_state(self, field: int) -> Array:
        return self.case.grid.in_domain(initial_state(self.problem, self.problem.fields[field]))

    def start(
        self,
        backend: Backend,
        times: Sequence[float] = (),
        diagnostics: Sequence[type[Diagnostic]] = (),
        exact: Sequence[ExactSolution] = (),
    ) -> Solver:
        """The solver, with those of the `diagnostics` that the case asks for.

        Steady-state detection is always among them, because it decides when the run ends.
        """
        from transportcli.diagnostics.steady_state import SteadyStateDetector
        from transportcli.timestepping.diagnostic import DiagnosticInputs

        inputs = DiagnosticInputs(self.mode, backend, exact)
        kinds: Sequence[type[Diagnostic]] = (SteadyStateDetector, *diagnostics)
        active = [kind(inputs) for kind in kinds if kind.applies(self.case)]
        return self.mode.start(backend, times, active)

    def after(self, solver: Solver) -> SimulationSetup:
        """The set-up with the solver's present time mode, which it may have changed."""
        assert isinstance(solver.schedule, TimeMode)
        return self if solver.schedule is self.mode else replace(self, mode=solver.schedule)

    def for_repeats(self, solver: Solver) -> SimulationSetup:
        """The set-up with the solver's most implicit integrator, which suits a whole run."""
        setup, used = (
            self.after(solver),
            [INTEGRATORS.get(name) for _, name in solver.integrators()],
        )
        if len(used) == 1:
            return setup
        integrator = max(filter(None, used), key=lambda candidate: len(candidate.solved))
        return replace(setup, mode=plan_method(replace(setup.method, integrator=integrator)))

    def stability_after(self, solver: Solver) -> StabilityReport:
        """The stability report, updated with what the solver has met so far."""
        mode = self.after(solver).mode
        report, ended = mode.stability, solver.progress.status in ("ok", "steady")
        if adaptive := solver.adaptive_steps():
            report = ((ended and report.fallback) or report).at_step(adaptive[1])
        else:
            report = solver.monitor.revised(report, ended)
        updated = replace(mode, stability=report)
        # A step that shrinks as the speeds grow never exceeds its limit, so test for growth too.
        shrank = solver.monitor.state.shortened
        if (ended or (shrank and solver.progress.status == "blew-up")) and needs_trial_run(updated):
            trial_run = TrialRun(updated)
            if (shrank or not trial_run.is_full_run) and trial_run.grew(solver):
                return trial_run.report(None, finished=solver)
        return report

    def warnings_after(self, solver: Solver) -> list[Notice]:
        """The warnings given before the run, followed by those that arose during it."""
        report, state = self.stability_after(solver), solver.progress
        # The checkpoints of earlier releases hold the warning for an unstable run, too.
        later = [warning for warning in state.warnings if warning.code != "unstable"]
        if state.status in ("ok", "steady"):
            later += negativity_warnings(self.method, report, state.lowest, state.highest)
        switched = len(solver.integrators()) > 1  # The planned length no longer applies.
        before = [w for w in self.case_warnings if not (switched and w.code == "long-run")]
        return [*instability_warning(self.method, report), *before, *later]


def make_setup(case: Case, earlier: SimulationSetup | None = None) -> SimulationSetup:
    """Plan and check a run. Raises CaseError for non-finite inputs or too many steps.

    What it has in common with an `earlier` run, such as a Darcy flow, is not computed again.
    """
    mode = plan_time(case, earlier=earlier.problem if earlier else None)
    return with_warnings(after_trial_run(mode))


def with_warnings(mode: TimeMode) -> SimulationSetup:
    """The set-up of a mode that has had its trial run."""
    if mode.chooses_dt:
        from transportcli.simulation.long_runs import step_limit

        mode = replace(mode, stability=replace(mode.stability, limited_by=step_limit(mode)))
    warnings = (*mode.case.measurements.notes, *method_warnings(mode), *length_warning(mode))
    return SimulationSetup(mode, warnings)


def draft_setup(case: Case) -> SimulationSetup:
    """A quicker set-up for auxiliary runs, with no trial run and no warnings."""
    return SimulationSetup(plan_time(case))
