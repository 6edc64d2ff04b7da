"""The default panels of a run's figure: the most useful ones that fit on one page."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from transportcli.model.panels import MAP_KINDS, full_figure, possible_panels
from transportcli.model.plot_options import Panel
from transportcli.report.figures.profiles import MIN_ROWS
from transportcli.report.plot_data import SolutionView, ranked_names
from transportcli.results.reported import number_at

_SERIES = ("observed", "probes", "sections")
_MAX_LEADING, _MAX_FIELDS = 4, 12  # time series that come before any second field; fields
_MAX_DETAILED = 3  # in 1D, more fields than this have their profiles in a grid
_DESCRIPTIONS = {
    "observed": "the observations",
    "probe-slices": "the slices through the probes",
    "probes": "the probes",
    "sections": "the sections",
    "slices": "the slices",
    **{kind: f"the {kind} map" for kind in MAP_KINDS},
}


def default_panels(solution: SolutionView, fits: Callable[[list[Panel]], bool]) -> list[Panel]:
    """Choose panels greedily, the most useful first, and return them in the order of the page."""
    chosen: list[Panel] = []
    for group in _candidates(solution):
        replaced = [_brief(solution, name) for kind, name in group if kind == "solution"]
        trial = _in_order(solution, {*(p for p in chosen if p not in replaced), *group})
        chosen = trial if not chosen or fits(trial) else chosen
    return chosen


def _brief(solution: SolutionView, name: str) -> Panel:
    """The smallest panel that shows a field."""
    grid = solution.grid
    kind = "solution" if grid.well_mixed else "profiles" if grid.dimension == 1 else "final"
    return Panel(kind, name)


def _complete(solution: SolutionView) -> list[Panel]:
    """The full figure, less the sections that nothing crosses."""
    sections = solution.summary.sections.values()
    return [
        Panel(kind, name)
        for kind, name in full_figure(solution.case)
        if kind != "sections" or any(fields[name].peak_rate for fields in sections)
    ]


def _shows_answer(solution: SolutionView, panel: Panel) -> bool:
    """True if the panel shows one of `output.answers`, or measurements."""
    numbers = map(number_at, solution.case.output.answers.values())
    return panel.kind == "observed" or any(Panel(n.keys[0], n.field) == panel for n in numbers)


def _candidates(solution: SolutionView) -> Iterator[list[Panel]]:
    """Groups of panels, each to be added whole or not at all."""
    names, dimension = ranked_names(solution), solution.grid.dimension
    panels = sorted(
        _complete(solution), key=lambda p: (not _shows_answer(solution, p), names.index(p.field))
    )
    first, names = names[0], names[:_MAX_FIELDS]
    watched = {first, *solution.case.output.thresholds}
    series = [p for p in panels if p.kind in _SERIES]
    extras = [p for p in panels if p.kind not in (*_SERIES, "solution")]
    detailed = [Panel("solution", n) for n in names if n == first or _has_more(solution, n)]
    units = set(map(solution.plot_options.display, solution.fields))
    # The fields of a hyperbolic system, such as density and momentum, cannot be compared.
    same_unit = len(units) == 1 and not any(field.system for field in solution.case.fields)
    yield [_brief(solution, first)]
    yield from [detailed[:1]] * bool(solution.failure)  # It shows how the run blew up.
    yield from (
        [p] for p in series[:_MAX_LEADING] if _shows_answer(solution, p) or p.field in watched
    )
    yield from ([p] for p in extras if p == Panel("probe-slices", first))
    yield from [detailed[:1]] * (dimension == 3)
    yield from ([_brief(solution, name)] for name in names[1:])
    yield from ([p] for p in extras if p.field in watched)
    if dimension > 1:
        yield detailed[:1]
    elif len(names) <= _MAX_DETAILED:
        yield [Panel("solution", name) for name in names]
    yield from ([p] for p in (*series, *extras))
    if dimension == 1 and len(names) > _MAX_DETAILED and not solution.failure:
        enough = len(solution.times) >= MIN_ROWS and not solution.grid.well_mixed
        yield [Panel("space-time", name) for name in names if enough and _has_more(solution, name)]
    if dimension > 1:
        yield from ([p] for p in detailed[1:])
    elif solution.fields[1:] and same_unit and not solution.grid.well_mixed:
        yield [Panel("final", name) for name in solution.fields[:_MAX_FIELDS]]


def _has_more(solution: SolutionView, name: str) -> bool:
    """True if the field's "solution" panel shows more than its brief one."""
    dimension, frames = solution.grid.dimension, solution.even_frames(3)
    changes = len(solution.distinct_frames(name, frames)) > 1
    return changes or dimension == 3 or (dimension == 2 and name in solution.final_exact)


def _in_order(solution: SolutionView, panels: set[Panel]) -> list[Panel]:
    """Time series come first, unless the case's answers are all of another kind."""
    ordered = [panel for panel in possible_panels(solution.case) if panel in panels]
    if solution.case.output.answers and not any(_shows_answer(solution, p) for p in ordered):
        return sorted(ordered, key=lambda panel: panel.kind in _SERIES)
    return sorted(ordered, key=lambda panel: not _shows_answer(solution, panel))


def left_out(solution: SolutionView, shown: Sequence[Panel]) -> str:
    """A note on the panels that are missing, and on how to get them; "" if none is missing."""
    more = ("the space-time diagram", "the other maps", "the other slices")
    groups: dict[str, list[Panel]] = {}
    for panel in (panel for panel in _complete(solution) if panel not in shown):
        if panel.kind != "solution":
            groups.setdefault(_DESCRIPTIONS[panel.kind], []).append(panel)
        elif _brief(solution, panel.field) not in shown:
            groups.setdefault("the solution", []).append(panel)
        elif _has_more(solution, panel.field) and Panel("space-time", panel.field) not in shown:
            groups.setdefault(more[solution.grid.dimension - 1], []).append(panel)
    if not groups:
        return ""
    parts = []
    for what, panels in groups.items():
        names = [panel.field for panel in panels]
        others = f" and {len(names) - 3} more" if names[4:] else ""
        parts.append(f"{what} of {', '.join(names[:3] if others else names)}{others}")
    kind, name = next(iter(groups.values()))[0]
    example = name if kind == "solution" else f"{kind}.{name}"
    return (
        f'Left out to fit one page (set plot.panels = ["all"], or choose, as in ["{example}"]): '
        f"{'; '.join(parts)}."
    )
