"""How much noisier clustered rows are, for one penalised term, than the likelihood takes them to be."""

from dataclasses import replace
from typing import Any, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from semimix_jax.core.cases import Cases
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.links import WorkingValues
from semimix_jax.core.priors import least_spread
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.ridge import DesignEffect, Ridge, regression_of
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.safe import ratio


def as_observed(working: WorkingValues, base: Unknown, evaluation: Evaluation) -> WorkingValues:
    """Less the information that is missing with the labels or a random intercept, which the scores' squares show."""
    cases = evaluation._labelling.cases if base.by_component else evaluation.frequency
    squares = ratio(jnp.sum(working.scores**2, axis=0), cases)
    share = jnp.minimum(ratio(squares.sum(), working.information.sum()), 1)
    return working._replace(information=working.information * share)


def observed_values(base: Unknown, evaluation: Evaluation) -> WorkingValues:
    """Those of a parameter or of the weights, at the evaluation's own state."""
    return as_observed(base.link.working_values(base, evaluation, evaluation.shares), base, evaluation)


def allowing_for_clusters(evaluation: Evaluation) -> Problem:
    """The problem with each spline's design effect. The spread of effects is a parameter, and takes none."""
    problem = evaluation.problem
    if problem.clusters is None:
        return problem
    penalties = dict(problem.penalties)
    for spline in evaluation.structure.splines:
        working = observed_values(evaluation.structure.base_of(spline), evaluation)
        ridge, penalty = cast(Ridge, regression_of(spline, evaluation)), penalties[spline.name]
        found = ridge.design_effect(working, problem.clusters, penalty.is_penalised)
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
