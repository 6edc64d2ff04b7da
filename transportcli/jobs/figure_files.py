"""Figures, reports and exports: the files of a run that can be made again from its results."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar
from urllib.parse import quote

import numpy as np

from transportcli.io import vtk_netcdf
from transportcli.io.formats import write_npz
from transportcli.io.results_directory import ResultsDirectory
from transportcli.io.run_files import PREVIEW
from transportcli.model.case import Case
from transportcli.results.batch import BatchMembership, BatchRow
from transportcli.results.serialisation import deserialise
from transportcli.results.solution import Solution

if TYPE_CHECKING:
    from transportcli.report.sweep_thumbnail import Preview
    from transportcli.results.seek import SeekSummary

_Study = TypeVar("_Study")
STILLS = ("png", "svg", "pdf")
PICTURES = (*STILLS, "gif", "html")


def stills(formats: Collection[str], stem: str, always: bool = False) -> list[str]:
    """The names of a figure in these formats; with `always`, as a PNG in any case."""
    return [f"{stem}.{kind}" for kind in STILLS if kind in formats or (always and kind == "png")]


def view_names(case: Case, formats: Collection[str], report: str, snapshots: int) -> list[str]:
    """The names of the figures, exports and report that these formats produce."""
    return [
        *stills(formats, "solution", always="html" in formats),
        *(stills(formats, "history", always=True) if case.output.history else []),
        *(f"solution.{format}" for format in ("gif", "nc") if format in formats),
        *(vtk_netcdf.vtk_names(snapshots) if "vtk" in formats else []),
        *([report] if "html" in formats else []),
    ]


def check_plot_options(case: Case) -> None:
    """Validate the options that only matplotlib can check, before any work is done."""
    if case.plot_options.colormaps:
        from transportcli.report.figures.scales import check_colormaps

        check_colormaps(case)


def draw_and_export(folder: Path, solution: Solution, formats: Collection[str]) -> None:
    """Write the figures and exports. Matplotlib is imported only if something is drawn."""
    if "vtk" in formats:
        vtk_netcdf.write_vtk_series(folder, solution)
    if "nc" in formats:
        vtk_netcdf.write_netcdf(folder / "solution.nc", solution)
    if not solution.history and set(PICTURES).isdisjoint(formats):
        return
    from transportcli.report.plot_data import SolutionView

    if names := stills(formats, "solution", always="html" in formats):
        from transportcli.report.figures.solution import draw_solution

        draw_solution(SolutionView.of(solution), [folder / name for name in names])
    if solution.history:
        from transportcli.report.figures.series import draw_history

        names = stills(formats, "history", always=True)
        draw_history(SolutionView.of(solution), [folder / name for name in names])
    if "gif" in formats:
        from transportcli.report.figures.animation import animate

        animate([SolutionView.of(solution)], folder / "solution.gif", solution.case.title)


def write_report(
    path: Path,
    solution: Solution,
    case_file: Path,
    source: Path,
    batch: BatchMembership | None = None,
    seek: SeekSummary | None = None,
) -> None:
    """Write the HTML report, with the fit or the search that led to the run in `source`.

    `seek` is a search that is not stored there yet.
    """
    from transportcli.report.html.run_report import write_run_report
    from transportcli.report.plot_data import SolutionView
    from transportcli.results.fit import FitSummary
    from transportcli.results.seek import SeekSummary

    def stored(kind: type[_Study], name: str) -> _Study | None:
        record, digest = ResultsDirectory(source, name).recorded(), solution.summary.fingerprint
        return deserialise(kind, record) if digest and digest == record.get("fingerprint") else None

    fit, seek = stored(FitSummary, "fit"), seek or stored(SeekSummary, "seek")
    fit = fit and replace(fit, units=solution.case.plot_options.units)
    case_text = case_file.read_text("utf-8", "replace")
    view = SolutionView.of(solution)
    write_run_report(path, view, case_text, fit, source / "fit.png", batch, seek)


def write_preview(folder: Path, solution: Solution) -> None:
    from transportcli.report.plot_data import SolutionView
    from transportcli.report.sweep_thumbnail import Preview

    write_npz(folder / PREVIEW, Preview.of(SolutionView.of(solution)).to_arrays())


def write_overview(path: Path, case: Case, root: Path, members: Sequence[BatchRow]) -> None:
    """Draw the overview of a sweep. `case` is any member's, and `root` is the batch's folder."""
    from transportcli.report.figures.overview import draw_overview

    draw_overview(case, members, partial(_read_preview, root), [path])


def _read_preview(root: Path, member: BatchRow) -> Preview | None:
    from transportcli.report.sweep_thumbnail import Preview

    if PREVIEW not in member.files:
        return None
    with np.load(root / member.folder / PREVIEW) as saved:
        return Preview.from_arrays(saved)


def write_batch_page(
    path: Path, rows: Sequence[BatchRow], cases: Mapping[str, Case], source: Path, target: Path
) -> None:
    """Write the report of a batch with results in `source` and figures in `target`.

    `cases` holds the case of each run by its folder.
    """
    from transportcli.report.html.study_reports import write_batch_report
    from transportcli.report.html.sweep_viewer import Member

    def member(row: BatchRow) -> Member:
        pages = (quote(f"{row.folder}/{name}") for name in row.files if name.endswith(".html"))
        preview = partial(_read_preview, source, row)
        return Member(row, next(pages, ""), cases.get(row.folder), preview)

    write_batch_report(path, target, list(map(member, rows)))
