"""Results at probes where the exact value is known, and their error bars."""

import math

import pytest
from helpers import CASES, solve

import transportcli


@pytest.mark.parametrize("integrator", [None, "implicit-euler"])
def test_a_fixed_zone_is_held_from_the_start(integrator):
    keys = {"diffusion": 0.01, "u": 0, "all": "wall", "end": 2, "probes": {"p": 0.5}}
    keys |= {"fixed": [{"where": "box(x, 0.4, 0.6)", "value": "3 - t"}], "thresholds": {"u": 0.5}}
    summary = solve(**keys, integrator=integrator).summary
    found = summary["probes"]["p"]["u"]
    assert found["integral"] == pytest.approx(4, rel=1e-12)
    assert (found["peak"], found["peak_time"], found["first_above"]) == (3, 0, 0)
    assert abs(summary["fields"]["u"]["budget"]["residual"]) < 1e-12


@pytest.mark.parametrize("method", [{}, {"scheme.time": "euler", "time.dt": 0.25}])
def test_a_reactor_with_an_exact_solution_has_bars_and_an_exercise_has_no_warning(method):
    summary = transportcli.solve(transportcli.load(CASES / "i-reactor.toml", method)).summary
    found = summary["probes"]["reactor"]["B"]
    assert found["reliable"] and not summary["warnings"]
    assert all(found[f"{key}_error"] > 0 for key in ("peak", "peak_time", "final", "integral"))
    assert abs(found["peak_time"] - math.log(4) / 0.75) < found["peak_time_error"]
    assert abs(found["final"] - (math.exp(-2) - math.exp(-8)) / 0.75) < found["final_error"]
    assert abs(found["peak"] - 0.25 ** (1 / 3)) < found["peak_error"]
    dose = (4 * (1 - math.exp(-2)) - (1 - math.exp(-8))) / 0.75
    assert abs(found["integral"] - dose) < found["integral_error"]
