"""What the commands print: its order, its digits, and the merging and wrapping of warnings."""

import json
import math
import re
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import cli, fixed, write

from transportcli.cli.wrapping import wrapped
from transportcli.notices import Notice
from transportcli.report.text.messages import merged
from transportcli.report.text.summary import format_run
from transportcli.report.wording import number, per_cent
from transportcli.results.summary import RunSummary

pytestmark = pytest.mark.usefixtures("here")
UNSTABLE = {"speed": 1, "scheme": "upwind", "cfl": 1.25, "end": 0.5}


def printed(*words, status=0, **keys):
    """The output of `run`, as one line."""
    done = cli("run", write("a.toml", formats=[], **keys), *words, status=status)
    return " ".join(done.stdout.split())


def stored():
    return json.loads(Path("results/a/summary.json").read_text())


def test_results_come_before_the_checks_and_the_method():
    text = printed(speed=1, scheme="upwind", cfl=0.5, probes={"p": 0.5})
    order = ["Results at t = 1", "u at p", "Checks", "stability", "accuracy", "mass", "Method"]
    assert sorted(order, key=text.index) == order
    assert "the time step is 50% of the limit of 0.02" in text
    assert "initial 0, final 0 (closes to round-off)" in text


def test_the_relative_error_is_the_damping_of_the_wave():
    """At Courant number 1/2, each step of upwind only multiplies the wave by cos(pi dx).

    The error is relative to the exact wave.
    """
    text = printed(speed=1, scheme="upwind", cfl=0.5)
    assert f"relative L1 error {1 - math.cos(math.pi / 50) ** 100:.0%}," in text


@pytest.mark.parametrize(("end", "opening"), [(0.5, "a UNSTABLE: "), (100, "a FAILED: ")])
def test_a_run_that_cannot_be_trusted_says_so_first(end, opening):
    text = printed(status=1, **UNSTABLE | {"end": end})
    assert text.startswith(opening) and not re.search(r"\b(ok|stable)\b", text)
    assert "1.25 times the limit of 0.02" in text


def test_an_interrupted_run_says_so_first_and_claims_no_accuracy():
    printed(speed=1)
    alert, results, checks, _ = format_run(
        replace(RunSummary.from_json(stored()), status="interrupted")
    )
    assert alert.text.startswith("INTERRUPTED") and results.title.startswith("Last values")
    assert "accuracy" not in [row.label for row in checks.rows]


def test_mass_that_the_advective_form_loses_is_shown():
    """With v = -x, the solution is u = 1. The inflow at x = 1 is not in the mass, which stays 1."""
    text = printed(speed="-x", form="advective", u=1, all=fixed(1))
    assert "final 1 (not accounted for: -1, or 100%; see" in text


def test_digits_tell_map_cells_apart_and_show_a_small_range():
    keys = {"x": [5400000, 5400001], "cells": 8, "points": "centres", "all": "outflow"}
    text = printed(u="293 + (x - 5400000)*0.008", diffusion=1e-30, **keys)
    assert "min 293.0005, max 293.0075 at x = 5400000.938" in text


def test_numbers_and_percentages():
    assert [number(x) for x in (86400, 1234567, -0.0, math.nan)] == ["86400", "1.235e+06", "0", "-"]
    assert [per_cent(x) for x in (0.000456, 0.0999, 0.256, 4)] == ["0.046%", "10%", "26%", "400%"]


def test_a_batch_counts_unstable_runs_and_gives_their_advice_once():
    keys = UNSTABLE | {"allow_unstable": True, "sweep": {"time.cfl": [0.5, 1.25, 1.5]}}
    done = cli("run", write("a.toml", formats=[], **keys))
    text = " ".join(done.stdout.split())
    assert (
        "3 runs: 1 stable, 2 unstable. 2 of 3 cannot be trusted." in text
        and "allow_unstable" in text
    )
    assert done.stderr.count("--set time.dt=0.02") == done.stderr.count("warning:") == 1
    assert "cfl=1.25: " in done.stderr and "cfl=1.5: " in done.stderr


def test_merging_keeps_each_finding_and_each_different_fix():
    def low(field, cells):
        message = f"{field} is low. Check where {field} is set. Use {cells} cells."
        return "", Notice("low", message, overrides={"grid.cells": cells}, values={"field": field})

    assert list(merged([low("a", 8), low("b", 8), low("a", 8), low("c", 9)])) == [
        "a is low.\nb is low.\nCheck where the field is set. Use 8 cells.",
        "c is low. Check where c is set. Use 9 cells.",
    ]
    many = [(f"run{k}", Notice("low", f"It is {k}. Refine.")) for k in range(9)]
    assert "for 6 runs" in next(merged(many)) and "run8: It is 8." in next(merged(many, True))


@pytest.mark.parametrize("width", [24, 40, 61, 80])
def test_wrapping_never_breaks_options(monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    options = '--set scheme.name=kurganov-tadmor --set "initial.u=1 + x" --set time.cfl='
    lines = wrapped(f"{'The step is too long. ' * 5}Try: {options}", first="warning: ", indent="  ")
    assert lines[-1].endswith(options) and max(map(len, lines[:-1])) <= width


def test_the_summary_has_each_warning_with_its_code_and_its_fix():
    printed(status=1, **UNSTABLE)
    document = stored()
    [notice], [text] = document["notices"], document["warnings"]
    fix = {"key": "time.dt", "overrides": {"time.dt": 0.02}}
    assert notice == {"code": "unstable", "message": text, **fix}
    summary = RunSummary.from_json(document)
    assert summary.to_json() == document and not summary.quantities
    assert summary.warnings[0].overrides == {"time.dt": 0.02}
