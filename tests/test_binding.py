"""`bind` checks lengths under any transform, and deals out rows as a fresh compile does."""

import equinox as eqx
import jax
import numpy as np
import pytest
from test_program import traces
from zoo import GAUSSIANS, MIXING, ROWS, ZOO, assert_close, fitted, frail_data, quietly, signal_data

import semimix_jax as sm
from semimix_jax.compiler.dealing import shuffles

Y = signal_data()["y"]
HALF_MISSING = np.where(np.arange(ROWS) % 2, Y, np.nan)
RECURSION = {"method": "predictive-recursion"}

TRANSFORMS = {
    "jit": lambda bind: jax.jit(bind),
    "filter_jit": lambda bind: eqx.filter_jit(bind),
    "vmap": lambda bind: lambda *both: jax.vmap(bind)(*jax.tree.map(lambda a: np.stack([a, a]), both)),
    "scan": lambda bind: lambda program, y: jax.lax.scan(lambda p, v: (bind(p, v), None), program, y[None])[0],
    "after a bind": lambda bind: lambda program, y: jax.jit(bind)(jax.jit(bind)(program, np.ones(ROWS)), y),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
@pytest.mark.parametrize("name", ["response", "case_weights"])
def test_too_few_values_are_refused_when_the_program_is_traced(name, transform):
    bind = transform(lambda program, values: program.bind(**{name: values}))
    for program in (sm.compile(GAUSSIANS, Y), fitted("gaussians").program):
        bind(program, np.ones(ROWS))
        with pytest.raises(sm.DataError, match=rf"{name} must have .* 400 rows; it has shape \(300,\)"):
            bind(program, np.ones(300))


def test_a_trace_for_one_length_does_not_serve_another():
    bind = jax.jit(lambda program, y: program.bind(response=y))
    bind(sm.compile(GAUSSIANS, Y[:300]), Y[:300])
    with pytest.raises(sm.DataError, match="400 rows"):
        bind(sm.compile(GAUSSIANS, Y), Y[:300])


def test_lengths_of_one_padded_size_still_share_compiled_code():
    def use(rows):
        fit = sm.fit(GAUSSIANS, Y[:rows])
        fit.summary(), fit.predict(), fit.grids
        sm.compile(GAUSSIANS, Y[:rows]).params(jax.tree.map(np.float32, fit._estimate.state))

    use(400)
    with traces() as found:
        use(300)
    assert not found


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


def test_rows_whose_case_weight_was_missing_can_be_given_one():
    weights = np.where(np.isnan(HALF_MISSING), np.nan, 1)
    for program in (
        quietly(sm.compile, GAUSSIANS, Y, case_weights=weights),
        quietly(sm.fit, GAUSSIANS, Y, case_weights=weights).program,
    ):
        rows, units = program.bind(case_weights=np.ones(ROWS)).problem.rows, program.units
        assert (program.problem.rows.weights.sum(), rows.weights.sum()) == (ROWS / 2, ROWS)
        np.testing.assert_allclose(units.center + units.scale * rows.y[:ROWS], Y, atol=1e-5)


def test_the_share_of_unresolved_rows_ignores_their_order():
    model = sm.Mixture([sm.Gaussian(sm.Mixing(-5, 5, grid=40), "sd")])
    y, is_sharp = np.random.default_rng(0).uniform(-2, 2, 1100), np.arange(1100) % 2
    for order in (np.arange(1100), np.arange(1100)[::-1]):
        with pytest.warns(sm.FitWarning, match="too coarse: 50% of the rows"):
            sm.fit(model, {"y": y[order], "sd": np.where(is_sharp, 0.003, 1.0)[order]}, "y", stop=3)


def test_a_table_of_seen_counts_is_dropped_for_any_response():
    program = sm.compile(sm.Mixture([sm.Poisson()] * 2), np.arange(40) % 9)
    assert "reduction    none" not in str(program)
    assert "reduction    none" in str(program.for_any_response())
