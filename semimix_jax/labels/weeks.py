"""Chains that step only on some days of the week, as markets do. All of this runs on the host."""

import math
from typing import Any

import numpy as np
import pandas as pd

from semimix_jax.errors import ModelError

EVERY_DAY = "all"
_BUSINESS_DAYS = "Mon Tue Wed Thu Fri"
_NAMES = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
_A_MONDAY = np.datetime64("1970-01-05")
_STRAY = 0.1  # of the rows of the fullest weekday; so few do not make a day a step, and are pointed out
_CHANCE = 0.002  # below which the absence of some weekdays is no accident


def read_weekdays(text: object) -> str:
    """Names of days in the week's order, which NumPy takes as a `weekmask`; or `EVERY_DAY`."""
    names = text.replace(",", " ").title().split() if isinstance(text, str) else []
    if not names or not set(names) <= set(_NAMES):
        raise ModelError(f"weekdays must be 'auto', 'all', or days such as 'Mon Tue Wed Thu Fri'; got {text!r}.")
    return _named(np.isin(_NAMES, names))


def local_days(dates: Any) -> np.ndarray | None:
    """The day of each decoded time, on its own clock; None unless they are dates of the real calendar."""
    if dates.dtype.kind != "M":
        return None
    return pd.DatetimeIndex(dates).round("s").tz_localize(None).to_numpy().astype("datetime64[D]")


def open_days_before(days: np.ndarray, weekdays: str) -> np.ndarray:
    """A clock that stands still on the other days of the week."""
    return np.busday_count(_A_MONDAY, np.busday_offset(days, 0, "forward", weekdays), weekdays)


def weekdays_of(earlier: np.ndarray, later: np.ndarray) -> str:
    """The days of the week that a daily record keeps, from the days of its neighbouring rows.

    If m of its n days were missing at random, then all the c that fall on closed days would be among them with the
    chance C(m, c) / C(n, c).
    """
    pairs = np.unique(np.stack([earlier, later]).astype(int), axis=1).astype("datetime64[D]")  # chains may share dates
    weekday = (pairs - _A_MONDAY).astype(int) % 7
    counts = np.bincount(weekday.ravel(), minlength=7)
    is_open = counts > _STRAY * counts.max()
    pairs = pairs[:, is_open[weekday].all(axis=0)]
    if not 1 < is_open.sum() < 7 or (pairs[0] == pairs[1]).any():  # it is weekly, or has several rows in a day
        return EVERY_DAY
    steps = np.busday_count(pairs[0], pairs[1], is_open)
    days = int((pairs[1] - pairs[0]).astype(int).sum())
    missing, closed = days - len(steps), days - int(steps.sum())
    chance = math.exp(_log_arrangements(missing, closed) - _log_arrangements(days, closed))
    weekdays = _named(is_open)
    tried = 1 if weekdays == _BUSINESS_DAYS else 2**7  # any other week is one of many that chance could have made
    return weekdays if np.median(steps) == 1 and tried * chance < _CHANCE else EVERY_DAY


def _log_arrangements(count: int, chosen: int) -> float:
    return math.lgamma(count + 1) - math.lgamma(count - chosen + 1)


def _named(is_open: np.ndarray) -> str:
    return EVERY_DAY if is_open.all() else " ".join(_NAMES[is_open])
