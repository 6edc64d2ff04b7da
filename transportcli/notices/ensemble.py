"""The warnings of `ensemble`."""

from __future__ import annotations

from collections.abc import Sequence

from transportcli.notices.formatting import advice, as_sentence
from transportcli.notices.notice import Overrides, notice


@notice("uncertain")
def members_failed(failed: int, samples: int, reason: str, overrides: Overrides) -> str:
    """Some sampled parameter values gave no result, for example a negative diffusivity from a
    normal distribution, or a fixed time step that is unstable at a high speed. The statistics
    describe only the other members. Failures usually come from extreme values, so the true range
    may be wider. Bound the distribution with min and max, or leave the time step to the program.
    """
    effect = "The statistics leave them out, and may be biased. " * (failed < samples)
    return advice(
        f"{failed} of {samples} members failed; samples.csv lists their parameters. {effect}"
        f"The first one failed for this reason: {as_sentence(reason.rstrip('.'))} To repeat it, "
        "use transportcli run with its values",
        overrides,
    )


@notice()
def members_warned(count: int, samples: int, code: str, overrides: Overrides) -> str:
    """Each member of an ensemble is an ordinary run, and may give the warnings of one. They are
    counted by their code. Run the member that the message names to read the whole warning, with
    its advice.
    """
    return advice(
        f"{count} of {samples} members gave the warning {code} (see transportcli explain {code}). "
        "To read it in full, use transportcli run with the values of one of them",
        overrides,
    )


@notice("grid")
def grid_error_not_small(answers: Sequence[str], share: float, overrides: Overrides) -> str:
    """The error of the grid and the time step shifts all members in a similar way, so more samples
    do not reduce it. Here it is over a tenth of the uncertainty that the parameters cause, which is
    measured as half the distance between the 5% and 95% quantiles. Refine the case.
    """
    return advice(
        f"The numerical error of {', '.join(answers)} is not small: it is up to {share:.0%} of the "
        "uncertainty from the parameters. More samples will not reduce it. Use a finer grid or "
        "shorter time steps",
        overrides,
    )


@notice("grid")
def grid_error_unknown(answers: Sequence[str], overrides: Overrides) -> str:
    """The numerical error of an ensemble is estimated by running a few members on other grids. For
    some of them the results did not converge, so the effect of the grid is not known. Repeat the
    ensemble on a finer grid with the same seed, and compare the quantiles.
    """
    return advice(
        f"The numerical error of {', '.join(answers)} could not be estimated for all the members "
        "that were checked. Repeat the ensemble on a finer grid, and compare the results",
        overrides,
    )


@notice()
def few_samples(count: int, needed: int) -> str:
    """The 5% and 95% quantiles depend on the rarest members, and the sensitivities need about 20
    members for each parameter. With fewer, these results and their error bars are only rough.
    """
    return (
        f"There are only {count} results, which is too few for the 5% and 95% quantiles or for the "
        f"sensitivities to be reliable. Use more: --samples {needed}"
    )


@notice()
def heavy_tail(answers: Sequence[str]) -> str:
    """If rare parameter values give a very large answer, a single member can make up much of the
    variance. The mean, the standard deviation and the sensitivities then change a lot from one seed
    to the next, and their error bars tend to be too small. Quantiles and probabilities do not
    depend on how extreme the rarest members are.
    """
    return (
        f"One member makes up over a third of the variance of {', '.join(answers)}. The mean, the "
        "standard deviation and the sensitivities may therefore be less certain than their error "
        "bars say. The quantiles and the probabilities are not affected."
    )


@notice("fit.{name}")
def fitted_value_held(name: str) -> str:
    """A parameter that the fit left on a bound has no standard error, so the ensemble keeps it at
    that value. Its uncertainty is then missing from the results, unless [uncertain] gives it one.
    """
    return (
        f"The fit left {name} on a bound, so it is kept at that value in every member. To vary it, "
        "give it a distribution under [uncertain]."
    )


@notice("uncertain")
def fit_replaces_distribution(names: Sequence[str]) -> str:
    """With --from-fit, a fitted parameter is drawn from the result of the fit, which includes what
    the measurements say about it. Its entry under [uncertain] is then not used.
    """
    return f"The values of {', '.join(names)} are drawn from the fit, and not from [uncertain]."


@notice("parameters")
def fitted_parameter_absent(names: Sequence[str]) -> str:
    """A fit to one experiment can supply the parameters of another case. They are matched by name,
    and a fitted parameter that this case does not have is not drawn.
    """
    return f"The fit also has {', '.join(names)}, which this case does not have under [parameters]."
