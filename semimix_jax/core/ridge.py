"""A penalised term's working regression, by which EM fits it where Newton's method cannot."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from semimix_jax.core.cases import Cases
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.formula import formula_of
from semimix_jax.core.priors import ByTerm, Prior, Shrinkage, least_spread
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.regression import Regression, WorkingValues
from semimix_jax.core.unknown import Unknown
from semimix_jax.core.working import observed_values
from semimix_jax.numerics.arrays import ByRow, Coefficients, Scalar
from semimix_jax.numerics.arrow import Arrow, Inverse, PenaltyMatrix, inverse_of
from semimix_jax.numerics.safe import ratio, tiny

_STIFFEST = 1e3  # times the rows; for a leverage, a stiffer penalty is as good as infinite


class DesignEffect(NamedTuple):
    """A ratio of variances, and the degrees of freedom that the clusters have left to estimate it with."""

    ratio: Scalar
    freedom: Scalar


@dataclass(frozen=True)
class Ridge(Regression):
    """The least squares behind a scoring step of all the terms of one prior. Their coefficients lie end to end.

    Attributes:
        precision: As `Prior.precision` gives it.
        centre: That of the prior, for each component.
        levels: For effects, each row's level. The design then has a row for each term: what its effects multiply.
        has_intercept: Whether another term holds an intercept. It is fitted alongside and then left out, since a term
            that overlaps with it would otherwise take very many cycles to part from it.
    """

    precision: Any = None
    centre: Any = None
    levels: Any = None
    has_intercept: bool = False

    @classmethod
    def of(cls, prior: Prior, evaluation: Evaluation) -> "Ridge":
        first, problem = prior.terms[0], evaluation.problem
        precision = prior.precision(problem, evaluation.state)
        design = jnp.concatenate([evaluation.designs[cast(int, term.design)] for term in prior.terms])
        centre = jnp.pad(jnp.hstack(list(prior.centres(problem))), ((int(first.by_component), 0), (0, 0)))
        ridge = cls(design, precision=precision, centre=centre, has_intercept=first.base is not None)
        if first.grouping:
            return replace(ridge, levels=evaluation.groups[cast(int, first.design)])
        return replace(ridge, penalty=jnp.diag(jnp.minimum(precision[0, 0], _STIFFEST * evaluation.frequency.sum())))

    def fitted(self, coefficients: Coefficients) -> Float[Array, "components rows"]:
        if self.levels is None:
            return coefficients[..., 0] @ self.design
        return jnp.sum(self._by_term(coefficients[..., 0])[..., self.levels] * self.design, axis=1)

    def change(self, working: WorkingValues, old: Coefficients) -> Coefficients:
        slopes = self._totals(working.scores) - self._pull(old[..., 0] - self.centre)
        return self._solved(working.information, working.scores.sum(axis=1), slopes)

    def shortened(self, change: Coefficients, information: ByRow, bound: ByRow) -> Coefficients:
        moved = self.fitted(change)
        moved -= self.has_intercept * (moved @ information / (information.sum() + tiny(moved)))[:, None]
        slopes = self._totals(information * moved) + self._pull(change[..., 0])
        return self._solved(bound, jnp.zeros(len(change)), slopes)

    def shrinkage(self, distances: ByTerm, information: ByRow) -> Shrinkage:
        """Every predictor of the weights has the same regression."""
        terms, _, size = distances.shape
        places = 1 + np.arange(terms * size).reshape(terms, 1, size)
        return Shrinkage(distances, self._inverse(information), np.broadcast_to(places, distances.shape))

    def design_effect(self, working: WorkingValues, clusters: Cases, weights: Any) -> DesignEffect:
        """The variance of a spline's coefficients between clusters, over what the information implies.

        It is a mean design effect (Rao & Scott, 1984), with `weights` for the coefficients in units of their errors.
        Each cluster gives the squares of its influence over their expectation. The fit has taken up the share h of
        that, its leverage. So the clusters are pooled as residuals are, by their sizes, over the sum of 1 − h.
        """
        scores, information = working
        design = jnp.concatenate([jnp.full((1, len(information)), float(self.has_intercept)), self.design])
        covariance = self._inverse(information).dense
        weights = jnp.pad(weights, (1, 0)) / jnp.diag(covariance)
        totals = clusters.totals(scores.T[:, :, None] * design.T[:, None])
        influences = totals @ covariance
        found = jnp.sum(influences**2, axis=1) @ weights
        expected = clusters.totals(information * (weights @ (covariance @ design) ** 2))

        at_own_rows = jnp.sum(clusters.at_rows(influences) * design.T[:, None], axis=2)
        taken_up = clusters.totals(information * jnp.sum(at_own_rows**2, axis=1))
        left = jnp.maximum(1 - ratio(taken_up, jnp.sum(influences * totals, axis=(1, 2))), least_spread())
        sizes = clusters.totals(information) * (expected > 0)
        pooled = ratio(sizes @ ratio(found, expected), sizes @ left, 1.0)
        return DesignEffect(pooled, freedom=ratio((sizes @ left) ** 2, sizes**2 @ left))

    def refitted(self, working: WorkingValues, old: Coefficients) -> WorkingValues:
        """The working values after a step from some coefficients to this regression's own."""
        scores = working.scores - working.information * self.fitted(self.change(working, old))
        level = self.has_intercept * ratio(scores.sum(axis=1, keepdims=True), working.information.sum())
        return working._replace(scores=scores - working.information * level)

    def _by_term(self, values: Float[Array, "components coefficients"]) -> Float[Array, "components terms _"]:
        return values.reshape(len(values), len(self.precision), -1)

    def _pull(self, distances: Float[Array, "components coefficients"]) -> Float[Array, "components coefficients"]:
        return jnp.sum(self.precision * self._by_term(distances)[:, None], axis=2).reshape(distances.shape)

    def _totals(self, by_row: Float[Array, "components rows"]) -> Float[Array, "components coefficients"]:
        if self.levels is None:
            return by_row @ self.design.T
        totals = jnp.zeros((len(by_row), *self.precision.shape[1:]))
        return totals.at[..., self.levels].add(by_row[:, None] * self.design).reshape(len(by_row), -1)

    def _solved(self, information: ByRow, level: Float[Array, " components"], slopes: Array) -> Coefficients:
        joined = jnp.concatenate([self.has_intercept * level[:, None], slopes], axis=1)
        return self._inverse(information).solve(joined)[:, 1:, None]

    def _inverse(self, information: ByRow) -> Inverse:
        """That of the intercept and then the coefficients."""
        mass = information.sum().reshape(1, 1)
        overlap = self.has_intercept * self._totals(information[None])
        guard = float(jnp.finfo(mass.dtype).eps) ** (2 / 3) * mass + tiny(mass)
        if self.levels is not None:
            cross = self._by_term(overlap).swapaxes(0, 1)
            blocks = self._by_term(self._totals(information * self.design))
            return inverse_of(Arrow(mass, cross, blocks), PenaltyMatrix(guard, self.precision[..., 0]))
        gram = jnp.block([[mass, overlap], [overlap.T, (self.design * information) @ self.design.T]])
        penalty = jnp.diag(jnp.pad(self.precision[0, 0], (1, 0)) + guard[0])
        return inverse_of(Arrow(gram), PenaltyMatrix(penalty))


def regression_of(unknown: Unknown, evaluation: Evaluation) -> Regression:
    """The working regression of any term. That of a prior covers all its terms."""
    prior = evaluation.structure.prior_of(unknown)
    return formula_of(unknown).regression(unknown, evaluation) if prior is None else Ridge.of(prior, evaluation)


def allowing_for_clusters(evaluation: Evaluation) -> Problem:
    """The problem with each spline's design effect. The spread of effects is a parameter, and takes none."""
    problem = evaluation.problem
    if problem.clusters is None:
        return problem
    penalties = dict(problem.penalties)
    for spline in evaluation.structure.splines:
        working = observed_values(evaluation.structure.base_of(spline), evaluation)
        ridge, penalty = cast(Ridge, regression_of(spline, evaluation)), penalties[spline.name]
        found = ridge.design_effect(working, problem.clusters, penalty.is_shrunk)
        penalties[spline.name] = penalty.with_design_effect(found.ratio)
    return problem._replace(penalties=penalties)


def greatest_design_effect(problem: Problem) -> Array:
    """Over all the splines of a problem that allows for its clusters; 1 if there are none."""
    return jnp.nanmax(jnp.concatenate([jnp.ones(1), *(each.design_effect for each in problem.penalties.values())]))


def design_effect_for_a_test(
    spline: Unknown, evaluation: Evaluation, clusters: Cases, weights: Any, is_free: Bool[Any, " coefficients"]
) -> DesignEffect:
    """From a plain regression on some of its functions. The fitted curve, if it is rough, would hide the noise."""
    coefficients = spline.link.to_coefficients(spline, evaluation.state[spline.name])
    coefficients -= spline.by_component * coefficients.mean(axis=0)  # as the scores are, over the components
    precision = jnp.where(is_free, 0, least_spread() ** -3)[None, None]
    plain = replace(cast(Ridge, regression_of(spline, evaluation)), precision=precision)
    working = plain.refitted(observed_values(evaluation.structure.base_of(spline), evaluation), coefficients)
    return plain.design_effect(working, clusters, weights * is_free)


def updated_priors(evaluation: Evaluation, fitted: State, working: WorkingValues) -> State:
    """One update of the priors of some terms that have just been fitted, each from its own working regression."""
    entries, problem = State(), allowing_for_clusters(evaluation)
    for prior in evaluation.structure.priors:
        if prior.terms[0].name in fitted:
            distances = prior.coefficients(evaluation.state | fitted) - prior.centres(problem)
            shrinkage = Ridge.of(prior, evaluation).shrinkage(distances, working.information)
            entries |= prior.updated(problem, evaluation.state, shrinkage)
    return entries
