"""The `fit` command."""

from __future__ import annotations

from typing import Annotated

import typer

from transportcli.cli.errors import guarded
from transportcli.cli.options import Backend, CaseFile, Engine, Json, Out, Sets, Threads


def command(
    case: CaseFile,
    sets: Sets = None,
    out: Out = None,
    json: Json = False,
    backend: Engine = Backend.auto,
    threads: Threads = None,
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Continue an interrupted fit, without repeating its runs."),
    ] = False,
) -> None:
    """Fit the parameters listed under [fit] to measurements.

    \b
    Example:
      transportcli fit tracer.toml --set fit.dispersivity.max=10
    """
    with guarded() as stop:
        from transportcli.cli import fit, study_commands

        request = study_commands.StudyOptions(case, sets or [], out, json)
        raise typer.Exit(fit.fit(request, stop, backend.value, threads, resume))
