"""Reading of [thresholds], and of the keys of [output] that ask for answers."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from itertools import product

from transportcli.casefile.read.context import END_TIME_ROUNDOFF, ReadContext, choose
from transportcli.casefile.schema.document import CaseFile
from transportcli.casefile.schema.section import ByAxis
from transportcli.formula.tokens import canonical, suggestion
from transportcli.frozen import FrozenDict
from transportcli.mesh.grid import BOUNDARY_NAMES, Grid
from transportcli.model.case import Case, CrossSection
from transportcli.model.errors import Invalid
from transportcli.model.sources import ALWAYS_IN_BUDGET
from transportcli.model.timing import SteadyTiming

_NO_TIME = "steady = true has no time; remove this key, or remove steady"
_EXCEEDANCE = ("first_above", "last_above", "time_above")


def with_answers(case: Case, file: CaseFile, context: ReadContext) -> Case:
    """Add the thresholds, means, sections, maps and answers to the output settings."""
    at, thresholds, means = context.issues.at, {}, {}
    names = {canonical(name): name for name in case.result_names}
    for name, level in file.thresholds.items():
        with at(f"thresholds.{name}"):
            if canonical(name) not in names:
                hint = suggestion(name, names.values())
                if name in file.parameters:
                    hint = f'make it a derived field: under [output], write derived = ["{name}"]'
                raise Invalid(f'"{name}" is not a field or a derived field; {hint}')
            thresholds[names[canonical(name)]] = context.number(level)
    for name, length in file.output.means.items():
        with at(f"output.means.{name}"):
            means[name] = _window(name, context.positive(length), case, file)
    sections, maps = {}, {}
    for name, plane in file.output.sections.items():
        with at(f"output.sections.{name}"):
            sections[name] = _section(plane, case.grid, context)
    with at("output.maps"):
        maps = _maps(file, case, thresholds)
    output = replace(case.output, thresholds=FrozenDict(thresholds), means=FrozenDict(means))
    output = replace(output, sections=FrozenDict(sections), maps=FrozenDict(maps))
    case, answers = replace(case, output=output), file.output.answers
    # After another mistake, a correct path could be missing from those that the case reports.
    if answers and not context.issues.found:
        known = list(reported_paths(case))
        for name, path in answers.items():
            if path not in known:
                hint = hint_for_path(path, known, case)
                context.issues.add(f"output.answers.{name}", f'"{path}" is not reported; {hint}')
    return replace(case, output=replace(output, answers=FrozenDict(answers)))


def _window(name: str, length: float, case: Case, file: CaseFile) -> float:
    if isinstance(case.time, SteadyTiming):
        raise Invalid(_NO_TIME)
    if not case.output.probes:
        raise Invalid("means are taken at probes; add one, such as probes = { house = 8 }")
    if name.endswith("_error"):
        raise Invalid("names that end in _error are kept for error bars; choose another name")
    if length > case.time.end * (1 + END_TIME_ROUNDOFF):
        raise Invalid(
            f"the window of {length:g} is longer than the run; give at most {case.time.end:g}, "
            "or increase time.end"
        )
    return length


def _section(plane: Mapping[str, ByAxis], grid: Grid, context: ReadContext) -> CrossSection:
    for name in plane.keys() - set(grid.names):
        raise Invalid(f'"{name}" is not an axis of the grid; use {", ".join(grid.names)}')
    normals = [k for k, name in enumerate(grid.names) if not isinstance(plane.get(name, []), list)]
    if len(normals) != 1:
        bounded = ", and bound any other by a range, such as y = [0, 50]" * (grid.dimension > 1)
        raise Invalid(f"give exactly one axis a single position, such as x = 300{bounded}")
    bounds = []
    for axis in grid.axes:
        entry = plane.get(axis.name)
        ends = [axis.low, axis.high]
        if isinstance(entry, list):
            ends = [context.number(end) for end in entry]
        elif entry is not None:
            ends = [context.number(entry)] * 2
        for end in ends:
            if not axis.low - axis.roundoff <= end <= axis.high + axis.roundoff:
                raise Invalid(
                    f"{axis.name} = {end:.12g} is outside the grid; "
                    f"move it into [{axis.low:.12g}, {axis.high:.12g}]"
                )
        ends = [min(max(end, axis.low), axis.high) for end in ends]
        if isinstance(entry, list) and (len(ends) != 2 or ends[0] >= ends[1]):
            raise Invalid(f"give {axis.name} its low end and then its high end, such as [0, 50]")
        bounds.append((ends[0], ends[1]))
    return CrossSection(normals[0], bounds[normals[0]][0], tuple(bounds))


def _maps(file: CaseFile, case: Case, thresholds: Collection[str]) -> dict[str, tuple[str, str]]:
    """The maps of each field and derived field. The head has them only if it has a threshold."""
    kinds = [choose(kind, ("peak", "arrival", "integral"), "map") for kind in file.output.maps]
    if kinds and isinstance(case.time, SteadyTiming):
        raise Invalid(_NO_TIME)
    if "arrival" in kinds and not file.thresholds:
        example = f"{(case.result_names or ['u'])[0]} = 0.1"
        raise Invalid(f"a time of arrival needs a level; add [thresholds] with, say, {example}")
    names = dict.fromkeys(
        [*(field.name for field in case.fields), *case.output.derived, *thresholds]
    )
    maps = {
        f"{name}_{kind}": (name, kind)
        for name in names
        for kind in kinds
        if kind != "arrival" or name in thresholds
    }
    for key in maps.keys() & case.result_names:
        raise Invalid(f"a map would have the same name as the field {key}; rename that field")
    return maps


def reported_paths(case: Case) -> Iterator[str]:
    """The dotted path of each number that a run of this case reports, and that can be an answer."""
    output, timed = case.output, not isinstance(case.time, SteadyTiming)
    for probe in output.probes:
        for name in case.result_names:
            keys = ["peak", "final", *(f"means.{window}" for window in output.means)]
            keys += ["peak_time", "integral", *_EXCEEDANCE * (name in output.thresholds)] * timed
            yield from (f"probes.{probe}.{name}.{key}" for key in keys)
    fields = {field.name: field for field in case.fields}
    for section, name in product(output.sections, fields):
        keys = ["load"] * timed + ["peak_rate", "final_rate"]
        yield from (f"sections.{section}.{name}.{key}" for key in keys)
    for name in case.result_names:
        keys = ["min", "max", *(f"max_at.{axis}" for axis in case.grid.names)]
        if name in output.thresholds:
            keys += [f"above.extent.{axis}.{end}" for axis in case.grid.names for end in (0, 1)]
            keys.append("above.size")
        if field := fields.get(name):
            lines = [term.budget_name for term in field.terms if not term.is_boundary_flux]
            lines += [kind.budget_line for kind in ALWAYS_IN_BUDGET]
            budget = [
                "initial",
                "inflow",
                "outflow",
                "source",
            ]
            budget += [line if "." in line else f"sources.{line}" for line in lines]
            sides = [BOUNDARY_NAMES[axis][end] for axis, end, _ in field.boundaries()]
            sides += ["solid"] * (case.grid.solid is not None)
            budget += [
                f"boundaries.{side}.{way}" for side in sides for way in ("inflow", "outflow")
            ]
            keys += ["mass", *(f"budget.{key}" for key in budget)]
        yield from (f"{'fields' if field else 'derived'}.{name}.{key}" for key in keys)
    yield from (f"totals.{name}" for name in output.totals)
    if case.flow:
        ends = (BOUNDARY_NAMES[k] for k, axis in enumerate(case.grid.axes) if not axis.periodic)
        keys = ["inflow", "outflow", *(f"boundaries.{side}" for pair in ends for side in pair)]
        keys += [f"sources.{source.name}" for source in case.flow_sources]
        keys += [f"wells.{well.label}" for well in case.water_points]
        yield from (f"flow.budget.{key}" for key in keys)
    yield from ["time"] * timed


def hint_for_path(path: str, known: list[str], case: Case) -> str:
    """Say what the case lacks for this path, or else which path is likely to be meant."""
    keys, output = path.split("."), case.output
    name = next((key for key in keys[1:3][::-1] if key in case.result_names), None)
    if isinstance(case.time, SteadyTiming) and not {
        *("time", "peak_time", "integral", "means", "load", *_EXCEEDANCE)
    }.isdisjoint(keys):
        return "steady = true has no time, so use final or final_rate, or remove steady"
    if keys[0] == "fields" and name and name not in (field.name for field in case.fields):
        return f"{name} is a derived field, so its results are under derived.{name}"
    if name and name not in output.thresholds and not {"above", *_EXCEEDANCE}.isdisjoint(keys):
        return f"it needs a level for {name}: add [thresholds] with, for example, {name} = 0.1"
    if keys[0] in ("probes", "sections", "totals") and not getattr(output, keys[0]):
        return f"the case has no {keys[0]}; add them as output.{keys[0]}"
    if "means" in keys and not output.means:
        return "the case has no windows; add one, such as output.means = { hourly = 1 }"
    if parts := [other for other in known if other.startswith(f"{path}.")]:
        return f"an answer is a single number, such as {' or '.join(dict.fromkeys(parts[:2]))}"
    if close := get_close_matches(path, known, 1):
        return f'did you mean "{close[0]}"?'
    return f'give the path of a number in summary.json, such as "{known[0]}"'
