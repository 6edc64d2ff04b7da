import re
import shlex

import numpy as np
import pytest
from helpers import box, case, fixed, report, solve, write

import transportcli
from transportcli.driver.run import Run
from transportcli.kernels.backend import Backend
from transportcli.simulation.setup import make_setup
from transportcli.verification import coarse_runs

BUMP = "exp(-((x - 0.3)/0.07)^2)"
PLUME = {"speed": 1, "diffusion": 0.002, "u": BUMP, "end": 0.4, "cells": 120}
FISHER = {"diffusion": 0.002, "source": "5*u*(1 - u)", "u": BUMP, "all": "wall", "cells": 100}


def summary(**keys):
    return solve(**{"estimate": None} | keys).summary


@pytest.mark.parametrize(
    "keys",
    [
        PLUME,
        PLUME | {"points": "centres", "cells": 101},
        PLUME | {"scheme": "upwind", "cells": 400},
        PLUME | {"scheme": "lax-wendroff", "cfl": 0.5, "diffusion": None},
        {"diffusion": 0.02, "all": fixed(0), "integrator": "implicit-euler", "steps": 12},
        {"diffusion": 0.02, "all": fixed(0), "steps": 125, "scheme": "centred", "cells": 40},
        {"speed": 1, "integrator": "rk45", "scheme": "centred"},
        {"speed": 1, "u": "box(x, 0.213, 0.5)", "cells": 130, "end": 0.3},
        {"flux": "u^2/2", "u": "0.5 + sin(2*pi*x)", "cells": 100, "end": 0.4},
        box(2) | {"speed": [1, 0.5], "u": "sin(2*pi*x)*cos(2*pi*y)", "cells": 40, "end": 0.3},
        box(2) | {"speed": [1, 0], "cells": [64, 3], "end": 0.3},
        box(2) | {"speed": [1, 0.5], "u": "sin(6*pi*x)*cos(2*pi*y)", "cells": 450, "end": 0.02},
        {"x": [0, 5e4], "speed": 0.3, "diffusion": 25, "end": 6e4, "cells": 200}
        | {"u": "280 + 1e-3*exp(-((x - 1e4)/2e3)^2)"},
    ],
)
def test_the_estimate_is_near_the_exact_error(keys):
    field = report(**keys, estimate=True)
    assert field["estimate"]["reliable"]
    assert 0.5 < field["estimate"]["l1"] / field["error"]["l1"] < 2
    assert 1 / 3 < field["estimate"]["l2"] / field["error"]["l2"] < 3


def test_in_the_limit_the_estimate_is_the_error():
    keys = {"speed": 1, "diffusion": 0.01, "scheme": "centred", "integrator": "rk4"}
    field = report(**keys, cells=150, end=0.2, estimate=True)
    assert field["estimate"]["order"] == pytest.approx(2, abs=0.02)
    assert field["estimate"]["l1"] == pytest.approx(field["error"]["l1"], rel=0.1)


def test_a_point_inside_a_shock_does_not_hide_it():
    keys = {"flux": "u^2/(u^2 + (1 - u)^2)/2", "source": "-0.5*u", "points": "centres"}
    keys |= {"u": "0.3 + 0.697*sin(2*pi*(x + 0.16))", "end": 0.412}
    found = solve(**keys, cells=39, estimate=True)
    fine = solve(**keys, cells=39 * 15).fields["u"][-1][7::15]
    error = abs(found.fields["u"][-1] - fine).mean()
    assert 0.6 < found.summary["fields"]["u"]["estimate"]["l1"] / error < 1.7
    assert "estimated error at the end is about" in found.summary["warnings"][0]


def test_an_estimate_is_made_only_where_it_is_wanted():
    unknown = PLUME | {"source": "-u^2", "cells": 40}
    assert summary(**unknown)["fields"]["u"]["estimate"]["l1"] > 0
    assert summary(**unknown, estimate=False)["fields"]["u"]["estimate"] is None
    assert summary(**PLUME)["fields"]["u"]["estimate"] is None
    unstable = unknown | {"scheme": "upwind", "cfl": 1.2, "end": 0.1, "allow_unstable": True}
    assert summary(**unstable)["fields"]["u"]["estimate"] is None


def test_an_estimate_changes_nothing_else():
    keys = PLUME | {"source": "-u^2", "probes": {"p": 0.5}}
    without, beside = solve(**keys, estimate=False), solve(**keys, estimate=True)
    np.testing.assert_array_equal(without.fields["u"], beside.fields["u"])
    np.testing.assert_equal(without.probes, beside.probes)
    assert beside.summary["fields"]["u"] | {"estimate": None} == without.summary["fields"]["u"]


def test_a_coarse_run_that_fails_costs_only_the_estimate(monkeypatch):
    def failing(*_):
        raise MemoryError

    monkeypatch.setattr(coarse_runs, "draft_setup", failing)
    found = summary(**FISHER, probes={"p": 0.5})
    assert found["passed"] and found["status"] == "ok" and len(found["warnings"]) == 1
    estimate = found["fields"]["u"]["estimate"]
    assert (estimate["l1"], estimate["reliable"]) == (None, False) and "failed" in estimate[
        "reason"
    ]
    assert found["probes"]["p"]["u"]["peak_error"] is None


def test_an_interrupt_reaches_the_coarse_runs():
    def interrupt():
        raise KeyboardInterrupt

    run = Run(make_setup(case(**FISHER, estimate=None)), Backend("numpy"), ())
    list(run.stream())
    run.on_long_steps(interrupt)
    with pytest.raises(KeyboardInterrupt):
        run.summary()


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"u": "exp(-((x - 0.31)/0.001)^2)"}, "between the grid points"),
        ({"speed": "1 - 0.99*exp(-((x - 0.51)/0.001)^2)"}, "between the grid points"),
        ({"u": "sin(16*pi*x)", "scheme": "upwind", "cfl": 0.5, "end": 0.3}, "do not converge"),
        ({"cells": 3}, "too few cells"),
    ],
)
def test_unresolved_input_makes_the_estimate_unreliable(keys, reason):
    found = summary(**{"speed": 1, "source": "-0.1*u^3"} | keys)
    estimate = found["fields"]["u"]["estimate"]
    assert not estimate["reliable"] and reason in estimate["reason"]
    assert any("may have a large error" in text for text in found["warnings"])


def test_a_point_source_has_no_error_bar_on_its_infinite_peak():
    keys = box(2) | {"diffusion": 0.05, "u": 0, "all": fixed(0), "cells": 32, "end": 0.2}
    estimate = summary(**keys, release=[{"at": [0.5, 0.5], "rate": 1}])["fields"]["u"]["estimate"]
    assert estimate["reliable"] and estimate["max"] is None


@pytest.mark.parametrize(
    "keys",
    [
        PLUME | {"cells": 30},
        PLUME | {"scheme": "upwind", "diffusion": 0.01, "cells": 150, "steps": 400},
        {"diffusion": 0.05, "all": fixed(0), "integrator": "implicit-euler", "steps": 16},
    ],
)
def test_a_large_error_gives_one_warning_whose_fix_works(keys, tmp_path):
    keys = keys | {"source": "-1e-9*u^3", "estimate": None}
    path = write(tmp_path / "case.toml", **keys)
    (warning,) = transportcli.solve(transportcli.load(path)).summary["warnings"]
    sets = shlex.split(re.search("this resolution: (.*)", warning)[1])[1::2]
    cured = transportcli.solve(transportcli.load(path, sets))
    assert not cured.summary["warnings"]
    exact = transportcli.solve(transportcli.load(path, [*sets, "equation.source=0"])).exact["u"]
    assert abs(cured.fields["u"][-1] - exact).sum() < 0.025 * abs(exact).sum()


def test_a_dominant_time_error_is_fixed_by_the_step_alone():
    keys = {"diffusion": 0.05, "all": fixed(0), "integrator": "implicit-euler", "steps": 16}
    (warning,) = summary(**keys, source="-1e-9*u^3")["warnings"]
    assert "time.dt" in warning and "cells" not in warning


def test_a_first_order_scheme_that_is_far_off_is_replaced_by_a_better_one():
    (warning,) = summary(**PLUME, source="-u^2", scheme="upwind", cfl=0.2)["warnings"][1:]
    assert warning.endswith("--set scheme.name= --set time.cfl=")


def test_an_exact_error_is_warned_of_unless_it_is_the_exercise():
    keys = {"speed": 1, "u": BUMP, "scheme": "upwind"}
    assert "u is not accurate" in summary(**keys)["warnings"][0]
    assert not summary(**keys, cfl=0.5)["warnings"]


def test_the_band_covers_the_error():
    setup = make_setup(case(**PLUME, scheme="centred", integrator="ssp-rk3", estimate=True))
    run = Run(setup, Backend("numpy"), ())
    list(run.stream())
    run.summary()
    error = abs(run.solver.state[0] - run.final_exact()["u"])
    assert abs(run.bands()["u"] - error).max() < 0.3 * error.max()


@pytest.mark.parametrize(
    "spill", [{"release": [{"at": 0.2, "rate": "t < 0.1"}]}, {"source": f"(t < 0.1)*{BUMP}"}]
)
def test_a_spill_that_has_left_gives_no_warning(spill):
    keys = {"speed": 1, "diffusion": 0.005, "u": 0, "left": fixed(0), "right": "outflow", "end": 3}
    assert summary(cells=100, **keys, **spill)["warnings"] == []


def test_a_wind_that_is_steep_at_the_ground_hides_nothing():
    keys = box(2) | {"speed": ["y^0.2", 0], "diffusion": 0.02, "u": BUMP, "points": "centres"}
    found = summary(cells=[40, 12], end=0.2, bottom="wall", top="wall", **keys)
    assert "falls between" not in str(found["fields"]["u"]["estimate"]["reason"])
