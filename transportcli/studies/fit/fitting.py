"""The stages of a fit: a search on a coarse grid, least squares, and a check on a finer grid."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from transportcli.casefile.load import vary
from transportcli.casefile.toml_parsing import Changes
from transportcli.formula.operations import Array
from transportcli.kernels.backend import Backend
from transportcli.model.case import Case
from transportcli.model.errors import CaseError, IssueCollector
from transportcli.results.fit import FitSummary
from transportcli.results.serialisation import serialise
from transportcli.simulation.end_time import with_end_time
from transportcli.simulation.regrid import ANSWER_KEYS, regridded
from transportcli.simulation.setup import make_setup
from transportcli.simulation.time_mode import NO_STEP
from transportcli.studies.evaluation import Parameters
from transportcli.studies.fit.objective import Objective, RunCounter, Trial, work
from transportcli.studies.fit.optimise import linearise, minimise, multistart, typical_magnitudes
from transportcli.studies.fit.report import report
from transportcli.studies.fit.uncertainty import GaussNewtonModel

# Heuristics.
_COARSEST = (50, 16, 8)  # cells along an axis in the coarse search, by dimension
_COARSENING = 4
# Tolerances on the remaining Gauss-Newton step: in standard errors, and relative to the values.
_STOP, _ACCEPT, _FINE_GRID_STOP = (0.01, 1e-6), (0.3, 1e-4), (0.1, 1e-3)
_LINEAR_RANGE = 0.1  # relative: for a larger grid shift, one Gauss-Newton step is not trusted


class Fitting:
    """One fit. If `run` is interrupted, `report` and `fitted` give the best result so far."""

    def __init__(
        self, case: Case, backend: Backend, poll: Callable[[], None] | None = None
    ) -> None:
        case = with_end_time(case)
        _check(case)
        self.case, self.counter = case, RunCounter(backend, poll) if poll else RunCounter(backend)
        self.cells = [axis.cells for axis in case.grid.axes]
        self.start = np.array([parameter.start for parameter in case.measurements.fit_parameters])
        self.objective = self._objective_on(self.cells, {})
        self.coarse: Objective | None = None
        self.stage = ""
        self.status = "interrupted"
        self.final_model: GaussNewtonModel | None = None
        self.shift: Array | None = None

    @property
    def best(self) -> Trial | None:
        return self.objective.best or (self.coarse.best if self.coarse else None)

    def run(self) -> None:
        magnitudes = typical_magnitudes(self.objective, self.start)
        guess = self._coarse_search(magnitudes)
        self.stage = "on the case's grid"
        first = self.objective.at(guess) or self.objective.at(self.start)
        if first is None:
            why = self.counter.failures[-1]
            raise self.case.source.origin.error(
                "fit", f"no run succeeds from these starting values ({why}); change them"
            )
        model = minimise(
            self.objective, first, magnitudes, lambda m: m.has_converged(*_STOP), log_scale=False
        )
        assert self.objective.best
        self.final_model = model = self._onto_bounds(model, magnitudes)
        sound = model.sensitive.any() and not np.isnan(model.jacobian).any()
        status = "converged" if sound and model.has_converged(*_ACCEPT) else "not-converged"
        if status == "converged":
            self.stage = "on a finer grid"
            self.shift = self._grid_shift(model, self.objective.best)
        self.status = status

    def _objective_on(self, cells: list[int], changes: Changes) -> Objective:
        """The objective on a grid. Cells are counted, so a fitted length stretches the grid."""
        quiet = {"output.probes": None, "output.history": None, "expect": None, "expect_if": None}
        quiet |= dict.fromkeys(ANSWER_KEYS)
        return Objective(regridded(self.case, cells, quiet | changes), self.counter)

    def _coarse_search(self, magnitudes: Array) -> Array:
        """Find starting values by a multistart search on a coarse grid, with automatic steps."""
        self.stage, min_cells = "on a coarse grid", _COARSEST[len(self.cells) - 1]
        cells = [min(count, max(min_cells, count // _COARSENING)) for count in self.cells]
        try:
            self.coarse = self._objective_on(cells, NO_STEP)
        except CaseError:
            return self.start
        with suppress(CaseError):
            self.coarse = self._objective_on(cells, NO_STEP | _cheapest_method(self.coarse.case))
        multistart(self.coarse, self.start, magnitudes)
        return self.coarse.best.values if self.coarse.best else self.start

    def _onto_bounds(self, model: GaussNewtonModel, magnitudes: Array) -> GaussNewtonModel:
        """Put parameters exactly on their active bounds. SciPy stays strictly inside them."""
        active = np.array(model.active_bounds)
        bounds = np.where(active == "min", model.low, model.high)
        if any(active):
            self.objective.at(np.where(active.astype(bool), bounds, model.values + model.next_step))
        assert self.objective.best
        moved = (self.objective.best.values != model.values).any()
        return linearise(self.objective, self.objective.best, magnitudes) if moved else model

    def _grid_shift(self, model: GaussNewtonModel, best: Trial) -> Array | None:
        """The change of the fitted values with twice the cells, or None if that run fails."""
        time, changes = self.case.time, best.setup.mode.method_keys
        if self.case.grid.well_mixed:
            changes |= best.setup.mode.scaled_step(2)
        elif time.dt:
            # An explicit diffusion limit scales as dx^2, so half the step would be unstable.
            diffusive = best.setup.method.integrator.kind != "implicit" and any(
                f.diffuses for f in self.case.fields
            )
            changes["time.dt"] = time.dt / (4 if diffusive else 2)
        elif best.setup.mode.chooses_dt:
            changes["time.refinement"] = 2 * time.refinement
        with suppress(CaseError):
            finer = self._objective_on([2 * count for count in self.cells], changes)
            trial = finer.at(model.values)
            if trial is None and time.cfl:
                finer = self._objective_on(
                    [2 * count for count in self.cells], changes | {"time.cfl": time.cfl / 2}
                )
                trial = finer.at(model.values)
            if trial:
                return _shift(finer, trial, model)
        return None

    def fitted(self) -> Case:
        """The case as it was given, with the best values as its parameters."""
        values = self.best.values if self.best else self.start
        changes = Parameters.to_fit(self.case).changes(values.tolist())
        try:
            return vary(self.case, changes)
        except CaseError:
            return vary(self.objective.case, changes)  # Its dx does not divide a fitted length.

    def report(self) -> FitSummary:
        model = self.final_model if self.status != "interrupted" else None
        return report(self.case, self.status, self.best, model, self.shift, self.counter)


def _cheapest_method(case: Case) -> Changes:
    """Choose one method for all trials, so that the objective is continuous and compiled once."""
    setups = [make_setup(case)]
    if setups[0].method.integrator.kind == "implicit" and not case.method.integrator:
        with suppress(CaseError):  # A steady case refuses any integrator.
            setups.append(
                make_setup(vary(case, setups[0].mode.method_keys | {"scheme.time": "ssp-rk2"}))
            )
    return min(setups, key=work).mode.method_keys


def _shift(finer: Objective, trial: Trial, model: GaussNewtonModel) -> Array:
    """The shift of the optimum: one Gauss-Newton step with the old Jacobian, or a new fit."""
    shift = model.step(trial.residuals) - model.next_step
    if (abs(shift) <= _LINEAR_RANGE * model.magnitudes)[model.sensitive].all():
        return shift
    minimise(
        finer, trial, model.magnitudes, lambda m: m.has_converged(*_FINE_GRID_STOP), log_scale=False
    )
    return (finer.best or trial).values - model.values


def _check(case: Case) -> None:
    """Raise CaseError unless the case has parameters to fit, and enough observations."""
    mistakes, measured = IssueCollector(case.source.origin), case.measurements
    count = sum(len(entry.points) for entry in measured.observed)
    if not measured.fit_parameters:
        mistakes.missing(
            "fit", "under [fit], name the parameters to adjust, such as D = { min = 0 }"
        )
    if not measured.observed:
        mistakes.missing("observed", 'add [[observed]], with table = "effluent" and at = 30')
    elif count < len(measured.fit_parameters):
        mistakes.add(
            "fit",
            f"{count} points cannot determine {len(measured.fit_parameters)} parameters; fit fewer",
        )
    for entry in measured.fit_parameters:
        if not entry.low <= entry.start <= entry.high:
            mistakes.add(
                f"fit.{entry.name}",
                f"it starts from {entry.start:g}, outside [{entry.low:g}, {entry.high:g}]; "
                f"change parameters.{entry.name}, or the bounds",
            )
    mistakes.check()


@np.errstate(all="ignore")
def fit(case: Case, *, backend: str = "auto", threads: int | None = None) -> dict[str, Any]:
    """Adjust the parameters under [fit] to the observations: what `fit --json` prints."""
    fitting = Fitting(case, Backend(backend, threads))
    fitting.run()
    return dict(serialise(fitting.report()))
