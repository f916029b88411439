"""Dealing out a mixing estimator's folds or visits again, under a trace, as a fresh compile would on the host.

The host shuffles the copies of the rows in use. For a traced response even their number is unknown, so NumPy's
shuffle is replayed here from the random words that it would draw.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.padding import pad_rows, padded_size
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.resampling import MOST_COPIES
from semimix_jax.model.problem import MixingSetup, Problem
from semimix_jax.numerics.arrays import AnyArray

_ROOM_IN_FOLDS = 4  # times the copies; room costs one longer shuffle here, but in a recursion a longer solve


class Dealer(eqx.Module):
    """What `bind` needs of the data and options that a program was compiled from.

    Attributes:
        ranks: Each row's place among the distinct values of all columns but the response.
        room: The most copies that can be dealt.
    """

    ranks: AnyArray
    room: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, dataset: Dataset, seed: int) -> "Dealer | None":
        """None if nothing was dealt by the rows' values. Clusters go to folds by their labels."""
        setup = problem.setup
        if not isinstance(setup, MixingSetup):
            return None
        if setup.visits is not None:
            room = len(setup.visits)
        elif setup.folds is not None and dataset.clusters is None:
            room = padded_size(min(_ROOM_IN_FOLDS * copies_at_most(dataset.case_weights), len(dataset) + MOST_COPIES))
        else:
            return None
        columns = np.nan_to_num(np.column_stack([np.zeros(len(dataset)), *dataset.columns.values()]))
        ranks = np.unique(columns, axis=0, return_inverse=True)[1].ravel()
        return cls(pad_rows(ranks, 0, np.int32), room, seed)

    def with_room_for(self, case_weights: np.ndarray) -> "Dealer":
        return replace(self, room=max(self.room, padded_size(copies_at_most(case_weights))))

    def deal(self, problem: Problem) -> Problem:
        rows, setup = jax.lax.stop_gradient(problem.rows), problem.mixing
        weights = jnp.where(jnp.isfinite(rows.weights), jnp.maximum(rows.weights, 0), 0)
        order, size = jnp.lexsort([rows.filled, self.ranks, weights == 0]), len(weights)
        # A recursion visits every part of a copy. Folds round, since a row split in two would predict itself.
        counts = self._copy_counts(weights, 0.5 if setup.visits is None else 0.0)
        copies = jnp.repeat(order, counts[order], total_repeat_length=self.room)
        copies = jnp.where(jnp.arange(self.room) < counts.sum(), copies, size).astype(jnp.int32)
        if setup.visits is not None:
            visits = shuffles(copies, counts.sum(), setup.visits.shape[1], self.seed).T
            return problem.with_setup(visits=visits, copies=jnp.maximum(counts, 1).astype(weights.dtype))
        assert setup.folds is not None
        folds = jnp.arange(self.room) % len(setup.folds)
        held = (
            jnp.zeros_like(setup.folds).at[folds, shuffles(copies, counts.sum(), 1, self.seed)[0]].add(1, mode="drop")
        )
        return problem.with_setup(folds=held / jnp.maximum(counts, 1))

    def _copy_counts(self, weights: Array, least_fraction: float) -> Array:
        """If there is no room for all, each row in use keeps one copy, and its share of the room that is left."""
        shrinkage, is_used = MOST_COPIES / jnp.maximum(weights.sum(), MOST_COPIES), weights > 0
        further = jnp.maximum(jnp.ceil(weights * shrinkage - least_fraction - 1e-9) - 1, 0)
        spare = self.room - is_used.sum()
        fitting = jnp.floor(further * (jnp.maximum(spare - 1, 0) / jnp.maximum(further.sum(), 1)))
        return (is_used + jnp.where(further.sum() <= spare, further, fitting)).astype(jnp.int32)


def copies_at_most(case_weights: np.ndarray) -> int:
    """How many copies the rows stand for if no response is missing."""
    return len(case_weights) + min(int(np.nansum(np.ceil(case_weights - 1).clip(0))), MOST_COPIES)


def shuffles(values: Array, count: Array, orders: int, seed: int) -> Array:
    """`orders` rows of `values`, whose first `count` are shuffled as by successive calls of a seeded `Generator`.

    That is Fisher and Yates's shuffle from the last place down. Each place is swapped with the next random word that,
    cut to as many bits as the place has, is no greater. Under 1.5 words are needed for a place on average.
    """
    words = np.random.default_rng(seed).integers(0, 2**32, orders * 2 * len(values) + 256, np.uint32)
    last = jnp.maximum(count - 1, 0).astype(jnp.uint32)

    def draw(carry: tuple[Array, Array], word: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        order, place = carry
        other = word & (jnp.uint32(2**32 - 1) >> jax.lax.clz(place | 1))
        is_taken = (other <= place) & (place > 0)
        is_finished = is_taken & (place == 1)
        slot = jnp.where(is_taken & (order < orders), order * len(values) + place, orders * len(values))
        return (order + is_finished, jnp.where(is_finished, last, place - is_taken)), (slot, other)

    slots, drawn = jax.lax.scan(draw, (jnp.uint32(0), last), jnp.asarray(words))[1]
    places, lanes = jnp.arange(len(values), dtype=jnp.uint32), jnp.arange(orders)
    others = jnp.tile(places, orders).at[slots].set(drawn, mode="drop").reshape(orders, -1)

    def swap(shuffled: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        pairs = jnp.stack([jnp.full_like(step[1], step[0]), step[1]])
        return shuffled.at[lanes, pairs].set(shuffled[lanes, pairs[::-1]]), None

    return jax.lax.scan(swap, jnp.tile(values, (orders, 1)), (places, others.T), reverse=True)[0]
