"""The start of a sum whose intercept is a `Mixing`: its fit with a normal density in place of the unknown one.

From flat terms, a free density would take up their variation and keep it. A normal one cannot. With each row's whole
predictor as the missing datum, a step of EM is a least squares fit of the terms to the posterior means of those.
"""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.formula import formula_of
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.regression import WorkingValues
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.methods.mixing.density import Mixed
from semimix_jax.numerics.safe import ratio
from semimix_jax.solve.scoring import cycle
from semimix_jax.solve.starts import flat_state
from semimix_jax.terms.sum import MIDDLE, Intercept

_NODES = np.linspace(-4, 4, 33)  # in spreads of the normal density
_FIRST_SPREAD = 2.0  # wide on the link scale, so that the first steps are nearly whole ones
_LEAST_SPREAD = 1e-4
_STEPS = 10


def start_of_sum(structure: Structure, problem: Problem, mixing: Unknown) -> State:
    """The entries of the sum's terms. Each row has a draw of its own here, even in a group."""
    base, ((c, _),) = structure.base_of(mixing), mixing.uses
    # The intercept is free, and the nodes are centred on it.
    free = replace(
        structure, unknowns=tuple(replace(u, form=Intercept()) if u == base else u for u in structure.unknowns)
    )
    alone = problem.with_rows(links=None)._replace(constants=problem.constants | {MIDDLE: jnp.zeros(())})
    terms = [unknown for unknown in free.formulas if unknown.uses == mixing.uses]
    masses = jax.nn.softmax(-0.5 * jnp.asarray(_NODES, float) ** 2)
    first = Evaluation.of_rows(free, alone).ready().at(flat_state(free, alone) | {mixing.name: masses})

    def step(_: Array, last: tuple[State, Array]) -> tuple[State, Array]:
        state, spread = last
        nodes = spread * jnp.asarray(_NODES, float)
        evaluation = replace(first, problem=alone.with_setup(nodes=nodes), state=state)
        part, share = cast(Mixed, evaluation.distribution(c)), evaluation.shares[c]
        posterior = jnp.where(share[:, None] > 0, part.posterior(evaluation.responses[c]), 0)
        spread = jnp.maximum(jnp.sqrt(ratio(share @ posterior @ nodes**2, share.sum())), _LEAST_SPREAD)
        information = share / spread**2
        working = WorkingValues((information * (posterior @ nodes))[None], information)
        return state | cycle(evaluation, working, None, terms), spread

    state, spread = jax.lax.fori_loop(0, _STEPS, step, (first.state, jnp.asarray(_FIRST_SPREAD, float)))
    found = {unknown.name: state[unknown.name] for unknown in structure.with_priors(terms)}
    return found | {
        base.name: formula_of(base).constrained(_within_interval(problem, state[base.name], spread), problem)
    }


def _within_interval(problem: Problem, coefficients: Array, spread: Array) -> Array:
    """The nearest slopes that leave the intercepts on the grid. Far from 0, a small error would carry them off it."""
    anchor, (lower, upper) = jnp.asarray(problem.mixing.anchor), problem.mixing.nodes[np.array([0, -1])]
    mean, margin = coefficients[0] - anchor @ coefficients.at[0].set(1), jnp.minimum(2 * spread, (upper - lower) / 2)
    levers = anchor.at[0].set(0)
    return coefficients + (mean - jnp.clip(mean, lower + margin, upper - margin)) * levers / (1 + levers @ levers)
