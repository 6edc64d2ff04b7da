"""An ensemble gives the same files on any workers, and after any interruption."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from helpers import COMMAND, cli, contents, write

from transportcli.studies.ensemble.members import MemberRunner
from transportcli.studies.evaluation import Evaluator

pytestmark = pytest.mark.usefixtures("here")
KEYS = {"speed": "v", "diffusion": "D", "cells": 20, "u": "exp(-50*(x - 0.3)^2)", "end": 0.3}
KEYS |= {"probes": {"p": 0.6}, "thresholds": {"u": 0.5}, "formats": ["npz"]}
KEYS["parameters"] = {"v": 1, "D": 0.01}
KEYS["uncertain"] = {
    "v": {"distribution": "uniform", "min": 0.5, "max": 1.5},
    "D": {"distribution": "normal", "mean": 0.02, "sd": 0.01},  # A few members fail.
}
WORDS = ["ensemble", "a.toml", "--samples", "256"]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    cli("ensemble", write(folder / "a.toml", **KEYS), *WORDS[2:], "--out", folder / "out")
    assert 0 < json.loads((folder / "out/ensemble.json").read_text())["failed"] < 13
    return contents(folder / "out")


def started(*options):
    """Start the command, and wait until its first chunk is in the checkpoint."""
    write("a.toml", **KEYS)
    process = subprocess.Popen([*COMMAND, *WORDS, *options], stdout=subprocess.DEVNULL)
    while not Path("results/a/.unfinished-ensemble/state.bin").exists():
        assert process.poll() is None
        time.sleep(0.005)
    return process


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
def test_resuming_after_a_kill_gives_the_same_files(serial):
    process = started()
    process.kill()
    assert process.wait() == -signal.SIGKILL
    for change in (["--seed", 1], ["--samples", 64], ["--set", "grid.cells=21"]):
        name = "case" if change[0] == "--set" else change[0]
        assert f"a different {name}" in cli(*WORDS, *change, "--resume", status=2).stderr
    assert "members have run already" in cli(*WORDS, "--resume").stderr
    assert contents("results/a") == serial
    assert "finished already" in cli(*WORDS, "--resume").stderr
    assert len(list(Path("results/a").iterdir())) == len(serial) == 3


def test_ctrl_c_loses_only_the_chunk_in_progress_and_damage_is_noticed(monkeypatch):
    def run(self, chunk, poll):
        ran.append(int(chunk.members[0]))
        if len(ran) in (3, 5):
            signal.raise_signal(signal.SIGINT)
        return original(self, chunk, poll)

    ran, original, words = [], MemberRunner.run, [*WORDS[:3], 8, "--resume"]
    monkeypatch.setattr(MemberRunner, "run", run)
    monkeypatch.setattr(Evaluator, "chunk_size", 2)
    write("a.toml", **KEYS)
    assert "after 4 of 8 members" in cli(*words, status=130).stderr
    assert "after 6 of 8 members" in cli(*words, status=130).stderr
    assert ran == [0, 2, 4, 4, 6]
    log = Path("results/a/.unfinished-ensemble/chunks.log")
    log.write_bytes(log.read_bytes()[:-9] + b"not these")
    assert "damaged" in cli(*words).stderr
    assert ran[5:] == [0, 2, 4, 6]


def test_local_processes_give_the_same_files_although_one_is_killed(serial):
    process = started("--jobs", "2")
    children = psutil.Process(process.pid).children()
    next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
    assert process.wait(100) == 0
    assert contents("results/a") == serial


def test_a_dask_cluster_gives_the_same_files_although_a_worker_is_killed(serial):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=False, **options) as local, Client(local) as client:
        words = [sys.executable, "-m", "dask", "worker", local.scheduler_address, "--no-nanny"]
        words += ["--host", "127.0.0.1", "--nthreads", "1", "--lifetime", "120s", "--no-dashboard"]
        words += ["--dashboard-address", "127.0.0.1:0", "--death-timeout", "60"]
        workers = [subprocess.Popen(words, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=60)
            process = started("--scheduler", local.scheduler_address)
            workers[0].kill()
            assert not Path("results/a/ensemble.json").exists()
            assert process.wait(100) == 0
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert contents("results/a") == serial
