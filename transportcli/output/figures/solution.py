"""The figure of one run."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from transportcli.output.figures import style
from transportcli.output.film import Film, Plane, finite_range, thinned, verdict

_MOST_FIELDS = 12


def details(film: Film) -> str:
    cells = " × ".join(str(axis.cells) for axis in film.grid.axes)
    parts = [film.plan.choice.label, f"{cells} cells"]
    if dt := film.summary["dt"]:
        courant = film.summary["stability"]["courant"]
        parts += [f"dt = {dt:.4g}", *([f"Courant number {courant:.3g}"] if courant else [])]
    return ", ".join(parts)


def draw_solution(film: Film, paths: Sequence[Path]) -> None:
    names, flat = film.names[:_MOST_FIELDS], film.grid.dimension == 1
    extras = [_together] * (flat and len(film.case.fields) > 1) + [_probes] * bool(film.probes)
    rows = len(names) + len(extras)
    with style.drawing(11, 3.6 + 0.6 * flat if rows == 1 else 0.7 + 2.9 * rows, paths) as figure:
        style.heading(figure, film.case.title, details(film), verdict(film.summary))
        heights = [1.0] * len(names) + [0.7] * len(extras)
        layout = figure.add_gridspec(rows, 1, height_ratios=heights)
        for row, name in enumerate(names):
            cells = layout[row].subgridspec(1, 2, width_ratios=[3, 2]) if flat else None
            if cells is None:
                _maps(figure, layout, row, film, name)
            else:
                _profiles(figure.add_subplot(cells[0]), figure.add_subplot(cells[1]), film, name)
        for row, draw in enumerate(extras, start=len(names)):
            draw(figure.add_subplot(layout[row]), film)


def _shown(film: Film) -> list[int]:
    """The frames to draw as curves: those asked for, if they are few."""
    output, last = film.case.output, len(film.times) - 1
    if output.times is not None and len(output.times) <= 6:
        return sorted({0, last, *map(film.nearest, output.times)})
    return film.spread(len(film.times) if last <= 6 else 6 if last % 5 == 0 else 5)


def _profiles(axes: Axes, history: Axes, film: Film, name: str) -> None:
    x, shown, rows = thinned(film.grid.axes[0].points), _shown(film), film.spread(300)
    frames = {k: thinned(film.frame(k)[name]) for k in {*rows, *shown}}
    bounds = film.bounds(name, list(frames.values()))
    wild = [k for k in rows if (style.within(frames[k], bounds) != frames[k]).any()]
    if wild:
        # Once a run has left the picture, its later curves would only paint over the lesson.
        onset = rows[: rows.index(wild[0]) + 1]
        shown = sorted({*onset[:: len(onset) // 4 + 1], *onset[-2:]})
    colours = matplotlib.colormaps["viridis"](np.linspace(0.82, 0.05, len(shown)))
    for k, colour in zip(shown, colours, strict=True):
        label = f"t = {film.times[k]:.4g}"
        faint: dict[str, Any] = style.FAINT if k in wild else {}
        axes.plot(x, style.within(frames[k], bounds), color=colour, label=label, **faint)
    exact = [u for k in shown[1:] if (u := film.exact(name, k, len(shown))) is not None]
    for number, values in enumerate(exact):
        axes.plot(x, thinned(values), label=None if number else "exact", **style.EXACT)
    style.frame_curves(axes, x, name, bounds)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, columnspacing=1.2)
    times = np.array(film.times)[rows]
    # Frames need not be evenly spaced, so each band of the picture takes the nearest one.
    bands = abs(np.linspace(0, times[-1], 600)[:, None] - times).argmin(axis=1)
    picture = np.array([frames[k][:: len(x) // 1000 | 1] for k in rows])[bands]
    axis = film.grid.axes[0]
    extent = (axis.low, axis.high, 0, times[-1] or film.plan.dt)
    image = style.show_map(history, picture, extent, "xt", bounds)
    history.set_aspect("auto")
    history.figure.colorbar(image, ax=history, label=style.plain(name))


def _together(axes: Axes, film: Film) -> None:
    x, last = thinned(film.grid.axes[0].points), film.frame(-1)
    names = [field.name for field in film.case.fields]
    bounds = finite_range([np.array(film.bounds(name, [last[name]])) for name in names])
    for number, name in enumerate(names):
        values = style.within(thinned(last[name]), bounds)
        axes.plot(x, values, label=style.plain(name), **style.curve(number))
    style.frame_curves(axes, x, "value", bounds)
    axes.set_title(f"All fields at t = {film.times[-1]:.4g}")
    axes.legend()


def _probes(axes: Axes, film: Film) -> None:
    times, *series = film.probes.values()
    peaks = [
        (probe, name, peak)
        for probe, fields in film.summary["probes"].items()
        for name, peak in fields.items()
    ]
    for number, ((probe, name, peak), values) in enumerate(zip(peaks, series, strict=False)):
        label = f"{name} at {probe}: peak {peak['peak']:.4g} at t = {peak['peak_time']:.4g}"
        axes.plot(times, values, label=style.plain(label), **style.curve(number))
    axes.set(xlabel="t", ylabel="value at the probe")
    axes.margins(x=0)
    axes.grid(alpha=0.25, linewidth=0.6)
    if len(peaks) <= 12:
        axes.legend()


def _maps(figure: Figure, layout: GridSpec, row: int, film: Film, name: str) -> None:
    planes = Plane.through(film.grid, film.frame(-1)[name])
    exact = film.final_exact.get(name) if len(planes) == 1 else None
    shown = film.spread(3 if exact is None else 2) if len(planes) == 1 else [-1]
    panels = [(plane, k, plane.cut(film.frame(k)[name])) for k in shown for plane in planes]
    cells = layout[row].subgridspec(1, len(panels) + (exact is not None))
    for column, (plane, k, values) in enumerate(panels):
        # Each map has its own scale: a cloud that has thinned out would vanish on a shared one.
        axes, bounds = figure.add_subplot(cells[column]), film.bounds(name, [values])
        peaked = bool(film.case.releases)
        image = style.show_map(axes, values, plane.extent, plane.names, bounds, peaked=peaked)
        style.scale_beside(axes, image, name)
        axes.set_title(", ".join(filter(None, [plane.label, f"t = {film.times[k]:.4g}"])))
        for probe, position in film.case.output.probes.items():
            x, y = (at for axis, at in enumerate(position) if axis != plane.across)
            axes.plot(x, y, "^", color="white", markeredgecolor="black", scalex=False, scaley=False)
            look: dict[str, Any] = {
                "textcoords": "offset points",
                "color": "white",
                "size": 8,
                "in_layout": False,
            }
            axes.annotate(style.plain(probe, 20), (x, y), (4, 4), **look)
    if exact is not None:
        axes, plane = figure.add_subplot(cells[-1]), planes[0]
        error = plane.cut(film.frame(-1)[name] - exact)
        size = float(abs(error).max()) or 1.0
        image = style.show_map(axes, error, plane.extent, plane.names, (-size, size), "RdBu_r")
        style.scale_beside(axes, image, f"{name} − exact")
        axes.set_title(f"error at t = {film.times[-1]:.4g}")
