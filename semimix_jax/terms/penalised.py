"""What `Spline` and `Random` share: coefficients under penalties whose strength the fit chooses."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from semimix_jax import domains
from semimix_jax.core.parametrisation import Parametrisation
from semimix_jax.core.penalties import Penalty
from semimix_jax.core.priors import Prior
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.spreads import DiagonalPrior
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Guess, Unknown
from semimix_jax.errors import ModelError
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.terms.base import Slot, Term, designs_of
from semimix_jax.terms.sum import Sum

if TYPE_CHECKING:
    from semimix_jax.compiler.program import Program
    from semimix_jax.data.dataset import Dataset
    from semimix_jax.language.mixture import Mixture


@dataclass(frozen=True)
class Tuning(Parametrisation):
    """An entry of the state that follows from the fit of a penalised term: its spreads, or its degrees of freedom."""

    _is_derived = True

    def _coefficient_count(self, unknown: Unknown, model: Mixture, dataset: Dataset) -> int:
        return 0


class Penalised(Term):
    """A basis, its penalties and a prediction rule. The `Design` has the first and the last.

    A subclass gives `_design`, `_stand_in`, `_penalty_of`, and the way to and from `Fit.params`.
    """

    _is_penalised = True
    _has_totals = False

    @property
    def _stand_in(self) -> Penalised:
        """The term with every name and number left out."""
        raise NotImplementedError

    def _check_rows(self, unknown: Unknown, model: Mixture, dataset: Dataset) -> None:
        """On the declaration: refuse rows that cannot identify it in this model."""

    def _penalty_of(self, unknown: Unknown, model: Mixture, dataset: Dataset, units: Units) -> Penalty:
        """On the declaration: its entry of `Problem.penalties`."""
        raise NotImplementedError

    def _from_reported(self, unknown: Unknown, given: Mapping[str, Any], units: Units) -> np.ndarray:
        """An entry of the state, from what a user gave under some of its keys."""
        raise NotImplementedError

    def _declare(self, slot: Slot, model: Mixture) -> dict[Hashable, Unknown]:
        assert self._design is not None
        design = designs_of(model).index(self._design)
        return {slot.name: replace(slot.unknown(self._stand_in), design=design, scored=True, prior=slot.name)}

    def _prior(self, terms: tuple[Unknown, ...]) -> Prior:
        """That of the unknowns which were declared with one name for it."""
        (term,) = terms
        return DiagonalPrior(terms, (kept_entry(term.spreads_key), kept_entry(term.freedom_key)))

    def _start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        is_first = np.arange(len(problem.penalties[unknown.name].is_pinned)) == 0
        value = self._first_constant(unknown, problem, guess)[..., None] * is_first
        return {unknown.name: value.astype(problem.rows.y.dtype)}

    def _coefficient_count(self, unknown: Unknown, model: Mixture, dataset: Dataset) -> int:
        return 1  # the penalty settles the rest

    def _freedom(self, unknown: Unknown, program: Program, state: State) -> Scalar:
        return state[unknown.freedom_key][0]

    def _coefficient_names(self, unknown: Unknown, model: Mixture, dataset: Dataset, units: Units) -> list[str]:
        assert unknown.design is not None
        return designs_of(model)[unknown.design].levels(dataset, units.transforms[unknown.design])


def kept_entry(name: str) -> Unknown:
    """An entry of a prior that `Fit.params` does not show."""
    return Unknown(name, Tuning(), domains.NONNEGATIVE, ())


def priors_of(unknowns: Sequence[Unknown]) -> tuple[Prior, ...]:
    names = dict.fromkeys(unknown.prior for unknown in unknowns if unknown.prior)
    each = [tuple(unknown for unknown in unknowns if unknown.prior == name) for name in names]
    return tuple(cast(Penalised, terms[0].form)._prior(terms) for terms in each)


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


def terms_beside(unknown: Unknown, model: Mixture) -> tuple[Term, ...]:
    """Those of the sum that a term is a part of, if it is."""
    if unknown.base is None:
        return ()
    return cast(Sum, model.weights if unknown.by_component else model.forms[unknown.base]).terms


def given_values(key: str, given: Any, shape: tuple[int, ...], mesh: Sequence[np.ndarray] = ()) -> np.ndarray:
    """What a user gave for an entry of `Fit.params`: numbers, or a function of the covariates in `mesh`."""
    try:
        values = np.asarray(given(*mesh) if callable(given) and mesh else given, float)
        lacks_levels = bool(mesh) and values.shape == mesh[0].shape != shape
        return np.broadcast_to(values[..., None] if lacks_levels else values, shape)
    except (TypeError, ValueError):
        also = "; a constant or a function of its covariates also works" if mesh else ", one for each level"
        raise ModelError(f"{key!r} needs numbers of shape {shape}{also}. Got shape {np.shape(given)}.") from None
