"""The `list` command."""

from __future__ import annotations

from transportcli.cli.errors import guarded
from transportcli.cli.options import Json


def command(json: Json = False) -> None:
    """List the cases, schemes, limiters and integrators."""
    with guarded():
        from transportcli.cli.list_and_new import show_catalogue

        show_catalogue(json)
