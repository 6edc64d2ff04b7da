"""Several runs on one figure: schemes side by side, and the members of a sweep."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from transportcli.formula.operations import Array
from transportcli.output.figures import style
from transportcli.output.figures.animation import label_of, shared_bounds
from transportcli.output.film import Film, Plane, finite_range, thinned, verdict

_MOST_FIELDS, _MOST_MEMBERS = 4, 100


def draw_comparison(films: Sequence[Film], paths: Sequence[Path]) -> None:
    lead = max(films, key=lambda film: (not verdict(film.summary), film.times[-1]))
    (_overlay if lead.grid.dimension == 1 else _panels)(films, lead, paths)


def _errors(films: Sequence[Film], name: str) -> tuple[dict[int, Array], float]:
    """The error of each run that has one, and the largest among the sound runs."""
    errors = {
        k: film.frame(-1)[name] - film.final_exact[name]
        for k, film in enumerate(films)
        if name in film.final_exact
    }
    sound = [error for k, error in errors.items() if not verdict(films[k].summary)]
    return errors, max((float(abs(e).max()) for e in sound or errors.values()), default=0) or 1e-16


def _overlay(films: Sequence[Film], lead: Film, paths: Sequence[Path]) -> None:
    names, x = lead.names[:_MOST_FIELDS], thinned(lead.grid.axes[0].points)
    rows = 1 + bool(lead.final_exact)
    with style.drawing(max(9, 4.6 * len(names)), 2.4 + 2.1 * rows, paths) as figure:
        style.heading(
            figure, lead.case.title, f"{lead.grid.axes[0].cells} cells, t = {lead.times[-1]:.4g}"
        )
        grid = figure.subplots(rows, len(names), squeeze=False, height_ratios=[2, 1][:rows])
        for column, name in zip(grid.T, names, strict=True):
            finals = [film.frame(-1)[name] for film in films]
            bounds = shared_bounds(films, name, [[values] for values in finals])
            errors, size = _errors(films, name)
            for k, (film, values) in enumerate(zip(films, finals, strict=True)):
                look = style.curve(k)
                if verdict(film.summary):
                    look |= style.FAINT
                label = style.plain(label_of(film))
                column[0].plot(x, style.within(thinned(values), bounds), label=label, **look)
                if k in errors and rows > 1:
                    column[1].plot(x, style.within(thinned(errors[k]), (-size, size)), **look)
            if name in lead.final_exact:
                column[0].plot(x, thinned(lead.final_exact[name]), label="exact", **style.EXACT)
            style.frame_curves(column[0], x, name, bounds)
            if rows > 1:
                style.frame_curves(column[1], x, f"{name} − exact", (-size, size))
                column[1].set_visible(bool(errors))
        legend = figure.legend(
            *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3
        )
        for line in legend.get_lines():
            line.set(linewidth=1.5)


def _panels(films: Sequence[Film], lead: Film, paths: Sequence[Path]) -> None:
    names = lead.names[:_MOST_FIELDS]
    rows = len(names) + len(lead.final_exact.keys() & set(names))
    with style.drawing(max(6, 1.2 + 3.2 * len(films)), 0.8 + 3 * rows, paths) as figure:
        plane = Plane.through(lead.grid, lead.frame(-1)[names[0]])[0]
        style.heading(figure, lead.case.title, f"{plane.label} t = {lead.times[-1]:.4g}")
        groups = iter(figure.subplots(rows, len(films), squeeze=False))
        for name in names:
            finals = [film.frame(-1)[name] for film in films]
            bounds, group = shared_bounds(films, name, [[u] for u in finals]), next(groups)
            for axes, film, values in zip(group, films, finals, strict=True):
                image = style.show_map(axes, plane.cut(values), plane.extent, plane.names, bounds)
                colour = style.ALARM if verdict(film.summary) else "black"
                axes.set_title(
                    f"{style.plain(label_of(film), 36)}\nmax {values.max():.4g}", color=colour
                )
            figure.colorbar(image, ax=group, label=style.plain(name), shrink=0.85)
            if name in lead.final_exact:
                (errors, size), group = _errors(films, name), next(groups)
                for k, error in errors.items():
                    cut = plane.cut(error)
                    image = style.show_map(
                        group[k], cut, plane.extent, plane.names, (-size, size), "RdBu_r"
                    )
                figure.colorbar(image, ax=group, label=style.plain(f"{name} − exact"), shrink=0.85)


def draw_probes(films: Sequence[Film], paths: Sequence[Path]) -> None:
    """A panel for each probe and field, with a curve for each run."""
    columns = list(films[0].probes)[1:13]
    with style.drawing(9, 1.2 + 2.4 * len(columns), paths) as figure:
        style.heading(figure, films[0].case.title)
        panels = figure.subplots(len(columns), squeeze=False)[:, 0]
        for axes, column in zip(panels, columns, strict=True):
            sound = [film.probes[column] for film in films if not verdict(film.summary)]
            bounds = finite_range(sound or [film.probes[column] for film in films])
            for k, film in enumerate(films):
                look = style.curve(k) | (style.FAINT if verdict(film.summary) else {})
                values = style.within(film.probes[column], bounds)
                axes.plot(film.probes["t"], values, label=style.plain(label_of(film)), **look)
            style.frame_curves(axes, np.array([0, films[0].case.time.end]), column, bounds)
            axes.set_xlabel("t")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _row_bounds(
    row: Sequence[tuple[Mapping[str, Any], Mapping[str, Array]]],
) -> tuple[float, float]:
    curves = [(summary, view["bounds"]) for summary, view in row if "x" in view]
    sound = [bounds for summary, bounds in curves if summary["status"] != "blew-up"]
    return finite_range(sound or [bounds for _, bounds in curves])


def draw_overview(
    title: str,
    members: Sequence[tuple[Mapping[str, Any], Mapping[str, Array]]],
    row_length: int,
    paths: Sequence[Path],
) -> None:
    """A panel for each member, from its summary and its preview; a failed one has no preview."""
    shown = members[:_MOST_MEMBERS]
    columns = row_length if 2 <= row_length <= 7 else math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    with style.drawing(max(6, 3 * columns), 1 + 2.3 * rows, paths) as figure:
        note = f"the first {len(shown)} of {len(members)} members" if members[len(shown) :] else ""
        style.heading(figure, title, note)
        legend: dict[str, Any] = {}
        for k, (summary, view) in enumerate(shown):
            axes = figure.add_subplot(rows, columns, k + 1)
            alarm = verdict(summary) if view else summary["status"]
            text = "\n".join(filter(None, [style.plain(summary["name"], 40), alarm]))
            axes.set_title(text, size=8.5, color=style.ALARM if alarm else "black")
            fields = {key[6:]: values for key, values in view.items() if key.startswith("field ")}
            if "x" in view:
                bounds = _row_bounds(shown[k - k % columns :][:columns])
                for number, (name, values) in enumerate(fields.items()):
                    look = style.curve(number) | (
                        style.FAINT if summary["status"] == "blew-up" else {}
                    )
                    (line,) = axes.plot(view["x"], style.within(values, bounds), **look)
                    legend[style.plain(f"{name} at the end")] = line
                    if (exact := view.get(f"exact {name}")) is not None:
                        (legend["exact"],) = axes.plot(view["x"], exact, **style.EXACT)
                style.frame_curves(axes, view["x"], ", ".join(fields), bounds)
            elif view:
                ((name, values),) = fields.items()
                image = style.show_map(axes, values, tuple(view["extent"]), "xy", view["bounds"][0])
                style.scale_beside(axes, image, name)
            else:
                axes.set_axis_off()
        if legend:
            key = figure.legend(legend.values(), legend, loc="outside lower center", ncols=5)
            for line in key.get_lines():
                line.set(linewidth=1.5, alpha=1)
