"""The data of a viewer: a scene for each combination of its controls, as JSON.

A scene is a plot of one quantity. It has curves along one axis or a map on two, at one or more
times. All numbers are in the units on display.
"""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from transportcli.formula.operations import Array
from transportcli.model.plot_options import PlotOptions
from transportcli.report.downsample import Plane, max_abs
from transportcli.report.figures.scales import PEAKED_POWER, Scale, span
from transportcli.report.html.thinning import thin
from transportcli.report.map_overlays import COLOURS, map_overlays
from transportcli.report.plot_data import SolutionView

Json = dict[str, object]
MAX_VALUES = 280_000  # in one page. Each takes 5.3 bytes in base64, so this is 1.5 MB.
MAX_FIELDS = 12
_SINGLE_PRECISION = 1e-3  # a range narrower than this share of the values needs double precision
_ASPECTS = (0.18, 2.2)  # the heights over widths between which a map is true to scale
_CURVE_COLOURS, _DASHES = 7, ("solid", "dashdot", "dot")  # page.css has the colours of curves
_SITES = {
    "probe": "▲",
    "observed": "■",
    "release": "★",
    "injecting well": "✚",
    "pumping well": "●",
    "injecting and pumping well": "◆",
}
_OUTLINES = {"section": "dashdot", "fixed zone": "solid", "source": "dash", "water source": "solid"}


class Frame(NamedTuple):
    """The values of a layer at one time, as [x] or [x, y], in the units of the case."""

    points: Sequence[Array]
    values: Array
    label: str = ""  # replaces the label of the layer


class Layer(NamedTuple):
    """A curve or a map. A frame is None at a time for which it has no values."""

    label: str
    frames: Sequence[Frame | None]
    number: int | None = 0  # selects the colour of a curve; None for an exact solution


class Scenes:
    """Collects scenes. An array, axis or scale that occurs in several is stored once."""

    def __init__(self) -> None:
        self._scenes: dict[str, Json] = {}
        self._shared: dict[str, int] = {}
        self._frames = 1
        self._thinned = False

    def add(self, choices: Sequence[int], scene: Json) -> None:
        """Add the scene that is shown when the controls have the options with these indices."""
        self._scenes[",".join(map(str, choices))] = scene

    def viewer(
        self, controls: Sequence[tuple[str, Sequence[str]]], missing: str, fitted: bool = False
    ) -> Json | None:
        """The JSON, given each control's label and options. `missing` replaces an absent scene.

        If `fitted`, the viewer starts with a scale for each time, and not one for all times.
        """
        if not self._scenes:
            return None
        thinned = "To keep this file small, only some points are shown; they include the peaks."
        return {
            "controls": [{"label": label, "options": list(texts)} for label, texts in controls],
            "scenes": self._scenes,
            "shared": list(map(json.loads, self._shared)),
            "frames": self._frames,
            "missing": missing,
            "fitted": fitted,
            "note": thinned * self._thinned,
        }

    def plot(
        self,
        options: PlotOptions,
        name: str,
        scale: Scale,
        axes: Mapping[str, Array],
        layers: Sequence[Layer],
        counts: Sequence[float],
        moments: Sequence[str] = ("",),
    ) -> Json:
        """The scene of a field, on axes that cover these increasing coordinates.

        The text of each time is in `moments`, and the number of values to keep in `counts`.
        """
        self._frames = max(self._frames, len(moments))
        units = [options.display(axis) for axis in axes]

        def packed(frame: Frame, count: float) -> Json:
            points, values = thin(frame.points, frame.values, int(count))
            self._thinned |= values.size < frame.values.size
            arrays = [self._array(scale.unit.shown(values.T.ravel()), single=True)]
            arrays += [self._array(unit.shown(at)) for unit, at in zip(units, points, strict=True)]
            return {"arrays": arrays} | ({"label": frame.label} if frame.label else {})

        def layer_json(layer: Layer) -> Json:
            frames = [f and packed(f, n) for f, n in zip(layer.frames, counts, strict=True)]
            return {"label": layer.label, "frames": frames} | _line_style(layer.number)

        spans = [span(options, axis, points) for axis, points in axes.items()]
        scene: Json = {
            "caption": scale.label,
            "moments": list(moments),
            "axes": [self._share(_axis(options, axis, points)) for axis, points in axes.items()],
            "scale": self._share(_value_scale(options, name, scale, is_map=len(axes) > 1)),
            "layers": list(map(layer_json, layers)),
        }
        if len(axes) > 1:
            width, height = (axis.high - axis.low for axis in spans)
            aspect = 0.75 if any(axis.log for axis in spans) else height / width
            scene["aspect"] = float(np.clip(aspect, *_ASPECTS))
        return scene

    def marks(self, solution: SolutionView, plane: Plane, name: str) -> Json:
        """The part of a map's scene with its probes, wells, sections and zones."""
        return {"marks": self._share(list(_marks(solution, plane, name)))}

    def _share(self, item: object) -> int:
        return self._shared.setdefault(json.dumps(item), len(self._shared))

    def _array(self, values: Array, single: bool = False) -> int:
        """Store an array in base64. It is scaled by a power of two, so that it cannot overflow."""
        size, finite = max_abs(values), values[np.isfinite(values)]
        factor = 2.0 ** max(-1000, math.frexp(size)[1] - 1)
        spread = np.ptp(finite / factor) if finite.size else 0
        bits = 32 if single and not 0 < spread < _SINGLE_PRECISION else 64
        data = base64.b64encode((values / factor).astype(f"<f{bits // 8}").tobytes()).decode()
        return self._share({"factor": factor, "bits": bits, "data": data})


def _line_style(number: int | None) -> Json:
    if number is None:
        return {"colour": "text", "dash": "dash"}
    dash = _DASHES[number // _CURVE_COLOURS % len(_DASHES)]
    return {"colour": f"curve-{number % _CURVE_COLOURS}", "dash": dash}


def _range(scale: Scale) -> Json:
    low, high = (float(np.clip(scale.unit.shown(end), -1e300, 1e300)) for end in scale.ends)
    text = {"label": scale.label, "unit": scale.unit.name}
    return text | {"low": low, "high": high, "log": scale.log and low > 0, "fixed": scale.fixed}


def _axis(options: PlotOptions, name: str, points: Array) -> Json:
    scale = span(options, name, points)
    axis = _range(scale) | {"name": name, "ends": scale.unit.shown(points[[0, -1]]).tolist()}
    if dates := scale.dates:
        axis["calendar"] = {  # in milliseconds, as in JavaScript
            "origin": 1000 * (dates.date(0) - datetime(1970, 1, 1)).total_seconds(),
            "unit": 1000 * dates.seconds,
            "label": scale.label,
        }
    return axis


def _value_scale(options: PlotOptions, name: str, scale: Scale, is_map: bool) -> Json:
    """The range and the contour levels; for a map, also the colours and the ticks of its bar."""
    levels = {level: options.level(name, level) for level in options.contours.get(name, ())}
    if not is_map:
        shown = {at: text for at, text in levels.items() if scale.low <= at <= scale.high}
    elif name in options.contours:
        shown = levels
    else:  # A contour at an end of the range would trace round-off on a plateau.
        slack = 0 if scale.log else 1e-3 * (scale.high - scale.low)
        shown = {at: "" for at in scale.levels if scale.low + slack < at < scale.high - slack}
    contours = [{"value": float(scale.unit.shown(at)), "text": text} for at, text in shown.items()]
    if not is_map:
        return _range(scale) | {"levels": contours}
    colours = scale.colormap(np.linspace(0, 1, 33), bytes=True)[:, :3]
    return _range(scale) | {
        "levels": contours,
        "power": PEAKED_POWER if scale.peaked else 1,
        "colours": [f"#{bytes(colour).hex()}" for colour in colours],
        "ticks": [float(scale.unit.shown(level)) for level in scale.levels],
    }


def _marks(solution: SolutionView, plane: Plane, name: str) -> Iterator[Json]:
    """One entry for each kind of site or outline in a plane. Nulls separate its lines."""
    overlays, length = map_overlays(solution, plane, name), solution.plot_options.display("x")

    def mark(kind: str, lines: Sequence[Array], names: Sequence[tuple[str, Array]]) -> Json:
        x, y = ([at for line in lines for at in (*length.shown(line[:, k]), None)] for k in (0, 1))
        labels = [{"text": text, "at": length.shown(at).tolist()} for text, at in names if text]
        return {"label": kind, "x": x, "y": y, "names": labels}

    for kind, dash in _OUTLINES.items():
        if found := [outline for outline in overlays.outlines if outline.kind == kind]:
            lines = [_corners(line) for outline in found for line in outline.lines]
            names = [(o.label, 0.2 * o.lines[0][0] + 0.8 * o.lines[0][1]) for o in found]
            yield mark(kind, lines, names) | {"dash": dash, "colour": COLOURS[kind]}
    screens = [np.array([(s.at[0], z) for z in s.screen]) for s in overlays.sites if s.screen]
    if screens:
        yield mark("well screen", screens, ()) | {"dash": "dot", "colour": COLOURS["pumping well"]}
    for kind, symbol in _SITES.items():
        if names := [(s.label, np.array(s.at)) for s in overlays.sites if s.kind == kind]:
            points = np.array([at for _, at in names])
            yield mark(kind, [points], names) | {"symbol": symbol, "colour": COLOURS[kind]}


def _corners(line: Array) -> Array:
    """A polyline without the points that lie within a horizontal or vertical run."""
    inside = ((line[:-2] == line[1:-1]) & (line[1:-1] == line[2:])).any(axis=1)
    return np.compress(~np.pad(inside, 1), line, axis=0)
