"""A flow that is nonlinear in the head: drains, rivers with a bed, and unconfined aquifers.

It is solved by Newton's method, with a limit on the change of each thickness. The thickness on a
boundary face is lagged, and Aitken's dynamic relaxation damps an iteration that oscillates.
"""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from transportcli.formula.breakpoints import breakpoints
from transportcli.formula.calculus import derivative
from transportcli.formula.evaluate import sample
from transportcli.formula.expr import ONE, Expr, largest_parts, symbol, total
from transportcli.formula.operations import Array
from transportcli.model.errors import CaseError
from transportcli.spatial.flow.equation import FlowEquation
from transportcli.spatial.flow.two_point import DiscreteFlow, Inlet, edge

IMBALANCE = 1e-9  # net over gross supply: a smaller ratio is round-off; a guess
# The thresholds below are guesses.
_MAX_ITERATIONS = 300
_MAX_LOSS, _MAX_GAIN = 0.5, 2  # the fractions of a thickness that one step may remove and add
_TOLERANCE, _ROUND_OFF = 1e-10, 1e-12  # changes of the head, over its range and over its size
_RELAXATION = 0.05, 1.0  # the bounds of Aitken's factor
_MAX_FACTOR = 4  # by which a thickness may change in one iteration
_THINNEST = 1e-6  # of the largest thickness; it keeps the matrix regular
_DRY_ITERATIONS = 30  # a point that is dry in so many iterations in a row stays dry
_MAX_STATES = 24  # each different state of the inputs adds arrays to the kernels
_SHIFTS = 2.0 ** np.arange(-10, 40)  # the distances at which a starting head is sought


def stress_periods(equation: FlowEquation) -> dict[Expr, float]:
    """For each state of the inputs, a formula that is 1 while it lasts, and a time within it."""
    timed = [(key, formula) for key, formula in equation.formulas if "t" in formula.names]
    if not timed:
        return {ONE: 0.0}
    if equation.flow.unconfined:
        raise equation.error(
            timed[0][0],
            "changes with time, but an unconfined aquifer needs a flow that does not; give a "
            "constant, or a grid.thickness that does not depend on head",
        )
    signals = {
        part: key
        for key, formula in timed
        for part in largest_parts(formula, lambda node: node.names == {"t"})
    }
    end, t = equation.case.time.end, symbol("t")
    knots = np.union1d([0, end], breakpoints(signals, "t", 0, end))
    times = knots[:-1, None] + np.diff(knots)[:, None] * np.linspace(0.01, 0.99, 33) ** 1.1
    values = np.array([sample(signal, {"t": times}) for signal in signals])
    periods = defaultdict[tuple[float, ...], list[int]](list)
    for k, state in enumerate(values[..., 0].T):
        periods[tuple(state)].append(k)
    varies = np.ptp(values, axis=2).any(axis=1)
    if varies.any() or len(periods) > _MAX_STATES:
        raise equation.error(
            list(signals.values())[varies.argmax()],
            "changes too often for a flow that is nonlinear in the head, or whose leakage changes; "
            f'let the inputs of the flow change in steps, as in "where(t < 100, 1, 2)", between at '
            f'most {_MAX_STATES} states, or use only rates like "C*(stage - head)" with a fixed C',
        )
    after = [ONE, *(1.0 * (t >= float(knot)) for knot in knots[1:-1]), 0 * ONE]
    return {total(after[k] - after[k + 1] for k in ks): times[ks[0], 16] for ks in periods.values()}


def solve_nonlinear(equation: FlowEquation, time: float) -> tuple[DiscreteFlow, Array]:
    """The flow at one time, and the saturated thickness (or 1). Raises CaseError if none exists."""
    head = _first_guess(equation, time)
    thickness, supplies = _thickness(equation, head), dict[Inlet, Array]()
    thickness = np.where(thickness > 0, thickness, max(thickness.max(), 0) or 1)
    relaxation, previous, dry_for = 1.0, np.zeros(head.shape), np.zeros(head.shape, int)
    for _ in range(_MAX_ITERATIONS):
        system, forcing = equation.linearised(head, thickness, time, supplies)
        regions, closed = system.regions
        supply = system.gathered(forcing.supplies)
        net, gross = (np.bincount(regions.ravel(), q.ravel()) for q in (supply, abs(supply)))
        if (unbalanced := np.flatnonzero(closed & (abs(net) > IMBALANCE * gross))).size:
            for region in unbalanced:
                head = _balanced(equation, head, thickness, time, regions == region)
            system, forcing = equation.linearised(head, thickness, time, supplies := {})
            regions, closed = system.regions
        wet, flow = ~closed[regions], system.solve(forcing)
        if equation.flow.unconfined and (gross[closed].any() or not wet.any()):
            hint = "depends on a head that nothing determines; fix the head on a boundary of [flow]"
            raise equation.error("grid.thickness", hint)
        change, supplies = flow.head - head, flow.supplies
        allowed = _TOLERANCE * np.ptp(flow.head[wet] if wet.any() else flow.head)
        settled = abs(change).max() <= allowed + _ROUND_OFF * abs(head).max()
        step, slope = change, np.zeros(head.shape)
        if (formula := equation.flow.thickness) is not None and equation.flow.unconfined:
            slope = equation.values("grid.thickness", derivative(formula, "head"), head=head)
            slope = slope * (thickness == _thickness(equation, head))
            step = system.newton_step(change, head, thickness, slope)
        if previous.any() and (difference := step - previous).any():
            aitken = -relaxation * np.vdot(previous, difference) / np.vdot(difference, difference)
            relaxation = float(np.clip(aitken, *_RELAXATION)) if aitken > 0 else 1.0
        previous, step = step, relaxation * step
        growth = step * slope / thickness
        if (limit := np.maximum(-growth / _MAX_LOSS, growth / _MAX_GAIN)).max() > 1:
            step, relaxation, previous = step / np.maximum(limit, 1), 1.0, 0 * step
        head = head + step
        if equation.flow.unconfined:
            wanted = _thickness(equation, head)
            wanted = np.where(wet, wanted, abs(wanted[wet]).mean())
            floor = np.maximum(thickness / _MAX_FACTOR, _THINNEST * thickness.max())
            thickness = np.clip(wanted, floor, thickness * _MAX_FACTOR)
            if (thickness != wanted).any():
                settled, relaxation, previous = False, 1.0, 0 * change
            dry_for = (dry_for + 1) * (wanted <= _THINNEST * thickness.max())
            if dry_for.max() >= _DRY_ITERATIONS:
                driest = dry_for == dry_for.max()
                driest &= wanted == wanted[driest].min()
                place = equation.place(driest & (head == head[driest].min()))
                raise equation.error(
                    "grid.thickness",
                    f"the aquifer runs dry{place}; pump less, raise the heads, or leave the dry "
                    "ground out with grid.solid",
                )
        if settled:
            return flow, thickness
    hint = "; a water table on a steep base may need more cells, or may run dry"
    raise equation.error(
        "flow",
        f"no steady state was found: the head still changes by {abs(change).max():.3g}"
        f"{equation.place(abs(change) == abs(change).max())}; make each rate a continuous function "
        'of the head, such as "-C*max(head - level, 0)"' + hint * equation.flow.unconfined,
    )


def _thickness(equation: FlowEquation, head: Array) -> Array:
    formula = equation.flow.thickness if equation.flow.unconfined else None
    values = 1.0 if formula is None else equation.values("grid.thickness", formula, head=head)
    return np.zeros(head.shape) + values


def _first_guess(equation: FlowEquation, time: float) -> Array:
    """A level head: the highest on a boundary, or else one at which the supplies balance.

    It is raised if it leaves some ground dry.
    """
    level = max((float(q.max()) for q in equation.boundary_heads(time).values()), default=0.0)
    if not equation.heads:
        ones = np.ones(equation.grid.shape)
        with suppress(CaseError):  # The iteration reports this, with the region.
            level = _balanced(equation, 0 * ones, ones, time, ones > 0).max()
    guesses = (np.full(equation.grid.shape, level + shift) for shift in (0, *_SHIFTS))
    wet = (head for head in guesses if (_thickness(equation, head)[equation.fluid] > 0).all())
    return next(wet, np.full(equation.grid.shape, level))


def _balanced(
    equation: FlowEquation, head: Array, thickness: Array, time: float, region: Any
) -> Array:
    """Raise or lower the head in a closed region until as much water leaves as enters."""
    from scipy.optimize import brentq

    def net(shift: float) -> float:
        result = 0.0
        for inlet, (weights, rate) in equation.inlets.items():
            at = edge(inlet.side)
            rates = equation.values(inlet.key, rate, t=time, head=head[at] + shift)
            result += (weights * rates * region[at] * (thickness[at] if inlet.side else 1)).sum()
        return result

    sign = np.sign(excess := net(0))
    for shift in sign * _SHIFTS:
        if sign * net(shift) < 0:
            return np.asarray(head + region * brentq(net, 0, shift))
    raise equation.error(
        "flow",
        f"has no steady state: more water {'enters' if excess > 0 else 'leaves'} the closed region"
        f"{equation.place(region)} than {'leaves' if excess > 0 else 'enters'} it, at any head; "
        'fix the head on a boundary, or add a river, such as rate = "C*(stage - head)"',
    )
