"""Sets of rows that may be dependent."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.safe import is_traced


class Clusters(NamedTuple):
    """Each row's cluster, and an array with a place for each cluster.

    Attributes:
        are_cases: Whether the case weight of a cluster's rows counts independent copies of the whole cluster.
    """

    labels: Int[AnyArray, " rows"]
    slots: Float[AnyArray, " clusters"]
    are_cases: bool = False

    def copies(self, weights: Float[AnyArray, " rows"]) -> Float[AnyArray, " clusters"] | float:
        """How many each stands for; 1 if it has no rows."""
        if not self.are_cases:
            return 1.0
        rows = self.totals(1.0 * (weights > 0))
        return (self.totals(weights) + (rows == 0)) / (rows + (rows == 0))

    def totals(self, values: Float[AnyArray, " rows *further"]) -> Float[AnyArray, " clusters *further"]:
        if is_traced(values):
            return jax.ops.segment_sum(values, self.labels, len(self.slots))
        columns = values.reshape(len(values), -1).T
        totals = [np.bincount(self.labels, column, len(self.slots)) for column in columns]
        return np.transpose(totals).reshape(len(self.slots), *values.shape[1:])
