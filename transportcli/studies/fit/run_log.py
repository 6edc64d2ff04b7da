"""The outcomes of a fit's finished runs, for `fit --resume`.

The optimiser is deterministic. So a resumed fit starts again from its first guess, takes each run
that is in the log from there, and arrives at the state in which it was stopped.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from transportcli.results.observations import SeriesResiduals

Outcome = Sequence[SeriesResiduals] | str  # the computed values, or why the run failed


class RunLog:
    """A file with one line of JSON for each run. JSON keeps every digit of a float."""

    def __init__(self, file: IO[bytes]) -> None:
        """Read the file from its position, and cut it at the first line that is not whole."""
        self._file, self._earlier = file, dict[str, Outcome]()
        end = file.tell()
        while (line := file.readline()).endswith(b"\n"):
            try:
                key, stored = json.loads(line)
                self._earlier[key] = stored if isinstance(stored, str) else [*map(_read, stored)]
            except (ValueError, TypeError, KeyError):
                break
            end += len(line)
        file.seek(end)
        file.truncate()

    def __len__(self) -> int:
        return len(self._earlier)

    def find(self, key: str) -> Outcome | None:
        return self._earlier.get(key)

    def add(self, key: str, outcome: Outcome, curves: bool = False) -> None:
        """The plotted curves are long, so they are stored only on request."""
        stored: object = outcome
        if not isinstance(outcome, str):
            stored = [s._asdict() | ({} if curves else {"curve": ([], [])}) for s in outcome]
        self._file.write(json.dumps([key, stored], default=np.ndarray.tolist).encode() + b"\n")
        self._file.flush()


def _read(stored: dict[str, Any]) -> SeriesResiduals:
    for name in ("points", "values", "sigma", "computed"):
        stored[name] = None if stored[name] is None else np.array(stored[name], float)
    stored["curve"] = tuple(np.array(part, float) for part in stored["curve"])
    stored["at"] = stored["at"] and tuple(stored["at"])
    return SeriesResiduals(**stored)
