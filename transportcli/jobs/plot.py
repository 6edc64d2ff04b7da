"""Figures, reports and exports made from stored results, which are left unchanged."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from transportcli.casefile.load import load
from transportcli.casefile.overrides import as_mapping, describe
from transportcli.io import run_files
from transportcli.io.load_results import case_file, folder_error, open_run
from transportcli.io.results_directory import ResultsDirectory
from transportcli.jobs import figure_files
from transportcli.jobs.batch import RESULTS
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.studies import comparison_names, write_comparison
from transportcli.model.case import Case
from transportcli.model.errors import CaseError, Issue
from transportcli.notices import environment
from transportcli.results.batch import BatchMembership, BatchRow, BatchSummary
from transportcli.results.serialisation import deserialise
from transportcli.results.solution import Solution
from transportcli.results.summary import RunSummary
from transportcli.results.units import units_of

Changes = Mapping[str, object]
_FORMATS = "output.formats"


def redraw(
    folders: Sequence[Path],
    sets: Sequence[str],
    out: Path | None,
    stop: InterruptGuard,
    note: Callable[[str], object],
) -> tuple[Path, list[str]]:
    """Plot one run, one batch or several runs. Return the output folder and its new files."""
    changes = as_mapping(sets)
    hint = "that needs a new run; plot can change only plot.*, units.*, title and output.formats"
    others = [key for key in changes if key.split(".")[0] not in ("plot", "units", "title")]
    if issues := [Issue(key, hint) for key in others if key != _FORMATS]:
        raise CaseError("--set", issues)
    if isinstance(formats := changes.get(_FORMATS), str):
        changes[_FORMATS] = formats.split(",")
    if folders[1:]:
        target = out or RESULTS / "plot"
        return target, _plot_comparison(folders, changes, target, stop)
    target = out or folders[0]
    batch, run = (ResultsDirectory(folders[0], stem).recorded() for stem in ("batch", "summary"))
    return target, (_plot_batch if batch and not run else _plot_run)(
        folders[0], changes, target, stop, note
    )


@contextmanager
def _adding(folder: ResultsDirectory, names: list[str], stop: InterruptGuard) -> Iterator[Path]:
    """Yield the draft folder, then add its files to the results.

    `names` is cut to those written.
    """
    folder.check(names)
    with folder.opened() as draft:
        record = {"format": 1}
        with environment.recording(record):
            yield draft
        names[:] = [name for name in names if (draft / name).exists()]
        with stop.shield():
            stop.check()
            folder.publish(names, record, adding=True)


def _open(source: Path, changes: Changes) -> Solution:
    solution = open_run(source, changes)
    figure_files.check_plot_options(solution.case)
    # That warning was about the earlier figures. New ones give it again if it still applies.
    warnings = [old for old in solution.summary.warnings if old.code != "missing-font"]
    return replace(solution, summary=replace(solution.summary, warnings=warnings))


def _formats(solution: Solution, changes: Changes) -> Collection[str]:
    """The formats to write: those given with --set, or else the run's picture formats or PNG."""
    formats = solution.case.output.formats
    pictures = [format for format in formats if format in figure_files.PICTURES] or ["png"]
    return formats if _FORMATS in changes else pictures


def _plot_run(
    source: Path,
    changes: Changes,
    target: Path,
    stop: InterruptGuard,
    note: Callable[[str], object],
    batch: BatchMembership | None = None,
) -> list[str]:
    """Write the figures and exports of one run."""
    solution = _open(source, changes)
    formats, folder = _formats(solution, changes), ResultsDirectory(target, "plot")
    if len(solution.times) < len(solution.case.time.required_times):
        note(f"{source} has no solution.npz, so only the last state is drawn.")
    data = [f for f in ("csv", "npz") if f in formats and not (target / f"solution.{f}").exists()]
    names = [f"solution.{format}" for format in data] + [run_files.EXTRAS] * ("npz" in data)
    names += figure_files.view_names(
        solution.case, formats, report := folder.report, len(solution.requested)
    )
    with _adding(folder, names, stop) as draft:
        run_files.write_solution(draft, solution, data)
        figure_files.draw_and_export(draft, solution, formats)
        if "html" in formats:
            batch = batch or _batch_around(target)
            figure_files.write_report(draft / report, solution, case_file(source), source, batch)
        if "npz" in data:
            run_files.write_extras(draft, solution)
    if not names:
        note(f"Nothing was written: {target} already holds the formats that were asked for.")
    return names


def _batch_around(folder: Path) -> BatchMembership | None:
    """The batch with a report that a run's folder is in, if there is one."""
    folder = folder.resolve()
    for root in folder.parents[:2]:
        batch, subfolder = ResultsDirectory(root, "batch"), folder.relative_to(root).as_posix()
        with suppress(ValueError):
            for row in deserialise(BatchSummary, batch.recorded()).runs:
                if row.folder == subfolder and (root / batch.report).exists():
                    return _membership(row, batch.report, 1)
    return None


def _membership(row: BatchRow, report: str, members: int) -> BatchMembership:
    return BatchMembership.of(row.folder, report, describe(cast(Any, row.changes)), members)


def _plot_comparison(
    sources: Sequence[Path], changes: Changes, target: Path, stop: InterruptGuard
) -> list[str]:
    """Write figures that compare several runs, which must agree in dimension and units."""
    solutions = [_open(source, changes) for source in sources]
    labels = [source.resolve().name for source in sources]
    if len(set(labels)) < len(labels):
        labels = [source.as_posix() for source in sources]
    first, shared = solutions[0], set(solutions[0].names)
    for source, solution in zip(sources, solutions, strict=True):
        shared &= set(solution.names)
        axes = {(run.grid.dimension, run.grid.well_mixed) for run in (solution, first)}
        if len(axes) > 1 or not shared:
            what = "number of axes" if shared else "fields"
            raise folder_error(
                source, f"its {what} and those of {sources[0]} differ; plot them separately"
            )
        for name in ("x", "t", *sorted(shared)):
            units = {run.plot_options.stored_unit(name) for run in (solution, first)} - {""}
            if len(units) > 1:
                both = " and ".join(sorted(units))
                raise folder_error(
                    source, f"{name} is in {both}, and nothing is converted; plot them separately"
                )
    formats = _formats(first, changes) if _FORMATS in changes else ["png"]
    if unsupported := [format for format in formats if format not in figure_files.PICTURES]:
        hint = (
            f"{unsupported[0]} can hold only one run; for that format, plot each folder separately"
        )
        raise CaseError("--set", [Issue(_FORMATS, hint)])
    solutions = [
        replace(solution, name=label) for solution, label in zip(solutions, labels, strict=True)
    ]
    title = ", ".join(dict.fromkeys(solution.case.title for solution in solutions))
    folder = ResultsDirectory(target, "plot")
    with _adding(folder, names := comparison_names("plot", formats, folder), stop):
        write_comparison("plot", formats, folder, solutions, title)
    return names


def _plot_batch(
    source: Path,
    changes: Changes,
    target: Path,
    stop: InterruptGuard,
    note: Callable[[str], object],
) -> list[str]:
    """Redraw each run of a batch, the overview of each sweep, and the batch report."""
    try:
        stored = deserialise(BatchSummary, ResultsDirectory(source, "batch").recorded())
    except ValueError:
        raise folder_error(source, "its batch.json is damaged; run the cases again") from None
    written, rows = list[str](), list[BatchRow]()
    sweeps, cases = dict[Path, list[BatchRow]](), dict[Path, Case]()
    report, case_of = ResultsDirectory(target, "plot").report, dict[str, Case]()
    sizes = Counter(Path(row.folder).parent for row in stored.runs if row.changes)
    for row in stored.runs:
        subdir = Path(row.folder)
        if subdir.is_absolute() or ".." in subdir.parts:
            raise folder_error(
                source, "its batch.json names a folder outside it; run the cases again"
            )
        if isinstance(row.run, RunSummary):
            batch = _membership(row, report, sizes[subdir.parent])
            names = _plot_run(source / subdir, changes, target / subdir, stop, note, batch)
            written += [(subdir / name).as_posix() for name in names]
            case = case_of[row.folder] = load(case_file(source / subdir), changes)
            run = replace(row.run, files=[*row.files, *names], units=units_of(case))
            row = replace(row, run=run)
            if row.changes:
                cases.setdefault(subdir.parent, case)
        rows.append(row)
        if row.changes:
            sweeps.setdefault(subdir.parent, []).append(row)
    for subdir, case in cases.items():
        folder = ResultsDirectory(target / subdir, "plot")
        with _adding(folder, names := ["overview.png"], stop) as draft:
            figure_files.write_overview(draft / names[0], case, source, sweeps[subdir])
        written += [(subdir / name).as_posix() for name in names]
    if any(name.endswith(".html") for name in written):
        folder = ResultsDirectory(target, "plot")
        with _adding(folder, names := [folder.report], stop) as draft:
            figure_files.write_batch_page(draft / names[0], rows, case_of, source, target)
        written += names
    return written
