"""Flow and transport compared with MODFLOW 6 on the same grid. See data/modflow6/record.py."""

import json
from functools import cache

import numpy as np
import pytest
from helpers import CASES, ROOT

import transportcli

DATA = ROOT / "tests" / "data" / "modflow6"
DRAIN = {"parameters.drain": 0.05}
PROBLEMS = {
    "river": (DATA / "site.toml", {}),
    "drain": (DATA / "site.toml", DRAIN),
    "unconfined": (DATA / "site.toml", DRAIN | {"grid.thickness": "head"}),
    "screened-well": (DATA / "screened-well.toml", {}),
    "mt3dms-p08": (CASES / "mt3dms-p08.toml", {}),
    "mt3dms-p09": (CASES / "mt3dms-p09.toml", {}),
    "solvent-chain": (CASES / "solvent-chain.toml", {}),
}


@cache
def recorded(name):
    return json.loads((DATA / "same-grid" / f"{name}.json").read_text(encoding="utf-8"))


def compare(name, split, theirs, changes):
    """Solve on MODFLOW's grid, with its steps of implicit Euler."""
    axes = [edges for edges in recorded(name)["edges"] if len(edges) > 2]
    edges = {
        axis: np.interp(np.arange((len(e) - 1) * split + 1) / split, np.arange(len(e)), e).tolist()
        for axis, e in zip("xyz", axes, strict=False)
    }
    if name == "mt3dms-p08":  # The case ends at the water table, inside one of MODFLOW's layers.
        edges["y"] = [*(y for y in edges["y"] if y < 6.6), 6.63]
    path, own = PROBLEMS[name]
    grid = {f"grid.{key}": None for key in ("x", "y", "z", "dx", "dy", "cells")}
    method = {"scheme.time": "implicit-euler", "time.steps": theirs["steps"]}
    output = {"output.estimate": False, "output.frames": 1, "output.times": None}
    changes = grid | {"grid.edges": edges} | method | output | own | changes
    run = transportcli.solve(transportcli.load(path, changes))
    return differences(run, theirs, (len(axes[-1]) - 1) * split)


def difference(ours, theirs, order=np.inf):
    return np.linalg.norm(np.subtract(ours, theirs), order) / np.linalg.norm(theirs, order)


def differences(run, theirs, layers):
    """The largest relative difference in each kind of result."""
    summary, stride = run.summary, theirs["stride"]
    water = summary["flow"]["budget"]
    water = water["boundaries"] | water["sources"] | water["wells"]

    def sampled(name):
        """MODFLOW's points. Its grid may have more layers, above the water table."""
        values = run.fields[name][-1]
        above = [(0, 0)] * (values.ndim - 1) + [(0, layers - values.shape[-1])]
        return np.pad(values, above, mode="edge").ravel()[::stride]

    head = sampled("head")
    wet = np.array(theirs["head"]) > -1e29  # MODFLOW marks a dry cell with -1e30.
    found = {
        "head": abs(head - theirs["head"])[wet].max() / np.ptp(head[wet]),
        "water": difference([water[key] for key in theirs["water"]], [*theirs["water"].values()]),
    }
    for name, final in theirs["final"].items():
        budget = summary["fields"][name]["budget"]
        mass = {key: flow["inflow"] - flow["outflow"] for key, flow in budget["boundaries"].items()}
        mass |= budget["sources"] | budget.get("wells", {})
        ours = sampled(name)
        probes = theirs["probes"][name]
        new = {
            "field": difference(ours[wet], np.array(final)[wet], 1),
            "mass": difference(
                [mass.get(key, 0) for key in theirs["mass"][name]], [*theirs["mass"][name].values()]
            ),
            "probes": max(difference(run.probes[f"{p}_{name}"], probes[p]) for p in probes),
        }
        found |= {key: max(value, found.get(key, 0)) for key, value in new.items()}
    return found


def without_dispersion(name):
    theirs = recorded(name)["advection"]
    changes = {"scheme.name": "upwind", "equation.dispersivity": None}
    return compare(name, 1, theirs, changes)


def with_dispersion(name, split):
    theirs = recorded(name)["dispersion"][str(split)]
    scheme = "upwind" if name == "screened-well" else "centred"
    return compare(name, split, theirs, {"scheme.name": scheme})


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "mt3dms-p08"])
def test_both_programs_solve_the_same_equations_without_dispersion(name):
    """Only the stored digits and the tolerances of the solvers are left."""
    found = without_dispersion(name)
    assert found.pop("head") < 2e-7
    assert max(found.values()) < 2e-8, found


# The limits are for the field, the masses and the probes, on cells that are split 1, 3 or 9 times.
# The fields differ most beside the wells.
@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("unconfined", {3: (0.05, 4e-4, 1e-3), 9: (0.015, 2e-4, 4e-4)}),
        ("mt3dms-p09", {3: (0.02, 4.5e-3, 0.016), 9: (4e-3, 1.6e-3, 5e-3)}),
        ("screened-well", {1: (0.01, 1.3e-3, 2.5e-3)}),
    ],
)
def test_with_dispersion_the_programs_agree_on_fine_grids(name, limits):
    """MODFLOW evaluates the dispersion tensor in the cells, and we evaluate it on the faces."""
    for split, (field, mass, probes) in limits.items():
        found = with_dispersion(name, split)
        assert found["head"] < 1e-6 and found["water"] < 1e-7, found
        assert found["field"] < field and found["mass"] < mass and found["probes"] < probes, found


def test_a_prescribed_water_table_is_close_to_the_one_that_modflow_computes():
    found = with_dispersion("mt3dms-p08", 2)
    assert found["head"] < 0.01 and found["water"] < 1e-6, found
    assert found["field"] < 0.013 and found["mass"] < 2e-3 and found["probes"] < 5e-3, found
