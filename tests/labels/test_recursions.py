"""The recursions of a chain, against the enumeration of its paths."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from shared_labels import all_paths, by_differences, enumerated, long_run

from semimix_jax.labels import recursions
from semimix_jax.numerics.policy import ACCELERATOR, CPU, imposed

STEPS, COUNT = 6, 3
IS_FIRST = np.arange(STEPS) == 0


@jax.jit
def passes(matrices, logs, weights):
    found = recursions.forward(matrices, logs, weights > 0)
    return found, recursions.backward(matrices, found, weights, IS_FIRST), recursions.likeliest_path(matrices, logs)


def random_chain(seed, reach):
    """Some chances are exactly 0, and a label's log density lies up to `reach` below another's."""
    random = np.random.default_rng(seed)
    matrices = random.random((STEPS, COUNT, COUNT)) * (random.random((STEPS, COUNT, COUNT)) < 0.6) + 0.1 * np.eye(COUNT)
    matrices[0] = matrices[0, 0]
    return matrices / matrices.sum(axis=2, keepdims=True), -reach * random.random((STEPS, COUNT))


@pytest.mark.parametrize("policy", [CPU, ACCELERATOR], ids=["step by step", "in blocks"])
@pytest.mark.parametrize(("is_double", "tolerance"), [(True, 1e-10), (False, 2e-3)])
@given(seed=st.integers(0, 10**6), reach=st.sampled_from([3.0, 2000.0]))
def test_the_passes_agree_with_enumeration(policy, is_double, tolerance, seed, reach):
    matrices, logs = random_chain(seed, reach)
    with jax.enable_x64(is_double), imposed(policy):
        found, smoothed, path = jax.device_get(passes(matrices, logs, np.ones(STEPS)))
    so_far = [enumerated(matrices[0, 0], matrices[:end], logs[:end]) for end in range(1, STEPS + 1)]
    np.testing.assert_allclose(np.cumsum(found.log_density), [total for total, *_ in so_far], atol=tolerance)
    np.testing.assert_allclose(found.filtered, [memberships[-1] for _, memberships, _ in so_far], atol=tolerance)
    np.testing.assert_allclose(smoothed.shares, so_far[-1][1], atol=tolerance)
    np.testing.assert_array_equal(path, so_far[-1][2])
    paths, joint = all_paths(matrices[0, 0], matrices, logs)
    pairs = np.bincount(COUNT * paths[:, 2] + paths[:, 3], special.softmax(joint)).reshape(COUNT, COUNT)
    np.testing.assert_allclose(matrices[3] * smoothed.slopes[3], pairs, atol=tolerance)


@pytest.mark.parametrize("policy", [CPU, ACCELERATOR], ids=["step by step", "in blocks"])
def test_gradients_hold_for_any_weights_and_at_a_chance_of_zero(policy):
    matrices, logs = random_chain(1, 3.0)
    matrices[:, 0, 0], matrices[:, 1, 1], weights = 0.5, 0.5, np.array([1, 2, 0, 0.5, 1, 0])
    matrices[0], matrices[3, 0, 1] = 1 / COUNT, 0
    matrices /= matrices.sum(axis=2, keepdims=True)

    def by_enumeration(move, logs):
        """Chance is moved from the entry [0, 0] of a matrix to its zero."""
        moved, seen = matrices.copy(), logs * (weights > 0)[:, None]
        moved[3, 0, :2] += [-move, move]
        totals = [enumerated(moved[0, 0], moved[:end], seen[:end])[0] for end in range(1, STEPS + 1)]
        return weights @ np.diff(totals, prepend=0)

    with jax.enable_x64(True), imposed(policy):
        slopes = jax.jit(jax.grad(recursions.log_likelihood, (0, 1)))(matrices, logs, weights, IS_FIRST)
    of_matrices, of_logs = map(np.asarray, slopes)
    expected = by_differences(lambda flat: by_enumeration(0, flat.reshape(logs.shape)), logs.ravel())
    np.testing.assert_allclose(of_logs.ravel(), expected, atol=1e-7)
    rise = (by_enumeration(1e-7, logs) - by_enumeration(0, logs)) / 1e-7
    assert of_matrices[3, 0, 1] - of_matrices[3, 0, 0] == pytest.approx(rise, abs=1e-5)


@jax.jit
def all_recursions(matrices, logs, weights, is_first, levels):
    found = recursions.forward(matrices, logs, weights > 0)
    shares, slopes = recursions.backward(matrices, found, weights, is_first)
    paths = recursions.chances(matrices), recursions.drawn_path(matrices, levels)
    return *found[:3], shares, matrices * slopes, *paths


@given(seed=st.integers(0, 10**6), reach=st.sampled_from([3.0, 2000.0]), is_observed=st.booleans())
def test_blocks_agree_with_single_steps(seed, reach, is_observed):
    """Over several chains with missing responses. Observed labels make some responses impossible given the past."""
    random, steps = np.random.default_rng(seed), 72
    matrices = random.random((steps, COUNT, COUNT)) * (random.random((steps, COUNT, COUNT)) < 0.6) + 0.1 * np.eye(COUNT)
    is_first = (random.random(steps) < 0.05) | (np.arange(steps) == 0)
    matrices = np.where(is_first[:, None, None], np.eye(COUNT)[0] if is_observed else matrices[:, :1], matrices)
    logs, weights = -reach * random.random((steps, COUNT)), 1.0 * (random.random(steps) < 0.9)
    if is_observed:
        logs, weights = (
            np.where(np.arange(COUNT) == random.integers(0, COUNT, (steps, 1)), logs, -np.inf),
            weights * 0 + 1,
        )
        matrices = np.where(is_first[:, None, None], matrices, np.eye(COUNT)[random.integers(0, COUNT, (steps, COUNT))])
    given = matrices / matrices.sum(axis=2, keepdims=True), logs, weights, is_first, random.random(steps)
    with jax.enable_x64(True):
        expected = all_recursions(*given)
        with imposed(ACCELERATOR):
            found = all_recursions(*given)
    for own, its in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, its, atol=1e-9)


@given(seed=st.integers(0, 10**6))
def test_stationary_chances_and_powers(seed):
    random = np.random.default_rng(seed)
    matrices, powers = random.dirichlet(np.ones(4), (5, 4)), random.integers(0, 256, 5)
    with jax.enable_x64(True):
        chances = jax.jit(recursions.stationary)(matrices)
        raised = jax.jit(recursions.power)(matrices, powers >> np.arange(8)[:, None] & 1 == 1)
    np.testing.assert_allclose(chances, list(map(long_run, matrices)), atol=1e-12)
    np.testing.assert_allclose(raised, list(map(np.linalg.matrix_power, matrices, powers)), atol=1e-12)


def test_a_label_that_is_left_for_good_has_a_stationary_chance_of_exactly_zero():
    matrices = np.array([[[0.9, 0.1], [0, 1]], [[1, 0], [0.3, 0.7]], np.eye(2)])
    np.testing.assert_array_equal(jax.jit(recursions.stationary)(matrices), [[0, 1], [1, 0], [0.5, 0.5]])
