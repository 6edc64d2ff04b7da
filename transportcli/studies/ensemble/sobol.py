"""Randomised quasi-Monte Carlo: independent scramblings of the Sobol sequence.

The scrambling is Owen's (nested uniform). Averages over such points are close to normally
distributed, which the confidence intervals rely on; SciPy's linear scrambling lacks that property.
Its random bits come from a hash, so a point depends on the seed and its own index, and not on the
number of points or on the version of NumPy.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from transportcli.formula.operations import Array

# Point i belongs to scrambling i % REPLICATES. With fewer, the error bars would be poorly known.
# With more, each scrambling would be shorter, and so less even.
REPLICATES = 8
_BITS = 30
Words = NDArray[np.integer[Any]]  # unsigned, of 64 bits
# Joe and Kuo's primitive polynomials and initial direction numbers, from the second dimension on.
# SciPy has thousands more, but importing scipy.stats takes longer than a small ensemble does.
_DIRECTIONS = (
    (3, (1,)),
    (7, (1, 3)),
    (11, (1, 3, 1)),
    (13, (1, 1, 1)),
    (19, (1, 1, 3, 3)),
    (25, (1, 3, 5, 13)),
    (37, (1, 1, 5, 5, 17)),
    (41, (1, 1, 5, 5, 5)),
    (47, (1, 1, 7, 11, 19)),
)


def _direction_numbers(polynomial: int, initial: tuple[int, ...]) -> list[int]:
    numbers, degree = list(initial), len(initial)
    while len(numbers) < _BITS:
        new = numbers[-degree]
        for lag in range(1, degree + 1):
            new ^= (polynomial >> (degree - lag) & 1) * numbers[-lag] << lag
        numbers.append(new)
    return numbers


def sobol_integers(count: int, dimension: int) -> Words:
    """The first points of the unscrambled sequence, times 2^30, as [point, coordinate]."""
    bits = (count - 1).bit_length()
    if dimension > len(_DIRECTIONS) + 1:
        from scipy.stats.qmc import Sobol

        unit = Sobol(dimension, scramble=False, bits=_BITS).random_base2(bits)[:count]
        return np.asarray(unit * 2**_BITS, np.uint64)
    numbers = [[1] * _BITS, *(_direction_numbers(*entry) for entry in _DIRECTIONS[: dimension - 1])]
    directions, points = np.array(numbers, np.uint64).T, np.zeros((1, dimension), np.uint64)
    for bit in range(bits):  # In Gray code order, each new half mirrors the points so far.
        points = np.concatenate([points, points[::-1] ^ (directions[bit] << (_BITS - 1 - bit))])
    return points[:count]


def _hashed(words: Words) -> Words:
    """The output function of the SplitMix64 generator."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> 31)


def scrambled_points(count: int, dimension: int, seed: int) -> Array:
    """Points strictly inside the unit cube, as [point, coordinate]."""
    length = -(-count // REPLICATES)
    digits = sobol_integers(length, dimension)[:, None, :]
    streams = np.arange(dimension * REPLICATES, dtype=np.uint64).reshape(dimension, REPLICATES).T
    keys = _hashed(_hashed(np.array([seed], np.uint64)) ^ streams)
    marked, scrambled = digits | (1 << _BITS), digits ^ np.zeros_like(keys)
    for level in range(_BITS):  # Each digit is flipped at random, given the digits before it.
        flips = _hashed(keys ^ (marked >> (_BITS - level))) >> 63
        scrambled ^= flips << (_BITS - 1 - level)
    return np.asarray((scrambled + 0.5) / 2**_BITS).reshape(-1, dimension)[:count]
