"""Batches on a Dask cluster. No shared disk is needed: cases are sent, and files are returned."""

from __future__ import annotations

import logging
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, wait
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from transportcli.io.results_directory import REPORT
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.jobs.run import Job, attempt, explain, publish, unfinished
from transportcli.model.errors import CaseError, Issue
from transportcli.results.batch import RunOutcome
from transportcli.results.summary import RunSummary
from transportcli.version import __version__

# Guesses at a reasonable timeout, and at how often to poll and to repeat the "no worker" note.
_CONNECT_SECONDS, _POLL_SECONDS, _REMIND_SECONDS = 4, 1, 60
_TASKS_PER_THREAD = 4  # enough to hide the latency of the network
_LOST = "the connection to the scheduler was lost; add --resume to continue"
T = TypeVar("T")
Notify = Callable[[str], object]


@contextmanager
def connected(address: str, warn: Notify) -> Iterator[Any]:
    """A Dask client for the scheduler at `address`. Version mismatches go to `warn`."""
    try:
        from distributed import Client
    except ImportError:
        hint = 'it needs Dask; install that with pip install "transportcli[cluster]"'
        raise CaseError("--scheduler", [Issue("", hint)]) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError):
        hint = (
            "no Dask scheduler answers there; start one with `dask scheduler`, or check the address"
        )
        raise CaseError("--scheduler", [Issue(address, hint)]) from None
    for warning in caught:
        if "version" in warning.category.__name__.lower():
            warn(_mismatch(str(warning.message)))
    try:
        yield client
    finally:
        client.close(timeout=2)


def _mismatch(text: str) -> str:
    """Turn Dask's table of mismatched versions into a warning."""
    rows = [re.findall(r"[^|\s]+", line) for line in text.splitlines() if line.startswith("|")]
    details = "; ".join(
        f"{name} is {client} here, {scheduler} on the scheduler and {' '.join(rest)} on the workers"
        for name, client, scheduler, *rest in rows[1:]
    )
    return (
        f"Mismatched versions on the cluster: {details or ' '.join(text.split())}. Runs may fail, "
        "or differ in their last digits; install the same versions everywhere."
    )


def portable(job: Job) -> partial[Job]:
    """A job without its output path, since a Path may not unpickle on another operating system."""
    local = ("out", "resume")
    return partial(
        Job, **{f.name: getattr(job, f.name) for f in fields(job) if f.name not in local}
    )


def _with_version_check(version: str, task: Callable[[], T]) -> T:
    """Run a task on a worker, if that has the version of the machine which sent it."""
    if version != __version__:
        raise RuntimeError(
            f"the worker has transportcli {__version__} and this machine {version}; "
            "install the same on both"
        )
    return task()


def _work(sent: partial[Job]) -> tuple[RunOutcome, dict[str, bytes]]:
    """Run a job in a temporary folder on a worker, and return its outcome and its files."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "results")
        summary = attempt(sent(out=out), InterruptGuard())
        names = summary.files[:-1] if isinstance(summary, RunSummary) and summary.files else ()
        return summary, {name: (out / name).read_bytes() for name in names}


class _WorkerMonitor:
    """Reports when the scheduler has no workers, and checks the versions of those that join."""

    def __init__(self, client: Any, note: Notify, warn: Notify) -> None:
        self.client, self.note, self.warn = client, note, warn
        self.last_poll = self.last_note = -_REMIND_SECONDS - 1.0
        self.known: set[str] | None = None
        self.threads = 0

    def poll(self, waiting: int) -> None:
        if (now := time.monotonic()) - self.last_poll < _POLL_SECONDS:
            return
        self.last_poll = now
        try:
            threads = self.client.nthreads()
            workers, self.threads = set(threads), sum(threads.values())
            if self.known is not None and workers - self.known:
                self.client.get_versions(check=True)
        except ValueError as error:
            self.warn(_mismatch(str(error)))
        except Exception:
            return  # The runs themselves will report a scheduler that is lost.
        if not workers and (self.known != workers or now - self.last_note > _REMIND_SECONDS):
            self.last_note = now
            self.note(
                f"The scheduler has no worker; waiting for one, with {waiting} run(s) to do. "
                f"Start it with: dask worker {self.client.scheduler.address}"
            )
        self.known = workers


def on_cluster(
    jobs: Sequence[Job], client: Any, stop: InterruptGuard, note: Notify, warn: Notify
) -> Iterator[tuple[int, RunOutcome]]:
    tasks = [partial(_work, portable(job)) for job in jobs]
    for index, result in map_on_cluster(tasks, client, stop, note, warn):
        if isinstance(result, str):
            yield index, unfinished(jobs[index], "failed", result)
            continue
        summary, files = result
        try:
            if isinstance(summary, RunSummary):
                summary = _store(jobs[index], summary, files)
        except Exception as error:
            summary = unfinished(jobs[index], "failed", explain(error))
        yield index, summary


def map_on_cluster(
    tasks: Sequence[Callable[[], T]], client: Any, stop: InterruptGuard, note: Notify, warn: Notify
) -> Iterator[tuple[int, T | str]]:
    """Yield each task's index with its result, or with the reason why it has none.

    The scheduler reassigns the tasks of a worker that is lost. Only a few tasks for each thread
    are sent ahead, so that neither the tasks nor their results pile up in memory.
    """
    executor, monitor = client.get_executor(pure=False), _WorkerMonitor(client, note, warn)
    waiting, running = list(enumerate(tasks))[::-1], dict[Any, int]()
    while (running or waiting) and not stop.requested:
        monitor.poll(len(running) + len(waiting))
        while waiting and len(running) < _TASKS_PER_THREAD * max(monitor.threads, 2):
            index, task = waiting.pop()
            try:
                running[executor.submit(_with_version_check, __version__, task)] = index
            except Exception:  # The type of the error for a closed client depends on the version.
                yield index, _LOST
        for future in wait(running, 0.1, FIRST_COMPLETED).done:
            try:
                result = future.result()
            except CancelledError:
                result = _LOST
            except Exception as error:
                result = explain(error)
            yield running.pop(future), result


def _store(job: Job, summary: RunSummary, files: dict[str, bytes]) -> RunSummary:
    """Publish the files that a worker returned."""
    folder = job.folder
    with folder.opened() as draft:
        names = [folder.report if name == REPORT else Path(name).name for name in files]
        for name, data in zip(names, files.values(), strict=True):
            (draft / name).write_bytes(data)
        return publish(folder, names, summary)
