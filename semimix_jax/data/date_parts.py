"""Columns derived from dates by name, such as "time.dayofyear", on any calendar."""

from typing import TypeVar

import numpy as np
import pandas as pd

from semimix_jax.data.codings import Dates, ModelDates, infer_coding
from semimix_jax.data.columns import Column
from semimix_jax.errors import DataError, suggest

# Each part's attribute in pandas and in cftime.
_ATTRIBUTES = {part: (part, part) for part in ("year", "month", "day", "hour", "minute", "second")} | {
    "dayofyear": ("day_of_year", "dayofyr"),
    "day_of_year": ("day_of_year", "dayofyr"),
    "dayofweek": ("day_of_week", "dayofwk"),
    "day_of_week": ("day_of_week", "dayofwk"),
    "weekday": ("day_of_week", "dayofwk"),
    "days_in_month": ("days_in_month", "daysinmonth"),
    "quarter": ("month", "month"),
    "season": ("month", "month"),
}
_SEASONS = np.array(["DJF", "MAM", "JJA", "SON", None], dtype=object)
_ROUNDING_IN_DAYS = 1e-9

_Name = TypeVar("_Name")


def split_name(name: _Name) -> tuple[_Name | str, str]:
    """The column and the part that a name like "time.month" asks for. Any other name is a whole column."""
    base, _, part = name.rpartition(".") if isinstance(name, str) else ("", "", "")
    return (base, part) if base else (name, "")


def date_part(dates: Column, name: str, part: str) -> np.ndarray:
    """One part of each date, on the clock of its own time zone."""
    coding = infer_coding(dates, labels=False)
    if not isinstance(coding, Dates | ModelDates) and not pd.isna(dates).all():
        raise DataError(
            f"The data have no column '{name}.{part}', and {name!r} holds no dates to take a part of. If it holds "
            "dates as numbers or text, convert it with pandas.to_datetime and an explicit format."
        )
    if part not in _ATTRIBUTES:
        raise DataError(f"The dates in {name!r} have no part {part!r}. {suggest(part, _ATTRIBUTES)}")
    codes, days = pd.factorize(coding.encode(dates, name))
    moments = coding.decode(days + _ROUNDING_IN_DAYS)  # or an exact hour could come back just short of it
    if isinstance(coding, ModelDates):
        found = [getattr(moment, _ATTRIBUTES[part][1]) for moment in moments]
    else:
        found = getattr(pd.DatetimeIndex(moments), _ATTRIBUTES[part][0])
    values = np.append(np.asarray(found, float), np.nan)[codes]
    if part == "season":
        return _SEASONS[np.nan_to_num(values % 12 // 3, nan=-1).astype(int)]
    return (values + 2) // 3 if part == "quarter" else values
