"""Detection of changes to the input files of `run --watch`."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from transportcli.casefile.load import table_paths
from transportcli.casefile.overrides import Overrides
from transportcli.jobs.batch import case_files
from transportcli.model.errors import CaseError

# Both are guesses, in seconds.
_SETTLING_TIME = 0.15  # an editor may save in several steps: move the old file, write a new one
_POLL_PERIOD = 1.0  # for changes that the system does not report, as on a network drive

Stamp = tuple[int, int, int] | None  # modification time, size and inode; None for a missing file


def _stamp(path: Path) -> Stamp:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino


class InputWatcher:
    """The cases of a command and their tables, as they were when this object was made.

    An event from the system only prompts a comparison with that state. So a file that is saved
    during a run is not missed, and other files in the same folders have no effect.
    """

    def __init__(self, paths: Sequence[Path], overrides: Overrides) -> None:
        self.paths = paths
        self.cases = self._cases()
        self.stamps = {case: _stamp(case) for case in self.cases}
        for case in self.cases:
            self.stamps |= {table: _stamp(table) for table in table_paths(case, overrides)}

    def _cases(self) -> list[Path]:
        cases = []
        for path in self.paths:
            with suppress(CaseError, OSError):  # An empty folder may get a case later.
                cases += case_files([path])
        return cases

    def ignore_writes_to(self, results: Iterable[Path]) -> None:
        """Accept the present state of the inputs that the run itself has written."""
        written = {path.resolve() for path in results}
        for path, stamp in self.stamps.items():
            if _stamp(path) != stamp and path.resolve() in written:
                self.stamps[path] = _stamp(path)

    def _changes(self) -> dict[Path, Stamp]:
        now = {path: _stamp(path) for path in (*self.stamps, *self._cases())}
        return {path: stamp for path, stamp in now.items() if stamp != self.stamps.get(path)}

    def _prompts(self) -> Iterator[object]:
        """Yield at once, and then whenever a file may have changed."""
        from watchfiles import watch

        yield None
        # The folders are watched, because saving by rename replaces the file itself.
        folders = {path.resolve().parent for path, stamp in self.stamps.items() if stamp}
        with suppress(OSError, RuntimeError):  # The system limits the number of watches.
            yield from watch(
                *folders,
                watch_filter=None,
                recursive=False,
                rust_timeout=int(1000 * _POLL_PERIOD),
                yield_on_timeout=True,
            )
        while True:
            time.sleep(_POLL_PERIOD)
            yield None

    def wait(self) -> list[Path]:
        """Block until some files have changed and are no longer being written, and return them."""
        changes: dict[Path, Stamp] = {}
        for _ in self._prompts():
            while (latest := self._changes()) != changes:
                changes = latest
                time.sleep(_SETTLING_TIME)
            if changes:
                break
        return list(changes)
