import numpy as np
import pytest
from helpers import box, case, data, fixed, report, solve

from transportcli.solver.plan import make_plan
from transportcli.studies.exact.reference import reference_at

BUMP = "exp(-200*(x - 0.4)^2)"
INLET = {"left": fixed("sin(4*t)^2"), "right": "outflow"}
OPEN = {"all": "outflow", "points": "centres", "end": 0.2}


def reference(**keys):
    plan = make_plan(case(**keys))
    return reference_at(plan, 0, plan.case.time.end)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("characteristics", {"speed": "1 + sin(2*pi*x)*cos(3*t)/2"}),
        (
            "characteristics",
            {"speed": "sin(2*pi*x)/4", "form": "advective", "source": "t - x*(1 - x)*u"},
        ),
        ("characteristics", {"speed": "1 + x", "source": "-u", "u": 0, **INLET}),
        ("characteristics", {"speed": "1 - 2*t", "u": BUMP, "all": fixed(0)}),
        (
            "characteristics",
            {"speed": 2, "u": 0, "left": {"type": "flux", "value": "t^2"}, "right": "outflow"},
        ),
        ("characteristics", {"speed": 1, "u": "cos(pi*x)", "all": "outflow", "end": 0.4}),
        ("fourier", {"speed": -1, "diffusion": 0.01, "source": "-u", "u": "box(x, 0.21, 0.47)"}),
        ("fourier", {"diffusion": 0.01, "u": "x", "all": "wall"}),
        (
            "fourier",
            {"speed": 0.2, "diffusion": 0.0005, "u": "exp(-400*(x - 0.4)^2)", "all": fixed(0)},
        ),
        (
            "sine-series",
            {"speed": 0.5, "diffusion": 0.1, "source": "-u", "left": fixed(1), "right": fixed(2)},
        ),
        ("sine-series", {"speed": -1, "diffusion": 0.05, "u": BUMP, "all": fixed(0), "end": 0.3}),
        ("steady", {"speed": 1, "diffusion": 0.02, "left": fixed(0), "right": fixed(1), "end": 5}),
        (
            "ogata-banks",
            {
                "speed": -0.3,
                "diffusion": 0.002,
                "source": "-u",
                "u": 2,
                "right": fixed(1),
                "left": "outflow",
            },
        ),
        ("entropy", {"flux": "u^2/2", "u": "0.3 + sin(2*pi*x)", "end": 2}),
        ("entropy", {"flux": "u*(1 - u)", "u": "0.1 + 0.8*box(x, 0.3, 0.6)"}),
        ("entropy", {"flux": "u^3", "u": "sign(0.3 - x)", **OPEN}),
        ("entropy", {"flux": "sin(3*u)/2", "u": "2*sign(x - 0.5)", **OPEN}),
        ("entropy", {"flux": "min(u, 0.5*(1 - u))", "u": "x < 0.5", **OPEN}),
        ("entropy", {"flux": "u^2/2", "u": BUMP, "left": fixed(1), "right": "outflow"}),
    ],
)
def test_runs_converge_to_the_reference(name, keys):
    coarse, fine = (report(cells=cells, backend="auto", **keys)["error"] for cells in (100, 400))
    assert fine["reference"] == name
    assert fine["l1"] < min(0.01, 0.52 * coarse["l1"])


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"speed": "x", "u": "cos(x)", "all": "outflow"}, "cos(x*exp(-t))*exp(-t)"),
        ({"speed": "x", "u": "cos(x)", "all": "outflow", "form": "advective"}, "cos(x*exp(-t))"),
        (
            {"speed": "1 + x", "u": 0, "left": fixed("t"), "right": "outflow"},
            "(t - log(1 + x))/(1 + x)",
        ),
        ({"speed": "where(t < 0.3, 1, -2)"}, "sin(2*pi*(x + 1.1))"),
        ({"flux": "u^2/2", "u": "max(x, 0)", "x": [-1, 1], "all": "outflow"}, "max(x, 0)/(1 + t)"),
        (
            box(2) | {"speed": ["y", 0], "u": "sin(2*pi*x)*y", "bottom": "wall", "top": "wall"},
            "sin(2*pi*(x - y*t))*y",
        ),
        (
            box(3)
            | {"speed": [1, 0, -0.5], "diffusion": 0.01, "cells": 8, "u": "sin(2*pi*(x + z))"},
            "sin(2*pi*(x + z - t/2))*exp(-0.08*pi^2*t)",
        ),
        (
            box(2) | {"diffusion": 0.1, "all": fixed(0), "u": "sin(pi*x)*sin(2*pi*y)"},
            "sin(pi*x)*sin(2*pi*y)*exp(-0.5*pi^2*t)",
        ),
        (
            {"speed": 1, "diffusion": 1e-4, "left": fixed(0), "right": fixed(1), "end": 2},
            "exp(1e4*(x - 1))",
        ),
    ],
)
def test_the_reference_is_the_closed_form(keys, exact):
    wanted = reference(exact={"u": exact}, **keys)
    assert wanted.name == "exact"
    np.testing.assert_allclose(reference(**keys).values, wanted.values, atol=1e-9)


def test_ogata_banks_matches_adepy_and_does_not_overflow():
    wanted = data("ogata_banks")
    keys = {"speed": 1, "u": 0, "left": fixed(1), "right": "outflow", "end": 20, "x": [0, 100]}
    found = reference(diffusion=0.2, dx=0.5, **keys).values
    np.testing.assert_allclose(found[: len(wanted)], wanted["u"], atol=1e-14)
    assert reference(diffusion=1e-6, dx=0.5, **keys).values[39:42] == pytest.approx(
        [1, 0.5, 0], abs=1e-4
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"speed": 1, "all": "wall"},
        {"speed": "1 + x"},
        {"speed": "t < 0.5", "left": {"type": "flux", "value": 1}, "right": "outflow"},
        {"speed": "1 + (x > 0.5)", **INLET},
        {"speed": 1, "source": "-u^2"},
        {"speed": 1, "release": [{"at": 0.5, "rate": 1}]},
        {"speed": 1, "left": {"type": "neumann", "value": 1}, "right": "outflow"},
        {"diffusion": "1 + t"},
        {"diffusion": 1, "all": fixed("t")},
        {"diffusion": 1, "source": 1, "all": fixed(0)},
        {"speed": 1, "diffusion": 0.1, "all": "wall"},
        {"speed": 1, "diffusion": 0.002, "all": fixed(0), "end": 0.5},
        {"speed": 1, "diffusion": 0.01, "u": 0, "left": fixed(1), "right": "outflow"},
        {"flux": "u^3"},
        {"flux": "u^2/2", "diffusion": 0.01},
        {"flux": "(2 + sin(2*pi*x))*u^2"},
        {"flux": "u^2/2", "all": "wall"},
        {"flux": "u^2/2", "u": "1 - 3*box(x, 0.1, 0.2)", "all": fixed(1)},
    ],
)
def test_a_case_outside_the_assumptions_has_no_reference(keys):
    assert reference(**keys) is None


def test_an_exact_table_that_misses_the_data_earns_a_warning():
    summary = solve(speed=1, exact={"u": "cos(2*pi*(x - t))"}).summary
    assert summary["fields"]["u"]["error"]["reference"] == "exact"
    assert ["differs from the initial data" in text for text in summary["warnings"]] == [True]
