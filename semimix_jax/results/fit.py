"""The result of fitting one model to one data set."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from semimix_jax.ask import effects
from semimix_jax.ask.numbers import FitNumbers
from semimix_jax.ask.outliers import outlying_rows
from semimix_jax.ask.points import Points
from semimix_jax.ask.table import table_of
from semimix_jax.data.columns import UserColumn, UserData
from semimix_jax.data.dataset import Cluster
from semimix_jax.results.check import Check, check_fit
from semimix_jax.results.effect import Effect
from semimix_jax.results.io.archive import write_archive
from semimix_jax.results.io.contents import fit_to_plain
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

    def table(self, level: float = 0.95, *, kind: str = "sandwich", cluster: Cluster = None) -> pd.DataFrame:
        """The global parameters and coefficients, with the errors and limits of the summary, and with tests.

        Args:
            level: The confidence level.
            kind: As for `stderr`.
            cluster: As for `stderr`.

        Returns:
            A frame with a row for each. `parameter` is its key in `params`, and `term` is the name of a coefficient,
                or empty. `scale` is the link, or `"natural"`. Then come `estimate`, `stderr`, `lower`, `upper` and
                `p_value`. The test is two-sided, against zero. It is NaN where zero is no sensible null, as for a
                spread or a weight, and where the limits come from a profile.

        Example:
            ```python
            fit.table().to_csv("estimates.csv", index=False)
            ```
        """
        return table_of(self, level, kind, cluster)

    def effect(
        self,
        column: str,
        values: UserColumn = None,
        data: UserData = None,
        level: float = 0.95,
        *,
        case_weights: UserColumn = None,
        kind: str = "sandwich",
        cluster: Cluster = None,
        debias: bool | None = None,
    ) -> Effect:
        """How much a column matters: the mean response if every row had one value of it, and then another.

        The other columns keep their values, and the means are averaged over the rows. So the result takes in every
        part of the model that reads the column. The errors take those rows as fixed.

        Args:
            column: A column that the model reads.
            values: The values to give it. By default its levels, or its quartiles in the fitted rows.
            data: The rows to average over, which need not have the column. By default, the fitted rows with their
                case weights.
            level: The confidence level.
            case_weights: Those of `data`, as a column's name or an array.
            kind: As for `stderr`.
            cluster: As for `stderr`.
            debias: As for `curve`.

        Returns:
            A frame with a row for each value, whose `plot()` draws it.

        Raises:
            ModelError: If no parameter or weight reads the column.
            DataError: If a value is missing or impossible, or no row is complete.

        Example:
            ```python
            effect = fit.effect("x", [0.2, 0.5, 0.8])
            effect[["x", "estimate", "difference", "p_value"]]
            effect.plot()
            ```
        """
        self._warn_about_errors()
        edits = effects.edits_of(self._estimate.job, column, values)
        rows = effects.rows_to_average(self._estimate.job, edits, data, case_weights)
        columns = effects.measure(self._estimate, edits, rows, level, kind, cluster, debias)
        frame = Points(rows, effects.shown(self._estimate.job, edits)).frame(columns)
        return Effect._of(frame, self.response, level)

    def check(self, seed: int = 0, *, along: str | Sequence[str] = ()) -> Check:
        """Test how well the model fits its rows, from their quantile residuals.

        Args:
            seed: Seeds the draws, which spread each count or exact zero over its jump in the distribution function.
            along: Other columns of the fitted data in which to look for a pattern, beside the model's own.

        Returns:
            The report. It prints with advice, `plot()` draws it, and `tests` has the numbers.

        Raises:
            DataError: If such a column is absent or constant, or the fit was loaded and does not keep it.

        Example:
            ```python
            check = fit.check(along="year")
            print(check)
            check.tests.loc["dispersion", "p_value"]
            ```
        """
        return check_fit(self, seed, along)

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
        return trace_profile(self._estimate, name, level, is_weak="weak" in self._details)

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
        from semimix_jax.results.plots.panels import plot_fit  # Matplotlib is slow to import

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
