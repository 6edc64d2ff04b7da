"""Running the search of `seek`, and printing its results."""

from __future__ import annotations

from transportcli.cli import terminal
from transportcli.cli.errors import FAILED, tell
from transportcli.cli.study_commands import StudyOptions
from transportcli.io.results_directory import to_json
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.seek import seek_and_publish
from transportcli.kernels.backend import Backend
from transportcli.model.errors import CaseError, Issue
from transportcli.report.text.runs import failures
from transportcli.report.text.seek import format_seek
from transportcli.results.serialisation import serialise
from transportcli.studies.seek.seeking import Seeking


def seek(
    request: StudyOptions, vary: list[str], until: list[str], backend: Backend, stop: InterruptGuard
) -> int:
    """Search, run the case with the value that was found, and return the exit status."""
    for option, given in (("--vary", vary), ("--until", until)):
        if len(given) > 1:
            hint = "seek finds one parameter for one target; give this option only once"
            raise CaseError(option, [Issue("", hint)])
    seeking = Seeking(request.cases()[0], vary[0], until[0], backend)
    with terminal.progress(f"seeking {seeking.goal.parameter}") as progress:
        report, run = seek_and_publish(seeking, request.folder, backend, stop, progress)
    terminal.warn(("", warning) for warning in report.warnings)
    for failure in failures(run) if run else ():
        tell("failed", failure)
    if request.json:
        print(to_json(serialise(report)), end="")
    else:
        terminal.show(format_seek(report), report.title)
        terminal.written(request.folder, [*report.files, *((run and run.files) or ())])
    return 0 if report.passed else FAILED
