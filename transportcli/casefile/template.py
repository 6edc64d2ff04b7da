"""A case that is read once, with some of its parameters kept as symbols in its formulas."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

from transportcli.casefile.build import build
from transportcli.casefile.overrides import changed
from transportcli.casefile.read.context import open_parameter
from transportcli.formula.calculus import jumps_with
from transportcli.formula.evaluate import Program
from transportcli.formula.expr import Expr, largest_parts, substitute, walk
from transportcli.formula.operations import CONDITIONS
from transportcli.frozen import FrozenDict
from transportcli.model.case import Case, CaseDocument
from transportcli.model.errors import CaseError

_Binder = Callable[[Mapping[str, float]], Any]
# These tables may use the parameters as numbers, but have no effect on the solution.
_INERT = ("fit", "uncertain")


class CaseTemplate:
    """Gives the case for other values by substitution, which is much quicker than reading it.

    All these cases share every object that the parameters do not reach, such as the grid.
    """

    def __init__(self, case: Case, symbolic: Case, symbols: Sequence[str]) -> None:
        self._case, self._symbols = case, symbols
        self._formulas: list[Expr] = []
        output = replace(
            case.output, derived=symbolic.output.derived, totals=symbolic.output.totals
        )
        parts = {"fields": symbolic.fields, "flow": symbolic.flow, "output": output}
        self._binders = {name: bind for name in parts if (bind := self._binder(parts[name]))}
        constants = (
            part
            for formula in self._formulas
            for part in largest_parts(formula, lambda node: node.names <= set(symbols))
        )
        self._constants = Program([part for part in constants if part.names])

    @staticmethod
    def of(case: Case, names: Sequence[str]) -> CaseTemplate | None:
        """None if reading the case needs the value of one of these parameters.

        That is so if it sets the grid, a position, a time, the method or a threshold, or if it may
        change the form of the equation.
        """
        symbols = [open_parameter(name) for name in names]
        if not math.isfinite(case.time.end):  # The end then depends on the speeds.
            return None
        try:
            symbolic = build(changed(case.source, dict.fromkeys(_INERT)), open_names=names)
        except CaseError:
            return None
        except KeyError as error:  # A reader has evaluated a formula, to check it.
            if error.args[0] not in symbols:
                raise
            return None
        template = CaseTemplate(case, symbolic, symbols)
        return None if template._changes_form(symbolic) else template

    def _changes_form(self, symbolic: Case) -> bool:
        """True if a parameter decides a condition, a dimension, or whether a storage law jumps."""
        symbols = set(self._symbols)
        for node in walk(*self._formulas):
            if node.op in CONDITIONS and node.names and node.names <= symbols:
                return True
            if node.op == "pow" and symbolic.conversion and node.args[1].names & symbols:
                return True
        laws = (field.storage for field in symbolic.fields if field.storage.names & symbols)
        return any(jumps_with(law, symbolic.symbols) for law in laws)

    def at(self, values: Sequence[float], source: CaseDocument) -> Case | None:
        """The case for these values, which `source` holds too. None if it must be read anew.

        A reader drops or rewrites a term with a constant of 0 or 1, and refuses an infinite one.
        """
        named = dict(zip(self._symbols, values, strict=True))
        numbers = [*values, *self._constants(named)]
        if any(number in (0, 1) or not math.isfinite(number) for number in numbers):
            return None
        parts = {name: bind(named) for name, bind in self._binders.items()}
        return replace(self._case, source=source, origin=source.origin, **parts)

    def _binder(self, value: Any) -> _Binder | None:
        """A function that copies a record with numbers for its symbols; None if it has none."""
        if isinstance(value, Expr):
            if value.names.isdisjoint(self._symbols):
                return None
            self._formulas.append(value)
            return lambda named: substitute(value, named)
        entries: Mapping[Any, Any] = {}
        if is_dataclass(value):
            entries = {spec.name: getattr(value, spec.name) for spec in fields(value)}
        elif isinstance(value, tuple | dict):
            entries = value if isinstance(value, dict) else dict(enumerate(value))
        binders = {key: bind for key, entry in entries.items() if (bind := self._binder(entry))}

        def bound(named: Mapping[str, float]) -> Any:
            new = {**entries, **{key: bind(named) for key, bind in binders.items()}}
            if isinstance(value, tuple):
                return tuple(new.values())
            return FrozenDict(new) if isinstance(value, dict) else type(value)(**new)

        return bound if binders else None
