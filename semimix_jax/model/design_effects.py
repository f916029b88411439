"""How much noisier clustered rows are, for one penalised term, than the likelihood takes them to be."""

from dataclasses import replace
from typing import Any, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from semimix_jax.model.cases import Cases
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.model.links import WorkingValues
from semimix_jax.model.penalties import DesignEffect, Penalty, Ridge, least_spread
from semimix_jax.model.unknown import Unknown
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


def penalty_at(term: Unknown, evaluation: Evaluation) -> Penalty:
    """With the design effect of the problem's clusters. The spread of effects is a parameter, and takes none."""
    penalty, clusters = evaluation.problem.penalties[term.name], evaluation.problem.clusters
    if clusters is None or term.grouping:
        return penalty
    working = observed_values(evaluation.structure.base_of(term), evaluation)
    found = cast(Ridge, term.regression(evaluation)).design_effect(working, clusters, penalty.is_penalised)
    return penalty.with_design_effect(found.ratio)


def greatest_design_effect(evaluation: Evaluation) -> Array:
    """Over all the splines; 1 if there are none, or no clusters."""
    each = [penalty_at(term, evaluation).rule.design_effect for term in evaluation.structure.splines]
    return jnp.nanmax(jnp.concatenate([jnp.ones(1), *each]))


def design_effect_for_a_test(
    spline: Unknown, evaluation: Evaluation, clusters: Cases, weights: Any, is_free: Bool[Any, " coefficients"]
) -> DesignEffect:
    """From a plain regression on some of its functions. The fitted curve, if it is rough, would hide the noise."""
    coefficients = spline.link.to_coefficients(spline, evaluation.state[spline.name])[..., 0]
    coefficients -= spline.by_component * coefficients.mean(axis=0)  # as the scores are, over the components
    plain = replace(cast(Ridge, spline.regression(evaluation)), precisions=jnp.where(is_free, 0, least_spread() ** -3))
    working = plain.refitted(observed_values(evaluation.structure.base_of(spline), evaluation), coefficients)
    return plain.design_effect(working, clusters, weights * is_free)
