"""The levels of a convergence study: their grids, time steps, solutions and errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from transportcli.casefile.load import vary
from transportcli.diagnostics.norms_and_scales import norms
from transportcli.driver.solve import run_in_memory
from transportcli.kernels.backend import Backend
from transportcli.mesh.transfer import difference, scaled_cells
from transportcli.model.case import Case
from transportcli.results.solution import Solution
from transportcli.results.summary import NORMS
from transportcli.simulation.regrid import auxiliary_changes, regridded
from transportcli.simulation.setup import SimulationSetup, make_setup
from transportcli.simulation.time_mode import NO_STEP, even_times
from transportcli.stability.frozen_coefficients import FrozenCoefficients
from transportcli.verification.exact.reference import reference_at
from transportcli.verification.orders import observed_order, space_order, step_power

Errors = dict[str, dict[str, float]]
COMPARED_TIMES = 20  # at which two levels are compared, for the largest difference over a run
# Heuristic fractions of the stability limit. A limit that depends on the solution needs a margin.
_STABLE_FRACTION, _NONLINEAR_FRACTION = 0.9, 0.7
_POWERS = {1: "dx", 2: "dx^2", 5 / 3: "dx^(5/3)", 5 / 4: "dx^(5/4)"}


class Refinement:
    """Solves a case at each level, and keeps the solutions.

    A level is identified by its cells along x or, when refining in time, by its number of steps.
    The step follows dt ~ dx^power.
    """

    def __init__(
        self, case: Case, refine: str, levels: Sequence[int], backend: Backend, over_time: bool
    ) -> None:
        self.refine, self.backend, self.over_time = refine, backend, over_time
        self.base = base = make_setup(case)
        changes = auxiliary_changes(base.mode, keep_answers=bool(case.output.answers))
        self.case = vary(case, changes | {"output.history": over_time or None})
        self.adaptive = base.mode.rtol > 0
        self.power = step_power(base.mode)
        self.reduced = False
        self._results: dict[tuple[int, float | None], Solution] = {}
        self._dt, self._cells = base.mode.dt, case.grid.axes[0].cells
        self._finest = max(levels)
        self.own_step = refine == "as-given" or not base.mode.steps
        self.own_step |= case.time.adapt and refine == "both"
        if self.own_step:
            first, last = (self._given_dt(level) for level in (min(levels), max(levels)))
            self.power = round(observed_order(first, last, max(levels) / min(levels)), 1) + 0.0
        elif refine != "time":
            self._choose_step_rule(
                [*levels, 2 * self._finest] if self.lacks_exact(levels) else levels
            )

    def _given_dt(self, level: int) -> float:
        """The step that the case's own [time] table gives at this level."""
        return make_setup(self._case_at(level, None)).mode.dt if self.base.mode.steps else 1.0

    def lacks_exact(self, levels: Sequence[int]) -> bool:
        setup = self._automatic_setup(min(levels))
        end = self.case.time.end
        return any(reference_at(setup, k, end) is None for k in range(len(self.case.fields)))

    def _choose_step_rule(self, levels: Sequence[int]) -> None:
        """Choose the rule for dt: the case's step scaled, and reduced if a level is unstable."""
        self._finest = max(levels)
        if self.base.mode.chooses_dt:
            coarsest = self._automatic_setup(min(levels))
            self._dt, self._cells = coarsest.mode.dt, min(levels)
            if coarsest.scan.depends_on_solution:
                limit_in_run = run_in_memory(coarsest, self.backend, ()).summary.stability.max_dt
                self._dt = min(self._dt, _NONLINEAR_FRACTION * (limit_in_run or math.inf))
        limits = {n: self._automatic_setup(n).method.limit or math.inf for n in levels}

        def excess() -> float:
            return max(self._scaled(n) / limit for n, limit in limits.items())

        diffusive = any(
            2 * local.diffusion_rate > local.courant_rate for local in self._extremes(self._finest)
        )
        if excess() > 1 + 1e-9 and diffusive and not self.base.method.integrator.transport:
            self.power = max(self.power, 2)
        if excess() > 1 + 1e-9:
            self._dt, self.reduced = _STABLE_FRACTION * self._dt / excess(), True

    def _extremes(self, cells: int) -> list[FrozenCoefficients]:
        """The most restrictive frozen coefficients, with the spacing of another level."""
        ratio = self.case.grid.axes[0].cells / cells
        spacing = tuple(ratio * dx for dx in self.base.scan.spacing)
        return [replace(local, spacing=spacing) for local in self.base.scan.extremes]

    def _scaled(self, cells: int) -> float:
        return float(self._dt * (self._cells / cells) ** self.power)

    def dt(self, level: int) -> float:
        if self.own_step:
            return self._given_dt(level)
        if self.refine == "time":
            return self.case.time.end / level
        dt = self._scaled(max(level, self._finest) if self.refine == "space" else level)
        if level > self._finest:
            dt = min(
                dt, _STABLE_FRACTION * self.base.method.criterion.limit(self._extremes(level)) or dt
            )
        return dt

    def predicted_dt(self, level: int, known: int) -> float:
        """The step of a level that may be too large to set up, extrapolated from a `known` one."""
        if self.own_step:
            return float(self.dt(known) * (known / level) ** self.power)
        return self.dt(level)

    @property
    def expected(self) -> float:
        """The order that the study should observe."""
        if self.refine == "time":
            return 1 if self.base.method.scheme.one_step else self.base.method.time_order
        if self.own_step and self.power > 0 and not self.adaptive:
            return min(space_order(self.base.method), self.power * self.base.method.time_order)
        return space_order(self.base.method)

    @property
    def rule(self) -> str:
        """The rule for dt, in words."""
        if self.refine == "time":
            return "dt is halved" + " on a fixed grid" * (not self.case.grid.well_mixed)
        if self.base.mode.step_rule:
            return self.base.mode.step_rule
        time = self.case.source.document["time"]
        setting = next(
            (f"{key} = {time[key]}" for key in ("dt", "steps", "cfl") if key in time), ""
        )
        rule = f"dt is proportional to {_POWERS.get(self.power, f'dx^{self.power:g}')}"
        if self.own_step:
            kept = (
                f"the case's {setting} is kept" if setting else "the step is chosen for each grid"
            )
            return f"{kept}, so {rule if self.power else 'dt is the same on every grid'}"
        if self.refine == "space":
            rule = "every grid uses the dt of the finest one"
        rule += ", scaled down so that every level is stable" if self.reduced else ""
        if setting and abs(self.dt(self._finest) / self._given_dt(self._finest) - 1) > 1e-6:
            rule += f". Your {setting} is not used; to use it, add --refine as-given"
        return rule

    def _case_at(self, level: int, dt: float | None) -> Case:
        """The case at this level. It keeps its own step if `dt` is None."""
        changes = {} if dt is None else {**NO_STEP, "time.refinement": None, "time.dt": dt}
        if self.refine == "time":
            return vary(self.case, changes)
        grid = self.case.grid
        return regridded(self.case, scaled_cells(grid, level / grid.axes[0].cells), changes)

    def _automatic_setup(self, level: int) -> SimulationSetup:
        """The set-up of this level with an automatic step."""
        return make_setup(vary(self._case_at(level, None), NO_STEP))

    def solved(self, level: int, halved: bool = False, shorter: float = 1) -> Solution:
        """The solution at a level, or with `halved` on cells that are exactly half as wide.

        The step is `shorter` times shorter than the rule gives.
        """
        self_stepping = self.adaptive and self.refine != "time"
        dt = None
        if not (self_stepping or self.own_step) or shorter != 1:
            dt = self.dt(level * (1 + halved)) / shorter
        case = self._case_at(level, dt)
        if self_stepping and not self.own_step:
            mode, ratio = self.base.mode, level * (1 + halved) / self.case.grid.axes[0].cells
            case = vary(case, NO_STEP | (mode.scaled_step(ratio) if mode.controls_accuracy else {}))
        if halved and self.refine != "time":
            case = regridded(case, scaled_cells(case.grid, 2))
        key = (case.grid.size, dt)
        if key not in self._results:
            times = even_times(case.time.end, COMPARED_TIMES) if self.over_time else ()
            self._results[key] = run_in_memory(make_setup(case), self.backend, times)
        return self._results[key]

    def exact_errors(self, level: int) -> Errors | None:
        """None unless every field has an exact solution. An error that is not finite is inf."""
        errors = {}
        for name, result in self.solved(level).summary.fields.items():
            if (self.refine == "time" and not self.case.grid.well_mixed) or not result.error:
                return None
            sizes = map((result.error.over_time or result.error).norm, NORMS)
            errors[name] = {
                norm: math.inf if math.isnan(size) else size
                for norm, size in zip(NORMS, sizes, strict=True)
            }
        return errors

    def differences(self, level: int) -> Errors:
        """The norms of the difference between a level and one that is twice as fine."""
        return self._difference_norms(self.solved(level), self.solved(level, halved=True))

    def step_effects(self, level: int) -> Errors:
        """The norms of the change in a level when only its step is halved."""
        return self._difference_norms(self.solved(level), self.solved(level, shorter=2))

    def _difference_norms(self, coarse: Solution, fine: Solution) -> Errors:
        """The norms of the difference between two solutions, maximised over their snapshots."""
        # A run that stops at a steady state has fewer snapshots than another.
        shared = range(1, min(len(coarse.times), len(fine.times)) - 1)
        errors = {}
        grid = coarse.grid
        for name in coarse.fields:
            by_time = [
                norms(
                    grid, difference(coarse.values(name, k), grid, fine.values(name, k), fine.grid)
                )
                for k in (*shared, -1)
            ]
            errors[name] = {norm: max(sizes[norm] for sizes in by_time) for norm in NORMS}
        return errors
