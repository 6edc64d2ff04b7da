"""Reading of --vary and --until. All their mistakes are found before any run."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from transportcli.casefile.build import build
from transportcli.casefile.overrides import changed
from transportcli.casefile.read.answers import hint_for_path, reported_paths
from transportcli.casefile.toml_parsing import Changes
from transportcli.formula.quantities import has_quantity, split_quantity
from transportcli.formula.tokens import canonical, closest_match, suggestion
from transportcli.model.case import Case
from transportcli.model.errors import CaseError, Issue
from transportcli.results.summary import NORMS

Amount = float | str  # a number in the case's units, or a text such as "30 cm"
Vary = str | Mapping[str, Sequence[Amount]]  # "clay=0.3:3", or {"clay": (0.3, 3)}
Until = str | Mapping[str, Amount]
_STABILITY_NUMBERS = ("courant", "diffusion_number", "cell_peclet", "stiffness", "dt", "max_dt")


class Goal(NamedTuple):
    """What to vary and what to reach, in the case's units."""

    parameter: str  # as spelled in [parameters]
    first: float
    last: float
    path: str  # in summary.json
    label: str  # the name of the answer, or else the path
    target: float


def read_goal(case: Case, vary: Vary, until: Until) -> Goal:
    """Raises CaseError for any mistake."""
    name, ends = _assignment("--vary", vary, "NAME=LOW:HIGH, such as depth=0.3:3")
    ends = ends.split(":") if isinstance(ends, str) else ends
    if not isinstance(ends, Sequence) or len(ends) != 2:
        raise _error("--vary", name, f"give two ends with a colon between them, as in {name}=0.3:3")
    parameter = _parameter(case, name.removeprefix("parameters."))
    first, last = _range(case, parameter, [_amount("--vary", name, end) for end in ends])
    if isinstance(until, str) and (inequality := re.fullmatch(r"([^<>=]+)[<>]=?([^=]+)", until)):
        equation = "=".join(part.strip() for part in inequality.groups())
        hint = f'seek finds where the limit is just met, so write --until "{equation}"'
        raise _error("--until", until, f"cannot be an inequality; {hint}")
    label, wanted = _assignment("--until", until, "PATH=VALUE, such as probes.well.c.peak=0.01")
    if label.startswith("answers."):
        label = label.removeprefix("answers.").removesuffix(".value")
    path = _path(case, label)
    with _blaming("--until", label):
        changes: Changes = {"expect": {path: {"min": _amount("--until", label, wanted)}}}
        target = build(changed(case.source, changes | {"expect_if": None})).expectations[0].low
    assert target is not None
    return Goal(parameter, first, last, path, label, target)


def _error(option: str, key: str, message: str) -> CaseError:
    return CaseError(option, [Issue(key[:80], message)])


@contextmanager
def _blaming(option: str, key: str) -> Iterator[None]:
    """Attribute to an option the mistake in a case that was changed to hold its value."""
    try:
        yield
    except CaseError as error:
        raise _error(option, key, error.mistakes[0].message) from None


def _assignment(option: str, given: str | Mapping[str, object], form: str) -> tuple[str, object]:
    if isinstance(given, str):
        name, equals, value = given.rpartition("=")
        if equals and name.strip():
            return name.strip(), value
    elif isinstance(given, Mapping) and len(given) == 1:
        return next(iter(given.items()))
    raise _error(option, str(given), f"write one {form}")


def _amount(option: str, key: str, given: object) -> Amount:
    """A finite number, or else a text for the reader of the case to convert."""
    text = str(given).strip().strip("\"'")
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        if text:
            return text
    raise _error(option, key, f'"{text}" is not a finite number; write one such as 0.5 or "30 cm"')


def _parameter(case: Case, name: str) -> str:
    names = case.source.document.get("parameters", {})
    for spelling in names:
        if canonical(spelling) == canonical(name):
            return str(spelling)
    hint = "define it there, and use its name in place of the number that should vary"
    if names and "." not in name:
        hint = suggestion(name, names)
    raise _error("--vary", name, f"is not in [parameters]; {hint}")


def _range(case: Case, name: str, ends: list[Amount]) -> list[float]:
    """Convert the ends as bounds of [fit], which have the dimension of their parameter."""
    try:
        build(changed(case.source, {"fit": {name: {}}}))
    except CaseError:
        hint = 'only a constant can vary, such as 2 or "2 m"; vary a number in its formula'
        raise _error("--vary", name, f"{hint}, as a parameter of its own") from None
    values = []
    for end in ends:
        with _blaming("--vary", name):
            bounded = build(changed(case.source, {"fit": {name: {"min": end}}}))
            values.append(bounded.measurements.fit_parameters[0].low)
            if has_quantity(end):
                _check_dimension(case, name, str(end), values[-1])
    if values[0] == values[1]:
        raise _error("--vary", name, "the two ends are equal; give a range")
    quantity = split_quantity(ends[1]) if isinstance(ends[1], str) else None
    if quantity and ends[0] and isinstance(ends[0], float) and quantity[0] != values[1]:
        hint = f"write a unit at both ends, as in {ends[0]:g}[{quantity[1]}]:{ends[1]}"
        raise _error("--vary", name, f"a number alone is in the units of the case; {hint}")
    return values


def _check_dimension(case: Case, name: str, quantity: str, value: float) -> None:
    """A parameter that is a bare number has no dimension of its own, but its formulas need one."""
    try:
        build(changed(case.source, {f"parameters.{name}": value}))
    except CaseError:
        return  # The value itself is refused, which is reported as a failed run.
    try:
        build(changed(case.source, {f"parameters.{name}": quantity}))
    except CaseError as error:
        key, message, _ = error.mistakes[0]
        raise _error("--vary", name, f"with {quantity}, {key} is refused: {message}") from None


def _path(case: Case, label: str) -> str:
    answers, known = case.output.answers, [*reported_paths(case), *_other_paths(case)]
    if label in answers or label in known:
        return answers.get(label, label)
    hint = hint_for_path(label, known, case)
    if closest_match(label, answers):
        hint = suggestion(label, answers)
    if label.endswith(("_error", ".error")) or ".estimate." in label:
        hint = "to reach an error, use run --tolerance"
    raise _error("--until", label, f"is not a result that can be sought; {hint}")


def _other_paths(case: Case) -> Iterator[str]:
    """The numbers of a summary that cannot be answers, because they have no error bar."""
    yield from ("dt", "steps", *(f"stability.{key}" for key in _STABILITY_NUMBERS))
    for field in case.fields:
        yield f"fields.{field.name}.total_variation"
        yield from (f"fields.{field.name}.error.{norm}" for norm in NORMS)
    for series in case.measurements.observed:
        yield from (f"observed.{series.name}.{key}" for key in ("rmse", "bias"))
