"""What is said of a penalised term as a whole: its degrees of freedom, and how well its spread is known."""

from typing import Any

import numpy as np

from semimix_jax.compiler.program import Program
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.core.working import allowing_for_clusters
from semimix_jax.numerics.arrays import Scalar, StateChanges
from semimix_jax.numerics.arrow import inverse_of
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.executables import compiled_once
from semimix_jax.solve.likelihood import Likelihood


def effective_freedom(term: Unknown, summed: Any) -> Any:
    """From its entry in a state, on the last axis: that of one predictor, not counting an intercept."""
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
