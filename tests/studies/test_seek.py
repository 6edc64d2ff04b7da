"""`seek` on cases whose solutions are known."""

import json
import math
import shutil
from pathlib import Path

import pytest
from helpers import CASES, case, cli, cli_json, write
from scipy.optimize import brentq
from scipy.special import erfc, erfcinv

import transportcli
from transportcli.studies.evaluation import Evaluator

NO_PICTURES = ["--set", "output.formats=[csv]"]
# Diffusion into a half-space: u = erfc(x/sqrt(4 D t)).
WALL = {
    "parameters": {"D": 0.01, "depth": 0.1},
    "diffusion": "D",
    "u": 0,
    "all": None,
    "left": 1,
    "right": 0,
    "probes": {"p": "depth"},
    "thresholds": {"u": 0.2},
    "answers": {"arrival": "probes.p.u.first_above"},
    "formats": ["csv"],
}
DEPTH_AT_THRESHOLD = 0.2 * erfcinv(0.2)  # at t = 1


def codes(report):
    return [notice["code"] for notice in report["notices"]]


def assert_covers(report, exact, within):
    assert abs(report["value"] - exact) <= report["value_error"] < within * exact


def test_the_liner_needs_the_clay_that_the_laplace_transform_gives(here):
    words = ["--vary", "clay=0.3:3", "--until", "probes.base.c.peak=0.001", *NO_PICTURES]
    report = cli_json("seek", CASES / "liner.toml", *words)
    assert report["value"] == pytest.approx(1.140, rel=0.005)
    assert_covers(report, 1.140, 0.01)
    assert report["achieved"] == pytest.approx(0.001, rel=1e-5)
    assert report["runs"] <= 20 and report["warnings"] == []
    assert json.loads(Path("results/liner/seek.json").read_text()) == report


@pytest.mark.parametrize(
    ("vary", "until", "exact"),
    [
        ("depth=0.5:0.01", "probes.p.u.final=0.4", 0.2 * erfcinv(0.4)),  # it moves the probe
        ("depth=0.05:0.9", "arrival=0.81", 0.9 * DEPTH_AT_THRESHOLD),  # no arrival at 0.9
        ({"D": (1e-7, 0.03)}, {"fields.u.mass": 0.1}, math.pi / 400),
        ("D=-0.02:0.02", "answers.arrival.value=0.5", 0.005 / erfcinv(0.2) ** 2),
    ],
)
def test_the_error_of_the_value_covers_the_exact_one(vary, until, exact):
    report = transportcli.seek(case(**WALL, cells=100), vary, until)
    assert_covers(report, exact, 0.03)
    assert codes(report) == ["search-runs-failed"] * ("-0.02" in str(vary))


def test_a_length_moves_a_grid_that_is_given_by_dx():
    keys = {"parameters": {"L": 1}, "x": [0, "L"], "dx": 0.02, "diffusion": 1, "source": "-u"}
    keys |= {"all": None, "left": 1, "right": "outflow", "end": None, "steady": True, "u": 0}
    report = transportcli.seek(case(**keys, frames=None), "L=0.5:4", "fields.u.min=0.25")
    assert_covers(report, math.acosh(4), 1e-3)
    assert report["overrides"]["grid.cells"] == [103]
    assert codes(report) == ["cell-width-adjusted"]


def test_a_peak_between_the_ends_gives_the_first_solution_and_names_the_other():
    keys = WALL | {"left": {"type": "dirichlet", "value": "t < 0.5"}, "cells": 100}
    report = transportcli.seek(case(**keys), "depth=0:0.6", "probes.p.u.final=0.15")
    exact = brentq(lambda x: erfc(x / 0.2) - erfc(x / 0.02**0.5) - 0.15, 0, 0.11)
    assert_covers(report, exact, 0.05)
    assert codes(report) == ["several-solutions"]


REACTOR = """
[units]
t = "h"
c = "mg/L"
[parameters]
half_life = "30 min"
[tables]
feed = "data/feed.csv"
[equation]
source = "feed(t) - log(2)/half_life*c"
[time]
end = 2
[initial]
c = 8
[output]
formats = ["csv"]
[expect]
"fields.c.max" = { value = 0.5, tolerance = 1e-3 }
"""


def test_units_are_converted_and_the_written_case_runs_by_itself(here):
    Path("data").mkdir()
    Path("data/feed.csv").write_text("t,feed\n0,0\n2,0\n")
    Path("tank.toml").write_text(REACTOR)
    words = ["--vary", "half_life=10 min:1d", "--until", "fields.c.max=2000 µg/L"]
    assert "at half_life = 1440 min" in cli("seek", "tank.toml", *words, "--out", "out").stdout
    report = json.loads(Path("out/seek.json").read_text())
    assert report["value"] == pytest.approx(1, rel=1e-4) and report["target"] == 2
    shutil.rmtree("data")
    shutil.move("out", "moved")
    assert cli_json("run", "moved/case.toml")["fields"]["c"]["max"] == pytest.approx(2, rel=1e-5)


def test_the_report_leads_with_the_value_until_another_run_replaces_it(here):
    Path("tank.toml").write_text(REACTOR.replace('["csv"]', '["npz", "html"]'))
    Path("data").mkdir()
    Path("data/feed.csv").write_text("t,feed\n0,0\n2,0\n")
    words = ["--vary", "half_life=10 min:1d", "--until", "fields.c.max=2"]
    cli("seek", "tank.toml", *words, "--out", "out")
    cli("plot", "out", "--out", "again", "--set", "output.formats=[html]")
    for folder in ("out", "again"):
        page = Path(folder, "report.html").read_text("utf-8")
        assert page.index("Found half_life") < page.index(">Answers<")
    cli("run", "tank.toml", "--out", "out", "--set", "expect=")
    assert "Found half_life" not in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("keys", "vary", "until", "words"),
    [
        ({}, "depth=0.1:0.2", "probes.p.u.final=0.9", "below the target"),
        ({"source": "-u"}, "D=0.001:0.1", "fields.u.budget.source=0.1", "but it passes -0.1."),
        ({"source": "-u"}, "D=0.001:0.1", "fields.u.budget.source=9", "below the target"),
        ({}, "depth=0.1:0.9", "arrival=3", "does not exist in this run"),
        ({}, "depth=0.8:0.9", "arrival=0.5", "No run gives a value"),
        ({}, "depth=0.1:0.2", "fields.u.max=1", "does not determine depth"),
        (
            {"left": {"type": "dirichlet", "value": "D > 0.013"}},
            "D=0.01:0.02",
            "fields.u.max=0.5",
            "jumps over the target at D = 0.013",
        ),
    ],
)
def test_no_solution_exits_with_1_and_gives_both_ends(here, keys, vary, until, words):
    write("a.toml", **WALL | keys, cells=20)
    shown = " ".join(
        cli("seek", "a.toml", "--vary", vary, "--until", until, status=1).stdout.split()
    )
    report = json.loads(Path("results/a/seek.json").read_text())
    name, ends = vary.split("=")
    assert words in shown and all(f"at {name} = {end}" in shown for end in ends.split(":"))
    assert [end["value"] for end in report["ends"]] == list(map(float, ends.split(":")))
    assert report["value"] is None and not Path("results/a/case.toml").exists()


def test_a_number_with_no_error_bar_gives_a_value_with_none():
    keys = {"parameters": {"v": 1}, "speed": "v", "dt": 0.01, "scheme": "upwind", "end": 0.1}
    report = transportcli.seek(case(**keys), "v=0.1:3", "stability.courant=0.45")
    assert report["value"] == pytest.approx(0.9, rel=1e-5) and report["value_error"] is None
    assert {"sought-result-without-error-bar", "search-runs-failed"} <= set(codes(report))


def test_the_suggested_cells_shrink_a_large_error():
    keys, goal = (
        WALL | {"cells": 14, "answers": None, "thresholds": None},
        ("D=0.001:0.05", "probes.p.u.final=0.2"),
    )
    coarse = transportcli.seek(case(**keys), *goal)
    assert "large-error" in codes(coarse) and "--tolerance" not in str(coarse["warnings"])
    (fix,) = (n["overrides"] for n in coarse["notices"] if n["code"] == "sought-value-uncertain")
    finer = transportcli.seek(case(**keys | {"cells": fix["grid.cells"]}), *goal)
    assert finer["value_error"] < coarse["value_error"] / 2


def test_the_suggested_cells_come_with_a_step_that_stays_stable():
    keys = WALL | {"cells": 14, "answers": None, "thresholds": None}
    keys |= {"scheme": "centred", "integrator": "euler", "dt": 0.125}
    report = transportcli.seek(case(**keys), "D=0.001:0.02", "probes.p.u.final=0.2")
    (fix,) = (n["overrides"] for n in report["notices"] if n["code"] == "sought-value-uncertain")
    assert fix == {"grid.cells": 28, "time.dt": 0.125 / 4}


@pytest.mark.parametrize(
    ("vary", "until", "words"),
    [
        ("clai=1:2", "peak=1", 'did you mean "clay"'),
        ("equation.speed=1:2", "peak=1", "define it there"),
        ("clay=1", "peak=1", "two ends"),
        ("clay=1:1", "peak=1", "equal"),
        ("clay=1:inf", "peak=1", "finite"),
        ("clay=1 h:2 h", "peak=1", "dimension"),
        ("clay=30:300 cm", "peak=1", "at both ends"),
        ("clay=1:2", "peak", "PATH=VALUE"),
        ("clay=1:2", "peak <= 1 µg/L", '--until "peak=1 µg/L"'),
        ("clay=1:2", "arrival>80", '--until "arrival=80"'),
        ("clay=1:2", "peek=1", 'did you mean "peak"'),
        ("clay=1:2", "probes.bass.c.peak=1", 'did you mean "probes.base.c.peak"'),
        ("clay=1:2", "peak=1 m", "dimension"),
        ("clay=1:2", "peak=high", "high"),
    ],
)
def test_mistakes_are_refused_before_any_run(here, monkeypatch, vary, until, words):
    monkeypatch.delattr(Evaluator, "evaluate")
    result = cli("seek", CASES / "liner.toml", "--vary", vary, "--until", until, status=2)
    assert words in result.stderr and not Path("results").exists()
