"""The evaluator against separate runs with --set, and against exact solutions."""

import math
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import erfc

import transportcli
from transportcli.casefile.load import load_members
from transportcli.casefile.template import CaseTemplate
from transportcli.kernels.backend import Backend
from transportcli.results.reported import numbers_in
from transportcli.results.summary import RunSummary
from transportcli.spatial.flow.darcy import FlowField
from transportcli.spatial.kernel_builder import KernelBuilder
from transportcli.studies.evaluation import Evaluator
from transportcli.timestepping.replay import ReplaySolver

NUMPY = Backend("numpy")
LINE = """
grid = { x = [0, 10], cells = 20 }
time.end = 3
output.probes = { well = 2.3 }
"""
INLET = """
initial.u = 0
boundary = { left = { type = "dirichlet", value = 1 }, right = "outflow" }
"""
PLANE = """
grid = { x = [0, 4], y = [0, 3], cells = [8, 6] }
time.end = 1
output.probes = { well = [2.1, 1.4] }
"""
PULSE = f"""{LINE}
equation = {{ speed = 1, diffusion = "a", source = "-b*u" }}
initial.u = 0
boundary = {{ left = {{ type = "dirichlet", value = "t < 1" }}, right = "outflow" }}
thresholds.u = 0.1
"""
AQUIFER = f"""{PLANE}
flow.conductivity = "1 + x"
flow.left.head = 1
flow.right.head = 0
equation = {{ dispersivity = ["a", "a/10"], storage = "b*u" }}
initial.u = 0
boundary.all = "open"
release = [{{ at = [1, 1.5], rate = 2 }}]
"""
# Each case has the parameters a and b.
CASES = {
    "pulse": PULSE,
    "speed of either sign": f"""{LINE}
        equation = {{ speed = "4*(a - 0.3)", diffusion = 0.1, storage = "(1 + b)*u" }}
        initial.u = "exp(-(x - 3)^2)"
        boundary.all = "periodic"
    """,
    "initial and boundary values": f"""{LINE}
        equation = {{ speed = 1, diffusion = 0.1 }}
        initial.u = "a*box(x, 1, 3)"
        boundary.left = {{ type = "flux", value = "b*(1 + sin(t))" }}
        boundary.right = {{ type = "robin", a = "a", b = 1, value = 0.1 }}
    """,
    "duration of a release": f"""{LINE}{INLET}
        equation = {{ speed = 1, diffusion = 0.1 }}
        release = [{{ at = 1.2, rate = "a*(t < 3*b)" }}]
        output.sections = {{ weir = {{ x = 2 }} }}
        output.means = {{ short = 0.5 }}
    """,
    "layers": f"""{LINE}{INLET}
        equation = {{ diffusion = "where(x < 1.3, a, b)", source = "a*exp(-(x - 5*b)^2)" }}
    """,
    "chain": f"""{LINE}
        parameters.sum = "u + a*w"
        equation = {{ speed = 1, source = {{ u = "-a*u", w = "a*u - b*w" }} }}
        initial = {{ u = "exp(-x^2)", w = 0 }}
        boundary.all = "open"
        output.derived = ["sum"]
        output.totals = {{ decaying = "b*w" }}
    """,
    "isotherm": f"""{LINE}{INLET}
        equation = {{ speed = 1, storage = "u + a*u^(1 - b/2)" }}
    """,
    "burgers": f"""{LINE}
        equation.flux = "a*u^2 - b*u"
        initial.u = "sin(pi*x/5) + b"
        boundary.all = "periodic"
    """,
    "fixed steps": f"""{LINE}{INLET}
        equation = {{ speed = "a", diffusion = "b" }}
        scheme.name = "upwind"
        time.dt = 0.125
        time.t0 = 1
    """,
    "values of a pulse": f"""{LINE}
        equation = {{ speed = "1 + a", dispersivity = "b/2", storage = "(1 + a*x/10)*u" }}
        initial.u = "b*exp(-(x - 10*a)^2)"
        boundary = {{ left = {{ type = "dirichlet", value = "a*(t < 1)" }}, right = "outflow" }}
        release = [{{ at = 1.2, rate = "b*(1 + sin(t))" }}]
        output.sections = {{ weir = {{ x = 2 }} }}
    """,
    "implicit": f"""{LINE}{INLET}
        equation = {{ diffusion = "a", source = "-b*u" }}
        scheme.time = "crank-nicolson"
        time.steps = 10
    """,
    "plane": f"""{PLANE}
        equation = {{ speed = ["a", "b*sin(x)"], diffusion = "b/5" }}
        initial.u = 0
        boundary.all = "open"
        fixed = [{{ where = "box(x, 0.4, 1.1)", value = "a" }}]
    """,
    "aquifer": AQUIFER,
    "uncertain conductivity": AQUIFER.replace('"1 + x"', '"a + x"').replace(
        'dispersivity = ["a", "a/10"]', "diffusion = 0.01"
    ),
    "steady": f"""{INLET}
        grid = {{ x = [0, 10], cells = 20 }}
        equation = {{ speed = 1, diffusion = "3*a", source = "-b*u" }}
        time.steady = true
        output.probes = {{ well = 2.3 }}
    """,
    "reactor": """
        equation.source = { u = "-a*u", w = "a*u - b*w^2" }
        scheme.time = "rk4"
        time.steps = 20
        initial = { u = "1 + a", w = 0 }
        time.end = 3
    """,
    "grid, probe and end": f"""{INLET}
        grid = {{ x = [0, "20*a"], cells = 20 }}
        equation = {{ speed = 1, diffusion = 0.1 }}
        time.end = "5*b"
        output.probes = {{ well = "3*a" }}
    """,
}
ROWS = [(0.2, 0.5), (0.4, 0.2), (0.25, 0.3), (0.35, 0.45)]


@pytest.fixture
def write(tmp_path):
    def written(text, a="0.3", b="0.4"):
        path = tmp_path / "case.toml"
        path.write_text(f"parameters.a = {a}\nparameters.b = {b}\n{text}")
        return path

    return written


def evaluator_of(path, backend=NUMPY, **options):
    return Evaluator(transportcli.load(path).source, ["a", "b"], backend, **options)


def separate_run(path, a, b):
    changes = {"parameters.a": a, "parameters.b": b, "output.estimate": False}
    return transportcli.solve(transportcli.load(path, changes), backend="numpy")


def count_calls(monkeypatch, kind):
    calls, original = [], kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda *a, **k: calls.append(original(*a, **k)))
    return calls


@pytest.mark.parametrize("name", CASES)
def test_each_member_agrees_with_a_run_of_its_own(write, name):
    path = write(CASES[name])
    evaluator = evaluator_of(path, paths=["fields.u.mass"], fields=True)
    for row, member in zip(ROWS, evaluator.evaluate_many(ROWS), strict=True):
        assert member.failure is None
        if row in ROWS[2:]:  # These use what the earlier members have built.
            result = separate_run(path, *row)
            expected = numbers_in(RunSummary.from_json(result.summary))
            for key, number in expected.items():
                wanted = number.value is not None and pytest.approx(number.value, 1e-9, 1e-12)
                assert member.numbers[key] == (wanted if number.value is not None else None), key


SHARED = ["pulse", "chain without totals", "values of a pulse", "fixed steps", "plane", "tank"]
MANY_ROWS = np.random.default_rng(1).uniform(0.2, 0.45, (22, 2))
CASES["chain without totals"] = CASES["chain"].replace("output.totals", "# ")
CASES["tank"] = CASES["reactor"].replace("w^2", "w")


@pytest.mark.parametrize("name", SHARED)
def test_shared_steps_change_a_member_by_a_small_part_of_its_error(write, monkeypatch, name):
    replays = count_calls(monkeypatch, ReplaySolver)
    path = write(CASES[name])
    evaluator = evaluator_of(path, Backend(), paths=["fields.u.mass"], fields=True, series=True)
    members = evaluator.evaluate_many(MANY_ROWS)
    assert len(replays) > len(MANY_ROWS) - 4  # The extreme rows are run alone.
    for row, member in zip(MANY_ROWS[7:10], members[7:10], strict=True):
        alone = evaluator.evaluate(row)
        tolerance = 1e-11 if name in ("fixed steps", "tank") else 1e-3
        for key, number in alone.numbers.items():
            if re.search(r"\.(peak|final|integral|mass|initial|source|load|inflow|min|max)$", key):
                assert member.numbers[key] == pytest.approx(number, tolerance, tolerance / 10), key
        for field, peaks in alone.peaks.items():
            np.testing.assert_allclose(member.peaks[field], peaks, 0, 3 * tolerance * peaks.max())
            final = member.fields[field]
            np.testing.assert_allclose(final, alone.fields[field], 0, tolerance * peaks.max())


@pytest.mark.parametrize("name", ["duration of a release", "layers"])
def test_steps_are_not_shared_if_a_parameter_shapes_the_discretisation(write, monkeypatch, name):
    replays = count_calls(monkeypatch, ReplaySolver)
    members = evaluator_of(write(CASES[name]), Backend()).evaluate_many(MANY_ROWS)
    assert not replays
    assert not any(member.failure for member in members)


def test_members_match_the_solution_of_ogata_and_banks(write):
    text = f"{LINE}{INLET}equation = {{ speed = 'a', diffusion = 'b' }}"
    evaluator = evaluator_of(write(text.replace("cells = 20", "cells = 100")), Backend())
    rows = MANY_ROWS * [3, 0.5]
    x, t, (v, d) = 2.3, 3, rows.T
    spread = 2 * np.sqrt(d * t)
    exact = (erfc((x - v * t) / spread) + np.exp(v * x / d) * erfc((x + v * t) / spread)) / 2
    found = [member.number("probes.well.u.final") for member in evaluator.evaluate_many(rows)]
    np.testing.assert_allclose(found, exact, 0, 3e-3)


def test_results_depend_only_on_the_rows(write):
    evaluator = evaluator_of(write(PULSE), Backend())
    fresh = pickle.loads(pickle.dumps(evaluator))
    evaluator.evaluate_many(MANY_ROWS[::-1] * 1.5)
    first, second = (e.evaluate_many(MANY_ROWS) for e in (evaluator, fresh))
    assert [member.numbers for member in first] == [member.numbers for member in second]


@pytest.mark.parametrize(
    ("keys", "bad", "kind"),
    [
        ('equation.diffusion = "0.3 + a - b"', (0.12, 0.48), "refused"),
        ('equation = { speed = 1, storage = "(0.3 + a - b)*u" }', (0.12, 0.48), "refused"),
        (
            'equation.diffusion = "a/b"\ntime.dt = 0.05\n'
            'scheme = { name = "centred", time = "euler" }',
            (0.48, 0.12),
            "unstable",
        ),
        (
            'equation.source = "(a/b)^4*u"\ntime.dt = 0.005\nscheme.time = "rk4"',
            (0.48, 0.12),
            "blew-up",
        ),
    ],
)
def test_a_failure_among_good_members_spoils_no_other(write, keys, bad, kind):
    """Other rows hold the extreme values, so only the combination is at fault."""
    path = write(f'{LINE}initial.u = "1 + sin(pi*x/5)"\nboundary.all = "periodic"\n{keys}')
    evaluator = evaluator_of(path, Backend())
    rows = [(0.1, 0.1), (0.5, 0.5), *MANY_ROWS[:9], bad, *MANY_ROWS[9:]]
    members = evaluator.evaluate_many(rows)
    assert {k: m.failure.kind for k, m in enumerate(members) if m.failure} == {11: kind}
    assert members[11].number("probes.well.u.final") is None
    alone = evaluator.evaluate(rows[12]).number("probes.well.u.final")
    assert members[12].number("probes.well.u.final") == pytest.approx(alone, 1e-3)


def test_threads_may_share_an_evaluator(write):
    evaluator = evaluator_of(write(PULSE))
    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(evaluator.evaluate_many, [ROWS, ROWS[::-1]]))
    expected = [member.numbers for member in evaluator.evaluate_many(ROWS)]
    assert [member.numbers for member in results[0]] == expected
    assert [member.numbers for member in results[1]] == expected[::-1]


def test_every_member_with_a_warning_is_counted(write):
    text = f"{LINE}{INLET}equation = {{ speed = 1, diffusion = 'a' }}\nscheme.name = 'centred'"
    evaluator = evaluator_of(write(text))
    rows = MANY_ROWS[:6] * [0.7, 1]
    warned = [member.warnings for member in evaluator.evaluate_many(rows)]
    assert warned == [evaluator.evaluate(row).warnings for row in rows]
    assert 1 < sum(map(bool, warned)) < len(rows)


def test_the_flow_and_the_kernels_are_built_once(write, monkeypatch):
    flows, kernels = count_calls(monkeypatch, FlowField), count_calls(monkeypatch, KernelBuilder)
    evaluator_of(write(CASES["burgers"])).evaluate_many([(0.2, 0.1), (0.25, 0.15), (0.3, 0.2)])
    assert len(kernels) <= 1  # An earlier test may have built them.
    evaluator_of(write(AQUIFER)).evaluate_many(ROWS)
    assert len(flows) == 1


@pytest.mark.parametrize(
    ("keys", "has_template"),
    [
        ('equation.speed = "a*sin(b*t)"', True),
        ('equation.speed = "where(a > b, 1, 0)"', False),
        ('equation.speed = "a"\nthresholds.u = "b"', False),
        ('equation.speed = "a"\nscheme = { name = "flux-limited", limiter = "b*r" }', False),
        ('equation = { speed = 1, storage = "where(u < 0, a*u, b*u)" }', False),
    ],
)
def test_a_case_is_read_anew_if_reading_needs_the_values(write, keys, has_template):
    case = transportcli.load(write(f"{LINE}{INLET}{keys}"))
    assert (CaseTemplate.of(case, ["a", "b"]) is not None) == has_template


@pytest.mark.parametrize("rate", ["b", "2*b - b"])
def test_values_are_in_the_units_of_the_case(write, rate):
    text = f"""
        units = {{ x = "m", t = "d" }}
        equation = {{ diffusion = "a", source = "-({rate})*u" }}
        initial.u = 1
        boundary.all = "periodic"
    """
    path = write(LINE + text, a='"1e-6 m^2/s"', b='"0.01 /h"')
    evaluator = evaluator_of(path, paths=["fields.u.max"])
    assert evaluator.parameters.nominal == pytest.approx((0.0864, 0.24))
    for member in evaluator.evaluate_many(ROWS):
        assert member.number("fields.u.max") == pytest.approx(math.exp(-3 * member.values[1]), 1e-4)


def test_an_error_bar_is_computed_on_request(write):
    evaluator = evaluator_of(write(PULSE.replace("= 20", "= 100")), paths=["fields.u.mass"])
    assert evaluator.evaluate(ROWS[0]).error("fields.u.mass") is None
    assert 0 < evaluator.evaluate(ROWS[0], error_bars=True).error("fields.u.mass") < 0.05


@pytest.mark.parametrize("name", ["pulse", "aquifer"])
def test_the_members_of_a_sweep_are_the_cases_that_overrides_give(write, name):
    path = write(CASES[name] + 'sweep."parameters.a" = [0.2, 0, 1, 0.35]')
    members = load_members(path)
    assert members[3].case.grid is members[0].case.grid  # It has not been read again.
    for case, changes in members:
        alone = transportcli.load(path, changes)
        assert (case.fields, case.flow, case.output) == (alone.fields, alone.flow, alone.output)


def test_a_release_beside_a_boundary_is_shared_out_for_each_member(write):
    """In the first rows nothing diffuses to the boundary, so their weights are equal."""
    keys = "equation = { speed = 1, diffusion = 'a' }\nrelease = [{ at = 0.1, rate = 'b' }]\n"
    path = write(f"{LINE}{INLET.replace('value = 1', 'value = 0')}{keys}")
    evaluator = evaluator_of(path, paths=["fields.u.mass"])
    rows = [(a, 0.4) for a in (5e-4, 1e-3, 2e-3, *np.linspace(0.05, 0.1, 17))]
    mass = evaluator.evaluate_many(rows)[12].number("fields.u.mass")
    assert mass == pytest.approx(evaluator.evaluate(rows[12]).number("fields.u.mass"), 1e-3)


@pytest.mark.parametrize(
    ("cells", "keys"),
    [
        (20, 'diffusion = 0.5, dispersivity = "0.35 + a - b*x/10"'),
        (20, 'diffusion = 0.5, dispersivity = "0.35 + a - b*t/3"'),
        (200, 'storage = "(1 + (a - b - 0.65)*box(x, 4.92, 4.98))*u"'),
    ],
)
def test_a_coefficient_that_is_negative_only_in_places_is_refused(write, cells, keys):
    text = f"{LINE}{INLET}equation = {{ speed = 0.1, {keys} }}\ntime.dt = 0.02\nscheme.time = 'rk4'"
    evaluator = evaluator_of(write(text.replace("cells = 20", f"cells = {cells}")), Backend())
    members = evaluator.evaluate_many([(0.1, 0.1), (0.5, 0.5), *MANY_ROWS[:16], (0.11, 0.49)])
    assert {k: m.failure.kind for k, m in enumerate(members) if m.failure} == {18: "refused"}
