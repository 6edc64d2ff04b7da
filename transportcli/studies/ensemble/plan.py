"""The plan of an ensemble: its samples, the numbers that it collects, and its chunks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from transportcli.casefile.overrides import changed
from transportcli.kernels.backend import Backend
from transportcli.model import limits
from transportcli.model.case import Case
from transportcli.model.errors import Invalid
from transportcli.model.timing import SteadyTiming
from transportcli.results.fit import FitSummary
from transportcli.simulation.setup import make_setup
from transportcli.studies.ensemble.members import Chunk, MemberRunner, Tally, curves_of, maps_of
from transportcli.studies.ensemble.sampling import draw
from transportcli.studies.evaluation import Evaluator

# Several chunks let a small ensemble be shared out, but tiny ones cannot share their time steps.
_MIN_CHUNKS, _MIN_SIZE = 8, 64
_MAX_FIELD_VALUES = 4_000_000  # in the fields of one chunk, which are all in memory at once
_GB_PER_NUMBER = 32e-9  # 8 bytes in the table, and three working copies


class EnsemblePlan:
    """Raises CaseError on bad input, before any member has run."""

    def __init__(
        self,
        case: Case,
        count: int,
        seed: int,
        fit: FitSummary | None = None,
        backend: Backend | None = None,
        arrays: bool = False,
    ) -> None:
        """With `arrays`, the members also supply the bands and the probability maps."""
        self.case, self.fit, self.samples = case, fit, draw(case, count, seed, fit)
        # Some mistakes in a case, and an end time that follows from the steps, show only here.
        self.setup = make_setup(case)
        self.answers = dict(case.output.answers) or {path: path for path in _leading_paths(case)}
        thresholds, probes = case.output.thresholds, case.output.probes
        self.exceedances = {
            (probe, name): f"probes.{probe}.{name}.peak" for probe in probes for name in thresholds
        }
        wanted = [*self.answers.values(), *self.exceedances.values()]
        finals = filter(None, map(final_value_path, wanted))
        self.paths = tuple(dict.fromkeys([*wanted, *finals]))
        try:
            size = _GB_PER_NUMBER * count * (len(self.paths) + len(self.samples.names))
            limits.MEMORY.check(size, "the memory for the table of members")
        except Invalid as error:
            raise case.origin.error("--samples", str(error)) from None
        curves = curves_of(self.setup.case, self.paths) if arrays else []
        maps = maps_of(case) if arrays else []
        evaluator = Evaluator(
            changed(case.source, {"uncertain": None}),
            self.samples.names,
            backend or Backend(),
            self.paths,
            series=any(curve.probe for curve in curves),
            fields=bool(maps) or any(curve.probe is None for curve in curves),
        )
        self.runner, self.parameters = MemberRunner(evaluator, curves, maps), evaluator.parameters
        values = case.grid.size * len(case.result_names) * evaluator.fields
        most = min(max(count // _MIN_CHUNKS, _MIN_SIZE), _MAX_FIELD_VALUES // max(values, 1))
        self.chunk_size = min(evaluator.chunk_size, 1 << max(most.bit_length() - 1, 0))

    def chunks(self, tally: Tally) -> list[Chunk]:
        """The chunks that have still to run. They do not depend on the workers."""
        blocks = np.split(
            np.arange(len(tally.done)), range(self.chunk_size, len(tally.done), self.chunk_size)
        )
        pending = (block[~tally.done[block]] for block in blocks)
        return [Chunk(members, self.samples.values[members]) for members in pending if members.size]


def final_value_path(path: str) -> str | None:
    """The path of the final value at a probe, if it tells whether the run cut this answer short."""
    series, _, key = path.rpartition(".")
    depends = path.startswith("probes.") and not series.endswith(".means")
    return f"{series}.final" if depends and key in ("peak", "last_above", "time_above") else None


def _leading_paths(case: Case) -> Iterator[str]:
    """The results that lead the summary of a run, for a case that names no answers."""
    output, steady = case.output, isinstance(case.time, SteadyTiming)
    fields = [field.name for field in case.fields]
    for probe in output.probes:
        for name in dict.fromkeys([*output.thresholds, *fields, *output.derived]):
            keys = ["final" if steady or case.grid.well_mixed else "peak"]
            keys += ["first_above"] * (name in output.thresholds and not steady)
            keys += [f"means.{window}" for window in output.means]
            yield from (f"probes.{probe}.{name}.{key}" for key in keys)
    for section in output.sections:
        key = "final_rate" if steady else "load"
        yield from (f"sections.{section}.{name}.{key}" for name in fields)
    yield from (f"totals.{name}" for name in output.totals)
    for name in () if output.probes or output.sections else fields:
        keys = ["max", "mass", *["above.size"] * (name in output.thresholds)]
        yield from (f"fields.{name}.{key}" for key in keys)
