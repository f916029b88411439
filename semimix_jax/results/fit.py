"""The result of fitting one model to one data set."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from semimix_jax.answers.numbers import FitNumbers
from semimix_jax.answers.outliers import outlying_rows
from semimix_jax.data.dataset import Cluster
from semimix_jax.io.archive import write_archive
from semimix_jax.io.contents import fit_to_plain
from semimix_jax.results.profile import Profile, trace_profile
from semimix_jax.results.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitNumbers):
    """A fitted model. It is immutable, and holds NumPy arrays in the user's units.

    Methods that take `data` use the fitted rows if it is left out. Their results line up with the input rows, and are
    NaN where a row is incomplete.

    The examples of the methods continue from this one.

    Example:
        ```python
        model = sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, sm.Local("x", bandwidth=0.1, grid=20))})
        data = {"x": np.linspace(0, 1, 400), "year": np.arange(400) % 20}
        data["y"] = sm.simulate(model, {"dry.weight": 0.3, "wet.prob": lambda x: 0.3 + 0.4 * x}, data)
        fit = sm.fit(model, data, "y")
        ```
    """

    @property
    def outliers(self) -> np.ndarray:
        """Whether each fitted row was set aside as far from every component. Only `method="mphd"` sets any aside."""
        return outlying_rows(self._estimate.job)

    def summary(self, level: float = 0.95, *, kind: str = "sandwich", cluster: Cluster = None) -> Summary:
        """The model, the estimates with their errors, and any doubts, for a terminal or a notebook.

        Args:
            level: The confidence level of the limits.
            kind: As for `stderr`.
            cluster: As for `stderr`.

        Returns:
            The text. Its `table` and `curves` hold the numbers as frames.

        Example:
            ```python
            summary = fit.summary()
            print(summary)
            summary.table.loc["dry.weight", "upper"]
            ```
        """
        return summarise(self, level, kind, cluster)

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The objective along one global parameter, with the others re-estimated at each value.

        Args:
            name: The parameter's key in `params`.
            level: The confidence level of the interval.

        Returns:
            The profile, with `.lower`, `.upper` and `.plot()`.

        Raises:
            ModelError: If the parameter is not `Global`, or the estimator cannot refit with it held.

        Example:
            ```python
            profile = fit.profile("dry.weight")
            profile.lower, profile.upper
            ```
        """
        return trace_profile(self._estimate, name, level)

    def plot(self, panels: str | Sequence[str] | None = None, level: float = 0.95) -> "Figure":
        """Draw the fit over the data, and its curves with their bands.

        Args:
            panels: Some of `"data"`, `"curves"`, `"selection"`, `"path"`, `"profile"` and `"residuals"`; by default all
                that apply but the last.
            level: The confidence level of the bands.

        Returns:
            A Matplotlib figure.

        Raises:
            ModelError: If a panel is unknown, or none of those named applies.

        Example:
            ```python
            fit.plot("curves").savefig("curves.png")
            ```
        """
        from semimix_jax.plots.panels import plot_fit  # Matplotlib is slow to import

        return plot_fit(self, panels, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns it used, to a file that `load` reads.

        Args:
            path: The file to write.

        Example:
            ```python
            fit.save("wet_days.semimix")
            again = sm.load("wet_days.semimix")
            ```
        """
        write_archive(path, fit_to_plain(self))

    def _summary_facts(self) -> list[tuple[str, str]]:
        if not (count := self._estimate.job.dataset.weights @ self.outliers):
            return []
        return [
            ("outliers", f"{count:.10g} set aside as far from every component ({count / self.n_obs:.1%} of the rows)")
        ]
