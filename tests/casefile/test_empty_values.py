"""An empty list or text that stands where a value is needed is refused, and not ignored."""

import pytest
from helpers import write

import transportcli


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("flow.left", []),
        ("flow.all", []),
        ("boundary.left", []),
        ("boundary.left.u", []),
        ("grid.z", []),
        ("tables.inlet.columns", []),
        ("tables.inlet.zone", ""),
    ],
)
def test_an_empty_value_is_refused(here, key, value):
    (here / "inlet.csv").write_text("t,u\n0,1\n1,2\n")
    keys = {"y": [0, 1], "cells": 4, "all": "open", "flow": {"conductivity": 1}}
    path = write("case.toml", **keys, tables={"inlet": {"file": "inlet.csv"}})
    with pytest.raises(transportcli.CaseError, match=f"{key}: is (an )?empty"):
        transportcli.load(path, {key: value})
