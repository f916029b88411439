"""How a column of numbers, dates or labels becomes floats, and back. NaN marks a missing value."""

from __future__ import annotations

import contextlib
import datetime
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from semimix_jax.data.columns import Column
from semimix_jax.data.disguises import is_date_text
from semimix_jax.errors import DataError, optional_module, suggest

if TYPE_CHECKING:
    import cftime

_NUMERAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([T ].*)?)?")
_ISO_FIELDS = re.compile(r"(-?\d{4,})(?:-(\d\d)(?:-(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d)(\.\d+)?)?)?Z?)?)?)?")
_OFFSET = re.compile(r"[T ].*?(Z|[+-]\d\d(?::?\d\d)?)$")
_YEAR_RANGE = re.compile(r"(\d{4})-(\d\d)")
_MISSING_MARKS = frozenset({"na", "n/a", "#n/a", "nan", "null", "-", "--", ".", "?"})
_REAL_CALENDARS = ("standard", "proleptic_gregorian")
_EPOCH = "days since 1970-01-01"
_AS_LABELS = "If the column holds labels, make it categorical, as with astype('category'), and use it in Linear."

Entry: TypeAlias = Any  # one value of a column: a number, text, or a date of any library
_Converted = TypeVar("_Converted")


@dataclass(frozen=True)
class Numbers:
    """Numbers stay as they are. Clean numerals convert, and time spans become days."""

    def encode(self, values: Column, name: str) -> np.ndarray:
        kind = values.dtype.kind
        if kind in "iufb":
            return values.astype(float, copy=False) if isinstance(values, np.ndarray) else _floats(values)
        if kind == "m":
            return _days(np.asarray(values))
        if kind in "Mc":
            raise DataError(f"Column {name!r} holds {values.dtype} values where real numbers are needed.")
        return _encode_distinct(values, name, _number)

    def decode(self, numbers: np.ndarray) -> np.ndarray:
        return numbers


@dataclass(frozen=True)
class Dates:
    """Dates and times become days since 1970, in UTC if they carry a time zone."""

    zone: str | None = None

    def encode(self, values: Column, name: str) -> np.ndarray:
        series = pd.Series(values)
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        if series.dtype.kind != "M":
            return self._parse(values, name)
        if series.dt.tz is None and self.zone is not None:
            series = series.dt.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
            if (series.isna().to_numpy() & ~np.asarray(pd.isna(values))).any():
                raise DataError(
                    f"Column {name!r} holds a time that the clocks of {self.zone} skip or repeat. Give its offset."
                )
        if series.dt.tz is not None:
            series = series.dt.tz_convert(None)
        return (series.to_numpy().astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")

    def decode(self, numbers: np.ndarray) -> np.ndarray | pd.DatetimeIndex:
        stamps = np.round(np.asarray(numbers, float) * 86_400e6).astype("datetime64[us]")
        return stamps if self.zone is None else pd.DatetimeIndex(stamps, tz="UTC").tz_convert(self.zone)

    def _parse(self, values: Column, name: str) -> np.ndarray:
        codes, entries = distinct(values)
        moments = pd.Series(_convert_each(codes, entries, name, _moment), dtype=object)
        has_zone = np.array([bool(_zone_of(moment)) for moment in moments], bool)
        days = np.full(len(entries) + 1, np.nan)
        for zoned in (False, True):  # a time with no zone is on the column's clock, even beside one that has a zone
            rows = np.flatnonzero(has_zone == zoned)
            if len(rows):
                parsed = pd.to_datetime(moments[rows], format="ISO8601", utc=zoned, errors="coerce")
                days[rows] = self.encode(parsed, name)
        if len(failed := np.flatnonzero(np.isnan(days[:-1]))):
            raise DataError(
                f"Column {name!r} holds {entries[failed[0]]!r} in row {np.argmax(codes == failed[0])}, which is not "
                "an ISO date (2024-01-31). Convert the column with pandas.to_datetime and an explicit format, or "
                f"for a model calendar with cftime. {_AS_LABELS}"
            )
        return days[codes]


@dataclass(frozen=True)
class ModelDates:
    """Dates of a climate model's calendar (cftime) become days since 1970 in that calendar."""

    calendar: str

    def encode(self, values: Column, name: str) -> np.ndarray:
        codes, entries = distinct(values)
        dates = _convert_each(codes, entries, name, self._date)
        days = optional_module("cftime", "xarray").date2num(dates, _EPOCH, self.calendar) if dates else []
        return np.append(np.asarray(days, float), np.nan)[codes]

    def decode(self, numbers: np.ndarray) -> np.ndarray:
        numbers = np.asarray(numbers, float)
        dates = optional_module("cftime", "xarray").num2date(np.nan_to_num(numbers), _EPOCH, self.calendar)
        return np.where(np.isnan(numbers), np.array(None), dates)

    def _date(self, entry: Entry) -> cftime.datetime:
        needed = f"where a date of the {self.calendar!r} calendar is needed"
        if getattr(entry, "calendar", None) == self.calendar:
            return entry
        if hasattr(entry, "calendar") and not {entry.calendar, self.calendar} <= set(_REAL_CALENDARS):
            raise _Unreadable(f"{needed}. It is of another calendar: convert it, or give it as ISO text.")
        # An ordinary date names no calendar, so it means the same year, month and day, as text does.
        if isinstance(entry, np.datetime64):
            entry = str(entry)
        elif hasattr(entry, "isoformat"):
            entry = (entry.replace(tzinfo=None) if isinstance(entry, datetime.datetime) else entry).isoformat()
        if not isinstance(entry, str) or not (match := _ISO_FIELDS.fullmatch(entry.strip())):
            raise _Unreadable(f"{needed}. Write it as year-month-day (2001-06-01): any other form is ambiguous.")
        *fields, fraction = match.groups()
        parts = [int(field or default) for field, default in zip(fields, (0, 1, 1, 0, 0, 0))]
        try:
            cftime = optional_module("cftime", "xarray")
            return cftime.datetime(*parts, round(1e6 * float(fraction or 0)), calendar=self.calendar)
        except ValueError:
            raise _Unreadable(f"{needed}. That calendar has no such day: correct it.") from None


@dataclass(frozen=True)
class Levels:
    """Labels become their position among the levels; the first level is the baseline."""

    levels: tuple[str, ...]

    def encode(self, values: Column, name: str) -> np.ndarray:
        positions = {level: float(position) for position, level in enumerate(self.levels)}

        def position(entry: object) -> float:
            if (text := label(entry)) not in positions:
                raise _Unreadable(f"which the fit has not seen. {suggest(text, self.levels)}", f"the level {text!r}")
            return positions[text]

        return _encode_distinct(values, name, position)

    def decode(self, numbers: np.ndarray) -> np.ndarray:
        return np.array([*self.levels, None], dtype=object)[np.nan_to_num(numbers, nan=-1).astype(int)]


@dataclass(frozen=True)
class Groups(Levels):
    """Levels that only tell rows apart. Any that it does not have gets the position after the last."""

    def including(self, values: Column) -> Groups:
        """With any new levels after its own, so that they stay apart."""
        return Groups(tuple(dict.fromkeys([*self.levels, *sorted(map(label, distinct(values)[1]))])))

    def encode(self, values: Column, name: str) -> np.ndarray:
        positions = {level: float(position) for position, level in enumerate(self.levels)}
        return _encode_distinct(values, name, lambda entry: positions.get(label(entry), len(self.levels)))


Coding = Numbers | Dates | ModelDates | Levels


class _Unreadable(Exception):
    """One entry cannot be converted. The arguments end a sentence about it, and may say what to call it."""


def coding_for(role: str, values: Column) -> Coding:
    """That of a column with one of the roles of `needed_columns`."""
    if role == "known":
        return Numbers()
    coding = infer_coding(values, labels=role != "covariate")
    if role != "group" or isinstance(coding, Dates | ModelDates):
        return coding
    if isinstance(coding, Levels):
        return Groups(coding.levels)
    # Text may hold "007" beside "7", and a float cannot tell long identifiers apart.
    if values.dtype.kind in "iufb" and np.nanmax(np.abs(coding.encode(values, "")), initial=0) < 2**53:
        return coding
    return Groups(tuple(sorted(set(map(label, distinct(values)[1])), key=lambda text: (len(text), text))))


def infer_coding(values: Column, *, labels: bool) -> Coding:
    """Choose the coding of a covariate. With `labels`, text that is not numeric is categorical."""
    dtype = values.dtype
    if dtype.kind in "iufbmc":
        return Numbers()
    if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
        return Dates(_zone_name(getattr(dtype, "tz", None)))
    if isinstance(dtype, pd.CategoricalDtype) and labels:
        return Levels(tuple(dict.fromkeys(filter(None, map(label, dtype.categories)))))
    codes, entries = distinct(values)
    first = entries[0] if entries else 0
    if hasattr(first, "calendar"):
        return ModelDates(first.calendar)
    is_iso = isinstance(first, str) and _ISO_DATE.fullmatch(first.strip()) and not _are_year_ranges(entries)
    if is_iso or isinstance(first, datetime.date | np.datetime64 | pd.Period):
        zones = set(map(_zone_of, entries))
        return Dates(zones.pop() if len(zones) == 1 else "UTC")
    if labels and _are_labels(entries, np.bincount(codes + 1)[1:]):
        return Levels(tuple(sorted(set(map(label, entries)))))
    return Numbers()


def distinct(values: Column) -> tuple[np.ndarray, list[Entry]]:
    """Each row's position among the distinct entries, or -1 if it is missing or blank, and those entries."""
    try:
        codes, found = pd.factorize(values)
        entries = list(pd.Series(found, dtype=found.dtype))
    except TypeError:  # entries that cannot be compared, such as dates of two calendars
        codes, entries = np.where(pd.isna(values), -1, np.arange(len(values))), list(values)
    kept = np.array([_is_present(entry) for entry in entries], bool)
    if kept.all():
        return codes, entries
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes], list(itertools.compress(entries, kept))


def label(value: object) -> str:
    """The text that stands for a value as a level; 1, 1.0 and " 1" are one level."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def holds_time_spans(values: Column) -> bool:
    if values.dtype.kind != "O":
        return values.dtype.kind == "m"
    return any(isinstance(entry, datetime.timedelta | np.timedelta64) for entry in distinct(values)[1])


def _is_present(entry: object) -> bool:
    return bool(entry.strip()) if isinstance(entry, str | bytes) else pd.isna(entry) is not True


def _convert_each(
    codes: np.ndarray, entries: list[Entry], name: str, convert: Callable[[Entry], _Converted]
) -> list[_Converted]:
    converted: list[_Converted] = []
    try:
        converted.extend(map(convert, entries))
    except _Unreadable as problem:
        entry, row = entries[len(converted)], np.argmax(codes == len(converted))
        shown = f"the text {str(entry)!r}" if isinstance(entry, str) else repr(entry)
        ending, shown, *_ = (*problem.args, shown)
        raise DataError(f"Column {name!r} holds {shown} in row {row}, {ending}") from None
    return converted


def _encode_distinct(values: Column, name: str, convert: Callable[[Entry], float]) -> np.ndarray:
    codes, entries = distinct(values)
    return np.array([*_convert_each(codes, entries, name, convert), np.nan])[codes]


def _are_labels(entries: Sequence[object], rows: np.ndarray) -> bool:
    """Mostly numerals means a numeric column with stray entries, which must not pass as categories."""
    texts = [label(entry).lower() if isinstance(entry, str | bytes) else "0" for entry in entries]
    is_numeral = np.array([bool(_NUMERAL.fullmatch(text.replace(",", ""))) for text in texts], bool)
    is_word = ~is_numeral & np.array([text not in _MISSING_MARKS for text in texts], bool)
    return rows[is_word].sum() > rows[is_numeral].sum() and is_numeral.sum() <= max(10, is_word.sum())


def _are_year_ranges(entries: Sequence[object]) -> bool:
    """Whether text such as "2009-10" means from one year to another, rather than a month."""
    matches = [_YEAR_RANGE.fullmatch(label(entry)) for entry in entries]
    ranges = {(int(match[1]), int(match[2])) for match in matches if match}
    lengths = {(last - first) % 100 for first, last in ranges}
    # Months would repeat a year or a month, and would not all fall just after their year's last digits.
    is_unique = all(len(set(ends)) == len(ranges) for ends in zip(*ranges))
    return bool(ranges) and is_unique and lengths <= set(range(1, 11 if len(ranges) > 1 else 2))


def _floats(series: pd.Series) -> np.ndarray:
    return series.to_numpy(dtype=float, na_value=np.nan)


def _days(spans: np.ndarray) -> np.ndarray:
    is_calendar_unit = np.datetime_data(spans.dtype)[0] in ("M", "Y")
    return (spans.astype("timedelta64[s]") if is_calendar_unit else spans) / np.timedelta64(1, "D")


def _zone_of(entry: object) -> str | None:
    if not isinstance(entry, str):
        return _zone_name(getattr(entry, "tzinfo", None))
    if not (match := _OFFSET.search(entry.strip())):
        return None
    offset = match[1].replace(":", "").ljust(5, "0")
    return f"{offset[:3]}:{offset[3:]}" if offset[1:] != "0000" else "UTC"


def _zone_name(zone: datetime.tzinfo | None) -> str | None:
    """The zone's name in the time zone database, or its fixed offset. A zone with neither is shown in UTC."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or getattr(zone, "_filename", "").partition("zoneinfo/")[2]  # dateutil knows only its file
    minutes = round((zone.utcoffset(None) or datetime.timedelta()).total_seconds() / 60)
    return name or (
        f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}" if minutes else "UTC"
    )


def _number(value: Entry) -> float:
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    if isinstance(value, np.timedelta64):
        return float(_days(np.asarray(value)))
    if not isinstance(value, str | bytes):
        if not isinstance(value, np.datetime64 | np.complexfloating):
            with contextlib.suppress(TypeError, ValueError):
                return float(value)
        raise _Unreadable("where a number is needed.")
    text = label(value)
    if _NUMERAL.fullmatch(text):
        return float(text)
    if is_date_text(text):
        cause = "It looks like a date: convert the column with pandas.to_datetime and an explicit format."
    elif _NUMERAL.fullmatch(re.sub(r"[,\s]", "", text)):
        cause = "It has a decimal comma or a thousands separator: read the file with decimal= or thousands=."
    elif _YEAR_RANGE.fullmatch(text):
        cause = "It looks like a range of years: give the first year as a number, or use the labels in Linear."
    else:
        cause = f"If it marks a missing value, read the file with na_values=. {_AS_LABELS} Otherwise correct it."
    raise _Unreadable(f"where a number is needed. {cause}")


def _moment(entry: Entry) -> str | pd.Timestamp:
    """A date of the real calendar, in a form that pandas parses."""
    if isinstance(entry, str):
        return str(entry).strip()
    if isinstance(entry, pd.Period):
        return entry.to_timestamp()
    if isinstance(entry, datetime.date | np.datetime64):
        return pd.Timestamp(entry)
    if not hasattr(entry, "calendar"):
        raise _Unreadable("but the covariate is one of dates, so give dates, not numbers.")
    if entry.calendar not in _REAL_CALENDARS:
        raise _Unreadable(f"a date of the {entry.calendar!r} calendar among real dates. Convert it to one calendar.")
    return entry.isoformat()
