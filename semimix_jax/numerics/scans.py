"""A recursion over n steps in loops of about √n, by a blocked scan.

The steps are cut into blocks, which run side by side. A first loop finds what each block does to any carry, a second
passes the carry from block to block, and a third runs every block from its own first carry.

That is more arithmetic than one long loop, but it fills a processor's vectors or a GPU's threads. And a compiled loop
can cost microseconds a turn, however little it computes.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PyTree

from semimix_jax.numerics.policy import policy


class Passage(NamedTuple):
    """How to sum up what a stretch of steps does to a carry.

    Attributes:
        empty: The summary of no steps.
        extended: From a summary and the next step, the summary with that step.
        crossed: From a carry and one block's summary, the carry after the block.
    """

    empty: PyTree
    extended: Callable[[PyTree, PyTree], PyTree]
    crossed: Callable[[PyTree, PyTree], PyTree]


def blocked_scan(
    advance: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    first: PyTree,
    steps: PyTree,
    passage: Passage,
    *,
    reverse: bool = False,
) -> PyTree:
    """The outputs of `lax.scan(advance, first, steps)`, where steps and outputs have the steps on their last axis.

    `advance` and `passage.extended` must allow a further last axis of blocks. The number of steps should have a large
    power of two as a factor, as padded rows do.
    """
    count = jax.tree.leaves(steps)[0].shape[-1]
    # With a power of two of blocks, a block's outputs would lie a multiple of a page apart, and crowd the cache.
    blocks = count // math.gcd(count, 1 << count.bit_length() // 2)
    scan, advance = functools.partial(jax.lax.scan, reverse=reverse), jax.checkpoint(advance)  # to keep only carries
    if count <= policy().longest_loop:
        return _last(scan(advance, first, _first(steps))[1])

    def cut(by_step: Array) -> Array:
        return jnp.moveaxis(by_step.reshape(*by_step.shape[:-1], blocks, -1), -1, 0)

    def joined(by_block: Array) -> Array:
        return jnp.moveaxis(by_block, 0, -1).reshape(*by_block.shape[1:-1], count)

    steps, extended = jax.tree.map(cut, steps), jax.checkpoint(passage.extended)
    empty = jax.tree.map(lambda own: jnp.broadcast_to(own[..., None], (*own.shape, blocks)), passage.empty)
    summaries, _ = scan(lambda summary, step: (extended(summary, step), None), empty, steps)
    _, firsts = scan(lambda carry, summary: (passage.crossed(carry, summary), carry), first, _first(summaries))
    _, outputs = scan(advance, _last(firsts), steps)
    return jax.tree.map(joined, outputs)


def affine_scan(
    matrices: Float[Array, "after before steps"], offsets: Float[Array, "after steps"]
) -> Float[Array, "before steps"]:
    """The x before each step of x ← matrix · x + offset, from 0. A stretch of steps is one such map."""

    def mapped(x: Array, step: tuple[Array, Array]) -> Array:
        matrix, offset = step
        return functools.reduce(jnp.add, [matrix[:, k] * x[k] for k in range(len(x))]) + offset

    def extended(stretch: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.sum(step[0][:, :, None] * stretch[0], axis=1), mapped(stretch[1], step)

    zeros = jnp.zeros(len(offsets), offsets.dtype)
    passage = Passage((jnp.diag(zeros + 1), zeros), extended, mapped)
    return blocked_scan(lambda x, step: (mapped(x, step), x), zeros, (matrices, offsets), passage)


def walk(successors: Int[Array, "places steps"], *, reverse: bool = False) -> Int[Array, " steps"]:
    """The place after each step, from place 0. Each step has a successor for every place."""

    def moved(places: Array, successors: Array) -> Array:
        return functools.reduce(jnp.add, ((places == k) * successor for k, successor in enumerate(successors)))

    successors = successors.astype(jnp.int32)
    passage = Passage(jnp.arange(len(successors), dtype=jnp.int32), moved, moved)
    return blocked_scan(lambda *both: (moved(*both),) * 2, jnp.int32(0), successors, passage, reverse=reverse)


def _first(arrays: PyTree) -> PyTree:
    """With the last axis first."""
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), arrays)


def _last(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), arrays)
