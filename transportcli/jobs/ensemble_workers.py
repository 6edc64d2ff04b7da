"""The chunks of an ensemble, run in this process, on local processes or on a Dask cluster."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from transportcli.jobs.interrupts import InterruptGuard
from transportcli.studies.ensemble.members import Chunk, ChunkResult, MemberRunner

_ATTEMPTS = 3  # for a chunk whose worker dies
_CACHE = threading.local()  # A Dask worker may have several threads, and each needs its own arrays.


class WorkersLostError(RuntimeError):
    """Some chunks could not be run, even after several attempts."""


def _work(packed: bytes, chunk: Chunk, stop: InterruptGuard) -> ChunkResult | None:
    """Run a chunk on a worker, which sets up the case only once. None means an interruption."""
    if getattr(_CACHE, "packed", None) != packed:
        _CACHE.runner, _CACHE.packed = pickle.loads(packed), packed
    runner: MemberRunner = _CACHE.runner
    try:
        return runner.run(chunk, stop.check)
    except KeyboardInterrupt:
        return None


@dataclass
class Workers(ExitStack):
    """Where the chunks run. Entering the context connects to the scheduler, if there is one."""

    jobs: int = 1
    scheduler: str | None = None
    stop: InterruptGuard = field(default_factory=InterruptGuard)
    note: Callable[[str], object] = lambda _: None
    warn: Callable[[str], object] = lambda _: None

    def __post_init__(self) -> None:
        super().__init__()
        self._client: Any = None

    def __enter__(self) -> Workers:
        if self.scheduler:
            from transportcli.jobs.cluster import connected

            self._client = self.enter_context(connected(self.scheduler, self.warn))
        return self

    def run(
        self, runner: MemberRunner, chunks: Sequence[Chunk], here: bool = False
    ) -> Iterator[ChunkResult]:
        """Yield the results as they finish. Raises KeyboardInterrupt if a stop is requested."""
        if here or not chunks or (self.jobs == 1 and not self.scheduler):
            for chunk in chunks:
                self.stop.check()
                yield runner.run(chunk, self.stop.check)
            return
        work, error = partial(_work, pickle.dumps(runner)), None
        for _ in range(_ATTEMPTS):
            pending = dict(enumerate(chunks))
            for index, result in self._map(work, chunks):
                if isinstance(result, ChunkResult):
                    del pending[index]
                    yield result
                else:
                    error = result
            self.stop.check()
            if not (chunks := list(pending.values())):
                return
        raise WorkersLostError(
            f"{sum(len(chunk.members) for chunk in chunks)} members could not be run, starting "
            f"with member {chunks[0].members[0]}: {error}. The others are kept for --resume."
        )

    def _map(
        self, work: Callable[[Chunk, InterruptGuard], ChunkResult | None], chunks: Sequence[Chunk]
    ) -> Iterator[tuple[int, ChunkResult | str | None]]:
        if self._client:
            from transportcli.jobs.cluster import map_on_cluster

            tasks = [partial(work, chunk, InterruptGuard()) for chunk in chunks]
            return map_on_cluster(tasks, self._client, self.stop, self.note, self.warn)
        from transportcli.jobs.processes import map_on_processes

        return map_on_processes([partial(work, chunk) for chunk in chunks], self.jobs, self.stop)
