"""Translation of bad input, signals and system errors into messages and exit statuses."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import typer

from transportcli.cli.wrapping import wrapped
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.model.errors import CaseError
from transportcli.notices import Notice, environment

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
EXPECTED_ERRORS = (CaseError, ExceptionGroup, OSError, MemoryError)
# A run reports an overflow in its own words. A filter hides NumPy's report without importing NumPy.
_FLOATING_POINT = "(overflow|underflow|invalid value|divide by zero) encountered"


def printable(text: str) -> str:
    """Replace the control characters in a user's text, so that it cannot drive the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def tell(kind: str, text: str | Notice) -> None:
    """Print a message to standard error, wrapped to the width of the terminal.

    The lines of a warning are parts of one message. Each line of an error or a note is a message
    of its own, and is not wrapped in a log, where it may be searched for.
    """
    warning, parts = kind == "warning", printable(str(text)).split("\n")
    indent = "    " if warning and parts[1:] else "  "
    for number, line in enumerate(parts):
        first = "  " if warning and number else f"{kind}: "
        wrap = warning or sys.stderr.isatty()
        lines = wrapped(line, first=first, indent=indent) if wrap else [first + line]
        print(*lines, sep="\n", file=sys.stderr, flush=True)


def report_error(error: Exception) -> int:
    """Print one of the `EXPECTED_ERRORS`, and return its exit status."""
    if isinstance(error, OSError | MemoryError):
        from transportcli.jobs.run import explain

        tell("error", explain(error))
        return FAILED
    for cause in error.exceptions if isinstance(error, ExceptionGroup) else [error]:
        tell("error", str(cause))
    return BAD_INPUT


@contextmanager
def guarded() -> Iterator[InterruptGuard]:
    """The context of a command: it handles signals, shows notices and sets the exit status."""
    stop = InterruptGuard()
    stop.listen()
    try:
        # The cache makes each notice appear once, however many runs give it.
        with stop.shield(False), environment.listening(cache(tell)), warnings.catch_warnings():
            warnings.filterwarnings("ignore", _FLOATING_POINT, RuntimeWarning)
            yield stop
    except EXPECTED_ERRORS as error:
        raise typer.Exit(report_error(error)) from None
    except KeyboardInterrupt:
        tell("note", "Interrupted.")
        raise typer.Exit(INTERRUPTED) from None
