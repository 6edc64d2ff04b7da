"""The pieces that all displays are made of."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from transportcli.cli.guard import printable

console = Console(markup=False, emoji=False, highlight=False)
_PATIENCE = 1.0  # seconds before a progress bar appears


def number(value: Any, digits: int = 4) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def say(text: str, style: str = "") -> None:
    console.print(Text(printable(text), style))


def facts(rows: Iterable[tuple[str, str | Text]]) -> None:
    """Labels on the left, and what they say on the right."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for label, text in rows:
        table.add_row(
            Text(printable(label)), text if isinstance(text, Text) else Text(printable(text))
        )
    console.print(table)


def table(
    headers: Sequence[str], rows: Iterable[tuple[Sequence[str], bool]], words: int = 1
) -> None:
    """Each row comes with whether it is at fault. The first `words` columns are text."""
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for k, header in enumerate(headers):
        if k < words:
            shown.add_column(header, overflow="fold")
        else:
            shown.add_column(header, justify="right", no_wrap=True)
    for cells, faulty in rows:
        shown.add_row(*(Text(printable(cell)) for cell in cells), style="red" if faulty else None)
    console.print(shown)


def written(folder: Path, names: Sequence[str]) -> None:
    if names:
        console.print(Text(printable(f"Written to {folder}"), "bold"), soft_wrap=True)
        facts([("", "  ".join(names))])


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, once the work has shown itself to be long."""
    began, bars = time.monotonic(), list[Any]()
    with ExitStack() as stack:

        def update(share: float) -> None:
            if not bars and sys.stderr.isatty() and time.monotonic() - began > _PATIENCE:
                from rich.markup import escape
                from rich.progress import Progress

                bars.append(
                    stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                )
                bars[0].add_task(escape(printable(label[:30])), total=1, completed=share)
            for bar in bars:
                bar.update(bar.task_ids[0], completed=share)

        yield update
