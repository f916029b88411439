"""Families whose shape is estimated."""

from jax import Array

from semimix_jax import domains
from semimix_jax.errors import ModelError
from semimix_jax.families.base import Family, parameter
from semimix_jax.language.forms import Form, is_number

DEFAULT_GAP = 2.0


class Symmetric(Family):
    """An unknown density that is symmetric about `center`. Components with the same `tie` name share the density."""

    center: Form = parameter(domains.LOCATION)
    tie: str | None = None

    unknown_density = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tie is not None and not isinstance(self.tie, str):
            raise ModelError(f"Symmetric's tie is a name, as in Symmetric(tie='errors'); got {self.tie!r}.")

    def expectation(self, center: Array) -> Array:
        return center


class Shifted(Family):
    """The component named `base`, moved by an effect of unknown distribution, at least `gap` of its spreads either way.

    The gap is what identifies the base's weight: smaller effects count as none.

    Example:
        ```python
        model = sm.Mixture({"null": sm.Gaussian(), "signal": sm.Shifted("null")})
        ```
    """

    base: str
    gap: float = DEFAULT_GAP

    unknown_density = True

    def __post_init__(self) -> None:
        if not isinstance(self.base, str):
            raise ModelError(f"Shifted takes the name of another component, as in Shifted('null'); got {self.base!r}.")
        if not is_number(self.gap) or self.gap <= 0:
            raise ModelError(
                f"Shifted's gap must be a positive number of spreads, such as 2; got {self.gap!r}. With no gap the "
                "weights are not identifiable."
            )
        object.__setattr__(self, "gap", float(self.gap))
