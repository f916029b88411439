"""Drawing rows, or whole clusters, with replacement under a trace."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.padding import pad_rows, padded_size
from semimix_jax.numerics.arrays import ByRow

_MOST_DRAWS_EACH = 16  # beyond so many cases for each unit, a binomial draw for each unit is less work


class Cases(NamedTuple):
    """The units of a bootstrap: rows, or clusters.

    Attributes:
        chances: Each unit's, at each of so many `draws`.
        units: That of each row; and `weights`, the row's weight for each time that its unit is drawn.
        room: Their number, rounded up so that similar data share a program. It is 0 for a table of large frequencies.
    """

    chances: Float[Any, " units"]
    draws: float
    units: Int[Any, " rows"]
    weights: Float[Any, " rows"]
    room: int

    @classmethod
    def of(cls, job: Job) -> "Cases":
        clusters, weights = job.dataset.clusters, job.dataset.weights
        are_cases = clusters is None or (job.are_units(clusters) and job.structure.labels._units_are_cases)
        units, sizes = np.arange(len(weights)), weights
        if clusters is not None:
            units, totals = clusters, np.bincount(clusters, weights)
            sizes = totals / np.maximum(np.bincount(clusters, weights > 0), 1) if are_cases else 1.0 * (totals > 0)
        count = max(round(sizes.sum()), 1)
        each = (weights > 0) * (sizes.sum() / count) if are_cases else weights
        room = padded_size(count) if count <= _MOST_DRAWS_EACH * len(sizes) else 0
        return cls(pad_rows(sizes / sizes.sum(), 0.0), float(count), pad_rows(units, 0), pad_rows(each, 0.0), room)

    def drawn(self, key: Array) -> ByRow:
        """The rows' weights in one replicate."""
        if not self.room:
            return jax.random.multinomial(key, self.draws, self.chances)[self.units] * self.weights
        chosen = jax.random.choice(key, len(self.chances), (self.room,), p=self.chances)
        return (
            jnp.bincount(chosen, 1.0 * (jnp.arange(self.room) < self.draws), length=len(self.chances))[self.units]
            * self.weights
        )
