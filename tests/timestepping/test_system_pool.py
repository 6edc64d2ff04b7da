"""A run on a borrowed system must equal a run that builds its own."""

import numpy as np
import pytest
from helpers import case, fixed

from transportcli.driver.run import Run
from transportcli.kernels.backend import Backend
from transportcli.results.reported import numbers_in
from transportcli.schemes.fluxes import SCHEMES
from transportcli.simulation.setup import draft_setup
from transportcli.timestepping.system_pool import SystemPool

INLET = {"left": fixed("a*(t < 0.07)"), "right": "outflow", "all": None}
PROBLEMS = {
    "varying speed": {"speed": "a*(2 + sin(2*pi*x))*(1 + t)", "source": "-a*u*x"},
    "advective": {"speed": "x - a", "form": "advective", "diffusion": "a/99", **INLET},
    "flux": {"flux": "a*u^2/(u^2 + a*(1 - u)^2)", "u": "a*x", **INLET},
    "storage": {"speed": "a", "storage": "u + a*(1 + x)*u^a", "u": "x", **INLET},
    "stretched": {
        "diffusion": "where(x < 0.43, a, a^2)/30",
        "spacing": {"x": "1 + x"},
        "speed": "a",
        "points": "centres",
        "all": {"type": "flux", "value": "a - u"},
    },
    "solid": {
        "y": [0, 1],
        "cells": 6,
        "speed": ["a", "a*x"],
        "diffusion": "a/50",
        "solid": "box(x, 0.4, 0.6) and y < 0.3",
        "all": "open",
    },
}


def finished(keys, a):
    output = {"probes": None if "y" in keys else {"p": 0.3}, "maps": ["peak", "integral"]}
    setup = draft_setup(case(**{"cells": 10, "end": 0.1, **output, **keys}, parameters={"a": a}))
    run = Run(setup, Backend("numpy"), ())
    with np.errstate(all="ignore"):
        list(run.stream())
        numbers = [number.value for number in numbers_in(run.summary()).values()]
    maps = [u for part in run.solver.diagnostics.parts for u in part.maps().values()]
    arrays = (np.array(numbers, float), *run.solver.state, *maps)
    return run.solver.system, np.concatenate([array.ravel() for array in arrays])


def pairs():
    """The default scheme on each problem, and every other scheme on one problem in turn."""
    yield from ((problem, None) for problem in PROBLEMS)
    for k, scheme in enumerate(SCHEMES):
        yield list(PROBLEMS)[k % 2], scheme


@pytest.mark.parametrize(("problem", "scheme"), list(pairs()))
def test_a_borrowed_system_gives_the_same_results(problem, scheme):
    keys, pool, systems = PROBLEMS[problem] | {"scheme": scheme, "steps": 10}, SystemPool(), []
    for a in (0.3, 0.45):
        with pool.lending():
            system, results = finished(keys, a)
        systems.append(system)
    np.testing.assert_allclose(results, finished(keys, 0.45)[1], 1e-12, 1e-14)
    if scheme is None and problem != "solid":  # A solid is cut out anew for each case.
        assert systems[0] is systems[1]


def test_two_runs_in_one_block_never_share_a_system():
    with SystemPool().lending():
        first, second = (finished(PROBLEMS["varying speed"], a)[0] for a in (0.3, 0.4))
    assert first is not second


def test_a_speed_of_the_other_sign_gets_other_kernels():
    keys, pool = {"speed": "a", "steps": 5}, SystemPool()
    for a in (0.3, -0.3):
        with pool.lending():
            results = finished(keys, a)[1]
    np.testing.assert_allclose(results, finished(keys, -0.3)[1], 1e-12, 1e-14)


def test_the_two_forms_of_one_equation_do_not_share_kernels():
    """For v = a + x, a uniform field stays 1 in the advective form, and is exp(-t) in the other."""
    pool, keys = SystemPool(), {"speed": "a + x", "u": 1, "all": "outflow", "scheme": "upwind"}
    keys |= {"integrator": "rk4", "steps": 10}
    for form, exact in ("conservative", np.exp(-0.1)), ("advective", 1):
        with pool.lending():
            system, _ = finished(keys | {"form": form}, 0.3)
        assert system.workspace.state[0][7] == pytest.approx(exact, 1e-5)
