"""Numbers for some of a case's parameters, written into the case as `--set` would write them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from transportcli.casefile.build import build
from transportcli.casefile.overrides import changed
from transportcli.casefile.toml_parsing import Changes
from transportcli.frozen import FrozenDict, frozen
from transportcli.model.case import Case
from transportcli.model.plot_options import DisplayUnit


@frozen
class Parameters:
    """The constants of [parameters] that vary. Their values are numbers in the case's units."""

    names: tuple[str, ...]  # as spelled in [parameters]
    nominal: tuple[float, ...]  # their values in the case
    units: Mapping[str, DisplayUnit] = FrozenDict()  # those in which the case writes them, if any

    @staticmethod
    def of(case: Case, names: Sequence[str]) -> Parameters:
        """Raises CaseError unless each name is a constant that could be listed under [fit]."""
        listed = changed(case.source, {"fit": {name: {} for name in names} or None})
        return Parameters.to_fit(build(listed))

    @staticmethod
    def to_fit(case: Case) -> Parameters:
        """The parameters that the case lists under [fit]."""
        entries = case.measurements.fit_parameters
        units = case.conversion.fit_units if case.conversion else FrozenDict()
        return Parameters(tuple(p.name for p in entries), tuple(p.start for p in entries), units)

    def changes(self, values: Sequence[float]) -> Changes:
        """The overrides for these values. A quantity keeps its unit, and so its dimension."""
        changes: Changes = {}
        for name, value in zip(self.names, map(float, values), strict=True):
            unit = self.units.get(name)
            changes[f"parameters.{name}"] = f"{unit.shown(value)!r}[{unit.name}]" if unit else value
        return changes
