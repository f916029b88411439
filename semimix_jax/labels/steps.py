"""The step of a chain along its column, and how many steps lie between two rows. All of this runs on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_MONTH = 365.2425 / 12  # in days
_MONTH_SLACK = 3.5  # the days by which a run of calendar months can differ from as many mean ones
_SLACK = 0.05  # of a step; enough for a day of 23 hours, and for decimal years that were rounded
_MOST_EQUAL_MONTHS = 3  # or years, in a row; more gaps of one length are a number of days
_IN_A_DAY = {"day": 1, "hour": 24, "minute": 24 * 60, "second": 24 * 3600}


class TimeStep(NamedTuple):
    """Its length in the column's units, which is 0 if each row is one step; and its calendar months, if it has any."""

    length: Float[np.ndarray, ""]
    months: Int[np.ndarray, ""]

    @classmethod
    def of(cls, gaps: np.ndarray, *, are_days: bool) -> "TimeStep":
        """The commonest gap between neighbouring rows, if every other is a whole multiple of it."""
        fitting = (step for step in cls.commonest(gaps, are_days=are_days) if not step.misfits(gaps).any())
        return next(fitting, cls(np.array(0.0), np.array(0)))

    @classmethod
    def commonest(cls, gaps: np.ndarray, *, are_days: bool) -> list["TimeStep"]:
        """The ways to read the commonest gap, with the likeliest first."""
        if not len(gaps):
            return []
        ordered = np.sort(gaps)
        ends = np.searchsorted(ordered, ordered * (1 + 2 * _SLACK), "right")
        first = int(np.argmax(ends - np.arange(len(gaps))))
        alike = ordered[first : ends[first]]
        is_exact = np.ptp(alike) < 1e-6 * alike[0]
        plain = cls(np.array(np.median(alike) if is_exact or are_days else alike.mean()), np.array(0))
        if not are_days or not (months := round(alike.mean() / _MONTH)):
            return [plain]
        calendar = cls(np.array(months * _MONTH), np.array(months))
        return [plain, calendar] if is_exact and len(alike) > _MOST_EQUAL_MONTHS else [calendar, plain]

    @property
    def slack(self) -> float:
        """How far a row may lie from a whole step."""
        return _MONTH_SLACK if self.months else float(_SLACK * self.length)

    def counts(self, gaps: np.ndarray) -> Int[np.ndarray, " gaps"]:
        """The steps in each gap."""
        return np.maximum(np.round(gaps / self.length), 1).astype(int) if self.length else np.ones(len(gaps), int)

    def misfits(self, gaps: np.ndarray) -> np.ndarray:
        """Which gaps are no whole number of steps."""
        return (np.abs(gaps - self.counts(gaps) * self.length) > self.slack) & bool(self.length)

    def describe(self, *, are_days: bool) -> str:
        if self.months:
            count, unit = (self.months // 12, "year") if self.months % 12 == 0 else (self.months, "month")
        elif not are_days:
            return f"{self.length:.6g}"
        else:
            unit = next((unit for unit, many in _IN_A_DAY.items() if many * self.length > 1 - _SLACK), "second")
            count = _IN_A_DAY[unit] * self.length
        return f"{count:.6g} {unit}{'s' * (f'{count:.6g}' != '1')}"
