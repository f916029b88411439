"""What is said of a penalised term as a whole: its degrees of freedom, the error of its spread, and its test."""

from typing import Any

from semimix_jax.compiler.program import Program
from semimix_jax.model.layout import Layout
from semimix_jax.model.penalties import least_spread
from semimix_jax.model.problem import State
from semimix_jax.model.unknown import Unknown
from semimix_jax.numerics.arrays import Scalar, StateChanges
from semimix_jax.numerics.safe import namespace, tiny


def effective_freedom(term: Unknown, summed: Any) -> Any:
    """From its `summed_freedom`, on the last axis: that of one predictor, not counting an intercept."""
    return summed[..., 0] / (len(term.keys) - term.by_component) - (term.base is None)


def reliability(term: Unknown, state: State) -> tuple[Scalar, Scalar]:
    """As if its levels were balanced: how many contrasts some effects have, and what share of each is signal."""
    total, squares = state[term.freedom_key]
    xp = namespace(total)
    contrasts = xp.maximum(total / (squares + tiny(total) ** 2) * total - 1, 1)
    return contrasts, xp.clip(total / contrasts, tiny(total), 1)


def spread_factor(program: Program, state: State) -> StateChanges:
    """For the variance of the spreads of effects.

    The variance of a level's mean is known as well as a chi-squared with so many contrasts, and its noise as well as
    one with the rows that are left. The delta method from their difference would give a spread of 0 an infinite error,
    so it is taken at a spread that is as large as the noise could hide.
    """
    layout, rows = Layout.of_state(state), []
    for term in (term for term in program.estimator.structure.penalised if term.grouping):
        xp, (contrasts, share) = namespace(state[term.name]), reliability(term, state)
        signal = xp.maximum(state[term.spreads_key], least_spread()) ** 2
        noise, left = signal / share - signal, xp.maximum(program.problem.rows.weights.sum() - contrasts, 1)
        of_variance = xp.sqrt(2 * (signal + noise) ** 2 / contrasts + 2 * noise**2 / left)
        error = of_variance / 2 / xp.sqrt(signal + (1 - share) * of_variance / 2)
        rows.append(layout.filled({term.spreads_key: error}, 0.0))
    return namespace(*rows).stack(rows)
