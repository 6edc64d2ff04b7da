"""The water budget and the velocity of a computed flow."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from transportcli import notices
from transportcli.formula.evaluate import sample
from transportcli.formula.operations import Array
from transportcli.model.case import Case
from transportcli.notices import Notice
from transportcli.results.summary import FlowSummary, RunSummary, WaterBudget
from transportcli.timestepping.diagnostic import Diagnostic, DiagnosticInputs, RunView


class WaterBalance(Diagnostic):
    """The rates at which water enters and leaves, and the Darcy flux, at the last time."""

    @staticmethod
    def applies(case: Case) -> bool:
        return case.flow is not None

    def __init__(self, inputs: DiagnosticInputs) -> None:
        self._problem = inputs.schedule.problem
        self._time = 0.0  # of the last report

    def maps(self) -> dict[str, Array]:
        case, flow = self._problem.case, self._problem.flow_field
        assert flow is not None
        points, solid = case.grid.coordinates() | {"t": self._time}, case.grid.in_solid
        gaps = 0.0 if solid is None else np.where(solid, np.nan, 0)
        return {
            n: sample(flow.darcy_flux[k], points) + gaps for n, k in case.velocity_names.items()
        }

    def report(self, summary: RunSummary, run: RunView) -> RunSummary:
        self._time = run.progress.time
        case, flow = self._problem.case, self._problem.flow_field
        assert flow is not None
        boundaries, sources = flow.inflows(run.progress.time)
        rates = [*boundaries.values(), *sources.values()]
        inflow, outflow = (float(sum(np.maximum(s * q, 0).sum() for q in rates)) for s in (1, -1))
        net = {key: float(np.sum(rate)) for key, rate in sources.items()}
        budget = WaterBudget(
            inflow=inflow,
            outflow=outflow,
            residual=inflow - outflow,
            boundaries={name: float(rate.sum()) for name, rate in boundaries.items()},
            sources={source.name: net.get(source.entry, 0.0) for source in case.flow_sources},
            wells={well.label: net.get(well.key, 0.0) for well in case.water_points},
        )
        return replace(summary, flow=FlowSummary(budget)).with_messages(notes=self._notes())

    def _notes(self) -> list[Notice]:
        """A note on a Dirichlet solid, unless the checks before the run have warned of it."""
        problem = self._problem
        if problem.solid is None or not problem.solid.closes_faces:
            return []
        from transportcli.spatial.flow.solid_surface import diffuses_from_solid, is_held_on_solid

        held = [field for field in problem.case.fields if is_held_on_solid(field)]
        if held and all(diffuses_from_solid(problem, field) for field in held):
            return [notices.inputs.solid_is_obstacle()]
        return []
