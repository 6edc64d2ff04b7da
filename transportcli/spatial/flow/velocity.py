"""Discrete velocity from a stream function, and the mechanical dispersion tensor."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from transportcli import notices
from transportcli.formula.evaluate import sample
from transportcli.formula.expr import ONE, ZERO, Expr, apply, minimum, quotient, substitute, total
from transportcli.mesh.quadrature import ControlVolumes, tabulated
from transportcli.spatial.embedded_boundary import EmbeddedBoundary
from transportcli.spatial.upscaling import Upscaler

Tensor = list[list[Expr]]
# The flow crosses a solid if the stream function varies over its surface by more than this many
# times the largest flux through a face. The value is a heuristic.
_MAX_VARIATION = 4


def stream_speed(
    stream: Expr, upscaler: Upscaler, solid: EmbeddedBoundary | None
) -> tuple[Expr, Expr]:
    """The velocity through each face: the difference of the stream function along it, per length.

    These differences cancel around a cell, so the discrete divergence is exactly 0.
    """
    stream = _constant_on(solid, stream, upscaler) if solid else stream

    def across(k: int) -> Expr:
        axis = upscaler.grid.axes[k]
        low, high, width = (
            tabulated(upscaler.cells, upscaler.grid.along(k, v))
            for v in (axis.faces[:-1], axis.faces[1:], np.diff(axis.faces))
        )
        return (
            substitute(stream, {axis.name: high}) - substitute(stream, {axis.name: low})
        ) / width

    return across(1), -across(0)


def _constant_on(solid: EmbeddedBoundary, stream: Expr, upscaler: Upscaler) -> Expr:
    """The stream function, made constant on each connected solid, so that no flow enters it."""
    from scipy.sparse import coo_array, csgraph

    corners = [ControlVolumes.dual(axis) for axis in upscaler.grid.axes]
    x, y = np.meshgrid(*(v.knots for v in corners), indexing="ij")
    index, (across_x, across_y) = np.arange(x.size).reshape(x.shape), solid.open
    first = np.concatenate([index[:, :-1][~across_x], index[:-1][~across_y]])
    second = np.concatenate([index[:, 1:][~across_x], index[1:][~across_y]])
    graph = coo_array((np.ones(len(first)), (first, second)), (x.size, x.size))
    bodies = csgraph.connected_components(graph, directed=False)[1]
    wet = np.pad(solid.fluid, 1)
    wet = (wet[:-1, :-1] | wet[1:, :-1] | wet[:-1, 1:] | wet[1:, 1:]).ravel()
    on_boundary = np.pad(np.zeros(np.subtract(x.shape, 2), bool), 1, constant_values=True).ravel()
    values = sample(stream, {"x": x, "y": y, "t": 0.0})
    steps = abs(
        np.concatenate([np.diff(values, axis=1)[across_x], np.diff(values, axis=0)[across_y]])
    )
    chosen, values = index.ravel().copy(), values.ravel()
    for body in np.unique(bodies[first]):
        surface = np.flatnonzero((bodies == body) & wet)
        if not surface.size:
            continue
        # A solid that touches a boundary takes its value from there, or the flow would leak.
        candidates = surface[on_boundary[surface]] if on_boundary[surface].any() else surface
        chosen[bodies == body] = candidates[np.argsort(values[candidates])[len(candidates) // 2]]
        if np.ptp(values[surface]) > _MAX_VARIATION * steps.max(initial=0):
            upscaler.warnings.append(notices.inputs.stream_crosses_solid())
    moved = {"x": x.ravel()[chosen], "y": y.ravel()[chosen]}
    return substitute(
        stream, {n: tabulated(corners, at.reshape(x.shape)) for n, at in moved.items()}
    )


def dispersion(speed: Sequence[Expr], lengths: Sequence[Expr]) -> Tensor:
    """Bear's dispersion tensor, with Burnett and Frind's vertical dispersivity in 3D.

    `lengths` are the dispersivities: longitudinal, transverse and vertical.
    """
    if len(speed) == 1:
        return [[lengths[0] * abs(speed[0])]]
    norm = apply("sqrt", total(v * v for v in speed))
    tensor = [[ZERO for _ in speed] for _ in speed]
    for k, v in enumerate(speed):
        tensor[k][k] = lengths[0] * v * v
    for i, j in combinations(range(len(speed)), 2):
        tensor[i][i] += lengths[j] * speed[j] * speed[j]
        tensor[j][j] += lengths[j] * speed[i] * speed[i]
        tensor[i][j] = tensor[j][i] = (lengths[0] - lengths[j]) * speed[i] * speed[j]
    return [[quotient(entry, norm) for entry in row] for row in tensor]


def monotone_share(tensor: Tensor, upscaler: Upscaler) -> Expr:
    """The largest fraction of the cross terms that gives a diagonal stencil no negative weight.

    It is read at faces, so the spacing of a stretched axis is tabulated there. A table by cells
    would take the cell on one side of each face, and a mirrored case would differ.
    """
    widths = [
        ONE * axis.spacing
        if axis.stretched is None
        else tabulated(upscaler.faces(k), upscaler.grid.along(k, axis.distances), "linear")
        for k, axis in enumerate(upscaler.grid.axes)
    ]
    shares = []
    for i, row in enumerate(tensor):
        cross = total(abs(entry) / widths[j] for j, entry in enumerate(row) if j != i)
        shares.append(quotient(row[i] / widths[i], cross, 1))
    return minimum(1, *shares)
