"""The arrays of a term's prior, which are traced."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from semimix_jax.numerics.arrays import Scalar


class Penalty(NamedTuple):
    """A term is written in a basis that makes its penalties diagonal. Each has a spread of its own.

    Attributes:
        roughness: The diagonal of each penalty.
        is_pinned: 1 for a coefficient that is held at 0, because another term has its effect.
        centre: What the coefficients are drawn towards. It is 0, but in the bootstrap and in derivatives.
        support: The degrees of freedom that are added to keep a spread off 0: at most 1, and 0 for plain REML.
        target: If positive, the degrees of freedom that a penalty is to govern, in place of REML.
        is_free: 0 where a spread is held as the state has it.
        design_effect: How many times as noisy the rows are as the likelihood takes them to be.
    """

    roughness: Float[Any, "penalties coefficients"]
    is_pinned: Float[Any, " coefficients"]
    centre: Float[Any, "predictors coefficients"]
    support: Float[Any, " penalties"]
    target: Float[Any, " penalties"]
    is_free: Float[Any, " penalties"]
    design_effect: Float[Any, " penalties"]

    @property
    def is_shrunk(self) -> Any:
        """Which coefficients have a penalty."""
        return self.roughness.sum(axis=0) > 0

    def held(self) -> "Penalty":
        return self._replace(is_free=0 * self.is_free)

    def with_design_effect(self, design_effect: Scalar) -> "Penalty":
        """Clusters never make a curve rougher than independent rows would."""
        return self._replace(design_effect=jnp.maximum(design_effect, jnp.ones_like(self.design_effect)))
