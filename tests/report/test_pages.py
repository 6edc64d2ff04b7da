"""The contents of HTML reports that can be checked without a browser."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import case, cli, write

from transportcli.model.plot_options import PlotOptions
from transportcli.report.html.sweep_viewer import Member, sweep_viewer
from transportcli.report.html.thinning import thin
from transportcli.report.sweep_thumbnail import Preview
from transportcli.report.text.blocks import Facts
from transportcli.report.text.equation import format_case
from transportcli.report.text.runs import ProbedRun, format_peaks
from transportcli.results.batch import BatchMembership, BatchRow, UnfinishedRun
from transportcli.results.summary import PeakError, ProbeSummary, RunSummary

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("shape", [(100_003,), (700, 301), (3, 5000)])
def test_thinning_keeps_the_extremes_at_their_own_coordinates(shape):
    values = np.random.default_rng(1).normal(size=shape)
    values.flat[::7] = np.nan
    points, kept = thin([np.arange(size) for size in shape], values, 3000)
    assert kept.size < 4000
    np.testing.assert_array_equal(kept, values[np.ix_(*points)])
    assert (np.nanmin(kept), np.nanmax(kept)) == (np.nanmin(values), np.nanmax(values))


def inputs(**keys):
    blocks = (block for block in format_case(case(**keys)) if isinstance(block, Facts))
    return {row.label: row.text for block in blocks for row in block.rows}


def test_inputs_are_evaluated_in_the_units_of_the_case():
    parameters = {"Q": "2 m^3/s", "A": "8 m^2", "half_life": "2 d", "k": "log(2)/half_life"}
    parameters |= {
        "load": "3 kg/d",
        "c0": "500 µg/L",
        "shape": "exp(-x/1[m])",
        "D": "10*Q/A",
        "E": "2*D",
    }
    keys = {"speed": "Q/A", "diffusion": "D", "source": "-k*u", "u": "c0*shape"}
    rows = inputs(units={"x": "m", "t": "h", "u": "mg/L"}, parameters=parameters, **keys)
    assert rows["v"] == "Q/A = 900 m/h" and rows["A"] == "8 m^2"
    assert rows["k"] == f"log(2)/half_life = {np.log(2) / 48:.6g} 1/h"
    assert rows["load"] == "3 kg/d = 125 g/h" and rows["c0"] == "500 µg/L = 0.5 mg/L"
    assert rows["shape"] == "exp(-x/1[m])"
    # The bare 10 in D stands for a length, so the unit of Q/A would be wrong.
    assert rows["E"] == "2*D = 18000"


def test_bare_inputs_get_the_unit_of_their_key():
    rows = inputs(units={"x": "cm", "t": "s"}, speed="a/4", diffusion=3, parameters={"a": "2^3"})
    assert (rows["v"], rows["D"], rows["a"]) == ("a/4 = 2 cm/s", "3 cm²/s", "2^3 = 8")


def test_a_table_of_peaks_keeps_their_caveats():
    peaks = {
        "unknown": ProbeSummary(2, 1, PeakError(None, None, False)),
        "trace": ProbeSummary(0.1, 1, PeakError(0.3, 0.1, True)),
        "rising": ProbeSummary(2, 5, PeakError(0.1, 0.2, True)),
    }
    runs = [ProbedRun(label, {"p": {"u": peak}}, end=5) for label, peak in peaks.items()]
    _, table, *notes = format_peaks("run", runs, PlotOptions(), steady=False)
    expected = [["2 ?", "1"], ["below 0.4", "-"], ["2.00 +/- 0.10 *", "5.00 +/- 0.20"]]
    assert [cells[2:] for cells, _ in table.rows] == expected and len(notes) == 2


def test_a_large_sweep_has_a_bounded_viewer_that_names_what_it_leaves_out():
    cli("run", write("a.toml", speed=1, end=0.01, formats=[]))
    run = RunSummary.from_json(json.loads(Path("results/a/summary.json").read_text()))
    x, source, random = np.linspace(0, 1, 4000), case(speed=1), np.random.default_rng(2)

    def member(k, outcome=run):
        preview = Preview(np.array([[0, 1]]), x, {}, {"u": random.random(x.size)}, {})
        row = BatchRow(outcome, str(k), {"parameters.k": k})
        return Member(row, "", source, lambda: preview if outcome is run else None)

    failed = member(0, UnfinishedRun(name="k=0", status="failed", error="out of memory"))
    viewer = sweep_viewer([failed, *map(member, range(1, 100))], max_values=6000)
    scenes = viewer["scenes"]
    assert len(json.dumps(viewer)) < 100_000 and len(scenes) == 100
    assert scenes["0,0,0"]["status"] == "k=0: failed. out of memory."
    assert "layers" in scenes["1,0,0"] and "not in this file" in scenes["99,0,0"]["status"]
    assert not BatchMembership.of("k=1", "report.html", "k=1", members=100).interactive


def test_a_member_that_is_redrawn_keeps_its_title_and_its_link():
    keys = {"title": "T", "speed": 1, "end": 0.01, "sweep": {"grid.cells": [4, 8]}}
    cli("run", write("a.toml", formats=["html", "npz"], **keys), "--out", "out")
    for folder in ("out/cells=8", "out"):
        Path("out/cells=8/report.html").unlink()
        cli("plot", folder)
        page = Path("out/cells=8/report.html").read_text("utf-8")
        assert "<h1>T (cells=8)</h1>" in page
        assert re.search('rel="up" href="(.*?)"', page)[1] == "../report.html"
