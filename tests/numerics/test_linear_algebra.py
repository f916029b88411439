"""Tests of `numerics/linear_algebra.py`."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from processes import TESTS
from programs import solved_params
from zoo import (
    ROWS,
    ZOO,
)

import semimix_jax as sm
from semimix_jax.numerics.linear_algebra import solve_normal_equations

# With jnp.linalg.solve this never returns on two cores.
SIDE_BY_SIDE = """
import jax, jax.numpy as jnp, numpy as np
from semimix_jax.numerics.linear_algebra import solve
stacks = list(np.random.default_rng(0).random((4, 25600, 5, 5)))
both = jax.jit(lambda stacks: [jax.vmap(solve)(a @ a.mT + jnp.eye(5), a[:, 0]) for a in stacks])
for _ in range(10):
    found = both(stacks)[3]
a = stacks[3]
np.testing.assert_allclose(found, np.linalg.solve(a @ a.mT + np.eye(5), a[:, 0, :, None])[..., 0], atol=1e-4)
"""


def test_large_batches_side_by_side_do_not_deadlock():
    subprocess.run([sys.executable, "-c", SIDE_BY_SIDE], check=True, timeout=120)


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("sites", [(), (7,)])
def test_normal_equations_and_their_derivative(size, sites):
    random = np.random.default_rng(0)
    design, moment = random.standard_normal((20, size, *sites)), random.standard_normal((size, *sites))
    gram = np.einsum("nj...,nk...->jk...", design, design)
    with jax.enable_x64(True):
        found, slope = map(np.asarray, jax.jvp(lambda g: solve_normal_equations(g, moment), (gram,), (gram,)))
    np.testing.assert_allclose(np.einsum("jk...,k...->j...", gram, found), moment, atol=1e-10)
    np.testing.assert_allclose(slope, -found, atol=1e-10)


TWO_SOLVES = """
from zoo import *
import jax, jax.numpy as jnp
program = sm.compile(rain_model(), rain_data(), "y")
def loss(weights):
    bound = [program.bind(case_weights=w) for w in (weights, 2 - weights)]
    return sum(b.params(b.solve(b.init(jax.random.key(0))).state)["wet.prob"].mean() for b in bound)
gradient = jax.jit(jax.vmap(jax.grad(loss)))
for weights in np.random.default_rng(0).uniform(0.5, 1.5, (10, 256, ROWS)):
    assert np.isfinite(gradient(weights)).all()
"""


@pytest.mark.slow
def test_batched_gradients_of_two_solves_return():
    subprocess.run([sys.executable, "-c", TWO_SOLVES], cwd=TESTS, check=True, timeout=300)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["robust-line", "index", "index-one-step", "symmetric", "npmle"])
def test_no_batched_lapack_call_is_reachable(name):
    program = sm.compile(ZOO[name].model, ZOO[name].draw(), "y", **ZOO[name].options)

    def loss(weights):
        return sum(map(jnp.sum, solved_params(program.bind(case_weights=weights))[0].values()))

    text = jax.jit(jax.vmap(jax.grad(loss))).lower(jnp.ones((13, ROWS))).as_text()
    calls = [line for line in text.splitlines() if "@lapack" in line]
    assert calls
    assert not [line for line in calls if "<13x" in line]
