"""Errors against the spacing, on logarithmic axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from transportcli.output.figures import style
from transportcli.studies.measures import NORMS

_MARKERS = "osD^vP*"


def draw_convergence(
    title: str, reports: Sequence[Mapping[str, Any]], paths: Sequence[Path]
) -> None:
    first = reports[0]
    names, step = list(first["levels"][0]["error"])[:6], "dt" if first["refine"] == "time" else "dx"
    with style.drawing(11, 1.3 + 3.2 * len(names), paths) as figure:
        style.heading(figure, title, f"reference: {first['reference']}; dotted: the expected slope")
        for row, name in zip(figure.subplots(len(names), 3, squeeze=False), names, strict=True):
            for axes, norm in zip(row, NORMS, strict=True):
                drawn = []
                for number, report in enumerate(reports):
                    levels = report["levels"]
                    sizes = np.array([level[step] or np.nan for level in levels])
                    # An unstable level is left out: its error would flatten all the others.
                    errors = np.array(
                        [(one["stable"] and one["error"][name][norm]) or np.nan for one in levels]
                    )
                    seen = levels[-1]["order"][name][norm]
                    order = "" if seen is None else f": order {seen:.2f}"
                    label = report["scheme"] + (order if levels[-1]["stable"] else ": unstable")
                    look = style.curve(number) | {"marker": _MARKERS[number % len(_MARKERS)]}
                    axes.plot(sizes, errors, label=style.plain(label), markersize=4.5, **look)
                    guide = 0.6 * errors[-1] * (sizes / sizes[-1]) ** report["expected_order"]
                    axes.plot(sizes, guide, ":", color=look["color"], linewidth=1)
                    drawn.append(np.isfinite(errors * sizes).any())
                if any(drawn):
                    axes.set(xscale="log", yscale="log")
                    every = sorted({one[step] for r in reports for one in r["levels"] if one[step]})
                    ticks = every[:: -1 - len(every) // 6]
                    axes.set_xticks(ticks, [f"{size:.3g}" for size in ticks])
                    axes.set_xticks([], minor=True)
                axes.set(xlabel=step, ylabel=style.plain(f"{norm.capitalize()} error of {name}"))
                axes.grid(alpha=0.25, linewidth=0.6)
                axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1))
