"""The `check-cfl` command."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from transportcli.cli.errors import guarded
from transportcli.cli.options import CaseFile, Json, Sets


def command(
    case: CaseFile,
    sets: Sets = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save the report in this folder, as stability.json."),
    ] = None,
    json: Json = False,
) -> None:
    """Check whether a case is stable, without solving it.

    \b
    Example:
      transportcli check-cfl smoke.toml --set time.dt=0.05
    """
    with guarded() as stop:
        from transportcli.cli import study_commands

        raise typer.Exit(
            study_commands.check_cfl(study_commands.StudyOptions(case, sets or [], out, json), stop)
        )
