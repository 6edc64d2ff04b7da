"""Dispersion across an interface between two materials, such as sand and clay.

The gradient of the head along an interface is continuous, so the velocity along it jumps with the
conductivity. Interpolation to a cell face gives the arithmetic mean of the two velocities. With
that, the fast side would disperse solute into the slow side, which is an error of first order. The
two sides are in series, so the face takes the tensor of a laminate instead (`in_series`).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from transportcli.formula.evaluate import sample
from transportcli.formula.expr import ONE, Expr, number, quotient
from transportcli.formula.operations import Array
from transportcli.mesh.quadrature import control_volume_means, knot_coordinates, tabulated
from transportcli.spatial.embedded_boundary import face_neighbours
from transportcli.spatial.upscaling import Upscaler

# The arithmetic mean is kept while it exceeds the harmonic mean by less than this fraction, which
# is up to a ratio of 2.6 between the conductivities. A heuristic.
_MILD_CONTRAST = 0.25


class InterfaceFactors(NamedTuple):
    """The factors for the faces of one axis. They are 1 away from interfaces."""

    slow: list[Expr]  # for each component of the velocity: from its mean to the slow side
    fast: list[Expr]
    least_nearby: Expr  # the smallest harmonic mean of the two within one cell, at any position


def interface_factors(upscaler: Upscaler, conductivity: Sequence[Expr], k: int) -> InterfaceFactors:
    """The factors that give the velocity along the faces of axis k on their two sides.

    They are 1 - s and 1 + s, whose harmonic mean 1 - s^2 is that of the conductivities over their
    arithmetic mean.
    """
    along = {formula for j, formula in enumerate(conductivity) if j != k}
    ratios = {formula: _ratio_of_means(upscaler, formula, k) for formula in along}
    ratios = {formula: ratio for formula, ratio in ratios.items() if (ratio < 1).any()}
    slow, fast = [ONE] * len(conductivity), [ONE] * len(conductivity)
    if not ratios:
        return InterfaceFactors(slow, fast, ONE)
    for formula, ratio in ratios.items():
        larger = 1 + np.sqrt(1 - ratio)
        tables = [tabulated(upscaler.faces(k), values) for values in (ratio / larger, larger)]
        for j in (j for j, own in enumerate(conductivity) if j != k and own is formula):
            slow[j], fast[j] = tables
    least = _least_of_two_faces(np.min(list(ratios.values()), axis=0), k)
    for j, axis in enumerate(upscaler.grid.axes):
        least = _least_of_two_faces(np.minimum(*face_neighbours(least, axis, j)), j)
    return InterfaceFactors(slow, fast, tabulated(upscaler.cells, least, "linear"))


def in_series(first: Sequence[Expr], second: Sequence[Expr], k: int) -> list[Expr]:
    """Row k of the tensor of two equal layers normal to axis k, given that row for each.

    The normal flux and the tangential gradients are the same in both layers. So the diagonal entry
    is a harmonic mean, and the ratios of the other entries to it are averaged.
    """
    return [
        a
        if a is b and first[k] is second[k]
        else quotient(a * second[k] + b * first[k], first[k] + second[k])
        for a, b in zip(first, second, strict=True)
    ]


def _ratio_of_means(upscaler: Upscaler, conductivity: Expr, k: int) -> Array:
    """About the harmonic over the arithmetic mean on each face, and continuous in the contrast."""
    upscaled = upscaler.face_average("flow.conductivity", conductivity, k)
    if upscaled is conductivity and not upscaler.is_rough(conductivity):
        return np.ones(1)
    grid = upscaler.grid
    means = control_volume_means(number(conductivity), upscaler.cells)[0] + np.zeros(grid.shape)
    arithmetic = np.mean(face_neighbours(means, grid.axes[k], k), axis=0)
    harmonic = sample(upscaled, knot_coordinates(upscaler.faces(k)))
    limit = np.maximum(arithmetic - _MILD_CONTRAST * harmonic, harmonic)
    return np.asarray(np.divide(harmonic, limit, out=np.ones_like(limit), where=limit > 0))


def _least_of_two_faces(values: Array, k: int) -> Array:
    """For each cell, the smaller of the values on its two faces along axis k."""
    return np.minimum(np.delete(values, 0, k), np.delete(values, -1, k))
