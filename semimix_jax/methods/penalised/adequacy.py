"""Whether the residuals have detail along a spline's covariates that its basis is too small to follow."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.problem import Problem
from semimix_jax.core.unknown import Unknown
from semimix_jax.core.working import working_values
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.safe import ratio
from semimix_jax.terms.spline_basis import STRETCHES_PER_FUNCTION

PATTERN = "pattern/"  # among a report's details, before a term's name
_COST_OF_FREEDOM = 2.5  # in log-likelihood: about what the restricted likelihood charges for each degree of a spline


def residual_patterns(evaluation: Evaluation, problem: Problem) -> dict[str, Float[Array, " 2"]]:
    """For each spline, a chi-squared statistic for its scores' means in short stretches, and its degrees of freedom.

    What clusters share is noise, so the statistic is divided by the design effect that `problem` has.
    """
    return {
        PATTERN + term.name: _pattern(evaluation, term, problem.penalties[term.name].design_effect[0])
        for term in evaluation.structure.splines
        if evaluation.groups[cast(int, term.design)] is not None
    }


def _pattern(evaluation: Evaluation, term: Unknown, design_effect: Scalar) -> Float[Array, " 2"]:
    assert term.design is not None
    base, design = evaluation.structure.base_of(term), evaluation.designs[term.design]
    scores, information = working_values(base, evaluation, evaluation.shares)
    scores, count = scores[-1] * design[0], STRETCHES_PER_FUNCTION * len(design)
    cases = evaluation._labelling.cases if base.by_component else evaluation.frequency
    by_row = jnp.stack([scores, ratio(scores**2, cases), information * design[0] ** 2], axis=1)
    totals, squares, expected = jax.ops.segment_sum(by_row, evaluation.groups[term.design], count).T
    # A stretch's own squares are too small where it has none of some rare event, and the model's where rows vary more.
    variances = jnp.maximum(squares, expected * ratio(squares.sum(), expected.sum()))
    return jnp.stack([ratio(totals**2, variances).sum() / design_effect, jnp.sum(squares > 0)])


def cost_of_flexibility(evaluation: Evaluation) -> Array:
    """What a start forfeits for the degrees of freedom of its splines."""
    freedom = sum(evaluation.state[spline.freedom_key][0] for spline in evaluation.structure.splines)
    return _COST_OF_FREEDOM * jnp.asarray(freedom)
