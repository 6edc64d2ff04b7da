"""Solve transport equations from a TOML case.

The names in `__all__` are the whole public interface. They are imported on first use, so that the
command line starts quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from transportcli.version import __version__ as __version__

if TYPE_CHECKING:
    from transportcli.casefile.load import load
    from transportcli.driver.solve import check_cfl, solve
    from transportcli.explanations.lookup import explain
    from transportcli.jobs.ensemble import ensemble
    from transportcli.model.case import Case
    from transportcli.model.errors import CaseError
    from transportcli.results.result import Result
    from transportcli.studies.compare import compare
    from transportcli.studies.convergence import convergence
    from transportcli.studies.fit.fitting import fit
    from transportcli.studies.seek.seeking import seek

__all__ = [
    "Case",
    "CaseError",
    "Result",
    "check_cfl",
    "compare",
    "convergence",
    "ensemble",
    "explain",
    "fit",
    "load",
    "seek",
    "solve",
]

_HOMES = {
    "Case": "model.case",
    "CaseError": "model.errors",
    "load": "casefile.load",
    "explain": "explanations.lookup",
    "fit": "studies.fit.fitting",
    "seek": "studies.seek.seeking",
    "ensemble": "jobs.ensemble",
    "compare": "studies.compare",
    "convergence": "studies.convergence",
    "Result": "results.result",
    "check_cfl": "driver.solve",
    "solve": "driver.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
