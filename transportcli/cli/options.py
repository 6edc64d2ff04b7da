"""The arguments and options that several commands share."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

Backend = StrEnum("Backend", ["auto", "numpy", "compiled"])
Norm = StrEnum("Norm", ["l1", "l2", "linf"])

CaseFile = Annotated[Path, typer.Argument(metavar="CASE", help="A TOML case file.")]
Sets = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key of the case, such as time.dt=0.01. With nothing after the =, remove "
        "the key. May be repeated.",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder for the results. Default: results/<case name>."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Engine = Annotated[
    Backend,
    typer.Option(
        help="How to compute; the results agree to round-off. auto uses NumPy for short runs, and "
        "compiled code for long ones."
    ),
]
Threads = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="N",
        help="The number of threads for a compiled run. Default: one for each core.",
    ),
]
SCHEMES = typer.Option(
    metavar="LIST",
    help="Schemes, separated by commas. Add a limiter or another option after a colon, and a "
    "time integrator after @: upwind,muscl:minmod,centred@theta:0.75. `transportcli "
    "list` shows the names.",
)
