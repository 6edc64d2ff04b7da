"""A parameter fit and its files: fit.json, fit.png, and the fitted case with its run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from transportcli.io.results_directory import ResultsDirectory
from transportcli.jobs.checkpoint import fingerprint, mark_started, started
from transportcli.jobs.figure_files import stills
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.run import Job, execute, resolved_name
from transportcli.model.case import Case
from transportcli.model.errors import CaseError, Issue
from transportcli.notices import environment
from transportcli.results.fit import FitSummary
from transportcli.results.serialisation import serialise
from transportcli.results.summary import RunSummary
from transportcli.studies.fit.fitting import Fitting
from transportcli.studies.fit.run_log import RunLog
from transportcli.verification.refinement_advice import for_study

INTERRUPTED_FOLDER = "interrupted-fit"
_LOG = "runs.jsonl"


class Published(NamedTuple):
    """The outcome of a fit, and the folder that it was written to."""

    folder: Path
    report: FitSummary
    run: RunSummary | None  # of the fitted case; None if that run was interrupted


def _pictures(case: Case) -> list[str]:
    return stills(case.output.formats, "fit", always=True)


def _job(fitting: Fitting, case: Case, out: Path) -> Job:
    name = resolved_name(Path(case.source.origin.file), out)
    return Job(case.source, out, fitting.counter.backend, resolved=name)


@contextmanager
def resumable(fitting: Fitting, out: Path, resume: bool) -> Iterator[ResultsDirectory]:
    """Check the output folder, and log the runs of the fit in a draft folder of their own.

    The log is kept for --resume, until the caller clears `keep_draft` of the folder it is given.
    """
    job = _job(fitting, fitting.case, out)
    job.folder.check(job.file_names(fitting.case))
    ResultsDirectory(out, "fit").check(_pictures(fitting.case))
    folder, digest = ResultsDirectory(out, "fit-runs"), fingerprint(fitting.case.source)
    with folder.opened() as draft:
        folder.keep_draft = True
        earlier = started(folder) if resume and (draft / _LOG).exists() else []
        if earlier and digest not in earlier:
            hint = f"the case or its data have changed since the fit in {out}; fit without --resume"
            raise CaseError(fitting.case.origin.file, [Issue("--resume", hint)])
        if not earlier:
            folder.clear()
            mark_started(folder, [digest])
        with (draft / _LOG).open("r+b" if earlier else "w+b") as file:
            fitting.counter.log = RunLog(file)
            try:
                yield folder
            except CaseError:
                folder.keep_draft = False  # The same input would be refused again.
                raise


def search(fitting: Fitting, stop: InterruptGuard) -> None:
    """Run the optimiser. Ctrl-C stops it and keeps the best point."""
    try:
        with stop.shield():
            fitting.run()
    except KeyboardInterrupt:
        if fitting.best is None:
            raise
    stop.requested = False


def publish(fitting: Fitting, out: Path, stop: InterruptGuard) -> Published:
    """Write the fit, and run the fitted case.

    An interrupted command never replaces finished results; it writes to a subfolder instead.
    """
    subfolder = out / INTERRUPTED_FOLDER
    has_fit, has_run = (
        _is_finished(ResultsDirectory(out, record)) for record in ("fit", "summary")
    )
    if fitting.status == "interrupted" and (has_fit or has_run):
        out, has_fit = subfolder, False
    folder = ResultsDirectory(out, "fit")
    earlier_report = folder.recorded()
    earlier_pictures = {
        name: (out / name).read_bytes()
        for name in folder.listed()
        if has_fit and name != folder.record and (out / name).is_file()
    }
    with stop.shield():
        # The fit is written first, because the HTML report of the run includes it.
        report = _write_fit(fitting, out)
        run = _run_fitted(fitting, out, stop)
        if run is None and has_fit:
            # The folder still holds the earlier fitted case, so it needs the fit that made it.
            with folder.opened() as draft:
                for name, data in earlier_pictures.items():
                    (draft / name).write_bytes(data)
                folder.publish(list(earlier_pictures), earlier_report)
            report, out = _write_fit(fitting, subfolder), subfolder
    return Published(out, report, run)


def _is_finished(folder: ResultsDirectory) -> bool:
    return bool(folder.recorded().get("status", "interrupted") != "interrupted")


def _write_fit(fitting: Fitting, out: Path) -> FitSummary:
    from transportcli.report.figures.fit import draw_fit

    assert fitting.best
    case, report, folder = fitting.fitted(), fitting.report(), ResultsDirectory(out, "fit")
    # The report of a run shows the fit only if their fingerprints match.
    report = replace(report, fingerprint=fingerprint(case.source))
    messages = {"warnings": list(report.warnings), "notes": []}
    with folder.opened() as draft, environment.recording(messages, forward=False, as_text=False):
        draw_fit(case, report, fitting.best.series, [draft / name for name in _pictures(case)])
        report = replace(report, warnings=messages["warnings"], notes=tuple(messages["notes"]))
        return replace(report, files=folder.publish(_pictures(case), serialise(report)))


def _run_fitted(fitting: Fitting, out: Path, stop: InterruptGuard) -> RunSummary | None:
    try:
        summary = execute(_job(fitting, fitting.fitted(), out), stop)
    except KeyboardInterrupt:
        return None
    summary = replace(summary, warnings=for_study(summary.warnings, "fit"))
    return None if summary.status == "interrupted" else summary
