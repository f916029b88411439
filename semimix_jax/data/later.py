"""Coded times, some steps on in their own calendar."""

from typing import Any

import numpy as np
import pandas as pd

from semimix_jax.data.codings import Coding, Dates, Entry, ModelDates
from semimix_jax.labels.steps import Step


def later(coding: Coding, times: np.ndarray, step: Step, counts: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Days keep their hour. Months keep their day, or stay at a month's end if the last `known` times all do."""
    if step.months and isinstance(coding, Dates | ModelDates):
        are_ends = all(date.day == _days_in_month(date) for date in _on_the_clock(coding, np.unique(known)[-12:]))
        pairs = zip(_on_the_clock(coding, times), (counts * step.months).tolist())
        return coding.encode(np.array([_months_on(date, months, are_ends) for date, months in pairs]), "the order")
    if isinstance(coding, Dates) and coding.zone and step.length % 1 == 0:
        moved = _on_the_clock(coding, times) + pd.to_timedelta(counts * step.length, "D")
        zoned = moved.tz_localize(coding.zone, ambiguous=np.ones(len(moved), bool), nonexistent="shift_forward")
        return coding.encode(pd.Series(zoned), "the order")
    return times + counts * step.length


def _on_the_clock(coding: Dates | ModelDates, times: np.ndarray) -> Any:
    dates = coding.decode(times)
    return pd.DatetimeIndex(dates).tz_localize(None) if isinstance(coding, Dates) else dates


def _days_in_month(date: Entry) -> int:
    return int(date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth)


def _months_on(date: Entry, months: int, to_the_end: bool) -> Entry:
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    first = date.replace(year=year, month=month + 1, day=1)
    return first.replace(day=_days_in_month(first) if to_the_end else min(date.day, _days_in_month(first)))
