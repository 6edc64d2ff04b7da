"""`run --tolerance`, and how estimates reach the terminal and the files."""

from pathlib import Path

import numpy as np
import pytest
from helpers import case, cli, cli_json, contents, write

from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.run import Job, execute
from transportcli.kernels.backend import Backend
from transportcli.model.plot_options import PlotOptions
from transportcli.report.wording import with_error
from transportcli.studies.auto_refine import Tolerance

pytestmark = pytest.mark.usefixtures("here")
# Along the flow du/dt = -u^2, which has a solution that the program does not know.
KEYS = {"speed": 1, "source": "-u^2", "u": "1.5 + sin(2*pi*x)", "scheme": "upwind"}
KEYS |= {"estimate": None, "formats": ["csv", "npz"]}


def true_error(folder):
    table = np.genfromtxt(Path(folder, "solution.csv"), delimiter=",", names=True)
    start = 1.5 + np.sin(2 * np.pi * table["x"])
    return abs(table["u"] - start / (1 + start)).max()


def test_the_run_that_is_written_meets_the_tolerance_and_can_be_repeated():
    write("a.toml", **KEYS, cells=None)
    cli("run", "a.toml", status=2)
    shown = cli("run", "a.toml", "--tolerance", "2e-3")
    assert "2e-3 is met: the maximum error" in shown.stdout and "Trying" in shown.stderr
    assert 2e-4 < true_error("results/a") < 2e-3
    cli("run", "results/a/case.toml", "--out", "again")
    assert contents("again", "*.csv") == contents("results/a", "*.csv")
    assert "skipped" in cli("run", "a.toml", "--tolerance", "2e-3", "--resume").stderr
    assert "changed" in cli("run", "a.toml", "--tolerance", "1e-3", "--resume", status=2).stderr


def test_a_tolerance_that_costs_too_much_saves_the_best_run_and_fails(monkeypatch):
    monkeypatch.setenv("TRANSPORTCLI_MAX_WORK", "1e7")
    result = cli_json("run", write("a.toml", **KEYS), "--tolerance", "1e-7", status=1)["tolerance"]
    assert not result["met"] and result["needs"]["cells"][0] > 1e5
    assert true_error("results/a") == pytest.approx(result["error"], rel=0.5)


@pytest.mark.parametrize("args", ["--norm l1", "--tolerance 0", "--tolerance 0,1"])
def test_an_invalid_tolerance_is_rejected(args):
    assert "--tolerance" in cli("run", write("a.toml"), *args.split(), status=2).stderr


def test_refinement_resumes_between_runs_and_within_one():
    def refine(out, stop_at=None, between=False):
        job = Job(case(**KEYS).source, Path(out), Backend(), True, tolerance=Tolerance.read("2e-3"))
        stop = InterruptGuard()

        def progress(fraction):
            stop.requested |= stop_at is not None and fraction > stop_at

        return execute(
            job, stop, progress, note=lambda _: setattr(stop, "requested", between)
        ).to_json()

    whole = refine("whole")
    assert refine("parts", between=True)["status"] == "interrupted"
    within = refine("parts", stop_at=0.3)
    assert within["status"] == "interrupted" and within["grid"]["cells"][0] > 50
    assert refine("parts")["tolerance"] == whole["tolerance"]
    assert contents("parts", "*.csv", "*.npz") == contents("whole", "*.csv", "*.npz")


def test_the_band_of_the_estimate_is_stored_and_drawn_again():
    assert "estimated from other grids" in cli("run", write("a.toml", **KEYS)).stdout
    with np.load("results/a/pictures.npz") as saved:
        assert saved["error u"].max() == pytest.approx(true_error("results/a"), rel=0.5)
    cli("plot", "results/a", "--set", "output.formats=svg")
    assert "estimated error" in Path("results/a/solution.svg").read_text()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (4.2991, 0.243, "4.30 +/- 0.24"),
        (123456.0, 2345, "123500 +/- 2300"),
        (-0.001, 0.9996, "0.0 +/- 1.0"),
        (4.2991e-9, 2.43e-10, "(4.30 +/- 0.24)e-09"),
        (0.2e-31, 2.7e-31, "0 +/- 3e-31"),
        (4.2991, 1e-12, "4.2991"),
    ],
)
def test_a_value_is_rounded_to_match_its_error(value, error, text):
    assert with_error(PlotOptions(), "u", value, error) == text
