"""The `explain` command."""

from __future__ import annotations

from typing import Annotated

import typer

from transportcli.cli.errors import guarded
from transportcli.cli.options import Json


def command(
    words: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]", help="In English or French. Default: list the topics."),
    ] = None,
    json: Json = False,
) -> None:
    """Describe a scheme, a case key, a warning or a term.

    \b
    Examples:
      transportcli explain lax-wendroff
      transportcli explain time.cfl
      transportcli explain numerical diffusion
    """
    with guarded():
        from transportcli.cli.explain import show_explanation

        show_explanation(" ".join(words) if words else None, json)
