"""The colours, line styles and matplotlib settings of all figures."""

from __future__ import annotations

import re
import textwrap
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypedDict

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from transportcli.report.figures.fonts import add_fallback_fonts


class LineStyle(TypedDict, total=False):
    """Keyword arguments for `Axes.plot`."""

    color: str
    linestyle: str | tuple[int, tuple[int, int]]
    linewidth: float
    alpha: float
    zorder: float
    label: str
    marker: str
    markersize: float
    markerfacecolor: str
    markeredgewidth: float


# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F")
ALERT = "#B2182B"
EXACT = LineStyle(color="black", linestyle=(0, (4, 3)), linewidth=1.0)
FAINT = LineStyle(linewidth=0.6, alpha=0.4, zorder=1)
_STYLE: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "figure.titlesize": 11.5,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    "lines.linewidth": 1.5,
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.h_pad": 0.07,
    "svg.hashsalt": "transportcli",
}
_DEFAULTS = {
    key: value for key, value in matplotlib.rcParamsDefault.items() if "backend" not in key
}
_UNDATED = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}  # for reproducible files
_FIRST_WIDE_LETTER = "\u2e80"  # The East Asian scripts begin here.
_DRAWING = threading.Lock()  # matplotlib's settings are shared by all threads
_pending: list[Callable[[], object]] = []  # for the figure that is being drawn


def plain(text: str, width: int = 90, max_lines: int = 3) -> str:
    """Wrap and escape a user's text, so that matplotlib draws it literally."""
    text = re.sub(r"[\x00-\x1f\x7f\ud800-\udfff]", " ", text)
    unit = re.search(r" \([^()]{1,12}\)$", text)  # A label that is cut short keeps its unit.
    ellipsis = " ..." + (unit[0] if unit and len(unit[0]) + 4 < width else "")
    lines = textwrap.wrap(
        text, width, max_lines=max_lines, placeholder=ellipsis, break_on_hyphens=False
    )
    # A legend drops a label that starts with an underscore.
    return re.sub("^_", " _", "\n".join(lines).replace("$", r"\$"))


def text_width(text: str, size: float = 8.5) -> float:
    """An estimate of a text's width in inches, which is much cheaper than measuring it."""

    def ems(letter: str) -> float:
        if letter in " .,:;-/()fijlrt":
            return 0.36
        return 1 if letter in "mwMW" or letter >= _FIRST_WIDE_LETTER else 0.66

    return max(sum(map(ems, line)) for line in text.split("\n")) * size / 72


def fitted(text: str, inches: float, size: float = 10, max_lines: int = 3) -> str:
    """A user's text, wrapped to a width and escaped."""
    share = inches / (text_width(text, size) or inches)
    return plain(text, max(10, int(len(text) * (share if share >= 1 else 0.95 * share))), max_lines)


def curve(number: int, faint: bool = False) -> LineStyle:
    """The colour and dashes of a curve, by its number. Failed runs are drawn `faint`."""
    dashes = ("-", "-.", ":")[number // len(COLOURS) % 3]
    props = LineStyle(color=COLOURS[number % len(COLOURS)], linestyle=dashes)
    return props | FAINT if faint else props


@contextmanager
def drawing(width: float, height: float, paths: Sequence[Path] = ()) -> Iterator[Figure]:
    """A new figure of this size in inches, saved to each of `paths` when the block ends."""
    with (
        _DRAWING,
        matplotlib.rc_context(_DEFAULTS | _STYLE),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        warnings.simplefilter("ignore")
        figure = Figure((width, height), dpi=100, layout="constrained")
        FigureCanvasAgg(figure)
        _pending.clear()
        yield figure
        if paths:
            add_fallback_fonts(figure)
            figure.set_dpi(130)
            fix_layout(figure)
        for path in paths:
            figure.savefig(path, dpi=130, metadata=_UNDATED.get(path.suffix))


def after_layout(action: Callable[[], object]) -> None:
    """Delay an action until the sizes of the panels are known."""
    _pending.append(action)


def fix_layout(figure: Figure) -> None:
    """Arrange the panels once and for all, which spares `savefig` a trial drawing."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    for axes in figure.axes:
        axes.apply_aspect()
    while _pending:
        _pending.pop(0)()


def heading(
    figure: Figure, title: str, details: str = "", failure: str = "", results: str = ""
) -> None:
    """Set the title, any results and the subtitle of a figure, in red if there is a `failure`."""
    details = ". ".join(filter(None, [details, failure[:1].upper() + failure[1:]]))
    lines = (plain(text, int(figure.get_figwidth() * 10.5)) for text in (title, results, details))
    figure.suptitle("\n".join(filter(None, lines)), color=ALERT if failure else "black")
