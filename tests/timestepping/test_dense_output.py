"""A reactor on LSODA, whose output is read from long steps."""

from pathlib import Path

import numpy as np
import pytest

import transportcli
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.run import Job, execute
from transportcli.kernels.backend import Backend
from transportcli.timestepping import scipy_ivp

CHAIN = """
equation.source = { u = "-1000*u", w = "1000*u - w + (t > 1)" }
initial = { u = 1, w = 0 }
time.end = 3
output = { times = [0.7001, 2.5], formats = ["csv"] }
"""
FINAL = 1000 / 999 * np.exp(-3) + 1 - np.exp(-2)


def load(tmp_path, text):
    (tmp_path / "case.toml").write_text(text)
    return transportcli.load(tmp_path / "case.toml", {"output.estimate": False})


def test_a_stiff_chain_with_a_jump_meets_its_tolerance_in_few_steps(tmp_path):
    summary = transportcli.solve(load(tmp_path, CHAIN)).summary
    assert summary["probes"]["reactor"]["w"]["final"] == pytest.approx(FINAL, 1e-7)
    assert abs(summary["fields"]["w"]["budget"]["residual"]) < 1e-6
    assert summary["steps"] < 500  # fewer than the intervals of its output


@pytest.mark.parametrize("ahead", [1000, 20])
def test_a_resumed_run_is_bit_identical(tmp_path, monkeypatch, ahead):
    monkeypatch.setattr(scipy_ivp, "_MAX_AHEAD", ahead)
    source = load(tmp_path, CHAIN).source

    def run(folder, stop_at=2, resume=False):
        stop = InterruptGuard()

        def progress(fraction):
            stop.requested = fraction > stop_at

        return execute(Job(source, Path(tmp_path, folder), Backend(), resume), stop, progress)

    whole = run("whole")
    assert run("parts", 0.2).status == run("parts", 0.6, True).status == "interrupted"
    resumed = run("parts", resume=True)
    assert resumed.to_json() | {"seconds": 0} == whole.to_json() | {"seconds": 0}
    assert resumed.probes["reactor"]["w"].final == pytest.approx(FINAL, 1e-6)


def test_a_solution_that_blows_up_is_followed_until_it_does(tmp_path):
    """u = 1/(1 - t)."""
    case = load(tmp_path, 'equation.source = "u^2"\ninitial.u = 1\ntime.end = 2')
    summary = transportcli.solve(case).summary
    assert summary["status"] != "ok"
    assert summary["time"] == pytest.approx(1, abs=0.005)
