"""The values that a NetCDF file marks as missing. xarray masks only declared fill values, and netCDF4 all of these.

The rules are those of the attribute conventions in the NetCDF User's Guide.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from semimix_jax.errors import optional_module, warn

if TYPE_CHECKING:
    import xarray as xr

_PACKING = {"scale_factor", "add_offset"}
_ENCODING = {"_FillValue", "missing_value", *_PACKING}
_LIMITS = {"valid_range", "valid_min", "valid_max"}
# What a file holds where nothing was written, unless it declares a _FillValue. Bytes have no such value.
_UNWRITTEN_FLOAT = 9.969209968386869e36
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -(2**63) + 2, "u8": 2**64 - 2}


def without_unwritten(array: np.ndarray) -> np.ndarray:
    """Floats with NaN where none was written. No datum has that value, so it is known in any container."""
    if array.dtype.kind != "f" or array.itemsize < 4 or np.fmax.reduce(array, None, initial=0) < _UNWRITTEN_FLOAT:
        return array
    return np.where(array == _UNWRITTEN_FLOAT, np.nan, array)


def unpacked(variable: xr.DataArray | xr.Variable) -> xr.DataArray | xr.Variable:
    """An xarray variable with any packing undone, and NaN for each value that its file marks as missing."""
    if _ENCODING & set(variable.attrs):  # xarray removes these once it has applied them
        variable = _decoded(variable)
    attrs, encoding = variable.attrs, variable.encoding
    if variable.dtype.kind not in "iuf" or not (_LIMITS & set(attrs) or _unwritten_code(encoding)):
        return variable
    mask = functools.partial(_masked, attrs=attrs, encoding=encoding, name=getattr(variable, "name", None))
    if hasattr(variable.data, "map_blocks"):
        values = variable.data.map_blocks(lambda chunk: mask(chunk).astype(float), meta=np.empty((0,) * variable.ndim))
    else:
        values = mask(variable.values)
    masked = variable.copy(deep=False, data=values)
    masked.attrs = {key: value for key, value in attrs.items() if key not in _LIMITS}
    masked.encoding = {}
    return masked


def _decoded(variable: xr.DataArray | xr.Variable) -> xr.DataArray:
    xarray = optional_module("xarray", "xarray")
    alone = xarray.Dataset({"values": getattr(variable, "variable", variable)})
    decoded = xarray.decode_cf(alone, decode_times=False, decode_timedelta=False, decode_coords=False)["values"]
    coords, name = getattr(variable, "coords", None), getattr(variable, "name", None)
    labelled = xarray.DataArray(decoded.data, coords, variable.dims, name, decoded.attrs)
    labelled.encoding = decoded.encoding
    return labelled


def _unwritten_code(encoding: Mapping[Any, Any]) -> float | None:
    """That of whole numbers or packed floats."""
    if "dtype" not in encoding or encoding.get("_FillValue") is not None or _is_unsigned(encoding):
        return None
    stored = np.dtype(encoding["dtype"])
    return _UNWRITTEN_FLOAT if stored.kind == "f" and _PACKING & set(encoding) else _UNWRITTEN.get(stored.str[1:])


def _is_unsigned(encoding: Mapping[Any, Any]) -> bool:
    """NetCDF-3 keeps unsigned numbers, and their limits, in signed types."""
    return str(encoding.get("_Unsigned")).lower() == "true"


def _masked(values: np.ndarray, attrs: Mapping[Any, Any], encoding: Mapping[Any, Any], name: object) -> np.ndarray:
    is_missing = _is_outside(values, attrs, encoding)
    if "dtype" not in encoding:  # arithmetic drops the encoding and may keep the limits, which are then in other units
        if is_missing.any():
            warn(
                f"Variable {name!r} holds {values[is_missing][0]:.6g}, outside its valid range. It is not as a file "
                "gave it, so its units may have changed, and such values were kept. If they mark missing values, "
                "mask them with .where(...); otherwise delete its attributes valid_range, valid_min and valid_max."
            )
        return values
    if code := _unwritten_code(encoding):
        stored = _as_stored(values, encoding)
        is_missing |= stored == code if stored.dtype.kind != "f" else np.isclose(stored, code, rtol=1e-6, atol=0)
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _as_stored(values: np.ndarray, encoding: Mapping[Any, Any]) -> np.ndarray:
    if not _PACKING & set(encoding):
        return values
    stored = (values.astype(float) - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    return stored if np.dtype(encoding.get("dtype", float)).kind == "f" else np.rint(stored)


def _is_outside(values: np.ndarray, attrs: Mapping[Any, Any], encoding: Mapping[Any, Any]) -> np.ndarray:
    """Limits are in the stored units. But some archives pack into integers and give floats, in the unpacked units."""
    limits = attrs.get("valid_range", ())
    if np.size(limits) != 2:
        limits = attrs.get("valid_min"), attrs.get("valid_max")
    stored = np.dtype(encoding.get("dtype", values.dtype))
    is_outside = np.zeros(values.shape, bool)
    for limit, is_beyond, outward in zip(map(np.asarray, limits), (np.less, np.greater), (-1, 1)):
        if limit.dtype.kind not in "iuf" or limit.size != 1:
            continue
        limit = limit.reshape(())
        if limit.dtype.kind == "f" and stored.kind != "f" and _PACKING & set(encoding):
            is_outside |= is_beyond(values, limit + outward * abs(encoding.get("scale_factor", 1)) / 2)
            continue
        if stored.kind == "f":
            limit = limit.astype(stored)
        elif _is_unsigned(encoding):
            limit = limit.astype(stored).view(f"u{stored.itemsize}")
        is_outside |= is_beyond(_as_stored(values, encoding), limit)
    return is_outside
