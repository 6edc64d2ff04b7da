"""Conversion of the quantities in a case to its own units, with dimensional analysis."""

from __future__ import annotations

import re

from transportcli.formula.quantities import has_quantity

# The texts under these keys are not formulas.
_TEXT_KEYS = re.compile(
    r"\.(title|units|sweep|time\.start|plot\.(labels|units|colormap|panels)|output\.answers"
    r"|expect_if\.when|uncertain\.[^.]+\.distribution|tables\.[^.]+\.(?!unit$).*)"
)


def quantity_texts(value: object, key: str = "") -> list[tuple[str, str]]:
    """List the texts in a document that have the form of a quantity, each after its key."""
    if _TEXT_KEYS.fullmatch(key):
        return []
    if isinstance(value, dict):
        return [found for name in value for found in quantity_texts(value[name], f"{key}.{name}")]
    if isinstance(value, (list, tuple)):
        return [found for entry in value for found in quantity_texts(entry, key)]
    if key.startswith(".tables."):
        return [(key[1:], f"1[{value}]")] * (key.count(".") == 3)
    return [(key[1:], str(value))] if has_quantity(value) else []
