"""Steady states, and Newton's method with non-smooth limiters and singular reaction rates."""

import numpy as np
import pytest
from helpers import box, fixed, report, solve

DIRECT = {"steady": True, "end": None}
SLAB = {"diffusion": 1, "u": 0, "left": fixed(1), "right": "wall", "cells": 100}


@pytest.mark.parametrize("scale", [1, 1e-9])
@pytest.mark.parametrize("time", [DIRECT, {"end": 2}, {"end": 2, "steps": 20}])
@pytest.mark.parametrize(
    ("rate", "power"), [("48*sqrt(scale*max(u, 0))", 4), ("8*scale*(u > 0)", 2)]
)
def test_uptake_leaves_a_dead_core(rate, power, time, scale):
    keys = SLAB | time | {"left": fixed(scale), "parameters": {"scale": scale}}
    run = solve(source=f"-{rate}", **keys)
    expected = np.maximum(1 - 2 * run.coordinates["x"], 0) ** power
    assert run.summary["passed"] and run.summary["steps"] < 1000
    assert abs(run.fields["u"][-1] / scale - expected).max() < 3e-4


@pytest.mark.parametrize("limiter", ["superbee", "minmod", "mc"])
def test_implicit_steps_converge_with_nonsmooth_limiters(limiter):
    keys = {"flux": "u^2/2", "u": "2*box(x, 0.2, 0.4) - 0.5", "cfl": 2, "end": 0.3, "cells": 100}
    summary = solve(
        scheme="kurganov-tadmor", limiter=limiter, integrator="implicit-euler", **keys
    ).summary
    assert summary["status"] == "ok"
    assert summary["fields"]["u"]["mass"] == pytest.approx(-0.08, abs=1e-12)


def test_small_rates_are_not_mistaken_for_a_steady_state():
    summary = solve(**SLAB | {"diffusion": 1e-9, "cells": 20}, end=1e11, steady=1e-6).summary
    assert summary["status"] == "steady" and summary["fields"]["u"]["min"] > 0.99


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_closed_box_keeps_its_mass_and_settles_by_boltzmanns_law(dimension):
    keys = box(dimension) | {"speed": [-2] * dimension, "diffusion": 1, "u": "2*x", "all": "wall"}
    run = solve(scheme="exponential", cells=8, points="centres", **keys, **DIRECT)
    expected = np.exp(-2 * sum(np.meshgrid(*run.coordinates.values())))
    np.testing.assert_allclose(run.fields["u"][-1], expected / expected.mean(), rtol=1e-8)


def test_a_steady_budget_reports_rates():
    budget = report(source="-9*u", **SLAB, **DIRECT)["budget"]
    assert budget["inflow"] == pytest.approx(3 * np.tanh(3), rel=2e-4)
    assert budget["source"] == pytest.approx(-budget["inflow"], rel=1e-11) and budget["rates"]


@pytest.mark.parametrize(("start", "state"), [(0.25, 0), (0.35, 1)])
def test_a_bistable_reaction_reaches_the_state_of_its_basin(start, state):
    result = report(source="u*(1 - u)*(u - 0.3)", diffusion=0.1, u=start, **DIRECT)
    assert [result["min"], result["max"]] == pytest.approx([state] * 2, abs=1e-9)


def test_a_limited_scheme_holds_a_standing_shock():
    keys = {"flux": "u^2/2", "diffusion": 0.02, "left": fixed(1), "right": fixed(-1), "cells": 101}
    result = report(u="1 - 2*x", exact={"u": "-tanh((x - 0.5)/0.04)"}, **keys, **DIRECT)
    assert result["error"]["linf"] < 0.01


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"source": 1, "all": "wall"}, "rises for ever"),
        ({"source": "4*exp(u)", "all": fixed(0)}, "keep growing"),
    ],
)
def test_a_missing_steady_state_is_reported(keys, words):
    summary = solve(diffusion=1, u=0, cells=12, **keys, **DIRECT).summary
    assert not summary["passed"] and words in summary["warnings"][-1]


@pytest.mark.parametrize("integrator", ["lsoda", "bdf", "rk45"])
def test_a_probe_sees_a_spike_between_long_steps(integrator):
    keys = {"speed": 1, "u": "exp(-((x - 0.1)/0.03)^2)", "left": fixed(0), "right": "outflow"}
    keys |= {"scheme": "upwind", "probes": {"p": 0.2}, "cells": 100}
    runs = (
        solve(integrator=integrator, end=40, **keys),
        solve(integrator="rk4", cfl=0.05, end=0.2, **keys),
    )
    long, fine = (run.summary["probes"]["p"]["u"]["peak"] for run in runs)
    assert long == pytest.approx(fine, abs=1e-3)


@pytest.mark.parametrize(
    "time", [DIRECT, {"end": 500, "steps": 20, "integrator": "implicit-euler"}]
)
def test_no_root_is_taken_beyond_monods_pole(time):
    keys = SLAB | time | {"diffusion": 0.1, "u": 1, "cells": 20}
    assert report(source="-3*u/(0.01 + u)", **keys)["min"] >= 0
    wall = report(**keys | {"right": {"type": "flux", "value": "-3*u/(0.01 + u)"}})["min"]
    assert wall == pytest.approx(max(np.roots([0.1, 2.901, -0.001])), rel=1e-8)


def test_an_isotherm_does_not_hinder_a_steady_flush():
    keys = {"speed": 1, "diffusion": 0.05, "u": 1, "left": fixed(0), "right": "outflow"}
    summary = solve(storage="0.3*u + u^0.5", **keys, **DIRECT).summary
    assert summary["passed"] and abs(summary["fields"]["u"]["max"]) < 1e-12
    assert summary["fields"]["u"]["budget"]["initial"] == pytest.approx(1.3)


@pytest.mark.parametrize(("end", "left"), [(0.2, 0.25), (0.5, 0)])
def test_half_order_decay_reaches_zero_in_finite_time(end, left):
    result = report(source="-5*sqrt(u)", u=1, cells=4, end=end)
    assert result["max"] == pytest.approx(left, abs=2e-5)


@pytest.mark.parametrize(("left", "warns"), [(0, False), ("wall", True)])
def test_the_mass_of_a_first_guess_matters_only_if_the_steady_state_keeps_it(left, warns):
    keys = {"diffusion": 1, "cells": 5, "u": "exp(-((x - 0.5)/0.05)^2)", "all": "wall"}
    summary = solve(**keys, left=left, steady=True, end=None, frames=None).summary
    assert ("initial-mass-missed" in [notice["code"] for notice in summary["notices"]]) == warns
