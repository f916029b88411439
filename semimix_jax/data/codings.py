"""How a column of numbers, dates or labels becomes floats, and back. NaN marks a missing value."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semimix_jax.language.errors import DataError, optional_module, suggest

_NUMERAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([T ].*)?)?")
_EPOCH = "days since 1970-01-01"


@dataclass(frozen=True)
class Numbers:
    """Numbers stay as they are. Clean numerals convert, and time spans become days."""

    def encode(self, values: Any, name: str) -> np.ndarray:
        kind = values.dtype.kind
        if kind in "iufb":
            return values.astype(float, copy=False) if isinstance(values, np.ndarray) else _floats(values)
        if kind == "m":
            return _floats(pd.Series(values) / pd.Timedelta(days=1))
        if kind in "Mc":
            raise DataError(f"Column {name!r} holds {values.dtype} values where real numbers are needed.")
        entries = np.asarray(values, dtype=object)
        return np.array([_number(value, name, row) for row, value in enumerate(entries)], dtype=float)

    def decode(self, numbers: np.ndarray) -> Any:
        return numbers


@dataclass(frozen=True)
class Dates:
    """Dates and times become days since 1970, in UTC if they carry a time zone."""

    zone: str | None = None

    def encode(self, values: Any, name: str) -> np.ndarray:
        if values.dtype.kind in "iufb" and not pd.isna(values).all():
            raise DataError(f"Column {name!r} held dates when the model was fitted, so give dates, not numbers.")
        series = pd.Series(values)
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        if series.dtype.kind != "M":
            series = _parse_dates(series, name)
        if series.dt.tz is None and self.zone is not None:
            series = series.dt.tz_localize(self.zone)
        if series.dt.tz is not None:
            series = series.dt.tz_convert(None)
        return (series.to_numpy().astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")

    def decode(self, numbers: np.ndarray) -> Any:
        stamps = np.round(np.asarray(numbers, float) * 86_400e6).astype("datetime64[us]")
        return stamps if self.zone is None else pd.DatetimeIndex(stamps, tz="UTC").tz_convert(self.zone)


@dataclass(frozen=True)
class ModelDates:
    """Dates of a climate model's calendar (cftime) become days since 1970 in that calendar."""

    calendar: str

    def encode(self, values: Any, name: str) -> np.ndarray:
        cftime = optional_module("cftime", "xarray")
        entries = np.asarray(values, dtype=object)
        present = ~pd.isna(entries)
        days = np.full(len(entries), np.nan)
        try:
            dates = [
                cftime.datetime(*pd.Timestamp(entry).timetuple()[:6], calendar=self.calendar)
                if isinstance(entry, str)
                else entry
                for entry in entries[present]
            ]
            days[present] = cftime.date2num(dates, _EPOCH, self.calendar)
        except (AttributeError, TypeError, ValueError) as error:
            raise DataError(f"Column {name!r} must hold dates of the {self.calendar!r} calendar: {error}") from error
        return days

    def decode(self, numbers: np.ndarray) -> Any:
        return optional_module("cftime", "xarray").num2date(np.asarray(numbers, float), _EPOCH, self.calendar)


@dataclass(frozen=True)
class Levels:
    """Labels become their position among the levels; the first level is the baseline."""

    levels: tuple[str, ...]

    def encode(self, values: Any, name: str) -> np.ndarray:
        codes, labels = pd.factorize(np.asarray(values, dtype=object))
        positions = {level: float(position) for position, level in enumerate(self.levels)} | {"": np.nan}
        for code, label in enumerate(map(_label, labels)):
            if label not in positions:
                raise DataError(
                    f"Column {name!r} has the level {label!r} in row {np.argmax(codes == code)}, which the fit "
                    f"has not seen. {suggest(label, self.levels)}"
                )
        return np.array([*(positions[_label(label)] for label in labels), np.nan])[codes]

    def decode(self, numbers: np.ndarray) -> Any:
        return np.array([*self.levels, None], dtype=object)[np.nan_to_num(numbers, nan=-1).astype(int)]


Coding = Numbers | Dates | ModelDates | Levels


def infer_coding(values: Any, *, labels: bool) -> Coding:
    """Choose the coding of a covariate. With `labels`, text that is not numeric is categorical."""
    dtype = values.dtype
    if dtype.kind in "iufbmc":
        return Numbers()
    if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
        return Dates(_zone_name(getattr(dtype, "tz", None)))
    if isinstance(dtype, pd.CategoricalDtype) and labels:
        return Levels(tuple(_label(level) for level in dtype.categories))
    entries = np.asarray(values, dtype=object)
    present = [entry for entry in entries[~pd.isna(entries)] if not isinstance(entry, str) or entry.strip()]
    first = present[0] if present else 0
    if hasattr(first, "calendar"):
        return ModelDates(first.calendar)
    if isinstance(first, datetime.date | np.datetime64):
        return Dates(_zone_name(getattr(first, "tzinfo", None)))
    if isinstance(first, str) and _ISO_DATE.fullmatch(first.strip()):
        return Dates("UTC" if re.search(r"[T ].*(Z|[+-]\d\d(:?\d\d)?)$", first.strip()) else None)
    # Mostly numerals means a numeric column with a few stray entries, which must not pass as categories.
    numerals = sum(not isinstance(e, str) or bool(_NUMERAL.fullmatch(e.strip().replace(",", ""))) for e in present)
    if labels and 2 * numerals < len(present):
        return Levels(tuple(sorted({_label(entry) for entry in present})))
    return Numbers()


def _floats(series: Any) -> np.ndarray:
    return series.to_numpy(dtype=float, na_value=np.nan)


def _label(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()


def _zone_name(zone: Any) -> str | None:
    """The zone's name in the time zone database; a bare offset has none and is shown in UTC."""
    return None if zone is None else getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC"


def _number(value: Any, name: str, row: int) -> float:
    if not isinstance(value, str):
        try:
            return np.nan if pd.isna(value) else float(value)
        except (TypeError, ValueError):
            raise DataError(f"Column {name!r} holds {value!r} in row {row}, where a number is needed.") from None
    text = value.strip()
    if not text or _NUMERAL.fullmatch(text):
        return float(text or "nan")
    if _NUMERAL.fullmatch(re.sub(r"[,\s]", "", text)):
        cause = "It has a decimal comma or a thousands separator: read the file with decimal= or thousands=."
    elif re.fullmatch(r"\d{1,4}[/.-]\d{1,2}[/.-]\d{1,4}.*", text):
        cause = "It looks like a date: convert the column with pandas.to_datetime and an explicit format."
    else:
        cause = "If it marks a missing value, read the file with na_values=; otherwise correct or recode it."
    raise DataError(f"Column {name!r} holds the text {value!r} in row {row}, where a number is needed. {cause}")


def _parse_dates(series: Any, name: str) -> Any:
    entries = series.astype(object).map(lambda entry: entry.strip() or None if isinstance(entry, str) else entry)
    try:
        parsed = pd.to_datetime(entries, format="ISO8601")
    except ValueError:  # mixed offsets, or an entry that is no date
        parsed = pd.to_datetime(entries, format="ISO8601", utc=True, errors="coerce")
    failed = np.flatnonzero(parsed.isna() & entries.notna())
    if len(failed):
        raise DataError(
            f"Column {name!r} holds {entries.iloc[failed[0]]!r} in row {failed[0]}, which is not an ISO date "
            "(2024-01-31). Convert the column with pandas.to_datetime and an explicit format."
        )
    return parsed
