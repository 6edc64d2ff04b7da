"""The text summary of one run: its results, then the checks of them, then the method."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from transportcli.model.calendar import Calendar
from transportcli.model.case import REACTOR_PROBE
from transportcli.model.plot_options import PlotOptions
from transportcli.notices import Notice
from transportcli.report.text.answers import ResultsText
from transportcli.report.text.blocks import Block, Fact, Facts, Line
from transportcli.report.wording import (
    NORM_NAMES,
    cells_text,
    counted,
    difference_text,
    failure,
    number,
    peak_text,
    peak_upper_bound,
    per_cent,
    point_text,
    rate_unit,
    reference_text,
    scheme_text,
    step_varies,
    with_error,
)
from transportcli.results.reported import describe_number, next_step, numbers_in
from transportcli.results.summary import (
    EstimatedError,
    ExactError,
    Extremes,
    FieldSummary,
    RunSummary,
    StabilitySummary,
    WaterBudget,
)

# Fractions of the largest term of a mass balance. Both are judgements.
_ROUND_OFF = 1e-11  # what double precision can accumulate over many steps
_CLOSED = 1e-5  # too small to show in the four digits of the terms
_MAX_WELLS = 4  # more wells are shown as their sum
_CHOICES = {"name": "scheme", "limiter": "limiter", "time": "integrator", "dt": "time step"}


def format_run(summary: RunSummary, calendar: Calendar | None = None) -> Iterator[Block]:
    """The summary that `run` prints. A run that cannot be trusted says so before any number."""
    options = PlotOptions(summary.units, calendar=calendar)
    if alert := _alert(summary, options):
        yield Line(alert, "bad")
    if summary.answers:
        yield Facts(list(ResultsText(summary, options).answers()), "Answers")
    sources = (_reactor, _totals) if summary.scheme.well_mixed else _RESULTS
    results = [row for source in sources for row in source(summary, options)]
    yield Facts(results, _results_title(summary, options))
    yield Facts(list(_checks(summary, options)), "Checks")
    yield Facts(list(_method(summary, options)), "Method")


def _alert(summary: RunSummary, options: PlotOptions) -> str:
    if summary.status == "blew-up":
        return f"FAILED: {failure(summary, options)}. Do not use the values below."
    stopped = "INTERRUPTED: the run stopped before its end." * (summary.status == "interrupted")
    if summary.stability.stable:
        return stopped
    return f"{verdict_word(summary.stability)}: do not trust the values below. {stopped}".rstrip()


def _results_title(summary: RunSummary, options: PlotOptions) -> str:
    subject = "Results" if summary.status in ("ok", "steady") else "Last values"
    if summary.steady_solve:
        return subject + " at the steady state" * (summary.status == "steady")
    reached = " (the steady state was reached)" * (summary.status == "steady")
    return f"{subject} at t = {options.amount('t', summary.time, 6)}{reached}"


# Results


def _probes(summary: RunSummary, options: PlotOptions) -> Iterator[Fact]:
    more = ResultsText(summary, options)
    for probe, fields in summary.probes.items():
        for name, peak in fields.items():
            if name == "head" and name not in (*summary.fields, *summary.thresholds):
                continue
            text = peak_text(options, name, peak, steady=summary.steady_solve)
            has_time = not (summary.steady_solve or peak_upper_bound(peak))
            if has_time and peak.peak_time == summary.time and summary.status == "ok":
                text += "; this is the end of the run, so a higher value may come later"
            yield Fact(f"{name} at {probe}", text.removeprefix("is "))
            yield from (Fact("", line) for line in more.at_probe(probe, name))


def _sections(summary: RunSummary, options: PlotOptions) -> Iterator[Fact]:
    return ResultsText(summary, options).sections()


def _fields(summary: RunSummary, options: PlotOptions) -> Iterator[Fact]:
    spacing = dict(zip("xyz", summary.grid.dx, strict=False))
    more = ResultsText(summary, options)
    for name, field in summary.fields.items():
        estimate = field.reliable_estimate
        if estimate and field.washed_out and (estimate.max or 0) > field.max:
            estimate = None  # The bar of a mere trace would only show its value as 0.
        yield Fact(name, _extremes(name, field, options, spacing, estimate))
        if field.budget.rates:
            yield Fact("", f"total mass {options.amount(f'{name}_mass', field.mass)}")
        yield from (Fact("", line) for line in more.region(name))
    for name, derived in summary.derived.items():
        yield Fact(name, _extremes(name, derived, options, spacing))
        yield from (Fact("", line) for line in more.region(name))


def _reactor(summary: RunSummary, options: PlotOptions) -> Iterator[Fact]:
    """The last value of each field, and its peak if that came during the run."""
    more = ResultsText(summary, options)
    for name, result in {**summary.fields, **summary.derived}.items():
        series = summary.probes.get(REACTOR_PROBE, {}).get(name)
        error = series.errors.get("final_error") if series else None
        yield Fact(name, with_error(options, name, result.max, error))
        if series and summary.t0 < series.peak_time < summary.time:
            yield Fact("", peak_text(options, name, series))
        yield from (
            Fact("", line) for line in (more.at_probe(REACTOR_PROBE, name) if series else ())
        )


def _extremes(
    name: str,
    field: Extremes,
    options: PlotOptions,
    spacing: Mapping[str, float],
    estimate: EstimatedError | None = None,
) -> str:
    """The minimum and maximum, with enough digits to show their difference, as in 293.15 K."""
    size, span = max(abs(field.min), abs(field.max)), field.max - field.min
    if not math.isfinite(span):
        return "some values are not finite numbers"
    if span <= _ROUND_OFF * size:
        return f"{options.amount(name, field.max, 6)} everywhere"
    digits = 4 + max(0, int(math.log10(size / span)))
    low = options.amount(name, field.min, digits if abs(field.min) > 1e-4 * size else 2)
    high = with_error(options, name, field.max, estimate.max if estimate else None, digits)
    return f"min {low}, max {high} at {point_text(field.max_at, options, spacing)}"


def _totals(summary: RunSummary, options: PlotOptions) -> Iterator[Fact]:
    for name, total in summary.totals.items():
        yield Fact(name, f"{options.amount(name, total)} (total over the domain)")


# The rows of "Results", in order. What the user asked for by name comes before the whole fields.
_RESULTS = (_probes, _sections, _totals, _fields)


# Checks


def _checks(summary: RunSummary, options: PlotOptions) -> Iterator[Fact]:
    if not summary.steady_solve:
        yield _stability(summary, options)
    fields = summary.fields.items()
    if summary.status in ("ok", "steady"):
        accuracy = _reactor_accuracy if summary.scheme.well_mixed else _accuracy
        yield from _by_field("accuracy", {n: accuracy(n, f, options) for n, f in fields})
    yield from _error_bars(summary)
    if summary.tolerance:
        yield from _tolerance(summary, options)
    if summary.status != "blew-up":
        volume = math.prod(summary.grid.cells) * math.prod(summary.grid.dx)
        balances = {name: [_mass_balance(name, field, volume, options)] for name, field in fields}
        yield from _by_field("mass balance", balances)
    if summary.flow:
        yield Fact("water balance", _water_balance(summary.flow.budget, options))
    for index, (table, misfit) in enumerate(summary.observed.items()):
        size, count = (
            difference_text(options, misfit.field, misfit.rmse),
            counted(misfit.count, "point"),
        )
        text = f"{table}: root-mean-square difference {size} over {count}"
        yield Fact("" if index else "measurements", text)
    checked, missed = summary.expect.checked, summary.expect.missed
    if checked and summary.status != "interrupted":
        text = f"{checked - len(missed)} of {checked} in [expect] met"
        yield Fact("expectations", text, "bad" if missed else "")


def _by_field(label: str, lines: Mapping[str, list[str]]) -> Iterator[Fact]:
    """Rows under one label. Each field is named, unless all have the same text."""
    first, *others = lines.values()
    texts = first
    if any(other != first for other in others):
        texts = [
            text for name, (head, *rest) in lines.items() for text in (f"{name}: {head}", *rest)
        ]
    return (Fact("" if index else label, text) for index, text in enumerate(texts))


def verdict_word(stability: StabilitySummary) -> str:
    if stability.stable:
        return "stable"
    return "MAY BE UNSTABLE" if stability.sufficient_only else "UNSTABLE"


def verdict(label: str, stability: StabilitySummary, options: PlotOptions, why: str = "") -> Fact:
    """The stability verdict, with the time of the first violation if it came during the run."""
    text = verdict_word(stability)
    if since := stability.first_violation:
        text += f" from t = {options.amount('t', since)}"
    return Fact(label, f"{text}: {why}" if why else text, "good" if stability.stable else "bad")


def _stability(summary: RunSummary, options: PlotOptions) -> Fact:
    stability = summary.stability
    dt, limit = stability.dt, stability.max_dt
    shown = options.amount("t", limit)
    if not stability.stable:
        why = "no time step is stable with this method" if limit == 0 else "see the warning"
        if limit and dt > limit:
            why = f"the time step is {number(dt / limit, 4)} times the limit of {shown}"
    elif summary.status == "blew-up":
        return Fact("stability", "the stability check did not predict this failure")
    elif summary.dt is None:
        why = f"{summary.scheme.time} chooses its own time steps"
    elif limit is None:
        why = "this method has no limit on the time step"
    elif dt <= limit * (1 + 1e-9):
        why = f"the time step is {per_cent(dt / limit)} of the limit of {shown}"
    else:
        why = f"the time step followed a limit that fell to {shown}" * step_varies(summary)
    return verdict("stability", stability, options, why)


def _accuracy(name: str, field: FieldSummary, options: PlotOptions) -> list[str]:
    """A field's error against the exact solution, and its estimated error."""

    def describe(
        errors: ExactError | EstimatedError, about: str, origin: str, digits: int
    ) -> list[str]:
        norms = ", ".join(
            f"{word} {options.amount(f'{name}_{norm}', errors.norm(norm), digits)}"
            for norm, word in NORM_NAMES.items()
        )
        if not errors.relative or (field.washed_out and about):
            return [f"error norms, {origin}: {norms}"]
        relative = errors.relative["l1"]
        size = "over 100%" if relative > 1 else about + per_cent(relative)
        size = "at round-off level" if relative < _ROUND_OFF else size
        return [f"relative L1 error {size}, {origin}", f"error norms: {norms}"]

    error, estimate, lines = field.error, field.estimate, []
    if error:
        lines += describe(error, "", f"compared with {reference_text(error.reference)}", 3)
        if (worst := error.over_time) and not math.isnan(worst.linf):
            size, when = (
                difference_text(options, name, worst.linf),
                options.amount("t", worst.at["linf"]),
            )
            lines.append(f"maximum error during the run: {size} at t = {when}")
    if estimate and field.washed_out:
        lines.append("the field has washed out: it is below 1% of its highest value")
    if estimate and estimate.reliable:
        lines += describe(estimate, "about ", "estimated from other grids", 2)
    elif estimate and not field.washed_out:
        known = "is not reliable" if math.isfinite(estimate.l1) else "could not be made"
        lines.append(f"the error estimate {known}: {estimate.reason}")
    return lines or ["not checked: no exact solution is known, and no estimate was made"]


def _reactor_accuracy(name: str, field: FieldSummary, options: PlotOptions) -> list[str]:
    lines = []
    if error := field.error:
        size = options.amount(name, error.linf, 3)
        lines += [f"error {size} at the end, compared with {reference_text(error.reference)}"]
    if estimate := field.reliable_estimate:
        size = options.amount(name, estimate.linf, 2)
        lines += [f"error about {size} at the end, estimated from shorter steps"]
    return lines or ["not checked: no exact solution is known, and no estimate was made"]


def _error_bars(summary: RunSummary) -> Iterator[Fact]:
    """What the error bars mean; and for the printed numbers that have none, why and what to do."""
    asked = {answer.path for answer in summary.answers.values()}
    printed = {
        path: number
        for path, number in numbers_in(summary).items()
        if path in asked or not (number.field == "head" or {"budget", "final"} & {*number.keys[2:]})
    }
    lines = ["the true error is very likely below each +/- value"]
    lines *= any(number.error for number in printed.values())
    by_reason: dict[Notice, list[str]] = {}
    for path in sorted(printed, key=lambda path: path not in asked):
        if reason := summary.missing_error_bars.get(path):
            by_reason.setdefault(reason, []).append(path)
    for reason, (first, *others) in by_reason.items():
        more = f" and {counted(len(others), 'other number')}" * bool(others)
        refine = (
            "Use shorter steps" if summary.scheme.well_mixed else "Refine the grid and the step"
        )
        step = next_step(reason) or f"{refine}, and compare"
        text = f"none for {describe_number(summary, first)}{more}: {reason}. {step}"
        lines.append(text.removesuffix("."))
    return (Fact("" if index else "error bars", text) for index, text in enumerate(lines))


def _tolerance(summary: RunSummary, options: PlotOptions) -> Iterator[Fact]:
    if target := summary.tolerance:
        text = f"{target.wanted} is {'met' if target.met else 'NOT met'}"
        if target.error is not None:
            key = f"{target.field}_{target.norm}"
            subject = f"{NORM_NAMES[target.norm]} error of {target.field}"
            if target.path:
                key = numbers_in(summary)[target.path].unit_key
                subject = f"error bar of {describe_number(summary, target.path)}"
            error, allowed = (
                options.amount(key, size, 3) for size in (target.error, target.allowed)
            )
            text += f": the {subject} is {error}, and {allowed} is allowed"
        yield Fact("tolerance", text, "good" if target.met else "bad")


def _water_balance(budget: WaterBudget, options: PlotOptions) -> str:
    """The net rate into the domain through each boundary, source and well."""
    key, noise = "flow.budget", _ROUND_OFF * max(budget.inflow, budget.outflow)
    wells = [(f"well {name}", rate) for name, rate in budget.wells.items()]
    wells = [("wells", sum(budget.wells.values()))] if len(wells) > _MAX_WELLS else wells
    terms = [*budget.boundaries.items(), *budget.sources.items(), *wells]
    text = ", ".join(f"{name} {options.number(key, q)}" for name, q in terms if abs(q) > noise)
    text = f"{text} {options.unit(key) or 'per unit time'}" if text else "no net flows"
    if abs(budget.residual) <= noise:
        return f"{text} (closes to round-off)"
    return f"{text} (not accounted for: {options.number(key, budget.residual, 2)})"


def _mass_balance(name: str, field: FieldSummary, volume: float, options: PlotOptions) -> str:
    """The terms of a field's mass balance that are more than round-off, and how well it closes."""
    budget, key = field.budget, f"{name}_{'rate' if field.budget.rates else 'mass'}"
    terms = [("inflow", budget.inflow), ("outflow", budget.outflow)]
    # The source term of the equation is stored as "reaction", but it need not be one.
    kinds = budget.sources or {"source": budget.source}
    terms += [("source" if kind == "reaction" else kind, size) for kind, size in kinds.items()]
    if not budget.rates:
        terms = [("initial", budget.initial), *terms, ("final", field.mass)]
    if not all(math.isfinite(size) for _, size in terms):
        return "not available, because some values are not finite"
    largest, residual = max(abs(size) for _, size in terms), abs(budget.residual)
    # In a field of both signs the terms may all cancel, and leave only round-off.
    cancels = field.min < 0 < field.max
    noise = _ROUND_OFF * max(largest, 0.01 * cancels * (field.max - field.min) * volume)
    text = ", ".join(
        f"{word} {options.number(key, size if abs(size) > noise else 0)}"
        for word, size in terms
        if abs(size) > noise or word in ("initial", "final")
    )
    unit = rate_unit(options, name) if budget.rates else options.unit(key)
    text = f"{text} {unit or 'per unit time' * budget.rates}".rstrip() if text else "no flows"
    if residual <= noise:
        return f"{text} (closes to round-off)"
    if residual <= _CLOSED * largest:
        return f"{text} (closes to within {per_cent(_CLOSED)})"
    share = "" if cancels or not largest else f", or {per_cent(residual / largest)}"
    missing = f"not accounted for: {options.number(key, budget.residual, 2)}{share}"
    return f'{text} ({missing}; see: transportcli explain "mass balance")'


# Method


def _method(summary: RunSummary, options: PlotOptions) -> Iterator[Fact]:
    stepped, stability = not summary.steady_solve, summary.stability
    yield Fact("scheme", scheme_text(summary.scheme, stepped))
    keys = [key for key in summary.scheme.chosen if stepped or key in ("name", "limiter")]
    if keys:
        yield Fact("", "chosen for you: " + ", ".join(_CHOICES.get(key, key) for key in keys))
    for switch in summary.scheme.switches:
        yield Fact("", f"{switch.time} from t = {options.amount('t', switch.start)}")
    if not summary.scheme.well_mixed:
        yield Fact("grid", cells_text(summary, "x"))
    if stepped:
        steps = counted(summary.steps, "step")
        if summary.dt:
            steps += f" of {'up to ' * step_varies(summary)}{options.amount('t', summary.dt)}"
        numbers = {"Courant": stability.courant, "diffusion": stability.diffusion_number}
        parts = [f"{name} number {number(size, 3)}" for name, size in numbers.items() if size > 0]
        if parts and len(summary.grid.cells) > 1:
            parts[-1] += " (summed over the axes)"
        yield Fact("time steps", steps)
        if fast := summary.scheme.substeps:
            yield Fact("", f"each with up to {fast.most} substeps in {counted(fast.cells, 'cell')}")
        yield from [Fact("", ", ".join(parts))] * bool(parts)
    yield Fact("run time", f"{summary.seconds:.2f} s ({summary.backend} back end)")
