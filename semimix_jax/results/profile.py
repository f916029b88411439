"""The profile of a global parameter."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.intervals import normal_multiplier
from semimix_jax.infer.profile import Profiler
from semimix_jax.methods.hellinger.checks import rivals
from semimix_jax.results.plots.canvas import figure_with

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Profile:
    """The objective along one parameter, with the others re-estimated at each value.

    Attributes:
        name: The parameter's key in `Fit.params`.
        estimate: Its value in the fit.
        level: The confidence level of the interval.
        lower: The least value at which the statistic is within its chi-squared critical value.
        upper: The greatest such value. Either is the end of the parameter's range if the statistic stays low.
        values: The values at which it was held.
        statistic: At each of `values`, twice the log-likelihood lost, or the rise in 8n(1 − affinity).
    """

    name: str
    estimate: float
    level: float
    lower: float
    upper: float
    values: np.ndarray = field(repr=False)
    statistic: np.ndarray = field(repr=False)

    def plot(self) -> "Figure":
        """Draw the statistic, its critical value and the interval.

        Returns:
            A Matplotlib figure.
        """
        with figure_with(1) as (figure, (axes,)):
            self.draw(axes)
        return figure

    def draw(self, axes: "Axes") -> None:
        """As `plot`, on given axes.

        Args:
            axes: The Matplotlib axes to draw on.
        """
        axes.plot(self.values, self.statistic, ".-")
        own = np.interp(self.estimate, self.values, self.statistic)
        axes.axhline(own + normal_multiplier(self.level) ** 2, color="0.4", linestyle="--")
        axes.axvspan(max(self.lower, self.values[0]), min(self.upper, self.values[-1]), alpha=0.12)
        title = f"{self.level:.0%} interval: {self.lower:.3g} to {self.upper:.3g}"
        axes.set(xlabel=self.name, ylabel="profile statistic", title=title)


def trace_profile(estimate: Estimate, name: str, level: float, is_weak: bool) -> Profile:
    normal_multiplier(level)
    profiler = Profiler(estimate, name)
    values, statistic, lower, upper = profiler.trace(level, rivals(estimate) if is_weak else ())
    best, lower, upper, values = (
        estimate.program.units.value_to_user(profiler.unknown.domain, value)
        for value in (profiler.best, lower, upper, values)
    )
    return Profile(name, float(best), level, float(lower), float(upper), values, statistic)
