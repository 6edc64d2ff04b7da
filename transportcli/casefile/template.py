"""A case that is read once, with some of its parameters kept as symbols in its formulas."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from transportcli.casefile.build import build
from transportcli.casefile.overrides import changed
from transportcli.casefile.read.context import open_parameter
from transportcli.formula.calculus import jumps_with
from transportcli.formula.evaluate import Program
from transportcli.formula.expr import Expr, Value, largest_parts, substitute, walk
from transportcli.formula.operations import CONDITIONS, Array
from transportcli.frozen import field_names
from transportcli.model.case import Case, CaseDocument
from transportcli.model.errors import CaseError

# These tables may use the parameters as numbers, but have no effect on the solution.
_INERT = ("fit", "uncertain")


class CaseTemplate:
    """Gives the case for other values by substitution, which is much quicker than reading it.

    All these cases share every object that the parameters do not reach, such as the grid.
    """

    def __init__(self, case: Case, symbolic: Case, symbols: Sequence[str]) -> None:
        self._case, self.symbolic, self.symbols = case, symbolic, symbols
        output = replace(
            case.output, derived=symbolic.output.derived, totals=symbolic.output.totals
        )
        parts = {"fields": symbolic.fields, "flow": symbolic.flow, "output": output}
        self._formulas: list[Expr] = []
        self._bind = binder(parts, symbols, self._formulas.append)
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
        # An end that is not given depends on the speeds, and [[expect_if]] may test any value.
        if not math.isfinite(case.time.end) or "expect_if" in case.source.document:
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
        return None if template._changes_form() else template

    def _changes_form(self) -> bool:
        """True if a parameter decides a condition, a dimension, or whether a storage law jumps."""
        symbolic, symbols = self.symbolic, set(self.symbols)
        for node in walk(*self._formulas):
            if node.op in CONDITIONS and node.names and node.names <= symbols:
                return True
            if node.op == "pow" and symbolic.conversion and node.args[1].names & symbols:
                return True
        laws = (field.storage for field in symbolic.fields if field.storage.names & symbols)
        return any(jumps_with(law, symbolic.symbols) for law in laws)

    def constants(self, values: Sequence[float] | Array) -> list[Any]:
        """The values, which may be arrays, and then the constants that formulas make of them."""
        return [*values, *self._constants(dict(zip(self.symbols, values, strict=True)))]

    def at(self, values: Sequence[float], source: CaseDocument) -> Case | None:
        """The case for these values, which `source` holds too. None if it must be read anew.

        A reader drops or rewrites a term with a constant of 0 or 1, and refuses an infinite one.
        """
        if any(number in (0, 1) or not math.isfinite(number) for number in self.constants(values)):
            return None
        parts = self._bind(dict(zip(self.symbols, values, strict=True))) if self._bind else {}
        return replace(self._case, source=source, origin=source.origin, **parts)


def binder(
    record: Any, symbols: Sequence[str], found: Callable[[Expr], object] = lambda _: None
) -> Callable[[Mapping[str, Value]], Any] | None:
    """A function that copies nested records with values for these symbols in their formulas.

    It is None if there is no such formula. `found` receives each that there is.
    """
    if isinstance(record, Expr):
        if record.names.isdisjoint(symbols):
            return None
        found(record)
        return partial(substitute, record)
    kind: Any = type(record)
    entries: Mapping[Any, Any] = {name: getattr(record, name) for name in field_names(kind)}
    if isinstance(record, tuple | dict):
        entries = record if isinstance(record, dict) else dict(enumerate(record))
    binders = {key: bind for key in entries if (bind := binder(entries[key], symbols, found))}

    def bound(values: Mapping[str, Value]) -> Any:
        new = {**entries, **{key: bind(values) for key, bind in binders.items()}}
        if isinstance(record, tuple):
            return tuple(new.values())
        return kind(new) if isinstance(record, dict) else kind(**new)

    return bound if binders else None
