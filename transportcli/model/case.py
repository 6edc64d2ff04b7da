"""The types of a validated case.

Formulas are expression graphs in the symbols x, y, z, t and, for the fields, u0, u1, ... The user's
own names have been substituted.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

from transportcli.formula.expr import ONE, ZERO, Expr, symbol, total
from transportcli.formula.table_interpolation import Table
from transportcli.frozen import FrozenDict, FrozenList, frozen
from transportcli.mesh.grid import Grid
from transportcli.model.boundary import BoundaryCondition, Flux, Wall
from transportcli.model.distributions import Distribution
from transportcli.model.errors import Origin
from transportcli.model.measurements import Measurements
from transportcli.model.plot_options import DisplayUnit, PlotOptions
from transportcli.model.sources import (
    FixedZones,
    FlowSource,
    PointSource,
    SourceTerm,
    parts_without_head,
)
from transportcli.model.timing import Timing
from transportcli.schemes.fluxes import Scheme
from transportcli.schemes.integrators import Integrator
from transportcli.schemes.limiters import Limiter

WALL = Wall("boundary.solid")
REACTOR_PROBE = "reactor"  # the name under which a case with no grid reports its time series


def state_name(index: int) -> str:
    """Return the symbol of a field in formulas."""
    return f"u{index}"


@frozen
class Field:
    """One unknown u, with its equation, initial condition and boundary conditions.

    The conservative form is d(storage)/dt + div(flux) = div(diffusion grad u) + source.
    """

    name: str
    symbol: str
    initial: Expr
    speed: tuple[Expr, ...]  # by axis; f' where the flux is not linear
    flux: tuple[Expr, ...] | None  # None where the flux is speed times the field
    diffusion: tuple[Expr, ...]
    terms: tuple[SourceTerm, ...]
    conditions: tuple[tuple[BoundaryCondition, BoundaryCondition], ...]
    exact: Expr | None
    nonnegative: bool
    storage: Expr  # the amount in a unit of volume
    cross: tuple[tuple[Expr, ...], ...] = ()  # the diffusion tensor, with its diagonal set to 0
    dispersivity: tuple[Expr, ...] = ()  # longitudinal, transverse, vertical
    stream: Expr | None = None  # the stream function, if the speed was derived from one
    in_flow: bool = False  # its speed is that of [flow]
    # The fields of its hyperbolic system, if any. `speed` is then the fastest wave speed.
    system: tuple[int, ...] = ()
    surface: BoundaryCondition = WALL  # the condition on the surface of the solid

    def terms_in(self, group: str) -> list[SourceTerm]:
        return [term for term in self.terms if term.group == group]

    def rate_of(self, group: str) -> Expr:
        """The sum of the source terms in one group, without their point loads."""
        return total(term.rate for term in self.terms_in(group))

    @cached_property
    def source(self) -> Expr:
        """The distributed sources, such as reactions, that are advanced apart from transport."""
        return self.rate_of("source")

    @property
    def point_loads(self) -> list[PointSource]:
        return [point for term in self.terms for point in term.point_loads]

    @property
    def fixed(self) -> FixedZones | None:
        """The zones in which the field is held at a value, if there are any."""
        return next((term for term in self.terms if isinstance(term, FixedZones)), None)

    @property
    def has_storage(self) -> bool:
        """True if the storage law is not simply u."""
        return self.storage is not symbol(self.symbol)

    @property
    def storage_varies(self) -> bool:
        """True if the storage depends on t or on other fields. No maximum principle then holds."""
        return not self.storage.names <= {self.symbol, *"xyz"}

    @property
    def moves(self) -> bool:
        """True if the field is advected."""
        return (
            self.in_flow or self.flux is not None or any(speed is not ZERO for speed in self.speed)
        )

    @property
    def diffuses(self) -> bool:
        return any(term is not ZERO for term in (*self.diffusion, *self.dispersivity))

    def over_thickness(self, thickness: Expr) -> Field:
        """The equation integrated over a layer. A computed flow includes the thickness already."""

        def scaled(part: BoundaryCondition) -> BoundaryCondition:
            return replace(part, value=part.value * thickness) if isinstance(part, Flux) else part

        return replace(
            self,
            storage=self.storage * thickness,
            diffusion=tuple(term * thickness for term in self.diffusion),
            cross=tuple(tuple(term * thickness for term in row) for row in self.cross),
            terms=tuple(replace(term, rate=term.rate * thickness) for term in self.terms),
            conditions=tuple((a.mapped(scaled), b.mapped(scaled)) for a, b in self.conditions),
            surface=self.surface.mapped(scaled),
        )

    def boundaries(self) -> Iterator[tuple[int, int, BoundaryCondition]]:
        """Yield (axis, side, condition) for each non-periodic boundary part.

        Side 0 is the low end.
        """
        for axis, pair in enumerate(self.conditions):
            for side, boundary in enumerate(pair):
                if not boundary.is_periodic:
                    yield from ((axis, side, part) for part in boundary.each)


@frozen
class Flow:
    """Darcy flow, v = -conductivity grad(head). A boundary fixes the head or the water flux."""

    conductivity: tuple[Expr, ...]  # by axis
    conditions: tuple[tuple[BoundaryCondition, BoundaryCondition], ...]
    thickness: Expr | None = None  # of the aquifer: a formula of position and the symbol "head"

    @property
    def unconfined(self) -> bool:
        return self.thickness is not None and "head" in self.thickness.names

    def formulas(self) -> Iterator[tuple[str, Expr]]:
        """Yield the data of the flow equation, each with its case key."""
        yield from (("flow.conductivity", component) for component in self.conductivity)
        for part in (part for boundary in chain(*self.conditions) for part in boundary.each):
            yield from ((part.key, data) for data in parts_without_head(part.value))


@frozen
class MethodOptions:
    """The numerical method that the case asks for. None leaves the choice to the solver."""

    scheme: Scheme | None = None
    limiter: Limiter | None = None
    limiter_name: str | None = None
    integrator: Integrator | None = None
    rtol: float | None = None
    atol: float | None = None


@frozen
class CrossSection:
    """A plane, or a rectangle in it, through which the flow of mass is measured."""

    axis: int  # its normal
    position: float
    bounds: tuple[tuple[float, float], ...]  # by axis; along the normal, the position twice


@frozen
class Output:
    """The settings of [output]."""

    times: tuple[float, ...] | None
    frames: int | None
    formats: tuple[str, ...]
    derived: FrozenDict[str, Expr]
    probes: FrozenDict[str, tuple[float, ...]]
    history: bool
    totals: FrozenDict[str, Expr]
    # whether to estimate the error; None does so if no exact solution is known
    estimate: bool | None
    thresholds: FrozenDict[str, float] = FrozenDict()  # [thresholds], by field or derived field
    means: FrozenDict[str, float] = FrozenDict()  # the length of each window
    sections: FrozenDict[str, CrossSection] = FrozenDict()
    # By the name of each array, its field and its kind: "peak", "arrival" or "integral".
    maps: FrozenDict[str, tuple[str, str]] = FrozenDict()
    answers: FrozenDict[str, str] = FrozenDict()  # dotted paths in the summary


@frozen
class Expectation:
    """A check on the value at `path` in a run's summary: a range, or an exact value."""

    path: str
    wanted: str  # in words
    low: float | None = None
    high: float | None = None
    exactly: bool | str | None = None


@frozen
class CaseDocument:
    """The input from which a case is built. It can be sent to other processes and machines."""

    name: str
    origin: Origin
    document: FrozenDict[str, Any]  # the parsed TOML, immutable at every depth
    tables: FrozenDict[str, Table]


@frozen
class Conversion:
    """What remains to be known of a case's quantities after they have been converted."""

    # By field, the k for which its stored amount has the field's unit times length^k, if any.
    storage_lengths: FrozenDict[str, float]
    fit_units: FrozenDict[str, DisplayUnit]  # the unit in which each fitted parameter is written


@frozen
class PDESystem:
    """The equations of the fields, with their domain in space and time.

    In a `Case` the coefficients are the user's formulas. In a `GridProblem` they are discretised.
    Code that works on either takes this type.
    """

    origin: Origin  # for error messages
    fields: tuple[Field, ...]
    advective: bool
    flow: Flow | None
    grid: Grid
    time: Timing

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        return tuple(field.symbol for field in self.fields)

    @property
    def evolving_fields(self) -> tuple[Field, ...]:
        """The fields that start from an initial condition, and not from a first guess."""
        return self.time.evolving(self.fields)

    @cached_property
    def storage_groups(self) -> list[list[int]]:
        """The sets of two or more fields that are linked by their storage laws."""
        groups: list[set[int]] = []
        for field in (f for f in self.fields if f.storage_varies):
            used = {k for k, name in enumerate(self.symbols) if name in field.storage.names}
            joined = used.union(*(group for group in groups if group & used))
            groups = [*(group for group in groups if not group & used), joined]
        return FrozenList(FrozenList(sorted(group)) for group in groups if len(group) > 1)

    @property
    def has_sources(self) -> bool:
        return any(not term.is_boundary_flux for field in self.fields for term in field.terms)

    @property
    def point_loads(self) -> list[PointSource]:
        return [point for field in self.fields for point in field.point_loads]

    @property
    def water_points(self) -> list[PointSource]:
        """The points that add or remove water, each once although several fields share it."""
        terms = (term for field in self.fields for term in field.terms)
        return list(dict.fromkeys(point for term in terms for point in term.water_points))

    @property
    def named_wells(self) -> dict[str, PointSource]:
        """The wells that are also probes, by name."""
        return {well.name: well for well in self.water_points if well.name}

    @property
    def flow_sources(self) -> list[FlowSource]:
        """The tables [[flow.source]], as the terms of the first field that the flow carries."""
        terms = next((field.terms for field in self.fields if field.in_flow), ())
        return [term for term in terms if isinstance(term, FlowSource)]

    @property
    def anchored(self) -> bool:
        """True if each field is transported and has a fixed zone or a Dirichlet or Robin boundary.

        The steady transport operator is then not singular.
        """
        return all(
            (field.fixed or any(part.anchors for *_, part in field.boundaries()))
            and (field.moves or field.diffuses)
            for field in self.fields
        )

    @cached_property
    def is_standard_form(self) -> bool:
        """True if each field obeys du/dt + div(v u or f(u)) = div(D grad u) + S on a uniform box.

        Also, v and the diagonal D depend on no field, f depends on no other field, and each
        boundary has a single condition that depends on no field.
        """
        states = set(self.symbols)
        return self.grid.is_uniform and not any(
            field.has_storage
            or field.fixed
            or field.cross
            or field.dispersivity
            or field.in_flow
            or any(term.names & states - {field.symbol} for term in field.flux or ())
            or any(term.names & states for term in field.diffusion)
            or (field.flux is None and any(term.names & states for term in field.speed))
            or any(
                part.value.names & states or part.share is not ONE or part.follows_flow
                for *_, part in field.boundaries()
            )
            for field in self.fields
        )

    def formulas(self) -> Iterator[tuple[str, Expr]]:
        """Yield the formulas of the equation, sources and boundaries, each with its case key."""
        for field in self.fields:
            for formula in field.flux or field.speed:
                yield ("equation.flux" if field.flux else "equation.speed"), formula
            for formula in chain(field.diffusion, *field.cross):
                yield "equation.diffusion", formula
            for formula in field.dispersivity:
                yield "equation.dispersivity", formula
            yield "equation.storage", field.storage
            for term in field.terms:
                yield from term.formulas()
            for part in chain((part for *_, part in field.boundaries()), field.surface.each):
                for formula in (part.value, part.a, part.b, part.share):
                    yield part.key, formula
        if self.flow:
            yield from self.flow.formulas()


@frozen
class Case(PDESystem):
    """A validated, immutable case from `load`. Apart from `name` and `title` it is opaque."""

    source: CaseDocument
    title: str
    method: MethodOptions
    output: Output
    measurements: Measurements
    plot_options: PlotOptions
    expectations: tuple[Expectation, ...]
    allow_unstable: bool
    conversion: Conversion | None = None  # None if the case holds no quantities
    uncertain: FrozenDict[str, Distribution] = FrozenDict()  # by parameter, for `ensemble`

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def volume_dimension(self) -> int:
        """The power of length in a control volume, with any radial directions or cross-section."""
        radial = {"cartesian": 0, "cylindrical": 1, "spherical": 2}[self.grid.geometry]
        if self.grid.well_mixed:
            return 0
        return 3 if "area" in self.source.document["grid"] else self.grid.dimension + radial

    @property
    def mass_dimension(self) -> int:
        """The power of length in the volume that a mass fills, which includes any thickness."""
        return self.volume_dimension + (self.flow is not None and self.flow.thickness is not None)

    @property
    def velocity_names(self) -> dict[str, int]:
        """The names under which a computed velocity is written, each with its axis."""
        names = {f"velocity_{axis}": k for k, axis in enumerate(self.grid.names) if self.flow}
        return {name: k for name, k in names.items() if name not in self.result_names}

    @property
    def result_names(self) -> list[str]:
        """The names of the fields, the derived fields, and the head of a computed flow."""
        names = [*(field.name for field in self.fields), *self.output.derived]
        return list(dict.fromkeys(names + ["head"] * (self.flow is not None)))
