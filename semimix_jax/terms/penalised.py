"""What penalised terms share: coefficients under a prior whose parameters the fit chooses."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from jax import Array

from semimix_jax import domains
from semimix_jax.core.formula import Formula
from semimix_jax.core.observations import Observations
from semimix_jax.core.penalties import Penalty
from semimix_jax.core.priors import Prior
from semimix_jax.core.problem import Problem, Rows, State
from semimix_jax.core.spreads import DiagonalPrior
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Parametrisation, Unknown
from semimix_jax.data.dataset import Dataset
from semimix_jax.numerics.arrays import AnyArray, ByRow, DesignMatrix, Flag, Scalar
from semimix_jax.numerics.safe import namespace
from semimix_jax.terms.base import Slot, Term
from semimix_jax.terms.design import Design


class Penalised(Term):
    """A `Design` with penalties. A subclass gives `_design`, `_penalty_of`, and perhaps a `_formula` of its own."""

    _is_flexible = True

    @property
    def _formula(self) -> PenalisedFormula:
        return PenalisedFormula()

    def _penalty_of(self, unknown: Unknown, beside: Sequence[Term], dataset: Dataset, units: Units) -> Penalty:
        """Its entry of `Problem.penalties`. `beside` has all the terms of its sum, if it is in one."""
        raise NotImplementedError

    def _check_rows(self, beside: Sequence[Term], dataset: Dataset, *, has_other_noise: bool) -> None:
        """Refuse rows that cannot identify it.

        `has_other_noise` is whether an effect for each row would only add to variation that the model has already.
        """

    def _declare(self, slot: Slot) -> dict[Hashable, Unknown]:
        design = slot.designs.index(cast(Design, self._design))
        return {slot.name: replace(slot.unknown(self._formula), design=design, scored=True, prior=slot.name)}


@dataclass(frozen=True)
class PenalisedFormula(Formula):
    """Coefficients on a design that makes their penalties diagonal. `first_spread` is as in `DiagonalPrior`."""

    first_spread: float | None = field(default=None, kw_only=True)

    has_fitted_freedom = True

    def prior(self, terms: tuple[Unknown, ...]) -> Prior:
        (term,) = terms
        return DiagonalPrior(terms, (kept_entry(term.spreads_key), kept_entry(term.freedom_key)), self.first_spread)

    def predictor(self, unknown: Unknown, coefficients: Array, designs: Sequence[DesignMatrix]) -> ByRow:
        return coefficients @ designs[cast(int, unknown.design)]

    def count(self, unknown: Unknown, width: int) -> int:
        return 1  # the penalty settles the rest

    def freedom(self, unknown: Unknown, problem: Problem, units: Units, state: State) -> Scalar:
        return state[unknown.freedom_key][0]

    def rows_needed(self, unknown: Unknown, rows: Observations) -> Scalar:
        return rows.state[unknown.freedom_key][0]

    def is_informed(self, unknown: Unknown, rows: Rows) -> Flag:
        return True  # the host checks what the penalty leaves free

    def magnitude(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return namespace(value).abs(value) + abs(units.value_to_standard(unknown.domain, 0.0))


def kept_entry(name: str) -> Unknown:
    """An entry of a prior that follows from the fit, and that `Fit.params` does not show."""
    return Unknown(name, Parametrisation(), domains.NONNEGATIVE, ())


def values_at_rows(unknown: Unknown, rows: Observations, units: Units) -> dict[str, Array]:
    """`Formula.at_rows` for a term that `Fit.params` shows by its values."""
    return {key: units.value_to_user(unknown.domain, rows.values[key]) for key in unknown.keys}


def penalty_for(
    unknown: Unknown, roughness: np.ndarray, *, pinned: int = 0, support: Any = 0.0, target: float = 0.0
) -> Penalty:
    """The first `pinned` coefficients are held at 0, as are the infinitely rough. Weights' spreads are in log-odds."""
    between, (count, size) = unknown.link.penalty_between_predictors(unknown), roughness.shape[-2:]
    is_pinned = 1.0 * ((np.arange(size) < pinned) | np.isinf(roughness).any(axis=-2))
    finite = np.nan_to_num(roughness, posinf=0) * np.linalg.inv(between)[0, 0]
    return Penalty(
        roughness=finite,
        is_pinned=is_pinned,
        centre=np.zeros((len(between), size)),
        support=support + np.zeros(count),
        target=np.full(count, target * len(between)),
        is_free=np.ones(count),
        design_effect=np.ones(count),
    )
