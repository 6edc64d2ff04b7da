"""The panels that the main figure of a case can have, and their names in plot.panels."""

from __future__ import annotations

from transportcli.model.case import Case
from transportcli.model.plot_options import Panel
from transportcli.model.timing import SteadyTiming

MAP_KINDS = ("peak", "arrival", "integral")  # those of output.maps


def possible_panels(case: Case) -> list[Panel]:
    """Every panel of this case: first the series that give its answers, and then the fields."""
    grid, output, names = case.grid, case.output, case.result_names
    timed = not isinstance(case.time, SteadyTiming)
    dimension = 0 if grid.well_mixed else grid.dimension
    fields_of = {
        "observed": list(dict.fromkeys(series.field for series in case.measurements.observed)),
        "probes": names * bool(output.probes and timed and dimension),
        "sections": [field.name for field in case.fields] * bool(output.sections and timed),
        "solution": names,
        "profiles": names * (dimension == 1),
        "space-time": names * (dimension == 1 and timed),
        "slices": names * bool(dimension == 2 and case.plot_options.slices),
        "final": names * bool(dimension),
        "probe-slices": names * bool(dimension == 3 and output.probes),
    }
    panels = [Panel(kind, name) for kind, fields in fields_of.items() for name in fields]
    return panels + [Panel(kind, name) for name, kind in output.maps.values()]


def full_figure(case: Case) -> list[Panel]:
    """The panels of "all": those that no other panel contains."""
    watched = {*(field.name for field in case.fields), *case.output.thresholds}
    return [
        panel
        for panel in possible_panels(case)
        if panel.kind not in ("profiles", "space-time", "final")
        and (panel.field in watched or panel.kind not in ("probes", "probe-slices"))
    ]


def panel_names(case: Case) -> dict[str, list[Panel]]:
    """Each name that plot.panels accepts, with the panels for which it stands."""
    named = {"all": full_figure(case)}
    for panel in possible_panels(case):
        for kind in [panel.kind, *["maps"] * (panel.kind in MAP_KINDS)]:
            for name in (kind, f"{kind}.{panel.field}"):
                named.setdefault(name, []).append(panel)
    return named | {name: [Panel("solution", name)] for name in case.result_names}
