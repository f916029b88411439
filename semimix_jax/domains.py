"""Where a parameter lives, its link to the real line, and how it changes with the response's units."""

import math
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.numerics.arrays import AnyArray


@dataclass(frozen=True)
class Domain:
    """The values a parameter may take.

    Attributes:
        description: How error messages name the domain.
        link: The map to the real line that `Linear` and numerical M-steps use.
        lower: The least value.
        upper: The greatest value.
        open_below: Whether `lower` itself is excluded.
        power: Multiplying the response by s multiplies the parameter by s ** power.
        shifts: Whether adding a constant to the response adds it to the parameter.
        whole: Whether values are whole numbers. Such a parameter must be known.
        ceiling: Estimates stop here, because beyond it the likelihood is flat.
        at_ceiling: What the family has become there, if the ceiling stands for infinity.
    """

    description: str
    link: Literal["identity", "log", "logit"] = "identity"
    lower: float = -math.inf
    upper: float = math.inf
    open_below: bool = False
    power: int = 0
    shifts: bool = False
    whole: bool = False
    ceiling: float = math.inf
    at_ceiling: str = ""

    @property
    def is_spread(self) -> bool:
        """Whether a component collapses onto a point as this parameter falls to zero."""
        return self.power == 1 and self.open_below

    def contains(self, value: AnyArray | float) -> np.ndarray | np.bool_:
        """Which values lie in the domain. This runs on the host, and not under a trace.

        Args:
            value: A number or an array.

        Returns:
            A boolean for each value.
        """
        above = value > self.lower if self.open_below else value >= self.lower
        inside = np.isfinite(np.asarray(value)) & above & (value <= self.upper)
        return inside & (np.round(value) == value) if self.whole else inside

    def to_real(self, value: Array) -> Array:
        """Apply the link.

        Args:
            value: Values in the domain.

        Returns:
            The same values on the link scale.
        """
        if self.link == "identity":
            return value
        return jnp.log(value) if self.link == "log" else jnp.log(value) - jnp.log1p(-value)

    def from_real(self, value: Array) -> Array:
        """Undo the link.

        Args:
            value: Values on the link scale.

        Returns:
            The same values on the parameter's own scale.
        """
        if self.link == "identity":
            return value
        return jnp.exp(value) if self.link == "log" else jax.nn.sigmoid(value)


REAL = Domain("a finite number")
POSITIVE = Domain("a positive number", "log", lower=0.0, open_below=True)
NONNEGATIVE = Domain("a number of at least 0", "log", lower=0.0)
PROBABILITY = Domain("a probability from 0 to 1", "logit", lower=0.0, upper=1.0)
COUNT = Domain("a whole number of at least 0", lower=0.0, whole=True)
LOCATION = Domain("a finite number", power=1, shifts=True)
SCALE = Domain("a positive number", "log", lower=0.0, open_below=True, power=1)
INVERSE_SCALE = Domain("a positive number", "log", lower=0.0, open_below=True, power=-1)
