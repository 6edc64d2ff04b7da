"""Warnings about the inputs: features that the grid cannot resolve, and likely mistakes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from transportcli import notices
from transportcli.formula.calculus import jumps_with
from transportcli.formula.evaluate import evaluate
from transportcli.formula.expr import ONE, ZERO, Expr, maximum, substitute, walk
from transportcli.formula.roundoff import roundoff
from transportcli.formula.table_interpolation import Table
from transportcli.mesh.grid import BOUNDARY_NAMES
from transportcli.mesh.quadrature import knot_coordinates
from transportcli.model.boundary import BoundaryCondition
from transportcli.model.case import Field
from transportcli.model.timing import SteadyTiming
from transportcli.notices import Notice
from transportcli.notices.notice import Place
from transportcli.spatial import data_bounds
from transportcli.spatial.embedded_boundary import EmbeddedBoundary
from transportcli.stability.frozen_coefficients import CoefficientScan

_BoundaryName = tuple[str, str | None]  # the boundary, and the field if there are several
# These values are heuristics.
_SAMPLE_TIMES = (0.113, 0.371, 0.619, 0.887)  # of the run; irregular, to avoid aliasing
_SLOW = 0.1  # of the largest speed: a flow that is slower somewhere may be meant to stop
_INTO_SOLID = 0.3  # of the largest speed: a slower flow into a solid may be due to the grid


def input_warnings(scan: CoefficientScan) -> list[Notice]:
    """Check the initial conditions, boundaries, coefficients, sources and tables."""
    problem, warnings = scan.problem, []
    for original, field, span in zip(problem.case.fields, problem.fields, scan.ranges, strict=True):
        warnings += [
            *_initial(scan, original),
            *_boundaries(scan, field, span),
            *_unresolved(scan, original),
        ]
        warnings += _solid(scan, problem.solid, original) if problem.solid else []
    for key, formula in dict.fromkeys(problem.upscaler.inseparable):
        if place := _subgrid_feature(
            scan, formula, conductance=key.endswith(("diffusion", "conductivity"))
        ):
            warnings.append(notices.inputs.feature_not_averaged(key, place))
    warnings += problem.upscaler.warnings
    return list(dict.fromkeys([*warnings, *_releases(scan), *_tables(scan)]))


def _releases(scan: CoefficientScan) -> Iterator[Notice]:
    """Warn of a release whose rate is 0 throughout the run."""
    between = {"t": (scan.times[1:] + scan.times[:-1]) / 2}
    for release in scan.problem.point_loads:
        if "t" in release.rate.names and not evaluate(release.rate, between).any():
            yield notices.inputs.empty_release()


def _initial(scan: CoefficientScan, original: Field) -> Iterator[Notice]:
    """Warn if sampling at the grid points misses part of the initial mass."""
    problem = scan.problem
    if isinstance(problem.time, SteadyTiming) and problem.anchored:
        return  # It is only a first guess, and the steady state does not keep its mass.
    inside = (
        original.initial * (1 - problem.solid.test)
        if problem.solid and original.initial.names
        else original.initial
    )
    if not scan.problem.grid.averaged and (missed := problem.upscaler.sampling_error(inside)):
        yield notices.inputs.initial_mass_missed(
            original.name, *missed, {"grid.sampling": "average"}
        )


def _subgrid_feature(
    scan: CoefficientScan, formula: Expr, conductance: bool = False
) -> Place | None:
    """Locate a feature that lies between the grid points, with the fields at their largest.

    If the formula is a `conductance`, its reciprocal is tested, which finds thin barriers.
    """
    problem, upscaler = scan.problem, scan.problem.upscaler
    states = {
        name: span.high or span.low or 1.0
        for name, span in zip(problem.symbols, scan.ranges, strict=True)
    }
    for share in _SAMPLE_TIMES if "t" in formula.names else _SAMPLE_TIMES[:1]:
        snapshot = substitute(formula, states | {"t": share * problem.time.end})
        if place := upscaler.hidden_feature(
            1 / maximum(snapshot, 1e-280) if conductance else snapshot, peaks_only=conductance
        ):
            time = problem.time.absolute(share * problem.time.end)
            return {**place, "t": time} if "t" in formula.names else place
    return None


def _slow_strip(scan: CoefficientScan, speed: Expr) -> Place | None:
    """Locate a thin strip of slow flow, if the flow is fast at every grid point."""
    if not speed.names <= set(scan.problem.grid.names):
        return None
    axes = scan.problem.grid.axes
    # Include the boundaries, where a flow may come to rest.
    at = {a.name: np.clip(np.append(a.points, a.faces[[0, -1]]), a.low, a.high) for a in axes}
    speeds = evaluate(
        speed, {a.name: scan.problem.grid.along(k, at[a.name]) for k, a in enumerate(axes)}
    )
    fast = max(speeds.min(), -speeds.max()) > _SLOW * abs(speeds).max()
    return _subgrid_feature(scan, abs(speed), conductance=True) if fast else None


def _unresolved(scan: CoefficientScan, original: Field) -> Iterator[Notice]:
    """Warn of features that averaging cannot capture: in a speed, or in an oblique layer."""
    names, flow = set(scan.problem.grid.names), scan.problem.flow
    for speed in original.speed if original.stream is None else ():
        if speed.names & names and (
            place := _subgrid_feature(scan, speed) or _slow_strip(scan, speed)
        ):
            key = "equation.flux" if original.flux else "equation.speed"
            yield notices.inputs.narrow_feature(key, place)
    conductances = [("equation.diffusion", term) for term in original.diffusion]
    conductances += [("flow.conductivity", term) for term in flow.conductivity] if flow else []
    for key, formula in conductances:
        oblique = any(
            node.op in ("lt", "le", "gt", "ge") and len(node.names & names) > 1
            for node in walk(formula)
        )
        if (
            oblique
            and jumps_with(formula, names)
            and (place := _subgrid_feature(scan, formula, conductance=True))
        ):
            yield notices.inputs.oblique_layer(key, place)


def _solid(scan: CoefficientScan, solid: EmbeddedBoundary, original: Field) -> Iterator[Notice]:
    """Warn of a solid that covers no grid point, or that the given velocity runs into."""
    problem = scan.problem
    if not solid.closes_faces:
        yield notices.inputs.empty_solid()
    elif original.in_flow:
        from transportcli.spatial.flow.solid_surface import diffuses_from_solid, is_held_on_solid

        if is_held_on_solid(original) and not diffuses_from_solid(problem, original):
            yield notices.inputs.solid_blocks_flow(original.name)
    if original.in_flow or original.stream is not None or original.flux or problem.advective:
        return
    for k, speed in enumerate(original.speed):
        at = knot_coordinates(solid.upscaler.faces(k))
        state = dict.fromkeys(problem.symbols, 1.0) | {"t": problem.time.end / 2}
        size = abs(evaluate(speed, at | state)) + np.zeros(solid.open[k].shape)
        wet = np.concatenate([solid.fluid.take([0], k), solid.fluid], k)
        wet = wet | np.concatenate([solid.fluid, solid.fluid.take([-1], k)], k)
        fastest = max(max(map(abs, local.speed)) for local in scan.extremes)
        if (into := wet & ~solid.open[k] & (size > _INTO_SOLID * fastest) & (size > 0)).any():
            yield notices.inputs.flow_into_solid(
                data_bounds.first_place(into, problem.time.reported(at))
            )
            return


def _boundaries(scan: CoefficientScan, field: Field, span: data_bounds.Bounds) -> Iterator[Notice]:
    """Check each segment of each boundary of a field."""
    problem = scan.problem
    field_name = field.name if len(problem.fields) > 1 else None
    for axis, end, part in field.boundaries():
        places = data_bounds.initial_fields(
            problem,
            data_bounds.boundary_points(problem, axis, end, scan.times[::4]),
            field.speed[axis].names,
        )
        share, name = evaluate(part.share, places), (BOUNDARY_NAMES[axis][end], field_name)
        if not share.any():
            original = problem.case.fields[problem.symbols.index(field.symbol)]
            keys = [segment.key for segment in original.conditions[axis][end].each[:-1]]
            if part.key in keys and not _covers(scan, part, axis, end):
                yield notices.inputs.empty_boundary_segment(part.key, *name)
            continue
        speeds = [
            (1 - 2 * end) * evaluate(field.speed[axis], places | {field.symbol: state})
            for state in (span.low, span.high)
        ]
        *speeds, share = np.broadcast_arrays(*speeds, share)
        inward = np.array(speeds)[:, share > 0]
        yield from _condition(scan, field, (axis, end, part), name, places, inward)


def _covers(scan: CoefficientScan, part: BoundaryCondition, axis: int, end: int) -> bool:
    """True if the segment holds a boundary point, or may do so at some time."""
    line = scan.problem.grid.axes[axis]
    places = scan.problem.grid.coordinates() | {line.name: (line.low, line.high)[end]}
    return "t" in part.share.names or bool(evaluate(part.share, places).any())


def _condition(
    scan: CoefficientScan,
    field: Field,
    where: tuple[int, int, BoundaryCondition],
    name: _BoundaryName,
    places: Mapping[str, Any],
    inward: Any,
) -> Iterator[Notice]:
    """Warn of a boundary condition that does not suit the `inward` speeds on it."""
    problem, (axis, end, part) = scan.problem, where
    line, speed = problem.grid.axes[axis], field.speed[axis]
    low, high = inward.min(), inward.max()
    if part.is_mixed and evaluate(part.a / part.b, places).min() < 0:
        yield notices.inputs.robin_signs_differ(part.key, *name)
    if part.fixes_value and line.nodes and part.share is ONE:
        yield from _sources_on_boundary(scan, field, axis, end, name)
    if field.system:
        return
    tiny = 1e-9 * max(max(map(abs, local.speed)) for local in scan.extremes)
    closed = part.sets_flux and part.value.names.isdisjoint(problem.symbols)
    if part.fixes_value and field.diffusion[axis] is ZERO and low < 0 and high <= 0:
        yield notices.inputs.dirichlet_at_outflow(part.key, *name)
    elif part.extrapolates and low > tiny and field.flux is None:
        yield notices.inputs.inflow_at_outflow(part.key, *name)
    elif closed and low < -tiny and problem.advective and line.name in speed.names:
        yield notices.inputs.flow_into_fixed_flux(part.key, *name, part.name)
    elif part.is_closed and field.in_flow and low < -tiny:
        yield notices.inputs.water_through_wall(part.key, *name)


def _sources_on_boundary(
    scan: CoefficientScan, field: Field, axis: int, end: int, name: _BoundaryName
) -> Iterator[Notice]:
    """Point sources that lie on a Dirichlet boundary, whose nodes absorb all their mass."""
    line = scan.problem.grid.axes[axis]
    sources = [
        (term.table, p.at) for term in field.terms for p in term.points_with_mass(scan.times)
    ]
    for kind, at in sources:
        if [point for point, _ in line.neighbours(at[axis])] == [end * line.cells]:
            yield notices.inputs.source_on_dirichlet(kind, *name)


def _tables(scan: CoefficientScan) -> Iterator[Notice]:
    """Warn once of each table that is read outside its range."""
    case, reported = scan.problem.case, set()
    formulas = [formula for _, formula in case.formulas()] + [f.initial for f in case.fields]
    for node in walk(*formulas):
        table = node.payload
        if not (isinstance(table, Table) and table.name and node.names.isdisjoint(case.symbols)):
            continue
        for argument, knots, rule in zip(node.args, table.knots, table.rules, strict=True):
            times = scan.times if "t" in argument.names else scan.times[:1]
            arguments = evaluate(argument, data_bounds.over_time(case, times, 1000))
            # A map's values cover half a cell beyond its ends, and a schedule keeps its last value.
            slack = (
                np.diff(knots)[[0, -1]] / 2 * (len(node.args) > 1)
                if len(knots) > 1
                else np.full(2, np.inf)
            )
            slack = slack + 1e-9 * np.ptp(knots) + roundoff(knots[0], knots[-1])
            beyond = arguments.max() > knots[-1] + slack[1] and rule != "previous"
            if (arguments.min() < knots[0] - slack[0] or beyond) and table not in reported:
                reported.add(table)
                yield (
                    notices.inputs.table_extrapolated(
                        table.name, knots[0], knots[-1], arguments.min(), arguments.max()
                    )
                )
