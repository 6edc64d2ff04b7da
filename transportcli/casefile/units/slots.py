"""Places in a TOML document whose values can be read and replaced."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple


class Slot(NamedTuple):
    """A value in the document, with its dotted key."""

    parent: Any
    name: str | int
    key: str

    @property
    def value(self) -> Any:
        return self.parent[self.name]

    def children(self) -> list[Slot]:
        value = self.value
        if isinstance(value, dict):
            return [Slot(value, name, f"{self.key}.{name}".lstrip(".")) for name in value]
        return [
            Slot(value, k, f"{self.key}.{k}" if isinstance(entry, dict) else self.key)
            for k, entry in enumerate(value if isinstance(value, list) else ())
        ]

    def find(self, path: str) -> Iterator[Slot]:
        """Yield the slots at a dotted path, looking into every entry of a list on the way."""
        name, _, rest = path.partition(".")
        for child in self.children():
            if isinstance(self.value, list):
                yield from child.find(path)
            elif child.name == name:
                yield from child.find(rest) if rest else [child]

    def leaves(self) -> Iterator[Slot]:
        if not isinstance(self.value, (dict, list)):
            yield self
        for child in self.children():
            yield from child.leaves()
