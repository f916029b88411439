"""Small numerical pieces that stay finite, with finite gradients, at the edges of a parameter space."""

import collections
import math
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from semimix_jax.numerics.arrays import AnyArray, Flag

_Carry = TypeVar("_Carry")


def namespace(*arrays: object) -> ModuleType:
    """The module for code that serves both the host and a trace: NumPy, unless some array is JAX's."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def is_traced(*arrays: object) -> bool:
    """Whether some array is JAX's. On the host, results of compiled code are NumPy's."""
    return namespace(*arrays) is jnp


def carried(**first: Any) -> Any:
    """The state of a loop, as a named tuple with these fields. Each turn gives the next by `_replace`."""
    return collections.namedtuple("Carried", first)(**first)


def while_loop(goes_on: Callable[[_Carry], Flag], advance: Callable[[_Carry], _Carry], carry: _Carry) -> _Carry:
    """`lax.while_loop` under a trace, and Python's on the host."""
    if is_traced(*jax.tree.leaves(carry)):
        return lax.while_loop(goes_on, advance, carry)
    while goes_on(carry):
        carry = advance(carry)
    return carry


def anywhere(masks: Iterable[AnyArray | Flag]) -> Flag:
    """Whether any entry of any of the masks is set."""
    found: Flag = np.False_
    for mask in masks:
        found = found | namespace(mask).any(mask)
    return found


def tiny(like: AnyArray) -> float:
    """A positive number whose square and reciprocal square are still representable."""
    return math.sqrt(float(jnp.finfo(jnp.result_type(like, float)).tiny)) * 4


def ratio(top: AnyArray, bottom: AnyArray, otherwise: Array | float = 0.0) -> Array:
    """The quotient where `bottom` is positive."""
    usable = bottom > tiny(bottom)
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), otherwise)


def root(value: Array) -> Array:
    """The square root, 0 with a zero gradient where `value` is not positive."""
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1)), 0)


def weighted_quantiles(values: Array, weights: Array, levels: AnyArray | Sequence[float]) -> Array:
    """The least values at which the weighted distribution function reaches `levels`. They have no derivative."""
    ordered, weights = lax.sort(lax.stop_gradient((jnp.where(weights > 0, values, jnp.inf), weights)), num_keys=1)
    reached = jnp.cumsum(weights)
    # Without a type, JAX would reuse what it made of the same array in the other precision.
    targets = jnp.asarray(levels, float) * reached[-1]
    return ordered[jnp.searchsorted(reached, targets * (1 - 8 * jnp.finfo(reached.dtype).eps))]


def least_reaching(cdf: Callable[[Array], Array], level: Array, *, whole: bool) -> Array:
    """The least value, or with `whole` the least count, at which a distribution function reaches each level."""
    smallest = float(jnp.finfo(jnp.result_type(float)).tiny)

    def is_open(ends: tuple[Array, Array]) -> Array:
        return (ends[0] < middle(ends)) & (middle(ends) < ends[1])

    def middle(ends: tuple[Array, Array]) -> Array:
        """Ends start infinite. A trial then doubles the distance from zero, until both are finite."""
        low, high = ends
        between = jnp.floor(low / 2 + high / 2) if whole else split(low, high)
        trial = jnp.where(high == jnp.inf, 2 * low + 1, jnp.where(low == -jnp.inf, 2 * high - 1, between))
        return jnp.where((low < 0) & (high == jnp.inf), 0, trial)

    def split(low: Array, high: Array) -> Array:
        """Find the exponent before the digits, since a skewed distribution can have a quantile of 1e-100."""
        near, far = jnp.minimum(jnp.abs(low), jnp.abs(high)), jnp.maximum(jnp.abs(low), jnp.abs(high))
        size = jnp.where(near == 0, jnp.maximum(far**2 / 2, smallest), jnp.sqrt(near) * jnp.sqrt(far))
        return jnp.where(far > 4 * near, jnp.where(high > 0, size, -size), low / 2 + high / 2)

    def narrow(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        (low, high), trial = ends, jnp.where(is_open(ends), middle(ends), 0)
        reached = cdf(trial) >= level
        return jnp.where(is_open(ends) & ~reached, trial, low), jnp.where(is_open(ends) & reached, trial, high)

    begin = (jnp.full(level.shape, -1.0 if whole else -jnp.inf), jnp.full(level.shape, jnp.inf))
    return lax.while_loop(lambda ends: jnp.any(is_open(ends)), narrow, begin)[1]


def log_near_one(value: Array, excess: Array) -> Array:
    """Return log(value), accurate near 1, given excess = value − 1. On a CPU this is far faster than `log1p`."""
    near = jnp.abs(excess) < float(jnp.finfo(excess.dtype).eps) ** (1 / 6)
    x = jnp.where(near, excess, 0)
    series = x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6)))))
    return jnp.where(near, series, jnp.log(jnp.maximum(value, tiny(value))))


def exp_and_complement(log: Array) -> tuple[Array, Array]:
    """Return exp(log) and 1 − exp(log), the latter accurate near 0, for the price of one exponential."""
    value, near = jnp.exp(log), jnp.abs(log) < float(jnp.finfo(log.dtype).eps) ** (1 / 6)
    x = jnp.where(near, log, 0)
    series = -x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))))
    return value, jnp.where(near, series, 1 - value)


def log_ratio_term(count: Array, expected: Array, excess: Array) -> Array:
    """Return count · log(expected / count), given excess = expected − count.

    Terms of this form are small where a log mass matters, so their sum keeps its digits in float32.
    """
    safe = jnp.where(count > 0, count, 1)
    return count * log_near_one(expected / safe, excess / safe)


def shown(values: PyTree, summarise: Callable[[np.ndarray], object]) -> str:
    """A summary of some arrays as text, on the host or under a trace."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return "(traced)"
    return f"{summarise(np.asarray(values)):.7g}"
