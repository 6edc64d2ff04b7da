"""Time series that arrive in blocks, and their reductions to single numbers.

A reduction sees every sample, although the stored series may be thinned.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from transportcli.formula.operations import Array
from transportcli.timestepping.diagnostic import INSIDE_STEP, Checkpointed, StepBlock

MAX_ROWS = 20_000  # a judgement: more than a plot can show, and easy for a spreadsheet


class TimeSeries(Checkpointed):
    """Values at every `stride`-th step and at the last. The stride doubles to bound the memory."""

    saved = ("rows", "last", "stride")

    def __init__(self, prefix: str, names: Sequence[str]) -> None:
        self.prefix, self._names = prefix, ["t", *names]
        self.rows = np.empty((0, len(self._names)))
        self.last = np.zeros((1, len(self._names)))
        self.stride = np.ones(1)

    def add(self, block: StepBlock, values: Array) -> None:
        """`values` has a row for each row of the block, and a column for each name."""
        rows = np.column_stack([block.times, values])
        kept = (block.steps != INSIDE_STEP) & (block.steps % int(self.stride[0]) == 0)
        self.rows, self.last = np.concatenate([self.rows, rows[kept]]), rows[-1:]
        while len(self.rows) > MAX_ROWS:
            self.rows, self.stride = self.rows[::2], 2 * self.stride

    def columns(self) -> dict[str, Array]:
        ended = self.rows[-1, 0] == self.last[0, 0]
        rows = self.rows if ended else np.concatenate([self.rows, self.last])
        return dict(zip(self._names, rows.T, strict=True))


class RunningMaximum(Checkpointed):
    """The reduction of each column to its largest value, and the first time at which it occurs."""

    saved = ("peaks",)

    def __init__(self, prefix: str, columns: int) -> None:
        self.prefix = prefix
        self.peaks = np.array([[-np.inf], [0.0]]) * np.ones(columns)  # the values, then the times

    def add(self, block: StepBlock, values: Array) -> None:
        peaks = np.array([values.max(axis=0), block.times[values.argmax(axis=0)]])
        self.peaks = np.where(peaks[0] > self.peaks[0], peaks, self.peaks)
