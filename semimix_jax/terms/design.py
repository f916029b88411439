"""What coefficients multiply. In a block of series, whatever differs between them has a first axis of series."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from semimix_jax.data.dataset import Dataset
from semimix_jax.data.designs import factors_of
from semimix_jax.errors import ModelError

Matrix: TypeAlias = Float[np.ndarray, "*series coefficients rows"]
Transform: TypeAlias = Float[np.ndarray, "*series coefficients coefficients"]

AVERAGE_LEVEL = -np.inf  # in a column of groups, for rows whose effects are 0 with no doubt


class Design(ABC):
    """Functions of the columns, one for each coefficient. Terms with equal designs share one matrix.

    Attributes:
        predictors: The columns and interactions among them that the user named.
        is_saved: Whether a saved fit keeps its transform, which other rows would not give back.
        is_common_to_series: Whether one transform serves a batch, even where some of its columns differ by series.
    """

    predictors: tuple[str, ...] = ()
    is_saved: ClassVar[bool] = False
    is_common_to_series: ClassVar[bool] = False

    @abstractmethod
    def columns(self, available: Container[str]) -> list[str]:
        """The columns that it reads, given those that the data have."""

    def roles(self, available: Container[str]) -> dict[str, str]:
        """How each of those is read: see `needed_columns`."""
        return dict.fromkeys(self.columns(available), "predictor")

    def names(self, dataset: Dataset) -> list[str]:
        """One for each coefficient, if `Fit.params` shows them."""
        return []

    def width(self, dataset: Dataset) -> int:
        return len(self.names(dataset))

    @abstractmethod
    def transform(self, dataset: Dataset) -> Any:
        """What is chosen on the fitted rows: the matrix T with standard design = Tᵀ · design, or a named tuple."""

    @abstractmethod
    def standardised(self, dataset: Dataset, transform: Any) -> Matrix:
        """The standard design on any rows."""

    def unpenalised(self, dataset: Dataset) -> Matrix:
        """The functions that only the rows can settle."""
        return self.standardised(dataset, self.transform(dataset))

    def witnesses(self, dataset: Dataset, transform: Any) -> Matrix:
        """Functions of a batch's rows. A series that keeps a share of each raises no doubt that the batch does not."""
        return self.unpenalised(dataset)

    def check(self, dataset: Dataset) -> None:
        """Raise `DataError` if it cannot be placed on these rows."""
        return None

    # The rest serves the designs of penalised terms.

    def restored(self, parts: list[Any]) -> Any:
        """A saved transform, from its fields."""
        raise NotImplementedError

    def groups(self, dataset: Dataset, transform: Any) -> Int[np.ndarray, "*series rows"] | None:
        """Each row's level, or its stretch of a curve's range."""
        return None

    def level_count(self, dataset: Dataset) -> int:
        """How many coefficients each row of the design stands for."""
        return 1

    def doubts_about_fitted_rows(self, dataset: Dataset) -> Iterator[str]:
        return iter(())

    def doubts_about_series(self, dataset: Dataset, transform: Any) -> Iterator[str]:
        """For one whose rows may be only some of those that the transform was chosen on."""
        return iter(())

    def doubts_about_new_rows(self, dataset: Dataset, transform: Any) -> Iterator[str]:
        return iter(())


@dataclass(frozen=True)
class Predictors(Design):
    """An intercept, and columns or their interactions. Factors are coded as `data/designs.py` says."""

    predictors: tuple[str, ...]

    def columns(self, available: Container[str]) -> list[str]:
        return [column for name in self.predictors for column in factors_of(name, available)]

    def names(self, dataset: Dataset) -> list[str]:
        return ["intercept", *dataset.terms(self.predictors)]

    def width(self, dataset: Dataset) -> int:
        return 1 + dataset.width(self.predictors)  # a huge interaction is refused before it is listed

    def transform(self, dataset: Dataset) -> Transform:
        """Centre the predictors and make them uncorrelated with unit variance."""

        means, covariance = dataset.moments(self.predictors)
        size, sds = means.shape[-1], np.sqrt(np.einsum("...jj->...j", covariance))[..., None]
        magnitudes = np.abs(means[..., None])
        varies, otherwise = sds > 1e-13 * magnitudes, np.maximum(magnitudes, 1)
        sds = np.where(varies, sds, otherwise)
        correlation = covariance / sds / sds.mT + 1e-12 * np.eye(size)
        transform = np.zeros((*means.shape[:-1], 1, 1)) + np.eye(size + 1)
        transform[..., 1:, 1:] = np.linalg.inv(np.linalg.cholesky(correlation)).mT / sds
        transform[..., :1, 1:] = -means[..., None, :] @ transform[..., 1:, 1:]
        return transform

    def standardised(self, dataset: Dataset, transform: Transform) -> Matrix:
        return transform[..., 0, :, None] + transform[..., 1:, :].mT @ dataset.design(self.predictors)


def column_names(owner: str, columns: Sequence[str], fewest: int) -> tuple[str, ...]:
    if not all(isinstance(column, str) for column in columns):
        raise ModelError(f"{owner} takes column names, such as 'x1', 'x2'; got {tuple(columns)!r}.")
    if len(columns) < fewest:
        simpler = "Global()" if owner == "Linear" else "Local('x')"
        raise ModelError(f"{owner} needs at least {fewest} column(s). With fewer, write {simpler}.")
    if len(set(columns)) < len(columns):
        raise ModelError(f"{owner} names a column twice, so they are collinear: {tuple(columns)!r}. Drop one.")
    return tuple(columns)
