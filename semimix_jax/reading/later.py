"""Coded times, some steps on in their own calendar."""

from typing import Any

import numpy as np
import pandas as pd

from semimix_jax.data.codings import Coding, Dates, Entry, ModelDates
from semimix_jax.labels.steps import TimeStep
from semimix_jax.labels.weeks import local_days


def later(coding: Coding, times: np.ndarray, step: TimeStep, counts: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Days keep their hour. Months keep their day, or the place that the last `known` times all have in theirs.

    Such a place is the month's end, or its first or last business day.
    """
    if step.months and isinstance(coding, Dates | ModelDates):
        recent = _on_the_clock(coding, np.unique(known)[-12:])
        pairs = zip(_on_the_clock(coding, times), (counts * step.months).tolist())
        are_ends = all(date.day == _days_in_month(date) for date in recent)
        if not are_ends and (place := _place_among_business_days(recent)):
            moved = [date + months * place for date, months in pairs]
        else:
            moved = [_months_on(date, months, are_ends) for date, months in pairs]
        return coding.encode(np.array(moved), "the order")
    if isinstance(coding, Dates) and coding.zone and step.length % 1 == 0:
        return _days_later(coding, times, counts * step.length)
    return times + counts * step.length


def open_days_later(coding: Dates, times: np.ndarray, counts: np.ndarray, weekdays: str) -> np.ndarray:
    """Counting only some days of the week."""
    days: Any = local_days(coding.decode(times))
    return _days_later(coding, times, (np.busday_offset(days, counts, weekmask=weekdays) - days).astype(int))


def _days_later(coding: Dates, times: np.ndarray, days: np.ndarray) -> np.ndarray:
    moved = _on_the_clock(coding, times) + pd.to_timedelta(days, "D")
    zoned = moved.tz_localize(coding.zone, ambiguous=np.ones(len(moved), bool), nonexistent="shift_forward")
    return coding.encode(pd.Series(zoned), "the order")


def _place_among_business_days(dates: Any) -> pd.DateOffset | None:
    """The first or last business day of a month, if real dates all fall there and not on one day of the month."""
    if not isinstance(dates, pd.DatetimeIndex) or dates.day.nunique() == 1:
        return None
    places = pd.offsets.BusinessMonthBegin(), pd.offsets.BusinessMonthEnd()
    return next((place for place in places if all(map(place.is_on_offset, dates))), None)


def _on_the_clock(coding: Dates | ModelDates, times: np.ndarray) -> Any:
    dates = coding.decode(times)
    return pd.DatetimeIndex(dates).tz_localize(None) if isinstance(coding, Dates) else dates


def _days_in_month(date: Entry) -> int:
    return int(date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth)


def _months_on(date: Entry, months: int, to_the_end: bool) -> Entry:
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    first = date.replace(year=year, month=month + 1, day=1)
    return first.replace(day=_days_in_month(first) if to_the_end else min(date.day, _days_in_month(first)))
