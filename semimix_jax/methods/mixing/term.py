"""`Mixing`: a parameter that is random from row to row."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from semimix_jax.core.family import FamilyFunctions
from semimix_jax.core.unknown import Unknown
from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError, check_count, is_number
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.mixing.density import MixingDensity
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.base import Form, Slot, Term, is_random
from semimix_jax.terms.lengths import MAX_GRID
from semimix_jax.terms.local import windows_in
from semimix_jax.terms.sum import MIDDLE, RANDOM
from semimix_jax.terms.view import Grid, Placed, View


@dataclass(frozen=True)
class Mixing(Term):
    """A parameter that is random from row to row, with an unknown density. `Grouped` rows share one draw.

    Args:
        lower: The lower end of the density's interval. In a sum, where it is the intercept, that is on the link scale.
        upper: The upper end.
        grid: How many evenly spaced points the density is given at.

    Example:
        ```python
        spells = sm.Mixture({"illness": sm.Poisson(rate=sm.Mixing(0, 25))})
        ```
    """

    lower: float
    upper: float
    grid: int = 200

    _is_random = True
    _rank = 2

    def __post_init__(self) -> None:
        if not (is_number(self.lower) and is_number(self.upper) and self.lower < self.upper):
            raise ModelError(f"Mixing needs finite ends with lower < upper; got {self.lower!r}, {self.upper!r}.")
        check_count("The grid of a Mixing", self.grid, 2, MAX_GRID)
        for name, kind in (("lower", float), ("upper", float), ("grid", int)):
            object.__setattr__(self, name, kind(getattr(self, name)))

    def __str__(self) -> str:
        return f"random, with an unknown density on [{self.lower:g}, {self.upper:g}]"

    @property
    def _label(self) -> str:
        return RANDOM

    def _for_parameter(self, label: str, domain: Domain) -> Term:
        if not domain.lower <= self.lower < self.upper <= domain.upper:
            raise ModelError(
                f"{label} must be {domain.description}, so it cannot range over [{self.lower:g}, {self.upper:g}]. "
                "Narrow the interval."
            )
        return self

    def _check_among(self, weights: object, forms: Mapping[str, Form], families: Sequence[FamilyFunctions]) -> None:
        random = [key for key, form in forms.items() if is_random(form)]
        if is_random(weights):
            raise ModelError("Random weights average out, so they are not identifiable. Leave the Mixing out of them.")
        if len(random) > 1:
            raise ModelError(
                f"A model can have one Mixing, and {random[0]} has it. Give {random[1]} another form, such as a "
                "constant or a column."
            )
        if sum(family.support != "zero" for family in families) > 1 or any(f.unknown_density for f in families):
            raise ModelError(
                f"The mixing density of {random[0]} can absorb other components. Keep only a Zero() beside it."
            )
        windows = windows_in([weights, *forms.values()])
        if any(window.axis.is_estimated for window in windows):
            raise ModelError("No estimator covers an Index beside a Mixing. Use Linear, or a Local for each column.")

    def _declare(self, slot: Slot) -> dict[Hashable, Unknown]:
        return {slot.name: replace(slot.unknown(MixingDensity()), scored=False)}

    def _constants(self, unknown: Unknown) -> dict[str, Scalar]:
        return {} if unknown.base is None else {MIDDLE: np.float64(self.lower + self.upper) / 2}

    def _view(self, key: str, unknown: Unknown, fit: Placed) -> View:
        return View(grids=(Grid(Axis(key, ()), self._nodes),))

    @property
    def _nodes(self) -> np.ndarray:
        return np.linspace(self.lower, self.upper, self.grid)


def mixing_widths(model: Mixture) -> np.ndarray | None:
    """The trapezoid rule's weights, which turn a density on the grid into probabilities."""
    if (form := next((form for form in model.forms.values() if isinstance(form, Mixing)), None)) is None:
        return None
    widths = np.full(form.grid, (form.upper - form.lower) / (form.grid - 1))
    widths[[0, -1]] /= 2
    return widths


def nodes_of(model: Mixture) -> np.ndarray:
    """The grid of the model's `Mixing`, in the user's units."""
    return next(form._nodes for form in model.forms.values() if isinstance(form, Mixing))
