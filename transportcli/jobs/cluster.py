"""A batch on a Dask cluster. Workers share no disk with us: cases go out and files come back."""

from __future__ import annotations

import logging
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, wait
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from transportcli.case.errors import CaseError, Mistake
from transportcli.jobs.single import Job, Summary, attempt, explain, unfinished
from transportcli.jobs.stop import Stop

_CONNECT_SECONDS = 4


@contextmanager
def connected(address: str, notify: Callable[[str], object]) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        cure = 'it needs Dask; install that with pip install "transportcli[cluster]"'
        raise CaseError("--scheduler", [Mistake("", cure)]) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError):
        cure = (
            "no Dask scheduler answers there; start one with `dask scheduler`, or check the address"
        )
        raise CaseError("--scheduler", [Mistake(address, cure)]) from None
    try:
        if not client.nthreads():
            notify(
                f"The scheduler has no worker yet; waiting. Start one with: dask worker {address}"
            )
        yield client
    finally:
        client.close(timeout=2)


def _work(job: Job) -> tuple[Summary, dict[str, bytes]]:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "results")
        summary = attempt(replace(job, out=out, resume=False), Stop())
        return summary, {name: (out / name).read_bytes() for name in summary.get("files", [])[:-1]}


def on_cluster(jobs: Sequence[Job], client: Any, stop: Stop) -> Iterator[tuple[int, Summary]]:
    """The scheduler gives the work of a lost worker to another."""
    executor = client.get_executor(pure=False)
    running = {executor.submit(_work, job): index for index, job in enumerate(jobs)}
    while running and not stop.requested:
        for future in wait(running, 0.1, FIRST_COMPLETED).done:
            index = running.pop(future)
            try:
                summary, files = future.result()
                if "files" in summary:
                    _store(jobs[index], summary, files)
            except CancelledError:
                summary = unfinished(jobs[index], "failed", "the scheduler was lost; use --resume")
            except Exception as error:
                summary = unfinished(jobs[index], "failed", explain(error))
            yield index, summary


def _store(job: Job, summary: Summary, files: dict[str, bytes]) -> None:
    folder = job.folder
    with folder.opened() as draft:
        names = [Path(name).name for name in files]
        for name, data in zip(names, files.values(), strict=True):
            (draft / name).write_bytes(data)
        folder.publish(names, summary)
