"""A term that is a basis, a penalty and a prediction rule. Subclass it to add one."""

from __future__ import annotations

from collections.abc import Container, Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Unknown
from semimix_jax.domains import Domain
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.terms.base import Slot, Term, designs_of
from semimix_jax.terms.design import Design, Matrix, Transform
from semimix_jax.terms.sum import Sum

if TYPE_CHECKING:
    from semimix_jax.compiler.options import Options
    from semimix_jax.data.dataset import Dataset
    from semimix_jax.language.mixture import Mixture


class BasisTerm(Term):
    """A sum of functions of some columns, each with a coefficient, added on the link scale beside an intercept.

    A subclass is a frozen dataclass that gives `_columns` and `_basis`, and perhaps `_penalty`. Unless it has a
    penalty, its functions must not hold a constant, which is the intercept's.
    """

    _has_totals = False

    @property
    def _columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        raise NotImplementedError

    def _basis(self, dataset: Dataset) -> dict[str, Float[np.ndarray, "*series rows"]]:
        """Each function on some rows, under the name of its coefficient. This runs on the host."""
        raise NotImplementedError

    def _penalty(self, size: int) -> Float[np.ndarray, "coefficients coefficients"] | None:
        """The matrix S of a penalty βᵀSβ / 2 on the log-likelihood, with the response in standard units."""
        return None

    @property
    def _design(self) -> Design:
        return Basis(self)

    @property
    def _label(self) -> str:
        return ", ".join(self._columns)

    @property
    def _needs_full_rank(self) -> bool:
        return type(self)._penalty is BasisTerm._penalty

    def _for_parameter(self, label: str, domain: Domain) -> Term:
        return Sum(self)

    def _declare(self, slot: Slot, model: Mixture) -> dict[Hashable, Unknown]:
        return {slot.name: replace(slot.unknown(self), design=designs_of(model).index(self._design))}

    def _constants(self, unknown: Unknown, model: Mixture, units: Units, options: Options) -> dict[str, Scalar]:
        penalty = self._penalty(units.transforms[designs_of(model).index(self._design)].shape[-1])
        return {} if penalty is None else {unknown.penalty_key: np.asarray(penalty, float)}


@dataclass(frozen=True)
class Basis(Design):
    """The design of a `BasisTerm`. It is left as it is, so that the penalty keeps its meaning."""

    term: BasisTerm

    def columns(self, available: Container[str]) -> list[str]:
        return list(self.term._columns)

    def names(self, dataset: Dataset) -> list[str]:
        return list(self.term._basis(dataset.take(slice(1))))

    def transform(self, dataset: Dataset) -> Transform:
        return np.eye(self.width(dataset))

    def standardised(self, dataset: Dataset, transform: Transform) -> Matrix:
        return np.stack(np.broadcast_arrays(*self.term._basis(dataset).values()), axis=-2, dtype=float)
