"""Random cases that test the stability verdict and the stated limit.

A stable verdict is checked by a long run. An unstable verdict, and the limit, are checked by the
powers of the step matrix, or by a run from noisy data where there is no one matrix.
"""

from dataclasses import replace

import numpy as np
from helpers import box, case, takes_integrator

from transportcli import CaseError
from transportcli.kernels.backend import Backend
from transportcli.schemes.fluxes import SCHEMES
from transportcli.simulation.setup import draft_setup, make_setup
from transportcli.verification.step_matrix import step_matrix, why_no_matrix
from trials.draw import AXES, SIDES, Draw

MISSED = "called stable, but grew"
FALSE_ALARM = "called unstable, but did not grow"
OVERSTATED = "growth was predicted from a bound that is only sufficient"
TOO_STRICT = "limit: much smaller than the true one"
UNSOLVED = "a step was not solved"
FAULTS = (MISSED, FALSE_ALARM, OVERSTATED, TOO_STRICT, UNSOLVED)
# Multiples of the stated limit. The last is what counts as "much smaller", and is a choice.
_FACTORS = {"exact": (1.1, 1.5, 2), "sufficient": (1.1, 1.5, 2, 4)}
_SQUARINGS = 21  # The last power is a million steps.
_STEPS = {"explicit": 300, "implicit": 40}
_GROWN = 30  # times the size that a monotone scheme reaches
_IMPLICIT = ("implicit-euler", "crank-nicolson", "imex", "theta", "bdf2")
_EXPLICIT = ("euler", "ssp-rk2", "ssp-rk3", "rk4", "midpoint")
_SEMIDISCRETE = ("upwind", "centred", "rusanov", "godunov", "kurganov-tadmor", "weno5", "muscl")
_SEMIDISCRETE += ("engquist-osher", "murman-roe", "exponential")
_LIMITERS = ("minmod", "mc", "superbee", "van-leer", "koren", "van-albada")
_METHOD = ("scheme", "integrator", "limiter", "theta", "face", "interpolation", "dt")


def _equation(draw, dimension):
    axes, kind = AXES[:dimension], draw.one(*["constant"] * 5, "varying", "varying", "flux", "none")
    keys = {"u": draw.shape(dimension) + draw.one("", " + 0.1*sin(977*x + 1)")}
    if kind == "constant":
        keys["speed"] = [draw.signed(0.2, 2) for _ in axes]
    elif kind == "varying":
        variations = [f"sin(2*pi*{draw.choice(axes + 't')})" for _ in axes]
        keys["speed"] = [
            f"{draw.signed(0.2, 1)} + {draw.between(0, 1)}*{term}" for term in variations
        ]
        keys["form"] = draw.one("conservative", "advective")
    elif kind == "flux":
        keys["flux"] = [draw.one("u^2/2", "u*(1 - u)", "u^2/(u^2 + (1 - u)^2/2)") for _ in axes]
    if kind == "none" or draw.chance(0.5):
        shape = draw.one("1", "1", "(1.5 + sin(2*pi*x))", "where(x < 0.43, 1, 0.05)")
        keys["diffusion"] = f"{draw.size(1e-3, 1)}*{shape}"
    if draw.chance(0.3):
        rate = draw.one("-u", "-u^3", "-u/(0.1 + abs(u))", "-sqrt(max(u, 0))", "abs(u)*(1 - u)")
        keys["source"] = f"{draw.size(0.1, 100)}*({rate})"
    return keys


def _media(draw, dimension, keys):
    """Storage, uneven grids, solids, tensors and systems."""
    options = [
        {"storage": draw.one("3*u", "where(x < 0.5, 0.3, 2)*u", "u + 5*u/(0.2 + abs(u))")},
        {"spacing": {"x": draw.one("0.2 + x", "0.1 + (x - 0.5)^2")}},
        {"diffusion": f"{draw.size(0.01, 1)}*(0.05 + u^2)"},
    ]
    if keys["left"] != "periodic" and dimension < 3:
        options += [{"geometry": draw.one("cylindrical", "spherical"), "x": [0.2, 1]}]
        options += [{"right": {"type": "flux", "value": f"-{draw.size(0.1, 10)}*u*abs(u)"}}]
    if dimension == 1:
        water = {"h": "q", "q": draw.one("4*h", "q^2/h + h^2/2")}
        start = {"h": f"2 + 0.5*({keys['u']})", "q": 0}
        system = {"flux": water, "initial": start, "left": "periodic", "right": "periodic"}
        options += [{"area": "1.5 + sin(2*pi*x)"}]
        options += [system | dict.fromkeys(["u", "speed", "form", "source"])]
    else:
        options += [{"solid": f"{draw.distance(dimension)} < 0.06"}]
    if "speed" in keys:
        options += [{"dispersivity": [0.1, 0.01, 0.005][:dimension]}]
    return draw.choice(options)


def _linear_system(draw, dimension):
    """Sound waves in a current, on a grid that is small enough for a dense step matrix."""
    velocities, sound = "pqr"[:dimension], draw.size(0.3, 3)
    current = [draw.one(0, draw.signed(0.1, 2)) for _ in velocities]
    flux = {
        name: [
            f"{v}*{name} + {sound * (name == along)}*h"
            for v, along in zip(current, velocities, strict=True)
        ]
        for name in velocities
    }
    flux["h"] = [f"{v}*h + {sound}*{name}" for v, name in zip(current, velocities, strict=True)]
    initial = dict.fromkeys(velocities, 0) | {"h": draw.shape(dimension)}
    keys = {"flux": flux, "initial": initial, "u": None, "cells": (24, 8, 4)[dimension - 1]}
    if draw.chance(0.3):
        keys["diffusion"] = {name: draw.one(0, draw.size(1e-3, 0.1)) for name in flux}
    return keys | {side: "periodic" for pair in SIDES[:dimension] for side in pair}


def _method(draw):
    if draw.chance(0.2):
        return {}
    fully_discrete = ("lax-friedrichs", "lax-wendroff", "beam-warming", "flux-limited", "leapfrog")
    name = draw.one(
        *_SEMIDISCRETE, *_SEMIDISCRETE[:5], *fully_discrete, "dufort-frankel", "semi-lagrangian"
    )
    keys = {"scheme": name}
    if name in _SEMIDISCRETE:
        keys["integrator"] = draw.one(*_EXPLICIT, *_EXPLICIT, *_IMPLICIT)
    if keys.get("integrator") == "theta":
        keys["theta"] = draw.between(0, 1)
    if name in SCHEMES and SCHEMES[name].limited:
        keys["limiter"] = draw.choice(_LIMITERS)
    return keys


def keys_of(seed):
    """The case of a seed. Draws that the program refuses are drawn again."""
    for attempt in range(100):
        draw = Draw(f"verdict {seed} {attempt}")
        dimension = draw.one(1, 1, 1, 1, 2, 2, 3)
        cells = [2 * draw.randint(*((5, 20), (3, 6), (2, 3))[dimension - 1]) for _ in AXES]
        keys = box(dimension) | {"cells": cells[:dimension], "allow_unstable": True, "all": None}
        keys |= {"points": draw.one("nodes", "centres")} | draw.sides(dimension)
        if draw.chance(0.15):
            keys |= _linear_system(draw, dimension)
        else:
            keys |= _equation(draw, dimension)
            keys |= _media(draw, dimension, keys) if draw.chance(0.3) else {}
        keys |= _method(draw)
        try:
            return _with_step(draw, keys)
        except CaseError:
            continue
    raise RuntimeError(f"every draw of seed {seed} is refused")


def _with_step(draw, keys):
    setup = make_setup(case(**keys))
    limit = setup.stability.max_dt
    if limit == 0 and draw.chance(0.8):
        raise case(**keys).source.origin.error("scheme", "never stable, which tests little")
    implicit = (
        setup.method.integrator.name in _IMPLICIT or setup.method.integrator.kind == "adaptive"
    )
    steps = _STEPS["implicit" if implicit else "explicit"]
    if limit and (limit < 1 or not implicit):
        dt = limit * draw.one(1, 0.99, draw.between(0.3, 1), 0.9, 1.1, 1.3, draw.between(1, 2))
    else:
        rate = max(local.total_rate for local in setup.scan.extremes)
        dt = draw.size(0.3, 30) / (rate or 1)  # A case may have no transport at all.
    if draw.chance(0.25):
        keys = keys | {"end": steps * min(dt, limit or dt)}
    else:
        keys = keys | {"dt": dt, "end": steps * dt}
    case(**keys)
    return keys


def _run(keys, setup=None, stop_at=np.inf):
    """Return the set-up, the solver, and the largest L1 and maximum norms during the run."""
    setup = setup or make_setup(case(**keys))
    solver, grid = setup.start(Backend()), setup.case.grid
    solver.pause_every, norms = 20, np.zeros(2)
    for _ in solver.run():
        for values in map(abs, solver.state):
            norms = np.maximum(norms, [grid.integral(values), np.nanmax(values)])
        if norms[1] > stop_at:
            break
    return setup, solver, norms


def judge(seed):
    """Two outcomes: one for the verdict on the drawn step, and one for the stated limit."""
    keys = keys_of(seed)
    setup = make_setup(case(**keys))
    check = _check_stable if setup.stability.stable else _check_unstable
    return check(keys, setup), _check_limit(keys, setup)


def _check_stable(keys, setup):
    _, solver, norms = _run(keys, setup)
    if not setup.stability_after(solver).stable:
        return "called unstable during the run"
    blew_up = solver.progress.status == "blew-up"
    if blew_up and setup.method.integrator.name in _IMPLICIT and norms.min() < 1e6:
        return UNSOLVED
    if not blew_up and norms.min() < _GROWN / 3:
        return "called stable, and stayed bounded"
    # The exact solution may grow too, even from round-off, as when an inflow meets a wall.
    monotone = keys | dict.fromkeys(_METHOD) | {"scheme": "rusanov", "integrator": "imex"}
    monotone |= {"u": f"{keys['u']} + 1e-3"} if keys["u"] else {}
    _, safe, allowed = _run(monotone)
    if safe.progress.status == "blew-up" or allowed.min() > 1e4:
        return "called stable, and the equation grows"
    grew = blew_up or (norms > _GROWN * allowed).all()
    return MISSED if grew else "called stable, and stayed bounded"


def _check_unstable(keys, setup):
    if not setup.stability.sufficient_only:
        return "called unstable, and grew" if _grows(keys, setup, setup.mode.dt) else FALSE_ALARM
    if "grow" in setup.stability.reason.message:
        return OVERSTATED
    grew = _grows(keys, setup, setup.mode.dt)
    return "called possibly unstable, and " + ("grew" if grew else "stayed bounded")


def _check_limit(keys, setup):
    """Seeks the first multiple of the stated limit at which a linear equation grows."""
    limit, linear = setup.stability.max_dt, _is_linear_equation(setup)
    if not limit or not linear or setup.method.integrator.kind == "adaptive":
        return "limit: not checked (there is none, or the equation is nonlinear)"
    if _has_matrix(setup) and _grows(keys, setup, limit / 2):
        return "limit: not checked (growth at half of it, too)"
    kind = "sufficient" if setup.stability.sufficient_only else "exact"
    for factor in _FACTORS[kind]:
        if _grows(keys, setup, factor * limit):
            return f"limit: {kind}, and {factor} times it grows"
        longer = draft_setup(case(**_at_step(keys, setup, factor * limit))).stability
        if not longer.stable and not longer.sufficient_only:
            return FALSE_ALARM
    # A sufficient limit may be far from the true one, as its message says, so that is only counted.
    return TOO_STRICT if kind == "exact" else f"limit: sufficient, and {factor} times it is bounded"


def _is_linear_equation(setup):
    upwind = replace(setup.method, scheme=SCHEMES["rusanov"])
    return upwind.linear_transport and setup.scan.kinetics.linear


def _has_matrix(setup):
    """True if every step is the same linear map."""
    steady = not any("t" in formula.names for _, formula in setup.case.formulas())
    return steady and why_no_matrix(setup) is None


def _at_step(keys, setup, dt):
    """The case with another step. Its method is named, so that the step cannot change it."""
    keys = keys | {"scheme": setup.method.scheme.name, "dt": dt, "end": max(keys["end"], 2 * dt)}
    return keys | (
        {"integrator": setup.method.integrator.name} if takes_integrator(keys["scheme"]) else {}
    )


def _grows(keys, setup, dt):
    """True if the method, at this step, amplifies some initial state _GROWN times."""
    keys = _at_step(keys, setup, dt)
    if _has_matrix(setup):
        power = step_matrix(draft_setup(case(**keys))).matrix.toarray()
        for _ in range(_SQUARINGS):
            if not np.linalg.norm(power, np.inf) < _GROWN:
                return True
            power = power @ power
        return False
    # Noise puts every wave into the initial state.
    squares = zip((977, 611, 401), setup.case.grid.names, strict=False)
    noise = " + 0.1*sin(1 + " + " + ".join(f"{k}*{name}^2" for k, name in squares) + ")"
    initial = keys.get("initial") or {"u": keys["u"]}
    keys |= {"u": None, "initial": {name: f"{start}{noise}" for name, start in initial.items()}}
    keys["end"] = max(keys["end"], dt * _STEPS["explicit"])
    _, solver, norms = _run(keys, draft_setup(case(**keys)), stop_at=_GROWN)
    return solver.progress.status == "blew-up" or norms[1] > _GROWN
