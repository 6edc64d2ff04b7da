"""Reading of [uncertain]."""

from __future__ import annotations

from dataclasses import MISSING, fields

from transportcli.casefile.read.context import ReadContext, choose
from transportcli.casefile.read.varied_parameters import varied_parameter
from transportcli.casefile.schema.document import CaseFile
from transportcli.casefile.schema.measurements import UncertainEntry
from transportcli.frozen import FrozenDict
from transportcli.model.distributions import DISTRIBUTIONS, MAX_TRUNCATION, Distribution
from transportcli.model.errors import Invalid

_EXAMPLES = {
    "uniform": "min = 1, max = 2",
    "loguniform": "min = 0.1, max = 10",
    "triangular": "min = 1, mode = 2, max = 4",
    "normal": "mean = 5, sd = 1",
    "lognormal": "median = 5, factor = 3",
}
_MAX_FACTOR = 1e12  # a guess at what can only be a mistake; larger factors overflow in the tails


def read_uncertain(file: CaseFile, context: ReadContext) -> FrozenDict[str, Distribution]:
    """The distribution of each uncertain parameter, by its name as [parameters] spells it."""
    used, found = set(context.used), dict[str, Distribution]()
    for name, entry in file.uncertain.items():
        with context.issues.at(f"uncertain.{name}"):
            spelling, value = varied_parameter(name, file, context, "best estimate")
            if value is None:
                raise Invalid(
                    "is not a constant; make the numbers in its formula parameters, and give "
                    "distributions to those"
                )
            if distribution := _distribution(entry, context, f"uncertain.{name}"):
                found[spelling] = distribution
    context.used = used  # Naming a parameter here does not count as using it.
    return FrozenDict(found)


def _distribution(entry: UncertainEntry, context: ReadContext, key: str) -> Distribution | None:
    issues, earlier = context.issues, len(context.issues.found)
    if any(issue.key.startswith(f"{key}.") for issue in issues.found):
        return None  # A key that was refused would now be reported as missing too.
    if entry.distribution is None:
        names = ", ".join(f'"{name}"' for name in DISTRIBUTIONS)
        issues.missing(f"{key}.distribution", f"give one of {names}")
        return None
    kind = choose(entry.distribution, DISTRIBUTIONS, "distribution")
    example = f'write {{ distribution = "{kind}", {_EXAMPLES[kind]} }} with your own numbers'
    given = entry.model_dump(exclude_none=True, exclude={"distribution"})
    required = {spec.name: spec.default is MISSING for spec in fields(DISTRIBUTIONS[kind])}
    numbers = {}
    for name, formula in given.items():
        with issues.at(f"{key}.{name}"):
            if name not in required:
                raise Invalid(f"a {kind} distribution has no {name}; {example}")
            numbers[name] = context.number(formula)
    if len(issues.found) > earlier:
        return None
    if missing := [name for name in required if required[name] and name not in given]:
        raise Invalid(f"a {kind} distribution needs {' and '.join(missing)}; {example}")
    _check(kind, numbers)
    return DISTRIBUTIONS[kind](**numbers)


def _check(kind: str, numbers: dict[str, float]) -> None:
    """Raise Invalid if no distribution of this kind has these numbers."""
    low, high = numbers.get("min", -float("inf")), numbers.get("max", float("inf"))
    if low >= high:
        raise Invalid(
            "min is not below max; swap them, or to keep the parameter constant, remove it from "
            "[uncertain]"
        )
    if not low <= numbers.get("mode", low) <= high:
        raise Invalid("mode is the most likely value; give one between min and max")
    if kind == "loguniform" and low <= 0:
        raise Invalid('a loguniform value is positive; give a min above 0, or use "uniform"')
    if kind == "lognormal" and numbers["median"] <= 0:
        raise Invalid('a lognormal value is positive; give a median above 0, or use "normal"')
    if kind == "lognormal" and not 1 < numbers["factor"] <= _MAX_FACTOR:
        raise Invalid(
            f"factor cannot be {numbers['factor']:g}; give a number above 1, and at most "
            f"{_MAX_FACTOR:g}. With 3, 95% of the values lie between median/3 and 3*median"
        )
    if kind == "normal":
        mean, sd = numbers["mean"], numbers["sd"]
        if sd <= 0:
            raise Invalid(f"sd cannot be {sd:g}; give a standard deviation above 0")
        if max(low - mean, mean - high) > MAX_TRUNCATION * sd:
            raise Invalid(
                "min and max are so far from the mean that no value can lie between them; check "
                "the numbers and their units"
            )
