"""Totals over many rows, taken in blocks that stay in the cache."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from semimix_jax.numerics.policy import policy


def rows_at_once(count: int, columns: int) -> int:
    """The size of the equal blocks in which to take some padded rows."""
    most = 1 << max(policy().cells // columns, policy().rows).bit_length() - 1
    size = math.gcd(count, most)
    return count if count <= 4 * most or size < policy().rows // 4 else size


def total_in_blocks(function: Callable[[PyTree], PyTree], by_row: PyTree, count: int, columns: int) -> PyTree:
    """The sum of a function of each block. Arrays have `count` rows on their last axis, and numbers serve all rows."""
    if (size := rows_at_once(count, columns)) == count:
        return function(by_row)

    @jax.jit
    def of_block(by_row: PyTree, number: Array) -> PyTree:
        def part(values: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(values, number * size, size, -1) if jnp.ndim(values) else values

        return function(jax.tree.map(part, by_row))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, by_row, jnp.int32(0)))
    numbers = jnp.arange(count // size, dtype=jnp.int32)
    return jax.lax.scan(lambda total, k: (jax.tree.map(jnp.add, total, of_block(by_row, k)), None), zeros, numbers)[0]


def divisor_within(count: int, most: int) -> int:
    """The size of the largest equal blocks of so many things. A last, smaller one would be compiled apart."""
    return max(size for size in range(1, max(min(count, most), 1) + 1) if count % size == 0)
