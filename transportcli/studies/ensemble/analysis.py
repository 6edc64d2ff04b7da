"""From the table of members to the statistics of an ensemble, with its three uncertainties.

The spread of the members comes from the parameters. The sampling error comes from their finite
number. The numerical error comes from the grid, and is estimated on a few representative members.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict

import numpy as np

from transportcli import notices
from transportcli.casefile.toml_parsing import Changes
from transportcli.formula.operations import Array
from transportcli.model.timing import SteadyTiming
from transportcli.notices import Notice
from transportcli.results.ensemble import (
    BAND_LEVELS,
    QUANTILES,
    AnswerStatistics,
    Band,
    Chance,
    EnsembleResult,
    EnsembleSummary,
    ExceedanceProbability,
    FailedMember,
    ProbabilityMap,
)
from transportcli.results.reported import number_at
from transportcli.results.serialisation import as_stored
from transportcli.results.units import units_of
from transportcli.simulation.regrid import doubled_resolution
from transportcli.studies.ensemble import statistics
from transportcli.studies.ensemble.members import Chunk, Tally
from transportcli.studies.ensemble.plan import EnsemblePlan, final_value_path
from transportcli.studies.ensemble.sensitivity import MainEffects
from transportcli.studies.ensemble.sobol import REPLICATES
from transportcli.studies.ensemble.statistics import Estimate

# These are judgements.
_MAX_FAILED = 0.05  # of the members: more could move the 5% and 95% quantiles anywhere
_SMALL_ERROR = 0.1  # of half the range between those quantiles
_HEAVY_TAIL = 1 / 3  # the share of one member in the variance
_NEAR = 0.025  # in probability: a member this near to a quantile may stand for it
_MAX_CHECKED = 12  # members that are run on other grids
# With fewer members, the interval of the 5% quantile usually reaches beyond the lowest member.
_MIN_MEMBERS = 128
_MEMBERS_PER_PARAMETER = 20  # for the sensitivities; a rule of thumb for regression
_MIN_FOR_TAIL = 64  # members from which a heavy tail can be recognised; a guess
_LISTED_FAILURES = 100
_ROUNDOFF = 1e-11  # relative: a smaller spread is no effect of the parameters
_UNKNOWN = Estimate(math.nan, math.nan)


class Analysis:
    """The analysis of a complete tally. Run `checks`, and pass their errors to `result`."""

    def __init__(self, plan: EnsemblePlan, tally: Tally) -> None:
        self._plan, self._tally = plan, tally
        self._good = np.delete(np.arange(len(tally.done)), list(tally.failures))
        self._groups = self._good % REPLICATES
        self._columns = {path: self._column(k, path) for k, path in enumerate(plan.paths)}
        self._checked: list[int] = []  # as indices into `_good`
        self._representatives: dict[tuple[str, str], int] = {}
        if plan.case.output.estimate is not False:
            self._choose_representatives()

    def _column(self, k: int, path: str) -> Array:
        """The results of the members, with an infinity where the threshold is not exceeded.

        The region or the period above the threshold is then empty. It begins after any other,
        and ends before any other, so its low end is +inf and its high end is -inf.
        """
        values = self._tally.numbers[self._good, k]
        is_far_end = ".above.extent." in path and path.endswith(".1")
        is_high_end = is_far_end or path.endswith(".last_above")
        return np.where(np.isnan(values), -np.inf if is_high_end else np.inf, values)

    def _choose_representatives(self) -> None:
        """Choose a member at each quantile of each answer, and one near each threshold."""
        plan, targets = self._plan, dict[tuple[str, str], float]()
        for path in plan.answers.values():
            targets |= {(path, key): level for key, level in QUANTILES.items()}
        for (_, name), peak in plan.exceedances.items() if self._good.size else ():
            for path in (peak, str(final_value_path(peak))):
                below = self._columns[path] <= plan.case.output.thresholds[name]
                targets[path, "threshold"] = float(below.mean())
        ranks = {path: statistics.ranks(values) for path, values in self._columns.items()}
        for (path, key), level in targets.items():
            if not (exists := np.isfinite(self._columns[path])).any():
                continue
            distances = np.where(exists, abs(ranks[path] - level), np.inf)
            best = min(self._checked, key=distances.__getitem__, default=None)
            is_near = best is not None and distances[best] <= distances.min() + _NEAR
            if best is None or (not is_near and len(self._checked) < _MAX_CHECKED):
                self._checked.append(best := int(distances.argmin()))
            self._representatives[path, key] = int(self._good[best])

    def checks(self) -> list[Chunk]:
        """The members whose error bars are needed."""
        values = self._plan.samples.values
        return [Chunk(m, values[m], True) for m in self._good[self._checked].reshape(-1, 1)]

    def result(self, errors: Mapping[int, Array]) -> EnsembleResult:
        """`errors` has the error bar of each path, for each member of `checks`."""
        plan, tally, samples, case = self._plan, self._tally, self._plan.samples, self._plan.case
        bars = {
            (path, key): float(errors[member][plan.paths.index(path)])
            for (path, key), member in self._representatives.items()
        }
        levels = samples.levels[self._good][:, samples.varied]
        effects = MainEffects(levels, self._groups, samples.independent)
        answers = {name: self._answer(path, effects, bars) for name, path in plan.answers.items()}
        exceedance: dict[str, dict[str, ExceedanceProbability]] = {}
        for (probe, name), path in plan.exceedances.items():
            level, final = case.output.thresholds[name], str(final_value_path(path))
            ever, at_end = (self._chance(of, level, bars) for of in (path, final))
            exceedance.setdefault(probe, {})[name] = ExceedanceProbability(
                **asdict(ever), threshold=level, at_end=at_end
            )
        failures = dict(sorted(tally.failures.items()))
        summary = EnsembleSummary(
            name=case.name,
            title=case.title,
            samples=len(tally.done),
            failed=len(failures),
            passed=len(failures) <= _MAX_FAILED * len(tally.done),
            seed=samples.seed,
            parameters=samples.names,
            fitted=samples.fitted,
            answers=answers,
            exceedance=exceedance,
            failures=[
                FailedMember(m, dict(zip(samples.names, samples.values[m], strict=True)), *why)
                for m, why in list(failures.items())[:_LISTED_FAILURES]
            ],
            member_warnings={code: count for code, (count, _) in sorted(tally.warnings.items())},
            warnings=[*samples.warnings, *self._member_warnings(), *self._warnings(answers)],
            notes=[*samples.notes, *self._notes()],
            units=units_of(case),
        )
        table = {name: np.full(len(tally.done), np.nan) for name in answers}
        for name, path in plan.answers.items():
            table[name][self._good] = self._columns[path]
        parameters = dict(zip(samples.names, samples.values.T, strict=True))
        return EnsembleResult(as_stored(summary), parameters, table, failures, *self._arrays())

    def _answer(
        self, path: str, effects: MainEffects, bars: Mapping[tuple[str, str], float]
    ) -> AnswerStatistics:
        values, groups, plan = self._columns[path], self._groups, self._plan
        missing = int(np.isinf(values).sum())
        moments = [_UNKNOWN] * 2
        if values.size and not missing:
            moments = [f(values, groups) for f in (statistics.mean, statistics.standard_deviation)]
        quantiles = {
            key: statistics.quantile(values, groups, level) if values.size else _UNKNOWN
            for key, level in QUANTILES.items()
        }
        errors = {
            key: bars.get((path, key), math.nan) if math.isfinite(quantile.value) else math.nan
            for key, quantile in quantiles.items()
        }
        explained = statistics.ranks(values) if missing else values
        shares, spreads = effects.indices(explained * _varies(explained))
        names = [plan.samples.names[k] for k in plan.samples.varied]
        numbers = {
            key + suffix: number
            for key, estimate in ({"mean": moments[0], "sd": moments[1]} | quantiles).items()
            for suffix, number in zip(("", "_error"), estimate, strict=True)
        }
        return AnswerStatistics(
            path,
            number_at(path, isinstance(plan.case.time, SteadyTiming)).unit_key,
            missing=missing,
            cut_short=self._cut_short(path),
            numerical_error=float(np.fmax.reduce(list(errors.values()))),
            numerical_errors=errors,
            sensitivity=dict(zip(names, shares, strict=True)),
            sensitivity_error=dict(zip(names, spreads, strict=True)),
            sensitivity_of="ranks" if missing else "values",
            **numbers,
        )

    def _cut_short(self, path: str) -> int:
        """The members that end at their peak, or that end above the threshold."""
        case, final = self._plan.case, final_value_path(path)
        if final is None or case.time.seeks_steady_state:
            return 0
        last = self._columns[final]
        if path.endswith(".peak"):
            return int(((last == self._columns[path]) & (last != 0)).sum())
        return int((last > case.output.thresholds[path.split(".")[-2]]).sum())

    def _chance(self, path: str, level: float, bars: Mapping[tuple[str, str], float]) -> Chance:
        bar = bars.get((path, "threshold"), math.nan)
        peaks, share = self._columns[path], len(self._good) / len(self._tally.done)
        if not peaks.size:
            return Chance(math.nan, (0.0, 1.0), math.nan, 0)
        above = np.isfinite(peaks) & (peaks > level)
        p, low, high = statistics.probability(above, self._groups)
        # These members could be on the other side of the threshold on a finer grid.
        near = abs(peaks - level) < bar
        shift = math.nan if math.isnan(bar) else max((near & above).mean(), (near & ~above).mean())
        interval = low * share, 1 - (1 - high) * share
        return Chance(p, interval, shift, int(above.sum()))

    def _arrays(self) -> tuple[list[Band], list[ProbabilityMap]]:
        runner, tally = self._plan.runner, self._tally
        members = self._good[self._good < len(tally.curves)]
        bands = [
            Band(*curve, np.quantile(tally.curves[members, k], BAND_LEVELS, axis=0, method="hazen"))
            for k, curve in enumerate(runner.curves if members.size else ())
        ]
        maps = [
            ProbabilityMap(name, at_end, np.where(counted, above / np.maximum(counted, 1), np.nan))
            for (name, at_end), above, counted in zip(runner.maps, *tally.counts, strict=True)
        ]
        return bands, maps

    def _overrides(self, member: int) -> Changes:
        return self._plan.parameters.changes(self._plan.samples.values[member].tolist())

    def _member_warnings(self) -> Iterator[Notice]:
        tally, count = self._tally, len(self._tally.done)
        if tally.failures:
            first = min(tally.failures)
            reason, overrides = tally.failures[first][1], self._overrides(first)
            yield notices.ensemble.members_failed(len(tally.failures), count, reason, overrides)
        of_case = self._plan.case.measurements.notes  # These do not depend on the parameters.
        yield from of_case
        for code, (members, first) in sorted(tally.warnings.items()):
            if code not in (note.code for note in of_case):
                yield notices.ensemble.members_warned(members, count, code, self._overrides(first))

    def _warnings(self, answers: Mapping[str, AnswerStatistics]) -> Iterator[Notice]:
        needed = max(_MIN_MEMBERS, _MEMBERS_PER_PARAMETER * len(self._plan.samples.varied))
        if 0 < len(self._good) < needed:
            enough = needed * len(self._tally.done) // len(self._good)
            yield notices.ensemble.few_samples(len(self._good), 1 << (enough - 1).bit_length())
        large, unknown = {}, []
        for name, answer in answers.items() if self._checked else ():
            values = self._columns[answer.path]
            if not _varies(values := values[np.isfinite(values)]):
                continue
            low, high = np.quantile(values, [0.05, 0.95])
            spread = (high - low) / 2 or values.std()
            if answer.numerical_error > _SMALL_ERROR * spread:
                large[name] = answer.numerical_error / spread
            elif any(
                math.isnan(error) and math.isfinite(answer.quantile(key)[0])
                for key, error in answer.numerical_errors.items()
            ):
                unknown.append(name)
        finer = doubled_resolution(self._plan.setup.mode)
        if large:
            yield notices.ensemble.grid_error_not_small([*large], max(large.values()), finer)
        if unknown:
            yield notices.ensemble.grid_error_unknown(unknown, finer)

    def _notes(self) -> Iterator[Notice]:
        heavy = []
        for name, path in self._plan.answers.items():
            values = self._columns[path]
            if len(values) >= _MIN_FOR_TAIL and np.isfinite(values).all() and _varies(values):
                squares = ((values - values.mean()) / np.ptp(values)) ** 2
                heavy += [name] * bool(squares.max() > _HEAVY_TAIL * squares.sum())
        if heavy:
            yield notices.ensemble.heavy_tail(heavy)


def _varies(values: Array) -> bool:
    return bool(values.size and np.ptp(values) > _ROUNDOFF * abs(values).max())
