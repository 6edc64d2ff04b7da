"""The `ensemble` command."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from transportcli.cli.errors import guarded
from transportcli.cli.options import Backend, CaseFile, Engine, Json, Out, Sets, Threads


def command(
    case: CaseFile,
    samples: Annotated[
        int, typer.Option(metavar="N", help="The number of members. A power of 2 is best.")
    ] = 256,
    seed: Annotated[
        int, typer.Option(metavar="N", help="The same seed always gives the same samples.")
    ] = 0,
    from_fit: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Also draw the parameters of this fit.json, with their correlation.",
        ),
    ] = None,
    sets: Sets = None,
    out: Out = None,
    json: Json = False,
    backend: Engine = Backend.auto,
    threads: Threads = None,
    jobs: Annotated[
        int, typer.Option(min=1, metavar="N", help="The number of processes that run members.")
    ] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Send the members to a Dask cluster.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue an ensemble that was interrupted.")
    ] = False,
) -> None:
    """Find the range of the answers, given uncertain parameters.

    \b
    Examples:
      transportcli ensemble uncertain-plume.toml
      transportcli ensemble uncertain-plume.toml --samples 4096 --jobs 4
      transportcli ensemble tracer.toml --from-fit results/tracer/fit.json
    """
    with guarded() as stop:
        from transportcli.cli.ensemble import EnsembleOptions, run_ensemble
        from transportcli.cli.study_commands import StudyOptions

        request = StudyOptions(case, sets or [], out, json)
        options = EnsembleOptions(
            samples, seed, from_fit, backend.value, threads, jobs, scheduler, resume
        )
        raise typer.Exit(run_ensemble(request, options, stop))
