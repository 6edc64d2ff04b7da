"""The reports of several runs: a batch, a comparison and a convergence study."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from pathlib import Path

from transportcli.model.case import Case
from transportcli.report.html.pages import Section, write_page
from transportcli.report.html.run_report import inputs_section, warning_lines
from transportcli.report.html.run_viewer import run_viewer
from transportcli.report.html.scenes import MAX_VALUES
from transportcli.report.html.sweep_viewer import Member, sweep_viewer
from transportcli.report.plot_data import SolutionView
from transportcli.report.text.blocks import Table
from transportcli.report.text.runs import format_batch, format_comparison, state, tally
from transportcli.report.text.studies import convergence_tally, format_convergence
from transportcli.report.wording import cells_text, number, scheme_text
from transportcli.results.convergence import ConvergenceResult
from transportcli.results.summary import RunSummary

# These limit the size of a batch report to a few megabytes.
_MAX_OVERVIEW_BYTES, _MAX_THUMBNAILS = 2.5e6, 50
_LONG_TABLE = 20  # rows; a longer table follows the viewer, which it would push off the screen


def _thumbnail(picture: Path) -> bytes:
    """A small PNG of the top of a figure."""
    from PIL import Image

    small = io.BytesIO()
    with Image.open(picture) as image:
        height = min(image.height, image.width * 2 // 3)
        top = image.convert("RGB").crop((0, 0, image.width, height))
    top.thumbnail((600, 400))
    top.quantize(96).save(small, "PNG")
    return small.getvalue()


def _gallery(root: Path, members: Sequence[Member]) -> Iterator[tuple[str, str, bytes]]:
    for row, link, *_ in members[:_MAX_THUMBNAILS]:
        if "solution.png" in row.files and (picture := root / row.folder / "solution.png").exists():
            failed = isinstance(row.run, RunSummary) and not row.run.sound
            yield row.run.name + f" ({state(row.run)})" * failed, link, _thumbnail(picture)


def write_batch_report(path: Path, root: Path, members: Sequence[Member]) -> None:
    """Write the report of a batch, whose run folders are under `root`."""
    rows, sweeps = [member.row for member in members], dict[Path, list[Member]]()
    runs = [row.run for row in rows]
    for member in (member for member in members if member.row.changes):
        sweeps.setdefault(Path(member.row.folder).parent, []).append(member)
    overviews, size = list[Path](), 0
    for picture in filter(Path.exists, (root / folder / "overview.png" for folder in sweeps)):
        size += picture.stat().st_size
        overviews += [picture] if size < _MAX_OVERVIEW_BYTES or not overviews else []
    gallery = list(_gallery(root, [member for member in members if not member.row.changes]))
    viewers = [
        Section(
            f"Explore the sweep {folder.name}".rstrip(),
            viewer=sweep_viewer(sweep, MAX_VALUES / len(sweeps)),
        )
        for folder, sweep in sweeps.items()
    ]
    blocks = format_batch(rows, [member.link for member in members])
    verdict = tally(runs)
    answers = Section("Answers", [block for block in blocks if block != verdict])
    sections = [
        *([*viewers, answers] if len(rows) > _LONG_TABLE else [answers, *viewers]),
        Section("Warnings", warning_lines([(run.name, run) for run in runs])),
        Section("Figures", pictures=overviews, gallery=gallery),
    ]
    if list(map(len, sweeps.values())) == [len(members)] and (case := members[0].case):
        sections.append(inputs_section(case, f"the first run, {runs[0].name}"))
    titles = {run.title for run in runs if isinstance(run, RunSummary)}
    write_page(path, titles.pop() if len(titles) == 1 else f"{len(runs)} runs", verdict, sections)


def _methods(solutions: Sequence[SolutionView], labels: Sequence[str]) -> Table:
    """The method, the grid and the steps of each run."""
    rows = []
    for solution, label in zip(solutions, labels, strict=True):
        run, stepped = solution.summary, not solution.summary.steady_solve
        grid = "none" if run.scheme.well_mixed else cells_text(run)
        steps = [str(run.steps), number(run.stability.courant, 3)] if stepped else ["-", "-"]
        rows.append(
            ([label, scheme_text(run.scheme, stepped), state(run), grid, *steps], not run.sound)
        )
    return Table(["run", "method", "outcome", "grid", "time steps", "Courant number"], rows, 3)


def write_comparison_report(
    path: Path, solutions: Sequence[SolutionView], title: str, stem: str, case_text: str
) -> None:
    """Write the report of several runs: one case under several schemes, or named runs."""
    runs, named = [solution.summary for solution in solutions], bool(solutions[0].name)
    labels = [solution.name or solution.summary.scheme.label for solution in solutions]
    options, heading = solutions[0].plot_options, "run" if named else "scheme"
    pictures = [path.with_name(f"{stem}{end}.png") for end in ("", "-probes")]
    sections = [
        Section("Answers", format_comparison(runs, options, labels, heading)),
        Section("Warnings", warning_lines(list(zip(labels, runs, strict=True)))),
        Section("Figures", pictures=pictures),
        Section("Explore", viewer=run_viewer(solutions)),
        *(inputs_section(run.case, run.name) for run in (solutions if named else solutions[:1])),
        Section("Method", [_methods(solutions, labels)]),
        Section(f"The case file of {labels[0]}", text=case_text),
    ]
    write_page(path, title, tally(runs), sections)


def write_convergence_report(
    path: Path, case: Case, runs: Sequence[ConvergenceResult], case_text: str
) -> None:
    sections = [
        Section("Errors and orders", [block for run in runs for block in format_convergence(run)]),
        Section("Figures", pictures=[path.with_name(n) for n in ("convergence.png", "errors.png")]),
        inputs_section(case),
        Section("The case file", text=case_text),
    ]
    verdict = convergence_tally([level for run in runs for level in run.levels])
    write_page(path, case.title, verdict, sections)
