"""Running an ensemble, and printing its results."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import NamedTuple

from transportcli.cli import terminal
from transportcli.cli.errors import FAILED, INTERRUPTED, tell
from transportcli.cli.study_commands import StudyOptions
from transportcli.io.results_directory import to_json
from transportcli.jobs.ensemble import EnsembleJob, needs_arrays, read_fit
from transportcli.jobs.ensemble_workers import Workers, WorkersLostError
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.parallel_options import worker_backend
from transportcli.report.text.ensemble import format_ensemble
from transportcli.results.serialisation import serialise
from transportcli.studies.ensemble.plan import EnsemblePlan


class EnsembleOptions(NamedTuple):
    samples: int
    seed: int
    from_fit: Path | None
    backend: str
    threads: int | None
    jobs: int
    scheduler: str | None
    resume: bool


def run_ensemble(request: StudyOptions, options: EnsembleOptions, stop: InterruptGuard) -> int:
    """Return the exit status."""
    case, fit = request.cases()[0], read_fit(options.from_fit)
    backend = worker_backend(options.backend, options.threads, options.jobs, options.scheduler)
    plan = EnsemblePlan(case, options.samples, options.seed, fit, backend, needs_arrays(case))
    job = EnsembleJob(plan, request.folder)
    try:
        with terminal.progress(case.name, delay=0) as progress:
            workers = Workers(
                options.jobs,
                options.scheduler,
                stop,
                partial(tell, "note"),
                partial(tell, "warning"),
            )
            summary = job.run(workers, options.resume, progress)
    except WorkersLostError as error:
        tell("error", str(error))
        return FAILED
    except KeyboardInterrupt:
        if not (done := job.tally.done.sum()):
            raise
        tell(
            "note",
            f"Interrupted after {done} of {options.samples} members. To continue, repeat the "
            "command with --resume.",
        )
        return INTERRUPTED
    terminal.warn(("", warning) for warning in summary.warnings)
    for note in summary.notes:
        tell("note", note)
    if request.json:
        print(to_json(serialise(summary)), end="")
    else:
        terminal.show(format_ensemble(case, summary), summary.title)
        terminal.written(request.folder, summary.files)
    return 0 if summary.passed else FAILED
