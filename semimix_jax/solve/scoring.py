"""Local scoring (Hastie & Tibshirani): the M-step of sums, local lines and varying slopes.

The likelihood is replaced by its quadratic approximation on the link scale, once for each row. Each term in turn is
then a weighted smooth of what the others leave, so nothing is evaluated for every row and grid point.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.formula import formula_of
from semimix_jax.core.problem import State
from semimix_jax.core.regression import WorkingValues
from semimix_jax.core.ridge import regression_of, updated_priors
from semimix_jax.core.unknown import Unknown
from semimix_jax.core.working import as_observed, curvature_bound, working_values
from semimix_jax.numerics.arrays import ByRow
from semimix_jax.solve.newton import within

LONGEST_STEP = 1.5  # on a log or logit scale, beyond which the approximation fails


def score(evaluation: Evaluation, shares: Sequence[ByRow], terms: Sequence[Unknown]) -> State:
    """One cycle over the terms of one parameter, or of the weights."""
    base = evaluation.structure.base_of(terms[0])
    # Fused with each term's interpolation, these would be computed again for each, and not vectorised.
    working = jax.lax.optimization_barrier(working_values(base, evaluation, shares))
    return cycle(evaluation, working, curvature_bound(base, evaluation, shares), terms)


def cycle(evaluation: Evaluation, working: WorkingValues, bound: ByRow | None, terms: Sequence[Unknown]) -> State:
    """The same on any working values. A `bound` on the curvature shortens the steps so that none overshoots."""
    structure, problem = evaluation.structure, evaluation.problem
    base = structure.base_of(terms[0])
    scores, information = working
    new = State()
    in_turn = sorted(terms, key=lambda term: term is base)  # the intercept takes up the curves' means
    for block in dict.fromkeys(map(structure.fitted_with, in_turn)):
        regression = regression_of(block[0], evaluation)
        old = jnp.concatenate([term.link.to_coefficients(term, evaluation.state[term.name]) for term in block], axis=1)
        change = regression.change(WorkingValues(scores, information), old)
        change = (
            structure.stride([base]) * change if bound is None else regression.shortened(change, information, bound)
        )
        if base.domain.link != "identity":
            change = within(change, LONGEST_STEP, axis=(0, 1))
        scores -= information * (regression.fitted(old + change) - regression.fitted(old))
        for term, coefficients in zip(block, jnp.split(old + change, len(block), axis=1)):
            value = term.link.from_coefficients(term, coefficients, problem.floor)
            new[term.name] = formula_of(term).constrained(value.reshape(evaluation.state[term.name].shape), problem)
    return new | updated_priors(evaluation, new, as_observed(working, base, evaluation))
