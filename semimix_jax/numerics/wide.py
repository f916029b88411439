"""Non-negative numbers with an exponent of their own, so that products of very many never underflow.

They do the work of logarithms, but a sum takes shifts of bits where those take exponentials, so a recursion runs twice
as fast. Exponents are constants to a derivative. Totals and proportions are along the first axis.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

NEVER = -(2**28)  # the exponent of 0; a sum of several still fits
_MOST_ABOVE = 60  # a term that is not live may lie far above the others, and its power of two must stay finite


class Wide(NamedTuple):
    """fraction · 2 ** exponent."""

    fraction: Float[Array, "*shape"]
    exponent: Int[Array, "*shape"]

    @classmethod
    def of_logs(cls, logs: Array) -> "Wide":
        """From logarithms that are at most 0."""
        exponent = jnp.round(jnp.maximum(lax.stop_gradient(logs) / math.log(2), NEVER))
        return cls(jnp.exp(jnp.minimum(logs - exponent * math.log(2), 1)), exponent.astype(jnp.int32))

    def log(self) -> Array:
        logarithm = jnp.log(jnp.where(self.fraction > 0, self.fraction, 1))
        return jnp.where(self.fraction > 0, logarithm + self.exponent.astype(logarithm.dtype) * math.log(2), -jnp.inf)

    def times(self, other: "Wide") -> "Wide":
        fraction = self.fraction * other.fraction
        return Wide(fraction, jnp.where(fraction > 0, self.exponent + other.exponent, NEVER))

    def over(self, exponent: Array) -> Array:
        """As plain numbers, divided by a power of two."""
        return self.fraction * _two_to(jnp.minimum(self.exponent - exponent, _MOST_ABOVE), self.fraction.dtype)

    def total(self) -> "Wide":
        return Wide(self.over(top := self.exponent.max(axis=0)).sum(axis=0), top)

    def shares(self) -> Array:
        """Each one's part of their total."""
        plain = self.over(self.exponent.max(axis=0))
        return plain / plain.sum(axis=0)

    def balanced(self) -> "Wide":
        """The same numbers, with every fraction between 1 and 2."""
        shift = _exponent_of(self.fraction)
        exponent = jnp.where(self.fraction > 0, jnp.maximum(self.exponent + shift, NEVER), NEVER)
        return Wide(self.fraction * _two_to(-shift, self.fraction.dtype), exponent)


def _two_to(exponent: Array, dtype: jnp.dtype) -> Array:
    """Exactly; and 0 below the range of the type."""
    kind = jnp.finfo(dtype)
    bits = jnp.maximum(exponent + kind.maxexp - 1, 0).astype(f"int{kind.bits}") << kind.nmant
    return lax.bitcast_convert_type(bits, dtype)


def _exponent_of(values: Array) -> Array:
    kind = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(jnp.abs(values)), f"int{kind.bits}")
    return ((bits >> kind.nmant) - (kind.maxexp - 1)).astype(jnp.int32)
