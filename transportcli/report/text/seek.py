"""The text summary of `seek`."""

from __future__ import annotations

from collections.abc import Iterator

from transportcli.model.plot_options import PlotOptions
from transportcli.report.text.blocks import Block, Fact, Facts, Line
from transportcli.report.wording import counted, with_error
from transportcli.results.seek import SeekSummary


def format_seek(report: SeekSummary) -> Iterator[Block]:
    """The value with its error bar, or else the reason; then the results at both ends."""
    options, name, key = PlotOptions(report.units), report.parameter, report.unit_key
    runs, rows = counted(report.runs, "run"), []
    if report.value is None:
        yield Line(f"NO SOLUTION was found in {runs}.", "bad")
        yield Line(str(report.reason))
    else:
        value = with_error(options, name, report.value, report.value_error)
        yield Line(f"Found {name} = {value} in {runs}.", "good")
        if report.value_error is None:
            yield Line("It is not known how far the grid could shift this value.")
        elif "+/-" in value:
            yield Line("The +/- value is how far the grid and the time step could shift it.")
        achieved = with_error(options, key, report.achieved, report.achieved_error)
        rows.append(Fact("at the value found", achieved))
    for end in report.ends:
        missing = "the run failed" if end.failure else "none: it does not exist in this run"
        result = missing if end.achieved is None else options.amount(key, end.achieved)
        rows.append(Fact(f"at {name} = {options.amount(name, end.value, 6)}", result))
    yield Facts([Fact("target", options.amount(key, report.target, 6)), *rows], report.label)
    yield Line("")
