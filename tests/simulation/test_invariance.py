"""Results must not depend on the origin, the units, the directions or the order of the fields."""

import numpy as np
import pytest
from helpers import case, final, fixed, report, solve, verdict
from trials import invariance

from transportcli import CaseError

FAR = 5_000_000  # a UTM northing, in metres
STILL = {"diffusion": 0.01, "all": "wall", "end": 0.001}


@pytest.mark.parametrize("origin", [0, FAR, -FAR, 1_700_000_000])
@pytest.mark.parametrize(
    "formula", ["box(s, 0.3, 1.4)", "box(x, x0 + 0.3, x0 + 1.4)", "box(1000*s, 300, 1400)", "block"]
)
def test_box_includes_both_ends_far_from_the_origin(origin, formula):
    parameters = {"x0": origin, "s": "x - x0", "block": "box(s^2, 0.09, 1.96)"}
    keys = {"x": [origin, origin + 2], "cells": 20, "parameters": parameters}
    first = solve(u=formula, **keys, **STILL).fields["u"][0]
    assert np.flatnonzero(first).tolist() == list(range(3, 15))


@pytest.mark.parametrize(
    ("low", "width", "place"), [(5400000, 100, "5400012.5"), (0, 4 / 3, "0.166667")]
)
def test_a_message_names_the_cell_with_enough_digits(low, width, place):
    with pytest.raises(CaseError, match=f"at x = {place}[^0-9]"):
        verdict(x=[low, low + width], cells=4, points="centres", u="sqrt(-x)")


def test_box_is_no_wider_far_from_the_origin():
    keys = {"x": [FAR, FAR + 2], "cells": 20, "sampling": "average"}
    mass = report(u=f"box(x, {FAR + 0.32}, {FAR + 1.43})", **keys, **STILL)["mass"]
    assert mass == pytest.approx(1.11, abs=2e-8)


def test_a_half_line_keeps_its_end_on_a_nanometre_grid():
    first = solve(u="box(x, 0, 1e30)", x=[-2e-9, 2e-9], cells=8, all="wall").fields["u"][0]
    assert first.tolist() == [0] * 4 + [1] * 5


@pytest.mark.parametrize("surface", ["wall", fixed(0)])
def test_a_solid_far_from_the_origin_acts_as_at_the_origin(surface):
    def run(x0, y0):
        solid = f"box(x, {x0 + 0.4}, {x0 + 0.6}) and box(y, {y0 + 0.3}, {y0 + 0.6})"
        keys = {"x": [x0, x0 + 1], "y": [y0, y0 + 1], "dx": 0.1, "solid": solid, "all": None}
        sides = {"all": "wall", "left": fixed(2), "solid": surface}
        return final(u=1, diffusion=0.01, boundary=sides, **keys)

    np.testing.assert_allclose(run(500_000, FAR), run(0, 0), atol=1e-7)


@pytest.mark.parametrize("start", [0.1, 0.2, 0.3, 0.7])
def test_a_step_on_the_limit_is_stable_far_from_the_origin(start):
    keys = {"x": [FAR + start, FAR + start + 0.3], "dx": 0.1, "u": 1, "scheme": "upwind"}
    assert verdict(speed=1, dt=0.1, **keys)["stable"]


def test_a_probe_on_the_boundary_is_accepted_despite_round_off():
    keys = {"x": [0, 0.3], "cells": 3, "u": "x", "all": "wall", "probes": {"end": ["0.1 + 0.2"]}}
    assert solve(**keys).summary["probes"]["end"]["u"]["peak"] == pytest.approx(0.3)


@pytest.mark.parametrize("scheme", ["upwind", "semi-lagrangian"])
def test_an_inlet_and_its_exact_solution_far_from_the_origin(scheme):
    """At Courant number 1 both schemes are exact: the inlet's signal moves one cell in a step."""
    keys = {"x": [FAR + 0.1, FAR + 0.8], "cells": 7, "speed": 1, "end": 0.5, "steps": 5, "u": 0}
    run = solve(left=fixed("t"), right="outflow", all=None, scheme=scheme, **keys)
    expected = np.maximum(0.5 - 0.1 * np.arange(8), 0)
    np.testing.assert_allclose(run.fields["u"][-1], expected, atol=1e-7)
    np.testing.assert_allclose(run.exact["u"], expected, atol=1e-7)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_field_that_starts_at_zero_is_solved_in_any_unit(unit):
    """With s = u/unit, ds/dt = 1 - sqrt(s) - s has the steady state ((sqrt(5) - 1)/2)^2."""
    keys = {"source": f"{unit}*(1 - sqrt(u/{unit})) - u", "u": 0, "cells": 4, "end": 40}
    values = final(scheme="centred", integrator="implicit-euler", steps=20, **keys)
    np.testing.assert_allclose(values / unit, (3 - 5**0.5) / 2, rtol=1e-9)


WATER = {"flux": {"v": "p/1000", "p": "2.2e9*v"}, "cells": 40, "points": "centres", "all": "wall"}


@pytest.mark.parametrize("order", ["vp", "pv"])
def test_a_rigid_wall_reflects_sound_with_its_sign(order):
    """At Courant number 1 Godunov's scheme is exact: one crossing gives the mirror image."""
    initial = {name: {"p": "exp(-100*(x - 0.3)^2)", "v": 0}[name] for name in order}
    keys = {"initial": initial, "end": "1/sqrt(2.2e6)", "steps": 40, "scheme": "godunov"}
    pressure = solve(**WATER, **keys).fields["p"]
    np.testing.assert_allclose(pressure[-1], pressure[0][::-1], atol=1e-12)


@pytest.mark.parametrize("unit", [1e-18, 1e18])
def test_upwinding_a_system_does_not_depend_on_the_units_of_its_fields(unit):
    keys = {"flux": {"p": f"{unit}*v", "v": f"p/{unit}"}, "initial": {"p": "sin(2*pi*x)", "v": 0}}
    run = solve(scheme="godunov", cells=12, steps=3, end=0.25, **keys)
    assert run.summary["status"] == "ok"
    expected = -np.cos(2 * np.pi * run.coordinates["x"])
    np.testing.assert_allclose(run.fields["v"][-1] * unit, expected, atol=1e-12)


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_an_ambiguous_wall_offers_both_fields(order):
    with pytest.raises(CaseError, match=r'if it is a, write \{ a = \{.*if it is b, write \{ a = "'):
        case(flux={"a": "b", "b": "a"}, initial=dict.fromkeys(order, 0), all="wall")


def test_a_mean_flow_breaks_the_mirror_symmetry_in_any_units():
    flux = {"p": "1e-3*p + 2.2e12*v", "v": "1e-12*v + p"}
    with pytest.raises(CaseError, match="flow into this wall"):
        case(flux=flux, initial={"p": 1, "v": 0}, all="wall")


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_layer_beside_a_solid_has_its_resistance_on_either_side(mirrored):
    """The flux is 1/(0.7/1 + 0.1/0.1), and the steady profile is exact at the points."""
    s = "(1 - x)" if mirrored else "x"
    sides = {"all": "wall", "right" if mirrored else "left": fixed(1), "solid": fixed(0)}
    keys = {"diffusion": f"where({s} < 0.7, 1, where({s} < 0.8, 0.1, 50))", "solid": f"{s} > 0.8"}
    keys |= {"cells": 10, "points": "centres", "steady": True, "end": None, "frames": None}
    values = final(u=0, all=None, boundary=sides, **keys)[:: -1 if mirrored else 1]
    assert values[6:8] == pytest.approx([1 - 0.65 / 1.7, 0.5 / 1.7], abs=1e-9)


@pytest.mark.parametrize("seed", [8, 9, 10, 13, 23, 107, 126, 142, 7007])
def test_random_cases_are_the_same_in_every_frame(seed):
    assert invariance.differences(seed) == {}


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_weno_weights_do_not_depend_on_the_unit_of_a_reaction_product(unit):
    def product(unit):
        source = {"a": "box(x, 0.2, 0.5) - a", "b": f"{unit}*a"}
        keys = {"initial": {"a": 0, "b": 0}, "speed": 1, "cells": 10, "end": 0.3, "steps": 6}
        return solve(scheme="weno5", source=source, **keys).fields["b"][-1] / unit

    np.testing.assert_allclose(product(unit), product(1), atol=1e-12)
