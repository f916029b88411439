"""The traced part of a program: data, known values, bandwidths and tolerances, all in standard units."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.smoothing.smoother import Leaf, Smoother

State: TypeAlias = dict[str, Array]


class Rows(NamedTuple):
    """Everything that has one entry per row, on the last axis. Padding rows are not `present`.

    Attributes:
        y: The response, NaN where missing.
        present: Whether the row has all its covariates.
        known: Known columns, keyed like `Fit.params`.
        designs: One matrix per set of predictors; its first row is the intercept.
        covariates: One per smoother: positions, or for an index the columns that make it up.
        pattern: Which combination of known values the row has, if the data are reduced.
    """

    y: Leaf
    frequency: Leaf
    present: Leaf
    known: dict[str, Leaf]
    designs: tuple[Leaf, ...]
    covariates: tuple[Leaf, ...]
    pattern: Leaf | None

    @property
    def weights(self) -> Array:
        return jnp.where(self.present & ~jnp.isnan(self.y), self.frequency, 0)

    @property
    def filled(self) -> Array:
        """The response, with zeros where it is missing."""
        return jnp.where(jnp.isnan(self.y), 0, self.y)


class Problem(NamedTuple):
    """Rows and settings.

    Attributes:
        constants: Known numbers, keyed like `Fit.params`.
        patterns: The known columns' values in each pattern of a reduction.
        floor: The least value of a scale parameter.
        sample: Rows that starts are sought on, in an order that ignores the input's; all of them unless many.
        sample_share: How many rows each sampled row stands for.
        extras: What only one estimator needs, such as the lattice of a density estimate.
    """

    rows: Rows
    constants: dict[str, Leaf]
    patterns: dict[str, Leaf]
    smoothers: tuple[Smoother, ...]
    floor: Leaf
    tolerance: Leaf
    max_steps: Leaf
    sample: Leaf
    sample_share: Leaf
    extras: dict[str, Leaf]

    def with_rows(self, **changes: Any) -> "Problem":
        return self._replace(rows=self.rows._replace(**changes))

    def at_floor(self, scale: Leaf) -> Leaf:
        """Where a scale parameter has collapsed."""
        return scale <= 1.001 * self.floor

    def sampled(self) -> "Problem":
        """The problem on the sampled rows alone."""
        rows = jax.tree.map(lambda column: jnp.take(column, self.sample, axis=-1, mode="clip"), self.rows)
        count = len(self.sample)
        return self._replace(
            rows=rows._replace(frequency=rows.frequency * self.sample_share),
            sample=jnp.arange(count),
            sample_share=jnp.ones(count),
        )


class Solution(NamedTuple):
    """Where an iteration ended, whether that is a fixed point, and how many steps it took."""

    state: State
    converged: Array
    steps: Array
