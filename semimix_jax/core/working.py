"""The rows' scores and information in one parameter: a scoring step's working values (McCullagh & Nelder, 1989)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.regression import WorkingValues
from semimix_jax.core.shares import Shares
from semimix_jax.core.unknown import Unknown, per_unit_of_link
from semimix_jax.numerics.arrays import ByRow
from semimix_jax.numerics.safe import ratio


def informing(unknown: Unknown, shares: Sequence[ByRow]) -> Sequence[ByRow]:
    """How much each row counts for each component in the M-step of a parameter, or of some weights."""
    return shares.draws[unknown.origin] if unknown.by_component and isinstance(shares, Shares) else shares


def working_values(unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> WorkingValues:
    return (_of_weights if unknown.by_component else _of_a_parameter)(unknown, evaluation, shares)


def _of_a_parameter(unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> WorkingValues:
    ((component, name),) = unknown.uses
    distribution, share = evaluation.distribution(component), shares[component]
    value = jnp.broadcast_to(distribution.params[name], evaluation.frequency.shape)

    def log_density(value: ByRow) -> ByRow:
        return distribution.at(distribution.params | {name: value}).log_smooth(evaluation.responses[component])

    _, score = jax.jvp(log_density, (value,), (per_unit_of_link(unknown.domain, value),))
    score = jnp.where(share > 0, score, 0)
    return WorkingValues((share * score)[None], share * distribution.working_information(name, score, share))


def _of_weights(unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> WorkingValues:
    counts = jnp.stack(informing(unknown, shares))
    draws = counts.sum(axis=0) if isinstance(shares, Shares) else evaluation.frequency
    weights = jnp.stack([jnp.broadcast_to(evaluation.values[key], draws.shape) for key in unknown.keys])
    # One bound on the curvature serves all components, so that none is favoured as the baseline.
    return WorkingValues(counts - draws * weights, draws * jnp.sum(weights * (1 - weights), axis=0))


def curvature_bound(unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> ByRow | None:
    """Each row's information for a step that cannot overshoot, if the family has one."""
    if unknown.by_component:
        return None
    ((component, name),) = unknown.uses
    bound = evaluation.distribution(component).curvature_bounds(evaluation.responses[component]).get(name)
    return None if bound is None else jax.lax.stop_gradient(shares[component] * bound)


def as_observed(working: WorkingValues, base: Unknown, evaluation: Evaluation) -> WorkingValues:
    """Less the information that is missing with the labels or a random intercept, which the scores' squares show."""
    cases = evaluation._labelling.cases if base.by_component else evaluation.frequency
    squares = ratio(jnp.sum(working.scores**2, axis=0), cases)
    share = jnp.minimum(ratio(squares.sum(), working.information.sum()), 1)
    return working._replace(information=working.information * share)


def observed_values(base: Unknown, evaluation: Evaluation) -> WorkingValues:
    """Those of a parameter or of the weights, at the evaluation's own state."""
    return as_observed(working_values(base, evaluation, evaluation.shares), base, evaluation)
