"""The single numbers in a summary, by dotted path: what each one measures, and its error bar."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from transportcli import notices
from transportcli.notices import Notice
from transportcli.results.serialisation import deserialise, entries, serialise
from transportcli.results.summary import RunSummary

# A value is that of a field; a dose is its integral over time; a rate is a mass per unit of time;
# a length is a coordinate; a size is a length, area or volume; a total is one of `output.totals`.
Kind = Literal["value", "time", "dose", "mass", "rate", "length", "size", "total"]
Keys = tuple[str, ...]
_RESULTS = ("time", "fields", "derived", "probes", "sections", "flow", "totals")  # see `_classify`
_TIMES = ("peak_time", "first_above", "last_above", "time_above")


class ReportedNumber(NamedTuple):
    keys: Keys  # its path, which may not be split at the dots: a probe's name can contain one
    kind: Kind
    field: str  # the field, derived field or total that it belongs to
    value: float | None  # None if it does not exist, such as the time of a plume that never arrives
    error: float | None = None

    @property
    def unit_key(self) -> str:
        """The key of its unit in `RunSummary.units`, and for `PlotOptions.amount`."""
        fixed = {"time": "t", "length": "x", "size": "x_size"}
        suffix = "" if self.kind in ("value", "total") else f"_{self.kind}"
        return fixed.get(self.kind, self.field + suffix)

    @property
    def has_error_key(self) -> bool:
        """True if the summary has a place for `<key>_error`. Other numbers have one as answers."""
        return (
            self.keys[0] in ("probes", "sections")
            or self.keys[2:3] == ("above",)
            or (self.keys[2:4] == ("budget", "boundaries"))
        )


def _classify(keys: Keys, steady: bool) -> tuple[Kind, str] | None:
    """The kind of the number at a path, and its field; None if it is not a result."""
    match keys:
        case ("time",):
            return "time", ""
        case ("flow", "budget", "inflow" | "outflow") | ("flow", "budget", _, _):
            return "total", "flow.budget"
        case ("totals", name):
            return "total", name
        case ("probes", _, name, "peak" | "final"):
            return "value", name
        case ("probes", _, name, "means", window) if not window.endswith("_error"):
            return "value", name
        case ("probes", _, name, "integral"):
            return "dose", name
        case ("probes", _, name, key) if key in _TIMES:
            return "time", name
        case ("sections", _, name, "load"):
            return "mass", name
        case ("sections", _, name, "peak_rate" | "final_rate"):
            return "rate", name
        case ("fields" | "derived", name, *rest):
            match rest:
                case ["min" | "max"]:
                    return "value", name
                case ["max_at", _] | ["above", "extent", "x" | "y" | "z", _]:
                    return "length", name
                case ["above", "size"]:
                    return "size", name
                case ["mass"] | ["budget", "initial"]:
                    return "mass", name
                case (
                    ["budget", "inflow" | "outflow" | "source"]
                    | ["budget", "sources" | "wells", _]
                    | ["budget", "boundaries", _, "inflow" | "outflow"]
                ):
                    return "rate" if steady else "mass", name
    return None


def number_at(path: str, steady: bool = False) -> ReportedNumber:
    """What the number at a reported path measures.

    The user's names in it may have dots: that of a probe or section, which is the second key, and
    that of a running mean or a well, which is the last.
    """
    first, *rest = path.split(".")
    for end in range(len(rest), -1, -1):
        last = [".".join(rest[end:])] if rest[end:] else []
        for start in range(end + 1):
            second = [".".join(rest[:start])] if start else []
            keys = (first, *second, *rest[start:end], *last)
            if found := _classify(keys, steady):
                return ReportedNumber(keys, *found, None)
    return ReportedNumber((path,), "total", path, None)


def _leaves(entry: Any, keys: Keys = ()) -> Iterator[tuple[Keys, Any]]:
    if entry is None and keys[2:-1] == ("above", "extent"):
        entry = [None, None]
    if isinstance(entry, dict | list):
        for key, part in entry.items() if isinstance(entry, dict) else enumerate(entry):
            yield from _leaves(part, (*keys, str(key)))
    else:
        yield keys, entry


def _error_keys(keys: Keys) -> Keys:
    """The path of a number's error. The ends of an extent have theirs in a second pair."""
    at = len(keys) - 1 - (keys[2:4] == ("above", "extent"))
    return *keys[:at], f"{keys[at]}_error", *keys[at + 1 :]


def numbers_in(summary: RunSummary) -> dict[str, ReportedNumber]:
    """Every number that can be an answer, by its dotted path in summary.json."""
    results = {key: entry for key, entry in entries(summary) if key in _RESULTS}
    leaves, numbers, steady = dict(_leaves(serialise(results))), {}, summary.steady_solve
    of_answers = {answer.path: answer.error for answer in summary.answers.values()}
    for keys, value in leaves.items():
        if found := _classify(keys, steady):
            path, number = ".".join(keys), ReportedNumber(keys, *found, value)
            error = leaves.get(_error_keys(keys)) if number.has_error_key else of_answers.get(path)
            numbers[path] = number._replace(error=error)
    return numbers


def reported_numbers(summary: RunSummary) -> dict[str, ReportedNumber]:
    """The numbers that take an error bar: answers, probes, sections, regions and boundary flows."""
    asked = {answer.path for answer in summary.answers.values()}
    return {
        path: number
        for path, number in numbers_in(summary).items()
        if number.has_error_key or path in asked
    }


def with_error_bars(summary: RunSummary, errors: Mapping[str, float | None]) -> RunSummary:
    """Write each error beside its number as `<key>_error`, and into the answers with its path.

    The paths are those of `reported_numbers`. None is written as null: the error is not known.
    """
    numbers, document = numbers_in(summary), serialise(summary, in_memory=True)
    for path, error in errors.items():
        if numbers[path].has_error_key:
            *parents, last = _error_keys(numbers[path].keys)
            is_end, entry = parents[2:4] == ["above", "extent"], document
            for key in parents:
                entry = entry.setdefault(key, [None, None])
            entry[int(last) if is_end else last] = error
            if parents[0] == "probes" and last in ("peak_error", "peak_time_error"):
                for key in ("peak_error", "peak_time_error"):
                    entry.setdefault(key, None)
                entry["reliable"] = entry["peak_error"] is not None
    for answer in document.get("answers", {}).values():
        answer["error"] = errors.get(answer["path"], answer["error"])
    return deserialise(RunSummary, document)


def next_step(reason: Notice) -> Notice | None:
    """What to do about a number that has no error bar, if its true value is or may be infinite."""
    return {
        "value-at-point-source": notices.accuracy.avoid_point_source(),
        "head-at-well": notices.accuracy.avoid_well(),
        "flux-at-sudden-jump": notices.accuracy.avoid_sudden_jump(),
        "jump-along-boundary": notices.accuracy.avoid_boundary_jump(),
        "mass-collects": notices.accuracy.avoid_collected_mass(),
    }.get(reason.code)


def describe_number(summary: RunSummary, path: str) -> str:
    """A number's name in a message: that of its answer, words for a peak, or else its path."""
    for name, answer in summary.answers.items():
        if answer.path == path:
            return f'the answer "{name}"'
    if path.startswith("probes.") and path.endswith(".peak"):
        probe, field, _ = path.removeprefix("probes.").rsplit(".", 2)
        return f"the {'value' if summary.steady_solve else 'peak'} of {field} at {probe}"
    return path
