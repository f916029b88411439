"""What is said of a penalised term as a whole: its degrees of freedom, and how well its spread is known."""

from typing import Any

from semimix_jax.compiler.program import Program
from semimix_jax.estimators.likelihood.marginal import penalised_information
from semimix_jax.estimators.steps.tuning import Penalties
from semimix_jax.model.design_effects import penalty_at
from semimix_jax.model.layout import Layout
from semimix_jax.model.penalties import least_spread
from semimix_jax.model.problem import State
from semimix_jax.model.structure import Structure
from semimix_jax.model.unknown import Unknown
from semimix_jax.numerics.arrays import Scalar, StateChanges
from semimix_jax.numerics.arrow import inverse_of
from semimix_jax.numerics.safe import namespace, tiny
from semimix_jax.runtime.executables import compiled_once


def effective_freedom(term: Unknown, summed: Any) -> Any:
    """From its `summed_freedom`, on the last axis: that of one predictor, not counting an intercept."""
    return summed[..., 0] / (len(term.keys) - term.by_component) - (term.base is None)


def freedom_within(program: Program, state: State, base: Unknown) -> Scalar:
    """The effective degrees of freedom of all the terms of one parameter."""
    structure = program.estimator.structure
    terms = [unknown for unknown in structure.formulas if structure.base_of(unknown) == base]
    return sum(u.freedom(program, state) if u.is_penalised or u.is_curve else state[u.name].size for u in terms)


def scales_beside(structure: Structure, term: Unknown) -> list[Unknown]:
    """The coefficients of the spread or dispersion of a term's component, if that is estimated."""
    own = structure.base_of(term)
    components = {component for component, _ in own.uses}

    def is_a_scale(base: Unknown) -> bool:
        return base != own and base.domain.link == "log" and any(c in components for c, _ in base.uses)

    return [u for u in structure.global_formulas if not u.grouping and is_a_scale(structure.base_of(u))]


@compiled_once
def design_effects(program: Program, state: State) -> dict[str, Scalar]:
    """Those with which the fit chose the smoothness of each term."""
    evaluation = program.evaluate(state)
    return {term.name: penalty_at(term, evaluation).rule.design_effect[0] for term in evaluation.structure.penalised}


@compiled_once
def squared_freedoms(program: Program, state: State) -> dict[str, Scalar]:
    """`Penalties.squared_freedom` of all the effects."""
    predictors, information = penalised_information(program.evaluate(state))
    penalties = Penalties(predictors, program.problem, state)
    inverse = inverse_of(information, penalties.matrix())
    return {term.name: penalties.squared_freedom(inverse, term) for term in program.estimator.structure.effects}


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
    for term in program.estimator.structure.effects:
        xp, (contrasts, share) = namespace(state[term.name]), reliability(term, state)
        signal = xp.maximum(state[term.spreads_key], least_spread()) ** 2
        noise, left = signal / share - signal, xp.maximum(program.problem.rows.weights.sum() - contrasts, 1)
        of_variance = xp.sqrt(2 * (signal + noise) ** 2 / contrasts + 2 * noise**2 / left)
        error = of_variance / 2 / xp.sqrt(signal + (1 - share) * of_variance / 2)
        rows.append(layout.filled({term.spreads_key: error}, 0.0))
    return namespace(*rows).stack(rows)
