"""The `convergence` command."""

from __future__ import annotations

from enum import StrEnum
from typing import Annotated

import typer

from transportcli.cli.errors import guarded
from transportcli.cli.options import (
    SCHEMES,
    Backend,
    CaseFile,
    Engine,
    Json,
    Norm,
    Out,
    Sets,
    Threads,
)

Refine = StrEnum("Refine", ["both", "space", "time", "as-given"])


def command(
    case: CaseFile,
    cells: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="The number of cells along x on each grid, such as 50,100,200."
        ),
    ] = None,
    levels: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="In place of --cells: use N grids, starting from that of the case and doubling "
            "the cells each time.",
        ),
    ] = None,
    schemes: Annotated[str | None, SCHEMES] = None,
    refine: Annotated[
        Refine,
        typer.Option(
            help="What to refine: the cells (space), the step (time) or both. as-given refines "
            "the cells, and keeps the cfl or dt of the case."
        ),
    ] = Refine.both,
    over_time: Annotated[
        bool,
        typer.Option(
            "--over-time",
            help="Use the largest error during the run, not the error at the final time.",
        ),
    ] = False,
    tolerance: Annotated[
        float | None,
        typer.Option(metavar="ERROR", help="Also find a grid on which the error is below this."),
    ] = None,
    norm: Annotated[
        Norm,
        typer.Option(
            help="How --tolerance measures the error: linf is its "
            "largest value, l1 its integral, l2 "
            "the root of the integral of its square."
        ),
    ] = Norm.linf,
    sets: Sets = None,
    out: Out = None,
    json: Json = False,
    backend: Engine = Backend.auto,
    threads: Threads = None,
) -> None:
    """Measure the error and the order on finer and finer grids.

    \b
    Examples:
      transportcli convergence smoke.toml --cells 100,200,400
      transportcli convergence smoke.toml --tolerance 1e-4
    """
    with guarded() as stop:
        from transportcli.cli import study_commands

        request = study_commands.StudyOptions(case, sets or [], out, json, schemes)
        options = {
            "levels": levels,
            "refine": refine.value,
            "over_time": over_time,
            "tolerance": tolerance,
            "norm": norm.value,
        }
        raise typer.Exit(
            study_commands.convergence(
                request, stop, cells, backend=backend.value, threads=threads, **options
            )
        )
