"""transportcli beside its peers. Give names, as "W2 memory", to run only those parts."""

import compileall
import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import peers

import transportcli

HERE = Path(__file__).parent
PAIRS = 7


class Workload(NamedTuple):
    name: str
    case: str
    changes: dict
    package: str
    peer: object
    target: float
    agreement: float = 1e-11  # between the two results, relative to the largest value
    threads: int = 1


SMALL = {"grid.cells": 16384, "parameters.steps": 20000}
TAILS = {"initial.u": "exp(-4000*(x - 0.5)^2)"}
WENO = {"scheme.name": "weno5", "grid.cells": 20000, "parameters.steps": 200}
WORKLOADS = [
    Workload("W2 1e6 cells", "advection", {}, "devito", peers.devito_advection, 1),
    Workload("W2 16384 cells", "advection", SMALL, "devito", peers.devito_advection, 1),
    Workload("W2 Gaussian", "advection", TAILS, "devito", peers.devito_advection, 1),
    Workload("W3a limited", "burgers", {}, "clawpack", peers.pyclaw_classic, 25, 1e-8),
    Workload("W3b WENO", "burgers", WENO, "clawpack", peers.sharpclaw, 10, 1e-8),
    Workload("W4 2D", "pollutant", {}, "devito", peers.devito_pollutant, 1.5),
    Workload("W4 2 threads", "pollutant", {}, "devito", peers.devito_pollutant, 1.5, threads=2),
    Workload("W5 implicit", "implicit", {}, "fipy", peers.fipy_implicit, 50, 1e-8),
    Workload("W6 3D", "pollutant-3d", {}, "devito", peers.devito_pollutant, 1),
]


def solve(case, changes, backend="compiled", threads=1):
    loaded = transportcli.load(HERE / "cases" / f"{case}.toml", changes)
    return transportcli.solve(loaded, backend=backend, threads=threads)


def verdict(met):
    return "met" if met else "MISSED"


def bandwidth():
    """Bytes read and written each second, in a copy that no cache holds."""
    source, target, best = np.ones(40_000_000), np.ones(40_000_000), np.inf
    for _ in range(5):
        began = time.perf_counter()
        np.copyto(target, source)
        best = min(best, time.perf_counter() - began)
    return 2 * source.nbytes / best


def throughput(workloads):
    limit = bandwidth()
    print(f"Million cell updates a second. Memory copies at {limit / 1e9:.1f} GB/s; the share")
    print("counts 16 bytes an update, so above 100% the steps stayed in cache.")
    print(f"{'':15}{'ours':>6}{'peer':>8} {'':9}{'ratio':>6}{'target':>7}{'share':>7}{'gap':>8}")
    for one in workloads:
        if find_spec(one.package) is None:
            print(f"{one.name:15}skipped: {one.package} is not installed")
            continue
        result = solve(one.case, one.changes, threads=one.threads)
        (start, end), steps = result.fields["u"], result.summary["steps"]
        peer = one.peer(start, steps, one.threads)
        gap = abs(peer()[1] - end).max() / abs(end).max()
        if not gap < one.agreement:
            sys.exit(f"{one.name}: the results differ by {gap:.1e}, so no time counts")
        pairs = [
            (solve(one.case, one.changes, threads=one.threads).summary["seconds"], peer()[0])
            for _ in range(PAIRS if end.ndim < 3 else 3)
        ]
        ours, theirs = (end.size * steps / median(times) for times in zip(*pairs, strict=True))
        ratio = median(b / a for a, b in pairs)
        print(
            f"{one.name:15}{ours / 1e6:6.0f}{theirs / 1e6:8.1f} {one.package:9}{ratio:6.2f}"
            f"{one.target:7g}{16 * ours / limit:7.0%}{gap:8.0e} {verdict(ratio >= one.target)}"
        )


def process(*arguments, **environment):
    """The seconds that a whole process takes."""
    began = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - began


def command(case, out, *sets):
    options = [word for one in sets for word in ("--set", one)]
    return ["-m", "transportcli", "run", HERE / "cases" / f"{case}.toml", "--out", out, *options]


def waits(scratch):
    for name, formats, extra, target in (
        ("W1 data only", "[csv,npz]", [], 3.5),
        ("W1g pictures", "[csv,npz,png,gif]", ["pictures"], 0.5),
    ):
        ours = command("classroom", scratch / "ours", f"output.formats={formats}")
        script = [HERE / "scripts" / "classroom.py", scratch, *extra]
        pairs = [(process(*ours), process(*script)) for _ in range(PAIRS + 1)][1:]
        mine, theirs = (np.load(out / "solution.npz")["u"] for out in (scratch / "ours", scratch))
        np.testing.assert_allclose(mine, theirs, atol=1e-13)
        ratio = median(a / b for a, b in pairs)
        a, b = map(median, zip(*pairs, strict=True))
        print(
            f"{name:15}{a:.2f} s, a script {b:.2f} s: {ratio:.2f} of its time; "
            f"target at most {target} {verdict(ratio <= target)}"
        )
    for words in (["--help"], ["check-cfl", HERE / "cases" / "classroom.toml"]):
        seconds = median(process("-m", "transportcli", *words) for _ in range(5))
        print(f"{words[0]:15}{seconds:.2f} s")


def scaling(scratch):
    def seconds(case, changes, backend="compiled"):
        return median(solve(case, changes, backend).summary["seconds"] for _ in range(3))

    wendroff = {"scheme.name": "lax-wendroff"}
    ratio = seconds("advection", wendroff, "numpy") / seconds("advection", wendroff)
    print(f"Lax-Wendroff on 1e6 cells: compiled is {ratio:.1f} times NumPy {verdict(ratio >= 3)}")
    slow = {"time.dt": 1e-4, "time.end": 0.02}
    for case, changes, small, large in (
        ("advection", {}, 10**6, 10**7),
        ("pollutant", slow, 1000, 3162),
    ):
        ratio = seconds(case, changes | {"grid.cells": large})
        ratio /= seconds(case, changes | {"grid.cells": small})
        print(f"Ten times the cells, {case}: {ratio:.1f} times the time {verdict(ratio <= 15)}")
    sets = ["output.formats=[]", "scheme.name=weno5", "grid.cells=1000"]
    weno = [*command("burgers", scratch / "weno", *sets), "--backend", "compiled"]
    cold, warm = (process(*weno, TRANSPORTCLI_CACHE=str(scratch / "cache")) for _ in range(2))
    print(f"A WENO run that compiles takes {cold:.1f} s; the next, {warm:.1f} s")
    bare, csv = (
        median(
            process(*command("advection", scratch / "csv", f"output.formats={f}")) for _ in range(3)
        )
        for f in ("[]", "[csv]")
    )
    print(f"The run on 1e6 cells takes {bare:.2f} s; its CSV adds {csv - bare:.2f} s")


def memory(scratch):
    if find_spec("resource") is None:
        print("Memory: skipped, for this system does not report it")
        return
    probe = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], capture_output=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    unit = 1 if sys.platform == "darwin" else 1024
    for case, scheme, cells, dimension in (
        ("advection", "upwind", (1000, 8_000_000), 1),
        ("burgers", "weno5", (1000, 8_000_000), 1),
        ("pollutant", "upwind", (30, 2800), 2),
        ("pollutant-3d", "upwind", (10, 200), 3),
    ):
        peaks = []
        for count in (cells[0], *cells):
            sets = [f"grid.cells={count}", f"scheme.name={scheme}", "output.frames=10"]
            sets += ["parameters.steps=40", "output.formats=[npz]"]
            sets += ["time.dt=1e-4", "time.end=0.004"] if dimension > 1 else []
            words = [*command(case, scratch / "memory", *sets), "--backend", "compiled"]
            line = [sys.executable, "-c", probe, sys.executable, *words]
            peaks.append(unit * int(subprocess.check_output(line)))
        arrays = (peaks[2] - peaks[1]) / (8 * (cells[1] ** dimension - cells[0] ** dimension))
        print(
            f"Peak memory, {case}, {scheme}: {peaks[2] / 1e6:.0f} MB for 8e6 cells; "
            f"{arrays:.1f} states {verdict(arrays <= 8)}"
        )


def accuracy(scratch):
    print("L1 error and seconds after one turn of [0, 1], at the automatic step")
    for name, data in (("smooth", "exp(-100*(x - 0.5)^2)"), ("sharp", "box(x, 0.25, 0.75)")):
        print(f"{name:17}" + "".join(f"{cells:>14} cells" for cells in (400, 3200, 25600)))
        for scheme in ("upwind", "lax-wendroff", "flux-limited", "kurganov-tadmor", "weno5"):
            changes = {"initial.u": data, "scheme.name": scheme, "time.dt": None, "time.end": 1}
            runs = [
                solve("advection", changes | {"grid.cells": n}).summary for n in (400, 3200, 25600)
            ]
            cells = (f"{r['fields']['u']['error']['l1']:10.1e}{r['seconds']:8.4f} s" for r in runs)
            print(f"  {scheme:15}" + "".join(cells))


def main():
    def wanted(name):
        return not sys.argv[1:] or name.startswith(tuple(sys.argv[1:]))

    # An installed package has its bytecode compiled, so a checkout should have it too.
    compileall.compile_dir(Path(transportcli.__file__).parent, quiet=1)
    sys.stdout.reconfigure(line_buffering=True)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    if chosen := [one for one in WORKLOADS if wanted(one.name)]:
        throughput(chosen)
    for name, part in (
        ("W1", waits),
        ("scaling", scaling),
        ("memory", memory),
        ("accuracy", accuracy),
    ):
        if wanted(name):
            print()
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))


if __name__ == "__main__":
    main()
