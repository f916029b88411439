"""What a fit says of each row, with no errors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from semimix_jax.answers import rowwise
from semimix_jax.data.columns import UserData
from semimix_jax.inference.estimate import Estimate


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
        return rowwise.on_data(self._estimate, rowwise.Cumulative.of(zeros), data)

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
        found = [rowwise.on_dataset(self._estimate, rowwise.Quantile(float(level)), rows) for level in levels]
        return np.stack(found, axis=1) if np.ndim(q) else found[0]

    def predict_proba(self, data: UserData = None) -> np.ndarray:
        """Each row's posterior membership, given its response.

        Args:
            data: A frame or mapping with the covariates and the response. By default, the fitted rows.

        Returns:
            An array of probabilities, rows by components. The components are in the order of `model.names`.

        Example:
            ```python
            dry, wet = fit.predict_proba({"x": [0.1, 0.9], "y": [0, 0]}).T
            ```
        """
        return rowwise.on_data(self._estimate, rowwise.membership, data)

    def log_prob(self, data: UserData = None) -> np.ndarray:
        """The log density or mass of each row's response.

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
        """Randomised quantile residuals, which are standard normal if the model is right.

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
        return rowwise.on_data(self._estimate, rowwise.quantile_residual, data, seed)
