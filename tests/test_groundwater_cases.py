"""The shipped groundwater cases against analytical solutions and MODFLOW 6."""

import json
import tomllib

import numpy as np
import pytest
import reference_studies
from helpers import CASES, ROOT
from scipy.integrate import quad
from scipy.special import airye, erfc, erfcx

import transportcli


def solve(problem, **changes):
    changes = {key.replace("_", ".", 1): value for key, value in changes.items()}
    changes |= {"output.frames": 1, "output.estimate": False, "output.answers": None}
    changes |= {"expect": None, "expect_if": None}
    return transportcli.solve(transportcli.load(CASES / f"mt3dms-{problem}.toml", changes))


def document(name):
    return tomllib.loads((CASES / f"{name}.toml").read_text(encoding="utf-8"))


def assert_expects(checks, reference):
    for answer, value in reference.items():
        check = checks[f"answers.{answer}.value"]
        assert check["value"] == pytest.approx(value, abs=check["tolerance"] / 10), answer


@pytest.mark.parametrize(
    "name", ["capture", "mt3dms-p06", "mt3dms-p08", "mt3dms-p09", "pump-and-treat", "solvent-chain"]
)
def test_the_expected_answers_are_those_of_modflow(name):
    path = ROOT / "tests" / "data" / "modflow6" / "refined" / f"{name}.json"
    reference, case = json.loads(path.read_text(encoding="utf-8"))["limit"], document(name)
    assert reference.keys() == case["output"]["answers"].keys()
    assert_expects(case["expect"], reference)


def test_the_expected_answers_of_the_column_come_from_another_method():
    for checks in document("mt3dms-p02")["expect_if"]:
        assert_expects(checks, reference_studies.mt3dms_p02(checks["when"]["parameters.sorbed"]))


@pytest.mark.parametrize(("name", "factor"), [("mt3dms-p09", 0.9), ("pump-and-treat", 1.1)])
def test_a_velocity_that_is_ten_percent_wrong_fails_the_case(name, factor):
    conductivity = f"{factor}*({document(name)['flow']['conductivity']})"
    changes = {"flow.conductivity": conductivity, "output.estimate": False, "output.frames": 1}
    summary = transportcli.solve(transportcli.load(CASES / f"{name}.toml", changes)).summary
    assert not summary["passed"]
    for answer in summary["answers"]:
        assert any(f"answers.{answer}.value" in line for line in summary["expect"]["missed"])


def test_linear_sorption_follows_the_solution_for_a_flux_inlet():
    """The solution of van Genuchten and Alves for a semi-infinite column."""
    x, v = 8, 0.1 / (1 + 1.587 * 0.933 / 0.37)

    def step(t):
        spread = v * np.maximum(t, 1e-9)  # the dispersivity is 1
        ahead, behind = ((x + sign * spread) / (2 * np.sqrt(spread)) for sign in (-1, 1))
        rest = np.sqrt(spread / np.pi) - (1 + x + spread) / 2 * erfcx(behind)
        return erfc(ahead) / 2 + np.exp(-(ahead**2)) * rest

    run = solve("p02", parameters_sorbed="linear")
    t, actual = run.probes["t"], run.probes["middle_c"]
    expected = 0.05 * (step(t) - step(t - 160))
    assert abs(actual - expected).max() < 1.5e-3 * expected.max()


@pytest.mark.parametrize(
    ("isotherm", "sorbed"), [("freundlich", 0.3 * 0.05**0.7), ("langmuir", 0.003 * 5 / 6)]
)
def test_a_sharpening_front_arrives_when_the_column_is_full(isotherm, sorbed):
    """With a constant inflow, the area above the breakthrough curve gives the stored mass."""
    inlet = {"type": "flux", "value": "q*0.05"}
    run = solve("p02", parameters_sorbed=isotherm, boundary_left=inlet, output_probes={"end": 16})
    delay = np.trapezoid(1 - run.probes["end_c"] / 0.05, run.probes["t"])
    assert delay == pytest.approx(16 * (0.37 + 1.587 * sorbed / 0.05) / 0.037, rel=1e-3)


def test_the_slanted_plume_converges_to_the_sum_of_its_puffs():
    def puff(age):
        along = 200 * np.sqrt(2) - age
        return 10 / 0.14 / (4 * np.pi * age * np.sqrt(0.4)) * np.exp(-(along**2) / (8 * age))

    window = {"grid_x": [180, 500], "grid_y": [180, 500], "time_end": 450, "grid_dx": None}
    runs = (
        solve("p04", grid_cells=n, output_probes={"p": [405, 405]}, **window) for n in (64, 192)
    )
    coarse, fine = (run.probes["p_c"][-1] / quad(puff, 1, 450)[0] - 1 for run in runs)
    assert abs(fine) < 0.03 and abs(fine) < abs(coarse) / 5


def inverse_laplace(transform, t, terms=24):
    """Invert a Laplace transform by the fixed Talbot method of Abate and Valko."""
    angle, r = np.arange(1, terms) * np.pi / terms, 2 * terms / (5 * t)
    cot = 1 / np.tan(angle)
    s, slope = r * angle * (cot + 1j), 1 + 1j * (angle + (angle * cot - 1) * cot)
    first = transform(np.array([r + 0j]))[0] * np.exp(r * t) / 2
    return r / terms * (first + np.sum(np.exp(t * s) * transform(s) * slope)).real


def test_the_radial_plume_follows_airys_function():
    """For a well of no radius. Lengths are in dispersivities."""

    def transform(s, r=5):
        cube = s ** (1 / 3)
        start, there = (cube * (at + 1 / (4 * s)) for at in (0, r))
        (value, slope, *_), (far, *_) = airye(start), airye(there)
        scaled = np.exp(r / 2 - 2 / 3 * (there * np.sqrt(there) - start * np.sqrt(start)))
        return far * scaled / (s * (value / 2 - cube * slope))

    expected = inverse_laplace(transform, 27 * 100 / (2 * np.pi * 0.3) / 10**2)
    assert_expects(document("mt3dms-p05")["expect"], {"along": expected, "aslant": expected})
    peaks = solve("p05").summary["probes"]
    assert [probe["c"]["peak"] for probe in peaks.values()] == pytest.approx(
        [expected] * 2, abs=3e-3
    )


def test_the_pumped_water_follows_gelhar_and_collins():
    """Their solution is asymptotic: the gap falls as the square root of the dispersivity."""

    def gap(length, cells):
        run = solve("p06", equation_dispersivity=length, grid_cells=cells, grid_x=[0, 4000])
        t, actual = run.probes["t"], run.probes["well_c"]
        left, radius = 2 - t[t > 1000] / 912.5, np.sqrt(86400 * 912.5 / (np.pi * 20 * 0.35))
        width = np.sqrt(16 / 3 * length / radius * (2 - np.sqrt(abs(left)) * left))
        return abs(actual[t > 1000] - 50 * erfc(-left / width)).max()

    wide, narrow = gap(100, 60), gap(100 / 9, 180)
    assert narrow < 2.8 and wide / narrow == pytest.approx(3, abs=0.2)
