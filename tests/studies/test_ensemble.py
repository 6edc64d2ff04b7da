"""Ensembles of cases whose distributions are known exactly, and their input errors."""

import csv
import json
import math
import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import CASES, case, cli, cli_json, write
from PIL import Image
from scipy.stats import norm

import transportcli
from transportcli import CaseError

pytestmark = pytest.mark.usefixtures("here")
SIGMA = math.log(3) / norm.ppf(0.975)
K = {"distribution": "lognormal", "median": 0.1, "factor": 3}
REACTOR = {
    "x": None,
    "cells": None,
    "all": None,
    "integrator": "rk4",
    "steps": 40,
    "estimate": None,
}
DECAY = REACTOR | {"source": "-k*u", "u": 1, "end": 10, "parameters": {"k": 0.1}}
DECAY |= {"uncertain": {"k": K}, "formats": ["csv"]}


def uniform(low, high):
    return {"distribution": "uniform", "min": low, "max": high}


def codes(report):
    return [notice["code"] for notice in report["notices"]]


def members(name="a"):
    with Path(f"results/{name}/samples.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def suggested(report, code):
    message = next(n["message"] for n in report["notices"] if n["code"] == code)
    return shlex.split(message[message.index("--set") :])


def test_decay_at_a_lognormal_rate():
    path = write("a.toml", **DECAY, thresholds={"u": 0.2}, answers={"u": "probes.reactor.u.final"})
    report = cli_json("ensemble", path, "--samples", 256)
    answer, chance = report["answers"]["u"], report["exceedance"]["reactor"]["u"]
    for key, exact in {"p05": 0.08092, "p50": 0.36788, "p95": 0.67184}.items():
        assert abs(answer[key] - exact) < answer[f"{key}_error"] < 0.03
    assert chance["probability"] == 1  # It starts above the threshold.
    low, high = chance["at_end"]["interval"]
    assert low < 0.8021 < high < low + 0.03
    assert answer["sensitivity"] == {"k": 1} and 0 < answer["numerical_error"] < 1e-4
    assert (report["samples"], report["failed"], report["warnings"]) == (256, 0, [])
    assert report["files"] == ["samples.csv", "ensemble.json"]
    rates, values = np.array([[row["k"], row["u"]] for row in members()], float).T
    assert values == pytest.approx(np.exp(-10 * rates), abs=1e-5)


def test_a_pulse_has_the_quantiles_of_the_solution_of_ogata_and_banks():
    pulse = case(
        parameters={"D": 0.5, "k": 0.01},
        uncertain={"D": K | {"median": 0.5}, "k": K | {"median": 0.01}},
        **{"speed": 1, "diffusion": "D", "source": "-k*u", "u": 0, "end": 100, "estimate": None},
        **{"x": [0, 100], "cells": 200, "all": None, "right": "outflow", "probes": {"well": 50}},
        left={"type": "dirichlet", "value": "t < 10"},
    )
    report = transportcli.ensemble(pulse, samples=512)
    peak = report["answers"]["probes.well.u.peak"]
    for key, exact in {"p05": 0.1477, "p50": 0.3151, "p95": 0.5112}.items():
        assert abs(peak[key] - exact) < peak[f"{key}_error"] + peak["numerical_errors"][key] < 0.03
    assert report["warnings"] == []


def test_an_arrival_that_never_happens_is_counted_and_stays_in_the_quantiles():
    """u = a t reaches 1 at t = 1/a, which is after the end if a < 1."""
    keys = DECAY | {"source": "a", "u": 0, "end": 1, "steps": 4, "formats": ["npz", "png", "html"]}
    keys |= {"parameters": {"a": 1}, "uncertain": {"a": uniform(0.5, 2.5)}, "thresholds": {"u": 1}}
    path = write("a.toml", **keys, answers={"<b>when": "probes.reactor.u.first_above"})
    text = cli("ensemble", path, "--samples", 64).stdout
    report = json.loads(Path("results/a/ensemble.json").read_text())
    when = report["answers"]["<b>when"]
    assert (when["missing"], when["p95"], when["mean"]) == (16, None, None)
    assert when["p50"] == pytest.approx(1 / 1.5, abs=when["p50_error"])
    assert report["exceedance"]["reactor"]["u"]["probability"] == 0.75
    assert "to never" in text and "in 16 of 64 members" in text
    assert sum(row["<b>when"] == "" and row["status"] == "ok" for row in members()) == 16
    with np.load("results/a/ensemble.npz") as arrays:
        slopes = 0.5 + 2 * arrays["levels"][:, None]
        assert arrays["reactor_u_band"] == pytest.approx(slopes * arrays["t"], abs=0.07)
    page = Path("results/a/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;when" in page and "<b>when" not in page and "data:image/png" in page


def test_a_member_that_never_exceeds_the_threshold_is_the_first_to_be_below_it():
    """u = a - t is last above 1 at t = a - 1, and is never above it if a < 1."""
    keys = DECAY | {"source": -1, "u": "a", "end": 2, "steps": 4, "thresholds": {"u": 1}}
    keys |= {"parameters": {"a": 1}, "uncertain": {"a": uniform(0.5, 2.5)}}
    path = write("a.toml", **keys, answers={"safe": "probes.reactor.u.last_above"})
    text = cli("ensemble", path, "--samples", 64).stdout
    safe = json.loads(Path("results/a/ensemble.json").read_text())["answers"]["safe"]
    assert (safe["missing"], safe["p05"]) == (16, None)
    assert [safe["p50"], safe["p95"]] == pytest.approx([0.5, 1.4], abs=0.04)
    assert "none to 1." in text and "never" not in text


def test_instants_have_dates_in_the_terminal_and_durations_have_none():
    """u = a t reaches 1 after 1/a hours, which is 2 h for the median of a."""
    keys = DECAY | {"source": "a", "u": 0, "end": 5, "thresholds": {"u": 1}, "units": {"t": "h"}}
    keys |= {"parameters": {"a": 0.5}, "uncertain": {"a": uniform(0.4999, 0.5001)}}
    answers = {"when": "probes.reactor.u.first_above", "long": "probes.reactor.u.time_above"}
    words = [write("a.toml", **keys, answers=answers), "--set", "time.start=2025-03-14T22:30:00"]
    for command, count in (["run"], 1), (["ensemble", "--samples", 8], 3):
        text = " ".join(cli(*command, *words).stdout.split())
        assert text.count("(2025-03-15 00:30)") == text.count("2025-") == count


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_probability_map_on_a_grid_that_moves(dimension):
    """The steady u = 1 - x/L exceeds 1/2 where L > 2x."""
    keys = {"x": [0, "L"], "cells": [40, 3, 3][:dimension], "end": None, "steady": True}
    keys |= {name: [0, 1] for name in "yz"[: dimension - 1]} | {"frames": None}
    keys |= {
        "diffusion": 1,
        "u": 0,
        "all": "wall",
        "left": 1,
        "right": 0,
        "formats": ["npz", "png"],
    }
    keys |= {"parameters": {"L": 2}, "uncertain": {"L": uniform(1, 2)}, "thresholds": {"u": 0.5}}
    cli("ensemble", write("a.toml", **keys), "--samples", 32)
    with np.load("results/a/ensemble.npz") as arrays:
        x, chance = arrays["x"], arrays["u_probability_final"].reshape(41, -1)[:, 0]
    assert chance[x < 1.7] == pytest.approx(np.clip(2 - 2 * x[x < 1.7], 0, 1), abs=0.12)
    assert np.isnan(chance[-1]) or chance[-1] == 0
    with Image.open("results/a/ensemble.png") as picture:
        assert picture.height < 1.42 * picture.width


def test_failed_members_are_reported_and_can_be_repeated():
    keys = {"diffusion": "D", "cells": 8, "end": 0.01, "probes": {"p": 0.25}, "formats": ["csv"]}
    keys |= {"parameters": {"D": 1}, "uncertain": {"D": uniform(-1, 3)}, "thresholds": {"u": 0.5}}
    report = cli_json("ensemble", path := write("a.toml", **keys), "--samples", 32, status=1)
    assert report["failed"] == 8 and all(f["parameters"]["D"] < 0 for f in report["failures"])
    assert [float(row["D"]) < 0 for row in members()] == [r["status"] != "ok" for r in members()]
    assert report["exceedance"]["p"]["u"]["interval"][0] < 0.75  # The failed ones may be below.
    assert "diffusion" in cli("run", path, *suggested(report, "members-failed"), status=2).stderr
    options = ["--set", "uncertain.D.max=-0.5", "--set", "output.formats=[html]", "--samples", 4]
    assert "4 FAILED" in cli("ensemble", path, *options, status=1).stdout


def test_a_large_grid_error_is_measured_and_its_advice_reduces_it():
    """Upwinding damps the sine by exp(-2 pi^2 dx (1 - c) t), whatever its amplitude."""
    keys = {"speed": 1, "scheme": "upwind", "steps": 160, "cells": 80, "u": "a*sin(2*pi*x)"}
    keys |= {"parameters": {"a": 1}, "uncertain": {"a": uniform(0.9, 1.1)}, "estimate": None}
    path = write("a.toml", **keys, answers={"top": "fields.u.max"}, formats=["csv"])
    report = cli_json("ensemble", path, "--samples", 8)
    error = 1.09 * (1 - math.exp(-(math.pi**2) / 80))
    assert error < report["answers"]["top"]["numerical_error"] < 4 * error
    assert codes(report) == ["few-samples", "grid-error-not-small"]
    finer = cli_json("ensemble", path, "--samples", 8, *suggested(report, "grid-error-not-small"))
    assert abs(finer["answers"]["top"]["p50"] - 1) < abs(report["answers"]["top"]["p50"] - 1)


def test_the_warnings_of_members_are_counted_by_code():
    keys = {"speed": "v", "diffusion": 0.02, "scheme": "centred", "cells": 10, "end": 0.01}
    keys |= {"u": "box(x, 0.2, 0.5)", "parameters": {"v": 0.1}, "uncertain": {"v": uniform(0, 0.8)}}
    report = cli_json("ensemble", write("a.toml", **keys, formats=["csv"]), "--samples", 16)
    assert report["member_warnings"]["cell-peclet"] == 8  # v dx / D > 2 for v > 0.4
    single = cli_json("run", "a.toml", *suggested(report, "members-warned"))
    assert "cell-peclet" in json.dumps(single)


def test_quantities_are_converted_and_run_ignores_them():
    keys = DECAY | {
        "units": {"t": "h", "u": "degC"},
        "source": "-k*(u - T)",
        "steps": 8,
        "end": 0.1,
    }
    keys["parameters"] = {"k": "2.4 /d", "T": "10 degC"}
    plain = transportcli.solve(case(**keys | {"uncertain": None})).fields["u"]
    keys["uncertain"] = {
        "k": uniform("0.1 /min", 12),
        "T": {"distribution": "normal", "mean": "68 degF", "sd": "9 delta_degF"},
    }
    assert (transportcli.solve(case(**keys)).fields["u"] == plain).all()
    cli("ensemble", write("a.toml", **keys), "--samples", 64)
    k, ambient, final = np.array([list(row.values())[1:4] for row in members()], float).T
    assert final == pytest.approx(ambient + (1 - ambient) * np.exp(-k / 10), abs=1e-3)
    assert (k.min(), k.max()) == pytest.approx((6, 12), abs=0.3)
    assert (ambient.mean(), ambient.std()) == pytest.approx((20, 5), abs=0.6)


def fit_json(**changes):
    def parameter(value, error):
        rest = {"start": 1, "interval": None, "grid_shift": 0, "at_bound": None, "determined": True}
        return {"value": value, "standard_error": error} | rest

    return {
        **{"name": "", "title": "", "units": {"t": "h"}, "status": "converged", "converged": True},
        "parameters": {"a": parameter(3, 0.2), "b": parameter(5, 0.1)},
        "correlation": [[1, -0.9], [-0.9, 1]],
        **{"sum_of_squares": 1, "count": 9, "observed": {}, "runs": 9, "failed_trials": 0},
        **{"warnings": [], "passed": True, **changes},
    }


SUM = DECAY | {"source": "a + b", "u": 0, "end": 1, "steps": 1, "uncertain": None}
SUM |= {"parameters": {"a": 1, "b": 1}, "units": {"t": "h"}}


def test_fitted_parameters_are_drawn_with_their_correlation():
    report = transportcli.ensemble(case(**SUM), samples=512, from_fit=fit_json())
    total = report["answers"]["probes.reactor.u.final"]
    variance = 0.04 + 0.01 - 2 * 0.9 * 0.02
    assert (total["mean"], total["sd"]) == pytest.approx((8, variance**0.5), abs=0.003)
    shares = {"a": (0.2 - 0.09) ** 2 / variance, "b": (0.1 - 0.18) ** 2 / variance}
    assert total["sensitivity"] == pytest.approx(shares, abs=0.05)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"converged": False}, "did not converge"),
        ({"units": {"t": "s"}}, "has t in s"),
        ({"parameters": [1]}, "not the result of a fit"),
        ({"correlation": [[1, 2], [2, 1]]}, "correlation matrix"),
    ],
)
def test_an_unusable_fit_is_refused(changes, words):
    Path("fit.json").write_text(json.dumps(fit_json(**changes)))
    assert words in cli("ensemble", write("a.toml", **SUM), "--from-fit", ".", status=2).stderr


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"kk": K}, 'uncertain.kk: is not a parameter; did you mean "k"'),
        ({"f": K}, "is not a constant"),
        ({"k": 3}, "uncertain.k: "),
        ({"k": {"min": 1, "max": 2}}, "uncertain.k.distribution: missing"),
        ({"k": K | {"distribution": "gamma"}}, 'unknown distribution "gamma"'),
        ({"k": K | {"sigma": 1}}, "uncertain.k.sigma: unknown key"),
        ({"k": K | {"min": 0}}, "a lognormal distribution has no min"),
        ({"k": K | {"factor": 1}}, "give a number above 1"),
        ({"k": K | {"median": 0}}, "give a median above 0"),
        ({"k": K | {"median": "1 m"}}, "uncertain.k.median: has the dimension"),
        ({"k": K | {"factor": "3 s"}}, "uncertain.k.factor: has the dimension"),
        ({"k": uniform(2, 1)}, "min is not below max"),
        ({"k": uniform(0, 1) | {"distribution": "loguniform"}}, "give a min above 0"),
        ({"k": uniform(0, 1) | {"distribution": "triangular"}}, "needs mode"),
        ({"k": uniform(0, 1) | {"distribution": "triangular", "mode": 2}}, "between min and max"),
        ({"k": {"distribution": "normal", "mean": 1, "sd": 0}}, "sd cannot be 0"),
        (
            {"k": {"distribution": "normal", "mean": 1, "sd": 0.01, "min": 2}},
            "so far from the mean",
        ),
    ],
)
def test_a_mistake_in_a_distribution_is_refused_by_every_command(entries, words):
    keys = {"parameters": {"k": "1 /s", "f": "t"}, "units": {"x": "m", "t": "s"}, "source": "-k*u"}
    with pytest.raises(CaseError) as error:
        case(**keys, uncertain=entries)
    assert words in str(error.value) and len(error.value.mistakes) == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--samples", 1], "--samples: cannot be 1"),
        (["--samples", 10**9], "TRANSPORTCLI_MAX_SAMPLES"),
        (["--seed", -1], "--seed"),
        (["--set", "uncertain="], "uncertain: missing"),
        (["--from-fit", "absent.json"], "there is no file"),
        (["--set", "uncertain.k.median=1 m", "--set", "units={x='m',t='s'}"], "uncertain.k"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, words):
    keys = {"speed": "k", "parameters": {"k": 1}, "uncertain": {"k": K}}
    assert words in cli("ensemble", write("a.toml", **keys), *options, status=2).stderr
    assert not Path("results").exists()


def test_the_shipped_plume_agrees_with_a_sum_of_gaussian_puffs():
    options = ["--samples", 8, "--set", "output.formats=[csv]", "--set", "output.estimate=false"]
    cli("ensemble", CASES / "uncertain-plume.toml", *options)
    t = np.linspace(0, 15, 3001)
    for row in members("uncertain-plume"):
        conductivity, half_life, n = (float(row[key]) for key in ("K", "half_life", "porosity"))
        travelled = 0.004 * conductivity / n * t
        along, across = np.sqrt(100 + 20 * travelled), np.sqrt(100 + 4 * travelled)
        puffs = norm.pdf(150, travelled, along) * norm.pdf(0, 0, across) * 0.5 ** (t / half_life)
        assert float(row["peak"]) == pytest.approx(100 / n * np.trapezoid(puffs, t), rel=0.03)


def test_local_processes_and_a_cluster_are_not_accepted_together(monkeypatch):
    monkeypatch.setattr("transportcli.jobs.cluster.connected", lambda *_: pytest.fail("connected"))
    with pytest.raises(CaseError, match="a cluster has its own workers"):
        transportcli.ensemble(case(**DECAY), jobs=2, scheduler="unused")


def test_a_running_mean_with_a_dot_in_its_name_keeps_its_unit():
    document = DECAY | {"means": {"0.5d": 0.5}, "estimate": False}
    answers = transportcli.ensemble(case(**document), samples=8)["answers"]
    assert [a["quantity"] for path, a in answers.items() if path.endswith("0.5d")] == ["u"]
