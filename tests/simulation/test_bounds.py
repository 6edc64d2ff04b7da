"""A few seeds of the random trial of bounds and closed faces."""

import numpy as np
import pytest
from trials import bounds


@pytest.mark.parametrize("seed", range(8))
def test_the_default_method_keeps_the_bounds_and_respects_walls(seed):
    assert bounds.judge(seed) not in bounds.FAULTS


@pytest.mark.parametrize("seed", [1542, 5460])
def test_a_node_that_an_inlet_covers_in_part_keeps_the_bounds(seed):
    assert bounds.judge(seed) == "keeps the bounds"


def test_a_steady_state_with_no_fixed_level_is_not_lost_in_round_off():
    """Any constant is a steady state here, so very long steps only magnify round-off."""
    result = bounds.solved(bounds.keys_of(1078))
    u = result.fields["u"][-1]
    assert result.summary["status"] == "steady" and result.summary["steps"] < 10
    assert np.nanmax(u) - np.nanmin(u) < 1e-9
