"""Conversion of the values of a document, given the dimension that each key needs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from transportcli.casefile.read.context import match_name
from transportcli.casefile.units import quantity_texts
from transportcli.casefile.units.formulas import PURE, Formulas, ParameterError
from transportcli.casefile.units.slots import Slot
from transportcli.casefile.units.system import DeclaredUnits
from transportcli.casefile.units.terms import Term, conform
from transportcli.formula.tokens import canonical
from transportcli.frozen import FrozenDict, thawed
from transportcli.mesh.grid import AXES
from transportcli.model.case import CaseDocument, Conversion
from transportcli.model.errors import Invalid, IssueCollector
from transportcli.model.plot_options import DisplayUnit
from transportcli.model.units import same_size
from transportcli.results.dimensions import Measure

_RADIAL_AXES = {"cylindrical": 1, "spherical": 2}  # the dimensions that the geometry adds


class DocumentConverter:
    """A copy of the document that is converted in place, and the units of its names."""

    def __init__(self, source: CaseDocument, issues: IssueCollector) -> None:
        self.document: dict[str, Any] = thawed(source.document)
        self.root, self.issues = Slot([self.document], 0, ""), issues
        self.tables = dict(source.tables)
        self.fields = [*map(canonical, self.section("initial"))]
        texts = {canonical(name): text for name, text in self.section("units").items()}
        self.declared = DeclaredUnits(texts, self.fields)
        table_units = dict.fromkeys(map(canonical, self.section("tables")))
        self.formulas = Formulas(self.declared, self.section("parameters"), table_units)
        self.length, self.time = Term(self.declared.length), Term(self.declared.time)
        grid = self.section("grid")
        axes = [name for name in AXES if name in grid or name in grid.get("edges", ())]
        self.formulas.names |= {*axes, *(f"d{name}" for name in axes)}
        radial = _RADIAL_AXES.get(match_name(grid.get("geometry", ""), _RADIAL_AXES) or "", 0)
        self.dimension = 3 if "area" in grid else len(axes) + radial
        self.layered = "thickness" in grid  # masses and volumes of water then have one more length
        self.stored = {field: self.value_of(field) for field in self.fields}
        self.fit_units: dict[str, DisplayUnit] = {}

    def section(self, name: str) -> dict[str, Any]:
        return dict(self.document.get(name, {}))

    def holds_quantities(self) -> bool:
        """False if every text that resembles a quantity is a formula, such as "1 /k"."""
        for key, text in quantity_texts(self.document):
            with self.at(key):
                if "[" in text or self.formulas.quantity(text):
                    return True
        return False

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        with self.issues.at(key):
            try:
                yield
            except ParameterError as error:
                self.issues.add(f"parameters.{error.name}", str(error))
            except (RecursionError, ArithmeticError):
                raise Invalid("is too long or too extreme to convert; simplify it") from None

    def value_of(self, name: str) -> Term:
        """The unit of an axis, of t, of a field, or of a derived field or total."""
        if name in (*AXES, "t") or (name == "head" and name not in self.declared.texts):
            return self.time if name == "t" else self.length
        if name in self.formulas.first_use and name not in self.declared.texts:
            term = self.formulas.first_use[name][0]
            if not term.bare:
                return Term(term.unit, has_field=True)
        return Term(self.declared.of(name), has_field=True)

    def convert(
        self,
        slot: Slot,
        targets: Mapping[str | None, Term | None],
        absolute: bool = False,
        hint: str = "",
    ) -> None:
        """Convert the values under `slot`, which serve each field that is a key of `targets`."""
        for leaf in slot.leaves():
            with self.at(leaf.key):
                terms = (self.term(leaf, f, unit, absolute, hint) for f, unit in targets.items())
                results = {self.formulas.written(leaf.value, term) for term in terms}
                if len(results) > 1:
                    raise Invalid(
                        "applies to fields with different units, so it could be converted to "
                        "either; give a value for each field"
                    )
                leaf.parent[leaf.name] = next(iter(results), leaf.value)

    def term(
        self,
        slot: Slot,
        field: str | None,
        target: Term | None = None,
        absolute: bool = False,
        hint: str = "",
    ) -> Term | None:
        """Convert one value for one field, without storing it. `hint` ends a dimension error."""
        system, local = self.formulas.system(slot.value, field), {}
        if field and "u" not in self.formulas.names:
            local["u"] = self.value_of(field)
        if field and slot.name == "sigma":
            local["value"] = self.value_of(field)
        term = self.formulas.convert(slot.value, system, local, absolute)
        if term is None or target is None:
            return term
        # A formula without quantities is taken as it is, unless it may copy another field.
        copies = term.has_field and term.unit.has_dimension_of(target.unit)
        if not (term.quantified or copies or system.free_bases(target.unit)):
            return term
        mismatch = "has the dimension {}, but this key needs {}" + (hint or "; check its units")
        return conform(term, target, system, mismatch)

    def by_field(self, slot: Slot, fields: list[str]) -> Iterator[tuple[Slot, list[str]]]:
        """Split a value that may be a table by field. Yield each part with its fields."""
        if not isinstance(slot.value, dict):
            yield slot, fields
        for child in slot.children() if isinstance(slot.value, dict) else ():
            if (name := canonical(str(child.name))) in self.fields:
                yield child, [name] * (name in fields)

    def measure(self, field: str, measure: Measure) -> Term:
        """The unit of a quantity that belongs to a field, or to another name with values."""
        space = measure.length + measure.volume * self.dimension
        space += measure.volume * self.layered * bool(measure.stored or measure.time)
        if measure == Measure(value=1):
            return self.value_of(field)
        term = self.length**space * self.time**measure.time
        stored = self.stored.get(field, self.value_of(field))
        for factor, power in ((self.value_of(field), measure.value), (stored, measure.stored)):
            term *= factor**power if power else PURE
        return term

    def convert_measure(
        self, slot: Slot, fields: list[str], measure: Measure, hint: str = ""
    ) -> None:
        for part, names in self.by_field(slot, fields):
            targets: dict[str | None, Term | None] = {f: self.measure(f, measure) for f in names}
            self.convert(part, targets, measure == Measure(value=1), hint)

    def per_extent(self, unit: str) -> str:
        """The hint for a total rate on a grid that has fewer than three dimensions."""
        if self.layered:
            return "; in 1D it is per unit width" * (self.dimension == 1)
        if self.dimension == 1:
            return f"; in 1D it is per unit area, so give grid.area, or write 5[{unit}]/10[m^2]"
        if self.dimension == 2:
            return f"; on this grid it is per unit thickness, so write 5[{unit}]/10[m]"
        return ""

    def record(self) -> Conversion:
        lengths = {}
        for field, name in zip(self.fields, self.section("initial"), strict=True):
            ratio = (self.stored[field] / self.value_of(field)).unit
            power = ratio.powers.get("length", 0)
            rest = ratio / self.declared.length**power
            if not rest.powers and same_size(rest.size, 1):
                lengths[name] = power
        return Conversion(FrozenDict(lengths), FrozenDict(self.fit_units))
