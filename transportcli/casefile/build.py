"""Construction of a Case from a parsed document, collecting all input errors on the way."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from transportcli.casefile.compatibility import check_compatibility
from transportcli.casefile.read.answers import with_answers
from transportcli.casefile.read.context import ReadContext, choose, open_parameter
from transportcli.casefile.read.expectations import read_expectations
from transportcli.casefile.read.fields import read_fields
from transportcli.casefile.read.flow import read_flow
from transportcli.casefile.read.grid import read_grid, read_position
from transportcli.casefile.read.manufactured import with_exact_defaults, with_manufactured_sources
from transportcli.casefile.read.measurements import read_measurements
from transportcli.casefile.read.method import read_method
from transportcli.casefile.read.plot_options import read_plot_options
from transportcli.casefile.read.reactor import as_one_cell, is_reactor
from transportcli.casefile.read.sources import with_sources
from transportcli.casefile.read.timing import read_time
from transportcli.casefile.read.uncertain import read_uncertain
from transportcli.casefile.schema.document import CaseFile
from transportcli.casefile.schema.plot import FORMATS
from transportcli.casefile.schema.validation import validated
from transportcli.casefile.units import quantity_texts
from transportcli.formula.tokens import canonical, suggestion
from transportcli.frozen import FrozenDict, thawed
from transportcli.mesh.grid import Grid
from transportcli.model import limits
from transportcli.model.case import Case, CaseDocument, Output
from transportcli.model.errors import Invalid, IssueCollector
from transportcli.model.timing import Timing

# The history has a column <field>_<suffix> for each of these suffixes.
_HISTORY_SUFFIXES = (
    "min",
    "max",
    "mass",
    "energy",
    "variation",
    "inflow",
    "outflow",
    "l1",
    "l2",
    "linf",
)


def build(
    source: CaseDocument, issues: IssueCollector | None = None, open_names: Collection[str] = ()
) -> Case:
    """Validate the document and return its Case, or raise CaseError with all errors found.

    The parameters in `open_names` stay symbols, for a `CaseTemplate`.
    """
    issues = issues or IssueCollector(source.origin)
    file = validated(CaseFile, thawed(source.document), issues)
    file = with_exact_defaults(file)
    if file.equation.manufactured and not file.exact:
        issues.missing("exact", 'manufactured = true needs the solution, such as u = "sin(x - t)"')
        issues.check()
    tables, conversion = source.tables, None
    if quantity_texts(source.document):
        from transportcli.casefile.units.keys import convert

        if converted := convert(source, file, issues):
            plain, tables, conversion = converted
            file = with_exact_defaults(validated(CaseFile, plain, issues))
    if well_mixed := is_reactor(file):
        file = as_one_cell(file, issues)
    context = ReadContext(file, tables, issues, well_mixed, open_names)
    if not file.initial:
        needed = 'its initial condition, such as u = "exp(-x^2)"'
        needed = "a first guess, such as u = 0" if file.time.steady is True else needed
        issues.missing("initial", f"give each field {needed}")
    grid = replace(read_grid(file, context), well_mixed=well_mixed)
    time = read_time(file.time, context)
    advective = False
    with issues.at("equation.form"):
        advective = choose(file.equation.form, ["conservative", "advective"], "form") == "advective"
    context.open_symbols = frozenset(map(open_parameter, open_names))
    fields = read_fields(file, context, grid, advective)
    flow = read_flow(file, context, grid, fields)
    fields = with_sources(file, context, grid, fields)
    fields = with_manufactured_sources(file, context, grid, fields, advective)
    output = _read_output(file, context, grid, time)
    context.open_symbols = frozenset()
    case = Case(
        source=source,
        origin=source.origin,
        title=file.title or source.name,
        fields=fields,
        advective=advective,
        flow=flow,
        grid=grid,
        time=time,
        method=read_method(file.scheme, context, fields),
        output=output,
        measurements=read_measurements(file, context, grid, time),
        plot_options=read_plot_options(file, context, list(output.derived), time),
        expectations=tuple(read_expectations(file, context, source.document)),
        allow_unstable=file.allow_unstable,
        conversion=conversion,
        uncertain=read_uncertain(file, context),
    )
    wells = {name: well.at for name, well in case.named_wells.items()}
    case = replace(case, output=replace(output, probes=FrozenDict({**output.probes, **wells})))
    case = with_answers(case, file, context)
    if not issues.found and file.plot.panels is not None:
        from transportcli.casefile.read.panels import with_panels

        case = with_panels(case, file.plot.panels, issues)
    if not issues.found and (file.plot.units or (conversion and conversion.fit_units)):
        from transportcli.casefile.units.display import with_display_units

        case = with_display_units(case, file.plot.units, issues)
    if not issues.found:
        _refuse_unused_overrides(source, file, context)
        check_compatibility(case, issues)
    issues.check()
    if open_names or not source.tables:
        return case
    from transportcli.casefile.table_units import unit_warnings

    notes = (*case.measurements.notes, *unit_warnings(case, context.names))
    return replace(case, measurements=replace(case.measurements, notes=notes))


def _refuse_unused_overrides(source: CaseDocument, file: CaseFile, context: ReadContext) -> None:
    """Refuse an override that adds a parameter which no formula uses: it is likely misspelt."""
    for key in sorted(source.origin.overridden):
        table, _, name = key.partition(".")
        if (
            table == "parameters"
            and name in file.parameters
            and canonical(name) not in context.used
        ):
            if source.origin.defines(key):
                continue
            others = [other for other in file.parameters if other != name]
            context.issues.add(key, f"no formula uses it; {suggestion(name, others)}")


def _read_output(file: CaseFile, context: ReadContext, grid: Grid, timing: Timing) -> Output:
    """Read [output]."""
    section, at = file.output, context.issues.at
    times, frames, formats, derived, probes = None, None, [], {}, {}
    with at("output.times"):
        if section.times is not None:
            if section.frames is not None:
                raise Invalid("frames is given too; keep only one of the two")
            limits.SNAPSHOTS.check(len(section.times), "the number of times")
            times = tuple(sorted(context.instant(time, timing) for time in section.times))
    with at("output.frames"):
        if section.frames is not None:
            frames = context.count(section.frames)
            limits.SNAPSHOTS.check(frames, "the number of frames")
    with at("output.formats"):
        formats = [choose(name, FORMATS, "format") for name in section.formats]
    for name in section.derived:
        with at("output.derived"):
            if canonical(name) not in map(canonical, file.parameters):
                raise Invalid(f'"{name}" is not a parameter; {suggestion(name, file.parameters)}')
            derived[name] = context.formula(name, (*context.space_time, *context.states))
    for name, position in section.probes.items():
        with at(f"output.probes.{name}"):
            probes[name] = read_position(position, context, grid)
    for name in context.fields:
        if f"{name}_exact" in (*context.fields, *derived):
            context.issues.add(
                f"initial.{name}",
                f"the name {name}_exact is reserved for the exact solution in the results; "
                "choose another",
            )
    totals = {}
    for name, formula in section.totals.items():
        with at(f"output.totals.{name}"):
            if name == "t" or name in (
                f"{f}_{end}" for f in context.fields for end in _HISTORY_SUFFIXES
            ):
                raise Invalid("is a column of the history already; choose another name")
            allowed = (*context.space_time, *context.states, *["head"] * (file.flow is not None))
            totals[name] = context.formula(formula, allowed)
    if section.history and file.time.steady is True:
        context.issues.add(
            "output.history", "steady = true has no time; remove this key, or remove steady"
        )
    chosen = tuple(dict.fromkeys(formats))
    return Output(
        times,
        frames,
        chosen,
        FrozenDict(derived),
        FrozenDict(probes),
        section.history,
        FrozenDict(totals),
        section.estimate,
    )
