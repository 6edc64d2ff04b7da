"""An ensemble from start to end: in a results folder, or as the public `ensemble`."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from transportcli.io.ensemble_files import ensemble_arrays, sample_rows
from transportcli.io.formats import intact, write_npz, write_rows
from transportcli.io.results_directory import ResultsDirectory, read_json
from transportcli.jobs.checkpoint import fingerprint
from transportcli.jobs.ensemble_checkpoint import EnsembleCheckpoint, Identity
from transportcli.jobs.ensemble_workers import Workers
from transportcli.jobs.figure_files import STILLS, check_plot_options, stills
from transportcli.jobs.parallel_options import worker_backend
from transportcli.jobs.run import Progress
from transportcli.model.case import Case
from transportcli.model.errors import CaseError, Issue
from transportcli.notices import environment
from transportcli.results.ensemble import EnsembleResult, EnsembleSummary
from transportcli.results.fit import FitSummary
from transportcli.results.serialisation import deserialise, serialise
from transportcli.studies.ensemble.analysis import Analysis
from transportcli.studies.ensemble.members import ChunkResult, Tally
from transportcli.studies.ensemble.plan import EnsemblePlan
from transportcli.studies.ensemble.sampling import converged_fit

FitSource = str | os.PathLike[str] | Mapping[str, Any] | None
_SAMPLES, _ARRAYS = "samples.csv", "ensemble.npz"


def needs_arrays(case: Case) -> bool:
    """True if `output.formats` asks for a file that holds bands or maps."""
    return not {*STILLS, "html", "npz"}.isdisjoint(case.output.formats)


def read_fit(source: FitSource) -> FitSummary | None:
    """The result of a fit, given its fit.json, its folder, or the contents of that file."""
    if source is None:
        return None
    if isinstance(source, Mapping):
        return converged_fit(source)
    path = Path(source, "fit.json") if Path(source).is_dir() else Path(source)
    if not path.is_file():
        hint = f"there is no file {path}; name the fit.json that transportcli fit wrote"
        raise CaseError("", [Issue("--from-fit", hint)])
    return converged_fit(read_json(path))


def _complete(
    plan: EnsemblePlan, tally: Tally, workers: Workers, finished: Callable[[ChunkResult], object]
) -> EnsembleResult:
    """Run the members that the tally lacks, and then those that show the numerical error."""
    for result in workers.run(plan.runner, plan.chunks(tally)):
        tally.add(result)
        finished(result)
    analysis = Analysis(plan, tally)
    # A few quick members take less time than new workers need to start.
    checks = workers.run(plan.runner, analysis.checks(), plan.runner.evaluator.chunk_size > 1)
    return analysis.result({int(check.members[0]): check.numbers[0] for check in checks})


@np.errstate(all="ignore")
def ensemble(
    case: Case,
    *,
    samples: int = 256,
    seed: int = 0,
    from_fit: FitSource = None,
    jobs: int = 1,
    scheduler: str | None = None,
    backend: str = "auto",
    threads: int | None = None,
) -> dict[str, Any]:
    """Run the case for samples of its uncertain parameters: what `ensemble --json` prints.

    `from_fit` is the result of `fit`, or the path of a fit.json.
    """
    if jobs < 1:
        raise ValueError(f"jobs is {jobs}; give 1 or more")
    engine = worker_backend(backend, threads, jobs, scheduler)
    plan = EnsemblePlan(case, samples, seed, read_fit(from_fit), engine)
    with Workers(jobs, scheduler) as workers:
        result = _complete(plan, Tally(plan.runner, samples), workers, lambda _: None)
    return dict(serialise(result.summary))


class EnsembleJob:
    """An ensemble with a results folder, in which it keeps a checkpoint until it is published."""

    def __init__(self, plan: EnsemblePlan, out: Path) -> None:
        self.plan, self.folder = plan, ResultsDirectory(out, "ensemble")
        self.tally = Tally(plan.runner, len(plan.samples.values))
        formats = plan.case.output.formats
        self._pictures = stills(formats, "ensemble", always="html" in formats)
        self._report = [self.folder.report] * ("html" in formats)
        self._names = [_SAMPLES, *[_ARRAYS] * ("npz" in formats), *self._pictures, *self._report]
        check_plot_options(plan.case)
        self.folder.check(self._names)

    def run(self, workers: Workers, resume: bool, progress: Progress) -> EnsembleSummary:
        plan, folder, tally = self.plan, self.folder, self.tally
        fit = plan.fit
        identity: Identity = {
            "case": fingerprint(plan.case.source),
            "--samples": len(tally.done),
            "--seed": plan.samples.seed,
            "--from-fit": fit and _digest(serialise([fit.parameters, fit.correlation])),
        }
        if resume and (stored := self._finished(_digest(identity))):
            workers.note(f"The ensemble in {folder.path} is finished already.")
            return stored
        with folder.opened() as draft, workers.stop.shield():
            checkpoint = EnsembleCheckpoint(draft, identity)
            folder.keep_draft = checkpoint.exists
            with workers:
                if not (resume and self._restored(checkpoint, workers)):
                    folder.clear()
                    folder.keep_draft = False

                def finished(result: ChunkResult) -> None:
                    checkpoint.save(result, tally)
                    folder.keep_draft = True
                    progress(tally.done.mean())

                progress(tally.done.mean())
                result = _complete(plan, tally, workers, finished)
            summary = self._publish(result, _digest(identity))
            folder.keep_draft = False
        return summary

    def _finished(self, digest: str) -> EnsembleSummary | None:
        stored, folder = self.folder.recorded(), self.folder
        if stored.get("fingerprint") == digest and all(
            intact(folder.path / n) for n in folder.listed()
        ):
            with suppress(ValueError):
                return deserialise(EnsembleSummary, stored)
        return None

    def _restored(self, checkpoint: EnsembleCheckpoint, workers: Workers) -> bool:
        if changed := checkpoint.differences():
            hint = (
                f"the unfinished ensemble here has a different {' and '.join(changed)}; repeat its "
                "command to continue it, or leave out --resume to start again"
            )
            raise CaseError(str(self.folder.path), [Issue("--resume", hint)])
        if restored := checkpoint.restore(self.tally):
            done = self.tally.done
            workers.note(f"Resuming: {done.sum()} of {len(done)} members have run already.")
        elif checkpoint.exists:
            workers.warn("The checkpoint is damaged, so the ensemble starts again.")
        else:
            workers.note("There is nothing to resume for this case, seed and number of samples.")
        return restored

    def _publish(self, result: EnsembleResult, digest: str) -> EnsembleSummary:
        case, draft, summary = self.plan.case, self.folder.draft, result.summary
        write_rows(draft / _SAMPLES, sample_rows(result))
        if _ARRAYS in self._names:
            write_npz(draft / _ARRAYS, ensemble_arrays(case, result))
        messages = {"warnings": list(summary.warnings), "notes": list(summary.notes)}
        with environment.recording(messages, forward=False, as_text=False):
            if self._pictures:
                from transportcli.report.figures.ensemble import draw_ensemble

                draw_ensemble(case, result, [draft / name for name in self._pictures])
        summary = replace(
            summary, warnings=messages["warnings"], notes=messages["notes"], fingerprint=digest
        )
        for name in self._report:
            from transportcli.report.html.ensemble_report import write_ensemble_report

            write_ensemble_report(draft / name, case, summary, draft / "ensemble.png")
        return replace(summary, files=self.folder.publish(self._names, serialise(summary)))


def _digest(document: object) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:32]
