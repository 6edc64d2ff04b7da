"""Error bars against exact values, and the warnings that follow from them."""

import re
import shlex

import numpy as np
import pytest
from helpers import box, cli, cli_json, fixed, solve, write
from scipy.optimize import brentq
from scipy.special import erfc

import transportcli
from transportcli.linear.types import Singular
from transportcli.verification import coarse_runs, error_estimate

BUMP = "exp(-((x - 0.3)/0.07)^2)"
PLUME = {"speed": 1, "diffusion": 0.002, "u": BUMP, "end": 0.4, "cells": 300}
INLET = {"speed": 1, "u": 0, "left": fixed(1), "right": "outflow"}
SPILL = PLUME | {"end": 0.6, "left": fixed(0), "right": "outflow", "x": [0, 1.5], "cells": 200}
SPILL |= {"probes": {"p": 0.601}, "thresholds": {"u": 0.3}, "estimate": None}
ARRIVAL = {"arrival": "probes.p.u.first_above"}
SOURCE = box(2) | {"diffusion": 0.05, "u": 0, "all": fixed(0), "cells": 32, "end": 0.2}
SOURCE |= {"release": [{"at": [0.5, 0.5], "rate": 1}], "estimate": None}


def plume(t):
    """The exact value of PLUME at x = 0.601."""
    width = 0.07**2 + 0.008 * t
    return 0.07 / np.sqrt(width) * np.exp(-((0.301 - t) ** 2) / width)


def at_probe(place, **keys):
    summary = solve(**keys, estimate=True, probes={"p": place}).summary
    return summary["probes"]["p"]["u"] | {"warnings": summary["warnings"]}


@pytest.fixture
def ratios(monkeypatch):
    """The ratios of the runs on other grids that are made."""
    requested, run = [], coarse_runs.GridRuns.run

    def recording(self, ratio, **keys):
        requested.append(ratio)
        return run(self, ratio, **keys)

    monkeypatch.setattr(coarse_runs.GridRuns, "run", recording)
    return requested


@pytest.mark.parametrize(
    "keys", [{}, {"scheme": "centred", "points": "centres"}, {"scheme": "upwind"}]
)
def test_every_number_of_a_spill_is_inside_its_bar(keys):
    answers = {"load": "sections.s.u.load"}
    summary = solve(**SPILL | keys, sections={"s": {"x": 0.88}}, answers=answers).summary
    t = np.linspace(0, 0.6, 600_001)
    first, last = (brentq(lambda t: plume(t) - 0.3, *ends) for ends in ((0, 0.3), (0.3, 0.6)))
    exact = {"peak": plume(t).max(), "peak_time": t[plume(t).argmax()]}
    exact |= {"first_above": first, "last_above": last, "time_above": last - first}
    found = summary["probes"]["p"]["u"]
    for key, value in exact.items():
        assert (
            abs(found[key] - value) < found[f"{key}_error"] < 15 * abs(found[key] - value) + 2e-3
        ), key
    assert abs(found["integral"] - np.trapezoid(plume(t), t)) < found["integral_error"] < 4e-3
    load = 0.07 * np.sqrt(np.pi) / 2 * erfc(-0.02 / np.sqrt(0.07**2 + 0.008 * 0.6))
    answer = summary["answers"]["load"]
    assert (
        abs(answer["value"] - load) < answer["error"] == summary["sections"]["s"]["u"]["load_error"]
    )


@pytest.mark.parametrize("place", [0.6, 0.6008, 0.6017])
def test_in_the_limit_the_bar_is_the_error_times_the_safety_factor_wherever_the_probe_is(place):
    keys = {"diffusion": 0.01, "u": "sin(2*pi*x)", "scheme": "centred", "integrator": "rk4"}
    found = at_probe(place, **keys, cells=300, end=0.1)
    exact = np.exp(-0.004 * np.pi**2) * np.sin(2 * np.pi * place)
    assert found["final_error"] == pytest.approx(1.25 * abs(found["final"] - exact), rel=0.03)


def test_a_cusp_converges_slowly():
    peak = at_probe(0.55, speed=1, u="max(0, 1 - abs(x - 0.3)/0.2)", cells=200, end=0.4)
    assert 1 < peak["peak_error"] / (1 - peak["peak"]) < 4


def test_a_plateau_has_no_error_from_the_interpolation_at_its_front():
    peak = at_probe(0.503, **INLET, cells=100, end=1)
    assert peak["peak"] == pytest.approx(1) and peak["peak_error"] < 1e-3


def test_an_overshoot_that_every_grid_shares_is_flagged():
    peak = at_probe(0.5, **INLET, scheme="lax-wendroff", cfl=0.5, cells=100, end=0.8)
    assert peak["peak"] > 1.1 and "peak of u at p" in peak["warnings"][0]


def test_a_probe_on_a_jump_may_read_the_mean_of_both_values():
    keys = {"diffusion": 0.01, "u": "x <= 0.5", "all": "wall", "points": "centres", "end": 0.4}
    peak = at_probe(0.5, **keys, cells=100)
    assert peak["peak"] == pytest.approx(0.5)
    assert peak["peak_error"] < 1e-12 and not peak["warnings"]


def test_a_finer_grid_is_run_only_if_a_result_is_in_doubt_and_it_costs_little(ratios, monkeypatch):
    at_probe(0.601, **PLUME)
    assert min(ratios) > 1
    refined = at_probe(0.601, **PLUME | {"cells": 40})
    assert ratios.count(0.5) == 1
    monkeypatch.setattr(error_estimate, "_CHEAP_RUN", 0)
    plain = at_probe(0.601, **PLUME | {"cells": 40})
    assert ratios.count(0.5) == 1
    error = plume(np.linspace(0, 0.4, 4001)).max() - plain["peak"]
    assert error < refined["peak_error"] < (plain["peak_error"] or np.inf)


def test_the_finer_run_may_fail(monkeypatch):
    run = coarse_runs.GridRuns.run

    def failing(self, ratio, **keys):
        if ratio < 1:
            raise Singular
        return run(self, ratio, **keys)

    monkeypatch.setattr(coarse_runs.GridRuns, "run", failing)
    assert at_probe(0.601, **PLUME | {"cells": 60})["reliable"]


def test_a_threshold_within_the_bar_of_the_peak_is_not_reported_as_safe():
    keys = SPILL | {"cells": 60, "thresholds": {"u": 0.72}}
    summary = solve(**keys, answers=ARRIVAL).summary
    assert summary["answers"]["arrival"]["value"] is None and plume(0.3) > 0.72
    assert "too coarse to tell" in summary["missing_error_bars"][ARRIVAL["arrival"]]
    assert 'the answer "arrival" is not known' in summary["warnings"][0]


def test_only_the_named_answers_are_warned_of_and_the_fix_works(tmp_path):
    keys = SPILL | {"cells": 60}
    assert not solve(**keys, answers={"mass": "fields.u.mass"}).summary["warnings"]
    path = write(tmp_path / "case.toml", **keys, answers={"top": "probes.p.u.peak"})
    (warning,) = transportcli.solve(transportcli.load(path)).summary["warnings"]
    assert warning.startswith('The answer "top" may not be accurate')
    sets = shlex.split(re.search("this resolution: (.*)", warning)[1])[1::2]
    assert not transportcli.solve(transportcli.load(path, sets)).summary["warnings"]


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize(("text", "allowed"), [("0.2%", 4.3e-4), ("0.001", 1e-3)])
def test_the_tolerance_applies_to_the_answers_alone(text, allowed):
    # The jump at the far end has a maximum error that never falls.
    keys = SPILL | {"cells": 40, "formats": ["npz"], "diffusion": "0.002*(x < 0.9)"}
    write("case.toml", **keys | {"u": f"{BUMP} + box(x, 0.92, 1.1)", "end": 0.3}, answers=ARRIVAL)
    summary = cli_json("run", "case.toml", "--tolerance", text)
    answer, outcome = summary["answers"]["arrival"], summary["tolerance"]
    assert outcome["met"] and outcome["path"] == ARRIVAL["arrival"] and outcome["tries"] > 1
    assert outcome["allowed"] == pytest.approx(allowed, rel=0.03)
    assert abs(answer["value"] - brentq(lambda t: plume(t) - 0.3, 0, 0.3)) < allowed
    assert summary["fields"]["u"]["estimate"]["linf"] > 0.01


@pytest.mark.usefixtures("here")
def test_the_value_at_a_point_source_has_no_bar_and_gives_a_warning_only_as_an_answer():
    keys = SOURCE | {"probes": {"p": [0.5, 0.5]}, "formats": ["npz"], "cells": 48}
    shown = cli("run", write("case.toml", **keys))
    assert (
        "Use a probe at some distance" in " ".join(shown.stdout.split())
        and "peak" not in shown.stderr
    )
    write("case.toml", **keys, answers={"top": "fields.u.max"})
    summary = cli_json("run", "case.toml", "--tolerance", "1%", status=1)
    assert summary["tolerance"]["tries"] == 1 and "point source" in summary["warnings"][-1]


@pytest.mark.usefixtures("here")
def test_the_relative_error_is_that_of_the_exact_solution_and_the_tolerance_uses_it():
    # At a Courant number of 1/2, upwind multiplies a wave by cos(theta/2) and keeps its phase.
    write("case.toml", speed=1, scheme="upwind", cfl=0.5, formats=["npz"])
    damping = 1 - np.cos(np.pi / 50) ** 100
    assert "relative L1 error 18%" in cli("run", "case.toml").stdout
    for norm in ("l1", "l2", "linf"):
        summary = cli_json("run", "case.toml", "--tolerance", "18%", "--norm", norm)
        assert summary["fields"]["u"]["error"]["relative"][norm] == pytest.approx(damping)
        outcome = summary["tolerance"]
        assert outcome["error"] / outcome["allowed"] == pytest.approx(damping / 0.18)


# Studies in which an estimate is easily wrong, or a warning false.

AQUIFER = {"points": "centres", "cells": None, "all": "wall", "right": "outflow", "u": 0}
AQUIFER |= {"left": {"type": "flux", "value": 0}, "estimate": None, "backend": "auto"}


def flow(conductivity, left, right):
    return {"conductivity": conductivity, "left": {"head": left}, "right": {"head": right}}


def test_a_column_that_has_washed_out_gives_no_warning():
    keys = {"initial": {"u": 0, "q": 0}, "speed": {"u": 1, "q": 0}, "cells": 100, "end": 6}
    keys |= {"source": {"u": "-1e6*(2*u - q)", "q": "1e6*(2*u - q)"}, "probes": {"p": 1}}
    keys |= {"left": {"u": {"type": "flux", "value": "t < 0.6"}, "q": "wall"}}
    summary = solve("auto", **keys, right={"u": "outflow", "q": "wall"}, estimate=None).summary
    peak = summary["probes"]["p"]["u"]
    assert not summary["warnings"] and summary["fields"]["q"]["washed_out"]
    assert abs(peak["peak"] - 1) < peak["peak_error"]


def test_a_plume_that_has_been_pumped_out_gives_no_warning():
    keys = AQUIFER | {"x": [150, 500], "y": [-105, 105], "dx": 10, "end": 1500}
    keys |= {"storage": "0.375*u", "dispersivity": [5, 0.5], "flow": flow(17, 11.5, 10.3)}
    keys |= {"u": "10*exp(-((x - 250)/50)^2 - (y/30)^2)", "well": [{"at": [405, 0], "rate": -16}]}
    summary = solve(**keys, probes={"river": [500, 0]}).summary
    assert summary["fields"]["u"]["washed_out"] and not summary["warnings"]


def test_a_plume_that_has_only_spread_has_not_washed_out():
    keys = {"diffusion": 0.1, "u": "exp(-((x - 0.5)/0.004)^2)", "cells": 400, "all": "wall"}
    field = solve(**keys).summary["fields"]["u"]
    assert field["max"] < 0.01 and "washed_out" not in field


def test_the_peak_behind_a_thin_liner_is_inside_its_bar():
    layers = "where(x < 0.0015, 2.8e-4, where(x < 0.7515, 4.4e-3, 6.6e-3))"
    keys = {"x": [0, 3.75], "cells": 200, "diffusion": layers, "u": 0, "steady": True, "end": None}
    found = at_probe(0.4, **keys, left=fixed(2), right=fixed(0), source="-0.02*u*(x > 0.7515)")
    # The layers are resistances in series, and the last one decays: u = A sinh(k (L - x)).
    k = np.sqrt(0.02 / 6.6e-3)
    beyond = 0.3515 / 4.4e-3 + np.tanh(k * 2.9985) / (6.6e-3 * k)
    exact = 2 * beyond / (0.0015 / 2.8e-4 + 0.3985 / 4.4e-3 + beyond)
    assert abs(found["peak"] - exact) < found["peak_error"] < 0.005 * exact


def test_a_zone_that_a_stiff_source_holds_is_flagged():
    keys = AQUIFER | {"x": [60, 300], "y": [60, 140], "dx": 5, "end": 200, "storage": "0.3*u"}
    keys |= {"source": "100*(1 - u)*(box(x, 100, 120) and box(y, 90, 110))"}
    keys |= {"dispersivity": [10, 1], "flow": flow(10, 14.8, 10)}
    summary = solve(**keys).summary
    field, finer = summary["fields"]["u"], solve(**keys | {"dx": 1.25, "estimate": False}).summary
    missed = (finer["fields"]["u"]["mass"] - field["mass"]) / 0.3  # a lower bound on the L1 error
    assert not field["estimate"]["reliable"] or field["estimate"]["l1"] > missed / 2
    assert summary["warnings"] and missed > 0.05 * field["mass"] / 0.3


def test_the_estimate_of_a_plume_within_a_few_cells_of_a_well_is_not_reliable():
    keys = AQUIFER | {"x": [0, 130], "y": [30, 120], "z": [0, 80], "dx": 10, "end": 100}
    keys |= {"storage": "0.2*u", "dispersivity": [10, 3, 3], "flow": flow(0.5, 17.3, 0)}
    summary = solve(**keys, well=[{"at": [25, 75, 15], "rate": 0.5, "value": 100}]).summary
    estimate = summary["fields"]["u"]["estimate"]
    assert not estimate["reliable"] and estimate["max"] is None
    assert "do not converge" in summary["warnings"][0]
