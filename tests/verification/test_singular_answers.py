"""Answers that finer grids do not improve, or improve only irregularly, and the advice for them."""

import numpy as np
import pytest
from helpers import box, case, cli, cli_json, fixed, solve, write

from transportcli.verification.coarse_runs import _aligned

SLAB = {"diffusion": 0.1, "u": 0, "left": fixed(1), "right": fixed(0), "end": 0.2, "estimate": None}
PLATE = box(2) | {"diffusion": 1, "u": 0, "all": fixed(0), "top": fixed(1), "cells": 24}
PLATE |= {"steady": True, "end": None, "frames": None, "estimate": None}
COLUMN = {"speed": 1, "diffusion": 0.004, "u": 0, "right": "outflow", "end": 2, "cells": 60}
COLUMN |= {"probes": {"p": 0.5}, "estimate": None}


def answer(path, **keys):
    """The value and the error of one answer, with the warnings as one text."""
    summary = solve(**keys, answers={"a": path}).summary
    return summary["answers"]["a"] | {"warning": " ".join(summary["warnings"])}


def through(x, key, **keys):
    return answer(f"sections.s.u.{key}", **SLAB | keys, sections={"s": {"x": x}})


@pytest.mark.parametrize(
    ("x", "keys"),
    [
        (0, {}),
        (0.01, {"points": "centres"}),
        (0, {"left": fixed("t > 0.1"), "integrator": "implicit-euler", "steps": 40}),
        (0.5, {"u": "x < 0.5", "points": "centres"}),
    ],
)
def test_the_peak_rate_at_a_sudden_jump_has_no_bar(x, keys):
    found = through(x, "peak_rate", **keys)
    assert found["error"] is None and "infinite at first" in found["warning"]
    assert "Use the load" in found["warning"] and "--set" not in found["warning"]


def test_each_alternative_to_the_peak_rate_at_a_jump_works():
    # The flux into a half space is sqrt(D/(pi t)) exp(-x^2/(4 D t)). For a boundary value k t, it
    # is 2 k sqrt(D t/pi) at x = 0.
    for found, exact in (
        (through(0, "load"), 2 * np.sqrt(0.02 / np.pi)),
        (through(0.15, "peak_rate", cells=100), 0.1 / 0.15 * np.sqrt(2 / (np.pi * np.e))),
        (through(0, "peak_rate", left=fixed("5*t")), 10 * np.sqrt(0.02 / np.pi)),
    ):
        assert abs(found["value"] - exact) < found["error"] and not found["warning"]


@pytest.mark.usefixtures("here")
def test_an_infinite_rate_that_is_no_answer_is_flagged_and_stops_a_tolerance_if_it_is_one():
    keys = SLAB | {"sections": {"s": {"x": 0}}, "formats": ["npz"]}
    shown = " ".join(cli("run", write("case.toml", **keys)).stdout.split())
    assert "none for sections.s.u.peak_rate" in shown and "Use the load" in shown
    write("case.toml", **keys, answers={"a": "sections.s.u.peak_rate"})
    assert cli_json("run", "case.toml", "--tolerance", "1%", status=1)["tolerance"]["tries"] == 1


@pytest.mark.parametrize("points", ["nodes", "centres"])
def test_the_flow_between_two_fixed_values_at_a_corner_has_no_bar(points):
    path, keys = "fields.u.budget.boundaries.top.inflow", PLATE | {"points": points}
    found = answer(path, **keys)
    assert found["error"] is None and "two different fixed values" in found["warning"]
    found = answer(path, **keys | {"top": fixed("sin(pi*x)")})
    assert abs(found["value"] - 2 / np.tanh(np.pi)) < found["error"] and not found["warning"]


def test_the_head_at_a_well_has_no_bar_however_high_the_datum_is():
    keys = PLATE | {"all": "wall", "top": None, "left": fixed(1), "right": "outflow"}
    keys |= {"flow": {"conductivity": 1, "left": {"head": 301}, "right": {"head": 300}}}
    keys |= {"well": [{"name": "w", "at": [0.5, 0.5], "rate": -0.5}], "probes": {"p": [0.25, 0.5]}}
    found = answer("probes.w.head.final", **keys)
    assert found["error"] is None and "distance from the well" in found["warning"]
    assert answer("probes.p.head.final", **keys)["error"] < 0.01


def test_the_peak_at_a_source_that_has_stopped_has_no_bar():
    keys = box(2) | {"diffusion": 0.05, "u": 0, "all": fixed(0), "cells": 24, "end": 0.2}
    keys |= {"release": [{"at": [0.5, 0.5], "rate": "t < 0.1"}], "probes": {"p": [0.5, 0.5]}}
    assert "point source" in answer("probes.p.u.peak", **keys, estimate=None)["warning"]
    found = answer("probes.p.u.final", **keys, estimate=None)
    assert abs(found["value"] - np.log(2) / (0.2 * np.pi)) < found["error"]


@pytest.mark.parametrize("speed", [1, -1, "where(x < 0.5, 1, -1)"])
def test_a_value_may_be_infinite_where_the_flow_stops(speed):
    keys = {"speed": speed, "u": 1, "all": "wall", "end": 0.4, "estimate": None}
    found = answer("fields.u.max", **keys)
    assert found["error"] is None and "may be infinite" in found["warning"]
    assert "Add diffusion" in found["warning"] and "--set" not in found["warning"]
    assert answer("fields.u.max", **keys, diffusion=0.1)["error"] is not None


@pytest.mark.parametrize(
    "keys",
    [
        {"speed": 1, "diffusion": 1e-4, "end": 0.4},  # a boundary layer of thickness 1e-4
        {"speed": "sin(pi*x)", "end": 3},  # The largest value is exp(3 pi).
    ],
)
def test_a_finite_value_that_keeps_growing_is_only_said_not_to_have_converged(keys):
    found = answer("fields.u.max", **keys, u=1, all="wall", estimate=None)
    assert found["error"] is None and "has not converged" in found["warning"]
    assert "infinite" not in found["warning"] and "--set grid.cells" in found["warning"]


def test_other_growing_numbers_with_a_known_cause():
    keys = PLATE | {"top": fixed("x < 0.5"), "sections": {"s": {"x": 0.5}}}
    assert "two different fixed" in answer("sections.s.u.final_rate", **keys)["warning"]
    keys = PLATE | {"flow": {"conductivity": 1, "left": {"head": 1}, "top": {"head": 0}}}
    assert "two different fixed" in answer("flow.budget.inflow", **keys)["warning"]
    keys = {"geometry": "spherical", "diffusion": 1, "u": 0, "all": "wall", "end": 0.05}
    keys |= {"release": [{"at": 0, "rate": 1}], "estimate": None, "cells": 24}
    assert "point source" in answer("fields.u.max", **keys)["warning"]


@pytest.mark.parametrize(
    ("inlet", "latest"), [("1", 2), ("t < 1.4", 1.7), ("sin(2*pi*t)^2", 1.75)], ids=str
)
def test_the_time_of_a_flat_or_repeated_peak_is_known_only_to_its_width(inlet, latest):
    found = answer("probes.p.u.peak_time", **COLUMN, left=fixed(inlet))
    assert found["value"] - found["error"] < 1.2
    assert found["value"] + found["error"] > latest - 0.1
    assert "first_above" in found["warning"] and "--set" not in found["warning"]


def test_a_value_that_is_still_rising_peaks_at_the_end():
    found = answer("probes.p.u.peak_time", **COLUMN | {"end": 0.5}, left=fixed(1))
    assert (found["value"], found["error"], found["warning"]) == (0.5, 0, "")


def test_other_grids_keep_the_edges_of_a_solid_on_their_faces():
    keys = PLATE | {"cells": 45, "points": "centres", "solid": "box(x, 0.4, 0.6) and y < 1/3"}
    assert _aligned(case(**keys), [26, 26]) == [25, 27]
    found = answer("fields.u.mass", **keys | {"cells": 15, "speed": [0, 0], "source": "-400*u"})
    cells = int(found["warning"].rpartition("grid.cells=")[2].split()[0])
    assert cells % 15 == 0


@pytest.mark.parametrize("zone", ["box(x, 43, 61)", "(x - 52)^2 < 81", "box(x, 53, 61)"])
def test_a_zone_that_is_smaller_than_the_coarsest_cells_still_has_bars(zone):
    keys = {"speed": 0.1, "diffusion": 0.5, "source": "-0.002*u", "x": [0, 600], "cells": 70}
    keys |= {"left": fixed(0), "right": "outflow", "points": "centres", "probes": {"p": 200}}
    keys |= {"fixed": [{"where": zone, "value": 1}], "u": 0, "steady": True, "end": None}
    found = answer("probes.p.u.final", **keys, frames=None, estimate=None)
    assert abs(found["value"] - np.exp(139 * (0.1 - np.sqrt(0.014)))) < found["error"]
