"""Weighted products of two designs, arranged to suit how many sets of weights share them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from semimix_jax.numerics.settings import within_settings

_MOST_PRODUCTS = 2**23  # rows × pairs of columns

RowWeights = Float[Array, "*many rows"]
Grams = Float[Array, "*many first second"]


@jax.custom_jvp
def weighted_grams(weights: RowWeights, first: Float[Array, "first rows"], second: Array | None) -> Grams:
    """Σ weight · first · secondᵀ over the rows. A `second` of None is the first again."""
    return _arranged(*jax.lax.stop_gradient((weights, first, second)))


@weighted_grams.defjvp
@within_settings
def _change_of_grams(given: tuple, changes: tuple) -> tuple[Grams, Grams]:
    """A rule for `vmap` cannot be transposed, so derivatives take the plain way."""
    return weighted_grams(*given), jax.jvp(_by_weighting, given, changes)[1]


def _by_weighting(weights: RowWeights, first: Array, second: Array | None) -> Grams:
    weights = jax.lax.optimization_barrier(weights)  # or they would be computed again for each column
    return jnp.tensordot(weights[..., None, :] * first, first if second is None else second, (-1, -1))


def _by_pairs(weights: RowWeights, first: Array, second: Array | None) -> Grams:
    """The products of pairs of columns serve all the weights, in one matrix product."""
    if second is not None:
        return jnp.tensordot(weights, first[:, None] * second, (-1, -1))
    upper, places = np.triu_indices(len(first)), np.zeros((len(first),) * 2, np.int32)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    return jnp.tensordot(weights, first[upper[0]] * first[upper[1]], (-1, -1))[..., places]


@custom_vmap
def _arranged(weights: RowWeights, first: Array, second: Array | None) -> Grams:
    width = len(first if second is None else second)
    pays = 2 * math.prod(weights.shape[:-1]) > width and width * first.size <= _MOST_PRODUCTS
    return (_by_pairs if pays else _by_weighting)(weights, first, second)


@_arranged.def_vmap
@within_settings
def _for_a_batch(_: int, is_batched: list, weights: Array, first: Array, second: Array | None) -> tuple[Array, bool]:
    if not is_batched[1] and not is_batched[2]:
        return _arranged(weights, first, second), True
    return jax.vmap(_by_weighting, [0 if own else None for own in is_batched])(weights, first, second), True
