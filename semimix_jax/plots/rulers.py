"""A covariate as the horizontal axis of a panel: where its values go, and how they read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from semimix_jax.data.codings import Coding, Dates, Levels, ModelDates

_DAYS_IN_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366, "julian": 365.25}
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_MONTH_STARTS = (0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334)
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_FIRST_MONDAY = 4


@dataclass(frozen=True)
class Ruler:
    """Takes coded values: dates are days since 1970, and levels their positions.

    Attributes:
        origin: The value at which a cycle starts.
        marks: Tick labels by their place, where numbers would not do.
    """

    label: str
    coding: Coding
    period: float | None = None
    origin: float = 0.0
    marks: dict[float, str] | None = None

    @property
    def is_calendar(self) -> bool:
        return isinstance(self.coding, Dates | ModelDates)

    def place(self, values: np.ndarray) -> np.ndarray:
        """Values as Matplotlib takes them. A model calendar's dates become years with a fraction."""
        if self.period is not None:
            return (values - self.origin) % self.period + (0 if self.is_calendar else self.origin)
        if isinstance(self.coding, Dates):
            return pd.DatetimeIndex(self.coding.decode(values)).tz_localize(None).to_numpy()
        return 1970 + values / _year(self.coding) if isinstance(self.coding, ModelDates) else values

    def trace(self, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of a line through a grid, and which grid point each shows; -1 lifts the pen."""
        x = self.place(grid)
        if self.period is None or not self.is_calendar or len(grid) < 2:
            return x if self.is_calendar else grid, np.arange(len(grid))
        order = np.argsort(x)
        order = np.r_[order[-1], order, order[0]]
        x = x[order] + np.r_[-self.period, np.zeros(len(grid)), self.period]
        left_out = np.flatnonzero(np.diff(x) > 3 * np.diff(grid).max()) + 1
        return np.insert(x, left_out, x[left_out]), np.insert(order, left_out, -1)

    def mark(self, axes: Any) -> None:
        axes.set_xlabel(self.label)
        if self.marks:
            axes.set_xticks(list(self.marks), list(self.marks.values()), parse_math=False)
        if isinstance(self.coding, Levels):
            axes.set_xlim(-0.5, len(self.coding.levels) - 0.5)
        elif self.is_calendar and self.period is not None:
            axes.set_xlim(0, self.period)
        elif isinstance(self.coding, Dates):
            axes.xaxis.set_major_locator(locator := AutoDateLocator())
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        elif isinstance(self.coding, ModelDates):
            axes.ticklabel_format(axis="x", useOffset=False)


def ruler_for(label: str, coding: Coding, period: float | None, grid: np.ndarray, values: np.ndarray) -> Ruler:
    """The axis for rows with these `values`. A cycle of dates starts on 1 January, on Monday or at midnight."""
    if isinstance(coding, Levels):
        return Ruler(label, coding, marks=dict(enumerate(coding.levels)))
    if period is None or not isinstance(coding, Dates | ModelDates):
        return Ruler(label, coding, period, grid[0])
    middle, year = (values.min() + values.max()) / 2, _year(coding)

    def start_of(unit: float, first: float = 0.0) -> float | None:
        """Where a unit of the calendar starts amid the data, unless the cycle drifts against it."""
        drift = abs(period / unit - 1) * max(np.ptp(values) / unit, 1)
        return first + unit * round((middle - first) / unit) if drift < 1 / 12 else None

    clock = pd.Timestamp(coding.decode(np.array([middle]))[0]) if isinstance(coding, Dates) else None
    ahead = clock.utcoffset() / pd.Timedelta(days=1) if clock and clock.tz else 0.0
    if (origin := start_of(year)) is not None:
        return Ruler(
            label, coding, period, origin, dict(zip(range(0, 360, 30) if year == 360 else _MONTH_STARTS, _MONTHS))
        )
    if clock and (origin := start_of(7, _FIRST_MONDAY - ahead)) is not None:
        return Ruler(label, coding, period, origin, dict(enumerate(_WEEKDAYS)))
    if (origin := start_of(1, -ahead)) is not None:
        # The cycle ignores summer time, so the axis names the one offset that it uses.
        zone = f" (UTC{clock:%z})" if clock and clock.tz else ""
        return Ruler(label + zone, coding, period, origin, {hour / 24: f"{hour:02}:00" for hour in range(0, 24, 4)})
    return Ruler(f"{label}: days into the cycle from {str(coding.decode(grid[:1])[0])[:10]}", coding, period, grid[0])


def _year(coding: Coding) -> float:
    return _DAYS_IN_YEAR.get(getattr(coding, "calendar", ""), 365.2425)
