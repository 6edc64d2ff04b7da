"""The meaning of --jobs, --scheduler and --threads, which `run` and `ensemble` share."""

from __future__ import annotations

from transportcli.kernels.backend import Backend, cores
from transportcli.model.errors import CaseError, Issue


def worker_backend(name: str, threads: int | None, jobs: int, scheduler: str | None) -> Backend:
    """The back end of each worker. By default, local processes divide the cores between them.

    Raises CaseError if both local processes and a cluster are asked for.
    """
    if scheduler and jobs > 1:
        hint = "a cluster has its own workers; remove this option, or --scheduler"
        raise CaseError("--jobs", [Issue("", hint)])
    return Backend(name, threads or (1 if scheduler else max(1, cores() // jobs)))
