"""The tables for batches and comparisons of runs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from transportcli.model.plot_options import PlotOptions
from transportcli.report.text.answers import format_answers
from transportcli.report.text.blocks import Block, Line, Table
from transportcli.report.text.summary import verdict_word
from transportcli.report.wording import (
    counted,
    norm_label,
    number,
    peak_upper_bound,
    rate_unit,
    reference_text,
    with_error,
    with_unit,
)
from transportcli.results.batch import BatchRow, RunOutcome
from transportcli.results.summary import (
    NORMS,
    FieldSummary,
    PeakError,
    ProbeSummaries,
    ProbeSummary,
    RunSummary,
)

_MAX_PEAKS = 40  # runs times probes; a batch with more has no table of peaks
_GOOD_STATES = ("stable", "steady")
_PEAK_MARKS = {
    "*": "a peak at the end of the run, so a higher value may come later",
    "?": "a value whose error is unknown",
}


def failures(run: RunOutcome) -> list[str]:
    """The missed expectations of a run, or the error that stopped it."""
    if isinstance(run, RunSummary):
        return [f"expect.{text}" for text in run.expect.missed]
    return [run.error] if run.error else []


def state(run: RunOutcome) -> str:
    """How a run ended, in a word or two."""
    if not isinstance(run, RunSummary) or run.status == "interrupted":
        return run.status
    if run.status == "blew-up":
        return "not solved" if run.unsolved or run.steady_solve else "blew up"
    return "steady" if run.status == "steady" and run.sound else verdict_word(run.stability).lower()


def tally(runs: Sequence[RunOutcome]) -> Line:
    """How many runs were unstable or did not finish, and how many passed."""
    states = [state(run) for run in runs]
    unstable = states.count("unstable") + states.count("blew up")
    counts = {
        "stable": sum(map(states.count, _GOOD_STATES)),
        "unstable" + f" ({states.count('blew up')} blew up)" * ("blew up" in states): unstable,
        "possibly unstable": states.count("may be unstable"),
    }
    counts |= {word: states.count(word) for word in ("not solved", "failed", "interrupted")}
    parts = ", ".join(f"{count} {word}" for word, count in counts.items() if count)
    text = f"{counted(len(runs), 'run')}: {parts}."
    passed, unusable = sum(run.passed for run in runs), len(runs) - counts["stable"]
    if any(run.passed and state(run) not in _GOOD_STATES for run in runs):
        # With allow_unstable such a run passes, but a count of passes would hide what happened.
        missed = sum(not run.passed and state(run) in _GOOD_STATES for run in runs)
        text += f" {unusable} of {len(runs)} cannot be trusted"
        return Line(text + f", and {missed} more did not pass" * bool(missed) + ".", "bad")
    return Line(f"{text} {passed} of {len(runs)} passed.", "bad" if passed < len(runs) else "good")


def _meaning_of_passed(runs: Sequence[RunSummary]) -> Line:
    """Say what was tested, naming only the conditions that apply to these runs."""
    tests = ["met the expectations in [expect]"] * any(run.expect.checked for run in runs)
    tests += ["met --tolerance"] * any(run.tolerance for run in runs)
    tests.append("was stable")
    caveat = "" if any(run.tolerance for run in runs) else " It does not mean that it is accurate."
    if any(run.passed and not run.sound for run in runs):
        caveat += ' "Allowed" marks a run that would fail without allow_unstable = true.'
    return Line(f'"Passed" means only that a run {", and ".join(tests)}.{caveat}')


def _error_cell(field: FieldSummary, name: str, norm: str, options: PlotOptions) -> str:
    """An error for a table cell: "~" marks an estimate, and "?" an unreliable estimate."""
    key = f"{name}_{norm}"
    if field.error or not field.estimate:
        return options.number(key, field.error.norm(norm) if field.error else None, 3)
    return (
        f"~{options.number(key, field.estimate.norm(norm), 2)}" if field.estimate.reliable else "?"
    )


def _footnote(runs: Sequence[RunSummary]) -> Iterator[Line]:
    """The footnote that explains the marks of `_error_cell`, if a table has any."""
    if any(field.estimate and not field.error for run in runs for field in run.fields.values()):
        origin = "shorter steps" if all(run.scheme.well_mixed for run in runs) else "other grids"
        yield Line(f"~ marks an error estimated from {origin}, and ? an unknown error.")


def _first_units(run: RunSummary) -> tuple[str, str]:
    """The units of the first field and of its L1 norm."""
    name, options = next(iter(run.fields)), PlotOptions(run.units)
    return options.unit(name), options.unit(f"{name}_l1")


def _batch_numbers(run: RunSummary, with_units: bool) -> list[str]:
    """The Courant number, and the maximum and L1 error of the first field."""
    (name, field), options = next(iter(run.fields.items())), PlotOptions(run.units)
    sizes = [options.number(name, field.max, 3), _error_cell(field, name, "l1", options)]
    if with_units:
        pairs = zip(sizes, _first_units(run), strict=True)
        sizes = [f"{size} {unit * (size not in '-?')}".rstrip() for size, unit in pairs]
    return [number(None if run.steady_solve else run.stability.courant, 3), *sizes]


def format_batch(members: Sequence[BatchRow], links: Sequence[str] = ()) -> Iterator[Block]:
    """A table with a row for each run, showing its first field, and the count of the outcomes."""
    runs = [member.run for member in members]
    finished = [run for run in runs if isinstance(run, RunSummary)]
    yield from format_answers("run", [(run.name, run) for run in finished])
    units, rows = set(map(_first_units, finished)), []
    # Without advection or time steps, the Courant number has no column.
    skip = 0 if any(run.stability.courant and not run.steady_solve for run in finished) else 1
    for run in runs:
        cells = _batch_numbers(run, len(units) > 1) if isinstance(run, RunSummary) else ["-"] * 3
        passed = "NO" if not run.passed else "yes" if state(run) in _GOOD_STATES else "allowed"
        cells = [run.name, state(run), *cells[skip:], passed]
        rows.append((cells, not run.passed or state(run) not in _GOOD_STATES))
    shared = next(iter(units)) if len(units) == 1 else ("", "")
    mixed = finished and all(run.scheme.well_mixed for run in finished)
    words = ("last value", "error") if mixed else ("max", "L1 error")
    headers = ["Courant", *map(with_unit, words, shared)]
    yield Table(["run", "outcome", *headers[skip:], "passed"], rows, 2, links)
    if any(len(run.fields) > 1 for run in finished):
        names = {next(iter(run.fields)) for run in finished}
        which = names.pop() if len(names) == 1 else "the first field of each case"
        yield Line(f"The {words[0]} and the error are those of {which}.")
    yield from _footnote(finished)
    if len(units) == 1 and len(finished) == len(runs):
        first = finished[0]
        alike = all(
            run.probes.keys() == first.probes.keys() and run.units == first.units
            for run in finished
        )
        if alike and len(runs) * len(first.probes) <= _MAX_PEAKS:
            probes = [ProbedRun.of(run.name, run) for run in finished]
            steady = all(run.steady_solve for run in finished)
            yield from format_peaks("run", probes, PlotOptions(first.units), steady)
    yield Line("")
    yield tally(runs)
    yield _meaning_of_passed(finished)


def format_comparison(
    runs: Sequence[RunSummary],
    options: PlotOptions,
    labels: Sequence[str] = (),
    heading: str = "scheme",
) -> Iterator[Block]:
    """Tables of the errors, extremes and cost of several runs, for each common field."""
    labels = labels or [run.scheme.label for run in runs]
    steady = all(run.steady_solve for run in runs)
    ends = [
        "steady state" if r.steady_solve else f"t = {options.amount('t', r.time, 6)}" for r in runs
    ]
    if len({end for end, run in zip(ends, runs, strict=True) if run.status != "blew-up"}) > 1:
        yield Line("These runs end at different times. Each row holds for its own time.", "warning")
        labels = [f"{label}, {end}" for label, end in zip(labels, ends, strict=True)]
    yield from format_answers(heading, list(zip(labels, runs, strict=True)))
    for name in (name for name in runs[0].fields if all(name in run.fields for run in runs)):
        fields = [run.fields[name] for run in runs]
        references = [field.error.reference for field in fields if field.error]
        yield Line("")
        yield Line(
            f"{name}, compared with {reference_text(references[0])}"
            if references
            else f"{name} (no exact solution is known)",
            "title",
        )
        errors, others = [], []
        for run, field, label in zip(runs, fields, labels, strict=True):
            faulty = state(run) not in _GOOD_STATES
            label += f" ({state(run)})" if faulty else " (missed [expect])" * bool(failures(run))
            errors.append(
                ([label, *(_error_cell(field, name, norm, options) for norm in NORMS)], faulty)
            )
            cells = [options.number(name, value) for value in (field.min, field.max)]
            residual = options.number(
                f"{name}_{'rate' if steady else 'mass'}", field.budget.residual, 1
            )
            cells += [number(field.total_variation), residual, f"{run.seconds:.2f}"]
            others.append(([label, *cells], faulty))
        if runs[0].scheme.well_mixed:
            rows = [
                ([label, number(field.max, 7), error, str(run.steps), f"{run.seconds:.2f}"], faulty)
                for run, field, ([label, error, *_], faulty) in zip(
                    runs, fields, errors, strict=True
                )
            ]
            values = (with_unit(word, options.unit(name)) for word in ("last value", "error"))
            yield Table([heading, *values, "steps", "run time (s)"], rows)
            continue
        if references or any(field.estimate for field in fields):
            yield Table(
                [heading, *(norm_label(options, name, norm, "error") for norm in NORMS)], errors
            )
            yield Line("")
        units = dict.fromkeys(("min", "max"), options.unit(name))
        units["total variation"] = options.unit(f"{name}_variation")
        units["mass residual"] = (
            rate_unit(options, name) if steady else options.unit(f"{name}_mass")
        )
        headers = [with_unit(word, unit) for word, unit in units.items()]
        yield Table([heading, *headers, "run time (s)"], others)
    yield from _footnote(runs)
    yield from format_peaks(heading, list(map(ProbedRun.of, labels, runs)), options, steady)


class ProbedRun(NamedTuple):
    """A run in a table of peaks."""

    label: str
    probes: ProbeSummaries
    fault: str = ""  # why it cannot be trusted
    end: float | None = None  # the time at which it stopped, unless it had reached a steady state

    @staticmethod
    def of(label: str, run: RunSummary) -> ProbedRun:
        fault = "" if state(run) in _GOOD_STATES else state(run)
        return ProbedRun(label, run.probes, fault, run.time if run.status == "ok" else None)


def _peak_cells(
    name: str, peak: ProbeSummary, run: ProbedRun, options: PlotOptions, steady: bool
) -> list[str]:
    """The height and the time of a peak, with the caveats that the summary of its run gives."""
    errors = peak.reliable_estimate or PeakError(None, None, False)
    height = with_error(options, name, peak.peak, errors.peak_error, 5)
    height += " ?" * bool(peak.estimate and not errors.reliable)
    if steady:
        return [height]
    mark = " *" * (peak.peak_time == run.end)
    if bound := peak_upper_bound(peak):
        return [f"below {options.amount(name, bound, 2)}{mark}", "-"]
    return [height + mark, with_error(options, "t", peak.peak_time, errors.peak_time_error, 4)]


def format_peaks(
    heading: str, runs: Sequence[ProbedRun], options: PlotOptions, steady: bool
) -> Iterator[Block]:
    """A table of the peak at each probe in each run; for steady solves, of the value."""
    rows = []
    for probe, fields in runs[0].probes.items():
        for name in (name for name in fields if name != "head"):
            for run in runs:
                if peak := run.probes.get(probe, {}).get(name):
                    label = run.label + f" ({run.fault})" * bool(run.fault)
                    cells = _peak_cells(name, peak, run, options, steady)
                    rows.append(([f"{name} at {probe}", label, *cells], bool(run.fault)))
    if rows:
        yield Line("")
        yield Table(["probe", heading, *(["value"] if steady else ["peak", "peak time"])], rows, 2)
        for mark, meaning in _PEAK_MARKS.items():
            if any(mark in cells[2].split() for cells, _ in rows):
                yield Line(f"{mark} marks {meaning}.")
