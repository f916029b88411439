"""A covariate as the horizontal axis of a panel: where its values go, and how they read."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter, DayLocator, HourLocator, MonthLocator, RRuleLocator, date2num

from semimix_jax.data.codings import Coding, Dates, Levels, ModelDates

_DAYS_IN_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366, "julian": 365.25}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_MONDAY = 4  # days after the epoch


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

    def mark(self, axes: Axes) -> None:
        axes.set_xlabel(self.label)
        if self.marks:
            axes.set_xticks(list(self.marks), list(self.marks.values()), parse_math=False)
        if isinstance(self.coding, Levels):
            axes.set_xlim(-0.5, len(self.coding.levels) - 0.5)
        elif self.is_calendar and self.period is not None:
            axes.set_xlim(0, self.period)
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
    utc_offset = clock.utcoffset() / pd.Timedelta(days=1) if clock and clock.tz else 0.0
    if (origin := start_of(year)) is not None:
        months = _marks(MonthLocator(tz=UTC), "%b", days=365)
        if year == 360:
            months = {30 * k: name for k, name in enumerate(months.values())}
        return Ruler(label, coding, period, origin, months)
    if clock and (origin := start_of(7, _FIRST_MONDAY - utc_offset)) is not None:
        return Ruler(label, coding, period, origin, _marks(DayLocator(tz=UTC), "%a", days=7, first_day=_FIRST_MONDAY))
    if (origin := start_of(1, -utc_offset)) is not None:
        # The cycle ignores summer time, so the axis names the one offset that it uses.
        zone = f" (UTC{clock:%z})" if clock and clock.tz else ""
        hours = _marks(HourLocator(range(0, 24, 4), tz=UTC), "%H:%M", days=1)
        return Ruler(label + zone, coding, period, origin, hours)
    return Ruler(f"{label}: days into the cycle from {str(coding.decode(grid[:1])[0])[:10]}", coding, period, grid[0])


def _marks(locator: RRuleLocator, pattern: str, *, days: int, first_day: int = 0) -> dict[float, str]:
    """The labels of one cycle, by the days since its start. Its end is its start again, and has no label."""
    start = _EPOCH + timedelta(days=first_day)
    ticks = locator.tick_values(start, start + timedelta(days=days, seconds=-1))
    formatter = DateFormatter(pattern, tz=UTC, usetex=False)
    return {tick - date2num(start): formatter(tick) for tick in ticks}


def _year(coding: Coding) -> float:
    return _DAYS_IN_YEAR.get(getattr(coding, "calendar", ""), 365.2425)
