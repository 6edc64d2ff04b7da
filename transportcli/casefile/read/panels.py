"""Reading of plot.panels."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from transportcli.formula.tokens import canonical, closest_match
from transportcli.model.case import Case
from transportcli.model.errors import Invalid, IssueCollector
from transportcli.model.panels import MAP_KINDS, panel_names
from transportcli.model.plot_options import Panel

_NEEDS = {
    "observed": "an [[observed]] table",
    "probes": "output.probes, in a run in time",
    "sections": "output.sections, in a run in time",
    "profiles": "a 1D grid",
    "space-time": "a 1D grid, in a run in time",
    "slices": "a 2D grid with plot.slices",
    "final": "a grid",
    "probe-slices": "a 3D grid with output.probes",
    "maps": "output.maps",
    **{kind: f'"{kind}" in output.maps' for kind in MAP_KINDS},
}


def with_panels(case: Case, wanted: str | list[str], issues: IssueCollector) -> Case:
    """Add the panels that the case asks for, each once and in the order given."""
    named = {canonical(name): panels for name, panels in panel_names(case).items()}
    panels: list[Panel] = []
    with issues.at("plot.panels"):
        if not wanted:
            raise Invalid(f"name at least one panel, or remove the key. {_choices(case)}")
        for name in map(str.strip, wanted.split(",") if isinstance(wanted, str) else wanted):
            if canonical(name) not in named:
                raise Invalid(f"{_mistake(name, named)} {_choices(case)}")
            panels += named[canonical(name)]
    options = replace(case.plot_options, panels=tuple(dict.fromkeys(panels)))
    return replace(case, plot_options=options)


def _mistake(name: str, known: Collection[str]) -> str:
    kind, _, field = name.partition(".")
    if kind in _NEEDS and kind not in known:
        return f'the panel "{kind}" needs {_NEEDS[kind]}.'
    close = f"{field}.{kind}" if f"{field}.{kind}" in known else closest_match(name, known)
    return f'there is no panel "{name[:60]}"' + (f'; did you mean "{close}"?' if close else ".")


def _choices(case: Case) -> str:
    names = panel_names(case)
    example = next(name for name in names if "." in name)
    one_field = f'. For one field only, add its name, as in "{example}"'
    listed = ", ".join(name for name in names if "." not in name)
    return f"This case has: {listed}" + one_field * (len(case.result_names) > 1)
