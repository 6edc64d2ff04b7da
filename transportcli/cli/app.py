"""The list of commands.

The command NAME is the function `command` of `commands/NAME.py`. Every start of the program imports
all those modules, so a command imports what it needs inside that function.
"""

from __future__ import annotations

from importlib import import_module
from typing import Annotated

import typer

from transportcli.version import __version__

# In the order in which --help shows them.
COMMANDS = (
    "run",
    "check-cfl",
    "compare",
    "convergence",
    "fit",
    "ensemble",
    "seek",
    "analyze",
    "plot",
    "new",
    "list",
    "explain",
    "schema",
)

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(requested: bool) -> None:
    if requested:
        print(f"transportcli {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Solve transport equations from a TOML case, and estimate the error of the answer.

    \b
    Examples:
      transportcli new smoke
      transportcli check-cfl smoke.toml
      transportcli run smoke.toml --set grid.dx=0.02
      transportcli compare smoke.toml --schemes upwind,weno5

    Exit status: 0 success, 1 a check failed, 2 bad input, 130 interrupted.
    """


def _register(name: str, module: str, hidden: bool = False) -> None:
    command = import_module(f"transportcli.cli.commands.{module}").command
    app.command(name, hidden=hidden)(command)


for _name in COMMANDS:
    _register(_name, _name.replace("-", "_"))
_register("schemes", "list", hidden=True)  # A likely guess; Typer would suggest `schema`.
