"""`Index`: an unknown direction, along which curves are smooth."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from semimix_jax import domains
from semimix_jax.core.problem import INDEX, State
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Needs, Parametrisation, Unknown
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import ModelError
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.design import column_names


@dataclass(frozen=True, init=False)
class Index:
    """An unknown unit-length combination of columns, used as the covariate of a `Local`.

    Args:
        *columns: The names of two or more columns of numbers.

    Example:
        ```python
        score = sm.Local(sm.Index("minutes", "fouls", "shots"))
        model = sm.Mixture([sm.Gaussian(mean=score)] * 2)
        ```
    """

    columns: tuple[str, ...]

    def __init__(self, *columns: str) -> None:
        object.__setattr__(self, "columns", column_names("Index", columns, fewest=2))

    def __str__(self) -> str:
        return f"index({', '.join(self.columns)})"

    def _declare(self) -> Unknown:
        return Unknown(INDEX, Direction(len(self.columns)), domains.REAL, (INDEX,))


@dataclass(frozen=True)
class Direction(Parametrisation):
    """A unit vector with an entry for each of so many columns."""

    size: int

    needs = Needs(
        ("em", "one-step"),
        reason="the curves are alternated with the direction of the index",
        obstacle="the direction of an Index is global",
    )

    def checked(self, unknown: Unknown, key: str, value: np.ndarray, units: Units) -> np.ndarray:
        if not np.isfinite(value).all():
            raise ModelError(f"Each value of {key!r} must be a finite number; got {value[~np.isfinite(value)][0]:g}.")
        if not value.any():
            raise ModelError("'index' must be a direction, so it cannot be all zeros.")
        return value / np.linalg.norm(value)

    def count(self, unknown: Unknown, width: int) -> int:
        return self.size - 1


@dataclass(frozen=True)
class IndexAxis(Axis):
    """The combination of columns that the state's direction gives."""

    is_estimated = True

    @property
    def title(self) -> str:
        return str(Index(*self.columns))

    def units(self, dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """One span serves all columns, so that a direction is the same in both units."""
        origin, covariance = dataset.moments(self.columns)
        span = np.sqrt(np.einsum("...jj->...j", covariance).mean(axis=-1))
        return origin, np.where(span > 0, span, 1.0)[()]

    def typical_spread(self, period: np.ndarray | None) -> Scalar:
        return 1.0

    def standardised(
        self, dataset: Dataset, origin: np.ndarray, span: np.ndarray, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return (dataset.design(self.columns) - origin[..., None]) / span[..., None, None], present[..., None, :]

    def positions(self, columns: Mapping[str, Any], state: Mapping[str, Any]) -> Float[Any, "*series rows"]:
        direction = np.asarray(state[INDEX])
        return sum(direction[..., k, None] * columns[name] for k, name in enumerate(self.columns))

    def columns_at(self, positions: np.ndarray, state: State, origin: np.ndarray) -> dict[str, np.ndarray]:
        """On the line through the columns' mean."""
        direction = np.asarray(state[INDEX])
        beyond = positions - np.sum(direction * origin, axis=-1, keepdims=True)
        return {name: origin[..., k, None] + direction[..., k, None] * beyond for k, name in enumerate(self.columns)}
