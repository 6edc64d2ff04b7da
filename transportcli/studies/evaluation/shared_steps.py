"""Members of a small linear case that take the same explicit steps, planned once for them all.

The parameters stay symbols in the discrete problem and in its kernels. The members are sorted into
groups of similar rates. The stability analysis samples the members of a group as it samples the
points of the grid, so its step is stable for each of them. A member then only fills the coefficient
arrays, and repeats the group's calls of the engine.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from transportcli.casefile.template import CaseTemplate, binder
from transportcli.formula.calculus import derivative
from transportcli.formula.evaluate import evaluate
from transportcli.formula.expr import Expr, const, maximum, symbol, total, walk, where
from transportcli.formula.operations import Array, Indices
from transportcli.kernels.backend import Backend
from transportcli.model.errors import CaseError
from transportcli.simulation.time_mode import TimeMode
from transportcli.simulation.time_modes import AutomaticSteps, FixedSteps, plan_scanned
from transportcli.simulation.trial_run import needs_trial_run
from transportcli.spatial.data_bounds import Bounds, data_range, over_time
from transportcli.spatial.discretiser import Discretiser
from transportcli.spatial.grid_problem import GridProblem, range_inputs
from transportcli.spatial.kernel_builder import KernelBuilder
from transportcli.spatial.semidiscretization import Semidiscretization
from transportcli.spatial.time_averaging import pulsed_nodes
from transportcli.stability.local_rates import EffectiveCoefficients
from transportcli.stability.step_size import REACTION_SHARE
from transportcli.timestepping.diagnostic import Diagnostic, DiagnosticInputs
from transportcli.timestepping.replay import Recording, ReplaySolver
from transportcli.timestepping.system_pool import depends_only_on_form

_RATE_RATIO = 1.25  # the most between two members of a group: the time steps that a member wastes
_MAX_STEPS = 20_000  # a recording is kept in memory, and a longer run hides the cost of its set-up
_SCANNED = 300_000  # members times points and times: as many as the stability analysis samples
# Through these operations, a parameter only scales or shifts a function of time.
_AFFINE = ("add", "sub", "mul", "neg")


def can_share(mode: TimeMode) -> bool:
    """True for stable explicit steps on a linear problem, if a shorter step does no harm.

    It does harm if the case gives a Courant number, or if the scheme is best near its limit.
    """
    problem, scan, scheme = mode.problem, mode.method.scan, mode.scheme
    automatic = type(mode) is AutomaticSteps and not scheme.depends_on_dt
    fixed = type(mode) is FixedSteps and problem.time.cfl is None
    coefficients = frozenset().union(*(formulas.names for formulas in scan.coefficients))
    return (
        (automatic or fixed)
        and depends_only_on_form(mode)
        and (scheme.linear or scheme.limited)
        and not (scheme.split or problem.time.steady or any(f.flux for f in problem.fields))
        and problem is scan.problem  # The forcing has not been averaged over the steps.
        and coefficients.isdisjoint(problem.symbols)
        and not scan.depends_on_solution
        and all(law.linear for law in problem.storages)
        and mode.stability.stable
        and mode.steps <= _MAX_STEPS
        and not needs_trial_run(mode)
    )


def symbolic_problem(template: CaseTemplate, problem: GridProblem) -> GridProblem | None:
    """A member's problem with the parameters as symbols. None if the discretisation needs values.

    It does if they set the flow, or the shape of a function of time or of an averaged coefficient.
    It may do if a point source is beside a Dirichlet node; see `off_boundary_nodes`.
    """
    case, symbols = template.symbolic, set(template.symbols)
    if _has_source_beside_fixed_node(problem):
        return None
    try:
        discretiser = Discretiser(case, problem.solid, problem.flow_field)
    except (CaseError, KeyError):  # It has evaluated a formula that holds one of the symbols.
        return None
    fields = discretiser.pde.fields
    nodes = walk(*(formula for _, formula in discretiser.pde.formulas()))
    timed = (n for n in nodes if "t" in n.names and n.op not in _AFFINE)
    needed = [
        *(term for _, term in discretiser.upscaler.inseparable),
        *(n.args[0] if n.op == "where" else n.args[1] if n.op == "div" else n for n in timed),
        *case.output.totals.values(),
    ]
    if discretiser.flow is not problem.flow_field or any(n.names & symbols for n in needed):
        return None
    laws = tuple(
        replace(m, amount=f.storage) for m, f in zip(problem.storages, fields, strict=True)
    )
    derived = problem.derived | case.output.derived
    return replace(problem, fields=fields, storages=laws, derived=derived)


def _has_source_beside_fixed_node(problem: GridProblem) -> bool:
    axes = problem.grid.axes
    sides = {(k, end) for f in problem.fields for k, end, part in f.boundaries() if part.sets_node}
    return any(
        axes[k].nodes and abs(point[k] - end * axes[k].cells) <= 1
        for weights in problem.point_weights.values()
        for point in weights
        for k, end in sides
    )


class SharedSteps:
    """Runs members with the method of a `reference` member, for which `can_share` is true."""

    def __init__(
        self,
        template: CaseTemplate,
        reference: TimeMode,
        values: Sequence[float],
        symbolic: GridProblem,
        backend: Backend,
    ) -> None:
        """`values` are those of the reference, and `symbolic` is its `symbolic_problem`."""
        self._template, self._values, self._backend = template, values, backend
        self._method, self._symbolic = reference.method, symbolic
        problem, method = reference.problem, reference.method
        # A limiter at a boundary may read the range of a field's data, so that is in slots too.
        self._ends = [(f"{name} low", f"{name} high") for name in problem.symbols]
        ends: list[Any] = [map(symbol, pair) for pair in self._ends]
        lifted = replace(symbolic, ranges=tuple(Bounds(*pair) for pair in ends))
        typical, slots = method.scan.typical_fluxes, self._slots(values, problem)
        kernels = KernelBuilder(lifted, method.scheme, method.limiter, typical, slots=slots)
        self._system = Semidiscretization(kernels)
        self._system.workspace.kernel("closing", kernels.closing)
        # Outside the kernels, a member needs its own fields only for its initial and boundary data.
        self._data_vary = binder(range_inputs(symbolic), template.symbols) is not None
        parts = ["storages", "derived", *["fields"] * self._data_vary]
        self._bind = binder({name: getattr(symbolic, name) for name in parts}, template.symbols)

    def _slots(self, values: Sequence[float] | Array, problem: GridProblem) -> dict[str, Expr]:
        slots = dict(zip(self._template.symbols, map(const, values), strict=True))
        for (low, high), bounds in zip(self._ends, problem.ranges, strict=True):
            slots[low], slots[high] = const(bounds.low), const(bounds.high)
        return slots

    def solvers(
        self, rows: Array, diagnostics: Sequence[type[Diagnostic]], poll: Callable[[], None]
    ) -> Iterator[tuple[int, TimeMode, ReplaySolver]]:
        """Yield the index, the plan and the solver of each row that can share its steps.

        Each solver must be run, and its results be read, before the next is asked for.
        """
        for group in self._groups(rows):
            if (mode := self._plan(rows[group])) is None:
                continue
            recording = None
            for index in group.tolist():
                own = self._load(mode, rows[index], poll)
                if own and not recording:
                    recording = Recording(own, self._backend, self._active(own, diagnostics))
                    self._system.restart(own.problem)
                if own and recording and recording.is_complete:
                    yield index, own, ReplaySolver(own, recording, self._active(own, diagnostics))

    def _active(self, mode: TimeMode, kinds: Sequence[type[Diagnostic]]) -> list[Diagnostic]:
        inputs = DiagnosticInputs(mode, self._backend, ())
        return [kind(inputs) for kind in kinds if kind.applies(mode.case)]

    def _load(self, mode: TimeMode, values: Array, poll: Callable[[], None]) -> TimeMode | None:
        """Fill the arrays for one member. None if the kernels do not suit it."""
        problem, forcing = mode.problem, mode.problem.forcing
        if self._bind:
            problem = replace(problem, **self._bind(self._slots(values, problem)))
        if self._data_vary:
            if pulsed_nodes(problem, forcing) != problem.pulsed:
                return None
            spans = (data_range(problem, field, forcing.times) for field in problem.fields)
            pairs = zip(problem.ranges, spans, strict=True)
            ranges = tuple(replace(own, supplied=old.supplied) for old, own in pairs)
            problem = replace(problem, ranges=ranges)
        if not self._system.kernels.coefficients.refill(self._slots(values, problem)):
            return None
        self._system.restart(problem)
        self._system.poll = poll
        if problem is mode.problem:
            return mode
        scan = copy.copy(mode.method.scan)
        scan.problem, scan.ranges = problem, problem.ranges
        return replace(mode, problem=problem, method=replace(mode.method, scan=scan))

    def _plan(self, rows: Array) -> TimeMode | None:
        """The steps for these members. None unless they suit all, with the reference's method."""
        samples, own = dict(zip(self._template.symbols, rows.T, strict=True)), self._method
        try:
            mode = plan_scanned(own.scan.for_members(self._symbolic, samples))
        except CaseError:
            return None
        same = (mode.scheme, mode.integrator.name) == (own.scheme, own.integrator.name)
        return replace(mode, system=self._system) if same and can_share(mode) else None

    def _groups(self, rows: Array) -> Iterator[Indices]:
        """The indices of rows with similar rates. A row that may be refused is in no group."""
        problem, template = self._symbolic, self._template
        rate = maximum(*(_step_rate(problem, k) for k in range(len(problem.fields))))
        times = problem.forcing.times if "t" in rate.names else problem.forcing.times[:1]
        places = {n: at[..., None] for n, at in over_time(problem, times[::16], 64).items()}
        samples = dict(zip(template.symbols, rows.T, strict=True))
        rates = evaluate(rate, places | samples) + np.zeros(len(rows))
        rates = rates.reshape(-1, len(rows)).max(axis=0)
        # The checks of a case are mostly about signs, and the reference has passed them.
        signs = np.sign(template.constants(np.vstack([self._values, rows]).T))
        usual = (signs[:, 1:] == signs[:, :1]).all(axis=0) & np.isfinite(rates)
        usual &= self._has_valid_signs(rows)
        order = np.flatnonzero(usual)[np.argsort(rates[usual], kind="stable")]
        points = problem.grid.size if rate.names & set(problem.grid.names) else 1
        most = _SCANNED // (points * len(times))
        while most and order.size:
            size = min(most, np.searchsorted(rates[order], _RATE_RATIO * rates[order[0]], "right"))
            yield order[:size]
            order = order[size:]

    def _has_valid_signs(self, rows: Array) -> NDArray[np.bool_]:
        """By row, True if its capacities are positive and its dispersivities are not negative.

        The signs of the constants do not decide that for a formula such as a - b x.
        """
        problem, symbols = self._symbolic, self._template.symbols
        tests = [derivative(law.amount, law.symbol) > 0 for law in problem.storages]
        tests += [a >= 0 for field in self._template.symbolic.fields for a in field.dispersivity]
        valid = np.ones(len(rows), bool)
        for test in (test for test in tests if not test.names.isdisjoint(symbols)):
            times = problem.forcing.times[
                :: 32 if "t" in test.names else len(problem.forcing.times)
            ]
            places = {n: at[..., None] for n, at in over_time(problem, times, np.inf).items()}
            size = max(1, _SCANNED // (problem.grid.size * len(times)))
            for start in range(0, len(rows), size):
                part = rows[start : start + size]
                passed = evaluate(test, places | dict(zip(symbols, part.T, strict=True)))
                valid[start : start + size] &= np.reshape(passed, (-1, len(part))).all(axis=0)
        return valid


def _step_rate(problem: GridProblem, number: int) -> Expr:
    """About the inverse of a field's explicit step. It is NaN unless its storage increases."""
    formulas, field = EffectiveCoefficients(problem, number), problem.fields[number]
    terms = zip(formulas.speed, formulas.diffusion, problem.grid.axes, strict=True)
    transport = total(2 * (abs(v) + abs(d) / axis.spacing) / axis.spacing for v, d, axis in terms)
    slopes = total(abs(derivative(field.source, name)) for name in problem.symbols)
    rate = maximum(transport, slopes * formulas.mobility / REACTION_SHARE)
    return where(formulas.mobility > 0, rate, np.nan)
