"""From the arrays and series of any library to NumPy or pandas, with every masked or null entry marked missing."""

from __future__ import annotations

import sys
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from semimix_jax.data.netcdf import unpacked, without_unwritten
from semimix_jax.errors import DataError

if TYPE_CHECKING:
    import narwhals as nw

# What users bring is known by its attributes, since most of its libraries are never imported.
UserColumn: TypeAlias = Any  # a column of any library, a list, or a single value
UserData: TypeAlias = Any  # a frame of any library, a mapping of columns, or a bare array
# What a column is read into. It is a Series only where NumPy would lose its type.
Column: TypeAlias = np.ndarray | pd.Series


def as_column(values: UserColumn, name: str) -> Column:
    """A flat NumPy array, or a pandas Series where only that keeps the type (time zones, categories)."""
    array = as_array(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        hint = "For many series, use fit_many." if array.ndim else "Give one value per row."
        raise DataError(f"Column {name!r} must be one-dimensional; it has shape {array.shape}. {hint}")
    return array


def as_array(values: UserColumn, name: str) -> Column:
    """As `as_column`, for values of any shape. A plain array is not copied."""
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _from_pandas(pd.Series(values, copy=False), name)
    if isinstance(values, list | tuple):
        return _from_sequence(values, name)
    if isinstance(values, np.ndarray | np.generic):
        return _from_numpy(values, name)
    if hasattr(values, "dims") and hasattr(values, "attrs") and hasattr(values, "dtype"):
        return as_array(unpacked(values).data, name)
    if hasattr(values, "ncattrs"):  # netCDF4 applies its mask on indexing
        return as_array(values[...], name)
    if hasattr(values, "__dask_graph__"):
        return as_array(values.compute(), name)
    if _library(values) == "pyarrow" and hasattr(values, "as_py"):
        return as_array(values.as_py(), name)
    if (frame := as_frame(values)) is not None:
        columns = [column for _, column in frame.items()] if hasattr(frame, "iloc") else list(frame.iter_columns())
        return _from_sequence(columns, name).T
    series = _wrapped(values)
    return _from_numpy(np.asarray(values), name) if series is None else _from_series(series, name)


def as_frame(data: UserData) -> UserData:
    """A frame of any library, in memory, as a pandas or Narwhals frame; None for anything else."""
    if hasattr(data, "__dask_graph__") and hasattr(data, "columns"):
        data = data.compute()
    if isinstance(data, pd.DataFrame):
        return data
    frame = _wrapped(data)
    if hasattr(frame, "collect"):
        frame = frame.collect()
    return frame if hasattr(frame, "columns") else None


def in_memory(data: UserData) -> UserData:
    """A lazy frame as an eager one, and anything else as it is. Each run of a query may order its rows anew."""
    if hasattr(type(data), "collect") and hasattr(wrapped := _wrapped(data), "collect"):
        return wrapped.collect()
    return data


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _wrapped(values: UserData) -> UserData:
    """A frame or series as Narwhals sees it, or None. Users of pandas and NumPy never import it."""
    if _library(values) in ("builtins", "cftime", "datetime", "jax", "jaxlib", "numpy", "pandas", "xarray"):
        return None
    import narwhals as nw

    if arrow := sys.modules.get("pyarrow"):
        if isinstance(values, arrow.Array):
            values = arrow.chunked_array([values])
        elif isinstance(values, arrow.RecordBatch | arrow.RecordBatchReader):
            values = arrow.table(values)
    wrapped = nw.from_native(values, pass_through=True, allow_series=True)
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def _from_series(series: nw.Series, name: str) -> Column:
    import narwhals as nw

    dtype = series.dtype
    if dtype == nw.Enum or dtype == nw.Categorical:
        if series.implementation.is_pyarrow():
            labels = series.to_native().to_pandas()
            # Arrow lists the values of an unordered dictionary as it met them, which is no order of levels.
            return labels if labels.cat.ordered else labels.cat.reorder_categories(labels.cat.categories.sort_values())
        return pd.Series(pd.Categorical(series.to_numpy(), dtype.categories if isinstance(dtype, nw.Enum) else None))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype == nw.String and "pyarrow" in sys.modules:  # which spares making an object of each row
        return series.to_pandas()
    if dtype == nw.Int128 or dtype == nw.UInt128:  # NumPy has neither, and floats could merge two labels
        return _objects(series.to_list())
    if dtype == nw.Struct:
        return _from_sequence([list((row or {}).values()) for row in series.to_list()], name)
    if dtype == nw.List or dtype == nw.Array:
        return _from_sequence(series.to_list(), name)
    return _from_numpy(series.to_numpy(), name)


def _from_pandas(series: pd.Series, name: str) -> Column:
    if isinstance(series.dtype, pd.ArrowDtype):
        return as_array(series.array.__arrow_array__(), name)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    return _from_numpy(series.to_numpy(), name) if isinstance(series.dtype, np.dtype) else series


def _from_numpy(values: np.ndarray | np.generic, name: str) -> np.ndarray:
    array, mask = np.asarray(values), np.ma.getmask(values)
    if not array.dtype.isnative:  # as NetCDF-3 and FITS files hold numbers, which pandas cannot factorise
        array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype.kind == "V" and np.can_cast(array.dtype, float):  # bfloat16 and its kin
        array = array.astype(float)
    elif array.dtype.kind in "SUT":
        array = (np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array).astype(object)
    elif array.dtype.kind == "O" and any(map(_is_wrapper, set(map(type, array.flat)))):
        array = _objects([_scalar(entry, name) for entry in array.flat]).reshape(array.shape)
    array = without_unwritten(array)
    if array.dtype.names or not mask.any():
        return array
    missing = np.array("NaT", array.dtype) if array.dtype.kind in "mM" else np.nan
    return np.where(mask, missing, array)


def _from_sequence(values: Sequence[UserColumn], name: str) -> np.ndarray:
    kinds = set(map(type, values))
    if all(issubclass(kind, int | float | np.number | np.bool_) and kind is not np.timedelta64 for kind in kinds):
        return np.asarray(values)
    if not any(_is_row(kind) for kind in kinds):
        # NumPy's common type would make text of a NaN among text, and a time span of a number among spans.
        return _from_numpy(_objects(values), name)
    rows = [np.asarray(as_array(row, name)) for row in values]
    if len({row.shape for row in rows}) > 1:
        raise DataError(f"Column {name!r} is ragged. Give one value per row, and pad short series with NaN.")
    row_kinds = {row.dtype.kind for row in rows}
    if len(row_kinds) > 1 and not row_kinds <= set("iufb"):
        rows = [_objects(list(row.flat)).reshape(row.shape) for row in rows]
    return np.stack(rows)


def _objects(entries: Collection[object]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries))


def _is_row(kind: type) -> bool:
    return hasattr(kind, "__len__") and not issubclass(kind, str | bytes | dict | np.generic)


def _is_wrapper(kind: type) -> bool:
    """Whether values of this type are single values in a box, such as masked scalars."""
    return issubclass(kind, np.ndarray) or hasattr(kind, "as_py")


def _scalar(entry: object, name: str) -> object:
    return as_array(entry, name)[()] if _is_wrapper(type(entry)) else entry
