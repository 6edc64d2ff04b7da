"""Missing values, time origins, longitudes and names in NetCDF files and ESRI grids."""

import io
from datetime import datetime

import numpy as np
import pytest
from helpers import cli_json, write
from scipy.io import netcdf_file

import transportcli

X = np.arange(4.0)
GAP = 777  # the value of `fill`


def classic(values, axes=None, name="f", **attributes):
    """A classic NetCDF file. `axes` maps each dimension to its coordinates and their attributes."""
    axes, stream = axes or {"x": (X, {})}, io.BytesIO()

    def utf8(text):
        return text.encode().decode("latin-1")  # SciPy encodes names as Latin-1.

    file = netcdf_file(stream, "w")
    for axis, (knots, _) in axes.items():
        file.createDimension(utf8(axis), len(knots))
    variables = {
        axis: (np.array(knots, float), [axis], more) for axis, (knots, more) in axes.items()
    }
    for key, (data, dimensions, more) in (variables | {name: (values, axes, attributes)}).items():
        variable = file.createVariable(utf8(key), data.dtype, tuple(map(utf8, dimensions)))
        variable[:] = data
        variable._attributes.update(more)
    file.flush()
    return stream.getvalue()


def write_case(folder, content, entry=None, **keys):
    (folder / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
    tables = {"f": {"file": "data", **(entry or {})}}
    return write(folder / "a.toml", tables=tables, all="wall", formats=["csv"], **keys)


def table(folder, content, overrides=None, **entry):
    return transportcli.load(write_case(folder, content, entry), overrides).source.tables["f"]


i1, i2, f4 = np.int8, np.int16, np.float32
# The netCDF4 library decodes these to the same values, which a test below confirms.
STANDARD = [
    (i2([2, -32767, 4, 6]), {"scale_factor": f4(0.5), "add_offset": f4(1)}, [2, GAP, 3, 4]),
    (np.int32([1, 2, -2147483647, 3]), {}, [1, 2, GAP, 3]),
    (f4([1, 9.96921e36, 2, 3]), {}, [1, GAP, 2, 3]),
    (i2([1, -32767, 5, 3]), {"_FillValue": i2(5)}, [1, -32767, GAP, 3]),
    (i2([1, 8, 9, 3]), {"_FillValue": i2(8), "missing_value": i2(9)}, [1, GAP, GAP, 3]),
    (f4([1, 8.1, 9.1, 3]), {"missing_value": f4([8.1, 9.1])}, [1, GAP, GAP, 3]),
    (i2([-1, 0, 10, 11]), {"valid_range": i2([0, 10]), "scale_factor": f4(2)}, [GAP, 0, 20, GAP]),
    (f4([-1, 0, 10, 11]), {"valid_min": f4(0)}, [GAP, 0, 10, 11]),
    (f4([-1, 0, 10, 11]), {"valid_max": f4(10)}, [-1, 0, 10, GAP]),
    (i1([1, -56, -127, -1]), {"_Unsigned": "true", "_FillValue": i1(-1)}, [1, 200, 129, GAP]),
    (i2([1, -7, -6, -5]), {"_Unsigned": "true", "valid_max": i2(-6)}, [1, 65529, 65530, GAP]),
]
# Attributes of the wrong type, which netCDF4 ignores although their meaning is clear.
MISTYPED = [
    (f4([1, 1e20, 2, 3]), {"missing_value": np.float64(1e20)}, [1, GAP, 2, 3]),
    (f4([1, -5, 2, 3]), {"missing_value": "-5"}, [1, GAP, 2, 3]),
    (i1([1, -1, -2, 3]), {"_Unsigned": "true", "missing_value": i2(255)}, [1, GAP, 254, 3]),
    (
        i2([-90, 0, 10, 90]),
        {"add_offset": f4(280), "valid_range": f4([185.5, 331.5])},
        [190, 280, 290, GAP],
    ),
]


@pytest.mark.parametrize(("stored", "attributes", "expected"), STANDARD + MISTYPED)
def test_missing_and_packed_values_are_decoded(tmp_path, stored, attributes, expected):
    assert table(tmp_path, classic(stored, **attributes), fill=GAP).values.tolist() == expected


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_every_format_is_read_as_netcdf4_reads_it(tmp_path, kind):
    netcdf4 = pytest.importorskip("netCDF4")
    for stored, attributes, expected in STANDARD:
        with netcdf4.Dataset(tmp_path / "f.nc", "w", format=kind) as file:
            file.createDimension("x", 4)
            file.createVariable("x", "f8", "x")[:] = X
            fill = attributes.get("_FillValue")
            variable = file.createVariable("débit", stored.dtype, "x", fill_value=fill)
            variable[:] = stored
            variable.setncatts({k: v for k, v in attributes.items() if k != "_FillValue"})
        loaded = table(tmp_path, (tmp_path / "f.nc").read_bytes(), fill=GAP, columns=["débit"])
        assert loaded.values.tolist() == expected
        with netcdf4.Dataset(tmp_path / "f.nc") as file:
            assert file["débit"][:].astype(float).filled(GAP).tolist() == expected


def test_bytes_have_no_default_fill_value(tmp_path):
    """This is the rule of the NetCDF User Guide. The netCDF4 library would mask -127."""
    assert table(tmp_path, classic(i1([1, -127, 2, 3]))).values.tolist() == [1, -127, 2, 3]


def test_an_unwritten_unsigned_value_is_a_gap(tmp_path):
    """It holds the fill value of the signed type. The netCDF4 library would read it as 32769."""
    content = classic(i2([1, -32767, 2, 3]), _Unsigned="true")
    assert table(tmp_path, content, fill=GAP).values.tolist() == [1, GAP, 2, 3]


def test_a_missing_code_is_found_in_single_precision(tmp_path):
    loaded = table(tmp_path, classic(f4([1, -99.9, 2, 3])), missing=[-99.9], fill=GAP)
    assert loaded.values.tolist() == [1, GAP, 2, 3]


def test_names_are_utf8(tmp_path):
    content = classic(2 * X, {"距离": (X, {})}, "débit")
    assert table(tmp_path, content, columns=["距离", "de\u0301bit"])(1.5) == 3


def first_time(folder, units, calendar="standard", start="2024-06-01T00:00:00Z", **entry):
    """Return the hours from `start` to the time coordinate 1 in these CF units."""
    content = classic(X, {"time": (X + 1, {"units": units, "calendar": calendar})})
    return table(folder, content, {"time.start": start, "units.t": "h"}, **entry).knots[0][0]


YEAR_1 = (datetime(1, 1, 1) - datetime(2024, 6, 1)).days * 24


@pytest.mark.parametrize(
    ("units", "calendar", "hours"),
    [
        ("hours since 2024-06-01 06:00:00 0:00", "standard", 7),
        ("hours since 2024-06-01 06:00:00 2", "standard", 5),
        ("hours since 2024-6-1 6:0:0.0 -5:30", "standard", 12.5),
        ("hours since 2024-06-01T06:00:00+0200", "gregorian", 5),
        ("hours since 2024-06-01 06:30 UTC", "standard", 7.5),
        ("hours since 2024-06-01 06", "standard", 7),
        ("hours since 20240601T063000Z", "standard", 7.5),
        ("Days Since 2024-06", "standard", 24),
        ("days after 2024", "standard", -151 * 24),
        ("min from 2024-06-02", "standard", 24 + 1 / 60),
        ("hr @ 2024-05-31", "standard", -23),
        ("microseconds since 2024-06-01", "standard", 1e-6 / 3600),
        ("hours since 0001-01-01", "proleptic_gregorian", YEAR_1 + 1),
        ("hours since 1-1-1 00:00:0.0", "standard", YEAR_1 - 48 + 1),
        ("hours since 2024-05-19", "julian", 1),
        ("days since -4713-01-01 12:00", "julian", (1 - 2460462.5) * 24),
        ("hours after injection", "standard", 1),
    ],
)
def test_a_time_origin_follows_the_grammar_of_udunits(tmp_path, units, calendar, hours):
    assert first_time(tmp_path, units, calendar) == pytest.approx(hours, rel=1e-13)


def test_an_origin_is_in_utc_whatever_the_zone_of_the_start(tmp_path):
    units = "hours since 2024-06-01"
    assert first_time(tmp_path, units, start="2024-06-01T00:00:00+02:00") == 3
    assert first_time(tmp_path, units, start="2024-06-01T00:00:00", zone="-05:00") == -4


@pytest.mark.parametrize(
    ("units", "calendar", "words"),
    [
        ("days since 2024-06-01", "360_day", "calendar"),
        ("months since 2024-06-01", "standard", "fixed length"),
        ("day as %Y%m%d.%f", "standard", "fixed length"),
        ("days since 2024-02-30", "standard", "not a valid date"),
        ("days since 01-06-2024", "standard", "not a valid date"),
        ("days since 2024-06-01 -6:00", "standard", "not a valid date"),
        ("days since 24-06-01", "standard", "not a valid date"),
    ],
)
def test_times_that_are_not_dates_are_refused(tmp_path, units, calendar, words):
    with pytest.raises(transportcli.CaseError, match=words):
        first_time(tmp_path, units, calendar)


def wave(longitude):
    return np.sin(np.radians(longitude + 20))


def longitude_map(longitudes, kind):
    if kind == "text":
        return "lon,lat,f\n" + "".join(f"{x},{y},{wave(x)}\n" for x in longitudes for y in (0, 1))
    axes = {"lat": ([0, 1], {}), "x": (longitudes, {"units": "degrees_east"})}
    return classic(np.tile(wave(np.array(longitudes)), (2, 1)), axes)


@pytest.mark.parametrize("kind", ["netcdf", "text"])
@pytest.mark.parametrize(
    ("longitudes", "ends", "shift"),
    [
        (range(0, 360, 10), [-30, 30], 0),
        (range(0, 360, 10), [-180, 180], 0),
        (range(0, 360, 10), [0, 60], -30),
        (range(355, 0, -10), ["-30", "30"], 0),
        (range(-180, 180, 10), [150, 210], 0),
        (range(-180, 181, 10), [0, 360], 0),
        (range(230, 310, 10), [-130, -60], 0),
        (range(230, 310, 10), [0, 60], 230),
        (range(-130, -50, 10), [230, 300], 0),
        ([0, 10, 20, 340, 350], [-20, 20], 0),
        ([0, 10, 20, 340, 350], [340, 380], 0),
        ([-180, -170, 160, 170, 180], [160, 190], 0),
    ],
)
def test_longitudes_are_periodic(tmp_path, kind, longitudes, ends, shift):
    keys = {"x": ends, "y": [0, 1], "cells": [24, 4], "u": f"f(x + {shift}, y)"}
    path = write_case(tmp_path, longitude_map(longitudes, kind), **keys)
    result = transportcli.solve(transportcli.load(path), backend="numpy")
    every = np.arange(-720, 720, 10) + longitudes[0] % 10
    expected = np.interp(result.coordinates["x"] + shift, every, wave(every))
    np.testing.assert_allclose(result.fields["u"][0, :, 0], expected, atol=1e-13)
    assert not result.summary["warnings"]


def test_a_regional_map_is_not_interpolated_round_the_globe(tmp_path):
    keys = {"x": [-60, 60], "y": [0, 1], "cells": 4, "u": "f(x, y)"}
    path = write_case(tmp_path, longitude_map([0, 10, 340, 350], "netcdf"), **keys)
    result = transportcli.solve(transportcli.load(path), backend="numpy")
    assert result.fields["u"][0, [0, -1], 0] == pytest.approx(wave(np.array([-20, 10])))
    assert "covers -20 to 10 but is read from -60 to 60" in result.summary["warnings"][0]


def test_other_coordinates_are_not_periodic(tmp_path):
    content = classic(X, {"longitudinal": (90 * X, {"units": "m"})})
    path = write_case(tmp_path, content, x=[-90, 0], cells=4, u="f(x)")
    assert not transportcli.solve(transportcli.load(path), backend="numpy").fields["u"].any()


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_saved_copy_keeps_its_longitudes_periodic(here, dimension):
    content, keys = classic(wave(90 * X), {"lon": (90 * X, {})}), {"u": "f(x)"}
    if dimension == 2:
        content, keys = longitude_map(90 * X, "netcdf"), {"u": "f(x, y)", "y": [0, 1]}
    cli_json("run", write_case(here, content, x=[-90, 90], cells=4, **keys), "--out", "first")
    again = cli_json("run", "first/case.toml", "--out", "again")
    assert again["fields"]["u"]["min"] == pytest.approx(wave(-90))


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("-3.40282e+38", "-3.4028234663852886e+38"),
        ("-3.4028234663852886e+38", "-3.4e+38"),
        ("-1.79769e+308", "-1.7976931348623157e+308"),
        ("3.40282e+38", "3.4028235e+38"),
        ("-99.9", "-99.900001525878906"),
    ],
)
def test_esri_nodata_is_found_however_it_is_rounded(tmp_path, header, cell):
    grid = f"ncols 3\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value {header}\n"
    loaded = table(tmp_path, f"{grid}1 {cell} -99.901\n", fill=GAP)
    assert loaded.values.ravel().tolist() == [1, GAP, -99.901]
