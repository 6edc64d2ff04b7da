"""Scaling of time and memory with the size of a case."""

from importlib.util import find_spec

import numpy as np
from measure import Row, clock, command, interleave, peak_memory, solve

TITLE = "Growth: time for ten times the size, and peak memory in states"
HEADINGS = ["", "work", "large", "small", "ratio", "target", ""]


def tenfold(work, seconds, small, large, pairs=1):
    """The ratio of the times for a large case and one a tenth of its size, after a warm-up."""
    seconds(small)
    more, less, ratio = interleave(lambda: seconds(large), lambda: seconds(small), pairs)
    return Row("time", work, f"{more:.3f} s", f"{less:.3f} s", ratio, high=15)


def cells(scratch):
    slow = {"time.dt": 1e-4, "time.end": 0.02}
    for work, case, changes, small, large, pairs in (
        ("explicit, 1e7 cells", "advection", {}, 10**6, 10**7, 3),
        ("explicit, 3162²", "pollutant", slow, 1000, 3162, 1),
        ("implicit, 1e6 cells", "implicit", {}, 10**5, 10**6, 1),
        ("implicit, 632²", "heat", {}, 200, 632, 1),
        ("implicit, 86³", "heat-3d", {}, 40, 86, 1),
    ):

        def seconds(count, case=case, changes=changes):
            return solve(case, changes | {"grid.cells": count}).summary["seconds"]

        yield tenfold(work, seconds, small, large, pairs)


def _total_seconds(path):
    began = clock()
    solve(path, {}, "auto")
    return clock() - began


def inputs(scratch):
    line = "grid = { x = [0, 1], cells = 200 }\ntime = { end = 1 }\n"
    path = scratch / "case.toml"

    def rows(count):
        times = np.linspace(0, 1, count)
        np.savetxt(scratch / "inlet.csv", np.c_[times, 1 + np.sin(40 * times)], delimiter=",")
        path.write_text(
            f'{line}tables = {{ inlet = "inlet.csv" }}\n'
            "equation = { speed = 1, diffusion = 1e-3 }\n"
            'initial = { u = 0 }\n[boundary]\nright = "outflow"\n'
            'left = { type = "dirichlet", value = "inlet(t)" }\n'
        )
        return _total_seconds(path)

    def fields(count):
        chain = ", ".join(f'c{k} = "c{k - 1} - c{k}"' for k in range(1, count))
        initial = "".join(f'c{k} = "exp(-99*(x - 0.5)^2)"\n' for k in range(count))
        path.write_text(
            f'{line}boundary = {{ all = "wall" }}\n[initial]\n{initial}'
            f'[equation]\nspeed = 0.1\ndiffusion = 1e-3\nsource = {{ c0 = "-c0", {chain} }}\n'
        )
        return _total_seconds(path)

    yield tenfold("an inlet of 40,000 rows", rows, 4000, 40_000)
    yield tenfold("a chain of 60 fields", fields, 6, 60)


def memory(scratch):
    """Peak memory per cell, as a multiple of one float64 state."""
    if find_spec("resource") is None:
        yield Row("peak", "skipped: this system does not report it", "", "")
        return
    for case, scheme, counts, dimension in (
        ("advection", "upwind", (1000, 8_000_000), 1),
        ("burgers", "weno5", (1000, 8_000_000), 1),
        ("pollutant", "upwind", (30, 2800), 2),
        ("pollutant-3d", "upwind", (10, 200), 3),
    ):
        peaks = []
        for count in counts:
            sets = [f"grid.cells={count}", f"scheme.name={scheme}", "output.frames=10"]
            sets += ["parameters.steps=40", "output.formats=[npz]"]
            sets += ["time.dt=1e-4", "time.end=0.004"] if dimension > 1 else []
            argv = [*command(case, scratch / "memory", *sets), "--backend", "compiled"]
            peaks.append(peak_memory(argv))
        states = (peaks[1] - peaks[0]) / (8 * (counts[1] ** dimension - counts[0] ** dimension))
        sizes = (f"{peak / 1e6:.0f} MB" for peak in reversed(peaks))
        yield Row("peak", f"{scheme}, {dimension}D, 8e6 cells", *sizes, states, high=8)


PARTS = {"cells": cells, "inputs": inputs, "memory": memory}
