"""State buffers, the kernels that act on them, and the engine that runs those kernels."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from itertools import chain

from transportcli.formula.operations import Array
from transportcli.kernels.arrays import PaddedArrays
from transportcli.kernels.backend import Backend
from transportcli.kernels.ir import Box, Kernel, StageList, StageParameters
from transportcli.kernels.sampling import SamplePoint, Sampler


class Workspace:
    """Collects the kernels and buffers of a run. `compile` then builds one engine for them all."""

    def __init__(self, store: PaddedArrays) -> None:
        self.store = store
        self.current = 0  # the buffer that holds the state
        self.buffers = 2
        self.kernels: dict[Hashable, tuple[int, Kernel]] = {}
        self._windows: list[Box] = []
        self._compiled_for: Hashable = None
        self.seconds = self._runs = 0.0  # the estimated time of so many kernel runs

    def kernel(self, key: Hashable, build: Callable[[], Kernel], window: Box | None = None) -> int:
        """The engine's index for a kernel, which is built only once for each key.

        It updates only the points of the `window`, which is by default the whole grid.
        """
        if key not in self.kernels:
            self.kernels[key] = len(self.kernels), build()
            self._windows.append(window or self.store.box)
        return self.kernels[key][0]

    def compile(self, backend: Backend, taps: Sequence[SamplePoint], runs: float) -> None:
        """Create the engine. `taps` are the points to sample; `runs` estimates the kernel runs."""
        wanted = backend, tuple(taps), len(self.kernels), self.buffers
        if wanted == self._compiled_for:
            self.seconds, self._runs = self.seconds * runs / self._runs, runs
            return
        self._compiled_for, self._runs = wanted, runs
        self.taps, self._sampler = taps, Sampler(self.store, taps)
        self.store.ensure_buffers(self.buffers)
        kernels = [kernel for _, kernel in self.kernels.values()]
        self.engine, self.seconds = backend.engine(self.store, kernels, taps, runs, self._windows)

    def clear(self) -> None:
        """Set every array but the coefficients to 0, as it was before the first run."""
        self.current = 0
        written = (array for ref, array in self.store.arrays.items() if ref.kind != "data")
        for array in chain(written, *self.store.buffers):
            array.fill(0)

    @property
    def state(self) -> list[Array]:
        return self.store.state(self.current)

    def free(self) -> list[int]:
        """The buffers that a step may overwrite."""
        return [buffer for buffer in range(self.buffers) if buffer != self.current]

    def run_in_place(self, kernel: int, buffer: int, time: float, dt: float) -> None:
        """Run a kernel with one buffer as its src, base and dst."""
        stage = StageParameters(t=time, dt=dt)
        self.engine.run(StageList.single(kernel, buffer, buffer, buffer, stage))

    def tapped(self, state: Sequence[Array] | None = None) -> Array:
        """The values at the sample points, in `state` or else in the current state."""
        return self._sampler.read(state or self.state)
