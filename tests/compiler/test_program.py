"""Tests of `compiler/program.py`."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import gaussian_kernel, zero_inflated_binomial
from programs import assert_lowers, traces
from scipy import stats
from zoo import (
    ROWS,
    ZOO,
    assert_close,
    curves_data,
    curves_model,
    fit_case,
    fitted,
    rain_data,
    rain_model,
    signal_data,
)

import semimix_jax as sm
from semimix_jax.numerics.policy import ACCELERATOR, imposed
from semimix_jax.runtime import batches


def program_of(name, data=None):
    case = ZOO[name]
    return sm.compile(case.model, data or case.draw(), "y", **case.options)


def solved(program):
    return program.params(program.solve(program.init(jax.random.key(0))).state)


def test_the_plan_says_what_and_why():
    assert str(program_of("rain")).splitlines()[2:] == [
        "  estimator    local, because every unknown is local in one covariate and labels cannot swap",
        "  rows         400, padded to 448",
        "  smoother     x: gaussian kernel, bandwidth 0.1, 25 points",
        "  reduction    rows to kernel-weighted totals (zeros, other rows, their sum), once; no step touches the rows",
        "  M-step       closed form for weights, wet.prob",
        "  starts       1",
    ]


@pytest.mark.parametrize(
    ("name", "method"),
    [("curves", "local"), ("gaussians", "backfit"), ("rain", "mphd"), ("symmetric", "em"), ("near-mle", "em")],
)
def test_a_method_that_does_not_apply_names_one_that_does(name, method):
    with pytest.raises(sm.ModelError, match=r"does not apply: .* Use method="):
        fit_case(name, method=method)


def test_vmap_over_responses_under_jit_in_the_callers_precision():
    data = rain_data()
    program, responses = (program_of("rain"), np.stack([data["y"], data["y"][::-1], np.full(ROWS, 8)]).astype(float))

    def solve(y):
        bound = program.bind(response=y)
        solution = bound.solve(bound.init(jax.random.key(0)))
        return bound.params(solution.state)["wet.prob"], solution.converged

    probs, converged = jax.jit(jax.vmap(solve))(responses)
    assert (probs.dtype, list(converged)) == (jnp.float32, [True, True, False])
    kernel = gaussian_kernel(data["x"], fitted("rain").grids["wet.prob"], 0.1)
    np.testing.assert_allclose(probs[:2], [zero_inflated_binomial(y, kernel)[1] for y in responses[:2]], atol=1e-4)
    with pytest.raises(sm.DataError, match="400 rows"):
        program.bind(response=np.zeros(401))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "key"), [("rain", "wet.prob"), ("gaussians", "c0.sd"), ("near-mle", "c0.mean")])
def test_solve_differentiates_implicitly(name, key):
    with jax.enable_x64(True):
        program = program_of(name)
        gradient = jax.grad(lambda weights: jnp.ravel(solved(program.bind(case_weights=weights))[key])[-1])(
            jnp.ones(ROWS)
        )
    np.testing.assert_allclose(gradient, fitted(name).influence(key).reshape(ROWS, -1)[:, -1], atol=1e-7)


def test_gradients_at_a_weight_of_exactly_zero():
    y = signal_data()["y"]
    with jax.enable_x64(True):
        program = program_of("gaussians")
        state = fitted("gaussians")._estimate.state | {"weights": np.array([1.0, 0.0]), "c0.sd": np.array(1.0)}
        params, gradient = jax.device_get((program.params(state), jax.grad(program.objective)(state)))
    first, second = (stats.norm.pdf(y, params[f"c{c}.mean"], params[f"c{c}.sd"]) for c in (0, 1))
    assert gradient["weights"][1] == pytest.approx(np.sum(1 - second / first))
    assert all(np.isfinite(value).all() for value in gradient.values())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussians", "robust-line"])
@given(seed=st.integers(0, 1000))
def test_plain_em_never_lowers_a_parametric_likelihood(name, seed):
    with jax.enable_x64(True):
        program = program_of(name, ZOO[name].draw(seed))
        state, objectives = fitted(name)._estimate.state, []
        state = state | {key: 3 * value for key, value in state.items() if key.startswith("c0")}
        for _ in range(8):
            objectives.append(float(program.objective(state)))
            state = program.step(state)
    assert objectives[-1] < objectives[0]
    assert np.diff(objectives).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rain", "index", "robust-line", "npmle", "shifted"])
def test_programs_lower_for_gpu_and_tpu(name):
    assert_lowers(solved, program_of(name))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::semimix_jax.FitWarning")  # of the numbers that stand in for results
@pytest.mark.parametrize(
    "name", ["rain", "curves", "season", "symmetric", "near-mle", "symmetric-lines", "splines", "chain"]
)
def test_the_programs_of_a_batch_lower_for_gpu_and_tpu(name, monkeypatch):
    """Restarts, cross-validation, estimates, errors and limits: each program is exported in place of being run."""
    case, data, exported = ZOO[name], ZOO[name].draw(), []
    model = case.model.map_forms(lambda form: replace(form, bandwidth="cv") if isinstance(form, sm.Local) else form)

    def export(*arguments):
        assert_lowers(batches._mapped, *arguments)
        exported.append(arguments[0])
        shapes = eqx.filter_eval_shape(batches._mapped, *arguments)
        found = jax.tree.map(lambda entry: np.full(entry.shape, 0.5).astype(entry.dtype), shapes)
        return (
            found | {"again": np.array([len(exported) == 2])} if isinstance(found, dict) and "again" in found else found
        )

    monkeypatch.setattr(batches, "_run_blocks", export)
    with imposed(ACCELERATOR):
        ask_of_a_batch(sm.fit_many(model, data, data["y"][None], dtype="float32", **case.options), name)
    assert len(exported) >= (5 if name in ("rain", "season") else 2)


def ask_of_a_batch(fits, name):
    fits.stderr()
    if name in ("rain", "season"):
        fits.estimate(lambda p: p["wet.prob"][0], cluster=np.arange(ROWS) % 20)
        fits.quantile(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rain", "curves", "symmetric", "near-mle"])
def test_float32_agrees_with_float64(name):
    assert_close(fit_case(name, dtype="float32").params, fitted(name).params, 1e-3)


def test_new_bandwidths_seeds_known_values_and_similar_data_compile_nothing():
    for name in ("rain", "curves", "symmetric", "near-mle"):
        fitted(name)
    with traces() as found:
        sm.fit(rain_model(0.2), rain_data(1, rows=380), "y", tolerance=1e-6)
        sm.fit(curves_model(0.07), curves_data(2, rows=420), "y", seed=5)
        sm.fit(sm.Mixture({"null": sm.Gaussian(0.1), "signal": sm.Symmetric()}), signal_data(3, rows=390), seed=1)
        fit_case("near-mle", signal_data(4, rows=410), stop=30)
        assert not found
        sm.fit(rain_model(grid=7), rain_data(), "y")
        assert found


def test_max_steps_may_end_a_cycle_early():
    with jax.enable_x64(True):
        program = program_of("gaussians")
        start = fitted("gaussians")._estimate.state | {"weights": np.array([0.5, 0.5])}
        ends = [program.with_problem(program.problem.roughly(0.0, most)).solve(start) for most in (1, 2, 4, 5, 6)]
        assert [int(end.steps) for end in ends] == [1, 2, 4, 5, 6]
        for k in (0, 2, 3):
            assert_close(ends[k + 1].state, program.step(ends[k].state), 1e-12)
