"""`run --open` and `run --watch`. No test starts a browser, or waits without a limit."""

import json
import os
import signal
import subprocess
import sys
import webbrowser
from pathlib import Path

import pytest
from helpers import COMMAND, cli, write

from transportcli.jobs import watch

PLAIN = {"speed": 1, "cells": 10, "end": 0.1, "formats": ["csv"]}


@pytest.fixture(autouse=True)
def opened(here, monkeypatch):
    """The addresses that a browser was asked to open."""
    addresses = []
    monkeypatch.setattr(webbrowser, "get", lambda: webbrowser.BaseBrowser("graphical"))
    monkeypatch.setattr(webbrowser, "open", lambda address: not addresses.append(address))
    return addresses


@pytest.fixture
def between_runs(monkeypatch):
    """Make one edit each time that the command waits, and press Ctrl-C when none is left."""

    def install(*edits):
        remaining = list(edits)

        def prompts(_):
            yield None  # Nothing may have changed yet, whatever the run wrote.
            if remaining:
                remaining.pop(0)()
                yield None
            raise KeyboardInterrupt

        monkeypatch.setattr(watch.InputWatcher, "_prompts", prompts)
        monkeypatch.setattr(watch, "_SETTLING_TIME", 0)

    return install


def maxima(stdout):
    documents = json.loads("[" + stdout.replace("}\n{", "},{") + "]")
    return [document["fields"]["u"]["max"] for document in documents]


def constant_table(path, value):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(f"x,u\n0,{value}\n1,{value}\n")


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"formats": ["png", "html"]}, "report.html"),
        ({"formats": ["csv", "svg"]}, "solution.svg"),
        ({"sweep": {"equation.speed": [1, 2]}}, "overview.png"),
    ],
)
def test_open_prefers_the_report_to_a_picture(opened, keys, name):
    cli("run", write("a.toml", **PLAIN | keys), "--open", "--out", "my results")
    assert opened == [Path("my results", name).resolve().as_uri()]


def test_open_says_why_it_opens_nothing(opened, monkeypatch):
    assert "nothing to open" in cli("run", write("a.toml", **PLAIN), "--open").stderr
    monkeypatch.setattr(webbrowser, "get", lambda: webbrowser.BaseBrowser("lynx"))
    monkeypatch.delenv("BROWSER", raising=False)
    result = cli("run", "a.toml", "--open", "--set", "output.formats=[svg]")
    assert "No web browser" in result.stderr and "solution.svg" in result.stderr
    assert opened == []


def test_watch_survives_mistakes_and_follows_new_tables(between_runs):
    between_runs(
        lambda: Path("a.toml").write_text("[equation"),
        lambda: write("a.toml", **PLAIN, u="start(x)", tables={"start": "data/start.csv"}),
        lambda: constant_table("data/start.csv", 2),
        lambda: constant_table("data/start.csv", 30),
        lambda: Path("unrelated.toml").write_text(""),
    )
    result = cli("run", write("a.toml", **PLAIN, u=1), "--watch", "--json", "--resume", status=130)
    assert maxima(result.stdout) == pytest.approx([1, 2, 30])
    errors = [line for line in result.stderr.splitlines() if line.startswith("error")]
    assert len(errors) == 2 and "data/start.csv" in errors[1]


def test_watch_finds_a_new_case_in_a_folder(between_runs):
    Path("cases").mkdir()
    between_runs(lambda: write("cases/a.toml", **PLAIN), lambda: write("cases/b.toml", **PLAIN))
    cli("run", "cases", "--watch", status=130)
    assert len(json.loads(Path("results/batch.json").read_text())["runs"]) == 2


def test_a_run_that_rewrites_its_own_case_does_not_start_another(between_runs):
    cli("run", write("a.toml", **PLAIN, u=1), "--out", "out")
    between_runs()
    result = cli("run", "out/case.toml", "--out", "out", "--watch", "--json", status=130)
    assert maxima(result.stdout) == pytest.approx([1])


def test_a_save_during_a_run_is_not_missed():
    watcher = watch.InputWatcher([write("a.toml", **PLAIN)], [])
    write("a.toml", **PLAIN, title="changed")
    assert list(watcher._changes()) == [Path("a.toml")]


def test_watch_opens_only_once(opened, between_runs):
    keys = PLAIN | {"formats": ["svg"]}
    between_runs(lambda: write("a.toml", **keys, u=1), lambda: write("a.toml", **keys, u=20))
    result = cli("run", write("a.toml", speed="?"), "--watch", "--open", "--json", status=130)
    assert maxima(result.stdout) == pytest.approx([1, 20]) and len(opened) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
def test_a_real_process_sees_saves_by_rename_and_ends_on_ctrl_c():
    # The alarm outlives `exec`, and ends the process even if this test does not.
    launcher = "import os, signal, sys; signal.alarm(120); os.execv(sys.argv[1], sys.argv[1:])"
    words = [*COMMAND, "run", write("a.toml", **PLAIN, u=1), "--watch", "--json", "--out", "."]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", launcher, *words], **pipes) as process:
        for value in (2, 3, None):
            assert any("Watching" in line for line in process.stderr)
            if value:
                write("a.toml~", **PLAIN, u=value).replace("a.toml")
        os.kill(process.pid, signal.SIGINT)
        stdout, stderr = process.communicate()
    assert process.returncode == 130 and "Traceback" not in stderr
    assert maxima(stdout) == pytest.approx([1, 2, 3])
