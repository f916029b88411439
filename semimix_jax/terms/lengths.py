"""Bandwidths, periods and grids as users write them: numbers, time spans and dates."""

import datetime
import itertools
import math
import re
from typing import Any, TypeAlias

import numpy as np

from semimix_jax.errors import ModelError, check_count, is_number

MAX_GRID = 10_000
TimeSpan: TypeAlias = datetime.timedelta | np.timedelta64
DAYS_IN_YEAR = 365.25
_LONG_SPAN = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(w|wk|week|mo|month|y|yr|year)s?\s*", re.IGNORECASE)
_DAYS_IN_UNIT = {"w": 7.0, "m": DAYS_IN_YEAR / 12, "y": DAYS_IN_YEAR}


class Days(float):
    """A length that was given as a time span, and so suits only a covariate that is counted in days."""


class CalendarDays(Days):
    """A span of months or years, in days of the real calendar."""

    @property
    def years(self) -> float:
        return self / DAYS_IN_YEAR


def read_length(what: str, value: Any) -> float:
    """A positive length; time spans become days."""
    length: Any = _days(value) if isinstance(value, datetime.timedelta | np.timedelta64 | str) else value
    if not is_number(length) or length <= 0:
        raise ModelError(f"The {what} must be a positive number or a time span such as '30 days'; got {value!r}.")
    return length if isinstance(length, Days) else float(length)


def _days(span: TimeSpan | str) -> Days | None:
    import pandas as pd

    # pandas reads neither weeks in words, nor months or years.
    if match := _LONG_SPAN.fullmatch(str(span)):
        unit = match[2][0].lower()
        return (Days if unit == "w" else CalendarDays)(float(match[1]) * _DAYS_IN_UNIT[unit])
    try:
        has_unit = not isinstance(span, str) or span.strip()[-1:].isalpha()
        return Days(pd.Timedelta(span) / pd.Timedelta(days=1)) if has_unit else None
    except ValueError:
        return None


def read_grid(grid: Any) -> int | tuple[object, ...]:
    grid = grid.compute() if hasattr(grid, "compute") else grid
    dimensions = 1 if isinstance(grid, list | tuple) else len(np.shape(grid))  # np.ndim would convert it
    if dimensions == 0:
        check_count("grid", grid, 2, MAX_GRID)
        return int(grid)
    if dimensions != 1 or not 1 <= len(grid) <= MAX_GRID:
        raise ModelError(f"grid must be a count or a flat list of at most {MAX_GRID:,} points.")
    # Entry by entry, since conversion to NumPy drops masks and time zones.
    points = tuple(map(_grid_point, grid.data if hasattr(grid, "dims") else grid))
    if all(isinstance(point, str) for point in points):  # text has no order until it is read
        return points
    try:
        is_valid = all(a < b for a, b in itertools.pairwise(points)) and None not in points
    except TypeError:
        is_valid = False
    if not is_valid:
        raise ModelError(
            "The points of a grid must be single finite values of one kind, and increasing; sort them and drop repeats."
        )
    return points


def _grid_point(point: Any) -> Any:
    """A float, a date or text, each of which can be saved; None if the point is missing."""
    point = point.as_py() if hasattr(point, "as_py") else point
    if point is None or np.ma.is_masked(point) or getattr(point, "ndim", 0) > 0:
        return None
    if isinstance(point, datetime.timedelta | np.timedelta64):
        point = _days(point)
    if isinstance(point, str | bytes):
        return point.decode() if isinstance(point, bytes) else str(point)
    if hasattr(point, "to_timestamp"):
        return point.to_timestamp()
    if isinstance(point, np.datetime64) or hasattr(point, "isoformat"):
        return point
    return float(point) if hasattr(point, "__float__") and math.isfinite(point) else None
