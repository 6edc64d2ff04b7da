"""The parameter values of the members, from [uncertain] and from the result of a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from transportcli import notices
from transportcli.casefile.load import vary
from transportcli.formula.operations import Array
from transportcli.formula.quantities import has_quantity
from transportcli.formula.tokens import canonical
from transportcli.frozen import frozen_arrays
from transportcli.model import limits
from transportcli.model.case import Case
from transportcli.model.distributions import (
    Distribution,
    Normal,
    Uniform,
    normal_probability,
    normal_quantile,
)
from transportcli.model.errors import CaseError, Invalid, Issue
from transportcli.notices import Notice
from transportcli.results.fit import FitSummary
from transportcli.results.serialisation import deserialise
from transportcli.studies.ensemble.sobol import scrambled_points

_MAX_SEED = 2**63 - 1


@frozen_arrays
class Samples:
    names: tuple[str, ...]
    values: Array  # [member, parameter], in the case's units
    levels: Array  # for each value, the probability of a lower one
    seed: int
    independent: bool
    varied: tuple[int, ...]  # the columns that are not constant
    fitted: tuple[str, ...]
    warnings: tuple[Notice, ...]
    notes: tuple[Notice, ...]


def draw(case: Case, count: int, seed: int, fit: FitSummary | None = None) -> Samples:
    """Sample the parameters. Raises CaseError on bad input."""
    _check_options(count, seed)
    _check_dimensions(case)
    fitted = _Fitted(case, fit)
    distributions = {**case.uncertain, **fitted.distributions}
    if len(distributions) == len(fitted.held):
        raise case.origin.error(
            "uncertain",
            "missing; under [uncertain], give a distribution to a constant of [parameters], such "
            'as K = { distribution = "lognormal", median = 5, factor = 3 }',
        )
    names, levels = tuple(distributions), scrambled_points(count, len(distributions), seed)
    if correlated := [names.index(name) for name in fitted.drawn] * (len(fitted.drawn) > 1):
        # A Gaussian copula: the correlated normal scores give each parameter's level.
        scores = normal_quantile(levels[:, correlated]) @ fitted.factor.T
        levels[:, correlated] = normal_probability(scores)
    values = [distributions[name].quantile(levels[:, k]) for k, name in enumerate(names)]
    varied = tuple(k for k, name in enumerate(names) if name not in fitted.held)
    warnings = tuple(map(notices.ensemble.fitted_value_held, fitted.held)) if fitted.held else ()
    return Samples(
        names,
        np.column_stack(values),
        levels,
        seed,
        not correlated,
        varied,
        tuple(fitted.distributions),
        warnings,
        fitted.notes,
    )


def _check_options(count: int, seed: int) -> None:
    issues = []
    if not isinstance(count, int | np.integer) or count < 2:
        issues.append(Issue("--samples", f"cannot be {count}; give a whole number, such as 256"))
    else:
        try:
            limits.SAMPLES.check(count, "the number of samples")
        except Invalid as error:
            issues.append(Issue("--samples", str(error)))
    if not isinstance(seed, int | np.integer) or not 0 <= seed <= _MAX_SEED:
        issues.append(Issue("--seed", f"give a whole number from 0 to {_MAX_SEED}"))
    if issues:
        raise CaseError("", issues)


def _check_dimensions(case: Case) -> None:
    """A parameter that is a bare number fits any dimension, so check its quantities by its uses."""
    document = case.source.document
    for name, entry in document.get("uncertain", {}).items():
        texts = [entry[key] for key in ("median", "mean", "mode", "max") if key in entry]
        if has_quantity(texts[0]) and not has_quantity(document["parameters"].get(name, "1[1]")):
            try:
                vary(case, {f"parameters.{name}": texts[0]})
            except CaseError as error:
                key, why, _ = error.mistakes[0]
                message = f'with {name} = "{texts[0]}" the case is refused, at {key}: {why}'
                raise case.origin.error(f"uncertain.{name}", message) from None


def _refusal(message: str) -> CaseError:
    return CaseError("", [Issue("--from-fit", message)])


class _Fitted:
    """The fitted parameters, as a multivariate normal distribution within the bounds of [fit]."""

    def __init__(self, case: Case, fit: FitSummary | None) -> None:
        self.distributions: dict[str, Distribution] = {}
        self.drawn: list[str] = []
        self.held: list[str] = []
        self.notes: tuple[Notice, ...] = ()
        if fit is None:
            return
        _check_units(case, fit)
        rows, absent = [], []
        spellings = {canonical(name): name for name in case.source.document.get("parameters", ())}
        bounds = {p.name: (p.low, p.high) for p in case.measurements.fit_parameters}
        for row, (written, parameter) in enumerate(fit.parameters.items()):
            value, error = parameter.value, parameter.standard_error
            if (name := spellings.get(canonical(written))) is None:
                absent.append(written)
            elif 0 < error < math.inf:
                low, high = bounds.get(name, (-math.inf, math.inf))
                if not low <= value <= high:
                    raise _refusal(
                        f"its {name} = {value:g} is outside fit.{name}; change the bounds"
                    )
                self.distributions[name] = Normal(value, error, low, high)
                self.drawn.append(name)
                rows.append(row)
            elif name not in case.uncertain and parameter.at_bound:
                self.distributions[name] = Uniform(value, value)
                self.held.append(name)
            elif name not in case.uncertain:
                raise _refusal(
                    f"the fit gives no standard error for {name}; give it a distribution under "
                    "[uncertain], or fit again without it"
                )
        if len(absent) == len(fit.parameters):
            raise _refusal(f"the case has none of its parameters; add {', '.join(absent)} to it")
        self.factor = _cholesky_factor(fit, rows)
        if replaced := [name for name in self.drawn if name in case.uncertain]:
            self.notes += (notices.ensemble.fit_replaces_distribution(replaced),)
        if absent:
            self.notes += (notices.ensemble.fitted_parameter_absent(absent),)


def converged_fit(document: Mapping[str, Any]) -> FitSummary:
    """Read the contents of a fit.json. Raises CaseError unless that fit converged."""
    try:
        fit = deserialise(FitSummary, document)
        for parameter in fit.parameters.values():
            math.isnan(parameter.standard_error)  # Raises TypeError unless it is a number.
            if not math.isfinite(parameter.value):
                raise ValueError
    except (ValueError, TypeError):
        raise _refusal("this is not the result of a fit; name a fit.json that fit wrote") from None
    if not fit.converged:
        raise _refusal("that fit did not converge, so it has no standard errors; fit again")
    return fit


def _check_units(case: Case, fit: FitSummary) -> None:
    for key in ("x", "t", *(field.name for field in case.fields)):
        theirs, ours = fit.units.get(key), case.plot_options.stored_unit(key)
        if theirs and ours and theirs != ours:
            raise _refusal(
                f"the fit has {key} in {theirs}, but this case has it in {ours}; use the same "
                "[units] in both"
            )


def _cholesky_factor(fit: FitSummary, rows: list[int]) -> Array:
    """The factor of the correlation matrix. A tiny shift allows for correlations of exactly 1."""
    with suppress(ValueError, IndexError):
        matrix = np.array(fit.correlation, float)[np.ix_(rows, rows)] + 1e-12 * np.eye(len(rows))
        if np.isfinite(matrix).all():
            return np.asarray(np.linalg.cholesky(matrix), float)
    raise _refusal("its correlation matrix is not valid; fit again")
