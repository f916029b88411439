"""What the first stage of inference gives, whichever way it is computed."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.core.unknown import Unknown
from semimix_jax.infer.gradients import Covariance
from semimix_jax.infer.jackknife import Jackknife
from semimix_jax.numerics.arrays import AnyArray, JacobianMatrix, StateChanges


class Solved(NamedTuple):
    """A program, and the state that solves it."""

    program: Program
    state: State


class Influences(ABC):
    """How the rows move the state of a fit, on the host or under a trace."""

    @abstractmethod
    def prepare(self, jackknife: Jackknife | None) -> None:
        """On the host, start compiling what the covariance needs, and with a `jackknife` what `left_out` does."""

    @property
    @abstractmethod
    def covariance(self) -> Covariance: ...

    @property
    @abstractmethod
    def divergent_directions(self) -> StateChanges:
        """In `relative_units`, the directions that no row fixes, perhaps among rows of zeros."""

    @abstractmethod
    def penalty_share(self, term: Unknown) -> StateChanges:
        """The factor of what the bias of a term's penalty adds to a sandwich: the influence of its prior."""

    @abstractmethod
    def influence(self, jacobian: JacobianMatrix) -> Float[np.ndarray, "rows values"]:
        """The derivative of some quantities in each row's case weight, on the host."""


def placed(vectors: AnyArray, positions: np.ndarray, size: int) -> AnyArray:
    """Vectors on the last axis as states. Entries with no position are dropped."""
    if np.array_equal(positions, np.arange(size)):
        return vectors
    sources = np.full(size + 1, -1)
    sources[positions] = np.arange(len(positions))
    return vectors[..., sources[:size]] * (sources[:size] >= 0)
