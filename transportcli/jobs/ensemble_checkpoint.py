"""The checkpoint of an ensemble: two files, however many members it has.

Each finished chunk is appended to a log. A small file is then replaced atomically. It holds the
summed counts of the maps, with the length and the checksum of the log that they belong to. So a
kill at any moment loses only the chunks in progress, and counts no chunk twice.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path

import numpy as np

from transportcli.io.formats import UNREADABLE
from transportcli.results.summary import FORMAT
from transportcli.studies.ensemble.members import ChunkResult, Tally

Identity = Mapping[str, object]  # what decides the results, by its name in a message


class EnsembleCheckpoint:
    def __init__(self, folder: Path, identity: Identity) -> None:
        self._log, self._state = folder / "chunks.log", folder / "state.bin"
        self._identity, self._length, self._checksum = identity, 0, 0

    @property
    def exists(self) -> bool:
        return self._state.exists()

    def save(self, result: ChunkResult, tally: Tally) -> None:
        """Record a chunk that has just been added to `tally`."""
        record = BytesIO()
        record.write(json.dumps([[*result.failures.items()], result.warnings]).encode() + b"\n")
        for array in (result.members, result.numbers, result.curves):
            np.save(record, array)
        with self._log.open("r+b" if self._length else "wb") as log:
            log.seek(self._length)
            self._length += log.write(record.getvalue())
        self._checksum = zlib.crc32(record.getvalue(), self._checksum)
        checksum = zlib.crc32(tally.counts.tobytes(), self._checksum)
        partial = self._state.with_suffix(".partial")
        with partial.open("wb") as file:  # The checksum reveals a power cut, so there is no sync.
            header = [FORMAT, self._identity, self._length, checksum]
            file.write(json.dumps(header).encode() + b"\n")
            np.save(file, tally.counts)
        partial.replace(self._state)

    def differences(self) -> list[str]:
        """The parts of the identity in which the stored ensemble differs from this one."""
        try:
            with self._state.open("rb") as file:
                stored = dict(json.loads(file.readline())[1])
        except (*UNREADABLE, TypeError):
            return []
        return [name for name, value in self._identity.items() if stored.get(name) != value]

    def restore(self, tally: Tally) -> bool:
        """Add the stored chunks to an empty tally. Return False if the files are damaged."""
        try:
            with self._state.open("rb") as file:
                version, _, length, checksum = json.loads(file.readline())
                counts = np.load(file)
            with self._log.open("rb") as file:
                data = file.read(length)
        except (*UNREADABLE, TypeError):
            return False
        if version != FORMAT or zlib.crc32(counts.tobytes(), zlib.crc32(data)) != checksum:
            return False
        log, nothing = BytesIO(data), np.zeros_like(counts)
        while line := log.readline():
            (failures, warnings), arrays = json.loads(line), [np.load(log) for _ in range(3)]
            failed = {member: (kind, reason) for member, (kind, reason) in failures}
            tally.add(ChunkResult(arrays[0], arrays[1], arrays[2], nothing, failed, warnings))
        tally.counts += counts
        self._length, self._checksum = length, zlib.crc32(data)
        return True
