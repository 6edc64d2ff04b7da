"""The planned time steps of a run, as a few segments of equal steps."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from transportcli.frozen import frozen
from transportcli.schemes.fluxes import Scheme
from transportcli.schemes.integrators import Integrator
from transportcli.spatial.grid_problem import GridProblem
from transportcli.stability.assessment import StabilityReport
from transportcli.stability.method import Method

if TYPE_CHECKING:
    from transportcli.spatial.semidiscretization import Semidiscretization

SLIVER = 1e-9  # a heuristic: times that differ by this fraction of a step are equal


class UniformSteps(NamedTuple):
    """A segment of equal steps. `end` is stored so that the last step reaches it exactly."""

    start: float
    dt: float
    steps: int
    end: float

    def time(self, step: int) -> float:
        return self.end if step == self.steps else self.start + step * self.dt


@frozen
class StepSchedule:
    """The planned steps of a method. This is the part of a time mode that a solver reads."""

    method: Method
    problem: GridProblem  # with the forcing that falls between fixed steps replaced by its mean
    dt: float  # the longest step; 0 if there are no steps
    segments: tuple[UniformSteps, ...]
    stability: StabilityReport
    system: Semidiscretization | None = None  # if the run is not to build its own

    least_solves: ClassVar[int] = 1  # the fewest solves that one factorisation will serve

    @property
    def scheme(self) -> Scheme:
        return self.method.scheme

    @property
    def integrator(self) -> Integrator:
        return self.method.integrator

    @property
    def steps(self) -> int:
        return sum(segment.steps for segment in self.segments)

    @property
    def chooses_dt(self) -> bool:
        """True if the case leaves the step open, so that it may be changed during the run."""
        time = self.problem.time
        return time.dt is None and time.cfl is None

    @property
    def stable(self) -> bool:
        """True if the steps are stable for the initial state, even if later states may not be."""
        return self.stability.stable or self.stability.provisional

    @property
    def solved_problem(self) -> GridProblem:
        """The problem that is discretised, which may be simpler but has the same solution."""
        return self.problem


def in_steps(duration: float, dt: float) -> float:
    """The ratio duration/dt, rounded to an integer if it differs from one only by round-off."""
    ratio = duration / dt
    whole = round(ratio)
    return whole if abs(ratio - whole) <= SLIVER * max(1, 1e-2 * whole) else ratio


def fixed_steps(dt: float, end: float) -> list[UniformSteps]:
    """Steps of exactly dt, and a shorter last one if they do not fit."""
    ratio = in_steps(end, dt)
    whole = math.floor(ratio)
    if whole and whole == ratio:
        return [UniformSteps(0.0, dt, whole, end)]
    last = UniformSteps(whole * dt, end - whole * dt, 1, end)
    return [UniformSteps(0.0, dt, whole, last.start), last] if whole else [last]


def fitted_steps(dt: float, breakpoints: Sequence[float], halvings: int = 0) -> list[UniformSteps]:
    """Steps of at most dt that land on each breakpoint, and restart there at dt/2^halvings."""
    segments: list[UniformSteps] = []
    for start, end in pairwise(breakpoints):
        steps = max(1, math.ceil((end - start) / dt * (1 - SLIVER)))
        size = (end - start) / steps
        if halvings and steps > 2:
            segments += _graded_steps(start, size, halvings)
            start, steps = segments[-1].end, steps - 2
        segments.append(UniformSteps(start, size, steps, end))
    return segments


def _graded_steps(start: float, dt: float, halvings: int) -> Iterator[UniformSteps]:
    """Steps that double in length and cover 2 dt, to resolve the fast decay after a jump."""
    small = dt / 2**halvings
    yield UniformSteps(start, small, 4, start + 4 * small)
    for size in (small * 2**k for k in range(1, halvings)):
        yield UniformSteps(start + 2 * size, size, 2, start + 4 * size)
