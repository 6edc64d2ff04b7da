"""Opening of results in the user's web browser, for `run --open`."""

from __future__ import annotations

import os
import webbrowser
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from transportcli.cli.errors import tell

_PREFERRED_SUFFIXES = (".html", ".png", ".svg", ".pdf", ".gif")
# Python falls back on these if there is no display. They would take over the terminal.
_TEXT_BROWSERS = ("www-browser", "links", "elinks", "lynx", "w3m")


def open_result(files: Sequence[Path]) -> bool:
    """Open the first report, or else the first picture. Return False if the files hold neither."""
    viewable = (path for suffix in _PREFERRED_SUFFIXES for path in files if path.suffix == suffix)
    path = next(viewable, None)
    if path is None:
        tell(
            "note",
            "There is nothing to open, because the run wrote no report and no picture. Add html "
            "or png to output.formats.",
        )
    elif not _open(path):
        tell("note", f"No web browser could be started. Open this file yourself: {path}")
    return path is not None


def _open(path: Path) -> bool:
    with suppress(webbrowser.Error):
        if webbrowser.get().name in _TEXT_BROWSERS and not os.environ.get("BROWSER"):
            return False
    with suppress(webbrowser.Error, OSError), _output_to_standard_error():
        return webbrowser.open(path.resolve().as_uri())
    return False


@contextmanager
def _output_to_standard_error() -> Iterator[None]:
    """A browser inherits standard output, where its messages would spoil the JSON document."""
    saved = os.dup(1)
    try:
        os.dup2(2, 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
