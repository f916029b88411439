"""What is said of a penalised term as a whole: its degrees of freedom, and how well its spread is known."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.program import Program
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.ridge import allowing_for_clusters
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.errors import ModelError
from semimix_jax.infer.influences import Solved, joint_fixed_point, joint_state
from semimix_jax.numerics.arrays import Scalar, StateChanges
from semimix_jax.numerics.arrow import inverse_of
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.executables import compiled_once
from semimix_jax.solve.likelihood import Likelihood


def edf_of_penalised(structure: Structure, state: Mapping[str, Any]) -> dict[str, Any]:
    """By key, from one state or those of a batch: that of one predictor, not counting an intercept."""
    return {
        key: state[term.freedom_key][..., 0] / (len(term.keys) - term.by_component) - (term.base is None)
        for term in structure.penalised
        for key in term.keys
    }


def freedom_of_effects(structure: Structure, state: State) -> float:
    return sum(float(state[effects.freedom_key][0]) for effects in structure.effects)


def freedom_within(program: Program, state: State, base: Unknown) -> Scalar:
    """The effective degrees of freedom of all the terms of one parameter."""
    structure = program.estimator.structure
    terms = [unknown for unknown in structure.formulas if structure.base_of(unknown) == base]
    return sum(program.freedom(u, state) if u.prior or u.is_curve else state[u.name].size for u in terms)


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
    penalties = allowing_for_clusters(program.evaluate(state)).penalties
    return {name: penalty.design_effect[0] for name, penalty in penalties.items()}


@compiled_once
def squared_freedoms(program: Program, state: State) -> dict[str, Scalar]:
    """`Priors.squared_freedom` of all the effects."""
    likelihood = Likelihood(program.evaluate(state))
    priors = likelihood.priors
    inverse = inverse_of(likelihood.information_for_priors(), priors.matrix())
    return {term.name: priors.squared_freedom(inverse, term) for term in program.estimator.structure.effects}


def errors_of_priors(program: Program, state: State) -> StateChanges:
    """A factor of the covariance of their parameters."""
    layout, priors = Layout.of_state(state), program.estimator.structure.priors
    changes = [layout.filled(change, 0.0) for prior in priors for change in prior.errors(program.problem, state)]
    return namespace(*changes).stack(changes) if changes else np.zeros((0, layout.size))


def refuse_a_profile(structure: Structure) -> None:
    if structure.penalised:
        raise ModelError(
            "The likelihood of a fit with a Spline or a Random is conditional on its fitted terms, so its profile "
            "would mislead. Use the limits of the summary, or sm.bootstrap."
        )


@compiled_once
def penalty_scores(fit: Solved, at_once: int) -> dict[str, StateChanges]:
    """For each term, ∂M/∂c along each independent part of its prior, with c the prior's centre."""
    program, state = fit
    structure = program.estimator.structure
    layout = Layout.of({term.name: program.problem.penalties[term.name].centre for term in structure.penalised})

    def moved(noise: Array) -> Array:
        by_term, problem = layout.unflatten(noise), program.problem
        for prior in structure.priors:
            drawn = prior.drawn(problem, state, jnp.stack([by_term[term.name] for term in prior.terms]))
            problem = prior.centred_at(problem, prior.centres(problem) + drawn)
        return joint_fixed_point(
            (Solved(program.with_problem(problem), state),), joint_state((fit,)), problem.rows.frequency
        )

    _, push = jax.linearize(moved, jnp.zeros(layout.size))
    changes = layout.unflatten(jax.lax.map(push, jnp.eye(layout.size), batch_size=at_once))
    return {name: values.reshape(-1, values.shape[-1]) for name, values in changes.items()}
