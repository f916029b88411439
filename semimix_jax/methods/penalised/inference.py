"""What priors add to the stages of `infer/pipeline.py`: more variance, and fewer degrees of freedom."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from semimix_jax.core.layout import Layout
from semimix_jax.core.priors import least_spread
from semimix_jax.core.spreads import reliability
from semimix_jax.core.unknown import Unknown
from semimix_jax.infer.branches import Branches
from semimix_jax.infer.gradients import Covariance, Factored, Gradient
from semimix_jax.infer.influences import Solved
from semimix_jax.infer.information import PERHAPS_ZERO, small_weights
from semimix_jax.infer.intervals import Errors
from semimix_jax.infer.options import ErrorOptions
from semimix_jax.methods.penalised.errors import (
    design_effects,
    errors_of_priors,
    freedom_within,
    scales_beside,
    squared_freedoms,
)
from semimix_jax.numerics.arrays import Scalar, StateChanges, Values
from semimix_jax.numerics.safe import anywhere, namespace


class PriorErrors:
    """For one fit and one kind of error. With no prior it adds nothing, and never asks for the `influences`."""

    def __init__(self, fit: Solved, options: ErrorOptions, branches: Branches, influences: Callable[[], Any]) -> None:
        self._fit, self._options, self._branches, self._influences = fit, options, branches, influences
        self._structure = fit.program.estimator.structure
        self._shares: dict[str, StateChanges] = {}

    @property
    def added_variance(self) -> list[Covariance]:
        """That of the spreads of effects; of a weight at 0, which V lacks; beside a sandwich, each penalty's share."""
        factors = [errors_of_priors(*self._fit)] if self._structure.effects else []
        is_in_v = self._options.is_bayesian and self._structure.is_rowwise
        if is_in_v and self._branches.taken(anywhere(small_weights(*self._fit, PERHAPS_ZERO).values())):
            factors.append(self._influences().boundary_factor())
        if self._options.uses_residuals:
            factors += map(self._share, self._structure.penalised)
        return list(map(Factored, factors))

    def with_freedom(self, errors: Errors, gradient: Gradient, variances: Values) -> Errors:
        """The error of a spread itself rests on the contrasts between its levels, whatever the clusters."""
        if not self._structure.penalised:
            return errors
        errors, state = errors.with_at_most(self._freedom(gradient, variances)), self._fit.state
        for term in self._structure.effects:
            is_own = Layout.of_state(state).filled({term.spreads_key: True}, False)
            is_spread = gradient.depends_on(is_own) & ~gradient.depends_on(~is_own)
            contrasts, _ = reliability(term, state)
            errors = errors._replace(freedom=namespace(variances).where(is_spread, contrasts, errors.freedom))
        return errors

    def _share(self, term: Unknown) -> StateChanges:
        """The factor of what a term's prior adds. A penalty that allows for clusters is heavier than that prior."""
        if term.name not in self._shares:
            inflation = 1 if self._fit.program.problem.clusters is None else self._design_effects[term.name]
            self._shares[term.name] = self._influences().penalty_share(term) * inflation**0.5
        return self._shares[term.name]

    @cached_property
    def _design_effects(self) -> dict[str, Scalar]:
        return design_effects(*self._fit)

    def _freedom(self, gradient: Gradient, variances: Values) -> Values:
        """Satterthwaite's (1946), which are 2v² / Var v̂. They are few where a variance v rests on few groups.

        The spread of some effects gives v̂ the variance 2d² / tr F², where d is its part of v. Clusters with the
        influences u give it about 2 Σu⁴ / 3. The error in a scale moves those spreads too, and so only sets a bound.
        """
        xp, (program, state) = namespace(variances), self._fit
        noise = xp.zeros_like(variances)
        with np.errstate(all="ignore"):
            for term in self._structure.effects:
                noise = noise + (self._moved_by_spread(term, gradient) / variances) ** 2
            if self._options.is_bayesian and not self._options.cases.are_rows:
                noise = noise + ((gradient(self._influences().by_cluster) ** 2 / variances) ** 2).sum(axis=0) / 3
            freedom = xp.where(noise > 0, 1 / noise, np.inf)
        for term in (term for term in self._structure.penalised if scales_beside(self._structure, term)):
            spent = freedom_within(program, state, self._structure.base_of(term))
            freedom = xp.minimum(freedom, program.problem.rows.weights.sum() - spent)
        return xp.maximum(freedom, 1)

    def _moved_by_spread(self, effects: Unknown, gradient: Gradient) -> Values:
        """d / √(tr F²): how far some variances rise with that of the effects, over 1 / √2 of its own error."""
        if self._options.uses_residuals:
            return Factored(self._share(effects)).variances(gradient) * self._relative_errors[effects.name]
        return self._with_wider_spread[effects.name].variances(gradient) - self._influences().covariance.variances(
            gradient
        )

    @cached_property
    def _relative_errors(self) -> dict[str, Scalar]:
        if not self._options.is_bayesian:
            return {name: squares**-0.5 for name, squares in squared_freedoms(*self._fit).items()}
        return {term.name: self._influences().squared_freedom(term) ** -0.5 for term in self._structure.effects}

    @cached_property
    def _with_wider_spread(self) -> dict[str, Covariance]:
        """A difference of two of these is linear in the levels, where the penalty's share would be quadratic."""
        found = {}
        for term in self._structure.effects:
            spread = self._fit.state[term.spreads_key]
            wider = namespace(spread).maximum(spread, least_spread()) * (1 + self._relative_errors[term.name]) ** 0.5
            found[term.name] = self._influences().with_entries({term.spreads_key: wider}).covariance
        return found
