"""The stability of a run whose waves or reactions depend on its own solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from transportcli.formula.operations import Array
from transportcli.solver.data import Range, over_time
from transportcli.solver.plan import Plan
from transportcli.solver.stability import Stability

_LONGEST_STRIDE = 32
_POINTS = 1000


@dataclass
class Watch:
    """It looks less and less often while little changes, and at every step when much does."""

    due: int = 1  # the step after which to look next
    stride: int = 1
    load: float = 0.0  # at the last look
    cleared: float = 0.0  # the highest load that is known to suit the step
    courant: float = 0.0
    stiffness: float = 0.0
    limit: float = np.inf
    violation: float | None = None

    def look(
        self, plan: Plan, state: Sequence[Array], step: int, time: float, dt: float
    ) -> float | None:
        """Returns a smaller step if the run must change to one."""
        case, survey, choice = plan.case, plan.survey, plan.choice
        ranges = [Range(float(values.min()), float(values.max())) for values in state]
        times, chosen = np.array([time]), np.ix_(*case.grid.thinned(_POINTS))
        places = over_time(case, times, _POINTS)
        places |= {name: u[chosen][None] for name, u in zip(case.symbols, state, strict=True)}
        reaction = survey.reaction_among(iter([places]))
        speeds = any(field.flux for field in case.fields)
        if speeds:
            extremes = survey.worst(times, ranges, reaction, most=_POINTS)
        else:
            decays = [reaction.decay * bool(field.source.names) for field in case.fields]
            extremes = [replace(local, decay=decays[local.field]) for local in survey.extremes]
        speed = max(local.courant_rate for local in extremes)
        load = max(local.load for local in extremes) + reaction.fastest
        calm = load <= 1.03 * self.load
        longest = min(_LONGEST_STRIDE, max(1, plan.steps // 200))
        self.stride = min(2 * self.stride, longest) if calm else 1
        self.due, self.load = step + self.stride, load
        smaller = None
        if load > 1.02 * self.cleared:
            self.cleared = load
            limit = choice.criterion.limit(extremes)
            self.limit = min(self.limit, limit)
            wanted = choice.step_for(extremes, reaction, limit)
            if plan.automatic and limit and dt > 1.05 * wanted:
                smaller = dt = 0.8 * wanted
            elif not choice.criterion.holds(extremes, dt):
                self.violation, self.due = time, -1
        self.courant = max(self.courant, speed * dt * speeds)
        self.stiffness = max(self.stiffness, reaction.fastest * dt)
        return smaller

    def revised(self, planned: Stability) -> Stability:
        """The verdict, with what the run has shown."""
        limit = min(self.limit, np.inf if planned.max_dt is None else planned.max_dt)
        verdict = replace(
            planned,
            courant=max(planned.courant, self.courant),
            stiffness=max(planned.stiffness or 0, self.stiffness) or None,
            max_dt=limit if np.isfinite(limit) else None,
        )
        if self.violation is None:
            return verdict
        reason = (
            f"At t = {self.violation:.6g} the solution reached values whose waves or reactions "
            f"need dt <= {limit:.6g}."
        )
        return replace(
            verdict,
            stable=False,
            first_violation=self.violation,
            monotone=False,
            tvd=False,
            reason=reason,
        )
