"""Observations at a state, as terms and labels see them. `Evaluation` adds the model.

Observations lie on the first axis. They are rows, or the cells that rows were reduced to. When every grid point is
fitted on its own, a second axis runs over grid points, and the same code serves by broadcasting.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array

from semimix_jax.core.problem import Problem, State
from semimix_jax.numerics.arrays import ByRow, DesignMatrix
from semimix_jax.numerics.smoothing.smoother import Windows


@dataclass(frozen=True, kw_only=True)
class Observations(ABC):
    """They are prepared so that no log density meets a response outside its support.

    Attributes:
        frequency: The weight of each observation.
        responses: For each component, the response, or a harmless stand-in where it is impossible.
        offsets: For each component, the constant part of its log density; minus infinity where impossible.
        known: The known values, keyed like `Fit.params`.
        designs: As in `Rows`; likewise `groups` and `links`.
        windows: Each smoother laid over the observations, by its number.
        pointwise: The smoother whose grid points form the observations' second axis, if they have one.
    """

    problem: Problem
    frequency: ByRow
    responses: tuple[ByRow, ...] = ()
    offsets: tuple[ByRow, ...] = ()
    known: dict[str, ByRow]
    designs: tuple[DesignMatrix, ...] = ()
    groups: tuple[Array, ...] = ()
    links: Any = None
    windows: dict[int, Windows] = field(default_factory=dict)
    pointwise: int | None = None
    state: State = field(default_factory=dict)

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """Those of the components."""

    @property
    @abstractmethod
    def values(self) -> dict[str, Array]:
        """Every parameter at the observations, keyed like `Fit.params`."""

    @property
    @abstractmethod
    def weights(self) -> list[Array]:
        """Each component's weight at the observations. In a chain, that of the long run under the row's matrix."""

    @property
    @abstractmethod
    def log_densities(self) -> list[Array]:
        """That of each component."""


def weighted_sum(weights: Array, values: Array) -> Array:
    """Σ weight · value over observations, where one with no weight adds nothing even if its value is infinite."""
    return jnp.sum(weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values), axis=0)


def by_observation(rows: Observations) -> dict[str, Any]:
    """The fields that have a value for each observation, or one number for all."""
    names = ("frequency", "responses", "offsets", "known", "designs", "groups")
    return {name: getattr(rows, name) for name in names}
