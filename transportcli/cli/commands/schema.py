"""The `schema` command."""

from __future__ import annotations


def command() -> None:
    """Print a JSON Schema of case files, for an editor."""
    from transportcli.casefile.schema.document import json_schema
    from transportcli.io.results_directory import to_json

    print(to_json(json_schema()), end="")
