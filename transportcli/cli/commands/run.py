"""The `run` command."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from transportcli.cli.errors import guarded
from transportcli.cli.options import Backend, Engine, Json, Norm, Out, Sets, Threads


def command(
    cases: Annotated[
        list[Path],
        typer.Argument(metavar="CASE", help="Case files, or folders that hold case files."),
    ],
    sets: Sets = None,
    out: Out = None,
    json: Json = False,
    backend: Engine = Backend.auto,
    threads: Threads = None,
    jobs: Annotated[
        int, typer.Option(min=1, metavar="N", help="The number of runs to do at the same time.")
    ] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Send the runs to a Dask cluster.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Skip finished runs, and continue interrupted ones.")
    ] = False,
    tolerance: Annotated[
        str | None,
        typer.Option(
            metavar="ERROR",
            help="Refine the grid and the time step until the error is below this: absolute "
            "(0.01) or relative (1%).",
        ),
    ] = None,
    norm: Annotated[
        Norm | None,
        typer.Option(
            help="How --tolerance measures the error: linf is its largest value, l1 its "
            "integral, l2 the root of the integral of its square. Default: linf, or l1 if a "
            "point source makes the solution infinite."
        ),
    ] = None,
    open_result: Annotated[
        bool, typer.Option("--open", help="Open the report, or else the picture, in a browser.")
    ] = False,
    watch: Annotated[
        bool,
        typer.Option(
            "--watch",
            help="Run again whenever a case or one of its tables is saved. Ctrl-C ends it.",
        ),
    ] = False,
) -> None:
    """Solve cases and write their results and figures.

    \b
    Examples:
      transportcli run smoke.toml --set scheme.name=weno5
      transportcli run smoke.toml --tolerance 1%
      transportcli run smoke.toml --watch --open
      transportcli run cases/ --jobs 2 --out figures
    """
    with guarded() as stop:
        from transportcli.cli.run import RunOptions, run_cases

        request = RunOptions(
            cases=cases,
            sets=sets or [],
            out=out,
            json=json,
            backend=backend.value,
            threads=threads,
            jobs=jobs,
            scheduler=scheduler,
            resume=resume,
            tolerance=tolerance,
            norm=norm.value if norm else None,
            open=open_result,
            watch=watch,
        )
        raise typer.Exit(run_cases(request, stop))
