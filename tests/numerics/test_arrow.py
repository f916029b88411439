"""Tests of `numerics/arrow.py` and `numerics/grams.py`, against dense NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from semimix_jax.numerics.arrow import Arrow, PenaltyMatrix, inverse_of
from semimix_jax.numerics.grams import weighted_grams


@given(seed=st.integers(0, 1000), dense=st.integers(1, 4), effects=st.integers(1, 3), levels=st.integers(1, 6))
def test_eliminating_the_levels_inverts_the_whole(seed, dense, effects, levels):
    random = np.random.default_rng(seed)
    own = np.eye(levels)[np.arange(60) % levels]
    design = np.hstack([random.normal(size=(60, dense)), *(own * random.normal(size=(60, 1)) for _ in range(effects))])
    whole, penalty = design.T @ design, PenaltyMatrix(np.diag(random.random(dense)), np.eye(effects) + 0.3)

    def parts(matrix):
        cross = matrix[:dense, dense:].reshape(dense, effects, levels).swapaxes(0, 1)
        blocks = np.einsum("alel->ael", matrix[dense:, dense:].reshape(effects, levels, effects, levels))
        return Arrow(matrix[:dense, :dense], cross, blocks)

    found = inverse_of(parts(whole), penalty)
    expected = np.linalg.inv(whole + block_diag(penalty.dense, np.kron(penalty.block, np.eye(levels))))
    assert found.is_definite
    assert_allclose(found.solve(np.eye(len(whole))), expected, atol=1e-10)
    assert_allclose(found.freedom, np.diag(expected @ whole), atol=1e-10)
    for ours, theirs in zip(found.arrow, parts(expected), strict=True):
        assert_allclose(ours, theirs, atol=1e-10)
    assert not inverse_of(parts(-whole), PenaltyMatrix(0 * penalty.dense, 0 * penalty.block)).is_definite


@pytest.mark.parametrize("has_second", [False, True])
@jax.default_matmul_precision("highest")  # as within every job
def test_weighted_products_are_the_same_in_a_batch_and_have_derivatives(has_second):
    random = np.random.default_rng(0)
    weights, first, other = random.random((5, 2, 30)), random.normal(size=(4, 30)), random.normal(size=(3, 30))
    second, right = (other, other) if has_second else (None, first)
    expected = np.einsum("swr,ar,br->swab", weights, first, right)
    assert_allclose(weighted_grams(weights[0, :1], first, second), expected[0, :1], atol=1e-4)
    for designs, axis in ((first, None), (np.stack([first] * 5), 0)):
        assert_allclose(jax.vmap(weighted_grams, (0, axis, None))(weights, designs, second), expected, atol=1e-4)
    slopes = jax.vmap(jax.grad(lambda own: weighted_grams(own, first, second).sum()))(weights)
    assert_allclose(slopes, np.broadcast_to(first.sum(axis=0) * right.sum(axis=0), weights.shape), atol=1e-4)
