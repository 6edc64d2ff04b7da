"""One study with all the parts of a site model, through the commands that a user would run."""

import json
import tomllib
from pathlib import Path

import pytest
import tomli_w
from helpers import cli, cli_json, printed_by

import transportcli
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.run import Job, execute
from transportcli.kernels.backend import Backend

pytestmark = pytest.mark.usefixtures("here")

# A decay chain from a held zone, under recharge, in an unconfined aquifer that drains to a river.
SITE = """
units = { x = "m", t = "year", tce = "ug/L", dce = "ug/L" }
parameters = { E = "512300 m", N = "5403100 m", n = 0.25, k = "5e-4 1/d" }
initial = { tce = 0, dce = 0 }
boundary.all = "open"
thresholds.tce = "0.05 mg/L"
time = { end = "6 year", dt = "0.1 year" }
well = [{ name = "supply", at = ["E + 290[m]", "N + 210[m]"], rate = "-0.5 L/s" }]
[grid]
x = ["E", "E + 400[m]"]
y = ["N", "N + 600[m]"]
cells = [10, 15]
points = "centres"
thickness = "head - 210[m]"
[equation]
storage = { tce = "2*n*tce", dce = "1.3*n*dce" }
dispersivity = ["15 m", "4 m"]
source = { tce = "-k*n*tce", dce = "0.74*k*n*tce" }
[flow]
conductivity = "1e-4 m/s"
top.head = "224 m"
source = [
  { name = "rain", rate = "200 mm/year" },
  { name = "river", rate = "0.5[1/d]*(221[m] - head)*box(y - N, 40[m], 55[m])" },
]
[[fixed]]
where = "box(x - E, 160[m], 240[m])*box(y - N, 440[m], 480[m])"
value = { tce = "5 mg/L" }
[output]
formats = ["npz"]
estimate = false
maps = ["arrival"]
sections.fence.y = "N + 320[m]"
answers.arrival = "probes.supply.tce.first_above"
answers.load = "sections.fence.dce.load"
answers.river = "fields.dce.budget.sources.river"
"""


def write(name="site.toml", **tables):
    document = tomllib.loads(SITE)
    for table, keys in tables.items():
        document[table] = document.get(table, {}) | keys
    Path(name).write_text(tomli_w.dumps(document), encoding="utf-8")
    return name


def summary(backend="compiled", overrides=None, **tables):
    case = transportcli.load(write(**tables), overrides)
    return transportcli.solve(case, backend=backend).summary


def answers(summary):
    return {name: answer["value"] for name, answer in summary["answers"].items()}


@pytest.mark.parametrize("method", ["explicit", "implicit", "steady"])
def test_the_budgets_close_and_the_back_ends_agree(method):
    overrides = {
        "implicit": {"scheme": {"name": "upwind", "time": "implicit-euler"}, "time.dt": 2},
        "steady": {"time": {"steady": True}, "output.maps": None, "output.answers": None},
    }.get(method)
    first, second = (summary(backend, overrides) for backend in ("numpy", "compiled"))
    tce, dce = (first["fields"][name]["budget"] for name in ("tce", "dce"))
    assert dce["sources"]["reaction"] == pytest.approx(-0.74 * tce["sources"]["reaction"], rel=1e-9)
    assert abs(tce["residual"]) + abs(dce["residual"]) < 1e-10 * tce["sources"]["fixed"]
    water = first["flow"]["budget"]
    assert water["sources"]["rain"] == pytest.approx(0.2 * 400 * 600)
    assert water["wells"]["supply"] == pytest.approx(-0.5e-3 * 365.25 * 86400)
    assert abs(water["residual"]) < 1e-12 * water["inflow"]
    assert second["fields"]["dce"]["budget"]["sources"] == pytest.approx(dce["sources"], rel=1e-8)


def test_the_answers_do_not_depend_on_the_units():
    metres, other = answers(summary()), answers(summary(units={"x": "km", "t": "s"}))
    assert other["arrival"] == pytest.approx(metres["arrival"] * 365.25 * 86400, rel=1e-7)
    assert other["river"] == pytest.approx(metres["river"] * 1e-9, rel=1e-7)


def test_a_resumed_run_gives_the_same_answers():
    source, stop = transportcli.load(write()).source, InterruptGuard()
    job = Job(source, Path("out"), Backend("numpy"))
    interrupted = execute(job, stop, lambda _: setattr(stop, "requested", True))
    assert interrupted.status == "interrupted" and 0 < interrupted.time < 6
    resumed = cli_json("run", "site.toml", "--out", "out", "--resume", "--backend", "numpy")
    assert answers(resumed) == pytest.approx(answers(summary()), rel=1e-10)


def test_a_second_phase_continues_the_first_and_checks_its_units():
    cli("run", write(time={"end": 3}), "--out", "first")
    tables = {f"old_{f}": {"file": "first/solution.npz", "columns": [f]} for f in ("tce", "dce")}
    phase = {"tables": tables, "initial": {f: f"old_{f}(x, y)" for f in ("tce", "dce")}}
    second = summary(**phase, time={"t0": 3})
    assert not second["warnings"]
    assert second["fields"]["dce"]["mass"] == pytest.approx(summary()["fields"]["dce"]["mass"])
    units = {"tce": "mg/L", "dce": "mg/L"}
    changed = summary(**phase, time={"end": 0.1}, units=units)
    assert {notice["code"] for notice in changed["notices"]} == {"value-unit-conflict"}
    phase["tables"] = {name: table | {"unit": "ug/L"} for name, table in tables.items()}
    converted = summary(**phase, time={"t0": 3}, units=units)
    assert not converted["warnings"]
    assert 1000 * converted["fields"]["dce"]["mass"] == pytest.approx(
        second["fields"]["dce"]["mass"]
    )


def test_the_solid_of_the_first_phase_is_a_gap_only_if_the_second_lacks_it():
    keys = {"time": {"end": 0.1}, "grid": {"solid": "box(x - E, 40, 120)*box(y - N, 200, 280)"}}
    cli("run", write(**keys), "--out", "first")
    keys["tables"] = {"old": {"file": "first/solution.npz", "columns": ["tce"]}}
    keys["initial"] = {"tce": "old(x, y)"}
    assert not summary(**keys)["warnings"]
    keys["grid"] = {"solid": "box(x - E, 40, 120)*box(y - N, 120, 200)"}
    assert [notice["code"] for notice in summary(**keys)["notices"]] == ["gaps-filled"]


def test_convergence_reports_the_answers_on_each_grid():
    keys = {"time": {"end": 0.5, "dt": 0.05}, "parameters": {"both": "tce + dce"}}
    keys["output"] = {"derived": ["both"], "totals": {"water": "n"}}
    write(**keys, plot={"units": {"mass": "kg"}})
    words = "convergence", "site.toml", "--cells", "10,12", "--refine", "as-given", "--out", "out"
    rows = [line.split() for line in printed_by(*words).splitlines()]
    level = json.loads(Path("out/convergence.json").read_bytes())["levels"][0]
    assert level["answers"] == pytest.approx(answers(summary(**keys)))
    row = rows[rows.index(["cells", "arrival", "load", "river"]) + 2]
    assert row[:2] == ["10", "none"] and row[3] == "kg"
    assert float(row[2]) == pytest.approx(level["answers"]["load"] * 1e-6, rel=1e-3)
    assert "answer_river" in Path("out/convergence.csv").read_text(encoding="utf-8")


def test_a_sweep_names_the_member_that_runs_dry():
    error = cli("run", write(sweep={"well.0.rate": ["-1 L/s", "-90 L/s"]}), status=2).stderr
    assert "runs dry at x = 512600, y = 5403320" in error and "-90 L/s" in error
