"""The viewer of a sweep: a control for each swept key, and the last state of each member."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from transportcli.formula.operations import Array
from transportcli.model.case import Case
from transportcli.model.plot_options import PlotOptions
from transportcli.report.downsample import Bounds, Plane, finite_range, nearest_point
from transportcli.report.figures.maps import is_peaked
from transportcli.report.figures.scales import Scale
from transportcli.report.html.run_viewer import SERIES_VIEW, moment_text, series_scene
from transportcli.report.html.scenes import MAX_FIELDS, Frame, Json, Layer, Scenes
from transportcli.report.plot_data import SolutionView
from transportcli.report.sweep_thumbnail import Preview
from transportcli.report.text.answers import ResultsText
from transportcli.report.text.equation import text_of
from transportcli.report.text.runs import failures, state
from transportcli.report.wording import counted, per_cent, point_text
from transportcli.results.batch import BatchRow
from transportcli.results.solution import OverlaySource
from transportcli.results.summary import RunSummary

# A plot needs about this many values to be of use. A larger sweep plots only its first members.
_MIN_VALUES = {1: 150, 2: 900}
_MAX_VALUES = {1: 4000, 2: 40_000}


class Member(NamedTuple):
    """One run of a batch."""

    row: BatchRow
    link: str  # to its report, or ""
    case: Case | None
    preview: Callable[[], Preview | None]  # reads it, if the run has stored one


def sweep_viewer(members: Sequence[Member], max_values: float) -> Json | None:
    """The viewer of one sweep, with about `max_values` numbers at most."""
    changes = [{key: text_of(v) for key, v in member.row.changes.items()} for member in members]
    keys = dict.fromkeys(key for texts in changes for key in texts)
    options = {key: list(dict.fromkeys(t.get(key, "not set") for t in changes)) for key in keys}
    previews, count = _previews(members, max_values)
    found = [preview for preview in previews if preview]
    names = list(dict.fromkeys(name for p in found for name in p.fields))[:MAX_FIELDS] or [""]
    views = ["last state", *[SERIES_VIEW] * any(preview.probes for preview in found)]
    sound = [p for m, p in zip(members, previews, strict=True) if p and _is_sound(m)]
    ranges = {name: _ranges(sound, name) for name in names}
    scenes, labels = Scenes(), dict(zip(names, names, strict=True))
    for member, texts, preview in zip(members, changes, previews, strict=True):
        choices = [options[key].index(texts.get(key, "not set")) for key in keys]
        outcome = _outcome(member, plotted=bool(preview))
        run = _as_run(member, preview) if preview else None
        for number, name in enumerate(names):
            plots = list[Json]([{}, {}])
            if run and preview and name in preview.fields:
                labels[name] = run.plot_options.label(name)
                # A failed member has its own range, and the others share one.
                bounds = ranges[name] if _is_sound(member) else _ranges([preview], name)
                plots[0] = _last_state(scenes, run, preview, name, bounds[0], count)
                if layers := _series(preview, name):
                    plots[1] = series_scene(
                        scenes, run, name, layers, bounds[1], count / len(layers)
                    )
            for view in range(len(views)):
                scenes.add((*choices, number, view), outcome | plots[view])
    controls = [*options.items(), ("Field", list(labels.values())), ("View", views)]
    return scenes.viewer(controls, "The sweep has no run with this combination of values.")


def _previews(members: Sequence[Member], max_values: float) -> tuple[list[Preview | None], float]:
    """The previews that fit into `max_values`, and the number of values for each plot."""
    previews, plots, dimension = list[Preview | None](), 0, 1
    for member in members:
        full = plots * _MIN_VALUES[dimension] > max_values
        previews.append(preview := None if full or not member.case else member.preview())
        if preview:
            plots += min(len(preview.fields), MAX_FIELDS) * (1 + bool(preview.probes))
            plots += len(preview.exact)
            dimension = max(dimension, len(preview.edges))
    return previews, min(_MAX_VALUES[dimension], max_values / max(1, plots))


def _is_sound(member: Member) -> bool:
    return isinstance(run := member.row.run, RunSummary) and run.sound


def _as_run(member: Member, preview: Preview) -> SolutionView:
    """A member as a solution with one frame, for its labels, its units and its marks."""
    summary = member.row.run
    assert member.case and isinstance(summary, RunSummary)
    no_overlays = cast(OverlaySource, None)
    return SolutionView(
        member.case,
        summary,
        [summary.time],
        lambda name, _: preview.fields[name],
        {},
        {},
        no_overlays,
    )


def _ranges(previews: Sequence[Preview], name: str) -> tuple[Bounds, Bounds]:
    """The ranges of a field in these members: at the last time, and at the probes."""
    return (
        finite_range(part[name] for p in previews for part in (p.fields, p.exact) if name in part),
        finite_range(
            frame.values
            for preview in previews
            for layer in _series(preview, name)
            for frame in layer.frames
            if frame
        ),
    )


def _series(preview: Preview, name: str) -> list[Layer]:
    found = [
        (key.partition(" ")[2], u)
        for key, u in preview.probes.items()
        if key.startswith(f"{name} ")
    ]
    return [
        Layer(f"{name} at {probe}", [Frame([t], u)], k) for k, (probe, (t, u)) in enumerate(found)
    ]


def _last_state(
    scenes: Scenes, run: SolutionView, preview: Preview, name: str, bounds: Bounds, count: float
) -> Json:
    options, values, moment = run.plot_options, preview.fields[name], [moment_text(run, 0)]
    if preview.x is not None:
        layers = [Layer(name, [Frame([preview.x], values)])]
        if name in preview.exact:
            layers.append(Layer("exact", [Frame([preview.x], preview.exact[name])], None))
        if run.grid.well_mixed:
            return series_scene(scenes, run, name, layers, bounds, count)
        scale, axes = Scale.of(options, name, bounds), {"x": preview.x}
        return scenes.plot(options, name, scale, axes, layers, [count], moment)
    scale = Scale.of(options, name, bounds, is_peaked([values], bounds))
    layers = [Layer(name, [Frame(list(_points(run, preview)), values.T)])]
    scene = scenes.plot(options, name, scale, preview.edges, layers, [count], moment)
    if run.grid.dimension == 2:
        return scene | scenes.marks(run, Plane(run.grid), name)
    for axis, position in preview.position.items():  # Earlier releases did not store it.
        normal = run.grid.names.index(axis)
        plane = Plane(run.grid, normal, nearest_point(run.grid.axes[normal], position))
        scene |= scenes.marks(run, plane, name)
    place = point_text(preview.position, options) or "the slice of the overview"
    return scene | {"caption": f"{scale.label} at {place}"}


def _points(run: SolutionView, preview: Preview) -> Iterator[Array]:
    """The grid points of a map; where the preview has merged cells, the centres of those."""
    for name, edges in preview.edges.items():
        axis = run.grid.axes[run.grid.names.index(name)]
        yield axis.points if np.array_equal(axis.faces, edges) else (edges[1:] + edges[:-1]) / 2


def _outcome(member: Member, plotted: bool) -> Json:
    """How a member ended, the link to its report, and its answers."""
    run, problems = member.row.run, failures(member.row.run)
    word, facts = state(run), list[str]()
    tone = "" if _is_sound(member) and run.passed else "bad"
    if isinstance(run, RunSummary):
        word += "" if run.sound else ". Do not use its results"
        word += f", with {counted(len(run.warnings), 'warning')}" * bool(run.sound and run.warnings)
        tone = "warning" if not tone and run.warnings else tone
        problems += ["--tolerance was not met"] * bool(run.tolerance and not run.tolerance.met)
        problems += ["Its plot is not in this file"] * (not plotted)
        facts = list(_facts(run)) if run.sound else []
    status = ". ".join([f"{run.name}: {word}", *problems]) + "."
    return {"status": status, "tone": tone, "link": member.link, "facts": facts}


def _facts(run: RunSummary) -> Iterator[str]:
    for answer in ResultsText(run, PlotOptions(run.units)).answers():
        yield f"{answer.label}: {answer.text.replace('+/-', '±')}"
    for name, field in list(run.fields.items())[: 0 if run.answers else 3]:
        errors = field.error or field.reliable_estimate
        if errors and errors.relative and not field.washed_out:
            size = "about " * (not field.error) + per_cent(errors.relative["l1"])
            yield f"relative L1 error of {name}: {size}"
