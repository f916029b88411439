"""The step of a chain along its column, and how many steps lie between two rows. All of this runs on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_MONTH = 365.2425 / 12  # in days
_MONTH_SLACK = 3.5  # the days by which a run of calendar months can differ from as many mean ones
_SLACK = 0.05  # of a step; enough for a day of 23 hours, and for decimal years that were rounded


class Step(NamedTuple):
    """Its length in the column's units, which is 0 if each row is one step; and its calendar months, if it has any."""

    length: Float[np.ndarray, ""]
    months: Int[np.ndarray, ""]

    @classmethod
    def of(cls, gaps: np.ndarray, *, are_days: bool) -> "Step":
        """The commonest gap between neighbouring rows, if every other is a whole multiple of it."""
        candidates = []
        if len(gaps):
            ordered = np.sort(gaps)
            ends = np.searchsorted(ordered, ordered * (1 + 2 * _SLACK), "right")
            first = int(np.argmax(ends - np.arange(len(gaps))))
            alike = ordered[first : ends[first]]
            is_exact = np.ptp(alike) < 1e-6 * alike[0]
            candidates = [cls(np.array(np.median(alike) if is_exact or are_days else alike.mean()), np.array(0))]
            if are_days and (months := round(alike.mean() / _MONTH)):
                candidates.insert(int(is_exact and alike[0] % 7 == 0), cls(np.array(months * _MONTH), np.array(months)))
        return next((step for step in candidates if not step.misfits(gaps).any()), cls(np.array(0.0), np.array(0)))

    def counts(self, gaps: np.ndarray) -> Int[np.ndarray, " gaps"]:
        """The steps in each gap."""
        return np.maximum(np.round(gaps / self.length), 1).astype(int) if self.length else np.ones(len(gaps), int)

    def misfits(self, gaps: np.ndarray) -> np.ndarray:
        """Which gaps are no whole number of steps."""
        slack = _MONTH_SLACK if self.months else _SLACK * self.length
        return (np.abs(gaps - self.counts(gaps) * self.length) > slack) & bool(self.length)

    def describe(self, *, are_days: bool) -> str:
        if self.months:
            count, unit = (self.months // 12, "year") if self.months % 12 == 0 else (self.months, "month")
        elif not are_days:
            return f"{self.length:.6g}"
        else:
            count, unit = (self.length, "day") if self.length > 1 - _SLACK else (24 * self.length, "hour")
        return f"{count:.6g} {unit}{'s' * (f'{count:.6g}' != '1')}"
