"""The shipped cases, against their own [expect] tables and against other programs."""

import dataclasses

import numpy as np
import pytest
from helpers import CASES, data
from scipy.special import erfc, erfcx

import transportcli
from transportcli.casefile.load import load_members
from transportcli.schemes.fluxes import SCHEMES

NAMES = sorted(path.stem for path in CASES.glob("*.toml"))
STUDIES = [
    "capture",
    "chimney",
    "groundwater",
    *(name for name in NAMES if name.startswith("mt3dms")),
    "liner",
    "pump-and-treat",
    "river-intake",
    "river-reach",
    "solvent-chain",
    "stack",
    "tracer",
    "uncertain-plume",
]


def summaries(name, backend="auto", overrides=()):
    members = load_members(CASES / f"{name}.toml", ["output.frames=1", *overrides])
    return [transportcli.solve(member.case, backend=backend).summary for member in members]


def solve(name, **overrides):
    changes = {key.replace("_", "."): value for key, value in overrides.items()}
    return transportcli.solve(
        transportcli.load(CASES / f"{name}.toml", changes | {"output.frames": 1})
    )


@pytest.mark.parametrize(
    ("name", "backend"),
    [(name, "auto") for name in NAMES if name not in STUDIES]
    + [(name, "compiled") for name in NAMES if name[:2] in ("a-", "b-")],
)
def test_a_case_meets_its_expectations(name, backend):
    for summary in summaries(name, backend):
        assert summary["expect"]["checked"]
        assert summary["passed"], (summary["name"], summary["expect"], summary["warnings"])


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_meets_its_expectations_with_error_bars_and_no_warning(name):
    for summary in summaries(name):
        assert summary["expect"]["checked"] and summary["passed"], summary["expect"]
        assert summary["warnings"] == []
        assert summary["answers"]
        for answer in summary["answers"].values():
            assert answer["error"] < 0.1 * abs(answer["value"]), answer


def test_sound_waves_give_no_warning():
    assert solve("i-acoustics").summary["warnings"] == []


def test_a_changed_coefficient_is_caught(monkeypatch):
    scheme = SCHEMES["lax-wendroff"]
    wrong = dataclasses.replace(scheme, flux=lambda u, face: 1.0001 * scheme.flux(u, face))
    monkeypatch.setitem(SCHEMES, "lax-wendroff", wrong)
    runs = summaries("a-constant-speed", overrides=["equation.speed=1", "initial.u=gauss"])
    assert [run["passed"] for run in runs] == [True, False]
    assert "wanted 0.001892307 +/- 5e-10, found 0.00" in runs[1]["expect"]["missed"][0]


def difference(result, expected, names):
    x, at = result.coordinates["x"], expected[expected.dtype.names[0]]
    return max(abs(np.interp(at, x, result.fields[n][-1]) - expected[n]).max() for n in names)


@pytest.mark.parametrize("reading", ["limiting", "biomass", "position"])
def test_reactive_transport_converges_to_the_reference(reading):
    coarse, fine = (solve(f"f-monod-{reading}", grid_cells=cells) for cells in (200, 400))
    expected = data(f"monod_{reading}")
    assert difference(fine, expected, ["C1", "C2"]) < min(
        0.0675, 0.4 * difference(coarse, expected, ["C1", "C2"])
    )
    x, width = fine.coordinates["x"], 2 * np.sqrt(0.2 * 68)
    front = (
        erfc((x - 68) / width) + np.exp(-(((x - 68) / width) ** 2)) * erfcx((x + 68) / width)
    ) / 2
    assert abs(fine.fields["C1"][-1] - 2 * fine.fields["C2"][-1] - (3 - 20 * front)).max() < 0.0675
    negative = [text for text in fine.summary["warnings"] if "negative" in text]
    assert len(negative) == (0 if reading == "limiting" else 2)


def test_drying_converges_to_the_reference():
    result = solve("g-drying", grid_cells=400)
    assert difference(result, data("drying"), ["u1", "u2", "u3", "u4", "TS", "TG"]) < 1e-3


def test_the_pollutant_blows_up_at_a_long_step():
    summary = solve("h-pollutant", time_dt=0.2).summary
    assert not summary["stability"]["stable"] and summary["fields"]["u"]["max"] > 1e3
