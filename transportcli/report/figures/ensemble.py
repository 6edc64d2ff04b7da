"""The figure of an ensemble: bands, probability maps, distributions and sensitivities."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import PercentFormatter

from transportcli.model.case import Case
from transportcli.model.plot_options import DisplayUnit
from transportcli.model.timing import SteadyTiming
from transportcli.report.downsample import Plane, decimate, finite_range
from transportcli.report.figures import maps, style
from transportcli.report.figures.scales import Scale, mark_levels, set_axes, span
from transportcli.report.map_overlays import in_plane, sites
from transportcli.report.text.ensemble import absent_word, answer_label, chance_text, options_of
from transportcli.report.wording import point_text, with_unit
from transportcli.results.ensemble import QUANTILES, Band, EnsembleResult, ProbabilityMap

DrawPanel = Callable[[Axes], None]
_MAX_PANELS, _MAX_BARS = 9, 6  # These fit on a page.
_WIDE_RANGE = 100  # a larger ratio of the 95% and 5% quantiles gets a logarithmic axis
_BLUE = style.COLOURS[0]
_HALO: Any = [withStroke(linewidth=2, foreground="white")]
_PER_CENT = DisplayUnit("%", 100.0)


def draw_ensemble(case: Case, result: EnsembleResult, paths: Sequence[Path]) -> None:
    summary, panels = result.summary, _Panels(case, result).chosen()
    columns = min(len(panels), 3 if len(panels) > 6 else 2) or 1
    rows = -(-len(panels) // columns)
    with style.drawing(max(6.5, min(5.2 * columns, 12.6)), 0.9 + 3.2 * rows, paths) as figure:
        for number, draw in enumerate(panels, 1):
            draw(figure.add_subplot(rows, columns, number))
        details = f"{summary.samples} members with uncertain {', '.join(summary.parameters)}"
        style.heading(
            figure, case.title, details, f"{summary.failed} failed" * bool(summary.failed)
        )


class _Panels:
    def __init__(self, case: Case, result: EnsembleResult) -> None:
        self._case, self._result, options = case, result, options_of(case)
        levels = case.output.thresholds
        contours = dict(options.contours) | {name: (level,) for name, level in levels.items()}
        self._options = replace(options, contours=contours, thresholds=levels)
        self._steady = isinstance(case.time, SteadyTiming)

    def chosen(self) -> list[DrawPanel]:
        """The first panels of each kind, taken in turn until the page is full."""
        result, answers = self._result, self._result.summary.answers
        if result.summary.failed == result.summary.samples:
            return []
        bands = [band for band in result.bands if np.isfinite(band.quantiles).any()]
        # The map at the end is left out if it equals the map for the whole run.
        distinct = {(m.field, m.values.tobytes()): m for m in result.maps[::-1]}
        chances: list[DrawPanel] = [
            partial(self._map, m) for m in result.maps if m in distinct.values()
        ]
        if self._case.grid.dimension == 1:
            fields = dict.fromkeys(chance.field for chance in result.maps)
            chances = [partial(self._probability_profile, name) for name in fields]
        varying = [name for name, answer in answers.items() if answer.sd != 0]
        explained = [
            name for name in varying if sum(s >= 0 for s in answers[name].sensitivity.values()) > 1
        ]
        kinds: list[list[DrawPanel]] = [
            [partial(self._band, band) for band in bands if band.probe],
            [partial(self._band, band) for band in [b for b in bands if not b.probe][:2]],
            chances,
            [partial(self._distribution, name) for name in varying or answers],
            [partial(self._sensitivities, explained[:_MAX_BARS])] if explained else [],
        ]
        kept = [panel for turn in zip_longest(*kinds) for panel in turn if panel][:_MAX_PANELS]
        return [panel for kind in kinds for panel in kind if panel in kept]

    def _moment(self, at_end: bool) -> str:
        if self._steady:
            return "in the steady state"
        return "at the end" if at_end else "at any time"

    def _band(self, band: Band, axes: Axes) -> None:
        options, name = self._options, band.field
        scale = Scale.of(options, name, finite_range([band.quantiles]))
        level = options.thresholds.get(name, math.nan)
        if not scale.fixed and scale.high < level < scale.high + 2 * (scale.high - scale.low):
            scale = replace(scale, high=level)
        lowest, low, median, high, highest = map(scale.visible, band.quantiles)
        for ends, alpha, label in (((lowest, highest), 0.2, "90%"), ((low, high), 0.35, "50%")):
            fill = axes.fill_between(band.points, *ends, color=_BLUE, alpha=alpha, linewidth=0)
            fill.set_label(f"{label} of the members")
        axes.plot(band.points, median, color=_BLUE, label="median")
        set_axes(axes, span(options, "t" if band.probe else "x", band.points), scale)
        mark_levels(axes, options, name)
        place = f"at {band.probe}" if band.probe else self._moment(True)
        title = options.labels.get(name, name) + f" {place}" * (not self._case.grid.well_mixed)
        chance = self._result.summary.exceedance.get(band.probe or "", {}).get(name)
        if chance:
            title += f": {chance_text(chance.probability)} exceed the threshold"
        axes.set_title(style.plain(title, 46))
        axes.legend()

    def _above(self, name: str) -> str:
        label = self._options.labels.get(name, name)
        return f"{label} above {self._options.amount(name, self._options.thresholds[name])}"

    def _probability_profile(self, name: str, axes: Axes) -> None:
        x = self._case.grid.axes[0].points
        for number, chance in enumerate(m for m in self._result.maps if m.field == name):
            label = self._moment(chance.at_end)
            axes.plot(*decimate(x, chance.values), label=label, **style.curve(number))
        set_axes(axes, span(self._options, "x", x), Scale("probability", 0, 1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_title(style.plain(self._above(name), 46))
        axes.legend()

    def _map(self, chance: ProbabilityMap, axes: Axes) -> None:
        """In 3D this is the first of `plot.slices`, or the layer with most of the plume."""
        case, options, values = self._case, self._options, chance.values
        layers = np.broadcast_to(np.nansum(values, axis=(0, 1)), values.shape)
        plane = Plane.through(case.grid, layers**2, options.slices)[0]
        scale = Scale("probability (%)", 0, 1, colours="YlOrRd", unit=_PER_CENT)
        maps.colour_bar([axes], maps.show_plane(axes, plane, values, options, scale), scale)
        (x, y), shown = (case.grid.axes[k].points for k in plane.along), plane.slice(values).T
        low, high = finite_range([shown])
        if min(shown.shape) > 1 and (levels := [p for p in QUANTILES.values() if low < p < high]):
            lines = axes.contour(x, y, shown, levels, colors="black", linewidths=0.6)
            for text in axes.clabel(lines, fmt="{:.0%}".format, fontsize=8):
                text.set_path_effects(_HALO)
        for site in filter(None, (in_plane(site, plane) for site in sites(case, chance.field))):
            place = site.at[0], site.at[1]
            maps.mark(axes, site.kind, *place)
            label = style.plain(site.label, 20)
            text = axes.annotate(label, place, (0, 6), textcoords="offset points")
            text.set(size=8, ha="center", in_layout=False, path_effects=_HALO)
        title = f"{self._above(chance.field)} {self._moment(chance.at_end)}"
        title += f", {point_text(plane.position, options)}" * bool(plane.position)
        axes.set_title(style.plain(title, 46))

    def _distribution(self, name: str, axes: Axes) -> None:
        """The cumulative distribution. It stays below 100% if the answer may not exist."""
        answer, options = self._result.summary.answers[name], self._options
        values = np.sort(self._result.answers[name][~np.isnan(self._result.answers[name])])
        levels, exists = (np.arange(len(values)) + 0.5) / len(values), np.isfinite(values)
        label, title = answer_label(self._case, name), "distribution"
        if answer.missing:
            title += f" ({absent_word(answer)} in {chance_text(answer.missing / len(values))})"
        axes.set_title(title)
        label = with_unit(label, options.unit(answer.quantity))
        if not exists.any():
            axes.set(xlabel=style.plain(label, 40), xticks=[], yticks=[])
            return
        values, levels = values[exists], levels[exists]
        low, bottom, top, high = np.quantile(values, [0.005, 0.05, 0.95, 0.995])
        unit = options.display(answer.quantity)
        log = 0 < _WIDE_RANGE * bottom < top and not unit.shift
        ends = (
            (max(low, bottom / 10, top * 1e-8), high)
            if log
            else finite_range([np.array([low, high])])
        )
        step = slice(None, None, 1 + len(values) // 2000)
        axes.plot(values[step], levels[step], color=_BLUE)
        for key, level in QUANTILES.items():
            axes.plot(answer.quantile(key)[0], level, "o", color=_BLUE, markersize=4)
        is_value = answer.path.rpartition(".")[2] in ("peak", "final", "max")
        threshold = options.thresholds.get(answer.quantity, math.nan)
        if is_value and ends[0] <= threshold <= ends[1]:
            text = style.plain(options.level(answer.quantity, threshold))
            axes.axvline(threshold, color=style.ALERT, linewidth=1, linestyle=":", label=text)
            axes.legend(loc="lower right")
        scale = Scale(label, ends[0], ends[1], log=bool(log), unit=unit)
        set_axes(axes, scale, Scale("cumulative probability", 0, 1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))

    def _sensitivities(self, names: Sequence[str], axes: Axes) -> None:
        """For each answer, the shares of the strongest parameters with their sampling errors."""
        answers = [self._result.summary.answers[name] for name in names]
        parameters = list(answers[0].sensitivity)
        shares = np.nan_to_num([[answer.sensitivity[p] for answer in answers] for p in parameters])
        strongest = np.argsort(-shares.max(axis=1), kind="stable")[: len(style.COLOURS)]
        height = 0.8 / len(strongest)
        for number, k in enumerate(strongest):
            rows = np.arange(len(names)) - 0.4 + (number + 0.5) * height
            errors = np.nan_to_num([answer.sensitivity_error[parameters[k]] for answer in answers])
            bars = axes.barh(rows, shares[k], height, xerr=errors, error_kw={"linewidth": 0.7})
            bars.set_label(style.plain(parameters[k], 14))
            for bar in bars:
                bar.set_color(style.COLOURS[number])
        labels = [
            style.plain(answer_label(self._case, name).replace(".", ". "), 16) for name in names
        ]
        axes.set_yticks(range(len(names)), labels, size=8)
        axes.set(xlim=(0, 1), ylim=(max(len(names), 1.6) - 0.4, -0.6), title="sensitivity")
        axes.set_xlabel("share of the variance")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.legend()
