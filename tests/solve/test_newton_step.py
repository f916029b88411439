"""Tests of `solve/newton.py`."""

import jax
import jax.numpy as jnp
import pytest

from semimix_jax.core.coordinates import Bounds
from semimix_jax.solve.newton import within
from semimix_jax.solve.newton_step import newton_step


@pytest.mark.parametrize(("step", "factor"), [([0.0, 0.0], 1), ([1e-17, -3e-17], 1), ([1.0, -6.0], 0.25)])
def test_the_factor_that_shortens_a_step_is_not_differentiated(step, factor):
    shortened, slope = jax.jvp(lambda step: within(step, 1.5), (jnp.array(step),), (jnp.ones(2),))
    assert shortened.tolist() == pytest.approx([factor * entry for entry in step])
    assert slope.tolist() == [factor, factor]


@pytest.mark.slow
def test_a_failed_line_search_does_not_reach_the_derivative():
    def step(target):
        def loss(x, target):
            return jnp.sum((x - target) ** 2) + 10 * jnp.any(x != 0)  # every trial is worse

        return newton_step(loss, jnp.zeros(1), target, Bounds(*jnp.array([[-9.0], [9.0], [0.1]])))[0]

    assert abs(step(0.5)[0]) < 1e-6
    assert jax.jacfwd(step)(0.5)[0] == pytest.approx(1)
