"""The labels of some observations at one state, under a trace. As it stands, each row draws its own."""

import functools
import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from semimix_jax.core.observations import Observations, weighted_sum
from semimix_jax.numerics.arrays import ByRow
from semimix_jax.numerics.safe import ratio, tiny

_GREATEST_LOG_RATIO = 60.0  # its exponential is finite in float32


class Posterior(NamedTuple):
    """The result of an E-step.

    Attributes:
        log_density: Each observation's, given the earlier ones of its group or chain.
        memberships: For each component, each observation's posterior probability of it.
    """

    log_density: ByRow
    memberships: list[ByRow]


class CentredScores(NamedTuple):
    """The complete data's scores in one predictor, less their means given the responses.

    Their variance is the missing information (Louis, 1982), which has a part within rows and one across them.

    Attributes:
        counted: Each times its expected count. Its total with any other score is their covariance within the row. It
            is None if `missing_across_rows` has that part too.
        kept: What `missing_across_rows` needs of them.
    """

    counted: Array | None
    kept: PyTree


def mix(log_densities: Sequence[ByRow], weights: Sequence[ByRow]) -> Posterior:
    """The log of Σ weight · density, and each term's share of the sum.

    Weights stay on the natural scale, so the gradient at a weight of exactly zero is finite and right.
    """
    if len(weights) == 1:
        return Posterior(log_densities[0], [jnp.ones_like(log_densities[0])])
    live = [jnp.where(weight > tiny(weight), log, -jnp.inf) for log, weight in zip(log_densities, weights)]
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, live))
    top = jnp.where(jnp.isfinite(top), top, 0)
    terms = [
        weight * jnp.exp(jnp.minimum(log - top, _GREATEST_LOG_RATIO)) for log, weight in zip(log_densities, weights)
    ]
    total = functools.reduce(jnp.add, terms)
    log_total = jnp.where(total > 0, jnp.log(jnp.where(total > 0, total, 1)) + top, -jnp.inf)
    inverse = ratio(jnp.ones(()), total)
    return Posterior(log_total, [term * inverse for term in terms])


class Labelling:
    """The E-step, and all else that depends on which rows share a label. Lists run over the components."""

    def __init__(self, evaluation: Observations) -> None:
        self.evaluation = evaluation

    @cached_property
    def posterior(self) -> Posterior:
        return mix(self.evaluation.log_densities, self.evaluation.weights)

    @property
    def log_likelihood(self) -> Array:
        return weighted_sum(self.evaluation.frequency, self.posterior.log_density)

    @property
    def merit(self) -> Array:
        """The same where no derivative is wanted, which the E-step may have found on its way."""
        return self.log_likelihood

    @property
    def prior(self) -> list[ByRow]:
        """The chances before any response is seen."""
        return self.evaluation.weights

    @property
    def predicted(self) -> list[ByRow]:
        """The chances given the earlier rows."""
        return self.prior

    @property
    def filtered(self) -> list[ByRow]:
        """The chances given those and the row itself."""
        return self.posterior.memberships

    @property
    def likeliest(self) -> Int[Array, " rows"]:
        """The labels that together have the greatest posterior probability."""
        return jnp.argmax(jnp.stack(self.posterior.memberships), axis=0)

    @property
    def shares(self) -> list[ByRow]:
        """What the M-step is given."""
        return self.shares_from(self.posterior.memberships)

    def shares_from(self, memberships: Sequence[ByRow]) -> list[ByRow]:
        """The same for memberships that were guessed."""
        return [self.evaluation.frequency * membership for membership in memberships]

    def shares_given(self, memberships: Sequence[ByRow]) -> list[ByRow]:
        """`shares` from the memberships of an earlier E-step, where that saves another."""
        return self.shares_from(memberships)

    # The observed information is that of the complete data, less the variance of their score (Louis, 1982). Rows that
    # stand alone have theirs from `LinearPredictors.derivatives`.

    @property
    def complete_logs(self) -> Array:
        """What each row adds to the log-likelihood of the complete data, under each label that it may have."""
        raise NotImplementedError

    @property
    def expected_counts(self) -> Array:
        """How often each of those terms counts, given the responses."""
        raise NotImplementedError

    def centred(self, scores: Array) -> CentredScores:
        """From the derivatives of `complete_logs` in one predictor."""
        raise NotImplementedError

    def missing_across_rows(
        self, kept: PyTree, owners: Int[np.ndarray, " columns"], columns: Float[Array, "columns rows"]
    ) -> Float[Array, "columns columns"]:
        """From what `centred` kept for each predictor, and the columns of the predictors' designs."""
        raise NotImplementedError

    @property
    def cases(self) -> ByRow:
        """How many independent cases each row stands for."""
        return self.evaluation.frequency

    def pooled(self, values: Float[Array, "*many rows"]) -> Float[Array, "*many rows"]:
        """At each row, the total over the rows that always have its label."""
        return values

    def standardised_means(self, standardised: ByRow, weights: ByRow) -> ByRow:
        """At each row the mean over those rows, which a start splits them by. Its mean square is 1, as the rows' is."""
        return standardised

    def levels(self, key: Array) -> ByRow:
        """A uniform number for each row, which the rows that always have its label share."""
        return jax.random.uniform(key, self.evaluation.frequency.shape, jnp.float32)

    def sample(self, key: Array) -> Int[Array, " rows"]:
        levels = self.levels(key)
        labels = jnp.zeros(levels.shape, jnp.int32)
        for below in itertools.accumulate(self.evaluation.weights[:-1]):
            labels += levels >= below
        return labels

    @property
    def details(self) -> dict[str, Array]:
        """What a report keeps, for the checks and the limits."""
        return {}
