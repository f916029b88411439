"""The delta method: how a quantity moves with the state, and how much the state varies.

The host holds both as matrices, since a fit is asked many questions. A batch asks one, so it pushes each case's
influence through the quantity and adds up the squares.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.compiler.program import Program
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.infer.quantities import Quantity, linearise
from semimix_jax.methods.kernels.windows import banded_gradient
from semimix_jax.methods.penalised.levels import linearise_beside_effects
from semimix_jax.numerics.arrays import (
    AnyArray,
    JacobianMatrix,
    Scalar,
    StateChanges,
    StateMask,
    StateMatrix,
    StateVector,
    ValueMask,
    Values,
)
from semimix_jax.numerics.safe import is_traced, namespace

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Gradient(ABC):
    """The linear map from changes of a state, or of two side by side, to those of a quantity."""

    @abstractmethod
    def __call__(self, changes: StateChanges) -> Float[Array, "changes values"]: ...

    @property
    @abstractmethod
    def matrix(self) -> JacobianMatrix: ...

    @abstractmethod
    def depends_on(self, entries: StateMask) -> ValueMask:
        """Which values move with any of these entries."""

    def squares(self, weights: StateVector) -> Values:
        """For each value, a weighted sum of its squared derivatives."""
        return self.matrix**2 @ weights

    @abstractmethod
    def extrapolated(self, other: Self, factor: Scalar) -> Self:
        """That of this + factor · (other − this), in both states."""

    @abstractmethod
    def in_one_state(self, size: int) -> Self:
        """If it is in two states of this size, that for a change made to both."""


class Jacobian(Gradient):
    """On the host."""

    def __init__(self, matrix: JacobianMatrix) -> None:
        self._matrix = np.asarray(matrix)

    def __call__(self, changes: StateChanges) -> Float[Array, "changes values"]:
        with np.errstate(all="ignore"):
            return cast(Array, changes @ self._matrix.T)

    @property
    def matrix(self) -> Float[np.ndarray, "values entries"]:
        return self._matrix

    @property
    def is_missing(self) -> ValueMask:
        """Which values are NaN, and so have no derivatives."""
        return np.isnan(self._matrix).any(axis=1)

    def with_missing(self, is_missing: ValueMask) -> Jacobian:
        return Jacobian(np.where(is_missing[:, None], np.nan, self.matrix)) if is_missing.any() else self

    def take(self, values: np.ndarray | slice) -> Self:
        return type(self)(self._matrix[values])

    def depends_on(self, entries: StateMask) -> ValueMask:
        return np.asarray(np.any(self._matrix[:, entries] != 0, axis=1))

    def extrapolated(self, other: Self, factor: Scalar) -> Self:
        return cast(Self, Jacobian(np.hstack([(1 - factor) * self.matrix, factor * other.matrix])))

    def in_one_state(self, size: int) -> Self:
        return self if self._matrix.shape[1] == size else type(self)(self._matrix[:, :size] + self._matrix[:, size:])


class SparseJacobian(Jacobian):
    """On the host, where each value moves with few of very many effects."""

    def __init__(self, matrix: sparray) -> None:
        self.sparse = self._matrix = matrix.tocsr()

    def __call__(self, changes: StateChanges) -> Float[Array, "changes values"]:
        return cast(Array, (self.sparse @ changes.T).T)

    @property
    def matrix(self) -> Float[np.ndarray, "values entries"]:
        return self.sparse.toarray()

    @property
    def is_missing(self) -> ValueMask:
        return np.isnan(self.sparse.sum(axis=1))

    def depends_on(self, entries: StateMask) -> ValueMask:
        return self.squares(1.0 * entries) != 0

    def squares(self, weights: StateVector) -> Values:
        return self.sparse**2 @ weights


def jacobian_from(matrix: np.ndarray | sparray) -> Jacobian:
    return Jacobian(matrix) if isinstance(matrix, np.ndarray | Array) else SparseJacobian(matrix)


def stacked(parts: Sequence[Gradient]) -> Jacobian:
    """The Jacobian of all their values."""
    if not isinstance(parts[0], SparseJacobian):
        return Jacobian(np.concatenate([part.matrix for part in parts]))
    from scipy.sparse import vstack

    return SparseJacobian(vstack([cast(SparseJacobian, part).sparse for part in parts]))


def jacobian_of_entries(entries: Int[np.ndarray, " values"], size: int) -> SparseJacobian:
    from scipy.sparse import eye_array

    return SparseJacobian(eye_array(size, format="csr")[entries])


class Tangent(Gradient):
    """Under a trace."""

    def __init__(self, push: Callable[[Array], Array], size: int) -> None:
        self._push, self._size = push, size

    def __call__(self, changes: StateChanges) -> Float[Array, "changes values"]:
        return self._push(jnp.asarray(changes))

    @cached_property
    def matrix(self) -> JacobianMatrix:
        return self(jnp.eye(self._size)).T

    def depends_on(self, entries: StateMask) -> ValueMask:
        steps = 2 + np.cos(np.arange(self._size))  # irregular, so that none cancel
        return self((entries * steps)[None])[0] != 0

    def extrapolated(self, other: Self, factor: Scalar) -> Self:
        def push(changes: Array) -> Array:
            own = self(changes[:, : self._size])
            return own + factor * (other(changes[:, self._size :]) - own)

        return type(self)(push, 2 * self._size)

    def in_one_state(self, size: int) -> Self:
        return self if self._size == size else type(self)(lambda changes: self(jnp.tile(changes, 2)), size)


class Covariance(Protocol):
    """That of a state, or of two side by side."""

    def variances(self, gradient: Gradient) -> Values: ...

    def between(self, gradient: Gradient) -> Float[AnyArray, "values values"]:
        """That of all pairs of values, on the host."""


class Dense(NamedTuple):
    """The matrix itself, on the host."""

    matrix: StateMatrix

    def variances(self, gradient: Gradient) -> Values:
        return np.einsum("ij,ij->i", gradient.matrix @ self.matrix, gradient.matrix)

    def between(self, gradient: Gradient) -> Float[AnyArray, "values values"]:
        return gradient.matrix @ self.matrix @ gradient.matrix.T


class Factored(NamedTuple):
    """Changes whose outer products add up to the covariance."""

    changes: StateChanges

    def variances(self, gradient: Gradient) -> Values:
        moves = gradient(self.changes)
        return moves.T**2 @ namespace(moves).ones(len(self.changes))

    def between(self, gradient: Gradient) -> Float[AnyArray, "values values"]:
        moves = gradient(self.changes)
        return moves.T @ moves


class LevelBlocks(NamedTuple):
    """A covariance that is `dense`, with more within each level of a grouping, whose effects lie at `positions`."""

    dense: Factored
    blocks: Float[AnyArray, "effects effects levels"]
    positions: Int[np.ndarray, "effects levels"]

    def variances(self, gradient: Gradient) -> Values:
        of_dense = self.dense.variances(gradient)
        if not isinstance(gradient, SparseJacobian):
            slopes = gradient.matrix[:, self.positions]
            return of_dense + namespace(slopes).einsum("vel,efl,vfl->v", slopes, self.blocks, slopes)
        each = [gradient.sparse[:, own] for own in self.positions]
        return sum(((each[e] * each[f]) @ self.blocks[e, f] for e, f in np.ndindex(self.blocks.shape[:2])), of_dense)

    def between(self, gradient: Gradient) -> Float[AnyArray, "values values"]:
        slopes = gradient.matrix[:, self.positions]
        within_levels = np.tensordot(np.einsum("vel,efl->vfl", slopes, self.blocks), slopes, ((1, 2), (1, 2)))
        return self.dense.between(gradient) + within_levels


class Marginal(NamedTuple):
    """The entries' own variances. They serve only for values that each rescale one entry."""

    diagonal: StateVector

    def variances(self, gradient: Gradient) -> Values:
        return gradient(jnp.sqrt(jnp.maximum(self.diagonal, 0))[None])[0] ** 2

    def between(self, gradient: Gradient) -> Float[AnyArray, "values values"]:
        raise NotImplementedError


def covariance_from(changes: StateChanges) -> Covariance:
    """The sum of their outer products, in the form that suits the host or a trace."""
    return Factored(changes) if is_traced(changes) else Dense(changes.T @ changes)


def matrix_of(covariance: Covariance) -> StateMatrix:
    if isinstance(covariance, Factored):
        return covariance.changes.T @ covariance.changes
    return cast(Dense, covariance).matrix


class Linearisable(Protocol):
    """Some values that can be taken, with their gradient, at any state."""

    def linearised(self, state: State) -> Linearisation: ...


class Target(NamedTuple):
    """The first `length` values of a quantity, on the rows of a program.

    Attributes:
        is_banded: Whether every unknown is a curve on one grid, and each value reads them at its own row alone.
    """

    quantity: Quantity
    rows: Program
    length: int | None = None
    is_banded: bool = False

    def linearised(self, state: State) -> Linearisation:
        if not is_traced(*state.values()):
            arguments = self.quantity, self.rows, state
            value, jacobian = linearise_beside_effects(*arguments) or linearise(*arguments, False)
            return Linearisation(value[: self.length], jacobian_from(jacobian[: self.length]), self)
        layout = Layout.of_state(state)
        value, push = jax.linearize(lambda x: self.quantity(self.rows, layout.unflatten(x)), layout.flatten(state))
        if self.is_banded:
            return Linearisation(value, Tangent(banded_gradient(push, self.rows, state), layout.size), self)
        # Or what the derivative keeps would be computed again for every change.
        return Linearisation(value, Tangent(jax.vmap(jax.lax.optimization_barrier(push)), layout.size), self)


class Linearisation(NamedTuple):
    """A quantity at the estimate, and its gradient. With a `target` it can be taken at another fit too."""

    value: Values
    gradient: Gradient
    target: Linearisable | None = None
