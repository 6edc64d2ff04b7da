"""The `plot` command."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from transportcli.cli.errors import guarded
from transportcli.cli.options import Json


def command(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="FOLDER", help="Folders written by `run`. Several are drawn in one figure."
        ),
    ],
    sets: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change a key under [plot] or [units], the title, or output.formats. May be "
            "repeated.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder for the figures. Default: FOLDER itself, or results/plot if there "
            "are several.",
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Redraw the figures from saved results, without solving.

    \b
    Examples:
      transportcli plot results/smoke --set units.x=m --set plot.log=true
      transportcli plot results/smoke --set output.formats=[html,nc]
      transportcli plot results/coarse results/fine
    """
    with guarded() as stop:
        from transportcli.cli.plot import plot_folders

        plot_folders(folders, sets or [], out, json, stop)
