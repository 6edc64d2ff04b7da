"""Dotted keys: changing a case from outside, and sweeps over such changes."""

from __future__ import annotations

import copy
import itertools
import math
import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from transportcli.case import limits
from transportcli.case.errors import CaseError, Invalid, Mistake, Mistakes
from transportcli.case.model import Source

Overrides = Mapping[str, Any] | Iterable[str]

_RIVALS = {
    "time.dt": ("steps", "cfl"),
    "time.steps": ("dt", "cfl"),
    "time.cfl": ("dt", "steps"),
    "grid.cells": ("dx", "dy", "dz"),
    "grid.dx": ("cells",),
    "output.times": ("frames",),
    "output.frames": ("times",),
}
_LONGEST_LABEL = 80


def as_mapping(overrides: Overrides | None) -> dict[str, Any]:
    """Overrides by key, from a mapping or from texts such as "time.dt=0.1". None removes a key."""
    if overrides is None or isinstance(overrides, Mapping):
        return {key: _plain(value) for key, value in (overrides or {}).items()}
    changes: dict[str, Any] = {}
    for text in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not equals or not key:
            cure = "write table.key=VALUE, as in --set time.dt=0.01"
            raise CaseError("--set", [Mistake(text[:60], cure)])
        changes.pop(key, None)
        try:
            changes[key] = tomllib.loads(f"value = {value}")["value"] if value else None
        except (ValueError, RecursionError):
            # A shell eats the quotes in formats=["csv","png"].
            listed = re.fullmatch(r"\[([^()]*)\]", value)
            changes[key] = [item.strip() for item in listed[1].split(",")] if listed else value
    return changes


def _plain(value: Any) -> Any:
    """Tuples and NumPy values as the lists and numbers that TOML has."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _path(key: str) -> list[str]:
    parts = [part.strip("\"' ") for part in re.findall(r'"[^"]*"|[^.]+', key)] or [key]
    if parts[0] in ("sweep", "expect") and len(parts) > 2:
        return [parts[0], ".".join(parts[1:])]
    return parts


def value_at(document: Any, key: str) -> Any:
    for part in _path(key):
        document = document.get(part) if isinstance(document, dict) else None
    return document


def flattened(
    table: Mapping[str, Any], is_leaf: Callable[[Any], bool] = lambda _: False, prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """The entries under dotted keys, whether or not those keys were written in quotes."""
    for key, value in table.items():
        if isinstance(value, dict) and not is_leaf(value):
            yield from flattened(value, is_leaf, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def changed(source: Source, changes: Mapping[str, Any]) -> Source:
    document = copy.deepcopy(source.document)
    if isinstance(document.get("sweep"), dict):
        document["sweep"] = dict(flattened(document["sweep"]))
    for key, value in changes.items():
        *tables, name = path = _path(key)
        table: Any = document
        for part, following in zip(tables, path[1:], strict=True):
            if isinstance(table, list) and part.isdecimal() and int(part) < len(table):
                table = table[int(part)]
            elif isinstance(table, dict):
                if path[0] == "boundary" and isinstance(table.get(part), str):
                    table[part] = {"type": table[part]}
                table = table.setdefault(part, {})
                if isinstance(table, list) and len(table) == 1 and not following.isdecimal():
                    table = table[0]
            else:
                table = None
        if not isinstance(table, dict):
            raise source.origin.error(key, f"{'.'.join(tables)} is not a table; set it whole")
        dotted = ".".join(path)
        rivals = _RIVALS.get(dotted, ()) if value is not None else ()
        for other in (name, *rivals):
            if other != name or value is None:
                table.pop(other, None)
            if isinstance(document.get("sweep"), dict):
                document["sweep"].pop(".".join([*tables, other]), None)
        if value is not None:
            table[name] = value
    if document.get("sweep") == {}:
        del document["sweep"]
    origin = replace(source.origin, overridden=source.origin.overridden | set(changes))
    return replace(source, document=document, origin=origin)


def sweep_of(source: Source) -> list[dict[str, Any]]:
    """The changes that make each member of the sweep; none if there is no sweep."""
    table = source.document.get("sweep")
    if not isinstance(table, dict) or not table:
        return []
    mistakes, axes = Mistakes(source.origin), dict(flattened(table))
    for key, values in axes.items():
        with mistakes.at(f"sweep.{key}"):
            if not isinstance(values, list) or not values:
                raise Invalid('give a list of values, as "equation.speed" = [1, 2]')
            if _path(key)[0] == "sweep":
                raise Invalid("a sweep cannot sweep itself; name a key of the case")
    mistakes.check()
    with mistakes.at("sweep"):
        limits.SWEEP_SIZE.check(math.prod(map(len, axes.values())), "the sweep")
    mistakes.check()
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def describe(changes: Mapping[str, Any]) -> str:
    """A member's changes in few words: "speed=1, name=upwind"."""

    def short(value: Any) -> str:
        if isinstance(value, (list, dict)):
            return " ".join(map(short, value.values() if isinstance(value, dict) else value))
        return str(value)

    last = [_path(key)[-1] for key in changes]
    keys = last if len(set(last)) == len(last) else list(changes)
    return ", ".join(
        short(value) if key == "name" else f"{key}={short(value)}"
        for key, value in zip(keys, changes.values(), strict=True)
    )


def folder_names(labels: Iterable[str]) -> list[str]:
    """A name for each label that any file system takes, and no two alike in any letter case."""
    names: dict[str, str] = {}
    for label in labels:
        text = unicodedata.normalize("NFC", label).replace(", ", "_")
        text = re.sub(r"[^\w=.+-]+", "_", text).encode()[:_LONGEST_LABEL].decode(errors="ignore")
        stem = text.strip("._").lstrip("-") or "case"
        if re.fullmatch(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.(json|csv|png)", stem):
            stem = stem.replace(".", "_") + "_"
        numbered = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
        name = next(name for name in numbered if name.casefold() not in names)
        names[name.casefold()] = name
    return list(names.values())
