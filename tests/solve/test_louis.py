"""Tests of `solve/louis.py`."""

import equinox as eqx
import jax
import numpy as np
import pytest

import semimix_jax as sm
from semimix_jax.numerics.policy import CPU, imposed
from semimix_jax.solve.likelihood import Likelihood


@pytest.mark.slow
def test_a_long_chain_never_holds_the_curvatures_of_all_its_predictors():
    steps, states = 4096, 6
    data = {"t": np.arange(steps), "y": np.random.default_rng(0).normal(size=steps)}
    program = sm.compile(sm.Mixture([sm.Gaussian()] * states, labels=sm.Markov("t")), data, "y")

    @eqx.filter_jit
    def information(program, state):
        evaluation = program.evaluate(state)
        return Likelihood(evaluation).expanded(evaluation).information

    state = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), jax.eval_shape(program.init, jax.random.key(0)))
    with imposed(CPU._replace(cells=steps // 8)):  # as if the chain were long
        memory = information.lower(program, state).compile().compiled.memory_analysis()
    numbers_by_step = memory.temp_size_in_bytes / program.problem.rows.y.nbytes
    predictors = states * (states - 1) + 2 * states
    assert numbers_by_step < predictors**2
