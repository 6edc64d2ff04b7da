"""The `seek` command."""

from __future__ import annotations

from typing import Annotated

import typer

from transportcli.cli.errors import guarded
from transportcli.cli.options import Backend, CaseFile, Engine, Json, Out, Sets, Threads


def command(
    case: CaseFile,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=LOW:HIGH",
            help="A constant of [parameters], and the range in which to search. The ends may "
            "have units.",
        ),
    ],
    until: Annotated[
        list[str],
        typer.Option(
            metavar="PATH=VALUE",
            help="A named answer or a number in summary.json, and the value that it must have. "
            "The value may have a unit.",
        ),
    ],
    sets: Sets = None,
    out: Out = None,
    json: Json = False,
    backend: Engine = Backend.auto,
    threads: Threads = None,
) -> None:
    """Find the value of a parameter at which a result meets a target.

    \b
    Examples:
      transportcli seek liner.toml --vary clay=0.3:3 --until peak=0.001
      transportcli seek liner.toml --vary clay=30cm:3m --until "arrival=80 year"
    """
    with guarded() as stop:
        from transportcli.cli import seek, study_commands
        from transportcli.kernels import backend as kernels

        request = study_commands.StudyOptions(case, sets or [], out, json)
        chosen = kernels.Backend(backend.value, threads)
        raise typer.Exit(seek.seek(request, vary, until, chosen, stop))
