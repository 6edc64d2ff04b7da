"""One run from its case to its results directory, with checkpoints and interrupts."""

from __future__ import annotations

import errno
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from transportcli import notices
from transportcli.casefile.build import build
from transportcli.driver.run import Run
from transportcli.frozen import frozen
from transportcli.io import run_files
from transportcli.io.results_directory import CommitError, ResultsDirectory
from transportcli.io.snapshots import SnapshotFile
from transportcli.jobs import checkpoint, figure_files
from transportcli.jobs.checkpoint import ActiveRun
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.pace import Pace
from transportcli.kernels.backend import Backend, CompilationError
from transportcli.model import limits
from transportcli.model.case import Case, CaseDocument
from transportcli.notices import Notice, environment
from transportcli.results.batch import BatchMembership, RunOutcome, UnfinishedRun
from transportcli.results.summary import RunSummary
from transportcli.results.units import units_of
from transportcli.simulation.setup import SimulationSetup, make_setup
from transportcli.simulation.time_mode import even_times
from transportcli.timestepping.system_pool import pool_of_thread

if TYPE_CHECKING:
    from transportcli.results.seek import SeekSummary
    from transportcli.studies.auto_refine import RefinementLoop, Tolerance

_ENOUGH_FRAMES = 20  # a guess at the number of frames that an animation needs
Progress = Callable[[float], object]  # receives the fraction of the work that is done


def _ignore(_: str) -> None:
    """Stands for the terminal in a worker process, which has none."""


@frozen
class Job:
    """A picklable description of one run, for this process or a worker."""

    source: CaseDocument
    out: Path
    backend: Backend
    resume: bool = False
    preview: bool = False  # True for a member of a sweep, which stores a preview for the overview
    resolved: str = "case.toml"  # the file name for the resolved case
    tolerance: Tolerance | None = None
    batch: BatchMembership | None = None
    seek: SeekSummary | None = None  # the search that led to this run, for its report

    @property
    def fingerprint(self) -> str:
        return checkpoint.fingerprint(self.source, self.tolerance)

    @property
    def folder(self) -> ResultsDirectory:
        return ResultsDirectory(self.out, "summary")

    def file_names(self, case: Case) -> list[str]:
        """Every file that the run may write, except the numbered files of a VTK series."""
        drawn = figure_files.view_names(case, case.output.formats, self.folder.report, 0)
        return [*run_files.data_names(case, self.resolved, self.preview), *drawn]


def resolved_name(case_file: Path, out: Path) -> str:
    """The name for the resolved case, chosen so that it never overwrites the user's own file."""
    same = (out / "case.toml").resolve() == case_file.resolve()
    clash = same and "case.toml" not in ResultsDirectory(out, "summary").ours()
    return "case-resolved.toml" if clash else "case.toml"


def _snapshot_times(setup: SimulationSetup) -> list[float]:
    """The times to store: the requested ones, and extra ones for figures if those are few."""
    output, requested = setup.case.output, setup.mode.output_times()
    if not set(figure_files.PICTURES) & set(output.formats):
        return requested if {"npz", "nc", "vtk"} & set(output.formats) else []
    if output.times is None or len(requested) >= _ENOUGH_FRAMES:
        return requested
    end = setup.case.time.end
    extra = even_times(end, setup.mode.default_frames or 1)
    return sorted(
        requested + [t for t in extra if all(abs(t - other) > 1e-6 * end for other in requested)]
    )


@np.errstate(all="ignore")  # A worker process is outside the filter that the command sets.
def execute(
    job: Job,
    stop: InterruptGuard,
    progress: Progress | None = None,
    setup: SimulationSetup | None = None,
    note: Callable[[str], object] = _ignore,
) -> RunSummary:
    """Run a job and publish its files.

    If interrupted, save a checkpoint and say so in the summary.
    """
    folder, digest = job.folder, job.fingerprint
    with stop.shield(False):
        stop.check()
        setup = setup or make_setup(build(job.source))
        loop = _refinement_loop(job, setup)
    messages: dict[str, list[Notice]] = {}  # the notes and warnings about this computer
    with stop.shield(), folder.opened() as draft, environment.recording(messages, as_text=False):
        folder.keep_draft = (draft / checkpoint.CHECKPOINT).exists()
        if job.resume and folder.keep_draft and digest in checkpoint.started(folder):
            with stop.shield(False):
                current = checkpoint.restore(folder, setup, loop, job.backend, _snapshot_times)
        else:
            folder.keep_draft = True
            folder.clear()
            checkpoint.mark_started(folder, [digest])
            current = _start_run(job, setup, loop, stop)
        try:
            while True:
                _advance(current, folder, stop, progress, note)
                with stop.shield(False):
                    stop.check()
                    summary = current.run.summary()
                    if not loop or loop.is_finished(current.run, summary):
                        break
                note(str(loop.progress_note))
                current = _start_run(job, setup, loop, stop)
            with stop.shield(False):
                summary = loop.with_outcome(summary) if loop else summary
                summary = replace(summary, units=units_of(setup.case), fingerprint=digest)
                with environment.recording(messages, forward=False, as_text=False):
                    names = _write(job, current, summary, messages)
            summary = publish(folder, names, summary.with_messages(**messages))
        except KeyboardInterrupt:
            checkpoint.save(folder, current)
            summary = current.run.summary(interrupted=True)
            summary = replace(summary, units=units_of(setup.case), fingerprint=digest, files=())
            if folder.recorded().get("status", "interrupted") == "interrupted":
                summary = publish(folder, [], summary)
        except CommitError:
            folder.keep_draft = False
            raise
        except OSError:
            # Delete the drafts in case the disk is full, but keep any checkpoint for --resume.
            folder.keep_draft = (draft / checkpoint.CHECKPOINT).exists()
            folder.clear([checkpoint.CHECKPOINT, checkpoint.SNAPSHOTS, checkpoint.STARTED])
            raise
        else:
            folder.keep_draft = False
    return summary


def publish(folder: ResultsDirectory, names: Sequence[str], summary: RunSummary) -> RunSummary:
    """Publish the drafts with their summary, and return it with its list of files."""
    return replace(summary, files=folder.publish(names, summary.to_json()))


def _refinement_loop(job: Job, setup: SimulationSetup) -> RefinementLoop | None:
    if not job.tolerance:
        return None
    if setup.case.grid.well_mixed:
        hint = "--tolerance refines a grid, and this case has none; set scheme.rtol or time.dt"
        raise setup.case.origin.error("", hint)
    from transportcli.studies.auto_refine import RefinementLoop

    return RefinementLoop(setup, job.tolerance)


def _start_run(
    job: Job, setup: SimulationSetup, loop: RefinementLoop | None, stop: InterruptGuard
) -> ActiveRun:
    """Start a run. The previous run's files are removed only once the new one is set up."""
    with stop.shield(False):
        setup = loop.setup if loop else setup
        run = Run(setup, job.backend, _snapshot_times(setup))
    job.folder.clear([checkpoint.STARTED])
    snapshot_file = SnapshotFile(job.folder.draft / checkpoint.SNAPSHOTS, setup.problem)
    return ActiveRun(run, snapshot_file, loop.checkpoint() if loop else {})


def _advance(
    current: ActiveRun,
    folder: ResultsDirectory,
    stop: InterruptGuard,
    progress: Progress | None,
    note: Callable[[str], object],
) -> None:
    """Step the run to its end, storing snapshots and saving a checkpoint periodically."""
    run, snapshot_file, _ = current
    run.on_long_steps(stop.check)
    period, saved, pace = limits.CHECKPOINT.value, time.monotonic(), Pace()
    for snapshot in run.stream():
        if snapshot is not None:
            snapshot_file.add(snapshot)
            continue
        stop.check()
        fraction = run.solver.progress.time / run.case.time.end
        if progress:
            progress(fraction)
        if note is not _ignore and (seconds := pace.long_wait(time.monotonic(), fraction)):
            from transportcli.simulation.long_runs import diagnosis

            # It depends on the computer's speed, so it is shown but not stored with the results.
            note(str(notices.method.slow_progress(seconds, *diagnosis(run.setup.mode, run.solver))))
        if time.monotonic() - saved > period:
            checkpoint.save(folder, current)
            saved = time.monotonic()


def _write(
    job: Job, current: ActiveRun, summary: RunSummary, messages: Mapping[str, Sequence[Notice]]
) -> list[str]:
    """Write the drafts, and return their names. Drawing may add to `messages`."""
    run, snapshots, _ = current
    setup, case, draft, state = run.setup, run.case, job.folder.draft, run.solver.progress
    formats, report = case.output.formats, job.folder.report
    requested_times, ends = set(setup.mode.output_times()), (0, len(snapshots.times) - 1)
    solution = replace(
        run.solution(summary, snapshots.times, snapshots.values),
        bands=run.bands(),
        observed=run.residuals(),
        requested=[
            k for k, time in enumerate(snapshots.times) if k in ends or time in requested_times
        ],
    )
    uniform = (
        len(setup.mode.segments) == 1 and not state.retries and not setup.scan.depends_on_solution
    )
    run_files.write_resolved(
        draft / job.resolved,
        setup.mode,
        uniform and summary.dt is not None,
        bool(summary.scheme.switches),
    )
    run_files.write_solution(draft, solution, formats)
    run_files.write_series(draft, solution)
    drawn = figure_files.view_names(case, formats, report, len(solution.requested))
    try:
        figure_files.draw_and_export(draft, solution, formats)
        if "html" in formats:
            solution = replace(solution, summary=summary.with_messages(**messages))
            figure_files.write_report(
                draft / report, solution, draft / job.resolved, job.out, job.batch, job.seek
            )
    except (ArithmeticError, LookupError, MemoryError, RuntimeError, ValueError) as error:
        # A failed figure must not lose the results of a long run.
        missing = [name for name in drawn[:8] if not (draft / name).exists()]
        environment.warn(notices.computer.figures_failed(missing, explain(error)))
    if job.preview:
        figure_files.write_preview(draft, solution)
    if "npz" in formats:
        run_files.write_extras(draft, solution)
    names = [f"solution.{format}" for format in formats if format != "html"]
    names += run_files.data_names(case, job.resolved, job.preview) + drawn
    return [name for name in dict.fromkeys(names) if (draft / name).exists()]


def attempt(
    job: Job,
    stop: InterruptGuard,
    progress: Progress | None = None,
    setup: SimulationSetup | None = None,
    note: Callable[[str], object] = _ignore,
) -> RunOutcome:
    """Call `execute` for a member of a batch, and turn any exception into its outcome.

    The members of a large sweep share their kernels, and those of their error estimates.
    """
    try:
        with pool_of_thread().lending() if job.backend.compile_short_runs else nullcontext():
            return execute(job, stop, progress, setup, note)
    except KeyboardInterrupt:
        return unfinished(job, "interrupted")
    except Exception as error:
        return unfinished(job, "failed", explain(error))


def unfinished(job: Job, status: str, reason: str | None = None) -> UnfinishedRun:
    return UnfinishedRun(name=job.source.name, status=status, error=reason)


def _write_error_hint(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space, or choose another --out"
    if isinstance(error, PermissionError):
        return "Check the permissions, close any program that uses it, or choose another --out"
    return "Try another --out"


def explain(error: BaseException) -> str:
    """An exception as a message for the user, with a hint where the cause is known."""
    if isinstance(error, OSError) and not isinstance(error, CommitError | CompilationError):
        place = f"{error.filename}: " if error.filename else ""
        return (
            f"{place}the results cannot be written ({error.strerror or error}); earlier ones are "
            f"untouched. {_write_error_hint(error)}"
        )
    if isinstance(error, MemoryError):
        return "out of memory; use a coarser grid, or fewer --jobs"
    return str(error) or type(error).__name__
