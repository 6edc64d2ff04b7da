"""Quantities: each conversion is compared with a factor worked out by hand."""

import math
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from helpers import cli, cli_json

import transportcli
from transportcli.casefile.units.parsing import parse_unit
from transportcli.formula.evaluate import evaluate
from transportcli.model.errors import CaseError, Invalid

pytestmark = pytest.mark.usefixtures("here")

BASE = {
    "units": {"x": "m", "t": "h", "c": "mg/L"},
    "grid": {"x": [0, "0.1 km"], "cells": 10},
    "time": {"end": "2 h"},
    "initial": {"c": 0},
    "boundary": {"all": "wall"},
    "output": {"formats": ["csv"], "estimate": False},
}
TWO = "units.s = 'µg/L'\ninitial.s = 0\n"
HEAT = "units.c = 'degC'\n"
SOLID = HEAT + "equation.storage = '2000[kg/m^3]*900[J/(kg*K)]*c'\n"
PPM = "units.c = 'ppm'\n"
PLANE, SPACE = "grid.y = [0, 1]\n", "grid.y = [0, 1]\ngrid.z = [0, 1]\n"
RELEASE = "release = [{ at = %s, rate = '%s' }]\n"
FLOW = "flow.conductivity = '1 m/d'\nflow.left.head = '150 cm'\n"


def write(text, name="case.toml"):
    document = {table: dict(keys) for table, keys in BASE.items()}
    for table, keys in tomllib.loads(text).items():
        document[table] = document.get(table, {}) | keys if isinstance(keys, dict) else keys
    Path(name).write_text(tomli_w.dumps(document), encoding="utf-8")
    return name


def load(text, overrides=None):
    return transportcli.load(write(text), overrides)


def left(case):
    return case.fields[0].conditions[0][0]


PARTS = {
    "initial": lambda case: case.fields[-1].initial,
    "speed": lambda case: case.fields[0].speed[0],
    "diffusion": lambda case: case.fields[0].diffusion[0],
    "source": lambda case: case.fields[-1].source,
    "storage": lambda case: case.fields[0].storage,
    "value": lambda case: left(case).value,
    "h/k": lambda case: left(case).a / left(case).b,
    "D/m": lambda case: case.fields[0].diffusion[0] * 3 / case.fields[0].storage,
    "release": lambda case: case.point_loads[0].rate,
    "well": lambda case: case.water_points[0].rate,
    "conductivity": lambda case: case.flow.conductivity[0],
    "head": lambda case: case.flow.conditions[0][0].value,
}


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("m2/s", 1),
        ("cm² s-1", 1e-4),
        ("mg/L/d", 1e-3 / 86400),
        ("1/year", 1 / 31557600),
        ("/d", 1 / 86400),
        ("ug/100mL", 1e-5),
        ("W/(m °C)", 1),
        ("ft^(1/2)", math.sqrt(0.3048)),
        ("deg", math.pi / 180),
        ("ppb", 1e-9),
    ],
)
def test_sizes_of_units(text, size):
    assert parse_unit(text).size == pytest.approx(size, rel=1e-14)


@pytest.mark.parametrize(
    "text", ["W/m K", "ton", "dB", "ppt", "m^", "(m", "m^9^9^9", "0", "km^999"]
)
def test_unclear_units_are_refused(text):
    with pytest.raises(Invalid):
        parse_unit(text)


@pytest.mark.parametrize(
    ("text", "part", "expected"),
    [
        ("equation.speed = '0.5 m/s'", "speed", 1800),
        ("equation.speed = '4500[L/s]/12'", "speed", 1350),
        ("equation.speed = 'sqrt(9.81[m/s^2]*10[cm])'", "speed", 3600 * math.sqrt(0.981)),
        ("equation.diffusion = '2[cm]^2/1[min]'", "diffusion", 0.024),
        ("equation.source = '-log(2)/3[d]*c'", "source", -math.log(2) / 24),
        ("parameters.lambda = '2.4 1/d'\nequation.source = '-lambda*c'", "source", -0.3),
        ("parameters.K = '500 µg/L'\nequation.source = '1*c/(K + c)'", "source", 3 / 3.5),
        ("equation.storage = '(0.3 + 1.6[kg/L]*0.5[L/kg])*c'", "storage", 3.3),
        (
            "initial.c = '2[g/L]*box(x, 100[cm], 0.003[km])*exp(-x/4[m])'",
            "initial",
            2e3 / math.e**0.5,
        ),
        ("initial.c = 'sum(k, 1, 3, k*1[g/L]*cos(0*x/1[m]))'", "initial", 6000),
        ("initial.c = '2*exp(-x^2) + 1[mg/L]*sin(30[deg])'", "initial", 2 * math.exp(-4) + 0.5),
        ("units.c = ''\ninitial.c = '1 - x/0.01[km]'", "initial", 0.8),
        ("boundary.left = '5 g/L'", "value", 5000),
        ("boundary.left = [{ c = '5[g/L]*(t < 90[min])' }]", "value", 5000),
        ("boundary.left = { type = 'neumann', value = '1 mg/L/cm' }", "value", 100),
        ("boundary.left = { type = 'flux', value = '24 kg/ha/d' }", "value", 0.1),
        ("boundary.left = { type = 'robin', a = '1 m/d', b = '1 m2/h' }", "h/k", 1 / 24),
        (RELEASE % (1, "24 kg/m^2/d"), "release", 1000),
        (RELEASE % (1, "24 kg/d") + "grid.area = '1 ha'", "release", 1000),
        (RELEASE % (1, "24 kg/m/d") + "grid.geometry = 'cylindrical'", "release", 1000),
        (RELEASE % (1, "24 kg/d") + "grid.geometry = 'spherical'", "release", 1000),
        (RELEASE % ([1, 1], "24 kg/m/d") + PLANE, "release", 1000),
        (
            RELEASE % ([1, 1], "24 kg/d") + PLANE + "equation.storage = '0.3*20[m]*c'",
            "release",
            1e3,
        ),
        (RELEASE % ([1, 1, 1], "24 kg/d") + SPACE + "units.c = 'ug/m3'", "release", 1e9),
        (RELEASE % ([1, 1, 1], "24 mol/d") + SPACE + "units.c = 'uM'", "release", 1e3),
        (RELEASE % ([1, 1, 1], "24 kBq/d") + SPACE + "units.c = 'Bq/L'", "release", 1),
        (FLOW, "conductivity", 1 / 24),
        (FLOW, "head", 1.5),
        (FLOW + PLANE + "well = [{ at = [1, 1], rate = '-1[L/s]/10[m]' }]", "well", -0.36),
        (TWO.replace("= 0", "= '5 mg/L'"), "initial", 5000),
        (
            TWO.replace("= 0", "= 'c0'") + "initial.c = 'c0'\nparameters.c0 = '5 mg/L'",
            "initial",
            5e3,
        ),
        (TWO + "equation.source.s = '1000*24[1/d]*c'", "source", 3000),
        (HEAT + "initial.c = '293.15 K'", "initial", 20),
        (
            HEAT
            + "parameters.T0 = '212 degF'\nboundary.left = { type = 'dirichlet', value = 'T0' }",
            "value",
            100,
        ),
        (HEAT + "equation.source = '2[K/min] - (c - 20[degC])/1[h]'", "source", 137),
        ("units.c = 'K'\ninitial.c = '-10 °C'", "initial", 263.15),
        (SOLID + "equation.diffusion = '1.8 W/(m*K)'", "D/m", 3600e-6),
        (PPM + "initial.c = '500[ppb]*exp(-x/2[m])'", "initial", 0.5 / math.e),
        (PPM + "equation.source = '24[1/d]*c*c/(c + 1000[ppb]) + 1[ppm/min]'", "source", 62.25),
        (PPM + "equation.storage = '30[%]*c'", "storage", 0.9),
        ("units.c = 'cm'\ninitial.c = '0.5[m]*(x < 3[m])'", "initial", 50),
        (
            "units.s = 'mg/kg'\ninitial.s = 0\nequation.source.s = '(2[L/kg]*c - s)/1[h]'",
            "source",
            2 * 3 - 5,
        ),
    ],
)
def test_conversions(text, part, expected):
    value = evaluate(PARTS[part](load(text)), {"x": 2.0, "t": 1.0, "u0": 3.0, "u1": 5.0})
    assert value == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("equation.speed = '1 m2/s'", "speed: has the dimension length^2/time, but this key needs"),
        ("equation.storage = '0.3*c'\nequation.diffusion = '1 m/s'", "needs length^2/time"),
        ("parameters.k = '1 m/s'\nequation.source = '-k*c'", "source: has the dimension"),
        ("parameters.L = '1[m] + 2[s]'", "parameters.L: it adds unlike"),
        ("initial.c = 'x < 5[h]'", "compares unlike"),
        ("initial.c = 'box(x, 0, 5[kg])'", "compares unlike"),
        ("initial.c = 'exp(-x/3[h])'", "argument of exp must be a pure number"),
        ("initial.c = '2^3[m]'", "exponent must be a pure number"),
        ("time.end = '2 t'", "ambiguous"),
        ("parameters.d = 1\ntime.end = '2 d'", "write 2[d]"),
        ("time.end = '2 blinks'", 'unknown unit "blinks"'),
        ("time.cfl = '1 m'", "needs 1 (a pure number)"),
        ("units.t = 'steps'", "no unit of time"),
        ("units.c = 'CFU/100mL'\ninitial.c = '5 1/mL'", "set units.c"),
        (RELEASE % (1, "5 kg/d"), "give grid.area"),
        (FLOW + PLANE + "well = [{ at = [1, 1], rate = '1 L/s' }]", "per unit thickness"),
        ("boundary.left = { type = 'robin', a = '1 m/s' }", "must have one dimension"),
        (TWO + "boundary.left = '5 mg/L'", "could be converted to either"),
        (TWO + "equation.source.s = 'c/(s + 5[mg/L])'", "could be converted to either"),
        (TWO + "equation.source.s = '1[1/d]*c'", "factor of 1000"),
        (HEAT + "initial.c = '20 + 5[K]'", "difference of temperatures"),
        (
            HEAT + "equation.storage = '4e6*c'\nequation.diffusion = '2*1[W/(m*K)]'",
            "does not cancel",
        ),
        (SOLID + "equation.diffusion = 0.6", "does not cancel"),
        (HEAT + "boundary.left = { type = 'robin', a = '10 W/(m2*K)', b = 1 }", "does not cancel"),
        (PPM + "initial.c = '0.5*5[ppm]'", "0.5[1]"),
        (PPM + "initial.c = '1 + 5[ppm]'", "0.5[1]"),
        ("parameters.v = '1 m/s'\nunits.v = 'km/h'", "remove units.v"),
        ("parameters.a = '1[m]*b'\nparameters.b = 'a'", "circular"),
        ("initial.c = '1[mg/L]*(x'", "not closed"),
        ("plot.units.t = 'kg'", "give a unit of time"),
        ("plot.units.mass = 'mol'", "no field has a mass"),
        ("plot.units.time = 'd'", "does not apply"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(CaseError) as error:
        load(text)
    assert message in str(error.value)


def test_a_case_without_quantities_does_not_import_pint():
    name = write("grid.x = [0, 1]\ntime.end = '1 /k'\nparameters.k = 2\nequation.speed = 1")
    code = "import sys, transportcli; transportcli.solve(transportcli.load(sys.argv[1]))\n"
    code += "sys.exit('pint' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, name], check=False).returncode == 0


DECAY = """
initial.c = "2 g/L"
equation.source = "-k*c"
parameters.k = "12 1/d"
grid.area = "2 m2"
time.dt = "36 s"
output.probes.p = "50 m"
"""


def test_overrides_sweeps_and_expectations_take_quantities():
    expect = "expect.'fields.c.mass' = { value = '%r kg', tolerance = '20 g' }\n"
    name = write(DECAY + expect % (400 / math.e) + "sweep.'time.end' = ['120 min', 2]")
    runs = cli_json("run", name, "--set", "parameters.k=0.5 1/h")["runs"]
    assert [run["expect"] for run in runs] == [{"checked": 1, "missed": []}] * 2


def test_a_table_with_a_unit_is_converted_once_in_the_stored_case_too():
    Path("wind.csv").write_text("t,wind (km/h)\n0,0.01\n2,0.01\n")
    text = "equation.speed = 'wind(t)'\ntables.wind = { file = 'wind.csv', unit = '%s' }"
    first = cli_json("run", write(text % "km/h"), "--out", "a")
    assert first["stability"]["courant"] == pytest.approx(first["dt"])  # 10 m/h on cells of 10 m
    assert not [notice for notice in first["notices"] if "unit" in notice["code"]]
    assert cli_json("run", "a/case.toml", "--out", "b")["stability"]["courant"] == pytest.approx(
        first["dt"]
    )
    other = cli_json("run", write(text % "m/h"), "--out", "c")
    assert "header-unit-conflict" in [notice["code"] for notice in other["notices"]]
    assert other["fingerprint"] != first["fingerprint"]


def test_a_fit_converts_its_bounds_and_observations_and_keeps_the_unit():
    Path("c.csv").write_text("".join(f"{t},{2 * math.exp(-t / 4)}\n" for t in (0.5, 1, 1.5, 2)))
    text = DECAY + "tables.seen = { file = 'c.csv', unit = 'g/L' }\nfit.k.max = '1 1/min'\n"
    name = write(text + "observed = [{ table = 'seen', at = '50 m', sigma = '0.01 g/L' }]")
    assert "(1/d)" in cli("fit", name, "--out", "a").stdout
    fitted = tomllib.loads(Path("a/case.toml").read_text("utf-8"))["parameters"]["k"]
    assert float(fitted.removesuffix("[1/d]")) == pytest.approx(6, rel=1e-4)


def test_display_units_change_the_text_but_not_the_files():
    shown = "plot.units = { t = 'min', x = 'km', c = 'g/L', mass = 'kg' }\nthresholds.c = '1 g/L'"
    name = write(DECAY + shown)
    for words in ([], ["--resume"]):
        text = " ".join(cli("run", name, "--out", "a", *words).stdout.split())
        for part in ("t = 120 min", "above 1 g/L", "initial 400,", "final 147.2 kg", "83.18 min"):
            assert part in text
    summary = cli_json("run", name, "--out", "b", "--set", "output.formats=['nc']")
    assert (summary["time"], summary["units"]["t"], summary["units"]["c_mass"]) == (2, "h", "g")
    assert b"g/L" not in Path("b/solution.nc").read_bytes().replace(b"mg/L", b"")
    assert "plot.units.t" in cli("plot", "a", "--set", "units.t=d", status=2).stderr


def test_ticks_are_round_in_the_display_unit():
    from transportcli.report.figures import scales, style

    options = load(HEAT + "plot.units.c = 'degF'").plot_options
    with style.drawing(4, 3) as figure:
        axes = figure.subplots()
        scales.Scale.of(options, "c", (0, 100)).apply_to(axes, "y")
        figure.canvas.draw()
        labels = np.array([float(label.get_text()) for label in axes.get_yticklabels()])
    assert axes.get_ylabel() == "c (degF)" and not (labels % 10).any()
    assert labels == pytest.approx(32 + 1.8 * axes.get_yticks())


def test_the_flow_through_a_section_is_drawn_in_the_display_unit():
    text = "initial.c = 1\nequation.speed = 2\ngrid.area = 3\n"
    text += "boundary = { left = 1, right = 'outflow' }\n"
    name = write(text + "output.sections.s.x = 50\nplot.units = { t = 'd', mass = 'mg' }")
    cli(
        "run",
        name,
        "--out",
        "a",
        "--set",
        "output.formats=['svg']",
        "--set",
        "initial.c=0.99",
        "--set",
        "time.end=50",
    )
    # matplotlib writes each text as a comment. The flow is 6 g/h, or 144000 mg/d, less 1%.
    labels = re.findall(r"<!-- (14\d{4}) -->", Path("a/solution.svg").read_text("utf-8"))
    assert labels and all(142000 <= int(label) <= 145000 for label in labels)


# 100 m of an aquifer that is 10 m thick and holds 2 mg/L: that is 2 kg in each metre of width.
AQUIFER = FLOW + "grid.thickness = '10 m'\ninitial.c = 2\nparameters.n = 0.25\n"


@pytest.mark.parametrize(
    ("total", "unit", "value"),
    [
        ("c", "kg/m", 2),
        ("0.25[1]*c", "kg/m", 0.5),
        ("n*c/1000", "kg/m", 0.5),  # The factor is there already.
        ("n*c", "g/m", 500),
        ("head", "L", 1.5e6),
    ],
)
def test_a_total_is_in_its_declared_unit(total, unit, value):
    case = load(AQUIFER + f"output.totals.held = '{total}'\nunits.held = '{unit}'")
    assert transportcli.solve(case, backend="numpy").summary["totals"]["held"] == pytest.approx(
        value
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("output.totals.held = 'n*c'\nunits.held = 'kg/m'", "needs a factor of 0.001"),
        ("output.totals.held = 'c'\nunits.held = 'kg'", "integral has the dimension mass/length,"),
        ("parameters.both = 'c + c'\nunits.both = 'g/L'", "unit of the fields in it"),
        ("units.head = 'ft'", "units.head: must be the unit of x"),
    ],
)
def test_a_unit_that_would_label_a_result_wrongly_is_refused(text, message):
    with pytest.raises(CaseError, match=message):
        load(AQUIFER + text)


def test_the_head_is_in_the_unit_of_x_and_can_be_shown_in_another():
    options = load(FLOW + "plot.units.head = 'cm'").plot_options
    assert (options.stored_unit("head"), options.amount("head", 1.5)) == ("m", "150 cm")


def test_the_water_budget_follows_the_displayed_unit_of_time():
    options = load(AQUIFER + "plot.units.t = 'd'").plot_options
    assert options.amount("flow.budget", 2) == "48 m²/d"


def test_a_head_may_be_a_pressure():
    case = load("""
        units.head = "kPa"
        flow.conductivity = "1 m^2/(kPa*h)"
        flow.source = [{ rate = "2[1/(kPa*h)]*(1[bar] - head)" }]
    """)
    assert evaluate(case.flow_sources[0].supply, {"head": 30}) == pytest.approx(140)
