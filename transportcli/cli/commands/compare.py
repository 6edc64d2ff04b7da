"""The `compare` command."""

from __future__ import annotations

from typing import Annotated

import typer

from transportcli.cli.errors import guarded
from transportcli.cli.options import SCHEMES, Backend, CaseFile, Engine, Json, Out, Sets, Threads


def command(
    case: CaseFile,
    schemes: Annotated[str, SCHEMES],
    sets: Sets = None,
    out: Out = None,
    json: Json = False,
    backend: Engine = Backend.auto,
    threads: Threads = None,
    timing: Annotated[
        bool,
        typer.Option(
            help="Include the run times in the CSV file. Without them, the file is the same "
            "every time."
        ),
    ] = True,
) -> None:
    """Solve one case with several schemes, and compare them.

    \b
    Example:
      transportcli compare smoke.toml --schemes upwind,kurganov-tadmor:minmod
    """
    with guarded() as stop:
        from transportcli.cli import study_commands

        request = study_commands.StudyOptions(case, sets or [], out, json, schemes)
        raise typer.Exit(study_commands.compare(request, stop, backend.value, threads, timing))
