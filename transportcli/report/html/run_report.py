"""The report of one run, which may be the result of a fit or a member of a batch."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from transportcli.model.case import Case
from transportcli.report.html.pages import Headline, Section, write_page
from transportcli.report.html.run_viewer import run_viewer
from transportcli.report.plot_data import SolutionView
from transportcli.report.text.answers import ResultsText
from transportcli.report.text.blocks import Block, Facts, Line
from transportcli.report.text.equation import format_case
from transportcli.report.text.fit import format_fit
from transportcli.report.text.messages import merged
from transportcli.report.text.runs import failures
from transportcli.report.text.seek import format_seek
from transportcli.report.text.studies import format_stability
from transportcli.report.text.summary import format_run
from transportcli.report.wording import counted
from transportcli.results.batch import BatchMembership, RunOutcome
from transportcli.results.fit import FitSummary
from transportcli.results.reported import numbers_in
from transportcli.results.seek import SeekSummary
from transportcli.results.start_time import is_instant
from transportcli.results.summary import RunSummary

_NO_VIEWER = (
    "To save disk space, the members of a large sweep have no interactive plot. The report of the "
    "batch has one. To add one here, run `transportcli plot` on the folder of this run."
)


def warning_lines(runs: Sequence[tuple[str, RunOutcome]]) -> list[Line]:
    """The warnings and failures of runs. Each run has a name, which is "" if it is the only one."""
    finished = [(name, run) for name, run in runs if isinstance(run, RunSummary)]
    warnings = merged(((name, w) for name, run in finished for w in run.warnings), complete=True)
    failed = [f"{name}: " * bool(name) + text for name, run in runs for text in failures(run)]
    return [Line(text, "warning") for text in warnings] + [Line(text, "bad") for text in failed]


def inputs_section(case: Case, name: str = "") -> Section:
    """The equations and the values of a case. `name` tells it from the others on a page."""
    return Section("Inputs" + f" of {name}" * bool(name), format_case(case))


def _verdict(solution: SolutionView, count: int) -> Line:
    """The first line of the page. `count` is the number of warnings on it."""
    summary = solution.summary
    if solution.failure:
        return Line(f"Do not trust this run: {solution.failure}.", "bad")
    if not summary.passed:
        return Line("The run is stable, but it missed an expectation or the tolerance.", "bad")
    result = "The steady state was found" if summary.status == "steady" else "The run is stable"
    if count:
        return Line(f"{result}, with {counted(count, 'warning')}: see below.", "warning")
    return Line(f"{result}, with no warnings.", "good")


def _headlines(solution: SolutionView) -> Iterator[Headline]:
    """The named answers. An instant also has its date, if the case sets time.start."""
    summary, calendar = solution.summary, solution.plot_options.calendar
    text, numbers = ResultsText(summary, solution.plot_options), numbers_in(summary)
    for name, answer in summary.answers.items():
        value, remarks = text.answer_parts(name)
        number = numbers[answer.path]
        if calendar and answer.value is not None and is_instant(number):
            date = calendar.text(
                answer.value, min(answer.error or math.inf, solution.case.time.end / 100)
            )
            remarks = [f"{date} {calendar.zone}".rstrip(), *remarks]
        if answer.value is not None and answer.error is None:
            remarks.append("no error bar")
        yield Headline(name, value, "; ".join(remarks))


def _stability(summary: RunSummary) -> Iterator[Block]:
    """The details of the stability analysis, without the rows that the page already has."""
    for block in () if summary.steady_solve else format_stability(summary):
        if isinstance(block, Facts):
            yield Facts(
                [r for r in block.rows if r.label not in ("scheme", "time step")], "Stability"
            )


def write_run_report(
    path: Path,
    solution: SolutionView,
    case_text: str,
    fit: FitSummary | None,
    fit_picture: Path,
    batch: BatchMembership | None = None,
    seek: SeekSummary | None = None,
) -> None:
    """Write the report of one run. It leads with `fit` or `seek` if one of them led to the run."""
    summary, title, study = solution.summary, solution.case.title, fit or seek
    # A study repeats some warnings of its run, with advice that suits the study's command.
    added = study.warnings if study else ()
    repeated = {(warning.code, warning.key) for warning in added}
    own = [warning for warning in summary.warnings if (warning.code, warning.key) not in repeated]
    warnings = warning_lines([("", replace(summary, warnings=(*own, *added)))])
    verdict = _verdict(solution, len(own) + len(added))
    *first, results, checks, method = format_run(summary)
    assert isinstance(checks, Facts) and isinstance(method, Facts)
    alert = [block for block in first if isinstance(block, Line)]
    headlines = list(_headlines(solution)) if summary.sound else []
    pictures = [path.with_name(name) for name in ("solution.png", "history.png")]
    fitted = list[Block]()
    if fit:
        failed = not fit.converged or verdict.tone == "bad"
        tone = "bad" if failed else "warning" if warnings else "good"
        outcome, *fitted = format_fit(fit)
        assert isinstance(outcome, Line)
        verdict = Line(outcome.text + f" {verdict.text}" * (verdict.tone != "good"), tone)
    explore = Section("Explore", [Line(_NO_VIEWER)])
    if not batch or batch.interactive:
        explore = Section("Explore", viewer=run_viewer([solution]))
    sections = [
        Section("Fitted parameters", fitted),
        Section("The value that meets the target", format_seek(seek) if seek else ()),
        Section("Answers", [*(alert if headlines else first), results], answers=headlines),
        Section("Warnings", warnings),
        Section("Figures", pictures=[fit_picture] * bool(fit) + pictures),
        explore,
        Section("Checks", [checks._replace(title="")]),
        inputs_section(solution.case),
        Section("Method", [method._replace(title=""), *_stability(summary)]),
        Section("The case file", text=case_text),
    ]
    title += f" ({batch.member})" if batch and batch.member else ""
    write_page(path, title, verdict, sections, batch.link if batch else "")
