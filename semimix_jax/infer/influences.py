"""What the first stage of inference gives, whichever way it is computed."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from semimix_jax.compiler.program import Program
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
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


def can_move(structure: Structure, state: State) -> Bool[np.ndarray, " entries"]:
    """Which entries of the state are not the baseline component's part of a term, which is always 0.

    Nor do the spreads of penalties move, since errors are taken at the fitted smoothness.
    """
    masks = {u.name: np.ones(np.shape(state[u.name]), bool) for u in structure.formulas if u.has_baseline and u.base}
    for mask in masks.values():
        mask[0] = False
    masks |= {unknown.name: np.array(False) for unknown in structure.of_priors}
    return np.asarray(Layout.of_state(state).filled(masks, True))


def joint_state(fits: tuple[Solved, ...]) -> Array:
    """The states of several fits to the same rows, side by side."""
    return jnp.concatenate([Layout.of_state(state).flatten(state) for _, state in fits])


def joint_fixed_point(fits: tuple[Solved, ...], vector: Array, frequency: AnyArray) -> Array:
    """M(θ; w) on a `joint_state`. The entries of priors stay as they are."""
    moved = []
    for (program, state), entries in zip(fits, jnp.split(vector, len(fits))):
        layout, estimator = Layout.of_state(state), program.estimator.for_passes
        held = {entry.name: state[entry.name] for entry in estimator.structure.of_priors}
        image = estimator.fixed_point(program.problem.with_rows(frequency=frequency), layout.unflatten(entries) | held)
        moved.append(layout.flatten(image | held))
    return jnp.concatenate(moved)
