"""Tests of `compiler/dealing.py`."""

import jax
import numpy as np
import pytest
from zoo import MIXING, ROWS, ZOO, assert_close, fitted, frail_data, quietly, signal_data

import semimix_jax as sm
from semimix_jax.compiler.dealing import shuffles

Y = signal_data()["y"]

HALF_MISSING = np.where(np.arange(ROWS) % 2, Y, np.nan)

RECURSION = {"method": "predictive-recursion"}


@pytest.mark.parametrize("count", [0, 1, 2, 3, 64, 65, 72])
def test_the_shuffle_is_numpys(count, shuffled=jax.jit(lambda count: shuffles(np.arange(72), count, 5, 3))):  # noqa: B008
    random = np.random.default_rng(3)
    expected = [[*random.permutation(count), *range(count, 72)] for _ in range(5)]
    np.testing.assert_array_equal(shuffled(count), expected)


def assert_dealt_alike(bound, fresh):
    """Rows with the same values are interchangeable, and so is padding."""
    found, expected = jax.device_get([bound.problem, fresh.problem])
    np.testing.assert_array_equal(found.rows.weights, expected.rows.weights)
    if expected.mixing.folds is not None:
        np.testing.assert_allclose(found.mixing.folds, expected.mixing.folds, atol=1e-6)
    else:
        visits = [p.mixing.visits[p.mixing.visits[:, 0] < len(p.rows.y)] for p in (found, expected)]
        np.testing.assert_array_equal(*visits)
        np.testing.assert_array_equal(found.mixing.copies, expected.mixing.copies)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [RECURSION, {}, {"cluster": np.arange(ROWS) // 8}], ids=["visits", "folds", "clusters"]
)
def test_rows_are_dealt_as_in_a_fresh_compile(options):
    def compiled(y, weights=None):
        return quietly(sm.compile, MIXING, y, case_weights=weights, seed=3, **options)

    respond, weigh = jax.jit(lambda p, y: p.bind(response=y)), jax.jit(lambda p, w: p.bind(case_weights=w))
    counts, fractions = np.arange(ROWS) % 3, np.linspace(0.1, 4.5, ROWS)
    assert_dealt_alike(respond(compiled(HALF_MISSING), Y), compiled(Y))
    assert_dealt_alike(respond(compiled(Y), HALF_MISSING[::-1]), compiled(HALF_MISSING[::-1]))
    assert_dealt_alike(weigh(compiled(Y, counts[::-1] > 0), counts), compiled(Y, counts))
    assert_dealt_alike(compiled(Y).bind(case_weights=fractions), compiled(Y, fractions))


def test_rows_are_dealt_by_their_covariates_too():
    model, data = ZOO["random-intercept"].model, frail_data()
    program = quietly(sm.compile, model, data | {"y": np.where(data["x"] < 0.5, data["y"], np.nan)}, "y")
    assert_dealt_alike(program.bind(response=data["y"]), sm.compile(model, data, "y"))


def test_traced_weights_with_no_room_for_their_copies_keep_every_row():
    program = sm.compile(MIXING, Y, **RECURSION)
    setup = jax.jit(lambda w: program.bind(case_weights=w))(1.0 + 30 * (np.arange(ROWS) % 2)).problem.mixing
    for order in np.asarray(setup.visits).T:
        np.testing.assert_array_equal(np.bincount(order)[:ROWS], setup.copies[:ROWS])


def test_a_recursion_uses_rows_that_were_missing_when_it_was_compiled():
    with jax.enable_x64(True):
        program = quietly(sm.compile, MIXING, HALF_MISSING, **RECURSION).bind(response=Y)
        solution = program.solve(program.init(jax.random.key(0)))
        assert solution.converged
        assert_close(jax.device_get(program.params(solution.state)), fitted("recursion").params, 1e-9)
