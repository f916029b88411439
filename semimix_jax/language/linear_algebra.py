"""Small linear systems and factorisations that are safe under `vmap`.

On a CPU, jaxlib 0.10 splits a large batch of LAPACK calls over its thread pool and then waits inside that pool. With
as many such batches in flight as threads, it never returns. So LAPACK is given one matrix at a time.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from semimix_jax.language.numerics import tiny

_LARGEST_UNROLLED_SYSTEM = 3

_Function = TypeVar("_Function", bound=Callable[..., Any])


def one_at_a_time(function: _Function) -> _Function:
    """Make `vmap` loop over a function of arrays on a CPU. Other platforms, and derivatives, are left as they are."""

    @jax.custom_jvp
    @functools.wraps(function)
    def guarded(*arrays: Array) -> Any:
        return jax.lax.platform_dependent(*arrays, cpu=sequential_vmap(function), default=function)

    guarded.defjvp(lambda arrays, tangents: jax.jvp(function, arrays, tangents))
    return guarded  # type: ignore[return-value]


@one_at_a_time
def solve(matrix: Array, right: Array) -> Array:
    return jnp.linalg.solve(matrix, right)


@one_at_a_time
def eigh(matrix: Array) -> tuple[Array, Array]:
    eigenvalues, vectors = jnp.linalg.eigh(matrix)
    return eigenvalues, vectors


@one_at_a_time
def inverse_cholesky(matrix: Array) -> Array:
    return jnp.linalg.inv(jnp.linalg.cholesky(matrix))


@one_at_a_time
def solve_positive(matrix: Array, right: Array) -> Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), right)


def solve_normal_equations(gram: Array, moment: Array) -> Array:
    """Solve gram · β = moment for shapes (p, p, *sites) and (p, *sites).

    A ridge at rounding level keeps β finite where a window holds too few rows.
    """
    size = moment.shape[0]
    ridge = 8 * jnp.finfo(gram.dtype).eps * sum(gram[i, i] for i in range(size)) / size + tiny(gram)
    if size > _LARGEST_UNROLLED_SYSTEM:
        ridged = gram + ridge * jnp.eye(size).reshape(size, size, *(1,) * ridge.ndim)
        return _eliminate(ridged, moment, ridge) if ridge.ndim else solve(ridged, moment)
    # Elimination written out fuses into one loop over sites, far cheaper than a LAPACK call for each.
    rows = [[gram[i, j] + ridge * (i == j) for j in range(size)] + [moment[i]] for i in range(size)]
    for i in range(size):
        pivot = jnp.maximum(rows[i][i], ridge)
        rows[i] = [entry / pivot for entry in rows[i]]
        for k in range(size):
            if k != i:
                rows[k] = [entry - rows[k][i] * above for entry, above in zip(rows[k], rows[i])]
    return jnp.stack([row[-1] for row in rows])


def _eliminate(gram: Array, moment: Array, least_pivot: Array) -> Array:
    """Gauss–Jordan elimination at all sites at once."""

    def clear_column(i: Array, system: Array) -> Array:
        row = system[i] / jnp.maximum(system[i, i], least_pivot)
        return (system - system[:, i, None] * row).at[i].set(row)

    return jax.lax.fori_loop(0, len(gram), clear_column, jnp.concatenate([gram, moment[:, None]], axis=1))[:, -1]
