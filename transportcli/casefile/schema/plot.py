"""The keys of [plot]."""

from __future__ import annotations

from transportcli.casefile.schema.section import Formula, Section, key

FORMATS = ("csv", "npz", "png", "gif", "svg", "pdf", "vtk", "nc", "html")

_Numbers = Formula | list[Formula]


class PlotSection(Section):
    panels: str | list[str] | None = key('a list of panels, such as ["probes", "u"]')
    labels: dict[str, str] = key('a text for each axis or field, such as { u = "Nitrate" }', {})
    units: dict[str, str] = key(
        'a unit for x, t, a field or the mass, such as { t = "h", mass = "kg" }', {}
    )
    limits: dict[str, _Numbers] = key(
        "the lower and upper limits for each axis or field, such as { u = [0, 1] }", {}
    )
    log: bool | str | list[str] | dict[str, bool | str] = key(
        'true for all fields, or a list of axes and fields, such as ["u"]', False
    )
    colormap: str | dict[str, str] | None = key(
        'the name of a colour map, such as "magma", or a table with one for each field'
    )
    contours: bool | _Numbers | dict[str, bool | _Numbers] = key(
        "a list of levels, such as [0.05], or false; or a table with one entry for each field", True
    )
    slices: dict[str, _Numbers] | list[Formula] = key(
        "the position of the slice along an axis, such as { z = 2 }", {}
    )
    arrows: bool | None = key("true or false")
