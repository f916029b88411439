"""`Symmetric`: a component of unknown shape. `symmetric_density.py` holds and updates its density."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping

import numpy as np
from jax import Array

from semimix_jax import domains
from semimix_jax.core.unknown import Unknown
from semimix_jax.errors import ModelError
from semimix_jax.families.base import Family, parameter
from semimix_jax.methods.hellinger.density import GIVEN_BANDWIDTH, declare_density
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.terms.base import Form, is_known, is_same_in_all_rows, is_tied_constant

_MOST_SHIFTS = 3  # Hunter, Wang & Hettmansperger (2007)


class Symmetric(Family):
    """An unknown density that is symmetric about its centre.

    Attributes:
        center: The point of symmetry.
        tie: A name. Components with the same name share the density.
    """

    center: Form = parameter(domains.LOCATION)
    tie: str | None = None

    unknown_density = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tie is not None and not isinstance(self.tie, str):
            raise ModelError(f"Symmetric's tie is a name, as in Symmetric(tie='errors'); got {self.tie!r}.")

    def expectation(self, center: Array) -> Array:
        return center

    def _declare(self, name: str, component: int, *, has_profile: bool) -> dict[Hashable, Unknown]:
        return declare_density(name, component, self.tie, has_profile=has_profile)

    def _constants(self, density_bandwidth: float | None) -> dict[str, Scalar]:
        return {GIVEN_BANDWIDTH: np.float64(density_bandwidth or 0.0)}

    def _check_among(self, name: str, components: Mapping[str, Family]) -> None:
        unknown = [family for family in components.values() if isinstance(family, Symmetric)]
        nearest = "The nearest model that works is Mixture([Gaussian(mean=0.0), Symmetric()])."
        located = [(f, f.forms[key]) for f in components.values() if (key := f.parameter_that("shifts"))]
        for (one, center), (other, its_center) in itertools.combinations(located, 2):
            is_pinned = is_known(center) or is_tied_constant(center)
            if (one.unknown_density or other.unknown_density) and center == its_center and is_pinned:
                raise ModelError(
                    f"A Symmetric centred on another component could absorb it, so it is not identifiable. {nearest}"
                )
        fixed = [
            family.tie or position for position, family in enumerate(unknown) if is_same_in_all_rows(family.center)
        ]
        if len(set(fixed)) > 1:
            raise ModelError(
                "Symmetric components with densities of their own and no covariates are not identifiable. The nearest "
                "model that works shares the density: Mixture([Symmetric(tie='errors')] * 2)."
            )
        if len(fixed) > _MOST_SHIFTS:
            raise ModelError(
                f"More than {_MOST_SHIFTS} shifts of one symmetric density are not known to be identifiable. Use "
                "fewer, or a parametric family such as StudentT()."
            )
