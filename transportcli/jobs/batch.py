"""Batches of runs from files, folders and sweeps. All are validated before any is started."""

from __future__ import annotations

import glob
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from transportcli.casefile.build import build
from transportcli.casefile.load import load_members
from transportcli.casefile.overrides import Overrides, folder_names
from transportcli.io.formats import intact, write_table
from transportcli.io.results_directory import ResultsDirectory
from transportcli.jobs import checkpoint
from transportcli.jobs.figure_files import check_plot_options, write_batch_page, write_overview
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.run import Job, Progress, resolved_name, unfinished
from transportcli.kernels.backend import Backend
from transportcli.model.case import Case
from transportcli.model.errors import CaseError, Issue
from transportcli.notices import Notice, environment
from transportcli.results.batch import BatchMembership, BatchRow, BatchSummary, RunOutcome
from transportcli.results.serialisation import serialise
from transportcli.results.summary import RunSummary
from transportcli.results.units import units_of
from transportcli.simulation.setup import SimulationSetup, make_setup

if TYPE_CHECKING:
    from transportcli.studies.auto_refine import Tolerance

RESULTS = Path("results")
# The members of a sweep share their compiled code. For this many it repays compiling, even if each
# is too short alone: a small run takes about 10 ms more on NumPy, and compiling takes about 150 ms.
_MANY_MEMBERS = 20
_LOADING_SHARE = 0.3  # roughly, the part of `prepare` that goes into reading the cases
# Runs jobs in any order, and yields the index and the outcome of each.
Runner = Callable[[Sequence[Job]], Iterator[tuple[int, RunOutcome]]]


class Entry(NamedTuple):
    """One run of a batch. `changes` are the values that a sweep gave it."""

    name: str
    job: Job
    case: Case
    changes: Mapping[str, object]
    setup: SimulationSetup | None = None  # None for a run that an earlier command finished

    @property
    def warnings(self) -> Sequence[Notice]:
        """The warnings to show before the run: none with a tolerance, as the grid may change."""
        return self.setup.warnings if self.setup and not self.job.tolerance else ()


@dataclass
class Batch:
    """The runs of one `run` command."""

    out: Path
    entries: list[Entry] = field(default_factory=list)
    single: bool = False  # one case and no sweep
    done: dict[int, RunSummary] = field(
        default_factory=dict
    )  # by entry: finished by an earlier command

    @property
    def folder(self) -> ResultsDirectory:
        return ResultsDirectory(self.out, "batch")

    def file_names(self) -> list[str]:
        reported = any("html" in entry.case.output.formats for entry in self.entries)
        return ["batch.csv", *[self.folder.report] * reported]

    def sweeps(self) -> dict[Path, list[int]]:
        """The indices of each sweep's entries, by their parent folder."""
        groups: dict[Path, list[int]] = {}
        for number, entry in enumerate(self.entries):
            if entry.changes:
                groups.setdefault(entry.job.out.parent, []).append(number)
        return groups


def default_folder(path: Path) -> Path:
    return RESULTS / folder_names([path.stem])[0]


def case_files(paths: Sequence[Path]) -> list[Path]:
    """Expand folders and wildcards into case files."""
    files = []
    for path in paths:
        matches = [path]
        if not path.exists():
            # Windows's shells leave wildcards to the program.
            matches = sorted(map(Path, glob.glob(str(path)))) or matches  # noqa: PTH207
        if path.is_dir():
            cases = (p for p in path.iterdir() if p.suffix.lower() == ".toml")
            matches = sorted(p for p in cases if p.name != "pyproject.toml" and p.name[0] != ".")
        if not matches:
            raise CaseError(str(path), [Issue("", "this folder has no .toml file; name a case")])
        files += matches
    return files


def prepare(
    paths: Sequence[Path],
    overrides: Overrides,
    out: Path | None,
    backend: Backend,
    resume: bool,
    tolerance: Tolerance | None = None,
    progress: Progress = lambda _: None,
) -> Batch:
    """Validate the cases and output folders, and set up the runs that are not finished.

    Raises an ExceptionGroup with the first CaseError of each file.
    """
    files, errors = case_files(paths), dict[int, CaseError]()
    several, owners = files != [paths[0]], list[int]()  # by entry, the number of its file
    batch = Batch(out or (RESULTS if several else default_folder(files[0])))
    stems, report = folder_names(file.stem for file in files), batch.folder.report
    for number, (file, stem) in enumerate(zip(files, stems, strict=True)):
        case_out = batch.out / stem if several else batch.out

        def loaded(fraction: float, earlier: int = number) -> None:
            progress(_LOADING_SHARE * (earlier + fraction) / len(files))

        try:
            members = load_members(file, overrides, bool(tolerance), loaded)
            shared = backend.preferring_compiled() if len(members) >= _MANY_MEMBERS else backend
            names = folder_names(member.case.name for member in members)
            for (case, changes), name in zip(members, names, strict=True):
                folder = case_out / name if changes else case_out
                resolved = resolved_name(file, folder)
                job = Job(case.source, folder, shared, resume, bool(changes), resolved, tolerance)
                if (several or changes) and "html" in case.output.formats:
                    subfolder = str(folder.relative_to(batch.out))
                    member = case.name if changes else ""
                    place = BatchMembership.of(subfolder, report, member, len(members))
                    job = replace(job, batch=place)
                label = case.name if not several else f"{stem}: {case.name}" if changes else stem
                check_plot_options(case)
                job.folder.check(job.file_names(case))
                batch.entries.append(Entry(label, job, case, changes))
                owners.append(number)
                loaded(1)
        except CaseError as error:
            errors[number] = error
    if not errors:
        batch.single = not several and not batch.entries[0].changes
        _check_folders(batch)
        if resume:
            _find_finished(batch)
    for number, (entry, owner) in enumerate(zip(batch.entries, owners, strict=True)):
        if number not in batch.done and owner not in errors:
            progress(_LOADING_SHARE + (1 - _LOADING_SHARE) * number / len(owners))
            try:
                setup = make_setup(entry.case, batch.entries[number - 1].setup)
                batch.entries[number] = entry._replace(setup=setup)
            except CaseError as error:
                errors[owner] = _in_member(error, entry.case.name) if entry.changes else error
    if errors:
        raise ExceptionGroup("bad input", [errors[number] for number in sorted(errors)])
    return batch


def _in_member(error: CaseError, name: str) -> CaseError:
    """Say which member of a sweep has the error, since the others may be valid."""
    named = (m._replace(message=f"{m.message} (in the sweep, at {name})") for m in error.mistakes)
    return CaseError(error.file, list(named))


def _check_folders(batch: Batch) -> None:
    if not batch.single:
        batch.folder.check(batch.file_names())
    for case_out in batch.sweeps():
        ResultsDirectory(case_out, "overview").check(["overview.png"])


def _find_finished(batch: Batch) -> None:
    """Fill `batch.done` with the runs that --resume can skip, and reject a changed case."""
    planned = set(checkpoint.started(batch.folder))
    for number, job in enumerate(entry.job for entry in batch.entries):
        fingerprint, folder = job.fingerprint, job.folder
        started, summary = checkpoint.started(folder), folder.recorded()
        if fingerprint in started:
            continue
        if not started and summary.get("fingerprint") == fingerprint:
            complete = all(intact(job.out / name) for name in folder.listed())
            if complete and summary.get("status") != "interrupted":
                with suppress(ValueError):  # If its summary is damaged, it is run again.
                    batch.done[number] = _with_display_units(RunSummary.from_json(summary), job)
        elif (started or summary) and fingerprint not in planned:
            hint = f"the case has changed since the run in {job.out}; run it without --resume"
            raise CaseError(job.source.origin.file, [Issue("--resume", hint)])


def _with_display_units(summary: RunSummary, job: Job) -> RunSummary:
    """Restore plot.units, which a stored summary does not hold."""
    if "units" not in job.source.document.get("plot", {}):
        return summary
    return replace(summary, units=units_of(build(job.source)))


def run_batch(
    batch: Batch, runner: Runner, stop: InterruptGuard, finished: Callable[[BatchRow], object]
) -> BatchSummary:
    """Run the remaining entries, calling `finished` for each, and publish the batch's files."""
    from transportcli.io.csv_tables import run_rows

    entries, folder = batch.entries, batch.folder
    todo = [number for number in range(len(entries)) if number not in batch.done]

    def row(entry: Entry, outcome: RunOutcome, name: str = "") -> BatchRow:
        relative = entry.job.out.relative_to(batch.out).as_posix()
        return BatchRow(replace(outcome, name=name or entry.name), relative, entry.changes)

    rows = [
        row(entry, batch.done.get(number) or unfinished(entry.job, "interrupted"))
        for number, entry in enumerate(entries)
    ]
    with stop.shield(), folder.opened() as draft:
        checkpoint.mark_started(folder, [entry.job.fingerprint for entry in entries])
        for index, outcome in runner([entries[number].job for number in todo]):
            rows[todo[index]] = row(entries[todo[index]], outcome)
            finished(rows[todo[index]])
        summary = BatchSummary(passed=all(row.run.passed for row in rows), runs=rows)
        folder.keep_draft = True
        if stop.requested:
            return summary
        names = batch.file_names()
        with stop.shield(False):
            for members in batch.sweeps().values():
                # A panel is named by its swept values alone, without the name of the case file.
                panels = [row(entries[k], rows[k].run, entries[k].job.source.name) for k in members]
                _overview(entries[members[0]].case, batch.out, panels, stop)
            if names[1:]:
                cases = {r.folder: entry.case for r, entry in zip(rows, entries, strict=True)}
                write_batch_page(draft / names[1], rows, cases, batch.out, batch.out)
        write_table(draft / "batch.csv", run_rows([row.run for row in rows], timed=False))
        files = folder.publish(names, serialise(summary))
        folder.keep_draft = False
    return replace(summary, files=files)


def _overview(case: Case, root: Path, members: Sequence[BatchRow], stop: InterruptGuard) -> None:
    """Draw and publish overview.png for one sweep."""
    paths = [root / member.folder for member in members]
    folder = ResultsDirectory(paths[0].parent, "overview")
    record = {"format": 1, "folders": [path.name for path in paths]}
    with folder.opened() as draft, environment.recording(record):
        write_overview(draft / "overview.png", case, root, members)
        with stop.shield():
            folder.publish(["overview.png"], record)
