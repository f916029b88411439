"""A term that is a basis, a penalty and a prediction rule. Subclass it to add one."""

from __future__ import annotations

from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from semimix_jax.core.formula import Formula
from semimix_jax.core.penalties import Penalty
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.dataset import Dataset
from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError
from semimix_jax.terms.base import Slot, Term
from semimix_jax.terms.design import Design, Matrix, Transform
from semimix_jax.terms.penalised import Penalised, PenalisedFormula, penalty_for
from semimix_jax.terms.sum import Sum


class BasisTerm(Term):
    """A sum of functions of some columns, each with a coefficient, added on the link scale beside an intercept.

    A subclass is a frozen dataclass that gives `_columns` and `_basis`, and perhaps `_penalty`. Unless it has a
    penalty, its functions must not hold a constant, which is the intercept's. With one, they are centred if they do.

    Attributes:
        _is_tuned: Whether REML chooses the strength λ of the penalty. Otherwise λ is 1.
    """

    _is_tuned: ClassVar[bool] = False

    @property
    def _columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        raise NotImplementedError

    def _basis(self, dataset: Dataset) -> dict[str, Float[np.ndarray, "*series rows"]]:
        """Each function on some rows, under the name of its coefficient. This runs on the host."""
        raise NotImplementedError

    def _penalty(self, size: int) -> Float[np.ndarray, "coefficients coefficients"] | None:
        """The matrix S of a penalty λ βᵀSβ / 2 on the log-likelihood, with the response in standard units."""
        return None

    @property
    def _design(self) -> Design:
        return Basis(self)

    @property
    def _label(self) -> str:
        return ", ".join(self._columns)

    @property
    def _has_penalty(self) -> bool:
        return type(self)._penalty is not BasisTerm._penalty

    @property
    def _pieces(self) -> tuple[Term, ...]:
        return (PenalisedBasis(self),) if self._has_penalty else (self,)

    @property
    def _needs_full_rank(self) -> bool:
        return True

    def _for_parameter(self, label: str, domain: Domain) -> Term:
        return Sum(self)

    def _declare(self, slot: Slot) -> dict[Hashable, Unknown]:
        return {slot.name: replace(slot.unknown(Formula()), design=slot.designs.index(self._design))}


@dataclass(frozen=True)
class PenalisedBasis(Penalised):
    """What a `BasisTerm` with a penalty stands for in its sum."""

    term: BasisTerm

    _is_flexible = False

    def __str__(self) -> str:
        return str(self.term)

    @property
    def _design(self) -> Basis:
        return Basis(self.term)

    @property
    def _formula(self) -> PenalisedFormula:
        return PenalisedFormula(first_spread=1.0)

    @property
    def _label(self) -> str:
        return self.term._label

    def _penalty_of(self, unknown: Unknown, beside: Sequence[Term], dataset: Dataset, units: Units) -> Penalty:
        roughness, _ = self._design.eigenbasis(dataset)
        if self.term._is_tuned:  # the scale of the matrix then means nothing
            return penalty_for(unknown, roughness[None] / roughness[roughness > 0].min(), support=1.0)
        return penalty_for(unknown, roughness[None]).held()


@dataclass(frozen=True)
class Basis(Design):
    """The design of a `BasisTerm`. It is only turned, so as to make any penalty diagonal."""

    term: BasisTerm

    def columns(self, available: Container[str]) -> list[str]:
        return list(self.term._columns)

    def names(self, dataset: Dataset) -> list[str]:
        return list(self.term._basis(dataset.take(slice(1))))

    def eigenbasis(self, dataset: Dataset) -> tuple[Float[np.ndarray, " coefficients"], Transform]:
        """The eigenvalues of the penalty and their vectors."""
        size = self.width(dataset)
        matrix = np.asarray(self.term._penalty(size), float)
        is_symmetric = matrix.shape == (size, size) and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
        values, vectors = np.linalg.eigh(matrix if is_symmetric else np.zeros((1, 1)))
        rounding = size * np.finfo(float).eps * values[-1]
        if values[-1] <= 0 or values[0] < -rounding:
            raise ModelError(
                f"The _penalty of {self.term!r} must be a symmetric {size} by {size} matrix that is not 0 and has no "
                "negative eigenvalue, such as DᵀD for a matrix D of differences."
            )
        return self._without_constant(dataset, np.where(values > rounding, values, 0), vectors)

    def _without_constant(
        self, dataset: Dataset, values: np.ndarray, vectors: Transform
    ) -> tuple[np.ndarray, Transform]:
        """A constant that has no penalty is the intercept's. It is given an infinite one, and the rest are centred."""
        functions = np.moveaxis(self.standardised(dataset, vectors), -2, -1).reshape(-1, len(values))
        functions, free = functions[np.isfinite(functions).all(axis=1)], np.count_nonzero(values == 0)
        constant = np.linalg.lstsq(functions[:, :free], np.ones(len(functions)))[0]
        if not np.allclose(functions[:, :free] @ constant, 1):
            return values, vectors
        turn = np.eye(len(values))
        turn[:free, :free] = np.column_stack([constant, np.linalg.svd(constant[None])[2][1:].T])
        turn[:, 1:] -= turn[:, :1] * (functions @ turn[:, 1:]).mean(axis=0)
        return np.append(np.inf, values[1:]), vectors @ turn

    def transform(self, dataset: Dataset) -> Transform:
        return self.eigenbasis(dataset)[1] if self.term._has_penalty else np.eye(self.width(dataset))

    def standardised(self, dataset: Dataset, transform: Transform) -> Matrix:
        functions = np.stack(np.broadcast_arrays(*self.term._basis(dataset).values()), axis=-2, dtype=float)
        return transform.T @ functions
