"""Readers for two binary maps: the `solution.npz` of a run, and single-band GeoTIFF."""

from __future__ import annotations

import io
import json
import re
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from transportcli.formula.operations import Array
from transportcli.formula.tokens import suggestion
from transportcli.model import limits
from transportcli.model.errors import Invalid
from transportcli.tables.columns import mask_missing_codes
from transportcli.tables.data_table import DataTable
from transportcli.tables.options import ReadOptions
from transportcli.tables.points_to_grid import check_size, gridded_table

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# The tags of TIFF 6.0, GeoTIFF 1.1 and GDAL.
_BITS, _COMPRESSION, _PHOTOMETRIC, _SAMPLE_FORMAT = 258, 259, 262, 339
_SCALE, _TIEPOINT, _MATRIX, _GEOKEYS, _METADATA, _NODATA = 33550, 33922, 34264, 34735, 42112, 42113
_PIXEL_IS_POINT = (1025, 0, 1, 2)  # the entry of the GeoKey directory that says so
_CONVERT = "convert it with: gdal_translate -b 1 -ot Float32 old.tif new.tif"


def is_solution(data: bytes) -> bool:
    """True for an archive that has the arrays t and x, as the solution.npz of a run does."""
    try:
        return data.startswith(b"PK") and {"t.npy", "x.npy"} <= set(
            zipfile.ZipFile(io.BytesIO(data)).namelist()
        )
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False


def read_solution(data: bytes, options: ReadOptions, summary: Path) -> DataTable:
    """Read one array of a run at its last time, as a function of position.

    The run's `summary`, if it is there, states the units, as the header of a text file does.
    """
    key = options.key("columns")
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            size = sum(member.file_size for member in archive.zip.infolist())
            limits.TABLE_SIZE.check(size / 1e6, "the unpacked archive")
            names = [name for name in archive.files if name not in ("x", "y", "z", "t")]
            chosen = [str(name) for name in options.keys.columns or names]
            if len(chosen) != 1:
                example = f'{key} = ["{[*names, "u"][0]}"]'
                raise Invalid(f"choose one of its arrays ({', '.join(names[:12])}) with {example}")
            if chosen[0] not in names:
                raise Invalid(f'it has no array "{chosen[0]}"; {suggestion(chosen[0], names)}')
            knots = [archive[axis].astype(float) for axis in "xyz" if axis in archive.files]
            values = archive[chosen[0]].astype(float)
            values = values[-1] if values.ndim == len(knots) + 1 else values
    except Invalid:
        raise
    except (OSError, LookupError, EOFError, ValueError, zipfile.BadZipFile, zlib.error):
        raise Invalid("the archive is damaged; run the case that wrote it again") from None
    if [(size,) for size in values.shape] != [axis.shape for axis in knots]:
        raise Invalid(f"its array {chosen[0]} does not fit its coordinates; use a solution.npz")
    check_size(values.shape)
    values = mask_missing_codes(values, options)
    gaps = tuple(x[k] for x, k in zip(knots, np.nonzero(~np.isfinite(values)), strict=True))
    table = replace(gridded_table(knots, values, options), solid_points=gaps)
    try:
        units = json.loads(summary.read_bytes())["units"]
        stated = tuple(str(units.get(name, "")) for name in ["x"] * len(knots) + chosen)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return table
    return replace(table, units=stated)


def read_geotiff(data: bytes, options: ReadOptions) -> DataTable:
    """Read a GeoTIFF as a function of x and y, in the coordinates of its own projection."""
    from PIL import Image

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image: Any = Image.open(io.BytesIO(data), formats=["TIFF"])
            tags = dict(image.tag_v2)
            check_size(image.size)
            # Pillow inverts white-is-zero data, and may swap compressed big-endian bytes.
            swapped = data.startswith(b"MM") and tags.get(_COMPRESSION, 1) != 1
            if len(image.getbands()) != 1 or tags.get(_PHOTOMETRIC) == 0 or swapped:
                raise Invalid(f"it is not a single band in a form that can be read; {_CONVERT}")
            stored = np.asarray(image)
    except Invalid:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        raise Invalid(f"it is damaged, or has 64-bit values or several bands; {_CONVERT}") from None
    # Pillow ignores the sign of some integer types.
    kind = {1: "u", 2: "i", 3: "f"}.get(np.ravel(tags.get(_SAMPLE_FORMAT, 1))[0], "u")
    stored = stored.astype(f"{kind}{max(np.ravel(tags.get(_BITS, 8))[0] // 8, 1)}")
    try:
        values = _unpacked(stored, tags)
    except ValueError:
        raise Invalid("its no-data value or its scale is not a number; export it again") from None
    values = mask_missing_codes(values.T, options)
    return gridded_table(_pixel_centres(tags, image.size), values, options)


def _unpacked(stored: Any, tags: Mapping[int, Any]) -> Array:
    """The values after GDAL's scale and offset, with NaN where there are no data."""
    items = dict(re.findall(r'role="(scale|offset)"[^>]*>([^<]*)<', str(tags.get(_METADATA, ""))))
    values = stored.astype(float) * float(items.get("scale", 1)) + float(items.get("offset", 0))
    with np.errstate(over="ignore"):
        nodata = np.array(
            float(tags.get(_NODATA, "nan")), "f4" if stored.dtype.kind == "f" else "f8"
        )
    return np.where(stored == nodata, np.nan, values)


def _pixel_centres(tags: Mapping[int, Any], size: tuple[int, int]) -> list[Array]:
    scale, tie, matrix, keys = (
        np.ravel(tags.get(tag, ())) for tag in (_SCALE, _TIEPOINT, _MATRIX, _GEOKEYS)
    )
    if len(matrix) == 16 and matrix[1] == matrix[4] == 0:
        steps, origin = matrix[[0, 5]], matrix[[3, 7]]
    elif len(scale) >= 2 and len(tie) == 6:
        steps = scale[:2] * [1, -1]
        origin = tie[3:5] - tie[:2] * steps
    else:
        steps = origin = np.zeros(2)
    if not (steps.all() and np.isfinite([steps, origin]).all()):
        raise Invalid(
            "it has no map coordinates, or it is rotated; export it as a north-up GeoTIFF"
        )
    at_points = any(tuple(keys[k : k + 4]) == _PIXEL_IS_POINT for k in range(4, len(keys), 4))
    return [
        start + step * (np.arange(count) + (0 if at_points else 0.5))
        for start, step, count in zip(origin, steps, size, strict=True)
    ]
