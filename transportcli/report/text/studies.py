"""The text output of `check-cfl`, `convergence` and `analyze`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from transportcli.model.plot_options import PlotOptions
from transportcli.notices.formatting import set_option
from transportcli.report.text.answers import format_answers
from transportcli.report.text.blocks import Block, Fact, Facts, Line, Table
from transportcli.report.text.runs import ProbedRun, format_peaks
from transportcli.report.text.summary import verdict, verdict_word
from transportcli.report.wording import (
    NORM_NAMES,
    norm_label,
    number,
    point_text,
    reference_text,
    scheme_text,
    with_unit,
)
from transportcli.results.analysis import SchemeAnalysis
from transportcli.results.convergence import ConvergenceLevel, ConvergenceResult
from transportcli.results.summary import NORMS, RunSummary, StabilityCheck, StabilitySummary

_NUMBERS = {
    "courant": "Courant number",
    "diffusion_number": "diffusion number",
    "cell_peclet": "cell Peclet number",
    "stiffness": "stiffness number",
}
_YES_NO = {True: "yes", False: "no"}
_STENCIL_LHS = {"step": "new u[j]", "dt du/dt": "dt du[j]/dt"}
_PRESERVES = {
    "monotone": "creates no new maximum or minimum",
    "TVD": "the total variation cannot grow",
}


def _step_limit(stability: StabilitySummary, options: PlotOptions) -> str:
    limit = stability.max_dt
    return "no limit" if limit is None else options.amount("t", limit) if limit else "none"


def format_stability(check: StabilityCheck | RunSummary) -> Iterator[Block]:
    """The stability verdict of one case, then the step limit, then the dimensionless numbers."""
    stability, options = check.stability, PlotOptions(check.units)
    stepped = stability.dt > 0
    rows = [verdict("verdict", stability, options), Fact("", stability.reason.message)]
    if stepped:
        option = set_option(f"time.dt={stability.max_dt or 0:.10g}")
        limit = _step_limit(stability, options) + (
            f"; to use it: {option}" if stability.max_dt else ""
        )
        rows += [Fact("time step", options.amount("t", stability.dt))]
        rows += [Fact("largest stable step", limit)]
    for key, label in _NUMBERS.items():
        value, worst = getattr(stability, key), stability.worst.get(key)
        if value and (stepped or key == "cell_peclet"):
            where = f", largest at {point_text(worst, options)}" if worst else ""
            rows.append(Fact(label, number(value) + where))
    rows.append(Fact("scheme", scheme_text(check.scheme, stepped)))
    if stepped and not check.scheme.well_mixed:
        rows.append(Fact("stability test", stability.criterion))
        for label, holds in zip(_PRESERVES, (stability.monotone, stability.tvd), strict=True):
            rows.append(Fact(label, f"yes ({_PRESERVES[label]})" if holds else "not guaranteed"))
    yield Facts(rows)


def format_sweep_stability(checks: Sequence[StabilityCheck]) -> Iterator[Block]:
    """A table of the stability of each member of a sweep."""
    rows = []
    for check in checks:
        stability = check.stability
        cells = [check.name, verdict_word(stability)]
        cells += [number(stability.courant), number(stability.diffusion_number)]
        cells += [_step_limit(stability, PlotOptions(check.units)), _YES_NO[stability.tvd]]
        rows.append((cells, not stability.stable))
    headers = ["run", "verdict", "Courant number", "diffusion number", "largest step", "TVD"]
    yield Table(headers, rows, text_columns=2)
    criteria = dict.fromkeys(check.stability.criterion for check in checks)
    stable = sum(check.stability.stable for check in checks)
    yield Line(f"Stable: {stable} of {len(checks)}. Stability test: {'; '.join(criteria)}.")
    yield Line("TVD means that the total variation cannot grow, so no oscillations appear.")


def _fault(level: ConvergenceLevel) -> str:
    return "blew up" if level.status == "blew-up" else "" if level.stable else "unstable"


def convergence_tally(levels: Sequence[ConvergenceLevel]) -> Line:
    """How many runs of a convergence study cannot be trusted."""
    faults, count = list(filter(None, map(_fault, levels))), len(levels)
    if not faults:
        return Line(f"{count} of {count} runs were stable.", "good")
    parts = ", ".join(f"{faults.count(fault)} {fault}" for fault in dict.fromkeys(faults))
    return Line(f"{len(faults)} of {count} runs cannot be trusted: {parts}.", "bad")


def format_convergence(report: ConvergenceResult) -> Iterator[Block]:
    """A table of errors and observed orders for each field, and the result of --tolerance."""
    options = PlotOptions(report.units)
    yield Line(f"{report.scheme}: expected order {number(report.expected_order)}", "title")
    # Without an exact solution, one of the notes says how the errors were found.
    origin = f"Errors are measured against {reference_text(report.reference)}. "
    origin *= report.reference != "richardson"
    origin += "Each error is the largest during the run. " * report.over_time
    yield Line(f"{origin}Time step: {report.dt_rule}.")
    stepped = report.levels[0].dt != 0
    # A reactor's levels are named by their steps, and the norms of its error are all the same.
    size, norms = ("steps", NORMS[:1]) if report.well_mixed else ("cells", NORMS)
    runs = zip(report.levels, report.runs, strict=False)
    shown = [(str(getattr(level, size)), replace(run, units=report.units)) for level, run in runs]
    yield from format_answers(size, shown)
    for name in report.levels[0].error:
        rows = []
        for level in report.levels:
            cells = [str(getattr(level, size)) + ("" if level.sound else "!")]
            cells += [options.number("t", level.dt, 3)] * stepped
            for norm in norms:
                error, order = level.error[name][norm], level.order_of(name, norm)
                error = options.display(f"{name}_{norm}").shown(error)
                cells.append("-" if math.isnan(error) else f"{error:.2e}")
                cells.append("" if math.isnan(order) else f"{order:.2f}"[:5])
            rows.append((cells, not level.sound))
        if len(report.levels[0].error) > 1:
            yield Line(f"Errors of {name}", "title")
        labels = [norm_label(options, name, norm, "error") for norm in NORMS]
        labels = [with_unit("error", options.unit(name))] if report.well_mixed else labels
        headers = [word for label in labels for word in (label, "order")]
        step_header = [with_unit("dt", options.unit("t"))] * stepped
        yield Table([size, *step_header, *headers], rows, text_columns=0)
    if not all(level.sound for level in report.levels):
        yield Line("! marks an UNSTABLE run, whose errors and orders mean nothing.", "bad")
        yield convergence_tally(report.levels)
    probes = [
        ProbedRun(str(getattr(level, size)), level.probes, _fault(level)) for level in report.levels
    ]
    yield from () if report.well_mixed else format_peaks(size, probes, options, steady=not stepped)
    yield from (Line(note.message) for note in report.notes)
    if target := report.tolerance:
        goal = f"The requested {NORM_NAMES[target.norm]} error of {target.wanted:g}"
        if target.cells is None:
            hint = "" if target.norm == "l1" else " Try --norm l1"
            yield Line(f"{goal} cannot be reached: the error no longer falls.{hint}", "title")
        else:
            how = "is reached with" if target.met else "was not tried: it would need about"
            cost = f"{target.cells} cells and " * (not report.well_mixed) + f"{target.steps} steps"
            step = f" of {options.amount('t', target.dt)}" if target.dt else ""
            yield Line(f"{goal} {how} {cost}{step}, in {number(target.seconds, 2)} s.", "title")
    yield Line("")


def _stencil_text(weights: Mapping[str, float], name: str = "u") -> str:
    """A stencil as text, such as "0.25 u[j-1] + 0.75 u[j]"."""
    terms = (f"{number(w, 6)} {name}[j{int(offset):+d}]" for offset, w in weights.items())
    return (" + ".join(terms) or "0").replace("j+0", "j").replace("+ -", "- ")


def _stencil_facts(report: SchemeAnalysis, weights: Mapping[str, float]) -> list[Fact]:
    """The stencil as an equation. An implicit or a three-level one has a line for each level."""
    if stencil := report.stencil:
        rows = [Fact("stencil", _stencil_text(stencil.new, "new u"))]
        rows.append(Fact("", f"= {_stencil_text(stencil.present)}"))
        older = f"+ {_stencil_text(stencil.previous, 'old u')}".replace("+ -", "- ")
        return rows + [Fact("", older)] * bool(stencil.previous)
    if not report.stability.dt:
        return [Fact("stencil", f"{_stencil_text(weights)} = source")]
    left = _STENCIL_LHS.get(report.weights_of or "", report.weights_of)
    return [Fact("stencil", f"{left} = {_stencil_text(weights)}")]


def _near_one(factor: float) -> str:
    """An amplification factor, with enough digits to show how it differs from 1."""
    return number(factor, 4 if abs(factor - 1) > 0.01 else 8)


def _format_modes(report: SchemeAnalysis) -> Iterator[Block]:
    """The eigenvalues of a reactor, with the exact and the numerical growth in one step."""
    options, dt, rows = PlotOptions(report.units), report.stability.dt, []
    stepped = report.max_gain is not None
    yield Line(report.scheme + f", at dt = {options.amount('t', dt)}" * stepped, "title")
    facts = [verdict("stability", report.stability, options)]
    if stepped:
        facts.append(Fact("largest stable step", _step_limit(report.stability, options)))
        facts.append(Fact("order of accuracy", str(report.order)))
    yield Facts(facts)
    for mode in report.modes:
        rate = math.hypot(mode.real, mode.imaginary)
        cells = [number(mode.real), number(mode.imaginary), number(1 / rate if rate else None)]
        exact = math.exp(min(mode.real * dt, 700))
        rows.append((cells + [_near_one(mode.gain or 0), _near_one(exact)] * stepped, False))
    headers = ["real part", "imaginary part", with_unit("time scale", options.unit("t"))]
    yield Line("Eigenvalues of the Jacobian of the sources:")
    yield Table(headers + ["|G| in a step", "exact |G|"] * stepped, rows, text_columns=0)
    yield from (Line(str(note)) for note in report.notes)
    yield Line("")


def format_analysis(report: SchemeAnalysis) -> Iterator[Block]:
    """The order, stability, stencil, modified equation and step matrix of a scheme."""
    if report.modes:
        yield from _format_modes(report)
        return
    numbers = f"Courant number {number(report.courant)}"
    numbers += f" and diffusion number {number(report.diffusion_number)}"
    options, stability = PlotOptions(report.units), report.stability
    steady = not stability.dt
    yield Line(f"{report.scheme}, {'for the steady state' if steady else f'at {numbers}'}", "title")
    order = str(report.order)
    if report.max_gain is not None:
        kept = "Courant" if report.courant else "diffusion"
        order += f" in dx, if dt is refined so that the {kept} number stays the same"
    rows = [] if steady else [verdict("stability", stability, options)]
    if steady and stability.cell_peclet:
        rows.append(Fact(_NUMBERS["cell_peclet"], number(stability.cell_peclet)))
    rows.append(Fact("order of accuracy", order))
    if report.weights is not None:
        rows += _stencil_facts(report, report.weights)
    elif report.limiter:
        kind = "TVD" if report.limiter_is_tvd else "not TVD"
        rows.append(Fact("limiter", f"{report.limiter}, {kind}"))
    if report.max_gain is not None:
        meaning = "some waves grow" if report.max_gain > 1 + 1e-9 else "no wave grows"
        gain = f"largest |G| = {_near_one(report.max_gain)} in one step, so {meaning}"
        rows.append(Fact("amplification", gain))
    if report.numerical_diffusion is not None:
        x, t = options.stored_unit("x"), options.stored_unit("t")
        a, b = (f" {x}{power}/{t}" if x and t else "" for power in "²³")
        rows += [
            Fact(
                "modified equation",
                "u_t + " * (not steady) + "v u_x = (D + a) u_xx + b u_xxx + ...",
            ),
            Fact("", f"numerical diffusion a = {number(report.numerical_diffusion)}{a}"),
            Fact("", f"numerical dispersion b = {number(report.dispersion)}{b}"),
        ]
    if matrix := report.matrix:
        radius = matrix.spectral_radius
        about = "too large to compute its eigenvalues"
        about = about if radius is None else f"spectral radius {_near_one(radius)}"
        size = f"{matrix.size} rows, {matrix.entries} non-zero entries"
        rows.append(Fact("steady matrix" if steady else "matrix of one step", f"{size}, {about}"))
    yield Facts(rows)
    yield from map(Line, filter(None, [*map(str, report.notes), report.no_matrix]))
    yield Line("")
