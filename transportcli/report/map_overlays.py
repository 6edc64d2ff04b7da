"""The features that a map shows on top of a field, as geometry for any plotting library.

Coordinates are in the units of the case, along the axes `plane.along`. A 1D grid is `Plane(grid)`.
Everything here follows from the case, so nothing is solved or stored.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from transportcli.formula.breakpoints import breakpoints
from transportcli.formula.evaluate import sample
from transportcli.formula.expr import Expr
from transportcli.formula.intervals import Interval, enclosures
from transportcli.formula.operations import Array
from transportcli.model.case import Case
from transportcli.report.downsample import Plane, nearest_point
from transportcli.results.observations import SeriesResiduals
from transportcli.results.solution import Solution

SiteKind = Literal[
    "probe", "observed", "release", "injecting well", "pumping well", "injecting and pumping well"
]
_BOXES = 400  # along each axis, in which a source of water is sought: about two pixels each
_ANY_HEAD = 1e9  # beyond any real head, so that a drain is found even while it is dry
_NEGLIGIBLE = 0.01  # a source does not act where it is below this share of its maximum; a guess


# By kind of site or outline. The figures and the interactive plot of one report must agree.
COLOURS = {
    "probe": "white",
    "observed": "white",
    "release": "#FF5A36",
    "injecting well": "#FF5A36",
    "pumping well": "#56B4E9",
    "injecting and pumping well": "#FFB000",
    "section": "#CC79A7",
    "fixed zone": "#FF3DF2",
    "source": "#FFB000",
    "water source": "#35E0FF",
}


class Site(NamedTuple):
    """A point of interest. A named well is listed once, as a well."""

    kind: SiteKind
    label: str  # the user's name for it, or ""
    at: tuple[float, ...]
    screen: tuple[float, float] | None = None  # a well's extent along the last of the axes


class Outline(NamedTuple):
    """A section, or the edge of a zone."""

    kind: Literal["section", "fixed zone", "source", "water source"]
    label: str  # the user's name for it, or ""
    lines: Sequence[Array]  # polylines as [point, axis]. In 1D, each is the two ends of an interval


class MapOverlays(NamedTuple):
    sites: Sequence[Site]
    outlines: Sequence[Outline]


def map_overlays(solution: Solution, plane: Plane, name: str) -> MapOverlays:
    """The sites, sections and zones of one field that lie in a plane."""
    everywhere = sites(solution.case, name, solution.observed)
    outlines = [*_zones(solution, plane, name), *_sections(solution, plane)]
    return MapOverlays(
        [found for site in everywhere if (found := in_plane(site, plane))],
        [outline for outline in outlines if outline.lines],
    )


def sites(case: Case, name: str, observed: Sequence[SeriesResiduals] = ()) -> Iterator[Site]:
    """The releases, wells, observations and probes of a field, with all their coordinates."""
    fields = [field for field in case.fields if field.name == name] or case.fields
    yield from (Site("release", "", point.at) for field in fields for point in field.point_loads)
    for well in case.water_points:
        yield Site(_well_kind(well.rate, case.time.end), well.name, well.at, well.screen)
    for series in observed:
        if series.at is not None and series.field == name:
            yield Site("observed", "", series.at)
    for probe, position in case.output.probes.items():
        if probe not in case.named_wells:
            yield Site("probe", probe, position)


def _well_kind(rate: Expr, end: float) -> SiteKind:
    """The rate is sampled between its jumps too, so that a brief injection is not missed."""
    edges = np.union1d(np.linspace(0, end, 101), breakpoints([rate], "t", 0, end))
    rates = sample(rate, {"t": (edges[1:] + edges[:-1]) / 2})
    if not (rates > 0).any():
        return "pumping well"
    return "injecting and pumping well" if (rates < 0).any() else "injecting well"


def in_plane(site: Site, plane: Plane) -> Site | None:
    """The site in the coordinates of a plane; None if the plane misses it."""
    position, screen = list(site.at), site.screen
    if screen and plane.normal == len(position) - 1:
        (level,) = plane.position.values()
        position[-1], screen = min(max(level, screen[0]), screen[1]), None
    at = tuple(position[k] for k in plane.along)
    return site._replace(at=at, screen=screen) if plane.contains(position) else None


def probe_planes(solution: Solution, first: Plane) -> list[Plane]:
    """Up to three slices of a 3D grid that hold the probes which the slice `first` misses.

    They are chosen by greedy set cover, and are horizontal unless another holds more probes.
    """
    grid, planes = solution.grid, list[Plane]()
    missed = [at for at in solution.case.output.probes.values() if not first.contains(at)]
    while missed and len(planes) < 3:
        choices = [
            Plane(grid, k, nearest_point(grid.axes[k], at[k])) for k in (2, 1, 0) for at in missed
        ]
        planes.append(max(choices, key=lambda plane: sum(map(plane.contains, missed))))
        missed = [at for at in missed if not planes[-1].contains(at)]
    return planes


def _sections(solution: Solution, plane: Plane) -> Iterator[Outline]:
    for label, section in solution.case.output.sections.items():
        across = [(section.bounds[plane.grid.names.index(a)], x) for a, x in plane.position.items()]
        if section.axis != plane.normal and all(low <= x <= high for (low, high), x in across):
            yield Outline("section", label, [np.array([section.bounds[k] for k in plane.along]).T])


def _zones(solution: Solution, plane: Plane, name: str) -> Iterator[Outline]:
    case, axes = solution.case, [plane.grid.axes[k] for k in plane.along]
    for source in case.flow_sources:
        yield Outline("water source", source.name, _water_zone(solution, plane, source.supply))
    if name not in solution.fields:
        return
    field, faces = case.fields[solution.fields.index(name)], [axis.faces for axis in axes]
    points = dict(zip(plane.names, np.ix_(*(axis.points for axis in axes)), strict=True))
    known = dict.fromkeys(case.symbols, 0.0) | plane.position | points
    if field.fixed:
        held = np.any([sample(zone.where, known) for zone in field.fixed.zones], axis=0)
        yield Outline("fixed zone", "", _boundary(held, faces, stepped=True))
    if len(axes) > 1 and field.source.names & set(case.grid.names):
        # The source at zero concentration, maximised over time, is outlined at half its height.
        end = case.time.elapsed(solution.times[-1])
        times = np.linspace(0, end, 9 if "t" in field.source.names else 1)
        rate = np.nan_to_num(np.max([sample(field.source, known | {"t": t}) for t in times], 0))
        if rate.max() > 0 and (abs(rate) < _NEGLIGIBLE * rate.max()).mean() > 0.5:
            yield Outline("source", "", _boundary(rate > rate.max() / 2, faces))


def _water_zone(solution: Solution, plane: Plane, supply: Expr) -> list[Array]:
    """The edge of the region where a [[flow.source]] can act, unless that is most of the plane.

    Interval arithmetic bounds the rate in small boxes, so it finds a river of any width.
    """
    box = {"t": Interval(0.0, solution.case.time.end), "head": Interval(-_ANY_HEAD, _ANY_HEAD)}
    edges = []
    for k, axis in enumerate(plane.grid.axes):
        ends = axis.faces[plane.index : plane.index + 2]
        if k in plane.along:
            whole = axis.low, axis.high
            zoom = np.clip(solution.plot_options.limits.get(axis.name, whole), *whole)
            ends = np.unique([np.linspace(low, high, _BOXES + 1) for low, high in (whole, zoom)])
            edges.append(ends)
        inset = 1e-3 * np.diff(ends)  # A zone that only touches a box does not act in it.
        low, high = (plane.grid.along(k, x) for x in (ends[:-1] + inset, ends[1:] - inset))
        box[axis.name] = Interval(low, high)
    bounds = enclosures(supply, box)[supply]
    sizes = reduce(np.multiply.outer, map(np.diff, edges))
    rate = np.nan_to_num(np.fmax(abs(bounds.low), abs(bounds.high)))
    if np.ndim(rate) and plane.normal is not None:
        rate = rate.squeeze(plane.normal)
    acts = np.broadcast_to(rate > _NEGLIGIBLE * rate.max(), sizes.shape)
    return _boundary(acts, edges) if sizes[acts].sum() < 0.51 * sizes.sum() else []


def _boundary(inside: Array, edges: Sequence[Array], stepped: bool = False) -> list[Array]:
    """Closed lines around the cells that are `inside`; along their faces if `stepped`."""
    if inside.ndim == 1:
        return list(edges[0][np.flatnonzero(np.diff(np.pad(inside, 1)))].reshape(-1, 2, 1))
    from contourpy import contour_generator

    if stepped:
        x, y = (np.repeat(faces, 2) for faces in edges)
        inside = inside.repeat(2, 0).repeat(2, 1)
    else:
        x, y = (np.r_[faces[0], (faces[1:] + faces[:-1]) / 2, faces[-1]] for faces in edges)
    lines = contour_generator(x, y, np.pad(inside, 1).T, line_type="Separate").lines(0.5)
    return [np.asarray(line) for line in lines]
