"""GIFs of one run or several. The background is drawn once; each frame adds only what moves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from PIL import Image

from transportcli.formula.operations import Array
from transportcli.output.figures import style
from transportcli.output.film import Film, Plane, finite_range, thinned, verdict

_MOST_FRAMES, _MOST_PANELS = 201, 12
# An artist, how to give it its data, and those data for each frame.
Track = tuple[Artist, Callable[[Any], object], Sequence[Any]]


def label_of(film: Film, alone: bool = False) -> str:
    name, alarm = film.plan.choice.label, "" if alone else verdict(film.summary)
    return f"{name} ({alarm})" if alarm else name


def shared_bounds(
    films: Sequence[Film], name: str, data: Sequence[Sequence[Array]]
) -> tuple[float, float]:
    """A range for several runs, which those that failed do not stretch."""
    sound = [(f, frames) for f, frames in zip(films, data, strict=True) if not verdict(f.summary)]
    pairs = sound or list(zip(films, data, strict=True))
    return finite_range([np.array(film.bounds(name, frames)) for film, frames in pairs])


def animate(films: Sequence[Film], path: Path) -> None:
    lead, alone = max(films, key=lambda film: film.times[-1]), len(films) == 1
    indices = lead.spread(_MOST_FRAMES)
    times = [lead.times[k] for k in indices]
    with style.drawing(6.4, 3.9) as figure:
        tracks = (_curves if lead.grid.dimension == 1 else _maps)(figure, films, lead, times)
        label, alarm = (label_of(lead, alone), verdict(lead.summary)) if alone else ("", "")
        style.heading(figure, lead.case.title, label if lead.grid.dimension > 1 else "", alarm)
        clock = figure.supxlabel("t = 0", x=0.015, ha="left", size=11)
        tracks.append((clock, clock.set_text, [f"t = {time:.4g}" for time in times]))
        for artist, _, _ in tracks:
            artist.set_animated(True)
        canvas: Any = figure.canvas
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)

        def render(frame: int) -> Image.Image:
            canvas.restore_region(background)
            for artist, update, data in tracks:
                update(data[frame])
                figure.draw_artist(artist)
            return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

        palette = _palette(lead.grid.dimension > 1)
        first, *rest = (
            render(k).quantize(palette=palette, dither=Image.Dither.NONE) for k in range(len(times))
        )
    pause = max(40, min(500, 4000 // len(times)))
    durations = [pause] * len(rest) + [1000]
    first.save(path, save_all=True, append_images=rest, duration=durations, loop=0, optimize=False)


def _palette(maps: bool) -> Image.Image:
    """The colours that a frame can hold: the map's scale, and each ink as it fades into paper."""
    inks = to_rgba_array(["black", style.ALARM, *(() if maps else style.COLOURS)])[:, :3]
    shares = np.linspace(0, 1, 24)[:, None]
    colours = [1 + shares * (ink - 1) for ink in inks]
    colours += [colormaps["viridis"](np.linspace(0, 1, 208))[:, :3]] if maps else []
    table = np.vstack(colours)
    # Pillow matches colours coarsely, and would take a faint tint for the paper.
    table[table.min(axis=1) > 0.94] = 1
    palette = Image.new("P", (1, 1))
    palette.putpalette((255 * table).round().astype(np.uint8).tobytes())
    return palette


def _panels(figure: Figure, count: int, columns: int, size: tuple[float, float]) -> list[Any]:
    rows = math.ceil(count / columns)
    if count > 1:
        figure.set_size_inches(max(6.4, size[0] * columns), 0.8 + size[1] * rows)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _curves(figure: Figure, films: Sequence[Film], lead: Film, times: list[float]) -> list[Track]:
    names, x = lead.names[:_MOST_PANELS], thinned(lead.grid.axes[0].points)
    panels = _panels(figure, len(names), 1 + (len(names) > 2), (4.4, 2.2))
    tracks: list[Track] = []
    for axes, name in zip(panels, names, strict=True):
        data = [[thinned(film.frame(film.nearest(t))[name]) for t in times] for film in films]
        bounds = shared_bounds(films, name, data)
        for number, (film, frames) in enumerate(zip(films, data, strict=True)):
            label = style.plain(label_of(film, len(films) == 1))
            (line,) = axes.plot(x, 0 * x, label=label, **style.curve(number))
            if verdict(film.summary) and len(films) > 1:
                line.set(**style.FAINT)
            tracks.append((line, line.set_ydata, [style.within(u, bounds) for u in frames]))
        exact = [lead.exact(name, lead.nearest(t), len(times)) for t in times]
        if any(values is not None for values in exact[1:-1] or exact):
            (line,) = axes.plot(x, 0 * x, label="exact", **style.EXACT)
            tracks.append(
                (line, line.set_ydata, [x * np.nan if u is None else thinned(u) for u in exact])
            )
        style.frame_curves(axes, x, name, bounds)
    panels[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(3, len(films) + 1))
    return tracks


def _maps(figure: Figure, films: Sequence[Film], lead: Film, times: list[float]) -> list[Track]:
    planes = Plane.through(lead.grid, lead.frame(-1)[lead.names[0]])
    views = [
        (film, plane) for film in films for plane in (planes if len(films) == 1 else planes[:1])
    ]
    names = lead.names[: max(1, _MOST_PANELS // len(views))]
    count = len(views) * len(names)
    panels = _panels(figure, count, min(3, len(views) if len(views) > 1 else count), (3.4, 2.9))
    tracks: list[Track] = []
    for row, name in enumerate(names):
        data = [[plane.cut(f.frame(f.nearest(t))[name]) for t in times] for f, plane in views]
        bounds = shared_bounds([film for film, _ in views], name, data)
        group = panels[row * len(views) : (row + 1) * len(views)]
        for axes, (film, plane), frames in zip(group, views, data, strict=True):
            image = style.show_map(
                axes, frames[0], plane.extent, plane.names, bounds, peaked=bool(film.case.releases)
            )
            axes.set_title(style.plain(plane.label if len(films) == 1 else label_of(film), 36))
            tracks.append((image, image.set_data, [style.within(u, bounds) for u in frames]))
        figure.colorbar(image, ax=group, label=style.plain(name), shrink=0.85)
    return tracks
