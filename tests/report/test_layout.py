"""What a figure holds and whether it can be read: panels, dates, ticks, legends and overlays."""

from datetime import datetime
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pytest
from helpers import CASES, box, case, cli, cli_json, write
from matplotlib.figure import Figure

from transportcli.io.load_results import open_run
from transportcli.model.calendar import Calendar
from transportcli.model.errors import CaseError
from transportcli.model.plot_options import PlotOptions
from transportcli.report.downsample import Plane
from transportcli.report.figures import animation, legends, maps, style
from transportcli.report.figures.scales import Scale, span
from transportcli.report.map_overlays import Site, map_overlays
from transportcli.report.plot_data import SolutionView

pytestmark = pytest.mark.usefixtures("here")
SHORT = {"speed": 1, "cells": 10, "end": 0.1, "formats": ["png", "npz"]}


@pytest.fixture
def figures(monkeypatch):
    """By file name, the figures that commands have laid out. They are not rendered."""
    saved = {}
    monkeypatch.setattr(Figure, "savefig", lambda item, path, **_: saved.update({path.name: item}))
    return saved


def tick_labels(axis):
    axis.axes.figure.draw_without_rendering()
    return axis.get_ticklabels()


def species(count):
    return {
        "initial": {f"s{k}": f"{k + 1}*sin(2*pi*x)" for k in range(count)},
        "probes": {"p": 0.5},
    }


def test_the_final_panel_of_one_field_has_its_exact_solution(figures):
    cli("run", write("a.toml", **SHORT, plot={"panels": ["final"]}))
    (axes,) = figures["solution.png"].axes
    x, exact = next(line for line in axes.lines if line.get_label() == "exact").get_data()
    assert exact == pytest.approx(np.sin(2 * np.pi * (x - 0.1)), abs=1e-7)


def test_twelve_fields_fit_on_a_page_that_leads_with_the_answer(figures):
    keys = species(12) | {"answers": {"top": "probes.p.s9.peak"}} | SHORT
    cli("run", write("a.toml", **keys))
    figure = figures["solution.png"]
    assert figure.get_figheight() / figure.get_figwidth() < 297 / 210
    shown = [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]
    assert shown[0] == ("t", "s9") and figure.get_suptitle().split()[1:3] == ["top", "="]
    assert [name for along, name in shown if along == "x"] == list(keys["initial"])
    missing = next(name for name in keys["initial"] if ("t", name) not in shown)
    assert f'["probes.{missing}"]' in figure.texts[-1].get_text()
    cli("plot", "results/a", f"--set=plot.panels=[profiles.s1, probes.{missing}, profiles.s1]")
    shown = [(axes.get_xlabel(), axes.get_ylabel()) for axes in figures["solution.png"].axes]
    assert shown == [("x", "s1"), ("t", missing)]


@pytest.mark.parametrize(
    ("panels", "message"),
    [
        (["probe"], 'did you mean "probes"? This case has: all, probes, solution, profiles'),
        (["s1.probes"], 'did you mean "probes.s1"?'),
        ("sections", "needs output.sections"),
        ([], "name at least one panel"),
    ],
)
def test_a_panel_that_the_case_lacks_is_refused(panels, message):
    with pytest.raises(CaseError, match=r"plot\.panels") as error:
        case(speed=1, plot={"panels": panels}, **species(2))
    assert message in " ".join(str(error.value).split())


@pytest.mark.parametrize(
    ("hours", "time", "label"),
    [
        (0.05, 0, "23:58\n28 Feb 2024"),
        (12, 1 / 30, "00:00\n29 Feb 2024"),
        (24 * 5, 24 + 1 / 30, "1 Mar"),
        (24 * 365 * 40, (datetime(2040, 1, 1) - datetime(2024, 2, 29)).days * 24 + 1 / 30, "2040"),
    ],
)
def test_date_ticks_are_at_round_dates(hours, time, label):
    options = PlotOptions(calendar=Calendar(datetime(2024, 2, 28, 23, 58), 3600))
    with style.drawing(7, 2) as figure:
        axes = figure.subplots()
        span(options, "t", np.array([0, hours])).apply_to(axes, "x")
        texts = tick_labels(axes.xaxis)
    (text,) = (text for text in texts if text.get_position()[0] == pytest.approx(time, abs=1e-7))
    assert text.get_text() == label and axes.get_xlabel() == "date" and len(texts) > 2


def test_a_long_label_keeps_its_unit():
    assert style.plain("dissolved " * 9 + "(mg/L)", 22).endswith("... (mg/L)")


def test_a_fit_accepts_the_panels_of_outputs_that_its_search_leaves_out():
    sets = [
        "plot.panels=[probes]",
        "output.formats=[csv]",
        "grid.cells=20",
        "output.estimate=false",
    ]
    fitted = cli_json(
        "fit", CASES / "tracer.toml", "--out=fit", *(f"--set={item}" for item in sets)
    )
    assert fitted["status"] == "converged"


def test_frames_have_dates_unless_a_unit_is_asked_for_or_the_calendar_ends():
    keys = {"units": {"t": "d"}, "time": {"start": "2023-12-31T23:00", "end": 0.1}, "end": None}
    cli("run", write("a.toml", **SHORT | keys | {"formats": ["npz"]}))

    def last(**changes):
        return SolutionView.of(open_run(Path("results/a"), changes)).time_label(-1)

    assert last() == "2024-01-01 01:24"
    assert last(**{"plot.units.t": "h"}) == "t = 2.4 h"
    assert last(**{"time.start": "9999-12-31T23:00"}) == "t = 0.1 d"


@pytest.mark.parametrize("length", [0.5, 12, 3000])
@pytest.mark.parametrize("inches", [2.5, 6])
def test_utm_coordinates_are_written_in_full_and_apart(length, inches):
    with style.drawing(inches, 2) as figure:
        axes = figure.subplots()
        span(PlotOptions(), "x", 5400000 + np.array([0, length])).apply_to(axes, "x")
        texts = tick_labels(axes.xaxis)
        assert len(texts) > 1 and not axes.xaxis.get_offset_text().get_text()
        assert all(
            float(t.get_text()) == pytest.approx(t.get_position()[0], abs=1e-6) for t in texts
        )
        assert all(a.get_window_extent().x1 < b.get_window_extent().x0 for a, b in pairwise(texts))


def test_a_legend_of_twelve_long_names_is_whole_and_clear_of_the_panel():
    with style.drawing(9, 3) as figure:
        axes = figure.subplots()
        for k in range(12):
            axes.plot([0, 1], label=f"kurganov-tadmor:van-albada@ssp-rk3 {'x' * 2 * k}")
        legends.below(figure, legends.entries(axes), "A note.")
        figure.draw_without_rendering()
        boxes = [part.get_tightbbox() for part in (figure.legends[0], axes, figure.texts[0])]
    assert boxes[0].x0 > 0 and boxes[0].x1 < figure.bbox.x1
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize("stretch", [1, 3])
def test_a_peak_of_one_cell_is_painted_where_it_is(stretch):
    edges = [np.linspace(0, 1, 1501) ** stretch, np.linspace(0, 1, 701)]
    values, peaks = np.zeros((700, 1500)), [(33 * k + 11, 37 * k + 600) for k in range(20)]
    values[tuple(zip(*peaks, strict=True))] = 1
    with style.drawing(3, 2.5) as figure:
        axes = figure.subplots()
        maps.show_map(axes, values, edges, "xy", PlotOptions(), Scale("u", 0, 1))
        style.fix_layout(figure)
        figure.canvas.draw()
    yellow = (np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3] == (253, 231, 36)).all(axis=2)
    for row, column in peaks:
        x, y = axes.transData.transform((edges[0][column], edges[1][row])).astype(int)
        assert yellow[y - 2 : y + 3, x - 2 : x + 3].any()
    assert yellow.sum() <= 6 * len(peaks)


def test_runs_that_end_at_different_times_say_so(figures):
    for name, end in (("early", 0.1), ("late", 0.3)):
        cli("run", write(f"{name}.toml", **SHORT | {"end": end, "formats": ["npz"]}))
    cli("plot", "results/early", "results/late")
    figure = figures["plot.png"]
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels[:2] == ["early, t = 0.1", "late, t = 0.3"] and "t =" not in figure.get_suptitle()
    runs = [SolutionView.of(open_run(Path("results", name), {})) for name in ("early", "late")]
    assert animation._clock(runs, runs[1], -1, 9) == f"t = 0.3; {runs[0].label}: t = 0.1"


def test_a_3d_run_also_shows_the_slice_of_its_probes(figures):
    probes = {"a": [0.25, 0.25, 0], "b": [0.75, 0.25, 0]}
    keys = SHORT | box(3) | {"speed": None, "diffusion": 0.01, "cells": 4, "all": "wall"}
    cli("run", write("a.toml", u="x*y*z", probes=probes, **keys))
    (axes,) = (axes for axes in figures["solution.png"].axes if "z = 0," in axes.get_title())
    assert {"a", "b"} <= {text.get_text() for text in axes.texts}


def test_a_narrow_river_is_outlined_and_recharge_is_not():
    river = {"name": "river", "rate": "100*(1 - head)*box(x, 0.7, 0.7001)*box(y, 0.2, 0.6)"}
    flow = {"conductivity": 1, "source": [{"name": "rain", "rate": 1e-3}, river]}
    keys = {"flow": flow, "well": [{"name": "W1", "at": [0.25, 0.5], "rate": -1e-4}], **box(2)}
    keys |= {"fixed": [{"where": "x < 0.25 and y > 0.5", "value": 1}], "points": "centres"}
    cli("run", write("a.toml", u=0, all="wall", cells=4, formats=["npz"], **keys))
    solution = open_run(Path("results/a"), {})
    overlays = map_overlays(solution, Plane(solution.grid), "u")
    assert overlays.sites == [Site("pumping well", "W1", (0.25, 0.5))]
    extents = {
        (kind, label): [*line.min(0), *line.max(0)] for kind, label, (line,) in overlays.outlines
    }
    assert extents == {
        ("water source", "river"): pytest.approx([0.7, 0.2, 0.7, 0.6], abs=0.003),
        ("fixed zone", ""): [0, 0.5, 0.25, 1],
    }
