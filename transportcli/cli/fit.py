"""The `fit` command."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from transportcli.cli import terminal
from transportcli.cli.errors import FAILED, INTERRUPTED, printable, tell
from transportcli.cli.study_commands import StudyOptions
from transportcli.io.results_directory import to_json
from transportcli.jobs import fit as jobs
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.kernels.backend import Backend
from transportcli.report.text.fit import format_fit
from transportcli.report.text.runs import failures
from transportcli.report.wording import counted
from transportcli.results.serialisation import serialise
from transportcli.studies.fit.fitting import Fitting

_LOG_PERIOD = 10.0  # seconds between progress lines when standard error is not a terminal


def fit(
    request: StudyOptions, stop: InterruptGuard, backend: str, threads: int | None, resume: bool
) -> int:
    """Fit the parameters, run the fitted case, print both, and return the exit status."""
    case = request.cases()[0]

    def poll() -> None:
        stop.check()
        show(lambda: _progress_text(fitting))

    fitting = Fitting(case, Backend(backend, threads), poll)
    for note in case.measurements.notes:
        tell("warning", note)
    with jobs.resumable(fitting, request.folder, resume) as log_folder:
        if finished := len(fitting.counter.log or ()):
            tell(
                "note",
                f"The fit continues after the {counted(finished, 'run')} that it had finished.",
            )
        elif resume:
            tell("note", f"{request.folder} holds no interrupted fit, so a new one is started.")
        with _status() as show:
            jobs.search(fitting, stop)
        if fitting.status == "interrupted":
            tell(
                "note",
                "Interrupted. The best parameters so far are saved, and the case is run with "
                "them. Press Ctrl-C again to skip that run. To continue the fit, add --resume to "
                "the same command.",
            )
        folder, report, run = jobs.publish(fitting, request.folder, stop)
        log_folder.keep_draft = run is None or report.status == "interrupted"
    if folder != request.folder:
        tell("note", f"The earlier results in {request.folder} are kept. This fit is in {folder}.")
        report = replace(report, folder=folder.name)
    if run is None:
        tell("note", "The run of the fitted case was interrupted, so case.toml was not written.")
    warnings = [*(run.warnings if run else ()), *report.warnings]
    terminal.warn(("", warning) for warning in warnings if warning not in case.measurements.notes)
    for failure in failures(run) if run else ():
        tell("failed", failure)
    if request.json:
        print(to_json(serialise(report)), end="")
    else:
        terminal.show(format_fit(report), report.title)
        terminal.written(folder, [*report.files, *((run and run.files) or ())])
    if run is None or report.status == "interrupted":
        return INTERRUPTED
    return 0 if report.passed and run.passed else FAILED


def _progress_text(fitting: Fitting) -> str:
    text = f"Run {fitting.counter.runs}, {fitting.stage}"
    if best := fitting.best:
        named = zip(fitting.case.measurements.fit_parameters, best.values, strict=True)
        values = ", ".join(f"{free.name} = {value:.4g}" for free, value in named)
        text += f": sum of squares {best.cost:.4g} at {values}"
    return text


@contextmanager
def _status() -> Iterator[Callable[[Callable[[], str]], None]]:
    """Yield a function that shows progress: in one updating line, or periodically in a log."""
    on_terminal, lines = sys.stderr.isatty(), list[Any]()
    due = time.monotonic() + (terminal.PROGRESS_DELAY if on_terminal else _LOG_PERIOD)
    with ExitStack() as stack:

        def show(text: Callable[[], str]) -> None:
            nonlocal due
            if time.monotonic() < due:
                return
            due = time.monotonic() + (0.1 if on_terminal else _LOG_PERIOD)
            if not on_terminal:
                tell("note", text())
                return
            from rich.console import Console
            from rich.text import Text

            if not lines:
                lines.append(stack.enter_context(Console(stderr=True).status("")))
            lines[0].update(Text(printable(text())))

        yield show
