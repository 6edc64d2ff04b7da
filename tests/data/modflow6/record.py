"""Record the results of MODFLOW 6. It needs `mf6` on the PATH, and flopy.

    python record.py [NAME...]      # all the problems take about 8 minutes

same-grid/NAME.json holds results to compare point by point, for tests/spatial/test_modflow.py.
refined/NAME.json holds the answers of a shipped case on finer and finer grids, and their limit.
"""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import flopy
import numpy as np
import problems
from simulation import solve

MAX_POINTS = 150  # of each array that is stored

# The problem, the steps, and the splits of its cells for the runs with dispersion. These are
# centred, except at the screened well, where the cell Peclet number is 220.
SAME_GRID = {
    "river": (problems.site, 20, ()),
    "drain": (partial(problems.site, drain=True), 20, ()),
    "unconfined": (partial(problems.site, drain=True, unconfined=True), 20, (1, 3, 9)),
    "screened-well": (problems.screened_well, 15, (1, 2), "upstream"),
    "mt3dms-p08": (problems.mt3dms_p08, 40, (1, 2, 4)),
    "mt3dms-p09": (problems.mt3dms_p09, 20, (1, 3, 9)),
    "solvent-chain": (problems.solvent_chain, 10, ()),
}


def crossing(result, solute, probe, level, last=False):
    """The first time above a level, or the last."""
    order = slice(None, None, -1 if last else 1)
    times, values = result.times[order], result.probes[solute][probe][order]
    k = np.argmax(values > level)
    return np.interp(level, values[k - 1 : k + 1], times[k - 1 : k + 1])


def p06_answers(result):
    return {
        "below_half": crossing(result, "c", "well", 50, last=True),
        "at_the_end": result.probes["c"]["well"][-1],
    }


def p08_answers(result):
    return {
        "arrival_in_lens": crossing(result, "c", "lens", 0.05),
        "peak_in_lens": result.probes["c"]["lens"].max(),
        "arrival_in_gap": crossing(result, "c", "gap", 0.05),
        "final_in_gap": result.probes["c"]["gap"][-1],
    }


def p09_answers(result):
    return {
        "arrival": crossing(result, "c", "pump", 0.5),
        "peak": result.probes["c"]["pump"].max(),
        "pumped": result.mass["c"]["pump"],
    }


def pump_and_treat_answers(result):
    return {
        "peak_at_stream": result.probes["c"]["stream"].max(),
        "to_stream": -result.mass["c"]["right"],
        "peak_at_pump": result.probes["c"]["pump"].max(),
        "clean_after": crossing(result, "c", "pump", 1, last=True),
        "pumped": result.mass["c"]["pump"],
    }


def capture_answers(result):
    return {
        "captured": result.mass["c"]["supply"],
        "to_river": result.mass["c"]["river"],
        "in_well": result.probes["c"]["supply"][-1],
    }


def chain_answers(result):
    return {
        "VC_arrival": crossing(result, "VC", "supply", 0.002),
        "VC_in_well": result.probes["VC"]["supply"][-1],
        "TCE_in_well": result.probes["TCE"]["supply"][-1],
    }


# The problem, its answers, three splits of its cells, and three numbers of steps.
REFINED = {
    "mt3dms-p06": (problems.mt3dms_p06, p06_answers, (1, 2, 4), (1000, 2000, 4000)),
    "mt3dms-p08": (problems.mt3dms_p08, p08_answers, (1, 2, 4), (200, 800, 1600)),
    "mt3dms-p09": (problems.mt3dms_p09, p09_answers, (4, 8, 16), (100, 400, 800)),
    "pump-and-treat": (problems.pump_and_treat, pump_and_treat_answers, (1, 2, 4), (110, 438, 876)),
    "capture": (problems.capture, capture_answers, (2, 4, 8), (1, 1, 1)),
    "solvent-chain": (problems.solvent_chain, chain_answers, (2, 4, 8), (60, 240, 480)),
}


def rounded(values):
    return [float(f"{value:.9g}") for value in np.ravel(values)]


def snapshot(problem, scheme, steps):
    """The grid and the results. Of each array, every `stride`-th value is kept."""
    result, shape = solve(problem, scheme, steps), problem.grid.shape
    stride = max(1, int(np.prod(shape)) // MAX_POINTS)
    while np.gcd(stride, np.prod(shape)) > 1:  # so that the points cover every row and column
        stride += 1
    return {
        "steps": steps,
        "stride": stride,
        "head": rounded(result.head.ravel()[::stride]),
        "water": result.water,
        "final": {name: rounded(c.ravel()[::stride]) for name, c in result.final.items()},
        "mass": {
            name: {key: mass[key] for key in problem.stresses} for name, mass in result.mass.items()
        },
        "probes": {
            name: {probe: rounded(series) for probe, series in probes.items()}
            for name, probes in result.probes.items()
        },
    }


def same_grid(build, steps, splits, scheme="central"):
    """Upwind without dispersion, where both programs solve the same equations; then with it."""
    problem = build(1)
    problem.dispersion = {}
    return {
        "edges": [rounded(edges) for edges in problem.grid.edges],
        "advection": snapshot(problem, "upstream", steps),
        "dispersion": {split: snapshot(build(split), scheme, steps) for split in splits},
    }


def refined(build, answers, splits, steps):
    """Richardson extrapolation, in space at the observed order and in time at first order.

    Each grid takes the fewest steps. The error of those steps is measured on the coarsest grid.
    """
    settings = [*((split, steps[0]) for split in splits), *((splits[0], n) for n in steps[1:])]
    runs = [answers(solve(build(split), "central", n)) for split, n in settings]
    limits = {}
    for name in runs[0]:
        coarse, medium, fine, shorter, shortest = (run[name] for run in runs)
        ratio = np.clip((medium - coarse) / (fine - medium), 2, 4)  # of the orders 1 and 2
        limits[name] = fine + (fine - medium) / (ratio - 1) + (2 * shortest - shorter - coarse)
    labelled = [{"split": s, "steps": n} | run for (s, n), run in zip(settings, runs, strict=True)]
    return {"runs": labelled, "limit": limits}


def main(names):
    version = subprocess.check_output(["mf6", "-v"], text=True).split()[1]
    origin = {"origin": f"MODFLOW {version}, flopy {flopy.__version__}"}
    for folder, record, table in ("same-grid", same_grid, SAME_GRID), ("refined", refined, REFINED):
        for name, settings in table.items():
            if not names or name in names or f"{folder}/{name}" in names:
                path = Path(__file__).parent / folder / f"{name}.json"
                path.parent.mkdir(exist_ok=True)
                path.write_text(json.dumps(origin | record(*settings)) + "\n", encoding="utf-8")
                print(f"Wrote {folder}/{name}.json", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
