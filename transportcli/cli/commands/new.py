"""The `new` command."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from transportcli.cli.errors import guarded


def _example_names() -> list[str]:
    from transportcli.jobs.examples import titles

    return list(titles())


def command(
    name: Annotated[
        str | None,
        typer.Argument(
            help="An example from `transportcli list`. Default: a commented template.",
            autocompletion=_example_names,
        ),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="PATH", help="A folder, or a .toml file.")] = Path(),
) -> None:
    """Write a case to start from: a template or an example.

    \b
    Examples:
      transportcli new
      transportcli new d2-heat --out mine.toml
    """
    with guarded():
        from transportcli.cli.list_and_new import new_case

        new_case(name, out)
