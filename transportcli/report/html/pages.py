"""The structure of an HTML report, and its rendering with Jinja.

Every report has the same order: answers, warnings, figures, checks, inputs and method.
"""

from __future__ import annotations

import base64
import hashlib
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib import resources
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import jinja2
from markupsafe import Markup, escape

from transportcli.report.text.blocks import Block, Line
from transportcli.version import __version__

_SCRIPTS = ("data.js", "text.js", "figure.js", "viewer.js")
# Measured on plotly.js: the default level, 6, takes twice as long and saves a tenth.
_COMPRESSION_LEVEL = 3
_NUMBER = r"\d[\d.]*(?:e[-+]\d+)?"
# A browser may break a line at these signs: in an exponent, an error bar or an option.
_BREAKABLE = re.compile(rf"-?{_NUMBER} ± {_NUMBER}|-?\d[\d.]*e[-+]\d+|--[a-z]+\b")


class Headline(NamedTuple):
    """An answer that is shown in large type."""

    name: str
    value: str
    remark: str = ""


class Section(NamedTuple):
    """A titled part of a page. Empty sections are left out."""

    title: str
    blocks: Iterable[Block] = ()
    pictures: Sequence[Path] = ()  # PNG files; one that was not drawn is left out
    viewer: Mapping[str, object] | None = None  # from `Scenes.viewer`; the section is not printed
    text: str = ""  # preformatted
    gallery: Sequence[tuple[str, str, bytes]] = ()  # a name, a link and a small PNG
    answers: Sequence[Headline] = ()  # shown before the blocks


class _Scripts(NamedTuple):
    """The JavaScript of a page. The Content Security Policy allows only these two hashes."""

    viewer: str
    viewer_hash: str
    library: str  # gzip, in base64
    library_hash: str


def write_page(
    path: Path, title: str, verdict: Line, sections: Iterable[Section], batch_link: str = ""
) -> None:
    """Render the sections as one file, with the style sheet, scripts and images inlined."""
    shown = [
        part._replace(blocks=list(part.blocks), pictures=[p for p in part.pictures if p.exists()])
        for part in sections
    ]
    text = _template().render(
        title=title,
        verdict=verdict,
        sections=[part for part in shown if any(part[1:])],
        batch_link=batch_link,
        version=__version__,
        sheet=_resource("page.css"),
        scripts=_scripts() if any(part.viewer for part in shown) else None,
    )
    path.write_bytes(f"{text}\n".replace("\0", " ").encode(errors="replace"))


def _resource(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _with_whole_numbers(text: str) -> Markup:
    """Escape a text, and keep each number on one line."""
    escaped = str(escape(text.replace("+/-", "±")))
    return Markup(_BREAKABLE.sub(r'<span class="number">\g<0></span>', escaped))


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {
        "inlined": _base64,
        "kind": lambda block: type(block).__name__,
        "numbers": _with_whole_numbers,
    }
    return environment.from_string(_resource("page.html"))


@cache
def _scripts() -> _Scripts:
    """Read the viewer, and plotly.js from its Python package, which is not imported."""
    if not (package := find_spec("plotly")) or not package.origin:
        raise RuntimeError("a report needs the package plotly; install it with: pip install plotly")
    library = (Path(package.origin).parent / "package_data" / "plotly.min.js").read_bytes()
    viewer = "\n".join(['"use strict";', *(_resource(f"scripts/{name}") for name in _SCRIPTS)])
    return _Scripts(
        viewer,
        _base64(hashlib.sha256(viewer.encode()).digest()),
        _base64(zlib.compress(library, _COMPRESSION_LEVEL, wbits=31)),  # 31 selects gzip
        _base64(hashlib.sha256(library).digest()),
    )
