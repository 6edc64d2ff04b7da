"""The set-up of many runs of one case, which repeats only the work that depends on the values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from transportcli.casefile.build import build
from transportcli.casefile.template import CaseTemplate
from transportcli.formula.operations import Array
from transportcli.frozen import FrozenDict
from transportcli.kernels.backend import Backend
from transportcli.model.case import Case
from transportcli.simulation.setup import SimulationSetup
from transportcli.simulation.time_mode import TimeMode
from transportcli.simulation.time_modes import plan_time
from transportcli.spatial.grid_problem import GridProblem
from transportcli.studies.evaluation.parameters import Parameters
from transportcli.studies.evaluation.shared_steps import SharedSteps, can_share, symbolic_problem
from transportcli.timestepping.diagnostic import Diagnostic
from transportcli.timestepping.solver_interface import Solver
from transportcli.timestepping.system_pool import pool_of_thread

_ROUND_OFF = 1e-9  # of a field's largest value; far more than gathers in a run


class ParametricRuns:
    """Each run gets the checks, the method and the steps that it would get by itself.

    Three things are shared where the parameters allow it: the reading of the case, the parts of
    the discrete problem that they do not reach, and the kernels with their arrays.
    """

    def __init__(self, case: Case, parameters: Parameters, backend: Backend) -> None:
        self.case, self._parameters = case, parameters
        self._backend = backend.preferring_compiled()  # The runs share their machine code.
        self._earlier: GridProblem | None = None

    @cached_property
    def _template(self) -> CaseTemplate | None:
        return CaseTemplate.of(self.case, self._parameters.names)

    def case_at(self, values: Sequence[float]) -> Case:
        """The case as `--set` would change it. Raises CaseError if it refuses the values."""
        source, changes = self.case.source, self._parameters.changes(values)
        written = dict(zip(self._parameters.names, changes.values(), strict=True))
        table = FrozenDict(source.document.get("parameters", {}) | written)
        origin = replace(source.origin, overridden=source.origin.overridden | changes.keys())
        document = FrozenDict(source.document | {"parameters": table})
        source = replace(source, origin=origin, document=document)
        return (self._template and self._template.at(values, source)) or build(source)

    def plan(self, values: Sequence[float]) -> TimeMode:
        """Choose the method and the steps. Raises CaseError if the case cannot be run."""
        mode = plan_time(self.case_at(values), earlier=self._earlier)
        if mode.case.grid is self.case.grid:
            self._earlier = mode.method.scan.problem
        return mode

    def may_share(self, mode: TimeMode) -> bool:
        """True if members like the one with this plan are expected to share their steps."""
        template = self._template
        return bool(template and can_share(mode) and symbolic_problem(template, mode.problem))

    def shared_steps(self, first: Sequence[float], second: Sequence[float]) -> SharedSteps | None:
        """A quicker way to run members like these two, if the case allows it.

        It is set up from the first. As a safeguard, it must then reproduce the second's own run.
        """
        if not (template := self._template):
            return None
        reference, other = self.plan(first), self.plan(second)
        if not all(can_share(m) and m.case.grid is self.case.grid for m in (reference, other)):
            return None
        if not (symbolic := symbolic_problem(template, reference.problem)):
            return None
        shared = SharedSteps(template, reference, first, symbolic, self._backend)
        for *_, replayed in shared.solvers(np.array([second]), (), lambda: None):
            own, same = (list(solver.run())[-1] for solver in (self.start(other, ()), replayed))
            if own and same and all(map(_agree, own.fields, same.fields)):
                return shared
        return None

    def start(self, mode: TimeMode, diagnostics: Sequence[type[Diagnostic]]) -> Solver:
        """The solver of a planned run. This thread's earlier solvers may no longer be used."""
        with pool_of_thread().lending():
            return SimulationSetup(mode).start(self._backend, diagnostics=diagnostics)


def _agree(first: Array, second: Array) -> bool:
    return np.allclose(first, second, 0, _ROUND_OFF * np.nanmax(abs(first)), equal_nan=True)
