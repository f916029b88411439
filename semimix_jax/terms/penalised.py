"""What `Spline` and `Random` share: coefficients under penalties whose strength the fit chooses."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax import domains
from semimix_jax.errors import ModelError
from semimix_jax.model.design_effects import penalty_at
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.model.links import WorkingValues
from semimix_jax.model.parametrisation import Parametrisation
from semimix_jax.model.penalties import LONGEST_CHANGE, Penalty, Ridge, Rule, Spreads, changed, summed_freedom
from semimix_jax.model.problem import Problem, State
from semimix_jax.model.units import Units
from semimix_jax.model.unknown import Guess, Unknown
from semimix_jax.numerics.arrays import ByRow, Coefficients, Scalar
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

    A subclass gives `_design`, `_stand_in`, `_penalty_of`, `_first_spreads`, and the way to and from `Fit.params`.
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

    def _first_spreads(self, penalty: Penalty, problem: Problem) -> Spreads:
        raise NotImplementedError

    def _from_reported(self, unknown: Unknown, given: Mapping[str, Any], units: Units) -> np.ndarray:
        """An entry of the state, from what a user gave under some of its keys."""
        raise NotImplementedError

    def _declare(self, slot: Slot, model: Mixture) -> dict[Hashable, Unknown]:
        assert self._design is not None
        own = replace(slot.unknown(self._stand_in), design=designs_of(model).index(self._design), scored=True)
        spreads = Unknown(own.spreads_key, Tuning(), domains.NONNEGATIVE, (), tunes=own.name)
        freedom = Unknown(own.freedom_key, Tuning(), domains.NONNEGATIVE, (), tunes=own.name)
        return {unknown.name: unknown for unknown in (own, spreads, freedom)}

    def _start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        penalty, constant = problem.penalties[unknown.name], self._first_constant(unknown, problem, guess)
        value = constant[..., None] * (np.arange(len(penalty.is_pinned)) == 0)
        spreads = self._first_spreads(penalty, problem)
        entries = {unknown.name: value, unknown.spreads_key: spreads, unknown.freedom_key: jnp.ones(2)}
        return {name: entry.astype(problem.rows.y.dtype) for name, entry in entries.items()}

    def _regression(self, unknown: Unknown, evaluation: Evaluation) -> Ridge:
        assert unknown.design is not None
        precisions = evaluation.problem.penalties[unknown.name].precisions(evaluation.state[unknown.spreads_key])
        return Ridge(evaluation.designs[unknown.design], precisions=precisions, has_intercept=unknown.base is not None)

    def _scoring_step(
        self, unknown: Unknown, evaluation: Evaluation, old: Coefficients, working: WorkingValues
    ) -> Coefficients:
        centre = jnp.pad(evaluation.problem.penalties[unknown.name].centre, ((int(unknown.by_component), 0), (0, 0)))
        return self._regression(unknown, evaluation).step(working, old[..., 0] - centre)

    def _retuned(self, unknown: Unknown, evaluation: Evaluation, value: Array, information: ByRow) -> State:
        """One Fellner-Schall update, from the term's own working regression."""
        penalty, spreads = penalty_at(unknown, evaluation), evaluation.state[unknown.spreads_key]
        distances = unknown.link.to_free(unknown, value).reshape(penalty.centre.shape) - penalty.centre
        freedom = jnp.broadcast_to(self._regression(unknown, evaluation).freedom(information), distances.shape)
        squares = jnp.sum(distances * (unknown.link.penalty_between_predictors(unknown) @ distances), axis=0)
        governed, charged = penalty.shares(spreads) @ freedom.sum(axis=0), penalty.parts(spreads) @ squares
        change = jnp.clip(penalty.rule.imbalance(spreads.ravel(), governed, charged), -LONGEST_CHANGE, LONGEST_CHANGE)
        return {
            unknown.spreads_key: changed(spreads.ravel(), change).reshape(spreads.shape),
            unknown.freedom_key: summed_freedom(freedom),
        }

    def _coefficient_count(self, unknown: Unknown, model: Mixture, dataset: Dataset) -> int:
        return 1  # the penalty settles the rest

    def _freedom(self, unknown: Unknown, program: Program, state: State) -> Scalar:
        return state[unknown.freedom_key][0]

    def _coefficient_names(self, unknown: Unknown, model: Mixture, dataset: Dataset, units: Units) -> list[str]:
        assert unknown.design is not None
        return designs_of(model)[unknown.design].levels(dataset, units.transforms[unknown.design])


def penalty_for(
    unknown: Unknown, roughness: np.ndarray, *, pinned: int = 0, prior: Any = 0.0, target: float = 0.0
) -> Penalty:
    """The first `pinned` coefficients are held at 0, as are the infinitely rough. Weights' spreads are in log-odds."""
    between, (count, size) = unknown.link.penalty_between_predictors(unknown), roughness.shape[-2:]
    rule = Rule(prior + np.zeros(count), np.full(count, target * len(between)), np.ones(count), np.ones(count))
    is_pinned = 1.0 * ((np.arange(size) < pinned) | np.isinf(roughness).any(axis=-2))
    finite = np.nan_to_num(roughness, posinf=0) * np.linalg.inv(between)[0, 0]
    return Penalty(finite, is_pinned, np.zeros((len(between), size)), rule)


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
