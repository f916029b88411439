"""What a fit says of each row, with no errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from semimix_jax.ask import chains, points, residuals, rowwise
from semimix_jax.data.columns import UserData
from semimix_jax.errors import warn
from semimix_jax.infer.estimate import Estimate
from semimix_jax.runtime.executables import Partial


@dataclass(frozen=True, eq=False, repr=False)
class Predictions:
    """The part of a `Fit` that works row by row."""

    _estimate: Estimate

    def predict(self, data: UserData = None) -> np.ndarray:
        """The mean response of each row.

        Args:
            data: A frame or mapping with the covariates. By default, the fitted rows.

        Returns:
            An array with a mean for each row.

        Example:
            ```python
            fit.predict({"x": [0.25, 0.75]})
            ```
        """
        return rowwise.on_data(self._estimate, rowwise.mean, data)

    def cdf(self, data: UserData = None, *, zeros: str = "whole") -> np.ndarray:
        """The probability of a response no greater than each row's.

        Args:
            data: A frame or mapping with the covariates and the response. By default, the fitted rows.
            zeros: A response of zero gets the `"whole"` probability of zero, or `"half"`, which centres a standardised
                index.

        Returns:
            An array with a probability for each row.

        Example:
            ```python
            fit.cdf({"x": [0.5, 0.5], "y": [0, 4]})
            ```
        """
        return rowwise.on_data(self._estimate, rowwise.cumulative(zeros), data)

    def quantile(self, q: ArrayLike, data: UserData = None) -> np.ndarray:
        """The least response of each row whose `cdf` reaches `q`.

        Args:
            q: A level strictly between 0 and 1, or a sequence of them.
            data: A frame or mapping with the covariates. By default, the fitted rows.

        Returns:
            An array with a response for each row. Several levels give a column each.

        Example:
            ```python
            fit.quantile([0.5, 0.9], {"x": [0.25, 0.75]})
            ```
        """
        levels = rowwise.levels_of(q)
        rows = rowwise.rows_of(self._estimate, data, False)
        found = [
            rowwise.on_dataset(self._estimate, Partial(rowwise.quantile, (float(level),)), rows) for level in levels
        ]
        return np.stack(found, axis=1) if np.ndim(q) else found[0]

    def predict_proba(self, data: UserData = None, *, filtered: bool = False) -> np.ndarray:
        """Each row's posterior membership, given its response and those of its whole group or chain.

        Args:
            data: A frame or mapping with the covariates and the response. By default, the fitted rows.
            filtered: Whether to leave out the later rows of its group or chain.

        Returns:
            An array of probabilities, rows by components. The components are in the order of `model.names`.

        Example:
            ```python
            dry, wet = fit.predict_proba({"x": [0.1, 0.9], "y": [0, 0]}).T
            ```
        """
        return rowwise.on_data(self._estimate, rowwise.filtered_membership if filtered else rowwise.membership, data)

    def labels(self, data: UserData = None) -> np.ndarray:
        """Each row's most likely component; for `Markov` labels, the most likely path of each chain.

        Args:
            data: A frame or mapping with the covariates and the response. By default, the fitted rows.

        Returns:
            An array with the name of a component for each row, or None where the row is incomplete.

        Example:
            ```python
            fit.labels({"x": [0.1, 0.9], "y": [0, 5]})
            ```
        """
        return rowwise.named_labels(
            rowwise.on_data(self._estimate, rowwise.label, data), self._estimate.job.model.names
        )

    def transitions(self, at: UserData = None) -> np.ndarray:
        """For `Markov` labels, the chance of moving from the label of each row of a matrix to that of each column.

        For its errors and limits, ask `curve` for a key such as `"dry->wet.weight"`.

        Args:
            at: As for `curve`.

        Returns:
            The matrix, in the order of `model.names`. If it varies or `at` has several points, one for each point.

        Raises:
            ModelError: If the labels are not `Markov`.

        Example:
            ```python
            days = {"day": np.arange(300), "y": np.tile(np.repeat([0, 1, 9, 8], 5), 15)}
            chain = sm.fit(sm.Mixture([sm.Poisson()] * 2, labels=sm.Markov("day")), days, "y")
            chain.transitions()
            ```
        """
        where, is_single = chains.points_of_transitions(self._estimate, at)
        matrices = rowwise.on_dataset(self._estimate, rowwise.transitions, where.points.dataset)
        matrices[where.blank(self._estimate)] = np.nan
        return matrices[0] if is_single else matrices

    def forecast(
        self, steps: int, data: UserData = None, level: float = 0.95, *, future: UserData = None
    ) -> pd.DataFrame:
        """For `Markov` labels, what to expect in the steps after each chain's last row.

        The limits take the estimates as true.

        Args:
            steps: How many steps to look ahead.
            data: The chains so far, with their responses. By default, the fitted rows. Data with no response are taken
                as `future`.
            level: The chance that a response lies within its limits.
            future: The covariates of the steps ahead: a row for each step of each chain, which `by` names. The rows
                follow the chain's order if it is given, and otherwise their own. Parts of its dates are not needed, nor
                are columns that are constant within every chain.

        Returns:
            A frame with a row for each chain and step. It has the columns `by` and `order`, the `step`, each
                component's chance under its name, and the response's `mean`, `lower` and `upper`.

        Raises:
            ModelError: If the labels are not `Markov`.
            DataError: If a covariate is not known for the steps ahead, or `future` has other steps.

        Example:
            ```python
            days = {"day": np.arange(300), "y": np.tile(np.repeat([0, 1, 9, 8], 5), 15)}
            chain = sm.fit(sm.Mixture([sm.Poisson()] * 2, labels=sm.Markov("day")), days, "y")
            chain.forecast(3)
            ```
        """
        question, estimate = chains.forecast_of(self._estimate.job, steps, level), self._estimate
        data, future = chains.past_and_future(estimate.job, data, future)
        past = rowwise.rows_of(estimate, data, True)
        whole, shown, _ = chains.continued(estimate, past, steps, future)
        found = rowwise.on_dataset(estimate, question, whole)[len(past) :]
        return points.Points(whole, shown).frame(chains.forecast_columns(found, estimate.job.model.names))

    def log_prob(self, data: UserData = None) -> np.ndarray:
        """The log density or mass of each row's response, given the earlier rows of its group or chain.

        Args:
            data: A frame or mapping with the covariates and the response. By default, the fitted rows.

        Returns:
            An array with a value for each row.

        Example:
            ```python
            fit.log_prob({"x": [0.2, 0.8], "y": [2, 5]})
            ```
        """
        return rowwise.on_data(self._estimate, rowwise.log_density, data)

    def sample(self, data: UserData = None, seed: int = 0) -> np.ndarray:
        """Draw a response for each row from the fitted model.

        Args:
            data: A frame or mapping with the covariates, or with no covariates a count of rows. By default, the fitted
                rows.
            seed: Seeds the draws.

        Returns:
            An array with a draw for each row.

        Example:
            ```python
            fit.sample({"x": np.full(100, 0.5)}, seed=1)
            ```
        """
        return rowwise.on_data(self._estimate, rowwise.draw, data, seed)

    def residuals(self, data: UserData = None, seed: int = 0) -> np.ndarray:
        """Randomised quantile residuals, which are independent and standard normal if the model is right.

        Args:
            data: A frame or mapping with the covariates and the response. By default, the fitted rows.
            seed: Seeds the draws, which spread each count or exact zero over its jump in the distribution function.

        Returns:
            An array with a residual for each row.

        Example:
            ```python
            fit.residuals().std()  # near 1
            ```
        """
        tails = residuals.tails_of(self._estimate, rowwise.rows_of(self._estimate, data, True))
        if count := np.sum(tails.log_density == -np.inf):
            warn(f"{count} row(s) have a response that no component can produce, so their residuals mean nothing.")
        return tails.residuals(residuals.generator(seed))
