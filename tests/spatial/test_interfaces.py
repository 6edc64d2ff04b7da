"""Dispersion between a fast and a slow layer of a computed flow."""

import numpy as np
import pytest
from helpers import box, fixed, solve

FLOW = {"left": {"head": 1}, "right": {"head": 0}}


@pytest.mark.parametrize(
    ("points", "dimension", "fast"),
    [
        ("centres", 2, "y > 0.5"),
        ("nodes", 2, "y > 0.5"),
        ("nodes", 2, "y >= 0.5"),
        ("centres", 3, "z > 0.5"),
    ],
)
def test_two_layers_disperse_in_series(points, dimension, fast):
    """The transverse dispersion is proportional to K, so the steady slopes are inverse to it."""
    across = fast[0]
    exact = f"where({fast}, 1000 + (2*{across} - 1), 2000*{across})/1001"
    keys = box(dimension) | {"cells": 6, "points": points, "all": fixed(exact), "u": 0}
    keys |= {"flow": FLOW | {"conductivity": f"where({fast}, 1000, 1)"}, "steady": True}
    keys |= {"left": {"type": "neumann"}, "right": "outflow"}
    run = solve(dispersivity=[1] * dimension, end=None, exact={"u": exact}, **keys)
    assert run.summary["fields"]["u"]["error"]["linf"] < 3e-4


def test_a_plume_that_passes_a_block_of_clay_stays_positive_and_outside_it():
    clay = "box(x, 0.4, 0.7) and box(y, 0.3, 0.6)"
    keys = box(2) | {"cells": 20, "points": "centres", "dispersivity": [0.05, 0.01], "u": 0}
    keys |= {"flow": FLOW | {"conductivity": f"where({clay}, 1e-4, 1)"}, "all": "open"}
    u = solve(left={"type": "open", "value": "box(y, 0.4, 0.5)"}, frames=10, **keys).fields["u"]
    assert u.min() > -1e-14
    # The water that seeps into the clay fills about v t (1 + 2 alpha/dx)/dx = 1.2% of a cell.
    assert np.max(u[:, 8:14, 6:12]) < 0.012 * np.max(u[:, 7, 6:12])
