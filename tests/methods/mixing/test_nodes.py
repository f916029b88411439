"""Tests of `methods/mixing/nodes.py`."""

import jax
import numpy as np
import pytest
from scipy import stats

from semimix_jax.methods.mixing.nodes import Kernels, after_steps


@jax.jit
def masses_and_change(matrix, weights, changes, count):
    def masses(matrix, weights):
        return after_steps(Kernels(matrix, 0 * weights, weights), jax.numpy.full(30, 1 / 30), count)

    return jax.jvp(masses, (matrix, weights), changes)


@pytest.mark.parametrize(("count", "accuracy"), [(0, 1e-6), (1, 1e-6), (16, 1e-6), (17, 0.01), (500, 0.01)])
def test_the_derivative_is_that_of_all_the_steps(count, accuracy):
    random = np.random.default_rng(0)
    matrix = stats.poisson.pmf(random.poisson(random.gamma(3, 2, 200))[:, None], np.linspace(0.1, 25, 30))
    changes = matrix * random.standard_normal(matrix.shape), random.standard_normal(200)

    def masses(distance):
        kernels, weights, masses = matrix + distance * changes[0], 1 + distance * changes[1], np.full(30, 1 / 30)
        for _ in range(count):
            masses = masses * (weights / (kernels @ masses) @ kernels) / weights.sum()
        return masses

    with jax.enable_x64(True):
        found, change = map(np.asarray, masses_and_change(matrix, np.ones(200), changes, count))
    expected = (masses(1e-6) - masses(-1e-6)) / 2e-6
    np.testing.assert_allclose(found, masses(0), atol=1e-12)
    assert np.linalg.norm(change - expected) <= accuracy * np.linalg.norm(expected)
