"""Whether a Dirichlet solid in a computed flow is an obstacle, or should be a fixed zone."""

from __future__ import annotations

import numpy as np

from transportcli.formula.evaluate import sample
from transportcli.formula.expr import ZERO, apply, total
from transportcli.model.case import Field
from transportcli.spatial.grid_problem import GridProblem

# The least ratio of diffusion to transverse dispersion at a real surface. It is a judgement: in
# an aquifer the ratio is near 1 or above for heat, and near 0.01 for a solute.
_MIN_DIFFUSION = 0.1
_TIMES = 5  # at which the two are compared; a guess


def is_held_on_solid(field: Field) -> bool:
    """True if the field moves with [flow], and has a Dirichlet value on a solid."""
    return field.in_flow and any(part.fixes_value for part in field.surface.each)


def diffuses_from_solid(problem: GridProblem, field: Field) -> bool:
    """True if the field's own diffusion carries a fair part of the flux through the surface.

    Only diffusion or conduction crosses a real impermeable surface. Mechanical dispersion is mixing
    by the flow, so a flux that it alone carries there has no physical meaning.
    """
    solid, flow, grid = problem.solid, problem.flow_field, problem.grid
    assert solid is not None and flow is not None
    beside = np.zeros(grid.shape, bool)
    for k, is_open in enumerate(solid.open):
        beside |= solid.fluid & ~(np.delete(is_open, 0, k) & np.delete(is_open, -1, k))
    places = {
        name: np.broadcast_to(x, grid.shape)[beside] for name, x in grid.coordinates().items()
    }
    places["t"] = np.linspace(0, problem.time.end, _TIMES + 2)[1:-1, None]
    across = field.dispersivity[:2][-1] if field.dispersivity else ZERO
    dispersion = across * apply("sqrt", total(q * q for q in flow.darcy_flux))
    diffusion = total(field.diffusion) / grid.dimension
    if diffusion.names.intersection(problem.symbols):
        return True  # Its size is not known before the run.
    return bool(sample(diffusion - _MIN_DIFFUSION * dispersion, places).sum() > 0)
