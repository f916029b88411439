"""The delta method: how a quantity moves with the state, and how much the state varies.

The host holds both as matrices, since a fit is asked many questions. A batch asks one, so it pushes each case's
influence through the quantity and adds up the squares.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.compiler.program import Program
from semimix_jax.inference.quantities import Quantity, linearise
from semimix_jax.model.layout import Layout
from semimix_jax.model.problem import State
from semimix_jax.numerics.arrays import (
    JacobianMatrix,
    Scalar,
    StateChanges,
    StateMask,
    StateMatrix,
    StateVector,
    ValueMask,
    Values,
)
from semimix_jax.numerics.safe import is_traced
from semimix_jax.smoothing.smoother import Windows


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

    def depends_on(self, entries: StateMask) -> ValueMask:
        return np.asarray(np.any(self._matrix[:, entries] != 0, axis=1))

    def extrapolated(self, other: Self, factor: Scalar) -> Self:
        return type(self)(np.hstack([(1 - factor) * self._matrix, factor * other._matrix]))

    def in_one_state(self, size: int) -> Self:
        return self if self._matrix.shape[1] == size else type(self)(self._matrix[:, :size] + self._matrix[:, size:])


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


class Dense(NamedTuple):
    """The matrix itself, on the host."""

    matrix: StateMatrix

    def variances(self, gradient: Gradient) -> Values:
        return np.einsum("ij,ij->i", gradient.matrix @ self.matrix, gradient.matrix)


class Factored(NamedTuple):
    """Changes whose outer products add up to the covariance."""

    changes: StateChanges

    def variances(self, gradient: Gradient) -> Values:
        return gradient(self.changes).T ** 2 @ jnp.ones(len(self.changes))


class Marginal(NamedTuple):
    """The entries' own variances. They serve only for values that each rescale one entry."""

    diagonal: StateVector

    def variances(self, gradient: Gradient) -> Values:
        return gradient(jnp.sqrt(jnp.maximum(self.diagonal, 0))[None])[0] ** 2


def covariance_from(changes: StateChanges) -> Covariance:
    """The sum of their outer products, in the form that suits the host or a trace."""
    return Factored(changes) if is_traced(changes) else Dense(changes.T @ changes)


def matrix_of(covariance: Covariance) -> StateMatrix:
    if isinstance(covariance, Factored):
        return covariance.changes.T @ covariance.changes
    return cast(Dense, covariance).matrix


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
            value, jacobian = linearise(self.quantity, self.rows, state)
            return Linearisation(value[: self.length], Jacobian(jacobian[: self.length]), self)
        layout = Layout.of_state(state)
        value, push = jax.linearize(lambda x: self.quantity(self.rows, layout.unflatten(x)), layout.flatten(state))
        if self.is_banded:
            return Linearisation(value, _banded(push, self.rows.evaluate(state).windows[0], layout.size), self)
        # Or what the derivative keeps would be computed again for every change.
        return Linearisation(value, Tangent(jax.vmap(jax.lax.optimization_barrier(push)), layout.size), self)


def _banded(push: Callable[[Array], Array], windows: Windows, size: int) -> Tangent:
    """A value lies between two grid points, so a few pushes give all its derivatives."""
    colours, touched = windows.colouring()
    lines, points = size // colours.shape[1], colours.shape[1]
    slopes = jax.lax.optimization_barrier(jax.vmap(push)(jnp.asarray(np.kron(np.eye(lines), colours))))
    entries = (points * np.arange(lines)[:, None, None] + touched).reshape(slopes.shape)

    def along(changes: Array) -> Array:
        """`Sitewise` lays each entry's changes side by side in memory, so they are read whole."""
        terms = (slope[:, None] * changes.T.at[at].get(mode="promise_in_bounds") for slope, at in zip(slopes, entries))
        return jax.lax.optimization_barrier(functools.reduce(jnp.add, terms)).T

    return Tangent(along, size)


class Linearisation(NamedTuple):
    """A quantity at the estimate, and its gradient. With a `target` it can be taken at another fit too."""

    value: Values
    gradient: Gradient
    target: Target | None = None
