"""Each row draws its own component."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from semimix_jax.labels.base import Labels, Posterior
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.numerics.arrays import ByRow
from semimix_jax.numerics.safe import ratio, tiny

_GREATEST_LOG_RATIO = 60.0  # its exponential is finite in float32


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


@dataclass(frozen=True)
class Independent(Labels):
    """The labels of an ordinary mixture."""

    is_rowwise = True

    def posterior(self, evaluation: Evaluation) -> Posterior:
        return mix(evaluation.log_densities, evaluation.weights)

    def sample(self, evaluation: Evaluation, key: Array) -> Int[Array, " rows"]:
        level = jax.random.uniform(key, evaluation.frequency.shape, jnp.float32)
        labels = jnp.zeros(level.shape, jnp.int32)
        for below in itertools.accumulate(evaluation.weights[:-1]):
            labels += level >= below
        return labels
