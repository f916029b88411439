"""The covariate of a smoother, on the host. In a block of series, arrays have a first axis of series."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from semimix_jax.core.problem import State
from semimix_jax.data.codings import Coding, Numbers
from semimix_jax.data.dataset import Dataset
from semimix_jax.numerics.arrays import Scalar


@dataclass(frozen=True)
class Axis:
    """One column.

    Attributes:
        label: What results call it.
        is_estimated: Whether the rows' positions along it depend on the fit.
    """

    label: str
    columns: tuple[str, ...]

    is_estimated: ClassVar[bool] = False

    @property
    def title(self) -> str:
        """What a message calls it."""
        return self.label

    def units(self, dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """What is taken from the columns, and what they are then divided by."""
        values, used = np.broadcast_arrays(dataset.columns[self.label], dataset.weights > 0)
        origin = np.nan_to_num(values.min(axis=-1, where=used, initial=np.inf), posinf=0)
        span = values.max(axis=-1, where=used, initial=-np.inf) - origin
        return origin, np.where(span > 0, span, 1.0)[()]

    def typical_spread(self, period: np.ndarray | None) -> Scalar:
        """About the standard deviation of the positions, in standard units."""
        return np.minimum(1.0, 1.0 if period is None else period) / np.sqrt(12)

    def standardised(
        self, dataset: Dataset, origin: np.ndarray, span: np.ndarray, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its entry of `Rows.covariates`, and where that is to be kept, given the rows that are `present`."""
        values = (dataset.design(self.columns)[..., 0, :] - origin[..., None]) / span[..., None]
        # A covariate that series share stays shared, and so does its kernel.
        return values, present if values.ndim == present.ndim else ~np.isnan(values)

    def positions(self, columns: Mapping[str, Any], state: Mapping[str, Any]) -> Float[Any, "*series rows"]:
        """Where some rows lie along it, in the user's units."""
        return columns[self.label]

    def coding(self, dataset: Dataset) -> Coding:
        """That of its positions. A density's axis has no column."""
        return dataset.codings[self.label] if self.columns == (self.label,) else Numbers()

    def columns_at(self, positions: np.ndarray, state: State, origin: np.ndarray) -> dict[str, np.ndarray]:
        """Columns that put rows at these positions."""
        return {self.label: positions}
