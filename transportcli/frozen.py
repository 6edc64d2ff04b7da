"""Immutable dataclasses and containers.

`dataclass(frozen=True)` compiles six methods for each class, which came to a sixth of a small run.
The decorators here compile __init__ alone and share the other methods between all classes.
"""

from __future__ import annotations

from dataclasses import FrozenInstanceError, dataclass, field, fields, is_dataclass
from functools import cache
from operator import attrgetter
from typing import Any, NoReturn, TypeVar, dataclass_transform

T = TypeVar("T")
K = TypeVar("K")


@cache
def field_names(kind: type) -> tuple[str, ...]:
    """The names of a dataclass's fields. Any other type has none."""
    return tuple(spec.name for spec in fields(kind)) if is_dataclass(kind) else ()


def refuse_change(self: object, *_: object, **__: object) -> NoReturn:
    raise FrozenInstanceError(f"a {type(self).__name__} cannot be changed; make a changed copy")


def _set_once(self: Any, name: str, value: object) -> None:
    """Allow only the first assignment to each field, which is the one in __init__."""
    values = self.__dict__
    if name in values or name not in self.__dataclass_fields__:
        refuse_change(self)
    values[name] = value


def _equal(self: Any, other: Any) -> Any:
    same = other.__class__ is self.__class__
    return self._compared(self) == self._compared(other) if same else NotImplemented


def _hash(self: Any) -> int:
    return hash(self._compared(self))


def _repr(self: Any) -> str:
    parts = (f"{spec.name}={getattr(self, spec.name)!r}" for spec in fields(self) if spec.repr)
    return f"{type(self).__name__}({', '.join(parts)})"


def _field_values(self: Any) -> dict[str, object]:
    """The state to pickle. It leaves out cached properties, whose arrays would become writable."""
    return {spec.name: getattr(self, spec.name) for spec in fields(self)}


def _reduced(self: Any) -> tuple[Any, ...]:
    """Unpickle through __init__, so that arrays are read-only again and caches are not sent."""
    return type(self), tuple(_field_values(self).values())


def _immutable(cls: type) -> Any:
    cls.__doc__ = cls.__doc__ or cls.__name__  # Otherwise dataclass builds one from the signature.
    record: Any = dataclass(eq=False, repr=False)(cls)
    record.__setattr__, record.__delattr__, record.__repr__ = _set_once, refuse_change, _repr
    return record


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: type[T]) -> type[T]:
    """An immutable dataclass that is compared by value."""
    record = _immutable(cls)
    record._compared = attrgetter(
        "__class__", *(spec.name for spec in fields(record) if spec.compare)
    )
    record.__eq__, record.__hash__, record.__getstate__ = _equal, _hash, _field_values
    return cls


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def frozen_arrays(cls: type[T]) -> type[T]:
    """An immutable dataclass that is compared by identity, and makes its arrays read-only."""
    record = _immutable(cls)
    record.__setattr__ = lambda self, name, value: _set_once(self, name, read_only(value))
    record.__reduce__ = _reduced
    return cls


def read_only(value: T) -> T:
    """Lock an array, or the arrays of a tuple, in place. Other values pass unchanged."""
    for item in value if isinstance(value, tuple) else (value,):
        if hasattr(item, "setflags"):
            item.setflags(write=False)
    return value


class FrozenDict(dict[K, T]):
    """An immutable dict. Unlike MappingProxyType, it can be pickled and written as JSON."""

    __setitem__ = __delitem__ = __ior__ = refuse_change
    clear = pop = popitem = setdefault = update = refuse_change

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


class FrozenList(list[T]):
    """An immutable list. Unlike a tuple, it compares equal to a list."""

    __setitem__ = __delitem__ = __iadd__ = __imul__ = refuse_change
    append = clear = extend = insert = pop = remove = reverse = sort = refuse_change

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenList, (list(self),)


def deep_frozen(value: Any) -> Any:
    """An immutable copy of nested dicts and lists."""
    return _copied(value, FrozenDict, FrozenList)


def thawed(value: Any) -> Any:
    """A mutable copy of nested dicts and lists."""
    return _copied(value, dict, list)


def _copied(value: Any, mapping: type, sequence: type) -> Any:
    if isinstance(value, dict):
        return mapping({key: _copied(item, mapping, sequence) for key, item in value.items()})
    if isinstance(value, list):
        return sequence([_copied(item, mapping, sequence) for item in value])
    return value
