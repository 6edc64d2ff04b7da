"""Formatting of numbers and phrases, shared by the terminal, the figures and the HTML report."""

from __future__ import annotations

import math
from collections.abc import Mapping

from transportcli.model.plot_options import PlotOptions
from transportcli.model.plot_options import number as number
from transportcli.results.summary import MethodSummary, ProbeSummary, RunSummary
from transportcli.schemes.fluxes import SCHEMES

NORM_NAMES = {"l1": "L1", "l2": "L2", "linf": "maximum"}


def per_cent(fraction: float) -> str:
    """A fraction in per cent: whole from 10%, and to two digits below that."""
    return f"{fraction:.0%}" if 0.1 <= fraction < 100 else f"{number(100 * fraction, 2)}%"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def rate_unit(options: PlotOptions, name: str) -> str:
    """The unit of a field's mass per unit of time, or "" if it is not known."""
    units = options.unit(f"{name}_mass"), options.unit("t")
    return " per ".join(units) if all(units) else ""


def reference_text(reference: str) -> str:
    """Name the solution that errors are measured against."""
    if reference == "richardson":
        return "a finer grid"
    name = "Fourier series" if reference == "fourier" else reference
    return "the exact solution" + f" ({name})" * (reference != "exact")


def scheme_text(scheme: MethodSummary, stepped: bool = True) -> str:
    """The scheme, its limiter and its time integrator."""
    if scheme.well_mixed:
        return f"{scheme.time}, for a well-mixed reactor"
    text = scheme.name + (f" with the {scheme.limiter} limiter" if scheme.limiter else "")
    if not stepped:
        return f"{text}, solved directly for the steady state"
    if scheme.splitting:
        parts = f"{scheme.time} for transport and {scheme.source_time} for the sources"
        return f"{text} in space, {scheme.splitting.title()} splitting in time, with {parts}"
    if scheme.time == "euler" and scheme.name in SCHEMES and SCHEMES[scheme.name].one_step:
        return f"{text}, in space and time"
    return text if scheme.time == scheme.name else f"{text} in space, {scheme.time} in time"


def with_unit(text: str, unit: str) -> str:
    return f"{text} ({unit})" if unit else text


def norm_label(options: PlotOptions, name: str, norm: str, text: str = "") -> str:
    return with_unit(f"{NORM_NAMES[norm]} {text}".rstrip(), options.unit(f"{name}_{norm}"))


def difference_text(options: PlotOptions, name: str, difference: float) -> str:
    """An error or another difference, to which the offset of a temperature does not apply."""
    unit = options.display(name, difference=True)
    return f"{number(unit.shown(difference), 3)} {unit.name}".rstrip()


def point_text(
    point: Mapping[str, float], options: PlotOptions, spacing: Mapping[str, float] | None = None
) -> str:
    """The coordinates of a point. Given the cell widths, their digits tell cells apart."""

    def digits(axis: str) -> int:
        cells = abs(point[axis]) / spacing[axis] if spacing and axis in spacing else 0
        return max(4, math.ceil(math.log10(max(1, cells))) + 2)

    return ", ".join(f"{a} = {options.amount(a, value, digits(a))}" for a, value in point.items())


def cells_text(summary: RunSummary, sign: str = "×") -> str:
    return f" {sign} ".join(map(str, summary.grid.cells)) + " cells"


def with_error(
    options: PlotOptions,
    name: str,
    value: float | None,
    error: float | None,
    digits: int = 6,
    sign: str = "+/-",
) -> str:
    """Format as "4.21 +/- 0.34 mg/L": two digits of the error, and the value to match.

    A power of ten is shared, as in "(4.21 +/- 0.34)e-09". A value of that kind which is smaller
    than its error is written as 0, with an error that still covers the whole interval.
    """
    plain, unit = options.amount(name, value, digits), options.display(name)
    if value is None or math.isnan(value) or not error:
        return plain
    value, error = float(unit.shown(value)), error * unit.factor
    if error < 10.0**-digits * abs(value):
        return plain
    last = int(f"{error:.1e}".split("e")[1]) - 1  # the power of ten of the last digit shown
    lead = math.floor(math.log10(max(abs(value), error)))
    if -5 < lead < 7:
        text = f" {sign} ".join(f"{round(x, -last) + 0:.{max(0, -last)}f}" for x in (value, error))
    elif abs(value) < error:
        text = f"0 {sign} {math.ceil((abs(value) + error) / 10.0**lead) * 10.0**lead:.2g}"
    else:
        parts = (f"{x / 10.0**lead:.{max(0, lead - last)}f}" for x in (value, error))
        text = f"({f' {sign} '.join(parts)})e{lead:+03}"
    return f"{text} {options.unit(name)}".rstrip()


def peak_upper_bound(peak: ProbeSummary) -> float | None:
    """A bound on a peak that is smaller than its error; None for any other peak.

    Such a peak cannot be told from 0, so its time means nothing and is not shown.
    """
    error = (peak.reliable_estimate.peak_error or 0) if peak.reliable_estimate else 0
    return peak.peak + error if 0 <= peak.peak < error else None


def peak_text(
    options: PlotOptions,
    name: str,
    peak: ProbeSummary,
    digits: int = 4,
    sign: str = "+/-",
    steady: bool = False,
) -> str:
    """The peak at a probe and its time, with their errors; for a steady solve, the value."""
    errors = peak.reliable_estimate
    height = with_error(
        options, name, peak.peak, errors.peak_error if errors else None, digits, sign
    )
    time = with_error(
        options, "t", peak.peak_time, errors.peak_time_error if errors else None, 4, sign
    )
    caveat = " (error unknown)" if peak.estimate and not errors else ""
    if not steady and (bound := peak_upper_bound(peak)):
        return f"peak below {options.amount(name, bound, 2)}"
    return f"is {height}{caveat}" if steady else f"peak {height} at t = {time}{caveat}"


def failure(summary: RunSummary, options: PlotOptions) -> str:
    """A few words on why the run cannot be trusted, or "" if it is stable and did not fail."""
    if summary.status != "blew-up":
        return "" if summary.stability.stable else "unstable"
    if summary.steady_solve:
        return "no steady state was found"
    cause = "a time step could not be solved" if summary.unsolved else "the solution blew up"
    return f"{cause} at t = {options.amount('t', summary.time)}"


def step_varies(summary: RunSummary) -> bool:
    """True if the steps were clearly unequal, so that `summary.dt` is only the longest."""
    return (summary.steps - 1) * (summary.dt or 0) > 1.05 * (summary.time - summary.t0)


def details(summary: RunSummary, options: PlotOptions) -> str:
    """The method, the grid and the time step, for the subtitle of a figure."""
    parts = [
        summary.scheme.label,
        "well mixed" if summary.scheme.well_mixed else cells_text(summary),
    ]
    if summary.dt and not summary.steady_solve:
        courant = summary.stability.courant
        parts += [f"dt {'≤' if step_varies(summary) else '='} {options.amount('t', summary.dt)}"]
        parts += [f"Courant number {courant:.3g}"] if courant > 0 else []
    return ", ".join(parts)
