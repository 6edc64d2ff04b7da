"""The main figure of a run, with the panels of `plot.panels` or else a page of default ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from transportcli.model.panels import MAP_KINDS
from transportcli.model.plot_options import Panel
from transportcli.report.figures import (
    answers,
    legends,
    page,
    profiles,
    reactor,
    series,
    snapshots,
    style,
)
from transportcli.report.figures.layout import WIDTH, Cell, Row, rows_of
from transportcli.report.plot_data import SolutionView
from transportcli.report.wording import details

# In inches. With its heading, legend and note, the figure has the proportions of A4 at most.
_PAGE = 12.4


def draw_solution(solution: SolutionView, paths: Sequence[Path]) -> None:
    @cache
    def parts(panel: Panel, others: tuple[str, ...]) -> Sequence[Row | Cell]:
        return _parts(solution, panel, others)

    def arrange(panels: Sequence[Panel]) -> Iterator[Row | Cell]:
        # In 1D, the final states of all fields share their axes.
        is_1d = solution.grid.dimension == 1
        together = [name for kind, name in panels if kind == "final" and is_1d]
        for panel in panels:
            if panel.kind != "final" or not together:
                kinds = [k for k in ("solution", "final") if Panel(k, panel.field) in panels]
                yield from parts(panel, tuple(kinds * (panel.kind == "probe-slices")))
            elif panel.field == together[0]:
                yield from profiles.together(solution, together)

    options, note = solution.plot_options, ""
    if not (panels := list(options.panels)):
        panels = page.default_panels(
            solution, lambda some: sum(row.height for row in rows_of(arrange(some))) <= _PAGE
        )
        note = page.left_out(solution, panels)
    rows = list(rows_of(arrange(panels)))
    heights, results = [row.height for row in rows], answers.headline(solution)
    with style.drawing(WIDTH, 0.7 + 0.35 * bool(results) + sum(heights), paths) as figure:
        subtitle = details(solution.summary, options)
        subtitle += f"; t = 0 is {options.calendar.origin}" if options.calendar else ""
        style.heading(figure, solution.case.title, subtitle, solution.failure, results)
        legend = legends.Legend()
        subfigures = figure.subfigures(len(rows), 1, squeeze=False, height_ratios=heights)[:, 0]
        for subfigure, row in zip(subfigures, rows, strict=True):
            legend |= row.draw(subfigure) or {}
        legends.below(figure, legend, note)


def _parts(solution: SolutionView, panel: Panel, others: Sequence[str]) -> Sequence[Row | Cell]:
    """What a panel is made of. `others` are the kinds of the other maps of its field."""
    kind, name = panel
    if kind == "solution":
        by_dimension = (profiles.in_detail, snapshots.at_times, snapshots.on_slices)
        if solution.grid.well_mixed:
            return [reactor.against_time(solution, name)]
        return [by_dimension[solution.grid.dimension - 1](solution, name)]
    if kind in MAP_KINDS:
        return [answers.summary_map(solution, name, kind)]
    if kind == "probe-slices":
        return snapshots.probe_maps(solution, name, others)
    if kind in ("observed", "slices"):
        return (series.observed if kind == "observed" else profiles.cuts)(solution, name)
    single = {
        "probes": series.probes,
        "sections": answers.sections,
        "profiles": profiles.curves,
        "space-time": profiles.space_time,
        "final": snapshots.final_map,
    }
    return [single[kind](solution, name)]
