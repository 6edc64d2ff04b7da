"""The command line: it reads arguments and shows results, and leaves the work to the rest."""

import atexit
import gc
import os
import sys


def main() -> None:
    # Our threads are our own. BLAS's would slow the start and crowd the cores under --jobs.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Imports make many objects that never die; collecting among them is a fifth of a short run.
    gc.set_threshold(100_000, 2, 2)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="replace")
    from transportcli.cli.app import app

    app(prog_name="transportcli")
