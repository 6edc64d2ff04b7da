"""Desk studies in engineering units. test_cases.py solves the shipped ones."""

import tomllib

import pytest
import reference_studies
from helpers import CASES

import transportcli


@pytest.mark.parametrize(
    "name",
    ["chimney", "groundwater", "mt3dms-p04", "river-intake", "river-reach", "stack", "tracer"],
)
def test_the_expected_answers_come_from_an_independent_solution(name):
    document = tomllib.loads((CASES / f"{name}.toml").read_text(encoding="utf-8"))
    reference = getattr(reference_studies, name.replace("-", "_"))()
    assert reference.keys() == document["output"]["answers"].keys()
    (conditional,) = document.get("expect_if", [{}])
    for answer, value in reference.items():
        expected = (document["expect"] | conditional)[f"answers.{answer}.value"]
        if not isinstance(expected["value"], str):  # a formula is its own derivation
            assert expected["value"] == pytest.approx(value, abs=expected["tolerance"] / 10)


# Toluene diffuses through a geomembrane, a clay liner and the soil below. c is the concentration in
# the water that would be in equilibrium with each layer.
LINER = """
units = { x = "m", t = "year", c = "mg/L" }
grid = { x = [0, "depth"], cells = 200 }
time.end = "100 year"
initial.c = 0
boundary = { left = "2 mg/L", right = "outflow" }
thresholds.c = "1 µg/L"
output = { probes = { aquifer = "depth" }, frames = 1 }

[parameters]
sheet = "1.5 mm"
clay = "75 cm"
depth = "sheet + clay + 3[m]"
partition = 30
porosity = "where(x < sheet + clay, 0.35, 0.3)"
retardation = "where(x < sheet + clay, 4, 1.5)"
pore_diffusion = "where(x < sheet + clay, 4e-10[m^2/s], 7e-10[m^2/s])"

[equation]
storage = "where(x < sheet, partition, porosity*retardation)*c"
speed = "1e-10 m/s"
diffusion = "where(x < sheet, partition*3e-13[m^2/s], porosity*pore_diffusion)"
source = "-(x >= sheet)*porosity*log(2)/3650[d]*c"
"""


def below_the_liner(folder, clay):
    (folder / "liner.toml").write_text(LINER, encoding="utf-8")
    case = transportcli.load(folder / "liner.toml", {"parameters.clay": clay})
    return transportcli.solve(case).summary["probes"]["aquifer"]["c"]


def test_toluene_crosses_a_liner_that_is_thinner_than_a_cell(tmp_path):
    """The expected values are from the Laplace transform."""
    found = below_the_liner(tmp_path, "75 cm")
    assert found["peak"] == pytest.approx(0.0039388, rel=0.01)
    assert found["first_above"] == pytest.approx(63.73, abs=0.4)


def test_the_clay_that_just_meets_the_limit_is_found_to_half_a_percent(tmp_path):
    """By the Laplace transform, 1.140 m of clay give a peak of 1 µg/L."""
    thin, thick = (below_the_liner(tmp_path, 1.140 * factor) for factor in (0.995, 1.005))
    assert thin["peak"] > 0.001 > thick["peak"]
    assert thick["first_above"] is None
