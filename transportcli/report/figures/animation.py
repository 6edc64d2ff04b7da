"""GIF animations of one run or several, by blitting: each frame redraws only what changes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from PIL import Image

from transportcli.formula.operations import Array
from transportcli.report.downsample import decimate, max_abs
from transportcli.report.figures import layout, legends, maps, profiles, style
from transportcli.report.figures.comparison import map_views
from transportcli.report.figures.fonts import add_fallback_fonts
from transportcli.report.figures.scales import BLANK, Scale, mark_levels, set_axes
from transportcli.report.plot_data import SolutionView, compared_names, main_run, shared_bounds
from transportcli.report.wording import point_text

_MAX_FRAMES, _MAX_PANELS = 201, 12
# An animated artist, the function that sets its data, and the data for each frame.
Track = tuple[Artist, Callable[[Any], object], Sequence[Any]]


def animate(solutions: Sequence[SolutionView], path: Path, title: str) -> None:
    """Write a GIF of the runs at the frame times of the main run."""
    main, single = main_run(solutions), len(solutions) == 1
    indices = main.even_frames(_MAX_FRAMES)
    times, scales = [main.times[k] for k in indices], list[Scale]()
    with style.drawing(9 if len(solutions) > 4 else 6.4, 3.9) as figure:
        if main.grid.dimension == 1:
            tracks = _curves(figure, solutions, times)
        else:
            tracks, scales = _maps(figure, solutions, times)
        label = main.summary.scheme.label if single and scales else ""
        style.heading(figure, title, label, main.failure if single else "")
        clock_texts = [_clock(solutions, main, k, figure.get_figwidth()) for k in indices]
        tallest = max(clock_texts, key=lambda text: text.count("\n"))
        figure.set_figheight(figure.get_figheight() + 0.2 * tallest.count("\n"))
        clock = figure.supxlabel(tallest, x=0.015, ha="left", size=11)
        tracks.append((clock, clock.set_text, clock_texts))
        add_fallback_fonts(figure, clock_texts)
        for artist, _, _ in tracks:
            artist.set_animated(True)
        style.fix_layout(figure)
        canvas: Any = figure.canvas
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)

        def render(frame: int) -> Image.Image:
            canvas.restore_region(background)
            for artist, update, data in tracks:
                update(data[frame])
                figure.draw_artist(artist)
            return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

        palette = _palette(scales)
        first, *rest = (
            render(k).quantize(palette=palette, dither=Image.Dither.NONE) for k in range(len(times))
        )
    pause = max(40, min(500, 4000 // len(times)))
    durations = [pause] * len(rest) + [1000]
    first.save(
        path,
        save_all=True,
        append_images=rest,
        duration=durations if rest else 1000,
        loop=0,
        optimize=False,
    )


def _clock(solutions: Sequence[SolutionView], main: SolutionView, index: int, width: float) -> str:
    """The caption of a frame: its time, any field that has diverged, and runs at other times."""
    time, caption = main.times[index], main.time_label(index)
    for name in main.fields if main.failure else ():
        if main.has_diverged(name, values := main.values(name, index)):
            size = main.plot_options.amount(name, max_abs(values), 2)
            caption += f": {name} reaches {size}, beyond the scale"
            break
    others: dict[str, list[str]] = {}
    for run in solutions:
        label = run.time_label(run.frame_at(time))
        if label != main.time_label(index) and not _has_ended(run, time):
            others.setdefault(label, []).append(run.label)
    caption += "".join(f"; {', '.join(runs)}: {label}" for label, runs in others.items())
    return style.plain(caption, int(11 * width), 6)


def _has_ended(solution: SolutionView, time: float) -> bool:
    return solution.summary.status == "blew-up" and time > solution.times[-1]


def _palette(scales: Sequence[Scale]) -> Image.Image:
    """One GIF palette for all frames: the colour maps, and the line colours blended with white."""
    solid = to_rgba_array(["black", style.ALERT, *(() if scales else style.COLOURS)])[:, :3]
    opacity = np.linspace(0, 1, 22)[:, None]
    colours = [1 + opacity * (ink - 1) for ink in solid]
    colours.append(to_rgba_array([BLANK, *maps.MARKER_COLOURS])[:, :3])
    distinct = {scale.colours: scale.colormap for scale in scales}.values()
    colours += [cmap(np.linspace(0, 1, 200 // len(distinct)))[:, :3] for cmap in distinct]
    table = np.vstack(colours)
    # Pillow matches colours coarsely, and could map the white background to a faint tint.
    table[table.min(axis=1) > 0.94] = 1
    palette = Image.new("P", (1, 1))
    palette.putpalette((255 * table).round().astype(np.uint8).tobytes())
    return palette


def _panels(figure: Figure, count: int, columns: int, size: tuple[float, float]) -> list[Any]:
    """Add `count` subplots. If there are several, resize the figure to give each `size` inches."""
    rows = math.ceil(count / columns)
    if count > 1:
        figure.set_size_inches(max(figure.get_figwidth(), size[0] * columns), 0.8 + size[1] * rows)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _frames(solution: SolutionView, name: str, times: Sequence[float]) -> Iterator[Array]:
    """The values nearest to each time; NaN after the run has blown up."""
    for time in times:
        ended = _has_ended(solution, time)
        yield solution.values(name, solution.frame_at(time)) * (np.nan if ended else 1)


def _curves(figure: Figure, solutions: Sequence[SolutionView], times: list[float]) -> list[Track]:
    """Set up a panel of curves for each field of 1D runs."""
    main, names = main_run(solutions), compared_names(solutions, _MAX_PANELS)[0]
    panels = _panels(figure, len(names), 1 + (len(names) > 2) + (len(names) > 6), (4.4, 2.2))
    tracks: list[Track] = []

    def add_track(
        axes: Any, solution: SolutionView, frames: Sequence[Array], scale: Scale, **props: Any
    ) -> None:
        line = profiles.plot(axes, solution, np.full(solution.grid.shape, np.nan), scale, **props)
        tracks.append((line, line.set_ydata, frames))

    for axes, name in zip(panels, names, strict=True):
        data = [
            [decimate(solution.grid.axes[0].points, u)[1] for u in _frames(solution, name, times)]
            for solution in solutions
        ]
        scale = Scale.of(main.plot_options, name, shared_bounds(solutions, name, data))
        for number, (solution, frames) in enumerate(zip(solutions, data, strict=True)):
            label = solution.label if len(solutions) > 1 else solution.summary.scheme.label
            props = style.curve(number, faint=bool(solution.failure) and len(solutions) > 1)
            shown = [scale.visible(u, solution.has_diverged(name, u)) for u in frames]
            add_track(axes, solution, shown, scale, label=style.plain(label), **props)
        exact = [main.exact(name, main.frame_at(t), len(times)) for t in times]
        if any(values is not None for values in exact[1:-1] or exact):
            x = main.grid.axes[0].points
            shown = [decimate(x, x * np.nan if u is None else u)[1] for u in exact]
            add_track(axes, main, shown, scale, label="exact", **style.EXACT)
        set_axes(axes, profiles.x_scale(main), scale)
        mark_levels(axes, main.plot_options, name)
    legend, width = (
        legends.entries(panels[0]),
        (figure.get_figwidth() if len(names) < 3 else 4.4) - 0.9,
    )
    figure.set_figheight(
        figure.get_figheight() + legends.LINE * (legends.shape(legend, width)[1] - 1)
    )
    legends.above(panels[0], width, legend)
    return tracks


def _maps(
    figure: Figure, solutions: Sequence[SolutionView], times: list[float]
) -> tuple[list[Track], list[Scale]]:
    """Set up a map for each field and each run or slice. Also return the colour scales."""
    main = main_run(solutions)
    options, single = main.plot_options, len(solutions) == 1
    views = map_views(solutions)
    names = compared_names(solutions, max(1, _MAX_PANELS // len(views)))[0]
    count, aspect = (
        len(views) * len(names),
        max(maps.aspect_of(plane, options) for _, plane in views),
    )
    if single and len(views) > 1:
        # The slices have equal heights, and widths that follow from their aspect ratios.
        widths = [1 / maps.aspect_of(plane, options) for _, plane in views]
        height = min(2.4, 8.5 / sum(widths))
        figure.set_size_inches(
            max(6.4, height * sum(widths) + 0.8 * len(views) + 1.1),
            0.9 + (height + 0.8) * len(names),
        )
        panels = list(figure.subplots(len(names), len(views), width_ratios=widths).flat)
    elif aspect < 0.45:
        panels = _panels(figure, count, 1 + (count > 4), (6.4, 4.8 * aspect + 0.8))
    else:
        columns = min(3, len(views) if len(views) > 1 else count)
        panels = _panels(figure, count, columns, (3.6, min(2.5 * aspect, 2.6) + 0.8))
    tracks, scales = list[Track](), []
    for row, name in enumerate(names):
        data = [
            [plane.image(u) for u in _frames(solution, name, times)] for solution, plane in views
        ]
        bounds = shared_bounds([solution for solution, _ in views], name, data)
        scales.append(Scale.of(options, name, bounds, maps.is_peaked(data[0], bounds)))
        group = panels[row * len(views) : (row + 1) * len(views)]
        for axes, (solution, plane), frames in zip(group, views, data, strict=True):
            axes.set_box_aspect(maps.aspect_of(plane, options))
            picture = maps.show_map(axes, frames[0], plane.edges, plane.names, options, scales[-1])
            title = point_text(plane.position, options) if single else solution.label
            axes.set_title(style.plain(title, 36))
            tracks.append((picture.artist, picture.show, frames))
            maps.mark_features(axes, solution, plane, name)
            # Markers and labels must be drawn again on top of each frame.
            above = [
                *axes.lines,
                *axes.texts,
                *(c for c in axes.collections if c is not picture.artist),
            ]
            tracks += [(artist, lambda _: None, frames) for artist in above]
        maps.colour_bar(group, picture, scales[-1])
    for number, axes in enumerate(panels if len(views) == 1 else ()):
        layout.outer_labels(axes, number, count, axes.get_gridspec().ncols)
    return tracks, scales
