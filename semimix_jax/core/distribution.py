"""One component's distribution at each row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import jax
from jax import Array

from semimix_jax.core.family import FamilyFunctions
from semimix_jax.numerics.arrays import ByRow
from semimix_jax.numerics.safe import ratio
from semimix_jax.numerics.tails import Tails

STATIC = {"static": True}  # marks a field of a registered dataclass


class Distribution(ABC):
    """A frozen dataclass that JAX can map over.

    Attributes:
        params: The component's own parameters at each row, by their bare names.
    """

    params: dict[str, ByRow]

    def at(self, params: dict[str, ByRow]) -> Self:
        """The same kind of distribution at other parameters."""
        return replace(self, params=params)  # type: ignore[type-var]

    @abstractmethod
    def log_kernel(self, y: ByRow) -> ByRow:
        """As in `Family`."""

    @abstractmethod
    def mean(self) -> ByRow: ...

    @abstractmethod
    def cdf(self, y: ByRow) -> ByRow: ...

    @abstractmethod
    def draw(self, key: Array, size: tuple[int, ...]) -> ByRow: ...

    def tails(self, y: ByRow) -> Tails:
        """As `Family._tails`."""
        lower = self.cdf(y)
        return Tails(lower, 1 - lower)

    def log_smooth(self, y: ByRow) -> ByRow:
        """As in `Family`."""
        return self.log_kernel(y)

    def given_earlier_rows(self) -> Distribution:
        """It differs only where the rows of a group share a random parameter."""
        return self

    def information(self) -> dict[str, ByRow]:
        """As in `Family`."""
        return {}

    def curvature_bounds(self, y: ByRow) -> dict[str, ByRow]:
        """As `Family._curvature_bound`."""
        return {}

    def working_information(self, name: str, score: ByRow, share: ByRow) -> ByRow:
        """What weights the rows of a scoring step: the information, or failing that the mean squared score."""
        information = self.information().get(name)
        return ratio(share @ score**2, share.sum()) if information is None else information


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parametric(Distribution):
    """A component whose parameters have one value at each row."""

    family: FamilyFunctions = field(metadata=STATIC)
    params: dict[str, ByRow]

    def log_kernel(self, y: ByRow) -> ByRow:
        return self.family.log_kernel(y, **self.params)

    def mean(self) -> ByRow:
        return self.family.expectation(**self.params)

    def cdf(self, y: ByRow) -> ByRow:
        return self.family.cdf(y, **self.params)

    def tails(self, y: ByRow) -> Tails:
        return self.family._tails(y, **self.params)

    def draw(self, key: Array, size: tuple[int, ...]) -> ByRow:
        return self.family.sample(key, size, **self.params)

    def log_smooth(self, y: ByRow) -> ByRow:
        return self.family.log_smooth(y, **self.params)

    def information(self) -> dict[str, ByRow]:
        return self.family.information(**self.params)

    def curvature_bounds(self, y: ByRow) -> dict[str, ByRow]:
        return self.family._curvature_bound(y, **self.params)
