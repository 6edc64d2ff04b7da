"""The `analyze` command."""

from __future__ import annotations

from typing import Annotated

import typer

from transportcli.cli.errors import guarded
from transportcli.cli.options import SCHEMES, CaseFile, Json, Out, Sets


def command(
    case: CaseFile,
    schemes: Annotated[str | None, SCHEMES] = None,
    sets: Sets = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Show a scheme's weights, damping, phase, spectrum and matrix.

    \b
    Example:
      transportcli analyze smoke.toml --schemes upwind,flux-limited:mc
    """
    with guarded() as stop:
        from transportcli.cli import study_commands

        request = study_commands.StudyOptions(case, sets or [], out, json, schemes)
        raise typer.Exit(study_commands.analyze(request, stop))
