"""The markers of wells, and the curves that the overview of a sweep chooses."""

import numpy as np
import pytest
from helpers import case, cli_json, write

from transportcli.report.figures.overview import _curves_to_show
from transportcli.report.map_overlays import _well_kind
from transportcli.report.sweep_thumbnail import Preview


@pytest.mark.parametrize(
    ("rate", "kind"),
    [
        ("t < 0.5", "injecting well"),
        ("-1", "pumping well"),
        ("where(t < 0.25, 1, -1)", "injecting and pumping well"),
        ("where(t < 0.001, 1, -1)", "injecting and pumping well"),
    ],
)
def test_a_well_is_marked_by_all_that_it_does(rate, kind):
    keys = {"flow": {"conductivity": 1, "right": {"head": 0}}, "all": "open", "end": 1}
    (well,) = case(**keys, well=[{"at": 0.5, "rate": rate}]).water_points
    assert _well_kind(well.rate, 1) == kind


def test_a_well_that_injects_and_pumps_is_drawn(here):
    keys = {"flow": {"conductivity": 1, "right": {"head": 0}}, "all": "open", "end": 1}
    keys |= {"y": [0, 1], "cells": 6, "formats": ["png", "html"]}
    well = {"at": [0.5, 0.5], "rate": "where(t < 0.25, 0.1, -0.1)"}
    assert "solution.png" in cli_json("run", write("a.toml", **keys, well=[well]))["files"]
    assert "injecting and pumping well" in (here / "results/a/report.html").read_text("utf-8")


@pytest.mark.parametrize(("left", "shown"), [(0.1, ("t", " at p")), (0.9, ("x", " at the end"))])
def test_an_overview_shows_the_probe_once_every_pulse_has_left(left, shown):
    x, probes = np.linspace(0, 1, 3), {"u p": np.array([[0, 1, 2], [0, 1, 0]])}
    runs = [Preview(np.array([[0, 1]]), x, {}, {"u": u * x}, {}, {}, probes) for u in (0, left)]
    previews, along = _curves_to_show(case(speed=1, probes={"p": 0.5}), [None, *runs])
    assert along == shown and previews[0] is None
    assert previews[2].fields["u"].max() == (1 if along.coordinate == "t" else left)
