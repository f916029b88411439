"""Between the user's units and the standard ones in which programs compute. Works on NumPy and JAX arrays."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from semimix_jax.domains import Domain


class Units(NamedTuple):
    """The changes of units that a program computes in.

    Attributes:
        center: What is taken from the response, before dividing by `scale`.
        origins: For each smoother, what is taken from its covariate (from each column, for an index).
        spans: For each smoother, what its covariate is then divided by.
        transforms: For each design, the matrix T with standard design = Tᵀ · (1, predictors). That of a
            penalised term is a named tuple of its own.
        mixing_widths: The length that each point of a mixing density's grid stands for; None without one.
        labels: What the labels chose on the fitted rows, such as the step of a chain.
    """

    center: Float[Any, ""]
    scale: Float[Any, ""]
    origins: tuple[Float[np.ndarray, " *columns"], ...]
    spans: tuple[Float[np.ndarray, " *columns"], ...]
    transforms: tuple[Any, ...]
    mixing_widths: Float[Any, " nodes"]
    labels: Any = None

    def value_to_user(self, domain: Domain, value: Any) -> Any:
        value = value * self.scale**domain.power if domain.power else value
        return value + self.center if domain.shifts else value

    def value_to_standard(self, domain: Domain, value: Any) -> Any:
        value = value - self.center if domain.shifts else value
        return value / self.scale**domain.power if domain.power else value
