"""How much noisier clustered rows are, for one penalised term, than the likelihood takes them to be."""

from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Bool

from semimix_jax.model.clusters import Clusters
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.model.links import WorkingValues
from semimix_jax.model.penalties import Penalty, Ridge
from semimix_jax.model.unknown import Unknown
from semimix_jax.numerics.arrays import Scalar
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


def design_effect(
    spline: Unknown, evaluation: Evaluation, clusters: Clusters, among: Bool[Any, " coefficients"]
) -> Scalar:
    """That of some of its coefficients, from its own working regression."""
    working = observed_values(evaluation.structure.base_of(spline), evaluation)
    return cast(Ridge, spline.regression(evaluation)).design_effect(working, clusters, among)


def penalty_at(term: Unknown, evaluation: Evaluation) -> Penalty:
    """With the design effect of the problem's clusters. The spread of effects is a parameter, and takes none."""
    penalty, clusters = evaluation.problem.penalties[term.name], evaluation.problem.clusters
    if clusters is None or term.grouping:
        return penalty
    return penalty.with_design_effect(design_effect(term, evaluation, clusters, penalty.is_penalised))
