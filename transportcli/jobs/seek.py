"""The files of `seek`: seek.json, and the case with the value that was found, with its run."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from transportcli.io.results_directory import ResultsDirectory
from transportcli.jobs.figure_files import check_plot_options
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.run import Job, Progress, execute, resolved_name
from transportcli.kernels.backend import Backend
from transportcli.results.seek import SeekSummary
from transportcli.results.serialisation import serialise
from transportcli.results.summary import RunSummary
from transportcli.studies.seek.seeking import Seeking, run_warnings


def seek_and_publish(
    seeking: Seeking, out: Path, backend: Backend, stop: InterruptGuard, progress: Progress
) -> tuple[SeekSummary, RunSummary | None]:
    """Check the folder, search, and write the results. With no solution there is no run."""
    case, folder, run = seeking.case, ResultsDirectory(out, "seek"), None
    job = Job(case.source, out, backend, resolved=resolved_name(Path(case.origin.file), out))
    check_plot_options(case)
    job.folder.check(job.file_names(case))
    folder.check([])

    def advance(fraction: float) -> None:
        stop.check()
        progress(fraction)

    with stop.shield(), folder.opened():
        report = seeking.run(advance)
        if report.value is not None:
            job = replace(job, source=seeking.source_at(report.value), seek=report)
            report = replace(report, fingerprint=job.fingerprint)
            run = execute(job, stop)
            if run.status == "interrupted":
                raise KeyboardInterrupt
            new = [warning for warning in run_warnings(run) if warning not in report.warnings]
            report = replace(report, passed=run.passed, warnings=[*report.warnings, *new])
        return replace(report, files=folder.publish([], serialise(report))), run
