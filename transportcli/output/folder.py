"""A results folder, whose files change all together or not at all.

New files are written in a hidden draft folder. Publishing takes the old files away, then moves the
new ones in, so that the two are never side by side; if it is cut short, the next visit ends it.
A JSON record lists the files that are ours, and no other file is ever replaced or removed.
"""

from __future__ import annotations

import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from transportcli.case.errors import CaseError, Mistake

_LOCK, _JOURNAL = "lock", "publishing.json"


def to_json(document: Any) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def read_json(path: Path) -> dict[str, Any]:
    """The object in a file, or an empty one if there is none to read."""
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return document if isinstance(document, dict) else {}


@contextmanager
def whole(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes its name only once it is all on disk."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Folder:
    def __init__(self, path: Path, record: str) -> None:
        """`record` names the JSON file of one command. Commands can share a folder."""
        self.path, self.record = path, f"{record}.json"
        self.draft = path / f".unfinished-{record}"
        self.keep_draft = False

    def refusal(self, cause: str) -> CaseError:
        return CaseError(str(self.path), [Mistake("--out", cause)])

    def recorded(self) -> dict[str, Any]:
        return read_json(self.path / self.record)

    def ours(self) -> list[str]:
        names = self.recorded().get("files")
        names = names if isinstance(names, list) else []
        return [name for name in names if isinstance(name, str) and Path(name).name == name]

    def check(self, names: Iterable[str]) -> None:
        """Refuse, before any work, a folder that cannot take these files."""
        try:
            nearest = next(path for path in (self.path, *self.path.parents) if path.exists())
            if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
                raise self.refusal(f"{nearest} is not a folder that can be written; choose another")
            if (self.draft / _JOURNAL).exists():
                with self.opened():
                    pass
            ours = self.ours()
            foreign = [
                n for n in (self.record, *names) if n not in ours and (self.path / n).exists()
            ]
        except OSError as error:
            raise self._unwritable(error) from None
        if foreign:
            raise self.refusal(
                f"it holds a {foreign[0]} that transportcli did not write; "
                "move that file, or choose another folder"
            )

    def _unwritable(self, error: OSError) -> CaseError:
        return self.refusal(f"the folder cannot be written ({error.strerror}); choose another")

    @contextmanager
    def opened(self) -> Iterator[Path]:
        """The draft folder, for this process alone. It is removed after, unless `keep_draft`."""
        try:
            self.draft.mkdir(parents=True, exist_ok=True)
            lock = (self.draft / _LOCK).open("a")
        except OSError as error:
            raise self._unwritable(error) from None
        with lock:
            if not _take(lock):
                raise self.refusal("another run is writing there; wait, or choose another folder")
            try:
                self._finish_publishing()
                yield self.draft
            finally:
                done = not self.keep_draft and not (self.draft / _JOURNAL).exists()
                if done:
                    self.clear()
        if done:
            shutil.rmtree(self.draft, ignore_errors=True)
            with suppress(OSError):
                self.path.rmdir()

    def clear(self, keeping: Sequence[str] = ()) -> None:
        for path in self.draft.iterdir():
            if path.name not in (_LOCK, _JOURNAL, *keeping):
                path.unlink()

    def publish(self, names: Sequence[str], record: dict[str, Any]) -> None:
        """Replace the earlier files by these drafts. `record` gains the list of them."""
        self.check(names)
        record["files"] = [*names, self.record]
        (self.draft / self.record).write_text(to_json(record), encoding="utf-8")
        with whole(self.draft / _JOURNAL) as file:
            file.write(to_json({"old": self.ours()[::-1], "new": record["files"]}).encode())
        self._finish_publishing()

    def _finish_publishing(self) -> None:
        journal = read_json(self.draft / _JOURNAL)
        drafts = [self.draft / name for name in journal.get("new", ())]
        if all(path.exists() for path in drafts):
            for name in journal.get("old", ()):
                if (self.path / name).is_file():
                    (self.path / name).replace(self.draft / f"old-{name}")
        for path in filter(Path.exists, drafts):
            path.replace(self.path / path.name)
        (self.draft / _JOURNAL).unlink(missing_ok=True)


def _take(lock: IO[str]) -> bool:
    """Lock a file until it is closed, or its process dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass  # Some network file systems have no locks.
    return True
