"""[[fixed]]: zones held at a value, against exact solutions."""

import math

import numpy as np
import pytest
from helpers import final, report, solve

from transportcli import CaseError

# With v = 1, D = 2 and k = 0.1, the steady solutions are exp(r x), where D r^2 - v r - k = 0.
DOWN, UP = ((1 + sign * math.sqrt(1.8)) / 4 for sign in (-1, 1))
PLUME = {"speed": 1, "diffusion": 2, "source": "-0.1*u", "x": [-30, 50], "u": 0, "all": "open"}
ZONE = [{"where": "x > 0 and x < 5", "value": 1}]
STEADY = {"steady": True, "end": None}


def check_plume(result, edge, tolerance):
    probes, budget = result.summary["probes"], result.summary["fields"]["u"]["budget"]
    assert probes["down"]["u"]["final"] == pytest.approx(math.exp(10 * DOWN), rel=tolerance)
    assert probes["up"]["u"]["final"] == pytest.approx(math.exp(-(2 + edge) * UP), rel=tolerance)
    assert abs(budget["residual"]) < 1e-9 * budget["sources"]["fixed"]
    assert not result.summary["warnings"]


@pytest.mark.parametrize(("points", "edge"), [("nodes", 0), ("centres", 0), ("nodes", 0.03)])
def test_steady_plume_wherever_the_edge_lies(points, edge):
    zone = [{"where": f"x > {edge} and x < 5", "value": 1}]
    keys = {"cells": 800, "points": points, "probes": {"down": 15, "up": -2}}
    result = solve(**PLUME, **STEADY, **keys, fixed=zone)
    check_plume(result, edge, 1e-3)
    supply = result.summary["fields"]["u"]["budget"]["sources"]["fixed"]
    assert supply == pytest.approx(0.1 * (5 - edge) + 2 * (UP - DOWN), rel=1e-3)


@pytest.mark.parametrize(
    ("backend", "integrator"),
    [("numpy", None), ("compiled", "ssp-rk2"), ("compiled", "imex"), ("numpy", "tr-bdf2")],
)
def test_time_stepping_reaches_the_plume(backend, integrator):
    keys = {"cells": 200, "points": "nodes", "probes": {"down": 15, "up": -2}, "end": 80}
    check_plume(solve(backend, **PLUME, **keys, integrator=integrator, fixed=ZONE), 0, 1.5e-2)


@pytest.mark.parametrize("integrator", ["rk4", "crank-nicolson", "bdf2", "bdf", "imex-sources"])
def test_a_rising_value_on_a_periodic_axis(integrator):
    """u = t + x (x - 0.8) / 2 solves the heat equation between the edges at 0 and 0.8."""
    zone = [{"where": "x > 0.8", "value": "t"}]
    keys = {"diffusion": 1, "u": "min(x*(x - 0.8)/2, 0)", "end": 0.05, "points": "centres"}
    field = report(**keys, cells=40, integrator=integrator, fixed=zone)
    assert field["min"] == pytest.approx(0.05 - 0.08, abs=2e-4)
    assert field["budget"]["sources"]["fixed"] == pytest.approx(0.05, rel=2e-3)
    assert abs(field["budget"]["residual"]) < 1e-7


@pytest.mark.parametrize("storage", ["0.3*c", "0.3*c + c^0.7"])
def test_water_passes_through_the_zone(storage):
    """The zone supplies its width times the Darcy flux times its value, in the case's units."""
    zone = {"where": "box(x, 2[m], 4[m]) and box(y, 100[cm], 3[m])", "value": "2 g/L", "field": "c"}
    summary = solve(
        **STEADY,
        x=[0, 10],
        y=[0, 4],
        cells=[10, 8],
        points="centres",
        units={"x": "m", "t": "d", "c": "mg/L", "d": "mg/L"},
        initial={"c": 0, "d": 0},
        storage={"c": storage},
        flow={"conductivity": 5, "left": {"head": 1}, "right": {"head": 0}},
        all="open",
        fixed=[zone],
    ).summary
    assert summary["fields"]["c"]["budget"]["sources"]["fixed"] == pytest.approx(2000, rel=1e-6)
    assert summary["fields"]["d"]["max"] == 0


@pytest.mark.parametrize("integrator", ["ssp-rk2", "multirate", "implicit-euler"])
def test_the_budget_closes_with_an_isotherm_and_a_daughter(integrator):
    summary = solve(
        initial={"a": 0, "b": 0},
        storage={"a": "a + a^0.7"},
        source={"a": "-a", "b": "a"},
        speed=1,
        diffusion=0.01,
        spacing={"x": "0.1 + x"},
        cells=30,
        end=0.2,
        all="open",
        integrator=integrator,
        fixed=[{"where": "box(x, 0.1, 0.2)", "value": {"a": "1 + (t > 0.1)"}}],
    ).summary
    assert summary["fields"]["a"]["max"] == pytest.approx(2)
    assert all(abs(field["budget"]["residual"]) < 1e-8 for field in summary["fields"].values())


def test_the_first_zone_applies_and_a_dirichlet_boundary_keeps_its_node():
    zones = [{"where": "x < 0.2", "value": 1}, {"where": "x < 0.4", "value": 2}]
    u = final(**STEADY, diffusion=1, cells=10, u=0, all=5, fixed=zones)
    assert u == pytest.approx([5, 1, 1, 2, *np.linspace(2, 5, 7)])


@pytest.mark.parametrize(
    ("mixing", "warns"),
    [
        ({"dispersivity": [0.2, 0.1]}, True),
        ({"dispersivity": [0.2, 0.1], "diffusion": 1e-4}, True),  # a solute in an aquifer
        ({"dispersivity": [0.2, 0.1], "diffusion": 0.1}, False),  # a heated pipe in an aquifer
        ({"diffusion": 0.1}, False),  # a heated pipe in potential flow
    ],
)
def test_a_dirichlet_solid_in_a_computed_flow_points_to_fixed(mixing, warns):
    keys = {"y": [0, 1], "cells": 10, "u": 0, "solid": "abs(x-.5)+abs(y-.5)<.2", "end": 0.01}
    flow = {"conductivity": 1, "left": {"head": 1}, "right": {"head": 0}}
    boundary = {"all": "open", "solid": 1}
    summary = solve(**keys, **mixing, flow=flow, all=None, boundary=boundary).summary
    assert [n["code"] for n in summary["notices"]] == ["solid-blocks-flow"] * warns
    assert any("[[fixed]]" in note for note in summary.get("notes", ())) != warns


@pytest.mark.parametrize(
    ("zone", "keys", "hint"),
    [
        ({"where": "x > 2", "value": 1}, {}, "holds no grid point"),
        ({"where": "x < t", "value": 1}, {}, "cannot depend on t"),
        ({"where": "x < 0.5", "value": "log(x - 0.2)"}, {}, "not finite"),
        ({"where": "x < 0.5"}, {}, "give the value"),
        ({"value": 1}, {}, "give the zone"),
        ({"where": "x < 0.5", "value": 1}, {"initial": {"a": 0, "b": 0}}, "name one of a, b"),
        ({"where": "x < 0.5", "value": 1}, {"scheme": "lax-wendroff"}, "use one of upwind"),
    ],
)
def test_refusals(zone, keys, hint):
    with pytest.raises(CaseError, match=hint):
        solve(speed=1, fixed=[zone], **keys)
