"""The report of an ensemble."""

from __future__ import annotations

from pathlib import Path

from transportcli.model.case import Case
from transportcli.report.html.pages import Section, write_page
from transportcli.report.html.run_report import inputs_section
from transportcli.report.text.blocks import Fact, Facts, Line, Table
from transportcli.report.text.ensemble import format_ensemble, options_of
from transportcli.report.wording import counted, with_unit
from transportcli.results.ensemble import EnsembleSummary

_METHOD = (
    "The members are points of the Sobol sequence, in eight independent scramblings. The "
    "differences between the scramblings give the sampling errors. The numerical errors come from "
    "running a few members again at other resolutions. A sensitivity is the share of the variance "
    "that one parameter explains alone (its first-order Sobol index). None of these covers an "
    "error in the model or in the distributions."
)


def write_ensemble_report(path: Path, case: Case, summary: EnsembleSummary, picture: Path) -> None:
    options, count = options_of(case), len(summary.warnings)
    verdict = Line(f"All {summary.samples} members ran, with no warnings.", "good")
    if summary.failed:
        text = f"{summary.failed} of {summary.samples} members failed: see below."
        verdict = Line(text, "warning" if summary.passed else "bad")
    elif count:
        text = f"All {summary.samples} members ran, with {counted(count, 'warning')}: see below."
        verdict = Line(text, "warning")
    messages = [Line(warning.message, "warning") for warning in summary.warnings]
    messages += [Line(note.message) for note in summary.notes]
    names = summary.parameters
    rows = [
        ([str(f.member), f.reason, *(options.number(n, f.parameters[n], 6) for n in names)], True)
        for f in summary.failures
    ]
    headers = ["member", "reason", *(with_unit(name, options.unit(name)) for name in names)]
    entries = case.source.document.get("uncertain", {})
    distributions = [
        Fact(name, ", ".join(f"{key} = {value}" for key, value in entries[name].items()))
        if name in entries and name not in summary.fitted
        else Fact(name, "from the fit")
        for name in (*dict.fromkeys([*entries, *summary.fitted]),)
    ]
    sections = [
        Section("Answers", format_ensemble(case, summary)),
        Section("Warnings", messages),
        Section("Figures", pictures=[picture]),
        Section("Failed members", [Table(headers, rows, 2)] if rows else ()),
        Section("Uncertain parameters", [Facts(distributions)]),
        inputs_section(case),
        Section("Method", [Line(_METHOD), Line(f"The seed is {summary.seed}.")]),
    ]
    write_page(path, case.title, verdict, sections)
