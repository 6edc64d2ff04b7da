"""The sampling, the distributions and the estimators of ensembles, on analytical functions."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

from transportcli.model import distributions
from transportcli.studies.ensemble import statistics
from transportcli.studies.ensemble.sensitivity import MainEffects
from transportcli.studies.ensemble.sobol import REPLICATES, scrambled_points, sobol_integers

SIGMA = math.log(3) / ndtri(0.975)


def groups(count):
    return np.arange(count) % REPLICATES


@pytest.mark.parametrize("dimension", [1, 10, 11])
def test_the_unscrambled_points_are_those_of_scipy(dimension):
    expected = stats.qmc.Sobol(dimension, scramble=False).random(4096)
    assert (sobol_integers(4000, dimension) / 2**30 == expected[:4000]).all()


def test_each_scrambling_is_a_net_and_more_samples_extend_the_earlier_ones():
    points = scrambled_points(512, 3, seed=5)
    for x, y, z in points.reshape(64, REPLICATES, 3).transpose(1, 2, 0):
        assert len(set((64 * z).astype(int))) == 64
        assert len(set(zip((8 * x).astype(int), (8 * y).astype(int), strict=True))) == 64
    assert (scrambled_points(37, 3, seed=5) == points[:37]).all()
    assert (scrambled_points(512, 3, seed=6) != points).all()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (distributions.Uniform(-1, 3), stats.uniform(-1, 4)),
        (distributions.LogUniform(1e-9, 1e-2), stats.loguniform(1e-9, 1e-2)),
        (distributions.Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
        (distributions.Triangular(1, 1, 5), stats.triang(0, 1, 4)),
        (distributions.Triangular(1, 5, 5), stats.triang(1, 1, 4)),
        (distributions.Normal(2, 3), stats.norm(2, 3)),
        (distributions.Normal(2, 3, min=-1), stats.truncnorm(-1, np.inf, 2, 3)),
        (distributions.Normal(2, 3, 32, 35), stats.truncnorm(10, 11, 2, 3)),
        (distributions.LogNormal(5e-5, 3), stats.lognorm(SIGMA, scale=5e-5)),
    ],
)
def test_a_quantile_function_is_that_of_scipy(ours, theirs):
    levels = np.array([1e-6, 0.025, 0.2, 0.5, 0.9, 1 - 1e-6])
    assert ours.quantile(levels) == pytest.approx(theirs.ppf(levels), rel=1e-9)


@pytest.mark.parametrize(("dimension", "count"), [(1, 200), (2, 256), (5, 250)])
def test_the_intervals_cover_the_exact_values_about_95_times_in_100(dimension, count):
    """A normal answer. Intervals for independent samples would cover the mean every time."""
    hits = []
    for seed in range(300):
        y = ndtri(scrambled_points(count, dimension, seed)).sum(axis=1) / math.sqrt(dimension)
        g = groups(count)
        pairs = [(statistics.mean(y, g), 0), (statistics.standard_deviation(y, g), 1)]
        pairs += [(statistics.quantile(y, g, p), ndtri(p)) for p in (0.05, 0.5, 0.95)]
        hits.append([abs(value - exact) <= error for (value, error), exact in pairs])
        for p in (0.8021, 0.004):
            _, low, high = statistics.probability(y < ndtri(p), g)
            hits[-1].append(low <= p <= high)
    coverage = np.mean(hits, axis=0)
    assert coverage.min() > 0.89, coverage
    assert coverage[0] < 0.985 and 0.93 < coverage.mean() < 0.98, coverage


def test_an_event_that_is_never_or_always_seen_follows_the_rule_of_three():
    never = np.zeros(300, bool)
    assert statistics.probability(never, groups(300)) == (0, 0, 0.01)
    assert statistics.probability(~never, groups(300)) == (1, 0.99, 1)


def test_an_answer_that_never_comes_stays_in_the_quantiles():
    times = scrambled_points(1024, 1, 0)[:, 0]
    times[times > 0.7] = np.inf
    median, late = (statistics.quantile(times, groups(1024), p) for p in (0.5, 0.95))
    assert median.value == pytest.approx(0.5, abs=median.error) and median.error < 0.005
    assert late.value == np.inf and math.isnan(late.error)


def test_too_few_members_give_no_error_bar_for_a_tail():
    assert math.isnan(statistics.quantile(np.arange(40.0), groups(40), 0.95).error)


def ishigami(u):
    x = np.pi * (2 * u - 1)
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def lognormal_product(*sigmas):
    """The function, and its indices (exp(s_i^2) - 1) / (exp(sum of s^2) - 1)."""
    s = np.array(sigmas)
    return lambda u: np.exp(ndtri(u) @ s), np.expm1(s**2) / np.expm1(s @ s)


@pytest.mark.parametrize(
    ("function", "exact", "tolerance"),
    [
        (ishigami, [0.3139, 0.4424, 0, 0], 0.015),
        (*lognormal_product(0.56, 0.35, 0), 0.015),
        (*lognormal_product(1.2, 0.8, 0), 0.05),
        (*lognormal_product(2.5, 0), 0.001),
        (lambda u: 1e200 * (2 * u[:, 0] - u[:, 1]), [0.8, 0.2, 0], 0.001),
    ],
)
def test_sensitivities_match_the_analytical_indices(function, exact, tolerance):
    for seed in range(3):
        points = scrambled_points(2048, len(exact), seed)
        shares, errors = MainEffects(points, groups(2048), True).indices(function(points))
        assert shares == pytest.approx(exact, abs=tolerance)
        assert shares[-1] < 0.005 and errors.max() < 3 * tolerance
