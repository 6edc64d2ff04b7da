"""Comparisons with what an earlier release printed or stored."""

import json
from pathlib import Path

import numpy as np
import pytest

_SENTENCES = {"reason", "notes", "warnings", "dt_rule", "criterion"}
# Places of a maximum can be ties, which round-off decides.
_UNREPEATABLE = {"seconds", "max_at", "worst"}


def assert_kept(new, old, within, free=(), path=""):
    """Every old key is still there with its value; a `free` key keeps only its type and keys."""
    key = path.rpartition(".")[2]
    if key in free and isinstance(old, dict):
        assert set(old) <= set(new), path
    elif key in {*_SENTENCES, *_UNREPEATABLE, *free}:
        assert type(new) is type(old), path
    elif key == "files":
        assert set(old) <= set(new), path
    elif isinstance(old, dict):
        assert set(old) <= set(new), path
        for name, value in old.items():
            assert_kept(new[name], value, within, free, f"{path}.{name}")
    elif isinstance(old, list):
        assert len(new) == len(old), path
        for number, value in enumerate(old):
            assert_kept(new[number], value, within, free, f"{path}.{number}")
    elif isinstance(old, float):
        # An order is the logarithm of a ratio of small differences.
        close = 1e5 * within if ".order." in path else within
        assert new == pytest.approx(old, rel=close, abs=close), path
    else:
        assert new == old, path


def assert_same_run(folder, stored, within, free=()):
    """The summary, the snapshots and the tables of a run are those that were stored."""
    new, old = (json.loads(Path(home, "summary.json").read_text()) for home in (folder, stored))
    assert_kept(new, old, within, free)
    with np.load(f"{folder}/solution.npz") as new, np.load(stored / "solution.npz") as old:
        for key in old:
            np.testing.assert_allclose(new[key], old[key], rtol=0, atol=within, strict=True)
    for name in {"solution.csv", "probes.csv", "history.csv"} & {p.name for p in stored.iterdir()}:
        new, old = (
            np.genfromtxt(Path(home, name), delimiter=",", names=True) for home in (folder, stored)
        )
        assert new.dtype.names[: len(old.dtype.names)] == old.dtype.names
        for key in old.dtype.names:
            np.testing.assert_allclose(new[key], old[key], rtol=0, atol=within)


def case_keys(schema, node=None, path=()):
    """The dotted path of every key that a JSON Schema declares; `*` stands for any name."""
    node = schema if node is None else node
    if "$ref" in node:
        return case_keys(schema, schema["$defs"][node["$ref"].rpartition("/")[2]], path)
    keys = {".".join((*path, name)) for name in node.get("properties", {})}
    children = [((*path, name), child) for name, child in node.get("properties", {}).items()]
    # Pydantic before 2.9 wraps a described reference in `allOf`.
    variants = (*node.get("anyOf", ()), *node.get("allOf", ()), node.get("items"))
    children += [(path, child) for child in variants]
    children.append(((*path, "*"), node.get("additionalProperties")))
    for place, child in children:
        if isinstance(child, dict):
            keys |= case_keys(schema, child, place)
    return keys
