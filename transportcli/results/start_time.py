"""Conversion of a summary from the elapsed time, which the solver counts, to the user's t."""

from __future__ import annotations

from transportcli.model.timing import Timing
from transportcli.results.reported import ReportedNumber, numbers_in
from transportcli.results.serialisation import deserialise, serialise
from transportcli.results.summary import RunSummary


def is_instant(number: ReportedNumber) -> bool:
    """True for a value of t, and False for a duration or any other kind of number."""
    return number.kind == "time" and number.keys[-1] != "time_above"


def with_start_time(summary: RunSummary, time: Timing) -> RunSummary:
    """Add time.t0 to every instant in the results. Durations and error bars stay as they are."""
    if not time.t0:
        return summary
    document = serialise(summary, in_memory=True) | {"t0": time.t0}
    instants = {
        path: number.keys for path, number in numbers_in(summary).items() if is_instant(number)
    }
    paths: list[tuple[str | int, ...]] = [*instants.values()]
    paths += [
        ("answers", name, "value") for name, a in summary.answers.items() if a.path in instants
    ]
    for name, field in summary.fields.items():
        if field.error and field.error.over_time:
            paths += [
                ("fields", name, "error", "over_time", "at", n) for n in field.error.over_time.at
            ]
    paths += [("scheme", "switches", k, "start") for k in range(len(summary.scheme.switches))]
    for *parents, last in paths:
        entry = document
        for key in parents:
            entry = entry[key]
        entry[last] = None if entry[last] is None else time.absolute(entry[last])
    return deserialise(RunSummary, document)
