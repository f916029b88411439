"""Tests of `compiler/binding.py`."""

import equinox as eqx
import jax
import numpy as np
import pytest
from programs import solved_params, traces
from zoo import (
    GAUSSIANS,
    ROWS,
    SIGNAL,
    ZOO,
    assert_close,
    fitted,
    quietly,
    signal_data,
)

import semimix_jax as sm

Y = signal_data()["y"]

HALF_MISSING = np.where(np.arange(ROWS) % 2, Y, np.nan)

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
    assert "reduction    none" in str(program.bind(response=np.arange(40)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "other"),
    [
        ("rain", {}, lambda y: y[::-1]),
        ("gaussians", {}, lambda y: 1e-4 * y),
        ("symmetric", {}, lambda y: signal_data(1, shift=12)["y"]),
        ("near-mle", {"stop": "held-out"}, lambda y: signal_data(1, shift=2)["y"]),
        ("near-mle", {"stop": "likelihood-gap"}, lambda y: y + 0.5 * np.sin(y)),
        ("recursion", {}, lambda y: signal_data(1, shift=2)["y"]),
    ],
)
def test_bind_agrees_with_a_fresh_compile(name, options, other):
    model, draw, defaults = ZOO[name]
    data = draw()
    with jax.enable_x64(True):
        program, fresh = (
            sm.compile(model, data | {"y": y}, "y", **defaults | options) for y in (data["y"], other(data["y"]))
        )
        bound = jax.jit(lambda y: program.bind(response=y))(other(data["y"]))
        (found, converged), (expected, _) = jax.device_get([solved_params(bound), solved_params(fresh)])
    assert converged
    for key in expected:
        np.testing.assert_allclose(found[key], expected[key], atol=1e-3 * np.abs(expected[key]).max(), err_msg=key)


def test_bind_checks_what_it_can():
    y = signal_data()["y"]
    with jax.enable_x64(True):
        program = sm.compile(SIGNAL, y)
        params, converged = solved_params(program.bind(response=signal_data(1, shift=12)["y"]))
        assert converged
        assert float(params["signal.center"]) == pytest.approx(12, abs=0.2)
        assert not solved_params(program.bind(response=y / 50))[1]
        program = sm.compile(GAUSSIANS, y)
        with pytest.raises(sm.DataError, match="holds -1 in row 0"):
            program.bind(case_weights=-np.ones(ROWS))
        for weights in (np.where(np.arange(ROWS) == 5, -1.0, 1), 1.0 * (np.arange(ROWS) < 4)):
            assert not solved_params(jax.jit(lambda w: program.bind(case_weights=w))(weights))[1]
        masked = np.ma.masked_equal(np.where(np.arange(ROWS) < 20, -9999, y), -9999)
        assert_close(
            jax.device_get(solved_params(program.bind(response=masked))[0]), sm.fit(GAUSSIANS, y[20:]).params, 1e-5
        )
