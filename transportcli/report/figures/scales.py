"""Axis and colour scales that follow the [plot] and [units] sections of a case."""

from __future__ import annotations

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LogNorm, Normalize, PowerNorm
from matplotlib.ticker import LogLocator, MaxNLocator

from transportcli.formula.operations import Array
from transportcli.formula.tokens import closest_match, suggestion
from transportcli.frozen import frozen
from transportcli.model.calendar import Calendar
from transportcli.model.case import Case
from transportcli.model.plot_options import DisplayUnit, PlotOptions
from transportcli.report.downsample import Bounds
from transportcli.report.figures import style
from transportcli.report.figures.ticks import show_in
from transportcli.report.wording import with_unit

_UNCONVERTED = DisplayUnit()
_DECADES = 6  # the span of a logarithmic scale whose values reach almost 0
PEAKED_POWER = 0.4  # of the colour scale of a plume; a judgement
BLANK = "#E8E8E8"  # the colour of solids and of missing values


def _colormap_named(name: str) -> str | None:
    """The name of the matplotlib colour map that matches, ignoring case, if there is one."""
    known = list(matplotlib.colormaps)
    return name if name in known else {key.lower(): key for key in known}.get(name.lower())


def check_colormaps(case: Case) -> None:
    """Raise a CaseError for a colour map that matplotlib does not know."""
    for name in case.plot_options.colormaps.values():
        if _colormap_named(name) is None:
            hint = "use one of matplotlib's, as viridis or Blues"
            if closest_match(name, matplotlib.colormaps):
                hint = suggestion(name, matplotlib.colormaps)
            raise case.source.origin.error("plot.colormap", f'unknown map "{name[:60]}"; {hint}')


def dates_of(options: PlotOptions, name: str) -> Calendar | None:
    """The calendar, if the axis of this quantity shows dates."""
    return options.dates if name == "t" and name not in options.log else None


def axis_label(options: PlotOptions, name: str) -> str:
    if dates := dates_of(options, name):
        return with_unit(options.labels.get(name, "date"), dates.zone)
    return options.label(name)


@frozen
class Scale:
    """The mapping of a quantity onto an axis or a colour bar."""

    label: str
    low: float
    high: float
    log: bool = False
    colours: str = "viridis"
    peaked: bool = False  # a power-law scale, for a plume that is faint beside its source
    fixed: bool = False  # the limits come from plot.limits, so no margin is added
    extend: str = "neither"  # the ends that the values exceed, as for matplotlib's colorbar
    unit: DisplayUnit = _UNCONVERTED  # of the label and the ticks; the numbers here are not in it
    dates: Calendar | None = None  # if the ticks are dates

    @staticmethod
    def of(options: PlotOptions, name: str, bounds: Bounds, peaked: bool = False) -> Scale:
        """The scale for values within `bounds`, with the limits and options that the case sets."""
        low, high = options.limits.get(name, bounds)
        log, label = name in options.log, axis_label(options, name)
        if log and high <= 0:
            log, label = False, f"{label} (no positive values)"
        elif log and name not in options.limits and low < high * 10.0 ** -(_DECADES + 2):
            low = high * 10.0**-_DECADES
        slack = 0 if log else 1e-3 * (high - low)
        below, above = bounds[0] < low - slack, bounds[1] > high + slack
        extend = [["neither", "max"], ["min", "both"]][int(below)][int(above)]
        colours = _colormap_named(options.colormaps.get(name, "viridis")) or "viridis"
        return Scale(
            label,
            low,
            high,
            log,
            colours,
            peaked,
            name in options.limits,
            extend,
            options.display(name),
            dates_of(options, name),
        )

    @staticmethod
    def of_error(options: PlotOptions, name: str, size: float) -> Scale:
        """A diverging colour scale, symmetric about zero."""
        size = size or 1e-16
        return Scale(
            options.label(name, "{} − exact"),
            -size,
            size,
            colours="RdBu_r",
            unit=options.display(name, difference=True),
        )

    @staticmethod
    def of_magnitude(options: PlotOptions, name: str, values: Array) -> Scale:
        """A logarithmic scale for the magnitude of a field that has blown up."""
        sizes = abs(values[np.isfinite(values) & (values != 0)])
        high = float(sizes.max(initial=1e-300))
        low = min(max(float(sizes.min(initial=high)), min(high, 1) * 1e-6), high / 10)
        if values.ndim > 1 and sizes.size:
            # Otherwise the small values at a Dirichlet boundary would use up most of the colours.
            low = max(low, float(np.sort(sizes)[sizes.size // 5]) / 100)
        unit = options.display(name, difference=True)
        return Scale(options.label(name, "|{}|"), low, high, True, "inferno", unit=unit)

    @property
    def ends(self) -> Bounds:
        return self.low, self.high

    @property
    def levels(self) -> list[float]:
        """A few round values, about evenly spaced along the colour bar."""
        if self.unit.converts:
            low, high = map(self.unit.shown, self.ends)
            shown = Scale(self.label, low, high, self.log and low > 0, peaked=self.peaked)
            return [self.unit.stored(level) for level in shown.levels]
        if self.log:
            ticks = LogLocator(numticks=8).tick_values(self.low, self.high)
        elif self.peaked:
            shares = np.array([0.005, 0.04, 0.14, 0.38, 0.8])
            ticks = [0, *(float(f"{self.low + s * (self.high - self.low):.0e}") for s in shares)]
        else:
            ticks = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(self.low, self.high)
        return sorted({level for level in ticks if self.low <= level <= self.high})

    @property
    def norm(self) -> Normalize:
        if self.log:
            return LogNorm(self.low, self.high)
        return (
            PowerNorm(PEAKED_POWER, self.low, self.high)
            if self.peaked
            else Normalize(self.low, self.high)
        )

    @property
    def colormap(self) -> Colormap:
        return matplotlib.colormaps[self.colours].with_extremes(bad=BLANK)

    def clipped(self, values: Array) -> Array:
        return np.clip(values, self.low, self.high)

    def visible(self, values: Array, diverged: bool = False) -> Array:
        """Clip a curve near the plot range. A diverged curve gets gaps, or it would fill it."""
        reach = (0.06 if diverged else 3) * (self.high - self.low)
        low, high = self.low / 10 if self.log else self.low - reach, self.high + reach
        if diverged:
            return np.where((values < low) | (values > high), np.nan, values)
        return np.clip(values, low, 10 * high if self.log else high)

    def apply_to(self, axes: Axes, direction: str, margin: float = 0.0) -> None:
        """Set the label, limits and type of the "x" or "y" axis. `margin` is a fraction."""
        margin = 0 if self.fixed else margin
        ends = np.log10([self.low, self.high]) if self.log else np.array([self.low, self.high])
        ends = ends + np.array([-margin, margin]) * (ends[1] - ends[0])
        # matplotlib puts ticks well beyond the ends, and those must be finite too.
        ends = np.clip(ends, -300, 200) if self.log else ends
        settings = {"scale": "log"} if self.log else {}
        settings |= {"label": style.plain(self.label, 40 if direction == "x" else 26)}
        axes.set(**{direction + key: value for key, value in settings.items()})
        axes.set(**{f"{direction}lim": 10**ends if self.log else ends})
        show_in(axes.xaxis if direction == "x" else axes.yaxis, self.unit, self.dates)


def span(options: PlotOptions, name: str, points: Array) -> Scale:
    """The scale of x, y, z or t that covers these increasing points."""
    points = points[points > 0] if name in options.log and points[-1] > 0 else points
    low, high = float(points[0]), float(points[-1])
    return Scale.of(options, name, (low, high if high > low else low + (abs(low) or 1)))


def set_axes(axes: Axes, x: Scale, y: Scale) -> None:
    """Set both axes of a panel of curves, and add grid lines."""
    x.apply_to(axes, "x")
    y.apply_to(axes, "y", 0.06)
    axes.grid(alpha=0.25, linewidth=0.6)


def mark_levels(axes: Axes, options: PlotOptions, name: str) -> None:
    """Mark the contour levels of a field as horizontal lines, labelled away from the curves."""
    to_fractions = axes.transScale + axes.transLimits
    curves = [np.asarray(line.get_xydata()) for line in axes.lines] * (name in options.contours)
    points = to_fractions.transform(np.concatenate([np.empty((0, 2)), *curves]))
    for level in options.contours.get(name, ()):
        axes.axhline(level, color=style.ALERT, linewidth=1, linestyle=":")
        height = to_fractions.transform((axes.get_xlim()[1], level))[1]
        # The share of the panel that a label covers is taken to be 0.3 by 0.1.
        places = [(x, side) for side in (1, -1) for x in (1.0, 0.0, 0.5)]
        crowds = [
            (abs(points - (0.15 + 0.7 * x, height + 0.05 * side)) < (0.15, 0.05)).all(axis=1).sum()
            + len(points) * (not 0 < height + 0.08 * side < 1)
            for x, side in places
        ]
        x, side = places[int(np.argmin(crowds))]
        axes.annotate(
            style.plain(options.level(name, level)),
            (x, level),
            (3 - 6 * x, 1.5 * side),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            ha=("left", "center", "right")[int(2 * x)],
            va="bottom" if side > 0 else "top",
            size=8,
            color=style.ALERT,
            annotation_clip=True,
        ).set_in_layout(False)
