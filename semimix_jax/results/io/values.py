"""Python, NumPy, pandas and cftime values as JSON and back. `{"$tag": parts}` stands for what JSON lacks."""

import datetime
import decimal
import math
import zoneinfo
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from semimix_jax.data.chunks import MaybeLazy, is_lazy
from semimix_jax.errors import DataError, optional_module

_CLOCK = ("year", "month", "day", "hour", "minute", "second", "microsecond")

# A value on its way to or from a file: nested dicts and lists of numbers, text, arrays and dates.
Saved: TypeAlias = Any
Record: TypeAlias = dict[str, Saved]


def to_json(value: Saved, set_aside: Callable[[MaybeLazy], Record], where: str = "") -> Saved:
    """`value` as strict JSON, with `set_aside(array)` in place of each plain array. `where` names it in errors."""
    if is_lazy(value) or (type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject):
        return set_aside(value)
    if isinstance(value, Mapping) and all(isinstance(key, str) and not key.startswith("$") for key in value):
        return {key: to_json(entry, set_aside, f"{where}/{key}") for key, entry in value.items()}
    if isinstance(value, list):
        return [to_json(entry, set_aside, where) for entry in value]
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if (parts := _parts(value)) is None:
        raise DataError(
            f"Cannot save a value of type {type(value).__name__} in {where.lstrip('/')}. "
            "Make it numbers, text or dates, or leave it out."
        )
    return {f"${parts[0]}": to_json(list(parts[1:]), set_aside, where)}


def from_json(entry: Record) -> Saved:
    """The value that a JSON object stands for, once its members are read."""
    tag = next(iter(entry), "")
    return _BUILDERS[tag[1:]](*entry[tag]) if tag.startswith("$") else entry


def _parts(value: Saved) -> tuple[Saved, ...] | None:
    """A key of `_BUILDERS`, and then its arguments."""
    if value is pd.NA or value is pd.NaT:
        return "missing", str(value)
    match value:
        case float():
            return "float", str(value)
        case np.generic():
            return "scalar", np.asarray(value)
        case np.ndarray() if value.dtype.kind in "OT" and not np.ma.isMaskedArray(value):
            return "objects", value.dtype.kind, list(value.shape), value.ravel().tolist()
        case Mapping():
            return "dict", *map(list, value.items())
        case tuple():
            return "tuple", *value
        case set() | frozenset():
            return "set" if isinstance(value, set) else "frozenset", *value
        case bytes():
            return "bytes", value.hex()
        case complex() | decimal.Decimal():
            return "complex" if isinstance(value, complex) else "decimal", str(value)
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case pd.Index() | pd.api.extensions.ExtensionArray():
            return _pandas_parts(value)
    return _time_parts(value)


def _pandas_parts(value: Saved) -> tuple[Saved, ...]:
    if isinstance(value, pd.MultiIndex):
        return "multiindex", list(value.levels), list(map(np.asarray, value.codes)), list(value.names)
    if isinstance(value, pd.Index):
        return "index", value.to_numpy() if isinstance(value.dtype, np.dtype) else value.array
    match value.dtype:
        case pd.CategoricalDtype():
            return "categorical", value.codes, value.categories, value.ordered
        case pd.IntervalDtype():
            return "intervals", value.left, value.right, value.closed
        case pd.DatetimeTZDtype():
            return "zoned", np.asarray(value.tz_convert(None)), value.tz
    dtype = value.dtype
    return (
        "extension",
        np.asarray(value, object),
        "string" if dtype == "string" and dtype.na_value is pd.NA else str(dtype),
    )


def _time_parts(value: Saved) -> tuple[Saved, ...] | None:
    match value:
        case pd.Timestamp():
            return "timestamp", value.asm8, value.tz
        case pd.Timedelta():
            return "span", value.asm8
        case pd.Period():
            return "period", value.ordinal, value.freqstr
        case datetime.datetime():
            return "datetime", value.fold, *(getattr(value, unit) for unit in _CLOCK), value.tzinfo
        case datetime.date():
            return "date", value.year, value.month, value.day
        case datetime.time():
            return "time", *(getattr(value, unit) for unit in _CLOCK[3:]), value.tzinfo
        case datetime.timedelta():
            return "timedelta", value.days, value.seconds, value.microseconds
        case datetime.tzinfo() if (offset := value.utcoffset(None)) is not None and not hasattr(value, "key"):
            return "offset", offset
        case datetime.tzinfo():  # of zoneinfo, pytz or dateutil
            name = getattr(value, "key", None) or getattr(value, "zone", None) or getattr(value, "_filename", "")
            name = name.rpartition("zoneinfo/")[2]
            return ("zone", name) if name and not name.startswith("/") else None
    if type(value).__module__.startswith("cftime"):
        return "cftime", value.calendar, value.has_year_zero, *(getattr(value, unit) for unit in _CLOCK)
    return None


def _objects(kind: str, shape: list[int], entries: list[object]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries)).reshape(shape).astype("T" if kind == "T" else "O")


def _model_date(calendar: str, has_year_zero: bool, *clock: int) -> object:
    cftime = optional_module("cftime", "xarray")
    # xarray expects the calendar's own subclass of `cftime.datetime`.
    kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return kind(*clock, has_year_zero=has_year_zero)


# A file can call nothing but these.
_BUILDERS: dict[str, Callable[..., object]] = {
    "missing": {"<NA>": pd.NA, "NaT": pd.NaT}.__getitem__,
    "float": float,
    "scalar": lambda array: array[()],
    "objects": _objects,
    "dict": lambda *pairs: dict(pairs),
    "tuple": lambda *entries: entries,
    "set": lambda *entries: set(entries),
    "frozenset": lambda *entries: frozenset(entries),
    "bytes": bytes.fromhex,
    "complex": complex,
    "decimal": decimal.Decimal,
    "interval": pd.Interval,
    "multiindex": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values: pd.Index(values, dtype=values.dtype, tupleize_cols=False),
    "categorical": pd.Categorical.from_codes,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "extension": pd.array,
    "timestamp": lambda utc, zone: pd.Timestamp(utc, tz="UTC").tz_convert(zone),
    "span": pd.Timedelta,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "datetime": lambda fold, *clock: datetime.datetime(*clock).replace(fold=fold),
    "date": datetime.date,
    "time": datetime.time,
    "timedelta": datetime.timedelta,
    "offset": datetime.timezone,
    "zone": zoneinfo.ZoneInfo,
    "cftime": _model_date,
}
