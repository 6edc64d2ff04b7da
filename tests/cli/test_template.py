"""The commented case that `new` writes when it is given no name."""

import math
import re
import tomllib
from pathlib import Path

import pytest
from helpers import CASES, cli, cli_json

import transportcli
from transportcli.jobs.examples import copy_case

pytestmark = pytest.mark.usefixtures("here")


def test_the_template_runs_without_a_warning():
    assert "run case.toml" in cli("new").stdout
    summary = cli_json("run", "case.toml", "--set", "output.formats=[]")
    assert summary["passed"] and summary["warnings"] == []
    # A Gaussian exp(-a x^2) has the height 1/sqrt(1 + 4 a D t).
    assert summary["fields"]["u"]["max"] == pytest.approx(1 / math.sqrt(1.8), rel=0.01)


def test_the_template_overwrites_nothing():
    Path("case.toml").write_text("mine")
    assert "exists" in cli("new", status=2).stderr
    assert Path("case.toml").read_text() == "mine"
    cli("new", "--out", "other.toml")
    cli("new", "--out", "folder")
    assert Path("other.toml").read_bytes() == Path("folder/case.toml").read_bytes()


@pytest.mark.parametrize(
    "changes",
    [
        ["equation.speed=", "equation.flux=u^2/2"],
        ["equation.source=-0.1*u", "scheme.name=upwind"],
        ["grid.y=[0, 5]", "equation.speed=[1, 0]", "output.probes.sensor=[6, 2.5]"],
    ],
)
def test_the_changes_that_its_comments_suggest_are_valid(changes):
    cli("new")
    assert transportcli.check_cfl(transportcli.load("case.toml", changes))["stable"]


@pytest.mark.parametrize("path", sorted(CASES.glob("*.toml")), ids=lambda path: path.stem)
def test_a_copy_of_an_example_has_its_checks_turned_off(path, tmp_path):
    original = tomllib.loads(path.read_text("utf-8"))
    copy = copy_case(path.stem, tmp_path)[0].read_text("utf-8")
    assert tomllib.loads(copy) == {k: v for k, v in original.items() if not k.startswith("expect")}
    case, _, checks = copy.partition("remove the first # of each line.")
    assert tomllib.loads(case + re.sub(r"(?m)^# ", "", checks)) == original
