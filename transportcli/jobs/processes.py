"""Batches, and other lists of tasks, on local worker processes."""

from __future__ import annotations

import _thread
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from multiprocessing import connection
from typing import Any, TypeVar

from transportcli.jobs.interrupts import SIGNALS, InterruptGuard
from transportcli.jobs.run import Job, attempt, unfinished
from transportcli.results.batch import RunOutcome

T = TypeVar("T")
_GRACE_SECONDS = 5  # a guess at the time that an orphaned worker needs to save its checkpoint
_STOP = InterruptGuard()  # the guard of a worker process


@contextmanager
def _signals_blocked() -> Iterator[None]:
    """Block signals. A child started in the block inherits this until its handlers are ready."""
    if sys.platform == "win32":
        # Windows has no signal masks, but a child process inherits the ignoring of Ctrl-C.
        import ctypes

        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, True)
        try:
            yield
        finally:
            ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
    else:
        before = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(stop_pipe: Any) -> None:
    """Initialise a worker. `stop_pipe` closes when the batch is stopped or its process dies."""

    def watch() -> None:
        connection.wait([stop_pipe])
        _thread.interrupt_main()
        if parent := multiprocessing.parent_process():
            parent.join()
        threading.Event().wait(_GRACE_SECONDS)
        os._exit(1)

    _STOP.listen()
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    threading.Thread(target=watch, daemon=True).start()


def _work(task: Callable[[InterruptGuard], T]) -> T:
    return task(_STOP)


def on_processes(
    jobs: Sequence[Job], count: int, stop: InterruptGuard
) -> Iterator[tuple[int, RunOutcome]]:
    for index, result in map_on_processes([partial(attempt, job) for job in jobs], count, stop):
        yield (
            index,
            unfinished(jobs[index], "failed", result) if isinstance(result, str) else result,
        )


def map_on_processes(
    tasks: Sequence[Callable[[InterruptGuard], T]], count: int, stop: InterruptGuard
) -> Iterator[tuple[int, T | str]]:
    """Yield each task's index with its result, or with the reason why it has none.

    Each of the `count` workers has its own pool, so a killed worker breaks no other.
    """
    context = multiprocessing.get_context("spawn")
    stop_pipe, write_end = context.Pipe(duplex=False)

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, context, _start_worker, (stop_pipe,))

    waiting, idle = list(enumerate(tasks))[::-1], [new_pool() for _ in tasks[:count]]
    running: dict[Any, tuple[int, ProcessPoolExecutor]] = {}
    try:
        while running or (waiting and not stop.requested):
            while idle and waiting and not stop.requested:
                (index, task), pool = waiting.pop(), idle.pop()
                with _signals_blocked():
                    running[pool.submit(_work, task)] = index, pool
            if stop.requested:
                write_end.close()
            for future in wait(running, 0.1, FIRST_COMPLETED).done:
                index, pool = running.pop(future)
                try:
                    result = future.result()
                except BrokenProcessPool:
                    result, pool = "its process was killed, perhaps for lack of memory", new_pool()
                idle.append(pool)
                yield index, result
    finally:
        if running:
            write_end.close()
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown()
        write_end.close()
