"""A resumed fit repeats no finished run, and ends as one that was never stopped."""

from pathlib import Path

import numpy as np
import pytest
from helpers import cli, cli_json, write

from transportcli.studies.fit.objective import RunCounter

LOG = Path("out/.unfinished-fit-runs/runs.jsonl")


class Killed(BaseException):
    """Ends a command with none of its handling of Ctrl-C."""


def measurements(rate):
    t = np.linspace(0.05, 0.95, 10)
    np.savetxt("data.csv", np.column_stack([t, 2 * np.exp(-rate * t) + 0.01 * np.sin(40 * t)]))


@pytest.fixture
def starts(here, monkeypatch):
    """Write a case. Count its solver runs, and raise `error` in place of run number `stop_at`."""
    measurements(1.5)
    keys = {"cells": 2, "all": "wall", "steps": 40, "integrator": "rk4", "formats": ["csv"]}
    keys |= {"u": "a", "source": "-k*u", "parameters": {"a": 1, "k": 1}, "fit": {"a": {}, "k": {}}}
    write("a.toml", **keys, tables={"data": "data.csv"}, observed=[{"table": "data", "at": 0.5}])
    state = {"count": 0, "stop_at": None, "error": KeyboardInterrupt}

    def start(self, *arguments, original=RunCounter.start):
        if state["count"] == state["stop_at"]:
            state["stop_at"] = None
            raise state["error"]
        state["count"] += 1
        return original(self, *arguments)

    monkeypatch.setattr(RunCounter, "start", start)
    return state


def test_a_fit_continues_after_ctrl_c_and_after_a_kill(starts):
    whole = cli_json("fit", "a.toml", "--out", "whole")
    starts |= {"count": 0, "stop_at": 5}
    assert "--resume" in cli("fit", "a.toml", "--out", "out", status=130).stderr
    starts |= {"stop_at": whole["runs"] - 1, "error": Killed}
    with pytest.raises(Killed):
        cli("fit", "a.toml", "--out", "out", "--resume")
    LOG.write_bytes(LOG.read_bytes() + b'["half a line')
    assert cli_json("fit", "a.toml", "--out", "out", "--resume") == whole
    assert starts["count"] == whole["runs"] and not LOG.parent.exists()
    assert Path("out/fit.png").read_bytes() == Path("whole/fit.png").read_bytes()


def test_a_changed_case_or_changed_data_are_refused(starts):
    starts |= {"stop_at": 3, "error": Killed}
    with pytest.raises(Killed):
        cli("fit", "a.toml", "--out", "out")
    words, log = ["fit", "a.toml", "--out", "out", "--resume"], LOG.read_bytes()
    assert "have changed" in cli(*words, "--set", "parameters.k=2", status=2).stderr
    measurements(3)
    assert "have changed" in cli(*words, status=2).stderr
    assert LOG.read_bytes() == log
    assert cli_json(*words[:-1])["parameters"]["k"]["value"] == pytest.approx(3, rel=0.02)
