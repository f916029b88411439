"""Small linear systems and factorisations that are safe under `vmap`, and whose derivatives are too.

On a CPU, jaxlib 0.10 splits a large batch of LAPACK calls over its thread pool and then waits inside that pool. With
as many such batches in flight as threads, it never returns. So LAPACK is given one matrix at a time.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.safe import namespace, tiny
from semimix_jax.numerics.settings import within_settings

_LARGEST_UNROLLED_SYSTEM = 3  # written out, elimination fuses into one kernel
_LARGEST_ELIMINATED_SYSTEM = 32  # beyond this LAPACK is faster, even one matrix at a time

_Result = TypeVar("_Result")
_Matrix = TypeVar("_Matrix", np.ndarray, Array)  # results are of the same library


def _one_at_a_time(function: Callable[..., _Result], *arrays: AnyArray) -> _Result:
    """Call `function` so that `vmap` loops over it on a CPU. It is not differentiated."""
    return jax.lax.platform_dependent(*jax.lax.stop_gradient(arrays), cpu=sequential_vmap(function), default=function)


def invert(matrix: AnyArray) -> Any:
    """The inverse, on the host or under a trace, with no derivative."""
    if not isinstance(matrix, Array):
        return np.linalg.inv(matrix)
    return _one_at_a_time(jnp.linalg.inv, matrix)


def invert_definite(matrix: AnyArray) -> Any:
    """The inverse of a positive definite matrix, or else NaN; on the host or under a trace, with its derivatives."""
    return _by_cholesky(matrix) if isinstance(matrix, Array) else (root := whitening(matrix)).T @ root


def whitening(matrix: AnyArray) -> Any:
    """Likewise the inverse of its Cholesky factor, with no derivative."""
    if isinstance(matrix, Array):
        return _one_at_a_time(_whitening, matrix)
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)
    return np.linalg.inv(root / np.diag(root)[:, None]) / np.diag(root)


@jax.jit  # in one loop body with an empty array, jaxlib 0.12 loses the signature of a call to LAPACK
def _whitening(matrix: Array) -> Array:
    root = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(root, jnp.eye(len(root), dtype=root.dtype), left_side=True, lower=True)


@jax.custom_jvp
def _by_cholesky(matrix: Array) -> Array:
    root = whitening(matrix)
    return root.T @ root


@_by_cholesky.defjvp
@within_settings
def _change_of_inverse(matrix: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    inverse = _by_cholesky(*matrix)
    return inverse, -inverse @ change[0] @ inverse


def svd(matrix: AnyArray) -> tuple[AnyArray, ...]:
    """As `invert`, for the singular value decomposition."""
    if not isinstance(matrix, Array):
        return np.linalg.svd(matrix)
    return _one_at_a_time(lambda a: tuple(jnp.linalg.svd(a)), matrix)


def solve(matrix: Array, right: Array) -> Array:
    """Solve a general system, whose inverse then serves every right-hand side of a derivative."""
    inverse = _one_at_a_time(jnp.linalg.inv, matrix)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, right, lambda _, b: inverse @ b, lambda _, b: inverse.T @ b
    )


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system, with no derivative."""
    return _one_at_a_time(lambda a, b: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(a), b), matrix, right)


def eigh(matrix: _Matrix) -> tuple[_Matrix, ...]:
    """Eigenvalues in rising order and their vectors, with no derivative."""
    if not isinstance(matrix, Array):
        return np.linalg.eigh(matrix)
    return _one_at_a_time(lambda a: tuple(jnp.linalg.eigh(a)), matrix)


def leading_eigenvector(matrix: Array) -> Array:
    """The vector of a symmetric matrix's greatest eigenvalue, with its first derivative."""
    values, vectors = eigh(matrix)
    lead, others = vectors[:, -1], vectors[:, :-1]
    change = matrix - jax.lax.stop_gradient(matrix)
    return lead + others @ (lead @ change @ others / (values[-1] - values[:-1] + tiny(values)))


def inverse_cholesky(matrix: Array) -> Array:
    """The lower triangular W with W · matrix · Wᵀ = I, with its first derivative."""
    root = whitening(matrix)
    change = root @ (matrix - jax.lax.stop_gradient(matrix)) @ root.T
    return root - (jnp.tril(change) - jnp.diag(jnp.diag(change)) / 2) @ root


def solve_normal_equations(gram: Array, moment: Array) -> Array:
    """Solve gram · β = moment for shapes (p, p, *sites) and (p, *sites).

    A ridge at rounding level keeps β finite where a window holds too few rows.
    """
    size = moment.shape[0]
    ridge = 8 * jnp.finfo(gram.dtype).eps * jnp.trace(gram) / size + tiny(gram)
    identity = jnp.eye(size, dtype=bool).reshape(size, size, *(1,) * ridge.ndim)
    gram += identity * ridge
    if size > _LARGEST_ELIMINATED_SYSTEM and not ridge.ndim:
        return solve(gram, moment)
    return _eliminated(gram, moment, ridge)


@jax.custom_jvp
def _eliminated(gram: Array, moment: Array, ridge: Array) -> Array:
    return eliminate(gram, moment[:, None], ridge)[:, 0]


@_eliminated.defjvp
@within_settings
def _change_of_solution(system: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    """By the inverse, which is far less to compile than the derivative of each step of the elimination."""
    (gram, moment, ridge), size = system, len(system[0])
    identity = jnp.broadcast_to(np.eye(size).reshape(size, size, *(1,) * ridge.ndim), gram.shape)
    solved = eliminate(gram, jnp.concatenate([moment[:, None], identity], axis=1), ridge)
    solution, inverse = solved[:, 0], solved[:, 1:]
    return solution, jnp.sum(inverse * (changes[1] - jnp.sum(changes[0] * solution, axis=1)), axis=1)


def invert_positive(gram: Array) -> Array:
    """The inverse of a Gram matrix, with a ridge that keeps rounding in its flat directions out of the others."""
    size, identity = len(gram), jnp.eye(len(gram))
    ridge = float(jnp.finfo(gram.dtype).eps) ** (2 / 3) * jnp.trace(gram) / size + tiny(gram)
    gram += ridge * identity
    return invert(gram) if size > _LARGEST_ELIMINATED_SYSTEM else eliminate(gram, identity, ridge)


def eliminate(matrix: Array, right: Array, least_pivot: Array | None = None) -> Array:
    """Gauss–Jordan elimination with no exchanges, at all sites: shapes (p, p, *sites) and (p, k, *sites).

    It works on the host and under a trace.
    """
    xp, size = namespace(matrix, right), len(matrix)
    identity = xp.eye(size, dtype=bool).reshape(size, size, *(1,) * (matrix.ndim - 2))

    def clear_column(i: int | Array, system: Array) -> Array:
        row = system[i] / (system[i, i] if least_pivot is None else xp.maximum(system[i, i], least_pivot))
        return xp.where(identity[i][:, None], row, system - system[:, i, None] * row)

    system = xp.concatenate([matrix, right], axis=1)
    if size > _LARGEST_UNROLLED_SYSTEM and xp is jnp:
        return jax.lax.fori_loop(0, size, clear_column, system)[:, size:]
    for i in range(size):
        system = clear_column(i, system)
    return system[:, size:]
