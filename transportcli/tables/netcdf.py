"""The variables of a NetCDF file, decoded by the CF conventions for missing and packed data.

SciPy reads the classic format and netCDF4 the others. Both are asked for the stored numbers, and
the decoding is done here, so that a variable has the same values in every format. SciPy's own
decoding knows neither default fill values, valid ranges nor unsigned integers.
"""

from __future__ import annotations

import io
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transportcli.formula.operations import Array
from transportcli.model.errors import Invalid
from transportcli.tables.numbers import Mask

_CLASSIC = (b"CDF\x01", b"CDF\x02")
SIGNATURES = (*_CLASSIC, b"CDF\x05", b"\x89HDF")

# The NetCDF library puts these where no value was written (`netCDF4.default_fillvals`).
# Bytes are left out, as the NetCDF User Guide advises: data may use all of their small range.
_DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True)
class Variable:
    """A NetCDF variable, independent of the library that opened the file."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: Mapping[str, ArrayLike]
    stored: Any  # The library's own variable, which can be read while the file is open.

    def text(self, attribute: str) -> str:
        """Return an attribute as text, or "" if it is absent."""
        value = self.attributes.get(attribute, "")
        return (_decode(value) if isinstance(value, bytes) else str(value)).strip()

    @property
    def is_single_precision(self) -> bool:
        return bool(np.asarray(self.stored[:0]).dtype.str[1:] == "f4")

    def values(self) -> Array:
        """The unpacked values, with NaN for those that are missing or invalid."""
        stored = np.asarray(self.stored[:])
        if stored.dtype.kind not in "iuf":
            raise Invalid(f"its variable {self.name} holds text; choose one that holds numbers")
        missing = np.isin(stored, self._missing_codes(stored.dtype))
        packed = self._unsigned(stored)
        scale, offset = self._number("scale_factor", 1), self._number("add_offset", 0)
        values = packed.astype(float) * scale + offset
        return np.where(missing | self._outside_valid_range(packed, values), np.nan, values)

    def _numbers(self, attribute: str) -> Any:
        """The attribute as an array, which is empty if the attribute is absent."""
        numbers = np.ravel(self.attributes.get(attribute, ()))
        if numbers.dtype.kind in "iuf":
            return numbers
        try:
            return np.array(self.text(attribute).replace(",", " ").split(), float)
        except ValueError:
            return np.empty(0)

    def _number(self, attribute: str, default: float) -> float:
        numbers = self._numbers(attribute)
        if attribute in self.attributes and numbers.size != 1:
            raise Invalid(f"the {attribute} of {self.name} is not a number; export the file again")
        return float(numbers[0]) if numbers.size else default

    def _is_unsigned(self, dtype: np.dtype[Any]) -> bool:
        """True if `_Unsigned` is set, as in the classic format, which has only signed types."""
        return dtype.kind == "i" and self.text("_Unsigned").lower() == "true"

    def _unsigned(self, numbers: Any) -> Any:
        dtype = numbers.dtype
        return numbers.astype(f"u{dtype.itemsize}") if self._is_unsigned(dtype) else numbers

    def _missing_codes(self, dtype: np.dtype[Any]) -> Any:
        """Return the fill and missing-value codes, converted to the variable's type."""
        codes = [*self._numbers("_FillValue").tolist(), *self._numbers("missing_value").tolist()]
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                return np.array([*codes, _DEFAULT_FILL[dtype.str[1:]]]).astype(dtype)
        if dtype.str[1:] in _DEFAULT_FILL and "_FillValue" not in self.attributes:
            codes.append(_DEFAULT_FILL[dtype.str[1:]])
        integers = [int(code) for code in codes if float(code).is_integer()]
        limits = np.iinfo(dtype)
        if self._is_unsigned(dtype):
            integers = [code - 2**limits.bits if code > limits.max else code for code in integers]
        return np.array([code for code in integers if limits.min <= code <= limits.max], dtype)

    def _outside_valid_range(self, packed: Any, unpacked: Array) -> Mask:
        """Return the mask of values outside valid_range, or outside valid_min and valid_max."""
        valid_range = self._numbers("valid_range")
        limits = [self._numbers("valid_min")[:1], self._numbers("valid_max")[:1]]
        limits = [valid_range[:1], valid_range[1:]] if valid_range.size == 2 else limits
        if packed.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return _outside(packed, *(limit.astype(packed.dtype) for limit in limits))
        itemsize = packed.dtype.itemsize
        outside = _outside(
            packed,
            *(self._unsigned(bound) if bound.itemsize == itemsize else bound for bound in limits),
        )
        if any(limit.size and limit.dtype.kind == "f" for limit in limits):
            # CF wants the limits packed like the data, but some archives give them unpacked, as
            # floating-point numbers. The reading that keeps more of the values is taken.
            slack = abs(self._number("scale_factor", 1)) / 2
            other = _outside(unpacked, limits[0] - slack, limits[1] + slack)
            return other if other.sum() < outside.sum() else outside
        return outside


def _outside(values: Any, low: Any, high: Any) -> Mask:
    """Return the mask of values outside the limits. An empty array stands for no limit."""
    outside = np.zeros(values.shape, bool)
    if low.size:
        outside |= values < low[0]
    if high.size:
        outside |= values > high[0]
    return outside


def _decode(text: bytes) -> str:
    """Decode as UTF-8, which the format prescribes, or else as the Latin-1 of older programs."""
    with suppress(UnicodeDecodeError):
        return normal_name(text.decode())
    return text.decode("latin-1")


def normal_name(name: str) -> str:
    """Normalise a name to Unicode's composed form (NFC), in which NetCDF compares names."""
    return unicodedata.normalize("NFC", name)


@contextmanager
def _classic_variables(data: bytes) -> Iterator[list[Variable]]:
    from scipy.io import netcdf_file

    def name_of(text: str) -> str:
        return _decode(text.encode("latin-1"))  # SciPy decodes every name as Latin-1.

    with netcdf_file(io.BytesIO(data)) as file:
        yield [
            Variable(
                name_of(name),
                tuple(map(name_of, stored.dimensions)),
                stored.shape,
                stored._attributes,
                stored,
            )
            for name, stored in file.variables.items()
        ]


@contextmanager
def _netcdf4_variables(data: bytes) -> Iterator[list[Variable]]:
    try:
        from netCDF4 import Dataset
    except ImportError:
        raise Invalid(
            "this is NetCDF-4; pip install netCDF4 to read it, or save it as classic NetCDF"
        ) from None

    with Dataset("table.nc", memory=data) as file:
        file.set_auto_maskandscale(False)
        yield [
            Variable(
                name,
                stored.dimensions,
                stored.shape,
                {k: stored.getncattr(k) for k in stored.ncattrs()},
                stored,
            )
            for name, stored in file.variables.items()
        ]


@contextmanager
def open_variables(data: bytes) -> Iterator[dict[str, Variable]]:
    """Open the bytes of a NetCDF file of any format, and yield its variables by name."""
    opener = _classic_variables if data.startswith(_CLASSIC) else _netcdf4_variables
    try:
        with opener(data) as variables:
            yield {variable.name: variable for variable in variables}
    except Invalid:
        raise
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, OverflowError, MemoryError):
        raise Invalid("this NetCDF file is damaged or cut short; export it again") from None
