"""The root finder of `seek`, on functions whose roots are known."""

import math

import pytest

from transportcli.studies.seek.roots import RootSearch


def roots(search):
    return (crossing for crossing in search.crossings() if crossing.is_root)


@pytest.mark.parametrize(
    ("f", "target", "ends", "root", "most"),
    [
        (lambda x: math.exp(-9 * x), 1e-3, (0.3, 3), math.log(1e3) / 9, 16),
        (lambda x: math.exp(-9 * x), 1e-3, (3, 0.3), math.log(1e3) / 9, 16),
        (lambda x: -math.expm1(-x / 1e-9), 0.5, (1e-14, 1), 1e-9 * math.log(2), 20),
        (lambda x: -math.expm1(-x / 1e-9), 0.5, (0, 1), 1e-9 * math.log(2), 25),
        (lambda x: x**3, -1e-15, (-1, 2), -1e-5, 35),
        (lambda x: 1 / x, -20, (-1e3, -1e-3), -0.05, 12),
        (lambda x: 293 + x, 293.4, (-5, 7), 0.4, 25),
        (lambda x: math.tanh(x - 5400012.3), 0, (5.4e6, 5400100), 5400012.3, 25),
        (lambda x: 1 / x if x > 0.1 else None, 9.9, (0, 5), 1 / 9.9, 25),  # just before a gap
        (lambda x: None if 0.4 < x < 0.6 else x, 0.61, (0.2, 1.7), 0.61, 25),
        (lambda x: x if 1.55 < x < 1.6 else None, 1.57, (1, 2), 1.57, 50),
        (lambda x: math.exp(-((x - 3.3) ** 2) * 20), math.exp(-0.2), (1, 9), 3.2, 30),
        (lambda x: (x - 1.2) ** 2, 0.01, (1, 9), 1.1, 30),  # two roots before the second point
        (lambda x: math.sin(x), 0.5, (1, 9), 5 * math.pi / 6, 16),
        (lambda x: math.sin(x), 0.5, (9, 1), 17 * math.pi / 6, 16),
        (lambda x: 0 if x < 2.2 else 8 - x, 1.5, (1, 9), 6.5, 45),  # a jump comes first
        (lambda x: x, 1, (1, 2), 1, 10),
    ],
)
def test_the_first_root_is_found_in_few_evaluations(f, target, ends, root, most):
    search = RootSearch(f, target, *ends)
    found = next(roots(search)).best
    assert abs(found - root) < 3e-6 * min(abs(root), abs(ends[1] - ends[0]))
    assert len(search.values) <= most
    assert min(ends) <= min(search.values) and max(search.values) <= max(ends)


@pytest.mark.parametrize(
    ("f", "target", "jumps"),
    [
        (lambda x: float(x > 2.3), 0.001, [2.3]),
        (lambda x: x + (x > 2.3), 2.8, [2.3]),
        (lambda x: 1 / (x - 2.3), 0, [2.3]),
        (lambda x: 1e-9 * (x > 2.3) + 1e9 * (x > 7), 5e-10, [2.3]),
        (lambda x: None if 2.2 < x < 2.4 else x, 2.3, []),
        (lambda x: (x - 4.4) ** 2, -0.1, []),
        (lambda x: x, 10, []),
        (lambda x: 1 + 1e-15 * math.sin(9 * x), 1, []),
        (lambda x: None, 1, []),
    ],
)
def test_no_root_is_claimed_where_there_is_none(f, target, jumps):
    search = RootSearch(f, target, 1, 9)
    crossings = list(search.crossings())
    assert [crossing.best for crossing in crossings] == pytest.approx(jumps, rel=1e-5)
    assert not any(crossing.is_root for crossing in crossings) and len(search.values) < 60


@pytest.mark.parametrize("ends", [(1, 9), (9, 1)])
@pytest.mark.parametrize("edge", [3.3, 8.6])
def test_a_plateau_gives_its_edge(ends, edge):
    crossing = next(roots(RootSearch(lambda x: max(0, edge - x), 0, *ends)))
    assert edge <= crossing.best < 1.0005 * edge and crossing.other == 9


@pytest.mark.parametrize(
    ("f", "target", "error", "shift"),
    [
        (lambda x: 3 * x, 10, 0.03, 0.01),
        (lambda x: math.exp(-3 * x), 1e-5, 1e-8, 1e-3 / 3),
        (lambda x: math.exp(-3 * x), 1e-5, 2e-6, -math.log(0.8) / 3),
        (lambda x: x, 8.999, 0.1, 0.1),  # at an end of the range
        (lambda x: x, 5.5, 0, 0),
        (lambda x: 1 - (x - 4.4) ** 2, 0.99, 0.02, None),  # the peak is within the error
        (lambda x: math.tanh(x), 0.999, 0.002, None),
    ],
)
def test_the_shift_covers_the_true_one_closely(f, target, error, shift):
    search = RootSearch(f, target, 1, 9)
    found = search.shift(next(roots(search)), error)
    assert found is None if shift is None else shift * (1 - 1e-9) <= found <= 1.2 * shift + 1e-5
