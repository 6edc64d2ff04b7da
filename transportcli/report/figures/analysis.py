"""The figures of `analyze`: dissipation and dispersion, step matrix, spectrum and limiters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from transportcli.formula.operations import Array
from transportcli.report.figures import legends, style
from transportcli.report.figures.legends import Legend
from transportcli.results.analysis import DispersionRelation, Spectrum, StepMatrix
from transportcli.schemes.limiters import LIMITERS, Limiter, limiter_curve

_REGION = "#D5E8F5"  # the colour of the stability region
_NEUTRAL = 1e-7  # a gain within this of 1 counts as 1; a heuristic for round-off in eigenvalues


def draw_waves(relations: Sequence[DispersionRelation], paths: Sequence[Path]) -> None:
    """Plot the amplification factor and the relative phase speed, in a row for each scheme."""
    columns = 1 + any(relation.curves[0].courant for relation in relations)
    with style.drawing(
        5.5 * columns + 1, 0.6 + (3.4 if len(relations) < 4 else 2.5) * len(relations), paths
    ) as figure:
        style.heading(figure, "Damping and speed of a wave in one time step")
        rows = figure.subplots(len(relations), columns, squeeze=False)
        for row, relation in zip(rows, relations, strict=True):
            for number, (c, d, angles, *curves) in enumerate(relation.curves):
                actual = number == relation.own
                parts = [f"Courant {c:.3g}"] * bool(c) + [f"diffusion number {d:.3g}"] * bool(d)
                label = ", ".join(parts) + " (this case)" * actual
                props = style.curve(number) | {"linewidth": 2.6 if actual else 1.2}
                for axes, values in zip(row, curves, strict=False):
                    axes.plot(angles, values, label=label, **props)
            exact = (relation.exact_modulus, np.ones_like(angles))
            labels = ("amplification factor |G|", "numerical / exact phase speed")
            for axes, values, label in zip(row, exact, labels, strict=False):
                axes.plot(angles, values, label="exact (this case)", **style.EXACT)
                axes.set(xlabel="wave number × dx", ylabel=label, xlim=(0, np.pi))
                axes.set_xticks(np.linspace(0, np.pi, 5), ["0", "π/4", "π/2", "3π/4", "π"])
                axes.set_title(style.plain(relation.scheme))
                axes.grid(alpha=0.25, linewidth=0.6)
            row[0].set_ylim(bottom=0)
            row[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5))


def draw_matrix(label: str, step: StepMatrix, paths: Sequence[Path]) -> None:
    """Plot the sparsity pattern, the first entries and the eigenvalues of a step matrix."""
    matrix, known = step.matrix.tocoo(), step.eigenvalues is not None
    size = matrix.shape[0]
    with style.drawing(11.5 if known else 8, 4.5, paths) as figure:
        kind = "Steady matrix" if step.steady else "Matrix of one step"
        style.heading(figure, f"{kind} of {label}: {size} unknowns, {matrix.nnz} entries")
        pattern, corner, *rest = figure.subplots(1, 2 + known)
        stride = slice(None, None, matrix.nnz // 50_000 | 1)
        dot = max(1.5, 150 / size)
        x, y = matrix.col[stride], matrix.row[stride]
        pattern.plot(x, y, "s", markersize=dot, markeredgewidth=0, rasterized=True)
        limits = np.array([-0.5 - 0.02 * size, 1.02 * size - 0.5])
        pattern.set(xlim=limits, ylim=limits[::-1], aspect="equal", title="Non-zero entries")
        block = step.matrix[:6, :6].toarray()
        peak = abs(block).max() or 1
        corner.imshow(block, cmap="RdBu_r", vmin=-2.2 * peak, vmax=2.2 * peak)
        for row, column in zip(*np.nonzero(block), strict=True):
            corner.text(column, row, f"{block[row, column]:.3g}", ha="center", va="center", size=7)
        corner.set_title("The first rows and columns")
        for axes in (pattern, corner):
            axes.set(xlabel="column", ylabel="row")
            axes.locator_params(integer=True)
        for axes in rest:
            circle, values = np.exp(2j * np.pi * np.linspace(0, 1, 200)), step.eigenvalues
            if not step.steady:
                axes.plot(circle.real, circle.imag, **style.EXACT)
            axes.plot(values.real, values.imag, ".", color=style.COLOURS[1], markersize=4)
            axes.set(xlabel="real part", ylabel="imaginary part")
            axes.set_aspect("equal", adjustable="datalim" if step.steady else "box")
            axes.set_title(f"Eigenvalues: largest modulus {abs(values).max():.5g}")


def draw_spectra(spectra: Mapping[str, Spectrum], paths: Sequence[Path]) -> None:
    """Plot each scheme's eigenvalues over the stability region of its integrator."""
    columns = min(len(spectra), 3)
    rows = -(-len(spectra) // columns)
    with style.drawing(max(7, 4.4 * columns), 1.2 + 4.6 * rows, paths) as figure:
        subject = "space operator" if any(s.waves.size for s in spectra.values()) else "reactions"
        style.heading(figure, f"Eigenvalues of the {subject}, times dt")
        legend: Legend = {}
        for number, (label, spectrum) in enumerate(spectra.items(), 1):
            legend |= _spectrum(figure.add_subplot(rows, columns, number), label, spectrum)
        legends.below(figure, legend)


def _window(spectrum: Spectrum) -> tuple[Array, Array]:
    """The x and y of a square around the eigenvalues and any small, closed stability boundary."""
    line = np.linspace(-6, 6, 49)
    probe = line + 1j * line[:, None]
    inside = spectrum.gain(probe) <= 1 + _NEUTRAL
    island = probe[inside != inside[0, 0]]
    bounded = island.size and max(abs(island.real).max(), abs(island.imag).max()) < 6
    shown = np.r_[spectrum.values, spectrum.waves, -2, 1.2j, island if bounded else 0.5]
    left, right = shown.real.min(), shown.real.max()
    half = 1.2 * max(abs(shown.imag).max(), (right - left) / 2)
    return (left + right) / 2 + half * np.linspace(-1, 1, 401), half * np.linspace(-1, 1, 401)


def _spectrum(axes: Axes, label: str, spectrum: Spectrum) -> Legend:
    """Draw the panel of one scheme, and return its legend entries."""
    (values, waves, _), (x, y) = spectrum, _window(spectrum)
    gain = np.nan_to_num(spectrum.gain(x + 1j * y[:, None]), nan=2.0).clip(0, 2)
    if (gain < 1 - _NEUTRAL).any():
        axes.contourf(x, y, gain, [0, 1 + _NEUTRAL], colors=_REGION)
        axes.contour(x, y, gain, [1 + _NEUTRAL], colors="dimgrey", linewidths=0.8)
    else:  # Leapfrog's region is a piece of the imaginary axis, with no area to fill.
        neutral = np.where(spectrum.gain(1j * y) <= 1 + _NEUTRAL, 0, np.nan)
        axes.plot(neutral, y, color=_REGION, linewidth=9, solid_capstyle="butt")
    for line in (axes.axhline, axes.axvline):
        line(0, color="grey", linewidth=0.5)
    legend: Legend = {"region of stability": Patch(facecolor=_REGION, edgecolor="dimgrey")}
    if waves.size:
        legend["Fourier modes (no boundaries)"] = axes.plot(waves.real, waves.imag, **style.EXACT)[
            0
        ]
    growing = spectrum.gain(values) > 1 + _NEUTRAL
    for name, chosen, marker, colour in (
        ("inside the region", ~growing, ".", style.COLOURS[0]),
        ("outside the region: grows", growing, "x", style.COLOURS[1]),
    ):
        if chosen.any():
            z = values[chosen]
            legend[name] = axes.plot(z.real, z.imag, marker, color=colour, markersize=4)[0]
    axes.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    count = f"{growing.sum()} of {growing.size} eigenvalues outside"
    count = "Fourier modes along one axis only" if values is waves else count
    axes.set_title(f"{style.plain(label, 40)}\n{count}")
    return legend


def draw_limiters(limiters: Mapping[str, Limiter], paths: Sequence[Path]) -> None:
    """Draw Sweby's diagram: the limiter functions over the TVD region."""
    with style.drawing(8.5, 4.6, paths) as figure:
        style.heading(figure, "Sweby's diagram")
        axes, ratios = figure.subplots(), np.linspace(-1, 4, 501)
        low, high = (limiter_curve(LIMITERS[name], ratios) for name in ("minmod", "superbee"))
        axes.fill_between(ratios, 0, np.clip(2 * ratios, 0, 2), color="#EEEEEE", label="TVD")
        axes.fill_between(ratios, low, high, color="#CFCFCF", label="TVD and second order")
        for number, (name, limiter) in enumerate(limiters.items()):
            props = style.curve(number) | {"label": style.plain(name, 24), "linewidth": 2}
            axes.plot(ratios, limiter_curve(limiter, ratios), **props)
        axes.set(xlabel="ratio of slopes r", ylabel="limiter φ(r)", xlim=(-1, 4))
        axes.set_ylim(max(axes.get_ylim()[0], -1.5), min(axes.get_ylim()[1], 3))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
