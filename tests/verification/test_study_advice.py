"""The advice in a warning about accuracy must work for the command that prints it."""

import shlex
from pathlib import Path

import pytest
from helpers import cli, fixed, write

COLUMN = {"speed": 1, "diffusion": "D", "parameters": {"D": 0.004}, "u": 0, "right": "outflow"}
COLUMN |= {"left": fixed("exp(-((t - 0.2)/0.04)^2)"), "end": 0.8, "cells": 30, "estimate": True}
COLUMN |= {"probes": {"p": 0.5}, "answers": {"a": "probes.p.u.peak"}, "formats": ["npz"]}


def advice(*arguments):
    return " ".join(cli(*arguments).stderr.split())


@pytest.mark.usefixtures("here")
def test_compare_suggests_only_options_that_it_has():
    command = ["compare", write("case.toml", **COLUMN), "--schemes", "upwind,weno5"]
    text = advice(*command)
    assert "--tolerance" not in text and "more accurate method" not in text
    options = text.rpartition("Repeat the comparison with a finer resolution: ")[2]
    cli(*command, *shlex.split(options.partition(" warning")[0]))


@pytest.mark.usefixtures("here")
def test_fit_suggests_only_options_that_it_has():
    Path("data.csv").write_text("t,u\n0.6,0.1\n0.7,0.3\n0.8,0.12\n")
    keys = {"tables": {"data": "data.csv"}, "observed": [{"table": "data", "at": 0.5}]}
    keys |= {"fit": {"D": {"min": 1e-4, "max": 0.1}}}
    text = advice("fit", write("case.toml", **COLUMN, **keys))
    assert "Repeat the fit with a finer resolution: --set grid.cells" in text
    assert "--tolerance" not in text
