"""The warnings of `seek`, and its reasons for finding no solution. Numbers arrive as texts."""

from __future__ import annotations

from collections.abc import Sequence

from transportcli.notices.formatting import advice, as_sentence
from transportcli.notices.notice import Notice, Overrides, notice


@notice("parameters.{name}")
def target_not_reached(
    name: str, result: str, closest: str, at: str, above: bool, at_end: bool
) -> str:
    """The result stayed on one side of the target in every run of `seek`. If it comes closest at
    an end of the range, the solution may lie beyond that end. Only some values are tried, so a
    narrow peak between them can be missed.
    """
    hint = "Try a range that goes beyond that end" if at_end else "Check the target and the range"
    return (
        f"{result} is {'above' if above else 'below'} the target in every run that gives it. It "
        f"comes closest at {name} = {at}, where it is {closest}. {hint}."
    )


@notice("parameters.{name}")
def target_has_other_sign(name: str, result: str, opposite: str) -> str:
    """In a budget, what enters the domain is positive, and what a well or a river takes out is
    negative. The result never reached the target, but it passed the same value with the other sign.
    """
    return (
        f"{result} does not reach the target for these values of {name}, but it passes {opposite}. "
        "In a budget, what enters the domain is positive and what leaves it is negative. If you "
        "meant that value, change the sign of the target."
    )


@notice("parameters.{name}")
def target_in_a_gap(name: str, result: str, closest: str, at: str) -> str:
    """The result is above the target in some runs and below it in others. Between them lie values
    of the parameter for which the run fails or the result does not exist, so `seek` cannot say
    whether the target is met there.
    """
    return (
        f"{result} passes the target where the runs give no value for it. It comes closest at "
        f"{name} = {at}, where it is {closest}. Run the case near that value to see why."
    )


@notice("parameters.{name}")
def sought_result_jumps(name: str, result: str, at: str, before: str, after: str) -> str:
    """The result changes suddenly from one side of the target to the other, so no value of the
    parameter meets the target. For example, an arrival time jumps when an early peak falls just
    below the threshold. A position or a time can also move in steps of one cell or one time step.
    """
    return (
        f"{result} jumps over the target at {name} = {at}, from {before} to {after}. If the jump "
        "is as small as a cell or a time step, refine the grid. Otherwise no value meets it."
    )


@notice("parameters.{name}")
def sought_result_constant(name: str, result: str, value: str) -> str:
    """The result was the same in every run of `seek`, so it cannot determine the parameter. Either
    it does not depend on the parameter, or it does so only outside the range.
    """
    return (
        f"{result} is {value} in every run that gives it, so it does not determine {name}. Check "
        f"that the case uses {name}, or try another range."
    )


@notice("parameters.{name}")
def sought_result_never_exists(name: str, result: str) -> str:
    """No run of `seek` gave the result. Either the runs failed, or the result does not exist in
    them. For example, there is no arrival time if the threshold is not reached before the end.
    """
    return (
        f"No run gives a value for {result}. Run the case with one value of {name} to see why, "
        "or try another range."
    )


@notice("parameters.{name}")
def several_solutions(name: str, result: str, places: Sequence[str]) -> str:
    """The result passes the target more than once in the range. `seek` gives the first solution
    that it finds, counting from the end that you wrote first. Narrow the range to get another.
    """
    return (
        f"There may be more than one solution: {result} also passes the target at {name} = "
        f"{', and at '.join(places)}. To find another solution, give a narrower range."
    )


@notice("parameters.{name}")
def target_met_over_a_range(name: str, result: str, edge: str, other: str) -> str:
    """The result equals the target over a whole range of the parameter, as a time above a limit is
    0 for every design that is safe. `seek` gives the edge of that range, with no error bar. To get
    one, seek a result that passes through its target, such as the peak.
    """
    return (
        f"{result} equals the target in every run from {name} = {edge} to {other}. The value "
        "given is the edge of that range, and its error is not known. To get an error bar, seek a "
        "result that passes through its target, such as a peak."
    )


@notice("grid")
def sought_result_without_error_bar(result: str, reason: Notice | None) -> str:
    """The error of a value from `seek` is the error bar of the result divided by its slope. This
    result has no error bar. Repeat the search on a finer grid, and see how far the value moves.
    """
    why = f" ({str(reason).rstrip('.')})" if reason else ""
    return (
        f"It is not known how far the grid could shift the value, because {result} has no error "
        f"bar{why}. Repeat the search with more cells or shorter steps, and compare."
    )


@notice("grid")
def sought_result_levels_off(name: str, result: str) -> str:
    """Near the solution, the result changes by less than its own error bar, because it levels off
    or has a peak there. The true solution may then be far away, or may not exist.
    """
    return (
        f"The value of {name} is not reliable: on one side of it, {result} changes by less than "
        "its error bar. The true solution may be far away, or may not exist. Repeat the search "
        "with more cells or shorter steps, and compare."
    )


@notice("grid")
def sought_value_uncertain(name: str, error: str, overrides: Overrides) -> str:
    """The numerical error of the result could shift the value from `seek` by more than 5%. A finer
    grid makes that error smaller. If the case sets a time step, shorten that too.
    """
    hint = advice("Use more cells", overrides) if overrides else "Use more cells or shorter steps."
    return f"The numerical error could shift {name} by {error}, which is a large change. {hint}"


@notice("grid")
def sought_result_moves_in_steps(result: str, achieved: str) -> str:
    """Some results, such as the position of a maximum, move in steps of one cell or one time step.
    `seek` accepts the nearest step if it misses the target by less than the result's error bar.
    """
    return (
        f"{result} moves in small steps, so it cannot equal the target exactly. The nearest step "
        f"is {achieved}, which is within its error bar of the target."
    )


@notice("grid.dx")
def cell_width_adjusted(name: str) -> str:
    """The parameter of `seek` changes the length of the grid, and the cell width in the case does
    not divide the new length. Each run uses the number of whole cells that fit, stretched slightly
    to fill the length. To keep the number of cells fixed, give `grid.cells` in place of `grid.dx`.
    """
    return (
        f"{name} changes the length of the grid, which grid.dx then does not divide. The cells "
        "were widened slightly to fit, and the case that is written has grid.cells in its place."
    )


@notice("parameters.{name}")
def search_runs_failed(count: int, name: str, at: str, why: str) -> str:
    """For some values of the parameter, the case was refused, was unstable or could not be solved.
    `seek` searches around those values, but it cannot find a solution among them.
    """
    return as_sentence(
        f"{count} of the runs failed, so a solution among their values would be missed. "
        f"With {name} = {at}: {why}"
    )
