"""Dispersion across an interface between two materials, such as sand and clay.

The gradient of the head along an interface is continuous, so the velocity along it jumps with the
conductivity. Interpolation to a cell face gives the arithmetic mean of the two velocities. With
that, the fast side would disperse solute into the slow side, which is an error of first order. The
two sides are in series, so the dispersion through the face takes the harmonic mean instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from transportcli.formula.evaluate import sample
from transportcli.formula.expr import ONE, Expr, number
from transportcli.formula.operations import Array
from transportcli.mesh.quadrature import control_volume_means, knot_coordinates, tabulated
from transportcli.spatial.embedded_boundary import face_neighbours
from transportcli.spatial.upscaling import Upscaler

# The arithmetic mean is kept while it exceeds the harmonic mean by less than this fraction, which
# is up to a ratio of 2.6 between the conductivities. A heuristic.
_MILD_CONTRAST = 0.25


class InterfaceFactors(NamedTuple):
    """The factors for the faces of one axis. They are 1 away from interfaces."""

    by_component: list[Expr]  # for each component of the velocity, on the faces
    least_nearby: Expr  # the smallest of them within one cell, at any position


def interface_factors(upscaler: Upscaler, conductivity: Sequence[Expr], k: int) -> InterfaceFactors:
    """The factors that turn the velocity along the faces of axis k into its harmonic mean."""
    along = {formula for j, formula in enumerate(conductivity) if j != k}
    ratios = {formula: _ratio_of_means(upscaler, formula, k) for formula in along}
    ratios = {formula: ratio for formula, ratio in ratios.items() if (ratio < 1).any()}
    factors = [
        tabulated(upscaler.faces(k), ratios[formula]) if j != k and formula in ratios else ONE
        for j, formula in enumerate(conductivity)
    ]
    if not ratios:
        return InterfaceFactors(factors, ONE)
    least = _least_of_two_faces(np.min(list(ratios.values()), axis=0), k)
    for j, axis in enumerate(upscaler.grid.axes):
        least = _least_of_two_faces(np.minimum(*face_neighbours(least, axis, j)), j)
    return InterfaceFactors(factors, tabulated(upscaler.cells, least, "linear"))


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
