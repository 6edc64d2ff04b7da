"""Running the cases of `run`, and printing their results."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

# NumPy comes first. From deep inside other imports, it can make CPython 3.11 allocate and free a
# block of its call stack thousands of times, which slows a small run noticeably.
import numpy as np  # noqa: F401

from transportcli.cli import terminal
from transportcli.cli.errors import EXPECTED_ERRORS, FAILED, INTERRUPTED, report_error, tell
from transportcli.io.results_directory import to_json
from transportcli.jobs.batch import Batch, Runner, prepare, run_batch
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.parallel_options import worker_backend
from transportcli.jobs.run import Job, attempt, execute
from transportcli.kernels.backend import Backend
from transportcli.model.errors import CaseError, Issue
from transportcli.notices import Notice, environment
from transportcli.report.text.blocks import Line
from transportcli.report.text.runs import failures, format_batch
from transportcli.report.text.summary import format_run
from transportcli.results.batch import BatchRow, BatchSummary, RunOutcome
from transportcli.results.serialisation import serialise
from transportcli.results.summary import RunSummary

if TYPE_CHECKING:
    from transportcli.studies.auto_refine import Tolerance


class RunOptions(NamedTuple):
    """The arguments of the `run` command."""

    cases: list[Path]
    sets: list[str]
    out: Path | None
    json: bool
    backend: str
    threads: int | None
    jobs: int
    scheduler: str | None
    resume: bool
    tolerance: str | None
    norm: str | None
    open: bool
    watch: bool


def run_cases(request: RunOptions, stop: InterruptGuard) -> int:
    """Run the cases, print their results, and return the exit status."""
    backend = worker_backend(request.backend, request.threads, request.jobs, request.scheduler)
    tolerance = None
    if request.tolerance is not None:
        from transportcli.studies.auto_refine import Tolerance

        tolerance = Tolerance.read(request.tolerance, request.norm)
    elif request.norm:
        raise CaseError(
            "--norm",
            [Issue("", "only says how --tolerance measures the error; give --tolerance too")],
        )
    run = partial(_run_once, backend=backend, tolerance=tolerance, stop=stop)
    if request.watch:
        return _watch(request, run, stop)
    return run(request).status


class _Finished(NamedTuple):
    status: int
    files: list[Path]  # those of a whole batch come before those of its runs
    opened: bool  # True once --open has found something to open


def _watch(
    request: RunOptions, run: Callable[[RunOptions], _Finished], stop: InterruptGuard
) -> int:
    """Run the cases after each change of their files, until Ctrl-C."""
    from transportcli.jobs.watch import InputWatcher

    while True:
        watcher = InputWatcher(request.cases, request.sets)
        try:
            finished = run(request)
        except EXPECTED_ERRORS as error:
            finished = _Finished(report_error(error), [], opened=False)
        if stop.requested:
            return INTERRUPTED
        watcher.ignore_writes_to(finished.files)
        tell("note", "Watching for changes. Save a case or a table to run again; Ctrl-C ends.")
        tell("note", f"{', '.join(map(str, watcher.wait()))} changed. Running again.")
        # --resume would refuse a changed case.
        request = request._replace(resume=False, open=request.open and not finished.opened)


def _run_once(
    request: RunOptions, backend: Backend, tolerance: Tolerance | None, stop: InterruptGuard
) -> _Finished:
    with terminal.progress("checking", terminal.BATCH_DELAY) as progress:
        batch = prepare(
            request.cases, request.sets, request.out, backend, request.resume, tolerance, progress
        )
    pending = [entry for number, entry in enumerate(batch.entries) if number not in batch.done]
    terminal.warn(
        ("" if batch.single else entry.name, warning)
        for entry in pending
        for warning in entry.warnings
    )
    if batch.done:
        tell(
            "note",
            f"{len(batch.done)} of {len(batch.entries)} runs had already finished, and are "
            "skipped.",
        )
    with ExitStack() as stack:
        runner = _runner(request, stop, stack)
        report = (
            _run_single(batch, runner, stop) if batch.single else _run_many(batch, runner, stop)
        )
    if stop.requested and not report.passed:
        tell("note", "Interrupted. Add --resume to the same command to continue.")
    if request.json:
        print(to_json(serialise(report)), end="")
    elif isinstance(report, BatchSummary):
        terminal.show(format_batch(report.runs))
        overviews = [
            (path / "overview.png").relative_to(batch.out).as_posix() for path in batch.sweeps()
        ]
        if report.files:
            terminal.written(batch.out, [*report.files, *overviews, "and a folder for each run"])
    elif isinstance(report, RunSummary):
        calendar = batch.entries[0].case.plot_options.calendar
        terminal.show(format_run(report, calendar), report.title)
        terminal.show([Line("")])
        terminal.written(batch.out, report.files or ())
    status = 0 if report.passed else INTERRUPTED if stop.requested else FAILED
    files, opened = _written(batch, report), False
    if request.open and not stop.requested:
        from transportcli.cli.browser import open_result

        opened = open_result(files)
    return _Finished(status, files, opened)


def _written(batch: Batch, report: RunOutcome | BatchSummary) -> list[Path]:
    if not isinstance(report, BatchSummary):
        names = report.files if isinstance(report, RunSummary) else None
        return [batch.out / name for name in names or ()]
    return [
        *(batch.out / name for name in report.files),
        *(folder / "overview.png" for folder in batch.sweeps()),
        *(batch.out / row.folder / name for row in report.runs for name in row.files),
    ]


def _runner(request: RunOptions, stop: InterruptGuard, stack: ExitStack) -> Runner | None:
    """The runner for a cluster or for worker processes; None to run in this process."""
    if request.scheduler:
        from transportcli.jobs.cluster import connected, on_cluster

        note, warn = partial(tell, "note"), cache(partial(tell, "warning"))
        client = stack.enter_context(connected(request.scheduler, warn))
        return partial(on_cluster, client=client, stop=stop, note=note, warn=warn)
    if request.jobs > 1:
        from transportcli.jobs.processes import on_processes

        return partial(on_processes, count=request.jobs, stop=stop)
    return None


def _note_on(name: str, text: str) -> None:
    tell("note", f"{name}: {text}")


def _new_warnings(run: RunOutcome, shown: Sequence[Notice], name: str) -> list[tuple[str, Notice]]:
    """The warnings of a run that were not shown before it started."""
    warnings = run.warnings if isinstance(run, RunSummary) else ()
    return [(name, warning) for warning in warnings if warning not in shown]


def _print_notes_and_failures(run: RunOutcome, prefix: str = "") -> None:
    for note in run.notes if isinstance(run, RunSummary) else ():
        environment.note(note)  # A worker process cannot show these itself.
    for failure in failures(run):
        tell("failed", prefix + failure)


def _run_single(batch: Batch, runner: Runner | None, stop: InterruptGuard) -> RunOutcome:
    entry = batch.entries[0]
    if batch.done:
        summary: RunOutcome = batch.done[0]
    elif runner:
        with stop.shield():
            summaries = [summary for _, summary in runner([entry.job])]
        if not summaries:
            raise KeyboardInterrupt
        summary = summaries[0]
    else:
        with terminal.progress(entry.name) as progress:
            summary = execute(entry.job, stop, progress, entry.setup, partial(tell, "note"))
    terminal.warn(_new_warnings(summary, entry.warnings, ""))
    _print_notes_and_failures(summary)
    return summary


def _run_many(batch: Batch, runner: Runner | None, stop: InterruptGuard) -> BatchSummary:
    entries = {entry.job.out: entry for entry in batch.entries}
    count, warnings = len(batch.done), list[tuple[str, Notice]]()
    with ExitStack() as stack:
        # Warnings wait for the end of the batch, however it ends, so that they can be merged.
        stack.callback(terminal.warn, warnings)
        progress = stack.enter_context(
            terminal.progress(f"{len(entries)} runs", terminal.BATCH_DELAY)
        )

        def advance(fraction: float) -> None:
            progress((count + fraction) / len(entries))

        def serially(jobs: Sequence[Job]) -> Iterator[tuple[int, RunOutcome]]:
            for index, job in enumerate(jobs):
                entry = entries[job.out]
                yield index, attempt(job, stop, advance, entry.setup, partial(_note_on, entry.name))

        def finished(row: BatchRow) -> None:
            nonlocal count
            count += 1
            advance(0)
            shown = entries[batch.out / row.folder].warnings
            warnings.extend(_new_warnings(row.run, shown, row.run.name))
            _print_notes_and_failures(row.run, f"{row.run.name}: ")

        return run_batch(batch, runner or serially, stop, finished)
