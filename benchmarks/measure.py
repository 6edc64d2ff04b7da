"""Timing helpers, and the rows of the benchmark tables."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

import transportcli

HERE = Path(__file__).parent
SHIPPED = HERE.parent / "cases"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}

clock = time.perf_counter


class InvalidRun(Exception):
    """A run failed or gave a wrong result, so its time is not reported."""


class Row(NamedTuple):
    """A table row. The target is that `figure` lies within `low` and `high`."""

    name: str
    work: str
    ours: str
    theirs: str
    figure: float | None = None
    low: float | None = None
    high: float | None = None

    @property
    def missed(self):
        if self.low is not None:
            return not self.figure >= self.low
        return self.high is not None and not self.figure <= self.high

    @property
    def cells(self):
        figure = "" if self.figure is None else f"{self.figure:.3g}"
        bounds = [f"{s} {b:g}" for s, b in (("≥", self.low), ("≤", self.high)) if b is not None]
        verdict = "MISSED" if self.missed else "met" * len(bounds)
        return [*self[:4], figure, "".join(bounds), verdict]


def require(what, size, limit):
    """Raise InvalidRun unless `size` is at most `limit`."""
    if not size <= limit:
        raise InvalidRun(f"{what} is {size:.1e}, and should be below {limit:.1e}")


def rel_diff(ours, theirs):
    """The relative difference in the maximum norm."""
    return abs(ours - theirs).max() / abs(theirs).max()


def case_file(case):
    return case if isinstance(case, Path) else HERE / "cases" / f"{case}.toml"


def solve(case, changes, backend="compiled", threads=1):
    loaded = transportcli.load(case_file(case), changes | {"output.estimate": False})
    return transportcli.solve(loaded, backend=backend, threads=threads)


def command(case, out, *sets, verb="run", estimate=False):
    sets = [*sets, *([] if estimate else ["output.estimate=false"])]
    options = [word for item in sets for word in ("--set", item)]
    return ["-m", "transportcli", verb, case_file(case), "--out", out, "--threads", 1, *options]


def script(name, *arguments):
    return [HERE / "scripts" / f"{name}.py", *arguments]


def process(argv, **environment):
    """Run Python with these arguments, and return the wall-clock seconds."""
    began = clock()
    done = subprocess.run(
        [sys.executable, *map(str, argv)],
        capture_output=True,
        env=os.environ | ONE_THREAD | environment,
        encoding="utf-8",
    )
    if done.returncode:
        raise InvalidRun(f"exit status {done.returncode}: {(done.stderr or done.stdout)[-400:]}")
    return clock() - began


def peak_memory(argv):
    """Run Python with these arguments, and return its largest resident size in bytes."""
    probe = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], capture_output=True, check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    line = [sys.executable, "-c", probe, sys.executable, *map(str, argv)]
    return (1 if sys.platform == "darwin" else 1024) * int(subprocess.check_output(line))


def interleave(first, second, pairs):
    """Alternate two measurements, since a machine's speed drifts.

    Return the median of each, and of their ratio.
    """
    samples = [(first(), second()) for _ in range(pairs)]
    return *map(median, zip(*samples, strict=True)), median(a / b for a, b in samples)


def time_pair(first, second, pairs):
    """Time two processes alternately. The median discounts the run that fills the kernel cache."""
    return interleave(lambda: process(first), lambda: process(second), pairs)


def final(out, field="u"):
    with np.load(out / "solution.npz") as stored:
        return stored[field][-1]


def summary(out):
    return json.loads((out / "summary.json").read_text("utf-8"))
