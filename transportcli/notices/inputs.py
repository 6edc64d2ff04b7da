"""Warnings about a case's formulas, sources and boundary conditions."""

from __future__ import annotations

from transportcli.notices.formatting import advice, at_place
from transportcli.notices.notice import Overrides, Place, notice

_REFINE = "Use smaller cells there."


def _sampled_at(place: Place) -> str:
    """The time is only a sample from the run, so it has fewer digits than the position."""
    position = {name: value for name, value in place.items() if name != "t"}
    return at_place(position) + (f", t = {place['t']:.4g}" if "t" in place else "")


def _boundary(side: str, field: str | None) -> str:
    return f"{side} boundary for {field}" if field else f"{side} boundary"


@notice("parameters.{name}")
def unused_parameter(name: str, table: str, meant: str, other_axes: int) -> str:
    """A name under [parameters] has an effect only where a formula uses it. Defining D or dt
    there does not set the diffusion or the time step. Use the name in [equation] or [time].
    """
    value = f'["{name}"{", 0" * other_axes}]' if other_axes else f'"{name}"'
    return (
        f"No formula uses the parameter {name}, so it has no effect. "
        f"To use it, under [{table}], write {meant} = {value}."
    )


@notice("{key}")
def formula_too_detailed(key: str, place: Place) -> str:
    """A formula is averaged over each cell. This one varies so quickly inside a cell that the
    average is uncertain. Use more cells, or a smoother formula.
    """
    return (
        f"{key} varies too quickly inside a cell{at_place(place)}, so its average over the cell "
        f"may be wrong. {_REFINE}"
    )


@notice("{key}")
def feature_not_averaged(key: str, place: Place) -> str:
    """A narrow peak or layer is normally kept by averaging the formula over each cell. That is
    not possible here, because the formula also changes with time or with the solution. Make the
    cells smaller than the feature.
    """
    return (
        f"{key} has a feature narrower than a cell{_sampled_at(place)}. It changes with time or "
        f"with a field, so it is not averaged over the cell, and the run may miss it. {_REFINE}"
    )


@notice("{key}")
def narrow_feature(key: str, place: Place) -> str:
    """The speed or the flux changes over a distance shorter than one cell. The scheme uses its
    values at only a few points, and may miss the change. Make the cells smaller than the feature.
    """
    return (
        f"{key} has a feature narrower than a cell{_sampled_at(place)}, and the run may miss it. "
        + _REFINE
    )


@notice("{key}")
def oblique_layer(key: str, place: Place) -> str:
    """A thin barrier, such as a clay liner, is represented well only if it is parallel to a grid
    axis. At an angle, too much passes through it. Use cells thinner than the layer, or align the
    grid with it.
    """
    return (
        f"{key} is low in a layer thinner than a cell{_sampled_at(place)}. The layer is not "
        f"parallel to a grid axis, so the computed layer leaks more than the real one. {_REFINE}"
    )


@notice("initial.{field}")
def initial_mass_missed(
    field: str, sampled: float, true: float, place: Place, overrides: Overrides
) -> str:
    """By default, the initial condition is evaluated only at the grid points. A narrow pulse can
    then start with the wrong mass. Averages over the cells give the right mass, and more cells
    also give the right shape.
    """
    return (
        f"initial.{field} has an integral of {true:.4g}, but its values at the grid points give "
        f"{sampled:.4g}, so the run starts with the wrong mass. The difference is "
        f"largest{at_place(place)}. {advice('Use cell averages', overrides)}"
    )


@notice("release")
def empty_release() -> str:
    """The rate of a [[release]] is a mass per unit time, so a rate that lasts for a single
    instant adds nothing. Write a sudden spill as a large rate during a short time.
    """
    return (
        "A [[release]] adds no mass: its rate is 0 during the whole run, except perhaps at single "
        'instants. For a sudden spill of mass M, write rate = "M/0.01*(t < 0.01)".'
    )


@notice("grid.solid")
def empty_solid() -> str:
    """grid.solid is a condition that is true inside an obstacle. It is false all over this grid,
    so the obstacle lies outside the domain or is too small for the cells.
    """
    return (
        "The condition grid.solid is false at every grid point and between them, so the run has "
        "no solid. Check the formula, or use more cells."
    )


@notice("boundary.solid")
def solid_blocks_flow(field: str) -> str:
    """No water flows through a solid, so a value on its surface can reach the water only by
    diffusion or conduction. This case has none, or less than a tenth of its transverse dispersion.
    A contaminated zone of an aquifer lets the water through and releases far more; describe it
    with [[fixed]].
    """
    return (
        f"The solid has a dirichlet value for {field}, but the water of [flow] goes around it, and "
        "the case has almost no diffusion to carry that value into the water. If the water should "
        "pass through the zone, replace grid.solid and boundary.solid by a [[fixed]] table with "
        "where and value. For a real obstacle, check equation.diffusion."
    )


@notice("boundary.solid")
def solid_is_obstacle() -> str:
    """No water flows through a solid, so the value on its surface reaches the water by diffusion or
    conduction. That suits a heated pipe, and then nothing needs to change. A contaminated zone of
    an aquifer lets the water through; describe it with [[fixed]].
    """
    return (
        "The water of [flow] goes around the solid. For a zone that is held at a value and lets "
        "the water through, use [[fixed]] instead."
    )


@notice("{key}.rate")
def empty_water_source(key: str) -> str:
    """The rate of this [[flow.source]] depends on the position, but it is 0 all over the grid,
    whatever the head. A river or a drain that lies outside the domain, or inside a solid, has no
    effect. Check its coordinates.
    """
    return (
        f"{key}.rate is 0 all over the grid, so this source has no effect. Check the coordinates "
        "in its formula."
    )


@notice("equation.stream")
def stream_crosses_solid() -> str:
    """The flow follows the lines on which the stream function is constant. For the flow to go
    around an obstacle, the stream function must be constant on its surface. A [flow] table
    computes such a flow for you.
    """
    return (
        "The flow given by equation.stream crosses the solid. Make the stream function constant "
        "on the surface of the solid, or let a [flow] table compute the flow around it."
    )


@notice("equation.speed")
def flow_into_solid(place: Place) -> str:
    """A speed that you give is not changed by an obstacle, but nothing can enter the obstacle.
    Mass then accumulates in front of it, and is missing behind it. A [flow] table computes a flow
    that goes around it.
    """
    return (
        f"The flow given by equation.speed runs into the solid{at_place(place)}, so mass "
        "accumulates in front of it or is missing behind it. For a flow around it, replace "
        "equation.speed by a [flow] table, with a conductivity and the heads that drive the flow."
    )


@notice("{key}")
def empty_boundary_segment(key: str, side: str, field: str | None) -> str:
    """A boundary can be divided into parts, each with a `where` condition. This part covers none
    of the boundary, so it has no effect. Check the coordinates in its condition.
    """
    return (
        f"{key} applies nowhere on the {_boundary(side, field)}, so it has no effect. "
        'Check its "where" condition.'
    )


@notice("{key}")
def robin_signs_differ(key: str, side: str, field: str | None) -> str:
    """A Robin condition is a u + b du/dn = value, where n points out of the domain on every
    boundary. A loss, such as cooling, has a and b of the same sign. Opposite signs are usually a
    mistake, and can make the solution grow without limit.
    """
    return (
        f"In the robin condition on the {_boundary(side, field)}, a and b have opposite signs, so "
        "the inflow increases as the field increases. The derivative in a*u + b*du/dn points out "
        "of the domain: for a loss, make both a and b positive."
    )


@notice("{key}")
def dirichlet_at_outflow(key: str, side: str, field: str | None) -> str:
    """Without diffusion, information travels only with the flow. The value where the flow leaves
    is set by what arrives from inside, so it cannot be imposed. Use an outflow boundary there.
    """
    return (
        f"The dirichlet value on the {_boundary(side, field)} cannot be imposed: the flow leaves "
        'there, and there is no diffusion. Use the type "outflow" there.'
    )


@notice("{key}")
def inflow_at_outflow(key: str, side: str, field: str | None) -> str:
    """An outflow boundary copies the value from just inside the domain. Where the flow enters,
    the equation needs to be told what comes in. Use a dirichlet condition there, or check the
    sign of the speed.
    """
    return (
        f'The flow enters through the {_boundary(side, field)}, whose type is "outflow". It '
        "therefore brings in the value that is already there. Use a dirichlet condition to say "
        "what enters."
    )


@notice("{key}")
def flow_into_fixed_flux(key: str, side: str, field: str | None, condition: str) -> str:
    """The types wall and flux set the total flux, including what the flow carries. If the flow
    runs into such a boundary, the field accumulates there, and in the advective form it can grow
    without limit. A neumann condition sets only the gradient, and lets the flow pass.
    """
    return (
        f"The flow runs into the {_boundary(side, field)}, whose {condition} condition stops what "
        "it carries. In advective form, the field can then grow there without limit. "
        'To set only the diffusive flux, use the type "neumann".'
    )


@notice("{key}")
def water_through_wall(key: str, side: str, field: str | None) -> str:
    """[flow] sets the boundaries for the water, and [boundary] sets those for what it carries.
    Here the water can leave but the solute cannot, as in evaporation. If you did not intend that,
    use an outflow boundary.
    """
    return (
        f"The water of [flow] leaves through the {_boundary(side, field)}, which is a wall, so "
        'what the water carries accumulates there. To let it leave, use the type "outflow".'
    )


@notice("{table}")
def source_on_dirichlet(table: str, side: str, field: str | None) -> str:
    """A dirichlet condition fixes the value on the boundary, so any mass added exactly there is
    lost. Move the source inside the domain, or give the inflow as a flux condition.
    """
    return (
        f"A {table} lies on the {_boundary(side, field)}, where a dirichlet condition fixes the "
        "value, so its mass is lost. Move it into the domain, or use a flux condition."
    )


@notice("tables.{table}")
def table_extrapolated(table: str, first: float, last: float, low: float, high: float) -> str:
    """The case needs values from a table beyond its first or last point, and the nearest value is
    used there. Check that the table and the case use the same units, or extend the table.
    """
    return (
        f"The table {table} covers {first:g} to {last:g} but is read from {low:g} to {high:g}. "
        "Outside its range, its first or last value is used. Check the units, or extend the table."
    )
