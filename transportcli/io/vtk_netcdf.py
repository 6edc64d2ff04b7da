"""Export to VTK and NetCDF. Both are written one snapshot at a time, to bound the memory."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from transportcli.formula.operations import Array
from transportcli.io.results_directory import to_json
from transportcli.mesh.grid import Grid
from transportcli.results.solution import Solution
from transportcli.version import __version__

SERIES_MEMBER = re.compile(r"(.*/)?solution-\d+\.vtk")
_CF_TIMES = {1.0: "seconds", 60.0: "minutes", 3600.0: "hours", 86400.0: "days"}


def vtk_names(snapshots: int) -> list[str]:
    """The files of a VTK export: the final state, the series index and the snapshots."""
    digits = max(4, len(str(snapshots)))
    members = [f"solution-{number:0{digits}}.vtk" for number in range(snapshots)]
    return ["solution.vtk", "solution.vtk.series", *members]


def write_vtk_series(folder: Path, solution: Solution) -> None:
    """Write the final state, each snapshot, and the index of their times that ParaView opens."""
    frames = solution.requested
    final, series, *members = vtk_names(len(frames))
    _write_vtk(folder / final, solution.grid, solution.final_columns())
    for member, k in zip(members, frames, strict=True):
        fields = {name: solution.values(name, k) for name in solution.names}
        _write_vtk(folder / member, solution.grid, fields)
    files = [
        {"name": name, "time": solution.times[k]} for name, k in zip(members, frames, strict=True)
    ]
    (folder / series).write_text(to_json({"file-series-version": "1.0", "files": files}))


def _big_endian(values: Array) -> memoryview:
    """The values as big-endian float64, with the first axis fastest."""
    return np.ascontiguousarray(values.T, ">f8").data


def _write_vtk(path: Path, grid: Grid, fields: Mapping[str, Array]) -> None:
    """Write legacy binary VTK: structured points, or a rectilinear grid if an axis is stretched."""
    uniform, missing = all(axis.stretched is None for axis in grid.axes), 3 - grid.dimension
    points = [axis.points for axis in grid.axes] + [np.zeros(1)] * missing
    lines = ["# vtk DataFile Version 3.0", "transportcli", "BINARY"]
    lines.append("DATASET STRUCTURED_POINTS" if uniform else "DATASET RECTILINEAR_GRID")
    lines.append("DIMENSIONS " + " ".join(str(len(along)) for along in points))
    if uniform:
        spacings = [float(axis.spacing) for axis in grid.axes] + [1.0] * missing
        lines.append("ORIGIN " + " ".join(repr(float(along[0])) for along in points))
        lines.append("SPACING " + " ".join(map(repr, spacings)))
    with path.open("wb") as file:

        def block(header: str, values: Array) -> None:
            file.writelines([f"{header}\n".encode(), _big_endian(values), b"\n"])

        file.write("\n".join([*lines, ""]).encode())
        for letter, along in zip("XYZ", points, strict=True) if not uniform else ():
            block(f"{letter}_COORDINATES {len(along)} double", along)
        file.write(f"POINT_DATA {grid.size}\n".encode())
        (first, values), *others = fields.items()
        block(f"SCALARS {quote(first)} double 1\nLOOKUP_TABLE default", values)
        # Unless it is told otherwise, VTK reads only the first SCALARS, but every FIELD.
        if others:
            file.write(f"FIELD others {len(others)}\n".encode())
        for name, values in others:
            block(f"{quote(name)} 1 {grid.size} double", values)


def _time_unit(solution: Solution) -> str:
    """The unit of time, in the CF form "days since <date>" if the case has a start date."""
    from transportcli.tables.start_and_time_unit import read_start, seconds_in

    unit = solution.plot_options.stored_unit("t")
    start = read_start(solution.case.source.document["time"].get("start"))
    cf_unit = _CF_TIMES.get(seconds_in(unit) or 0)
    return f"{cf_unit} since {start}" if cf_unit and start else unit


def write_netcdf(path: Path, solution: Solution) -> None:
    """Write NetCDF in the 64-bit offset format, with dimensions in the CF order t, z, y, x."""
    from scipy.io import netcdf_file

    options, grid, frames = solution.plot_options, solution.grid, solution.requested

    def variable(name: str, dimensions: Sequence[str], unit: str) -> Any:
        # SciPy writes names as Latin-1, and the format wants UTF-8.
        var = file.createVariable(name.encode().decode("latin-1"), "d", tuple(dimensions))
        var.long_name = options.labels.get(name, name).encode(errors="replace")
        if unit:
            var.units = unit.encode(errors="replace")
        return var

    with path.open("wb") as stream, netcdf_file(stream, "w", version=2) as file:
        file.Conventions, file.source = b"CF-1.8", f"transportcli {__version__}".encode()
        file.title = solution.case.title.encode(errors="replace")
        file.geometry = grid.geometry.encode()
        file.createDimension("t", None)
        # x and y get no `axis`: ParaView would take them for longitude and latitude.
        for axis in grid.axes:
            file.createDimension(axis.name, axis.size)
            variable(axis.name, [axis.name], options.stored_unit("x"))[:] = axis.points
        for name, values in solution.maps.items():
            var = variable(name, grid.names[::-1], options.stored_unit(name))
            var._FillValue, var[:] = np.float64("nan"), values.T
        time = variable("t", ["t"], _time_unit(solution))
        time.axis, time[0] = b"T", solution.times[frames[0]]
        for name in solution.names:
            var = variable(name, ["t", *grid.names[::-1]], options.stored_unit(name))
            var._FillValue, var[0] = np.float64("nan"), solution.values(name, frames[0]).T
    # SciPy would hold every snapshot in memory. Records come last in the file, so append the others
    # directly and correct the record count, which follows the four-byte magic number.
    with path.open("r+b") as records:
        records.seek(4)
        records.write(len(frames).to_bytes(4, "big"))
        records.seek(0, 2)
        for k in frames[1:]:
            records.write(_big_endian(np.array([solution.times[k]])))
            records.writelines(_big_endian(solution.values(name, k)) for name in solution.names)
