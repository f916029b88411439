"""Local likelihood and its one-step and backfitted forms, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import gaussian_kernel, inflated, maximise, zero_inflated_binomial
from scipy import stats
from zoo import GRID, ROWS, assert_close, fit_case, fitted, local, quietly, rain_data, rain_model

import semimix_jax as sm


@given(st.integers(0, 1000), st.floats(0.03, 0.5), st.floats(0, 0.5))
def test_model_1_is_the_closed_form(seed, bandwidth, height):
    data = rain_data(seed, weight=lambda x: height * (x > 0.5))
    fit = quietly(sm.fit, rain_model(bandwidth), data, "y")
    weight, prob = zero_inflated_binomial(data["y"], gaussian_kernel(data["x"], fit.grids["wet.prob"], bandwidth))
    assert (fit.method, fit.converged) == ("local", True)
    assert_close(fit.params, {"dry.weight": weight, "wet.weight": 1 - weight, "wet.prob": prob}, 1e-7)


def test_rare_events_converge_too():
    data = rain_data()
    data["y"] = np.random.default_rng(1).binomial(7, 0.05, ROWS) * (data["x"] * 7 % 1 > 0.3)
    fit = quietly(sm.fit, rain_model(0.2), data, "y")
    weight, prob = zero_inflated_binomial(data["y"], gaussian_kernel(data["x"], fit.grids["wet.prob"], 0.2))
    assert_close(fit.params, {"dry.weight": weight, "wet.weight": 1 - weight, "wet.prob": prob}, 1e-6)


def test_a_dry_season_with_only_single_rain_days_converges():
    x = rain_data()["x"]
    y = np.random.default_rng(1).binomial(7, 0.3 * np.sin(np.pi * x) ** 8)
    fit = quietly(sm.fit, rain_model(0.03), {"x": x, "y": y}, "y")
    kernel = gaussian_kernel(x, fit.grids["wet.prob"], 0.03)
    assert fit.converged
    np.testing.assert_allclose(
        7 * fit.params["wet.weight"] * fit.params["wet.prob"], y @ kernel / kernel.sum(axis=0), atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "shape"),
    [("epanechnikov", lambda u: 1 - u**2), ("tricube", lambda u: (1 - u**3) ** 3), ("uniform", np.ones_like)],
)
def test_model_12_is_a_kernel_average(kernel, shape):
    data, grid = rain_data(), [0.2, 0.25, 0.8]
    fit = sm.fit(sm.Mixture([sm.Binomial(7, local(0.15, kernel=kernel, grid=grid))]), data, "y")
    distance = np.abs(data["x"][:, None] - grid) / 0.15
    weights = shape(distance) * (distance <= 1)
    np.testing.assert_allclose(fit.params["c0.prob"], data["y"] @ weights / weights.sum(axis=0) / 7)
    assert list(fit.grids["c0.prob"]) == grid


def best_weight(data, grid, prob):
    mass = stats.binom.pmf(data["y"], 7, np.interp(data["x"], grid, prob))
    return maximise(lambda v: inflated(data["y"], v[0], mass).sum(), [0.3], [(0.01, 0.99)])[0][0]


def best_probs(data, kernel, weight):
    def at(weights):
        return maximise(
            lambda v: weights @ inflated(data["y"], weight, stats.binom.pmf(data["y"], 7, v[0])), [0.5], [(0.01, 0.99)]
        )

    return [at(weights)[0][0] for weights in kernel.T]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["one-step", "backfit"])
def test_model_3_solves_its_stages(method):
    data, fit = rain_data(), fitted(f"rain-{method}")
    grid = fit.grids["wet.prob"]
    kernel = gaussian_kernel(data["x"], grid, 0.1)
    given_prob = zero_inflated_binomial(data["y"], kernel)[1] if method == "one-step" else fit.params["wet.prob"]
    assert fit.params["dry.weight"] == pytest.approx(best_weight(data, grid, given_prob), abs=1e-6)
    np.testing.assert_allclose(fit.params["wet.prob"], best_probs(data, kernel, fit.params["dry.weight"]), atol=1e-6)


def test_model_3_by_em_is_a_fixed_point():
    data, fit = rain_data(), fit_case("rain-backfit", method="auto")
    wet, kernel = fit.predict_proba()[:, 1], gaussian_kernel(data["x"], fit.grids["wet.prob"], 0.1)
    assert (fit.method, fit.params["wet.weight"]) == ("em", pytest.approx(wet.mean()))
    np.testing.assert_allclose(fit.params["wet.prob"], wet * data["y"] @ kernel / (7 * wet @ kernel), atol=1e-7)


@pytest.mark.slow
def test_trials_by_row():
    random = np.random.default_rng(0)
    x, trials = random.random(ROWS), random.integers(1, 13, ROWS)
    y = random.binomial(trials, 0.3) * (random.random(ROWS) > 0.5 * (x > 0.6))
    model = sm.Mixture([sm.Zero(), sm.Binomial("n", local())], local())
    fit = quietly(sm.fit, model, {"x": x, "n": trials, "y": y}, "y")
    for point in range(0, GRID, 6):
        weights = gaussian_kernel(x, fit.grids["c1.prob"], 0.1)[:, point]
        best, _ = maximise(
            lambda v, w=weights: w @ inflated(y, v[0], stats.binom.pmf(y, trials, v[1])),
            [0.3, 0.3],
            [(0, 0.9), (0.1, 0.9)],
        )
        np.testing.assert_allclose([fit.params["c0.weight"][point], fit.params["c1.prob"][point]], best, atol=1e-5)
    assert fit.probability(0, {"x": [0.5], "n": [1]})["estimate"][0] == pytest.approx(
        1 - fit.predict({"x": [0.5], "n": [1]})[0]
    )


@pytest.mark.slow
def test_local_binomial_mixture():
    random = np.random.default_rng(0)
    x = random.random(ROWS)
    y = random.binomial(30, np.where(random.random(ROWS) < 0.5, 0.1 + 0.2 * x, 0.8 - 0.1 * x))
    fit = sm.fit(sm.Mixture([sm.Binomial(30, local())] * 2), {"x": x, "y": y}, "y")
    grid = fit.grids["c0.prob"]
    assert_close(
        {k: fit.params[k] for k in ("c0.prob", "c1.prob")},
        {"c0.prob": 0.1 + 0.2 * grid, "c1.prob": 0.8 - 0.1 * grid},
        0.04,
    )
