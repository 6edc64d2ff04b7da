"""[flow] in 3D, on periodic axes and with heads that vary in time, against exact solutions."""

import math

import numpy as np
import pytest
from helpers import box, solve

INFLOW = {"type": "open", "value": 1}


def head_error(solution, exact):
    points = np.meshgrid(*solution.coordinates.values(), indexing="ij")
    return np.sqrt(np.mean((solution.fields["head"][-1] - exact(*points)) ** 2))


@pytest.mark.parametrize("points", ["nodes", "centres"])
def test_anisotropic_flow_in_3d_with_a_periodic_axis_is_of_second_order(points):
    # With K = (1, 0.25, 2) the head is cos(pi x) sin(2 pi y + 1) cosh(pi z), as 1 + 1 = 2.
    top = "cos(pi*x)*sin(2*pi*y + 1)*cosh(pi)"
    keys = box(3) | {"points": points, "u": 1, "end": 1e-3, "all": INFLOW}
    keys |= {"bottom": "periodic", "top": "periodic", "spacing": {"z": "2 - z"}}
    flow = {"conductivity": [1, 0.25, 2], "front": {"head": top}}

    def exact(x, y, z):
        return np.cos(np.pi * x) * np.sin(2 * np.pi * y + 1) * np.cosh(np.pi * z)

    coarse, fine = (solve(**keys, flow=flow, cells=cells) for cells in (10, 20))
    assert math.log2(head_error(coarse, exact) / head_error(fine, exact)) == pytest.approx(
        2, abs=0.2
    )
    assert head_error(fine, exact) < 1e-3 * math.cosh(math.pi)
    assert fine.fields["u"][-1] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(("axis", "mean"), [("x", 1 / (0.3 / 10 + 0.7 / 2)), ("y", 4.4)])
def test_layers_in_3d_have_the_harmonic_mean_in_series_and_the_arithmetic_in_parallel(axis, mean):
    flow = {
        "conductivity": f"where({axis} < 0.3, 10, 2)",
        "left": {"head": 1},
        "right": {"head": 0},
    }
    summary = solve(**box(3), cells=4, u=1, end=1e-3, all=INFLOW, flow=flow).summary
    assert summary["flow"]["budget"]["boundaries"]["left"] == pytest.approx(mean, rel=1e-9)


def test_a_well_on_the_seam_of_a_periodic_axis_is_a_row_of_wells():
    keys = {"x": [-2, 2], "y": [0, 1], "cells": [80, 20], "u": 1, "end": 1e-4, "all": INFLOW}
    keys |= {"bottom": "periodic", "top": "periodic", "well": [{"at": [0, 1], "rate": -1}]}
    head = solve(**keys, flow={"conductivity": 1, "all": {"head": 0}}).fields["head"][-1]
    # The sum over the row, at x = 0.5, less its value at x = 2.
    wave = np.cos(2 * np.pi * np.arange(20) / 20)
    exact = np.log((math.cosh(math.pi) - wave) / math.cosh(4 * math.pi)) / (4 * math.pi)
    assert head[50] == pytest.approx(exact, abs=2e-4)


TIDE = {"x": [0, 100], "cells": 100, "points": "centres", "storage": "0.25*u", "all": "open"}
CRANK_NICOLSON = {"scheme": "centred", "integrator": "crank-nicolson"}


def tide(head):
    return {"conductivity": 100, "left": {"head": head}, "right": {"head": 10}}


@pytest.mark.parametrize("keys", [{}, {"backend": "compiled"}, CRANK_NICOLSON])
def test_a_tidal_head_moves_a_plume_back_and_forth(keys):
    # The water moves at 80 sin(2 pi t) in the pores, and the run starts during the ebb.
    time = {"t0": 3.4, "end": 4.2, "steps": 200}
    totals = {"amount": "u", "moment": "x*u"}
    keys = keys | {"u": "exp(-((x - 50)/7)^2)", "end": None, "time": time, "totals": totals}
    solution = solve(**TIDE, **keys, flow=tide("10 + 20*sin(2*pi*t)"))
    shift = 40 / math.pi * (math.cos(0.8 * math.pi) - math.cos(0.4 * math.pi))
    totals = solution.summary["totals"]
    assert totals["moment"] / totals["amount"] - 50 == pytest.approx(shift, rel=2e-3)
    rise = 20 * math.sin(0.4 * math.pi)
    line = 10 + rise * (1 - solution.coordinates["x"] / 100)
    assert solution.fields["head"][-1] == pytest.approx(line)
    assert solution.summary["flow"]["budget"]["boundaries"]["left"] == pytest.approx(rise)


def test_an_open_boundary_admits_the_sea_only_while_the_tide_is_high():
    sea = {"type": "open", "value": 35}
    summary = solve(**TIDE, u=0, left=sea, flow=tide("10 + 20*sin(2*pi*t)")).summary
    budget = summary["fields"]["u"]["budget"]
    assert budget["boundaries"]["left"]["inflow"] == pytest.approx(35 * 20 / math.pi, rel=2e-4)
    assert budget["residual"] == pytest.approx(0, abs=1e-10)


def test_a_head_that_steps_in_time_switches_a_drain_on():
    # The drain takes head - 11 at x = 100, so the flux is (head on the left - 11)/2, if positive.
    flow = tide("where(t < 0.37, 10, 15)") | {"right": {"flux": "-max(head - 11, 0)"}}
    summary = solve(**TIDE | {"all": INFLOW}, u=0, flow=flow).summary
    assert summary["fields"]["u"]["mass"] == pytest.approx(2 * 0.63, rel=1e-8)
