"""Recharge, rivers, drains, aquifer thickness and wells, against exact values."""

import math
import tomllib

import numpy as np
import pytest

import transportcli
from transportcli.casefile.build import build
from transportcli.frozen import FrozenDict, deep_frozen
from transportcli.model.case import CaseDocument
from transportcli.model.errors import CaseError, Origin


def solve(text, backend="numpy", **tables):
    document = {"time": {"end": 10}, "initial": {"u": 1}, "boundary": {"all": "open"}}
    document |= {"output": {"estimate": False}} | tomllib.loads(text) | tables
    case = build(CaseDocument("test", Origin("test.toml"), deep_frozen(document), FrozenDict()))
    return transportcli.solve(case, backend=backend)


def water(solution):
    budget = solution.summary["flow"]["budget"]
    assert abs(budget["residual"]) <= 1e-11 * budget["inflow"]
    return budget


def head(solution):
    return solution.fields["head"][-1]


DUPUIT = """
grid = { x = [0, 1000], y = [0, 1], cells = [50, 2], thickness = "head" }
[flow]
conductivity = 10
left = { head = 20 }
right = { head = 15 }
source = [{ name = "rain", rate = 0.002 }]
"""


def test_unconfined_flow_under_recharge_is_the_dupuit_parabola():
    output = {"totals": {"volume": 1, "square": "head"}, "estimate": False}
    solution = solve(DUPUIT, output=output)
    assert head(solution)[25] == pytest.approx(math.sqrt(362.5), rel=1e-9)
    budget = water(solution)
    flows = {"left": -0.125, "right": -1.875, "bottom": 0, "top": 0}
    assert budget["boundaries"] == pytest.approx(flows, rel=1e-7)
    assert budget["sources"] == pytest.approx({"rain": 2})
    # The integral of head times thickness is that of the parabola h^2.
    assert solution.summary["totals"]["square"] == pytest.approx(312500 + 1e5 / 3, rel=1e-4)


@pytest.mark.parametrize("rate", ["0.001*(10 - head)", "-0.001*max(head - 10, 0)"])
def test_a_leaky_aquifer(rate):
    solution = solve(f"""
        grid = {{ x = [0, 500], cells = 200 }}
        flow = {{ conductivity = 100, left = {{ head = 12 }}, source = [{{ rate = "{rate}" }}] }}
    """)
    k = math.sqrt(1e-5)
    assert head(solution)[-1] == pytest.approx(10 + 2 / math.cosh(500 * k), abs=1e-5)
    leakage = -200 * k * math.tanh(500 * k)
    assert water(solution)["sources"]["source0"] == pytest.approx(leakage, rel=2e-5)


def test_a_drain_alone_sets_the_head_in_a_closed_aquifer():
    solution = solve("""
        grid = { x = [0, 100], cells = 10, thickness = "head - 500" }
        flow.conductivity = 1
        flow.source = [{ rate = 0.01 }, { rate = "-0.1*max(head - 520, 0)" }]
    """)
    assert head(solution) == pytest.approx(520.1, abs=1e-9)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_recharge_carries_a_solute_into_a_layer(backend):
    text = """
        grid = { x = [0, 100], y = [0, 10], cells = [10, 2], thickness = 5 }
        equation.storage = "0.25*u"
        flow.conductivity = 10
        flow.right.head = 10
        flow.source = [{ name = "rain", rate = 0.01, value = 1 }]
    """
    solution = solve(text, backend, initial={"u": 0}, time={"end": 100, "dt": 1})
    expected, field = -math.expm1(-0.8), solution.summary["fields"]["u"]
    assert solution.fields["u"][-1] == pytest.approx(expected, rel=1e-4)
    assert field["mass"] == pytest.approx(1250 * expected, rel=1e-4)
    assert field["budget"]["sources"]["rain"] == pytest.approx(1000)
    assert field["budget"]["residual"] == pytest.approx(0, abs=1e-9)


SITE = """
equation = {{ storage = "0.3*u", dispersivity = [5, 1], diffusion = 0.01, form = "{form}" }}
boundary.all = {{ type = "open", value = 1 }}
well = [{{ at = [62, 33], rate = -2 }}]
[grid]
x = [0, 100]
y = [0, 60]
cells = [12, 8]
points = "{points}"
thickness = "{thickness}"
[flow]
conductivity = "5 + x/50"
left = [{{ where = "y < 25", head = 12 }}, {{ flux = "0.01*(12.5 - head)" }}]
source = [
  {{ rate = "{rain}", value = 1 }},
  {{ rate = "0.2*({stage} - head)*box(x, 88, 91)", value = 1 }},
  {{ rate = "{drain}*max(head - 11, 0)*box(y, 50, 55)", value = 1 }},
]
"""
STEADY = {"thickness": "head - x/100", "rain": 0.002, "stage": 11, "drain": -0.05}
PERIODS = STEADY | {"thickness": "10 + y/20", "rain": "0.02*box(t, 2.2, 2.9)"}
SMOOTH = PERIODS | {"stage": "11.5 + sin(t)", "drain": 0}
IMPLICIT = {"scheme": {"name": "upwind", "time": "implicit-euler"}, "time": {"end": 10, "dt": 2}}


@pytest.mark.parametrize(
    ("flow", "points", "form", "method"),
    [
        (STEADY, "nodes", "conservative", {}),
        (STEADY, "centres", "conservative", {"backend": "compiled"}),
        (STEADY, "centres", "advective", IMPLICIT),
        (STEADY, "nodes", "conservative", {"time": {"steady": True}, "initial": {"u": 0}}),
        (PERIODS, "centres", "conservative", {}),
        (PERIODS, "nodes", "conservative", IMPLICIT),
        (SMOOTH, "nodes", "conservative", {}),
        (SMOOTH, "centres", "conservative", IMPLICIT),
    ],
)
def test_a_uniform_field_stays_uniform(flow, points, form, method):
    solution = solve(SITE.format(**flow, points=points, form=form), **method)
    assert solution.fields["u"][-1] == pytest.approx(1, abs=1e-9)
    assert water(solution)["wells"] == pytest.approx({"0": -2})
    if form == "conservative":
        assert solution.summary["fields"]["u"]["budget"]["residual"] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("points", ["nodes", "centres"])
@pytest.mark.parametrize(
    ("flux", "rate"), [("0.1*(10 - head)", 0.1), ("-0.1*max(head - 10, 0)^2", 0.1)]
)
def test_a_boundary_flux_depends_on_the_head_at_the_boundary(points, flux, rate):
    # Both laws give a head of 11 on the right, and 10*(12 - 11)/100 flows through the aquifer.
    solution = solve(f"""
        grid = {{ x = [0, 100], cells = 5, points = "{points}" }}
        flow = {{ conductivity = 10, left = {{ head = 12 }}, right = {{ flux = "{flux}" }} }}
    """)
    assert water(solution)["boundaries"] == pytest.approx({"left": rate, "right": -rate}, rel=1e-8)


def test_parts_of_a_boundary_are_measured_exactly():
    solution = solve("""
        grid = { x = [0, 10], y = [0, 10], cells = 4, thickness = 2 }
        flow.conductivity = 1
        flow.left = [{ where = "y < 3.3", flux = 1 }, { where = "y < 6.1", flux = 0.5 }]
        flow.right = { where = "y > 4", head = 0 }
    """)
    assert water(solution)["boundaries"]["right"] == pytest.approx(-2 * (3.3 + 1.4))


def test_quantities_are_converted():
    solution = solve("""
        units = { x = "m", t = "d", u = "mg/L" }
        parameters = { base = "-200 cm" }
        grid = { x = [0, 100], y = [0, 10], cells = [5, 2], thickness = "head - base" }
        well = [{ at = [50, 5], rate = "-100 L/d" }]
        expect."flow.budget.sources.rain" = { value = "1000 L/d", tolerance = "1 mL/d" }
        [flow]
        conductivity = "1e-4 m/s"
        left = [{ where = "y < 1[km]", head = "300 cm" }]
        source = [
          { name = "rain", rate = "365.25 mm/year", value = "1 g/L" },
          { name = "leak", rate = "-1e-6[1/d]*(head - 2[m])" },
        ]
    """)
    budget = water(solution)
    assert solution.summary["passed"]
    assert (budget["sources"]["rain"], budget["wells"]["0"]) == pytest.approx((1, -0.1))
    assert budget["sources"]["leak"] == pytest.approx(
        -1e-6 * (np.mean(head(solution)) - 2) * 1000, rel=0.02
    )
    assert solution.summary["fields"]["u"]["budget"]["sources"]["rain"] == pytest.approx(1e4)


@pytest.mark.parametrize(
    ("thickness", "flow", "message"),
    [
        (1, "source = [{ rate = 1 }]", "flow.source.*sum to 100 in a region that is closed"),
        (1, 'source = [{ rate = "-1 - max(head, 0)" }]', "has no steady state: more water leaves"),
        (1, 'source = [{ rate = "head - 3" }]', "adds more water as the head rises at x = 0"),
        ("head", "left.head = 1, source = [{ rate = -1 }]", "runs dry at x = "),
        ("max(head, 0)", "left.head = 1, source = [{ rate = -1 }]", "runs dry at x = 100;"),
        ("head - 3", "left.head = 1", "flow.left: has a head at which grid.thickness is -2"),
        ("head", "left.head = 1, right.head = 0", 'flow.right: .* is 0; .*points = "centres"'),
        (1, 'left = { where = "x > 1", head = 1 }', "flow.left: its head is given at no grid"),
        ("head", 'left.head = "2 + t"', "flow.left.*changes with time"),
        ("head", "left.flux = 1, right.flux = -1", "a head that nothing determines"),
        ("50 - x", "left.head = 1", "is not above 0 at x = 50"),
        (1, 'left.head = "sin(t)", source = [{ rate = "-max(head, 0)" }]', "change in steps"),
        (1, 'left.head = 1, source = [{ name = "wells", rate = 1 }]', "already in use"),
        (1, "left = { haed = 1 }", "flow.left.haed: unknown key"),
        (1, 'left = [{ head = 1 }, { where = "x < 1", head = 2 }]', "never used"),
    ],
)
def test_a_flow_without_a_solution_is_refused(thickness, flow, message):
    with pytest.raises(CaseError, match=message):
        solve(f"""
            grid = {{ x = [0, 100], cells = 10, thickness = "{thickness}" }}
            flow = {{ conductivity = 1, {flow} }}
        """)


LAYERS = """
grid = {{ x = [0, 50], y = [0, 40], z = [0, 12], cells = [5, 4, 4], points = "centres" }}
equation.storage = "0.3*u"
initial.u = "z"
time.end = 0.01
well = [{wells}]
flow = {{ conductivity = "where(z < 4, 30, 2)", left.head = 10 }}
"""


def test_a_screen_shares_the_rate_by_transmissivity():
    screened = '{ name = "supply", at = [25, 15], screen = [1, 8], rate = -9.8 }'
    # The three layers that the screen reaches have the transmissivities 60, 30 + 4 and 4.
    rates = {1.5: -6, 4.5: -3.4, 7.5: -0.4}
    by_hand = ", ".join(f"{{ at = [25, 15, {z}], rate = {q} }}" for z, q in rates.items())
    solution, expected = (solve(LAYERS.format(wells=wells)) for wells in (screened, by_hand))
    assert head(solution) == pytest.approx(head(expected), rel=1e-8)
    mixed = sum(z * q for z, q in rates.items()) / -9.8
    assert solution.probes["supply_u"][0] == pytest.approx(mixed, rel=1e-5)
    budget = solution.summary["fields"]["u"]["budget"]
    assert budget["wells"]["supply"] == pytest.approx(-0.098 * mixed, rel=1e-3)
    assert budget["wells"]["supply"] == budget["sources"]["wells"]
    assert budget["residual"] == pytest.approx(0, abs=1e-9)
    assert water(solution)["wells"] == pytest.approx({"supply": -9.8})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("at = [25, 15], screen = [5, 13]", "z = 5 to 13 reaches outside the grid"),
        ("at = [25, 15, 3], screen = [1, 5]", r"write the position as at = \[x, y\]"),
        ("at = [25, 15], screen = [5, 1]", "its low end and then its high end"),
    ],
)
def test_a_bad_screen_is_refused(keys, message):
    with pytest.raises(CaseError, match=message):
        solve(LAYERS.format(wells=f"{{ {keys}, rate = -1 }}"))


def test_the_velocity_is_the_darcy_flux():
    solution = solve(DUPUIT)
    assert solution.maps["velocity_x"][25] == pytest.approx(0.875 / math.sqrt(362.5), rel=1e-7)
    assert solution.maps["velocity_y"] == pytest.approx(0, abs=1e-10)


def test_a_source_in_a_channel_is_per_unit_length():
    solution = solve("""
        grid = { x = [0, 10], cells = 8, area = "2 + x" }
        flow = { conductivity = 1, right.head = 0, source = [{ rate = 0.3 }] }
    """)
    assert water(solution)["boundaries"]["right"] == pytest.approx(-3)


def test_a_source_and_its_value_may_be_narrower_than_a_cell():
    solution = solve("""
        grid = { x = [0, 10], cells = 5 }
        flow.conductivity = 1
        flow.right.head = 0
        [[flow.source]]
        rate = "0.1*box(x, 3.2, 3.7)"
        value = "4*box(x, 3.2, 3.7)"
    """)
    assert solution.summary["fields"]["u"]["budget"]["sources"]["source0"] == pytest.approx(2)


def test_leakage_on_a_periodic_axis_follows_a_stage_that_varies_in_time():
    solution = solve("""
        grid = { x = [0, "2*pi"], cells = 100 }
        boundary.all = "periodic"
        time.end = 1
        flow = { conductivity = 1, source = [{ rate = "t*sin(x) - head", value = 1 }] }
    """)
    exact = np.sin(np.arange(100) * np.pi / 50) / 2
    assert head(solution) == pytest.approx(exact, abs=1e-4)
    assert solution.fields["u"][-1] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(("edge", "rate"), [(0.01, 0.01), (20, -0.0039)])
def test_a_water_table_far_from_the_head_on_the_boundary(edge, rate):
    solution = solve(f"""
        grid = {{ x = [0, 1000], cells = 20, thickness = "head" }}
        flow = {{ conductivity = 10, left.head = {edge}, source = [{{ rate = {rate} }}] }}
        time.end = 1e-3
    """)
    assert head(solution)[-1] == pytest.approx(math.sqrt(edge**2 + rate * 1e5), rel=1e-7)


@pytest.mark.parametrize("points", ["nodes", "centres"])
def test_uniform_flow_down_a_sloping_base(points):
    solution = solve(f"""
        grid = {{ x = [0, 1000], cells = 50, thickness = "head - x/20", points = "{points}" }}
        flow = {{ conductivity = 10, left.head = 3, right.head = 53 }}
    """)
    assert water(solution)["boundaries"]["right"] == pytest.approx(10 * 3 / 20, rel=1e-7)


def test_a_well_on_a_sloping_base_does_not_run_dry():
    solution = solve("""
        grid = { x = [0, 1000], y = [0, 400], cells = [40, 16], thickness = "head - x/20" }
        well = [{ at = [500, 200], rate = -30 }]
        flow = { conductivity = 10, left.head = 3, right.head = 53 }
    """)
    # The well is far below the inlet, so the inflow is still that of uniform flow.
    assert water(solution)["boundaries"]["right"] == pytest.approx(600, rel=1e-4)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_a_named_well_and_sources_with_substeps(backend):
    text = """
        grid = { x = [0, 100], y = [0, 100], cells = 61, points = "centres", thickness = "head" }
        boundary.all = { type = "open", value = 1 }
        well = [{ name = "supply", at = [50, 50], rate = -20 }]
        flow = { conductivity = 5, all.head = 10, source = [{ rate = 0.001, value = 1 }] }
    """
    solution = solve(text, backend, scheme={"time": "multirate"}, time={"end": 10, "dt": 2})
    assert solution.summary["scheme"]["substeps"]["most"] > 1
    assert solution.fields["u"][-1] == pytest.approx(1, abs=1e-9)
    budget = solution.summary["fields"]["u"]["budget"]
    assert budget["wells"] == pytest.approx({"supply": -200})
    assert budget["residual"] == pytest.approx(0, abs=1e-7)


PLAN = """
grid = { x = [0, 10], y = [0, 4], cells = 4 }
boundary.all = { type = "open", value = 1 }
time.end = 0.1
flow.conductivity = 1
"""


def test_a_part_of_all_the_boundaries_need_not_reach_each_of_them():
    parts = """[{ where = "x < 1e-6", head = 5 }, { where = "x > 10 - 1e-6", head = 0 }]"""
    text = PLAN.replace("cells = 4", 'cells = 4, points = "centres"') + f"flow.all = {parts}"
    solution = solve(text)
    assert water(solution)["boundaries"]["left"] == pytest.approx(2, rel=1e-5)
    assert not solution.summary["warnings"]


@pytest.mark.parametrize(
    ("text", "codes"),
    [
        ('source = [{ rate = "(3 - head)*box(x, 20, 30)" }]', ["empty-water-source"]),
        ('source = [{ rate = "-max(head - 100, 0)*box(x, 2, 3)" }]', []),  # a dry drain
        ('source = [{ rate = "0*box(x, 2, 3)" }]', []),  # switched off, as in a sweep
        ('left = { where = "y > 5", flux = 1 }', ["empty-boundary-segment"]),
    ],
)
def test_water_that_is_placed_off_the_grid_gives_a_warning(text, codes):
    summary = solve(PLAN + f"flow.right.head = 1\nflow.{text}").summary
    assert [notice["code"] for notice in summary["notices"]] == codes
