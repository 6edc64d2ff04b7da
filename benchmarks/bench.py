"""Benchmark transportcli against other solvers, and report each target as met or missed."""

import argparse
import compileall
import os
import platform
import re
import sys
import tempfile
import time
from importlib import metadata
from pathlib import Path

# Before NumPy is loaded. Devito is told its own number of threads.
os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import accuracy
import answers
import default_method
import ensembles
import growth
import overheads
import stepping
import wells
from measure import HERE, InvalidRun

import transportcli

TABLES = (answers, default_method, wells, overheads, ensembles, stepping, growth, accuracy)
MANUAL = HERE.parent / "docs" / "methods" / "performance.md"
WIDTHS = {7: (4, 29, 8, 15, 6, 6, 6), 5: (4, 16, 17, 17, 17)}


def machine():
    """A description of the hardware and the package versions."""
    cpuinfo = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    installed = {dist.name.lower(): dist.version for dist in metadata.distributions()}
    packages = ("numpy", "scipy", "llvmlite", "pyamg", "devito", "clawpack", "fipy")
    return (
        f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}, "
        f"{platform.system()}, Python {platform.python_version()};\n"
        + ", ".join(f"{name} {installed[name]}" for name in packages if name in installed)
        + "."
    )


def show(cells):
    print(" ".join(map(str.ljust, cells, WIDTHS[len(cells)])).rstrip())


def run_part(name, part, invalid):
    """Run one part and print its rows. If it is invalid, add its name to `invalid`."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            for row in part(Path(scratch)):
                show(row.cells)
                yield row
        except InvalidRun as reason:
            print(f"{name} does not count: {reason}")
            invalid.append(name)


def markdown(headings, rows):
    lines = [headings, ["---"] * len(headings), *(row.cells for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |".replace("|  |", "| |") for cells in lines)


def update_manual(blocks):
    """Put each block in the manual, between `<!-- name -->` and `<!-- /name -->`."""
    text = MANUAL.read_text("utf-8")
    for name, block in blocks.items():
        before, opening, rest = text.partition(f"<!-- {name} -->\n")
        text = f"{before}{opening}{block}\n{rest[rest.index(f'<!-- /{name} -->') :]}"
    MANUAL.write_text(text, "utf-8")


def main():
    names = [name for table in TABLES for name in table.PARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"only these, of: {' '.join(names)}")
    parser.add_argument("--write", action="store_true", help="put whole tables in the manual")
    args = parser.parse_args()
    if unknown := [part for part in args.parts if part not in names]:
        parser.error(f"there is no part {unknown[0]}; choose among {' '.join(names)}")
    # An installed package has its bytecode compiled, so a checkout should have it too.
    compileall.compile_dir(Path(transportcli.__file__).parent, quiet=1)
    sys.stdout.reconfigure(line_buffering=True, errors="replace")
    began, blocks, missed, invalid = time.perf_counter(), {"machine": machine()}, [], []
    print(blocks["machine"])
    for table in TABLES:
        if parts := [name for name in table.PARTS if name in (args.parts or names)]:
            print(f"\n{table.TITLE}")
            show(table.HEADINGS)
            results = {name: list(run_part(name, table.PARTS[name], invalid)) for name in parts}
            missed += [name for name, rows in results.items() if any(row.missed for row in rows)]
            if len(parts) == len(table.PARTS):
                rows = [row for rows in results.values() for row in rows]
                blocks[table.__name__] = markdown(table.HEADINGS, rows)
    print(f"\nMissed: {', '.join(missed) or 'none'}. It took {time.perf_counter() - began:.0f} s.")
    if args.write:
        update_manual(blocks)
    if invalid:
        sys.exit(f"Not counted: {', '.join(invalid)}.")


if __name__ == "__main__":
    main()
