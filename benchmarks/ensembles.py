"""Ensembles: against a SciPy script, on two processes and two Dask workers, and their memory."""

import json
from importlib.util import find_spec

import numpy as np
from answers import row
from measure import Row, case_file, peak_memory, process, require, script, time_pair

TITLE = "Ensembles: whole processes"
HEADINGS = ["", "work", "ours", "beside", "ratio", "target", ""]
FEW, MANY = 2048, 20_000  # samples
# The 5%, 50% and 95% quantiles of the peak, from the solution of Ogata and Banks.
EXACT = np.array([0.1477, 0.3151, 0.5112])
UNCERTAIN = """answers = { peak = "probes.well.u.peak" }

[uncertain]
D = { distribution = "lognormal", median = 0.5, factor = 3 }
k = { distribution = "lognormal", median = 0.01, factor = 3 }
"""


def ensemble(scratch, samples, out="ours", *options):
    path = scratch / "pulse.toml"
    path.write_text(case_file("pulse").read_text() + UNCERTAIN)  # The case ends with [output].
    options = ["--samples", samples, "--out", scratch / out, "--threads", 1, *options]
    return ["-m", "transportcli", "ensemble", path, *options]


def against_script(scratch):
    times = time_pair(ensemble(scratch, FEW), script("pulse_ensemble", scratch, FEW), 3)
    peak = json.loads((scratch / "ours" / "ensemble.json").read_text("utf-8"))["answers"]["peak"]
    ours, theirs = (
        abs(quantiles / EXACT - 1).max()
        for quantiles in (
            [peak[p] for p in ("p05", "p50", "p95")],
            np.load(scratch / "quantiles.npy"),
        )
    )
    require("the error of the script's quantiles", theirs, 0.02)
    yield row("E1", f"{FEW} members of a pulse", "SciPy", times, 1)
    yield Row(
        "", "its quantiles: error in %", f"{ours:.2%}", f"SciPy {theirs:.2%}", 100 * ours, high=1
    )


def on_workers(scratch):
    alone = process(ensemble(scratch, MANY))

    def compared(work, *options):
        seconds = process(ensemble(scratch, MANY, work, *options))
        tables = {(scratch / out / "samples.csv").read_bytes() for out in ("ours", work)}
        require("the number of tables of samples that differ", len(tables) - 1, 0)
        beside = f"one {alone:.1f} s"
        return Row(
            "E2", f"{MANY:,} on {work}", f"{seconds:.1f} s", beside, alone / seconds, low=1.7
        )

    yield compared("2 processes", "--jobs", 2)
    if find_spec("distributed") is None:
        yield Row("E2", "skipped: Dask is not installed", "", "")
        return
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield compared("2 Dask workers", "--scheduler", cluster.scheduler_address)


def memory(scratch):
    """The growth of the peak memory, in bytes for each sample. A row of the table takes 24."""
    if find_spec("resource") is None:
        yield Row("E2", "skipped: this system does not report it", "", "")
        return
    few, many = (peak_memory(ensemble(scratch, samples)) for samples in (FEW, MANY))
    sizes = f"{many / 1e6:.0f} MB", f"{FEW}: {few / 1e6:.0f} MB"
    yield Row("E2", "memory: bytes for each more", *sizes, (many - few) / (MANY - FEW), high=1000)


PARTS = {"E1": against_script, "E2": on_workers, "E2-memory": memory}
