"""Between the user's units and the standard ones in which programs compute. Works on NumPy and JAX arrays."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.core.unknown import Unknown
from semimix_jax.domains import Domain
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.safe import namespace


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

    def to_user(self, unknown: Unknown, value: AnyArray) -> AnyArray:
        """An entry of a state in the user's units, with coefficients on the last axis."""
        return unknown.form._to_user(unknown, value, self)

    def reported(self, unknown: Unknown, value: AnyArray) -> AnyArray:
        """An entry of a state as `Fit.params` has it."""
        return unknown.form._reported(unknown, value, self)

    def reported_jacobian(self, unknown: Unknown, value: np.ndarray) -> Any:
        return unknown.form._reported_jacobian(unknown, value, self)

    def to_standard(self, unknown: Unknown, value: AnyArray) -> AnyArray:
        """The inverse of `to_user`."""
        return unknown.form._to_standard(unknown, value, self)

    def magnitude(self, unknown: Unknown, value: AnyArray) -> AnyArray:
        """In standard units, the size of the numbers that pass through `to_user`. Rounding is relative to that."""
        xp = namespace(value)
        if unknown.design is None or unknown.is_penalised:
            return xp.abs(value) + abs(self.value_to_standard(unknown.domain, 0.0))
        factor, shift = self.of_coefficients(unknown, xp)
        return xp.abs(value) + abs(shift[:, None] if unknown.is_curve else shift) / factor

    def of_coefficients(self, unknown: Unknown, xp: ModuleType) -> tuple[Scalar, Float[Array, " coefficients"]]:
        """The factor and the shift that take coefficients of the user's predictors to the response's units."""
        assert unknown.design is not None
        domain, intercept = unknown.domain, xp.arange(len(self.transforms[unknown.design])) == 0
        if domain.link == "identity":
            return self.scale**domain.power, intercept * self.center * domain.shifts
        return 1, intercept * domain.power * xp.log(self.scale)
