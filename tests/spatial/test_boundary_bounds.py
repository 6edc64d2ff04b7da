"""The default scheme obeys the maximum principle at boundaries, and stays of second order."""

import numpy as np
import pytest
from helpers import fixed, solve

POINTS = ["nodes", "centres"]


def inlet(kind, value, speed):
    if kind == "flux":
        return {"type": "flux", "value": value * abs(speed)}
    return "wall" if kind == "wall" else {"type": "robin", "a": 50, "b": 1, "value": 50 * value}


@pytest.mark.parametrize("points", POINTS)
@pytest.mark.parametrize(
    ("kind", "value", "speed", "more"),
    [
        ("flux", 0, 0.3, {"storage": "0.3*u"}),
        ("flux", 1, -0.3, {"storage": "0.3*u", "backend": "compiled"}),
        ("flux", 1, 1, {}),
        ("flux", 0, -1, {"spacing": {"x": "10 + x"}}),
        ("wall", 0, 1, {}),
        ("robin", 0, 1, {"diffusion": 1e-4}),
        ("robin", 1, -1, {"diffusion": 1e-4}),
    ],
)
def test_a_front_next_to_an_inlet_stays_between_0_and_1(kind, value, speed, more, points):
    start, end = ("left", "right") if speed > 0 else ("right", "left")
    block = "box(x, 1, 5)" if speed > 0 else "box(x, 15, 19)"
    keys = {"x": [0, 20], "cells": 20, "points": points, "speed": speed, "end": 4, "frames": 20}
    keys |= {start: inlet(kind, value, speed), end: "outflow", "all": None}
    u = solve(u=f"abs({value} - {block})", **keys | more).fields["u"]
    assert u.min() > -1e-12
    assert u.max() < 1 + 1e-12


@pytest.mark.parametrize(
    "keys",
    [
        {"speed": 0.01, "u": "x < 0.1", "end": 0.00898},
        {"speed": 0.01, "u": "box(x, 0.8, 0.9)", "end": 0.00898},
        {"y": [0, 1], "u": "(x < 0.1)*(y < 0.1)", "end": 0.004},
    ],
)
def test_a_spike_next_to_a_dirichlet_boundary_does_not_diffuse_below_0(keys):
    """The run is two steps long at the step that the cells inside would allow."""
    u = solve(diffusion=1, points="centres", cells=10, all=fixed(0), frames=2, **keys).fields["u"]
    assert u.min() >= 0


@pytest.mark.parametrize("points", POINTS)
def test_a_flow_that_turns_at_a_wall_makes_no_new_maximum(points):
    keys = {"y": [0, 1], "cells": 10, "stream": "sin(pi*x)*sin(pi*y)/pi", "all": "wall"}
    u = solve(u="1 + min(1, 1.2 - 2*y)", points=points, end=0.3, frames=6, **keys).fields["u"]
    assert u.max() <= u[0].max() + 1e-12
    assert u.min() >= u[0].min() - 1e-12


@pytest.mark.parametrize("points", POINTS)
@pytest.mark.parametrize(
    ("exact", "flux", "more"),
    [
        ("2 + sin(3*(x - t))", "2 - sin(3*t)", {"integrator": "ssp-rk2"}),
        ("exp(-x)", 1, {"source": "-u"}),
        ("exp(-x + 1.05*t)", "1.05*exp(1.05*t)", {"diffusion": 0.05}),
    ],
)
def test_a_flux_inlet_is_of_second_order(exact, flux, more, points):
    """The outlet is far away, and the error is the largest one near the inlet."""
    keys = {"x": [0, 2], "speed": 1, "u": exact, "end": 0.2, "points": points, "all": "outflow"}
    keys |= {"left": {"type": "flux", "value": flux}, "exact": {"u": exact}}
    errors = []
    for cells in (80, 320):
        run = solve(cells=cells, **keys | more)
        errors.append(abs(run.fields["u"][-1] - run.exact["u"])[run.coordinates["x"] < 0.5].max())
    assert np.log2(errors[0] / errors[1]) / 2 > 1.7


@pytest.mark.parametrize("scheme", [None, "godunov", "rusanov"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_strong_exchange_at_a_node_keeps_a_nonlinear_flux_in_bounds(scheme, sign):
    """The ghost value is about -25 u, where Burgers' flux is huge and runs the other way."""
    robin = {"type": "robin", "a": 80, "b": 1, "value": 0}
    keys = {"flux": f"{sign}*u^2/2", "diffusion": 0.02, "cells": 6, "end": 0.2, "frames": 8}
    u = solve(**keys, u=1, all=robin, scheme=scheme).fields["u"]
    assert u.min() >= 0 and u.max() <= 1 + 1e-12


def test_a_nonlinear_flux_between_robin_nodes_is_of_second_order():
    """u = tanh(2 - x) is a steady solution of Burgers' equation with D = 1/2."""

    def robin(x, outward):
        u = np.tanh(2 - x)
        return {"type": "robin", "a": 3, "b": 1, "value": float(3 * u - outward * (1 - u * u))}

    keys = {"flux": "u^2/2", "diffusion": 0.5, "u": "tanh(2 - x)", "scheme": "kurganov-tadmor"}
    keys |= {"all": None, "left": robin(0, -1), "right": robin(1, 1), "end": 0.3}
    errors = [
        abs(solve(**keys, cells=n).fields["u"][-1] - np.tanh(2 - np.linspace(0, 1, n + 1))).max()
        for n in (20, 40)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)
