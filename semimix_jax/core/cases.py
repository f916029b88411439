"""The independent units of the data: rows, or clusters of them such as groups and chains.

The sandwich totals scores over them, the jackknife leaves each out, and the bootstrap draws them. All of it works on
the host and under a trace.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.numerics.arrays import AnyArray, ByRow, Scalar
from semimix_jax.numerics.padding import pad_rows, padded_size
from semimix_jax.numerics.safe import is_traced, namespace

_MOST_DRAWS_EACH = 16  # beyond so many cases for each unit, a binomial draw for each unit is less work


class Cases(NamedTuple):
    """The rows, divided into units. By default each row is one.

    Attributes:
        labels: Each row's unit.
        slots: An array with a place for each unit, since a count would be static in compiled code.
        are_copied: Whether the case weight of a unit's rows counts independent copies of the whole unit. Otherwise a
            unit is one case, whatever its weights.
    """

    labels: Int[Any, " rows"] = None
    slots: Float[Any, " units"] = None
    are_copied: bool = True

    @classmethod
    def of(cls, codes: Int[np.ndarray, " some"] | None, *, are_copied: bool = False) -> "Cases":
        """From the cluster of each row before padding, if there are clusters."""
        if codes is None:
            return cls()
        room = padded_size(8 * (int(codes.max()) + 1)) // 8  # so that similar data share a program
        return cls(pad_rows(codes, 0, np.int32), np.zeros(room), are_copied)

    @property
    def are_rows(self) -> bool:
        return self.labels is None

    def among(self, rows: Int[AnyArray, " chosen"] | slice) -> "Cases":
        """Those of some of the rows."""
        return self if self.are_rows else self._replace(labels=namespace(self.labels, rows).asarray(self.labels)[rows])

    def totals(self, values: Float[AnyArray, " rows *further"]) -> Float[Any, " units *further"]:
        if self.are_rows:
            return values
        if is_traced(values):
            return jax.ops.segment_sum(values, self.labels, len(self.slots))
        columns = values.reshape(len(values), -1).T
        totals = [np.bincount(self.labels, column, len(self.slots)) for column in columns]
        return np.transpose(totals).reshape(len(self.slots), *values.shape[1:])

    def at_rows(self, values: Float[AnyArray, " units *further"]) -> Float[Any, " rows *further"]:
        """For each row, the value of its unit."""
        return values if self.are_rows else values[self.labels]

    def copies(self, weights: ByRow) -> Float[Any, " units"]:
        """How many cases each unit stands for."""
        if self.are_rows:
            return weights
        rows = self.totals(1.0 * (weights > 0))
        return self.totals(weights) / (rows + (rows == 0)) if self.are_copied else 1.0 * (rows > 0)

    def size(self, weights: ByRow) -> Scalar:
        """The number of cases. A unit with a fraction of a copy is still one."""
        copies = self.copies(weights)
        return namespace(copies).maximum(copies, copies > 0).sum()

    def freedom(self, weights: ByRow) -> Scalar:
        """The degrees of freedom of a variance between clusters. Rows are taken to be many."""
        return np.inf if self.are_rows else namespace(weights).maximum(self.size(weights) - 1, 1)

    def scaled(self, totals: Float[AnyArray, "units entries"], weights: ByRow) -> Float[AnyArray, "units entries"]:
        """Weighted totals of scores, scaled so that their outer products add up to a variance.

        The m copies of a unit each have the score total / m, and so add m (total / m)² between them.
        """
        copies = self.copies(weights)
        return totals / (copies + (copies == 0))[:, None] ** 0.5

    def one_copy(self, weights: ByRow) -> ByRow:
        """How much of each row's weight leaves with one case of its unit."""
        return namespace(weights).minimum(weights, 1) if self.are_copied else weights

    def without(self, frequency: ByRow, weights: ByRow, units: Int[AnyArray, " chosen"]) -> Float[Any, "chosen rows"]:
        """The rows' frequencies with one case of each of some units left out in turn."""
        labels = np.arange(len(weights), dtype=np.int32) if self.are_rows else self.labels
        return frequency - self.one_copy(weights) * (labels == units[:, None])

    def room_for_draws(self, weights: ByRow) -> int:
        """On the host: the number of cases, padded; or 0 for a table of large frequencies."""
        copies = self.copies(weights)
        count = max(round(float(copies.sum())), 1)
        return padded_size(count) if count <= _MOST_DRAWS_EACH * np.count_nonzero(copies) else 0

    def drawn(self, key: Array, weights: ByRow, room: int) -> ByRow:
        """The rows' weights after drawing as many cases with replacement. `room` is from `room_for_draws`."""
        copies = self.copies(weights)
        draws = jnp.maximum(jnp.round(copies.sum()), 1)
        chances = copies / copies.sum()
        if room:
            chosen = jax.random.choice(key, len(chances), (room,), p=chances)
            times = jnp.bincount(chosen, 1.0 * (jnp.arange(room) < draws), length=len(chances))
        else:
            times = jax.random.multinomial(key, draws, chances)
        of_one_draw = (weights > 0) * (copies.sum() / draws) if self.are_copied else weights
        return self.at_rows(times) * of_one_draw
