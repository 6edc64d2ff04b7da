"""Warnings, notes and the reasons for verdicts. Their wording is in this package and nowhere else.

The catalogue has one function for each code, in modules by topic. A module is imported on first
use, as in `notices.method.cell_peclet(...)`, so a run does not load messages that it never gives.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from transportcli.notices.notice import Notice as Notice

if TYPE_CHECKING:
    from transportcli.notices import accuracy as accuracy
    from transportcli.notices import computer as computer
    from transportcli.notices import ensemble as ensemble
    from transportcli.notices import fit as fit
    from transportcli.notices import inputs as inputs
    from transportcli.notices import method as method
    from transportcli.notices import runs as runs
    from transportcli.notices import seek as seek
    from transportcli.notices import stability as stability
    from transportcli.notices import studies as studies
    from transportcli.notices import tables as tables
else:

    def __getattr__(topic):
        try:
            return import_module(f"{__name__}.{topic}")
        except ModuleNotFoundError:
            raise AttributeError(topic) from None
