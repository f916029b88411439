"""The effect of a column on the mean response."""

from typing import TYPE_CHECKING, Self

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Effect(pd.DataFrame):
    """A pandas frame with a row for each value of a column, and a plot of its own.

    The first column has the values. `estimate`, `stderr`, `lower` and `upper` are those of the mean response.
    `difference`, `difference_stderr`, `difference_lower` and `difference_upper` are those of its change from the first
    value, and `p_value` tests that change against zero. Any frame made from it is a plain one.
    """

    @classmethod
    def _of(cls, frame: pd.DataFrame, response: str, level: float) -> Self:
        effect = cls(frame)
        effect.attrs = {"response": response, "level": level}
        return effect

    def plot(self) -> "Figure":
        """Draw the mean response and its differences, with their limits.

        Returns:
            A Matplotlib figure.
        """
        from semimix_jax.results.plots.effects import plot_effect  # Matplotlib is slow to import

        return plot_effect(self, self.attrs["response"], self.attrs["level"])
