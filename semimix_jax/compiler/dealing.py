"""The canonical order of the rows, and their folds or visits, under a trace: as one fit gets them on the host.

Those come from shuffles of the copies of the rows in use. A batch counts each series' copies, and draws its shuffles on
the host. Within `bind` even the count is unknown, so NumPy's shuffle is replayed from the words that it would draw.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.core.problem import MixingSetup, Problem, Rows
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.resampling import MOST_COPIES, covariate_ranks
from semimix_jax.numerics.arrays import AnyArray, ByRow
from semimix_jax.numerics.padding import pad_rows, padded_size
from semimix_jax.numerics.safe import carried

ORDERS = 25  # of the rows in a predictive recursion; more change the average little
_ROOM_IN_FOLDS = 4  # times the copies; room costs one longer shuffle here, but in a recursion a longer solve


class Dealer(eqx.Module):
    """What a trace needs of the data that a program was planned on.

    Attributes:
        ranks: Each row's place among the distinct values of all columns but the response.
        room: The most copies that can be dealt.
        orders: How many shuffles the estimator itself deals by. Clusters go to folds by their labels, and need none.
        seed: That of a replayed shuffle.
    """

    ranks: AnyArray
    room: int = eqx.field(static=True)
    orders: int = eqx.field(static=True)
    seed: int = eqx.field(static=True, default=0)

    @classmethod
    def of(cls, problem: Problem, dataset: Dataset) -> "Dealer":
        setup, orders = problem.setup, 0
        if isinstance(setup, MixingSetup):
            orders = ORDERS if setup.visits is not None else int(setup.folds is not None and dataset.clusters is None)
        return cls(pad_rows(covariate_ranks(dataset), 0), padded_size(copies_at_most(dataset.case_weights)), orders)

    def for_binding(self, seed: int) -> "Dealer":
        """With room for heavier case weights, where that is cheap."""
        spare = padded_size(min(_ROOM_IN_FOLDS * self.room, len(self.ranks) + MOST_COPIES))
        return replace(self, room={0: 0, 1: spare}.get(self.orders, self.room), seed=seed * bool(self.orders))

    def with_room_for(self, case_weights: np.ndarray) -> "Dealer":
        return replace(self, room=max(self.room, padded_size(copies_at_most(case_weights)))) if self.orders else self

    def order(self, rows: Rows) -> Int[Array, " rows"]:
        """The rows by their values and then their weights, with the unused ones last."""
        rows = jax.lax.stop_gradient(rows)
        return jnp.lexsort([rows.weights, rows.filled, jnp.where(rows.weights > 0, self.ranks, len(self.ranks))])

    def deal(self, problem: Problem, shuffled: Int[AnyArray, "orders copies"] | None = None) -> Problem:
        """The problem with a mixing estimator's visits or folds."""
        setup, counts = problem.mixing, self.copy_counts(problem)
        if shuffled is None:
            shuffled = shuffles(jnp.arange(self.room), counts.sum(), self.orders, self.seed)
        if setup.visits is not None:
            visits = self._copies(problem.rows, counts)[shuffled].T
            return problem.with_setup(visits=visits, copies=jnp.maximum(counts, 1).astype(float))
        assert setup.folds is not None
        return problem.with_setup(folds=self.fold_shares(problem, shuffled[0], len(setup.folds)))

    def fold_shares(
        self, problem: Problem, shuffled: Int[AnyArray, " copies"], folds: int, along: ByRow | None = None
    ) -> Float[Array, "folds rows"]:
        """As `data.resampling.fold_shares`."""
        counts = self.copy_counts(problem)
        rows = self._copies(problem.rows, counts)[shuffled]
        if along is not None:
            rows = rows[jnp.argsort(jnp.append(along, jnp.inf)[rows], stable=True)]
        held = jnp.zeros((folds, len(counts))).at[jnp.arange(self.room) % folds, rows].add(1, mode="drop")
        return held / jnp.maximum(counts, 1)

    def copy_counts(self, problem: Problem) -> Int[Array, " rows"]:
        """A recursion visits every part of a copy. Folds round, since a row split in two would predict itself.

        If there is no room for all, each row in use keeps one copy, and its share of the room that is left.
        """
        weights, least_fraction = jax.lax.stop_gradient(problem.rows.weights), 0.0 if self.orders == ORDERS else 0.5
        weights = jnp.where(jnp.isfinite(weights), jnp.maximum(weights, 0), 0)
        shrinkage, is_used = MOST_COPIES / jnp.maximum(weights.sum(), MOST_COPIES), weights > 0
        further = jnp.maximum(jnp.ceil(weights * shrinkage - least_fraction - 1e-9) - 1, 0)
        spare = self.room - is_used.sum()
        fitting = jnp.floor(further * (jnp.maximum(spare - 1, 0) / jnp.maximum(further.sum(), 1)))
        return (is_used + jnp.where(further.sum() <= spare, further, fitting)).astype(jnp.int32)

    def _copies(self, rows: Rows, counts: Array) -> Int[Array, " copies"]:
        """The row behind each, in canonical order. Spare places have the number after the last row's."""
        order = self.order(rows)
        copies = jnp.repeat(order, counts[order], total_repeat_length=self.room)
        return jnp.where(jnp.arange(self.room) < counts.sum(), copies, len(counts)).astype(jnp.int32)


def copies_at_most(case_weights: np.ndarray) -> int:
    """How many copies the rows of any series stand for if no response is missing."""
    further = np.nansum(np.ceil(case_weights - 1).clip(0), axis=-1).max()
    return case_weights.shape[-1] + min(int(further), MOST_COPIES)


def drawn_shuffles(count: int, orders: int, seed: int, room: int) -> Int[np.ndarray, "orders copies"]:
    """Successive permutations of the first `count` places. The others stay where they are."""
    random, places = np.random.default_rng(seed), np.arange(room) + np.zeros((orders, 1), int)
    for order in places:
        random.shuffle(order[:count])
    return places.astype(np.int32)


def shuffles(values: Array, count: Array, orders: int, seed: int) -> Array:
    """`orders` rows of `values`, whose first `count` are shuffled as by successive calls of a seeded `Generator`.

    That is Fisher and Yates's shuffle from the last place down. Each place is swapped with the next random word that,
    cut to as many bits as the place has, is no greater. Under 1.5 words are needed for a place on average.
    """
    words = np.random.default_rng(seed).integers(0, 2**32, orders * 2 * len(values) + 256, np.uint32)
    last = jnp.maximum(count - 1, 0).astype(jnp.uint32)

    def draw(now: Any, word: Array) -> tuple[Any, Any]:
        """Where in the table of partners this word goes, which is past the end if it is refused; and the partner."""
        other = word & (jnp.uint32(2**32 - 1) >> jax.lax.clz(now.place | 1))
        is_taken = (other <= now.place) & (now.place > 0)
        is_finished = is_taken & (now.place == 1)
        slot = jnp.where(is_taken & (now.order < orders), now.order * len(values) + now.place, orders * len(values))
        place = jnp.where(is_finished, last, now.place - is_taken)
        return now._replace(order=now.order + is_finished, place=place), (slot, other)

    _, (slots, drawn) = jax.lax.scan(draw, carried(order=jnp.uint32(0), place=last), jnp.asarray(words))
    places, lanes = jnp.arange(len(values), dtype=jnp.uint32), jnp.arange(orders)
    partners = jnp.tile(places, orders).at[slots].set(drawn, mode="drop").reshape(orders, -1)

    def swap(shuffled: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        place, others = step
        pairs = jnp.stack([jnp.full_like(others, place), others])
        return shuffled.at[lanes, pairs].set(shuffled[lanes, pairs[::-1]]), None

    return jax.lax.scan(swap, jnp.tile(values, (orders, 1)), (places, partners.T), reverse=True)[0]
