"""Tests of `solve/squarem.py`."""

import jax
import numpy as np
import pytest

import semimix_jax as sm
from semimix_jax.solve.squarem import iterate


def solved(step, **settings):
    with jax.enable_x64(True):
        program = sm.compile(sm.Mixture([sm.Gaussian(sd=1.0)]), np.arange(10.0))

        def of_state(state):
            x, merit = step(state["c0.mean"])
            return {"c0.mean": x}, merit

        start = {"c0.mean": jax.numpy.ones(())}
        solution = iterate(of_state, program.problem, start, program.estimator.free, **settings)
        return float(solution.state["c0.mean"]), bool(solution.converged)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fixed_point_below_the_start_is_no_maximum(sign):
    end, converged = solved(lambda x: (0.9 * x, -sign * 100 * x**2), climbs=True)
    assert end == pytest.approx(0, abs=1e-6)
    assert converged == (sign > 0)


def test_a_step_that_swings_about_its_fixed_point_is_shortened():
    def step(x):
        return x - jax.numpy.tanh(5 * (x - 0.3)), None

    assert not solved(step)[1]
    assert solved(step, may_swing=True) == (pytest.approx(0.3), True)
