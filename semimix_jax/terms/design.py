"""What coefficients multiply. In a block of series, whatever differs between them has a first axis of series."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Container
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from semimix_jax.data.dataset import Dataset

Matrix: TypeAlias = Float[np.ndarray, "*series coefficients rows"]
Transform: TypeAlias = Float[np.ndarray, "*series coefficients coefficients"]


class Design(ABC):
    """Functions of the columns, one for each coefficient. Terms with equal designs share one matrix.

    Attributes:
        predictors: The columns and interactions among them that the user named.
    """

    predictors: tuple[str, ...] = ()

    @abstractmethod
    def columns(self, available: Container[str]) -> list[str]:
        """The columns that it reads, given those that the data have."""

    @abstractmethod
    def names(self, dataset: Dataset) -> list[str]:
        """One for each coefficient."""

    def width(self, dataset: Dataset) -> int:
        return len(self.names(dataset))

    @abstractmethod
    def transform(self, dataset: Dataset) -> Transform:
        """The matrix T, chosen on the fitted rows, with standard design = Tᵀ · design."""

    @abstractmethod
    def standardised(self, dataset: Dataset, transform: Transform) -> Matrix:
        """The standard design on any rows."""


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
        sds = np.where(sds > 1e-13 * np.abs(means[..., None]), sds, np.maximum(np.abs(means[..., None]), 1))
        correlation = covariance / sds / sds.mT + 1e-12 * np.eye(size)
        transform = np.zeros((*means.shape[:-1], 1, 1)) + np.eye(size + 1)
        transform[..., 1:, 1:] = np.linalg.inv(np.linalg.cholesky(correlation)).mT / sds
        transform[..., :1, 1:] = -means[..., None, :] @ transform[..., 1:, 1:]
        return transform

    def standardised(self, dataset: Dataset, transform: Transform) -> Matrix:
        return transform[..., 0, :, None] + transform[..., 1:, :].mT @ dataset.design(self.predictors)


def factors_of(name: str, available: Container[str]) -> list[str]:
    """The columns that a predictor multiplies: itself if it is `available`, and otherwise its parts between colons."""
    return [name] if ":" not in name or name in available else [part.strip() for part in name.split(":")]
