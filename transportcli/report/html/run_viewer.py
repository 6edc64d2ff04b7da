"""The viewer of one run or of several: the fields at each time, and their time series."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from transportcli.formula.operations import Array
from transportcli.report.downsample import Bounds, Plane, finite_range, nearest_point
from transportcli.report.figures.comparison import common_names
from transportcli.report.figures.maps import is_peaked
from transportcli.report.figures.scales import Scale
from transportcli.report.html.scenes import MAX_FIELDS, MAX_VALUES, Frame, Json, Layer, Scenes
from transportcli.report.map_overlays import probe_planes
from transportcli.report.plot_data import SolutionView, main_run
from transportcli.report.wording import point_text

# These share out MAX_VALUES. All are judgements.
_MAX_FRAMES, _ENOUGH_FRAMES, _MIN_FRAMES = 101, 21, 3
_MAX_POINTS = {1: 4000, 2: 60_000}  # of one curve and of one map
_ENOUGH_POINTS = {1: 600, 2: 2500}  # below this, frames are left out instead of points
_LAST_FRAME_SHARE, _SERIES_SHARE = 0.3, 0.1
_MAX_SERIES = 21
_FADED = 0.05  # a last frame with less than this share of the whole range would look empty
SERIES_VIEW = "time series at the probes"


def run_viewer(runs: Sequence[SolutionView]) -> Json | None:
    """The viewer, with controls for the field, the run if maps are shown, and the view."""
    main, names, scenes = main_run(runs), common_names(runs)[:MAX_FIELDS], Scenes()
    planes, is_map = _planes(main, names[0]), main.grid.dimension > 1
    groups = [[run] for run in runs] if is_map else [list(runs)]
    series = [{name: _series(group, name) for name in names} for group in groups]
    curves = sum(len(layers) for group in series for layers in group.values())
    layers = len(names) * len(planes) * (len(runs) + (not is_map and bool(main.final_exact)))
    allowance = MAX_VALUES * (1 - _SERIES_SHARE * bool(curves)) / max(1, layers)
    size = max(
        (math.prod(run.grid.shape[k] for k in p.along) for run in runs for p in planes), default=1
    )
    indices, counts = _choose_frames(main, size, allowance)
    count = min(_MAX_POINTS[1], MAX_VALUES * (_SERIES_SHARE if planes else 1) / max(1, curves))
    faded = False
    for number, name in enumerate(names):
        if planes:
            scale = _scale(runs, name, [main.times[k] for k in indices])
            if not (number or scale.fixed or scale.log or scale.peaked):
                low, high = finite_range([main.values(name, -1)])
                faded = high - low < _FADED * (scale.high - scale.low)
        for member, group in enumerate(groups):
            for view, plane in enumerate(planes):
                scene = _field_scene(scenes, main, group, name, plane, scale, indices, counts)
                scenes.add((number, member, view), scene)
            if found := series[member][name]:
                bounds = _series_bounds(group, name)
                scene = series_scene(scenes, main_run(group), name, found, bounds, count)
                scenes.add((number, member, len(planes)), scene)
    views = [_plane_text(main, plane) for plane in planes] + [SERIES_VIEW] * bool(curves)
    controls = [
        ("Field", [main.plot_options.label(name) for name in names]),
        ("Run", [group[0].label for group in groups]),
        ("View", views),
    ]
    return scenes.viewer(controls, "This run has no time series of this field.", faded)


def _planes(run: SolutionView, name: str) -> list[Plane]:
    """The whole grid; in 3D, the slices that hold the probes, then those through the peak."""
    grid = run.grid
    if grid.dimension < 3:
        return [] if grid.well_mixed else [Plane(grid)]
    planes = Plane.through(grid, run.values(name, -1), run.plot_options.slices)
    held = any(map(planes[0].contains, run.case.output.probes.values()))
    planes = planes[:1] * held + probe_planes(run, planes[0]) + planes
    return list({(plane.normal, plane.index): plane for plane in planes}.values())


def _plane_text(run: SolutionView, plane: Plane) -> str:
    if plane.normal is None:
        return "profile along x" if run.grid.dimension == 1 else "map"
    probes = [name for name, at in run.case.output.probes.items() if plane.contains(at)]
    held = f", with {', '.join(probes)}" if probes else ""
    return f"slice at {point_text(plane.position, run.plot_options)}{held}"


def _choose_frames(run: SolutionView, size: int, allowance: float) -> tuple[list[int], list[float]]:
    """The frames to show within an allowance of values, and the number of values for each."""
    dimension = min(run.grid.dimension, 2)
    most = min(size, _MAX_POINTS[dimension])
    coarse = min(_ENOUGH_FRAMES, allowance / min(size, _ENOUGH_POINTS[dimension]))
    indices = run.even_frames(int(np.clip(max(allowance / most, coarse), _MIN_FRAMES, _MAX_FRAMES)))
    last = min(most, max(allowance / len(indices), _LAST_FRAME_SHARE * allowance))
    others = len(indices) - 1
    # The margin keeps round-off from thinning frames that just fit.
    return indices, [min(most, (allowance - last) / max(1, others) + 0.5)] * others + [last + 0.5]


def _scale(runs: Sequence[SolutionView], name: str, times: Sequence[float]) -> Scale:
    """One scale for all runs, slices and times."""
    bounds = finite_range(
        np.array(run.bounds(name, (run.values(name, run.frame_at(time)) for time in times)))
        for run in [run for run in runs if not run.failure] or runs
    )
    main = main_run(runs)
    peaked = main.grid.dimension > 1 and is_peaked([main.values(name, -1)], bounds)
    return Scale.of(main.plot_options, name, bounds, peaked)


def _field_scene(
    scenes: Scenes,
    main: SolutionView,
    runs: Sequence[SolutionView],
    name: str,
    plane: Plane,
    scale: Scale,
    indices: Sequence[int],
    counts: Sequence[float],
) -> Json:
    """The curves of all runs, or the map of one, at the times of these frames of `main`."""
    moments, layers = list[str](), list[Layer]()
    nearest = [[run.frame_at(main.times[k]) for k in indices] for run in runs]
    texts = [[moment_text(run, k) for k in ks] for run, ks in zip(runs, nearest, strict=True)]
    # Runs may end, or have their snapshots, at different times. Each curve then names its own.
    differ = [len(set(at_frame)) > 1 for at_frame in zip(*texts, strict=True)]
    for mixed, text in zip(differ, texts[0], strict=True):
        moments.append("different times" if mixed else text)
    for number, run in enumerate(runs):
        own = _same_plane(run, plane)
        points = [run.grid.axes[k].points for k in own.along]
        label = run.label if runs[1:] else name
        frames = [
            Frame(points, own.slice(run.values(name, k)), f"{label} [{text}]" * mixed)
            for k, text, mixed in zip(nearest[number], texts[number], differ, strict=True)
        ]
        layers.append(Layer(label, frames, number))
    if main.grid.dimension == 1 and name in main.final_exact:
        x, label = [main.grid.axes[0].points], "exact" + f" for {main.name}" * bool(main.name)
        exact = [
            None
            if (values := main.exact(name, k, len(indices))) is None
            else Frame(x, values, f"{label} [{moment_text(main, k)}]" * mixed)
            for k, mixed in zip(indices, differ, strict=True)
        ]
        layers.append(Layer(label, exact, None))
    axes = {
        main.grid.names[k]: np.unique(np.concatenate([run.grid.axes[k].faces for run in runs]))
        for k in plane.along
    }
    scene = scenes.plot(main.plot_options, name, scale, axes, layers, counts, moments)
    if main.grid.dimension > 1:
        scene |= scenes.marks(runs[0], own, name)
        if own.normal is not None:
            scene["caption"] = f"{scale.label} at {point_text(own.position, main.plot_options)}"
    return scene


def _same_plane(run: SolutionView, plane: Plane) -> Plane:
    """The plane of another run's grid that is nearest to this one."""
    if plane.normal is None:
        return Plane(run.grid)
    (position,) = plane.position.values()
    return Plane(run.grid, plane.normal, nearest_point(run.grid.axes[plane.normal], position))


def moment_text(run: SolutionView, index: int) -> str:
    """The time of a frame, with its date if the case has dates."""
    if run.summary.steady_solve:
        return run.time_label(index)
    time = run.times[index]
    digits = 4 + max(0, math.ceil(math.log10(max(1, abs(time) / run.case.time.end))))
    date = run.date_text(time)
    return f"t = {run.plot_options.amount('t', time, digits)}" + f" ({date})" * bool(date)


def _series(runs: Sequence[SolutionView], name: str) -> list[Layer]:
    """A curve for each probe of each run. A reactor is its own probe."""
    curves = list[tuple[str, Array, Array]]()
    for run in runs:
        if run.grid.well_mixed:
            curves.append((run.label if runs[1:] else name, *run.against_time(name)))
            continue
        for probe in run.case.output.probes:
            if len(values := run.probes.get(f"{probe}_{name}", np.empty(0))) > 1:
                label = f"{run.label if runs[1:] else name} at {probe}"
                curves.append((label, run.probes["t"], values))
    layers = [Layer(label, [Frame([t], u)], k) for k, (label, t, u) in enumerate(curves)]
    main = main_run(runs)
    if main.grid.well_mixed:
        times = main.against_time(name)[0]
        if (exact := main.exact_formula(name, times)) is not None:
            layers.append(Layer("exact", [Frame([times], exact)], None))
    return layers[:_MAX_SERIES]


def _series_bounds(runs: Sequence[SolutionView], name: str) -> Bounds:
    """The range of the time series. Failed runs count only if all have failed."""
    layers = _series([run for run in runs if not run.failure] or runs, name)
    return finite_range(frame.values for layer in layers for frame in layer.frames if frame)


def series_scene(
    scenes: Scenes,
    run: SolutionView,
    name: str,
    layers: Sequence[Layer],
    bounds: Bounds,
    count: float,
) -> Json:
    """Curves against time. plot.limits is for the whole field, so it does not apply to probes."""
    options = run.plot_options
    scale = Scale.of(options if run.grid.well_mixed else replace(options, limits={}), name, bounds)
    times = [frame.points[0] for layer in layers for frame in layer.frames if frame]
    return scenes.plot(options, name, scale, {"t": np.unique(np.hstack(times))}, layers, [count])
