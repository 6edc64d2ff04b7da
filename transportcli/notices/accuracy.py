"""Warnings about the error of a result, and reasons for a missing or unreliable estimate."""

from __future__ import annotations

from transportcli.notices.formatting import advice
from transportcli.notices.notice import Notice, Overrides, notice


@notice("exact.{field}")
def exact_not_finite(field: str, when: str) -> str:
    """The formula under [exact] gives infinity or an undefined value, so no error can be computed
    from it. Look for a division by zero, or the root or logarithm of a negative number.
    """
    return (
        f"exact.{field} is not finite at {when}, so the error cannot be computed. Look for a "
        "division by zero in that formula."
    )


@notice("exact.{field}")
def exact_misses_initial(field: str, gap: float) -> str:
    """At the start, the exact solution must equal the initial condition. If it does not, one of the
    two formulas is probably wrong, and the reported error measures that mistake.
    """
    return (
        f"exact.{field} differs from the initial condition by up to {gap:.3g} at the start, "
        "so the reported errors may be meaningless. Check both formulas. If one is a series, "
        "it may need more terms."
    )


@notice("exact.{field}")
def exact_steady_not_reached(field: str) -> str:
    """An exact solution that does not depend on t describes a steady state. The run ended far
    from it, so either the formula is wrong or the run is too short.
    """
    return (
        f"exact.{field} does not depend on t and differs from the initial condition, so it can "
        "only be a steady state. The run ends far from it. Check the formula, or raise time.end."
    )


@notice()
def no_error_estimate(reason: Notice) -> str:
    """Without an exact solution, the error is estimated by solving the case again on coarser
    grids. That failed here, so check the result yourself: double the number of cells, and see how
    much the result changes.
    """
    return (
        f"The error could not be estimated: {reason}. A large error would go unnoticed. "
        "To check the result, run the case with more cells and compare."
    )


# The reasons for a missing or unreliable estimate are clauses, to be used within a sentence.


@notice("grid")
def too_few_cells(axis: str) -> str:
    """The error estimate compares the run with runs on coarser grids. This grid is already too
    coarse for that, so use more cells.
    """
    return f"there are too few cells along {axis} to compare with a coarser grid"


@notice()
def shorter_steps_failed() -> str:
    """The error estimate of a well-mixed reactor needs a run with shorter time steps, and that run
    failed. Compare with another integrator yourself.
    """
    return "a second run with shorter time steps failed"


@notice()
def coarse_grid_refused() -> str:
    """The error estimate needs a coarser grid, but the case is not valid on it: for example, a
    probe may then lie inside a solid. Compare with a run on a finer grid yourself.
    """
    return "the case is not valid on a coarser grid"


@notice()
def coarse_run_unstable() -> str:
    """The error estimate needs a run on a coarser grid, and the method is unstable there. Compare
    with a run on a finer grid yourself.
    """
    return "the method is unstable on a coarser grid"


@notice()
def coarse_run_failed(error: str | None = None) -> str:
    """The error estimate needs a run on a coarser grid, and that run failed. Compare with a run
    on a finer grid yourself.
    """
    return "the run on a coarser grid failed" + ("" if error is None else f" ({error})")


@notice()
def not_converging() -> str:
    """The error estimate assumes that results get closer together as the grid is refined. These
    results do not, which usually means that the grid is still too coarse.
    """
    return "the results on other grids do not converge yet"


@notice()
def close_to_threshold() -> str:
    """A result such as an arrival time exists only if the threshold is exceeded. Here that depends
    on the grid, or the threshold lies within the error bar of the peak. Use more cells, or shorter
    steps.
    """
    return "the resolution is too coarse to tell whether the threshold is exceeded"


@notice()
def grows_on_finer_grids() -> str:
    """Each refinement of the grid adds at least as much to this number as the one before. That
    usually means that the solution has a detail which is smaller than the cells. Use more cells.
    """
    return "it has not converged, and still grows as the grid is refined"


@notice()
def mass_collects() -> str:
    """The flow carries mass to a place where it stops, such as a wall, and no diffusion spreads it
    out again. The mass collects in a layer of no thickness, so the true value there is infinite.
    """
    return "the flow stops there and nothing diffuses, so the true value may be infinite"


@notice()
def value_at_point_source() -> str:
    """In 2D, in 3D and at r = 0, a release or an injection well puts its mass into one cell,
    however small. The value there grows as the grid is refined, so it has no error bar.
    """
    return "the value at a point source depends on the size of its cell"


@notice()
def head_at_well() -> str:
    """A well has no radius here, so its water enters or leaves through one cell, however small.
    The drawdown in that cell grows as the grid is refined, and is not that in a real well.
    """
    return "the head at a well depends on the size of its cell"


@notice()
def flux_at_sudden_jump() -> str:
    """A boundary value that is switched on, or that differs from the initial condition, makes a
    jump. Diffusion across a jump is infinitely fast at first: the flux falls as 1/sqrt(t). So the
    highest rate that a run finds there depends on its cells and steps. The load is finite.
    """
    return (
        "the section is within one cell of a sudden jump in the field, where the diffusive flux "
        "is infinite at first"
    )


@notice()
def jump_along_boundary() -> str:
    """Where two different fixed values meet on the boundary, as at the corner between a hot and a
    cold wall, an infinite amount diffuses from one to the other. The computed flow grows by the
    same amount each time that the cells are halved.
    """
    return "two different fixed values meet on the boundary, so the true flow there is infinite"


@notice()
def flat_peak() -> str:
    """The value at this probe stays within its error of the peak for a long time, or returns to
    it later. A tiny overshoot then decides the time of the peak, so that time means little.
    """
    return "the peak is flat or is repeated, so it has no definite time"


@notice("{key}")
def feature_between_points(key: str) -> str:
    """A formula has a detail, such as a narrow peak, that lies between two grid points. Coarser
    grids miss it too, so the error estimate cannot include it. Use more cells.
    """
    subjects = {"initial": "the initial condition", "equation.speed": "the speed"}
    return f"{subjects.get(key, key)} has a feature that falls between the grid points"


@notice("time.dt")
def forcing_unresolved() -> str:
    """A source, a coefficient or a boundary value changes a lot within one time step. The error
    estimate cannot include what the steps miss. Use a shorter step.
    """
    return "a source, coefficient or boundary value changes faster than the time steps can follow"


@notice("grid")
def large_error(finding: Notice, fix: Notice) -> str:
    """The error of the result is more than a few per cent, or cannot be trusted to be less. A
    stable run can still be inaccurate. More cells, shorter steps or a scheme of higher order
    reduce the error.
    """
    return f"{finding}. {fix}"


# The findings and the fixes of `large_error`.


@notice()
def result_unresolved(reason: Notice) -> str:
    """The grid or the time step is too coarse for the case, so the size of the error is not
    known. Refine, and see how much the result changes.
    """
    return f"The result may have a large error: {reason}"


@notice()
def field_not_converged(field: str, share: float) -> str:
    """Runs on other grids give clearly different results, and do not approach this one
    regularly. The true error may be larger than that difference. Use more cells.
    """
    return (
        f"The result for {field} may have a large error: the results on other grids differ from "
        f"it by {share:.0%}, and do not converge"
    )


@notice()
def field_error(field: str, share: float, estimated: bool, when: str) -> str:
    """The error of a field, as a percentage of the field itself, is large. Both are measured in
    the L1 norm: the integral of the absolute value over the domain. Refine the grid or the step.
    """
    amount = f"{'about ' * estimated}{share:.0%}" if share < 1 else "over 100%"
    kind = "estimated error" if estimated else "error"
    return f"The result for {field} is not accurate: its {kind}{when} is {amount}"


@notice()
def large_error_bar(subject: str, share: float) -> str:
    """The true error of this number is very likely below its error bar, but that bar is large. A
    peak or an arrival time often needs a finer grid than the rest of the solution does.
    """
    amount = f"up to {share:.0%}" if share < 1 else "over 100%"
    return f"{subject.replace('the ', 'The ', 1)} may not be accurate: its error may be {amount}"


@notice()
def no_error_bar(subject: str, reason: Notice) -> str:
    """The error bar of a number comes from its values on other grids. They gave none here, so the
    number may be far from the true value.
    """
    return f"The error of {subject} is not known: {reason}"


@notice()
def avoid_point_source() -> str:
    """In 2D and 3D, the value at a release or an injection well grows each time that the grid is
    refined. A probe some cells away gives a value that converges.
    """
    return "Use a probe at some distance from the source."


@notice()
def avoid_well() -> str:
    """The head converges at any distance from a well. For the head inside a well, add the
    drawdown between the probe and the well's radius from Thiem's formula.
    """
    return "Use a probe at some distance from the well."


@notice()
def avoid_sudden_jump() -> str:
    """The mass that has crossed a jump is finite, although its rate is not. The rate is finite
    too at some distance from the jump, or if the boundary value rises gradually.
    """
    return "Use the load, move the section away from the jump, or let the value change gradually."


@notice()
def avoid_boundary_jump() -> str:
    """A real boundary value changes over some distance, or acts through a surface resistance (a
    Robin condition). Either makes the flow finite, and the result depends on it.
    """
    return "Let the boundary value change gradually there, or use a robin or flux condition."


@notice()
def use_arrival_time() -> str:
    """The time at which a value rises through a threshold is well defined, even if the value then
    stays level. Give the threshold under [thresholds].
    """
    return "The peak is flat or is repeated. Set a threshold, and ask for first_above instead."


@notice()
def avoid_collected_mass() -> str:
    """Where a flow stops, any diffusion gives the collected mass a thickness, and so a finite
    value. The mass itself is finite even without diffusion.
    """
    return "Add diffusion, or ask for a mass or a load instead."


@notice("scheme.name")
def use_higher_order(scheme: str, factor: float, overrides: Overrides) -> str:
    """With a first-order scheme, cells half as wide only halve the error. A second-order scheme
    reaches the same accuracy with far fewer cells.
    """
    return (
        f"The scheme {scheme} is only first order, and would need cells {factor:.0f} times "
        f"smaller. {advice('Let a more accurate method be chosen for you', overrides)}"
    )


@notice("grid")
def use_finer_resolution(overrides: Overrides) -> str:
    """Smaller cells and shorter steps reduce the error. With `run --tolerance 1%`, the program
    refines them until the error is below 1%.
    """
    if not overrides:
        return "Let the grid and the step be chosen for the error that you accept: --tolerance 1%"
    return advice("Add --tolerance 1% to refine automatically, or try this resolution", overrides)


@notice("grid")
def refine_and_compare(overrides: Overrides) -> str:
    """The resolution that a result needs can be predicted only if it converges steadily. Until
    then, refine in stages. The error bar may stay large for a stage or two.
    """
    return advice(
        "One refinement may not be enough. Add --tolerance 1% to refine automatically, or start "
        "with this resolution",
        overrides,
    )


@notice("grid")
def repeat_study_finer(study: str, overrides: Overrides) -> str:
    """`fit`, `seek` and `compare` use the grid and the time step of the case, and do not refine
    them. Repeat the command with a finer resolution, and see how far its result moves.
    """
    return advice(f"Repeat the {study} with a finer resolution", overrides)


@notice("time.dt")
def large_time_error(finding: Notice, overrides: Overrides) -> str:
    """A well-mixed reactor is solved again with shorter time steps, and the two results differ
    much. Use shorter steps, a smaller scheme.rtol, or the default integrator.
    """
    fix = "Use shorter steps, or the default integrator" if overrides else "Lower scheme.rtol"
    return f"{finding}. {advice(fix, overrides)}"


@notice()
def no_shorter_steps() -> str:
    """The error of a well-mixed reactor is estimated from a second run with shorter time steps.
    That run failed. Compare with another integrator yourself.
    """
    return "The error is not known, because a second run with shorter time steps failed."
