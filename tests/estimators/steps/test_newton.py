"""Tests of `estimators/steps/newton.py`."""

import jax
import jax.numpy as jnp
import pytest

from semimix_jax.estimators.steps.newton import newton_step


@pytest.mark.slow
def test_a_failed_line_search_does_not_reach_the_derivative():
    def step(target):
        def loss(x, target):
            return jnp.sum((x - target) ** 2) + 10 * jnp.any(x != 0)  # every trial is worse

        return newton_step(loss, jnp.zeros(1), target, *jnp.array([[-9.0], [9.0], [0.1]]))[0]

    assert abs(step(0.5)[0]) < 1e-6
    assert jax.jacfwd(step)(0.5)[0] == pytest.approx(1)
