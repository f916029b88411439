"""The draws of a bootstrap of cases, against the multinomial distribution."""

import jax
import numpy as np
import pytest
from tables import lowered

import semimix_jax as sm

COUNTS = sm.Mixture([sm.Poisson()])


def draws(**arguments):
    job = lowered(COUNTS, {"y": np.arange(6)}, **arguments)
    cases, weights = job.cases(), job.program.problem.rows.weights
    drawn = jax.vmap(lambda key: cases.drawn(key, weights, cases.room_for_draws(weights)))
    return np.asarray(jax.jit(drawn)(jax.random.split(jax.random.key(0), 4000)))


@pytest.mark.parametrize("scale", [1, 1000], ids=["one by one", "a table of frequencies"])
def test_rows_are_drawn_in_proportion_to_their_weights(scale):
    weights = scale * np.array([1, 2, 0, 4, 1, 2])
    found, chances = draws(case_weights=weights), weights / weights.sum()
    assert (found.sum(axis=1) == weights.sum()).all()
    assert not found[:, [2, *range(6, found.shape[1])]].any()
    np.testing.assert_allclose(found[:, :6].mean(axis=0), weights, rtol=0.05)
    np.testing.assert_allclose(found[:, :6].var(axis=0), weights * (1 - chances), rtol=0.1)


def test_clusters_are_drawn_whole():
    found = draws(cluster=[0, 0, 0, 1, 1, 2])
    assert (found[:, [0, 0, 3]] == found[:, [1, 2, 4]]).all()
    assert (found[:, [0, 3, 5]].sum(axis=1) == 3).all()
    np.testing.assert_allclose(found[:, :6].mean(axis=0), 1, atol=0.05)
