"""The base class of the ways in which rows share a component."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Int

from semimix_jax.model.evaluation import Evaluation
from semimix_jax.numerics.arrays import ByRow

if TYPE_CHECKING:
    from semimix_jax.data.dataset import Dataset


class Posterior(NamedTuple):
    """The result of an E-step.

    Attributes:
        log_density: Each observation's, given the earlier ones that it shares a label or a chain with. Their
            weighted sum is the log-likelihood.
        memberships: For each component, each observation's posterior probability of it.
    """

    log_density: ByRow
    memberships: list[ByRow]


@dataclass(frozen=True)
class Labels(ABC):
    """Which rows share a component. It is static in compiled code, so what it knows of the rows goes in `encode`.

    Attributes:
        is_rowwise: Whether each row has a label of its own. Only then may rows be pooled, binned or sampled.
    """

    is_rowwise: ClassVar[bool] = False

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return ()

    def encode(self, dataset: Dataset) -> Int[np.ndarray, " rows"] | None:
        """What compiled code finds in `Rows.links`, such as each row's group."""
        return None

    def independent_units(self, dataset: Dataset) -> Int[np.ndarray, " rows"] | None:
        """Each row's unit for errors, folds and the bootstrap; None if it is the row itself."""
        return None

    @abstractmethod
    def posterior(self, evaluation: Evaluation) -> Posterior:
        """The E-step, from the evaluation's `log_densities` and `weights`."""

    def prior(self, evaluation: Evaluation) -> list[ByRow]:
        """For each component, each row's probability of it before any response is seen."""
        return evaluation.weights

    def draws(self, evaluation: Evaluation, frequency: ByRow) -> ByRow:
        """How many draws of a label each row stands for in the M-step of the weights, given its frequency."""
        return frequency

    @abstractmethod
    def sample(self, evaluation: Evaluation, key: Array) -> Int[Array, " rows"]:
        """A label for each row."""
