"""Random draws that stay right for large parameters, where JAX's own acceptance tests are lost in rounding."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.safe import carried, namespace

# Stadlober's (1990) width for the ratio of uniforms, which covers every Poisson and binomial distribution.
_WIDTH_PER_SD = 2 * math.sqrt(2 / math.e)
_WIDTH_ADDED = 3 - 2 * math.sqrt(3 / math.e)


def draw_counts(
    key: Array, size: tuple[int, ...], log_mass: Callable[[Array], Array], *, mean: Array, variance: Array, mode: Array
) -> Array:
    """Draw Poisson or binomial counts by the ratio of uniforms. The draws are as accurate as `log_mass` is."""
    width = _WIDTH_PER_SD * jnp.sqrt(variance + 0.5) + _WIDTH_ADDED
    highest = log_mass(mode)

    def attempt(last: Any) -> Any:
        key, own_key = jax.random.split(last.key)
        u, v = 1 - jax.random.uniform(own_key, (2, *size))
        proposed = mode + jnp.floor((mean - mode) + 0.5 + width * (v - 0.5) / u)
        is_refused = 2 * jnp.log(u) > log_mass(proposed) - highest  # false for NaN, so that the loop ends
        counts = jnp.where(last.is_pending, proposed, last.counts)
        return last._replace(key=key, counts=counts, is_pending=last.is_pending & is_refused)

    first = carried(key=key, counts=jnp.zeros(size, jnp.result_type(mean, float)), is_pending=jnp.ones(size, bool))
    return lax.stop_gradient(lax.while_loop(lambda last: jnp.any(last.is_pending), attempt, first).counts)


def draw_log_gamma(key: Array, size: tuple[int, ...], shape: Array) -> Array:
    """Draw log(g / shape), for g from a gamma distribution with unit rate."""
    shape = jnp.asarray(shape, float)
    # The error of JAX's sampler grows as shape · eps, and that of the cube of a normal falls as 1 / shape.
    is_large = shape > float(jnp.finfo(shape.dtype).eps) ** -0.5
    small, large = jnp.where(is_large, 1.0, shape), jnp.where(is_large, shape, 1e3)
    cubed = 3 * jnp.log1p(jax.random.normal(key, size) / (3 * jnp.sqrt(large)) - 1 / (9 * large))
    return jnp.where(is_large, cubed, jax.random.loggamma(key, small, size) - jnp.log(small))


def evenly_through(weights: AnyArray, order: Int[AnyArray, " some"], size: int) -> tuple[Any, Any]:
    """A systematic sample of rows in some order, or all that have a weight if those are few; and their shares."""
    xp, slots, ordered = namespace(weights, order), np.arange(size), weights[order]
    count, reached = xp.count_nonzero(ordered), xp.cumsum(ordered)
    spaced = xp.searchsorted(reached, ((slots + 0.5) / size - 1e-11) * reached[-1])
    places = xp.minimum(xp.where(count > size, spaced, slots), len(order) - 1)
    share = xp.where(count > size, reached[-1] / size / xp.where(ordered > 0, ordered, 1)[places], slots < count)
    return order[places] * (share > 0), share
