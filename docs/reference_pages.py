"""The pages of the manual that are made from the texts of `transportcli explain`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from typeset import latex

from transportcli.explanations.catalogue import CONSERVATIVE_UPDATE, catalogue, warnings_by_module
from transportcli.explanations.entry import NOTATION, Entry

_WARNING_TOPICS = {
    "stability": "Stability",
    "method": "The scheme and the time step",
    "accuracy": "Accuracy",
    "inputs": "The case",
    "runs": "Runs that fail or do not settle",
    "studies": "Refinement, comparison and analysis",
    "fit": "Fitting",
    "ensemble": "Ensembles",
    "seek": "Seeking a value",
    "tables": "Files of measured data",
    "computer": "The computer",
}
_SCHEMES_INTRODUCTION = """\
A scheme approximates the derivatives in space, a limiter prevents oscillations at fronts, and an
integrator steps in time. Choose them under `[scheme]`, or leave that table out and they are
[chosen for you](../methods/defaults.md). `transportcli explain NAME` prints any entry of
this page.

Most schemes are defined by a numerical flux. With the explicit Euler method, one step is:"""
_SCHEMES_CONVENTIONS = """\
Other [integrators](#integrators) use the same rate of change. In conservative form, the speed is
taken at the faces; in advective form, at the grid point.

The orders are for smooth solutions. The stability limits are for constant coefficients in 1D, with
the scheme's default integrator, and with no diffusion unless it is mentioned. For a scheme with a
limiter, the limit is a TVD bound, and a longer step may still be stable.
`transportcli check-cfl` computes the limit of your own case, also where this table gives none."""
_UPDATE = f"{CONSERVATIVE_UPDATE} + d*(u[j+1] - 2*u[j] + u[j-1]) + dt*S[j]"


def pages() -> dict[str, str]:
    """The text of each page, by its path inside docs/."""
    parts = {
        "reference/schemes.md": (_schemes(), "schemes/ and explanations/texts/"),
        "reference/keys.md": (_keys(), "explanations/texts/"),
        "reference/warnings.md": (_warnings(), "notices/"),
        "glossary.md": (_glossary(), "explanations/texts/"),
    }
    return {
        path: "\n\n".join([f"<!-- Written by `make docs`. Edit transportcli/{source} -->", *text])
        + "\n"
        for path, (text, source) in parts.items()
    }


def _escaped(text: object) -> str:
    """Escape what Markdown would take for markup, except inside backticks."""
    pieces = re.split(r"(`[^`]*`)", str(text))
    pieces[::2] = [re.sub(r"([*<$\[~])", r"\\\1", piece) for piece in pieces[::2]]
    return "".join(pieces)


def _prose(entry: Entry) -> str:
    return " ".join(map(_escaped, entry.body))


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in lines)


def _equations(lines: Sequence[str]) -> str:
    if len(lines) == 1:
        return f"```math\n{latex(lines[0])}\n```"
    rows = r" \\ ".join(latex(line, align=True) for line in lines)
    return f"```math\n\\begin{{aligned}} {rows} \\end{{aligned}}\n```"


def _fact(entry: Entry, label: str) -> str:
    """A fact, typeset if it is an inequality."""
    text = str(entry.facts.get(label, ""))
    return f"$`{latex(text)}`$" if re.search("[<>]", text) else text


def _link(entry: Entry) -> str:
    return f"[`{entry.name}`](#{entry.name})"


def _section(entry: Entry) -> Iterator[str]:
    yield f"### {entry.name}"
    for part in entry.body:
        yield _escaped(part) if isinstance(part, str) else _equations(part.lines)
    if entry.facts:
        yield " ".join(f"**{label}:** {_fact(entry, label)}." for label in entry.facts)


def _schemes() -> Iterator[str]:
    schemes, limiters, integrators = map(catalogue().get, ("schemes", "limiters", "integrators"))
    yield from ("# Schemes, limiters and integrators", _SCHEMES_INTRODUCTION, _equations([_UPDATE]))
    symbols = NOTATION | {"S": "the source"}
    yield _table(
        ["symbol", "meaning"], ([f"$`{latex(s)}`$", _escaped(symbols[s])] for s in symbols)
    )
    yield from (_SCHEMES_CONVENTIONS, "## Schemes")
    labels = ["Order", "Stability limit", "Limit with diffusion"]
    yield _table(
        ["`scheme.name`", "order", "stability limit", "limit with diffusion", "description"],
        ([_link(e), *(_fact(e, label) for label in labels), _escaped(e.summary)] for e in schemes),
    )
    for entry in schemes:
        yield from _section(entry)
    yield "## Limiters"
    yield (
        "`scheme.limiter` is one of these names, or your own formula in `r`. Each gives second "
        "order where the solution is smooth and has no extremum. In `flux-limited`, r is the "
        "upwind slope divided by the slope at the face."
    )
    yield _table(
        ["`scheme.limiter`", "formula", "limit with `kurganov-tadmor`", "description"],
        (
            [
                f"`{e.name}`",
                f"$`{latex(e.formulas[0])}`$",
                _fact(e, "Limit with kurganov-tadmor"),
                _escaped(e.summary),
            ]
            for e in limiters
        ),
    )
    yield "## Integrators"
    yield (
        "`scheme.time` is one of these names. The limits are for pure advection with the `upwind` "
        "or the `centred` scheme, and for pure diffusion."
    )
    labels = ["Limit with upwind", "Limit with centred", "Limit for diffusion"]
    yield _table(
        ["`scheme.time`", "order", *map(str.lower, labels)],
        (
            [_link(e), _fact(e, "Order")]
            + [_fact(e, label) or _fact(e, "Stability limit") for label in labels]
            for e in integrators
        ),
    )
    for entry in integrators:
        others = {label: entry.facts[label] for label in entry.facts if label not in entry.limits}
        yield from _section(entry._replace(facts=others))


def _meanings(header: str, entries: Iterable[Entry], prefix: str = "") -> str:
    """A table of names and meanings. Names that share a text share a row."""

    def meaning(entry: Entry) -> str:
        default = entry.facts.get("Default")
        return _prose(entry) + (f" The default is `{default}`." if default else "")

    rows = (
        [", ".join(f"`{entry.name.removeprefix(prefix)}`" for entry in group), text]
        for text, group in groupby(entries, meaning)
    )
    return _table([header, "meaning"], rows)


def _keys() -> Iterator[str]:
    keys = catalogue()["keys"]
    yield "# Index of case keys"
    yield (
        "This page lists every key of a [case file](case.md). `transportcli explain KEY` prints "
        "the same text, with the form of the value. NAME stands for a name that you choose, SIDE "
        "for a boundary such as `left`, and PATH for a dotted path in the summary."
    )
    top_level = [entry for entry in keys if "." not in entry.name]
    yield _meanings("key or table", (entry for entry in top_level if not entry.members))
    for table in (entry for entry in top_level if entry.members):
        yield from (f"## {table.name}", _prose(table))
        yield _meanings("key", (key for key in keys if key.name in table.members), f"{table.name}.")
    yield from ("## Boundary types", _meanings("type", catalogue()["boundaries"]))
    yield from ("## Functions", _meanings("function", catalogue()["functions"]))


def _warnings() -> Iterator[str]:
    yield "# Warnings and notes"
    yield (
        "Every warning has a permanent code. The codes of a run are under `notices` in "
        "`summary.json`, and `transportcli explain CODE` prints the text below. Some codes stand "
        "for a reason or a piece of advice that is part of another message."
    )
    modules = dict(warnings_by_module())
    for module in dict.fromkeys([*_WARNING_TOPICS, *modules]):
        yield f"## {_WARNING_TOPICS.get(module, module.capitalize())}"
        entries = sorted(modules[module], key=lambda entry: entry.name)
        yield "\n".join(f"- **`{entry.name}`** {_prose(entry)}" for entry in entries)


def _glossary() -> Iterator[str]:
    yield "# Glossary"
    yield "`transportcli explain TERM` prints an entry, from its English or its French name."
    entries = sorted(catalogue()["glossary"], key=lambda entry: entry.name.lower())
    rows = ([f"**{e.name}**", _prose(e), _fact(e, "French")] for e in entries)
    yield _table(["term", "meaning", "in French"], rows)
