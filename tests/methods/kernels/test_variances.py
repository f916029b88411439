"""Tests of `methods/kernels/variances.py`."""

import numpy as np
import pytest
from oracles import gaussian_kernel
from scipy import stats
from zoo import (
    ROWS,
    fitted,
    local,
    rain_data,
    signal_data,
)

import semimix_jax as sm


@pytest.mark.slow
@pytest.mark.parametrize(
    "order", [slice(None), np.argsort(np.arange(6000) % 2, kind="stable")], ids=["by turns", "sorted"]
)
def test_asymptotic_errors_ignore_the_order_of_many_rows(order):
    x, y = np.arange(6000.0) % 2, np.random.default_rng(0).standard_normal(6000)
    line = sm.Mixture([sm.Gaussian(sm.Linear("x"))])
    for column, expected in ((x, 2 / 6000**0.5), (1.0 * np.isin(np.arange(6000), [5, 7, 9]), 3**-0.5)):
        fit = sm.fit(line, {"x": column[order], "y": y[order]}, "y")
        assert fit.stderr("asymptotic")["c0.mean"][1] == pytest.approx(expected * fit.params["c0.sd"], rel=2e-3)


def rain_scores(weight, prob):
    y = np.arange(8)
    binomial = stats.binom.pmf(y, 7, prob)
    mass = weight * (y == 0) + (1 - weight) * binomial
    return mass, np.array([(y == 0) - binomial, (1 - weight) * binomial * (y - 7 * prob) / (prob * (1 - prob))]) / mass


def rain_information(weight, prob):
    mass, scores = rain_scores(weight, prob)
    return scores * mass @ scores.T


@pytest.mark.slow
def test_information_and_theorem_3_2():
    fit = fitted("rain")
    information = fit.information()
    expected = np.array([rain_information(*pair) for pair in zip(fit.params["dry.weight"], fit.params["wet.prob"])])
    assert information.names == ("dry.weight", "wet.prob")
    np.testing.assert_allclose(information.matrix, expected, rtol=1e-8)
    kernel = gaussian_kernel(rain_data()["x"], information.grid, 0.1)
    variance = np.linalg.inv(expected)[:, 1, 1] * (kernel**2).sum(axis=0) / kernel.sum(axis=0) ** 2
    np.testing.assert_allclose(fit.stderr("asymptotic")["wet.prob"], np.sqrt(variance), rtol=1e-7)


@pytest.mark.slow
def test_theorem_3_3_for_the_one_step_weight():
    fit, x = fitted("rain-one-step"), rain_data()["x"]
    matrices = np.array(
        [
            rain_information(fit.params["dry.weight"], p)
            for p in np.interp(x, fit.grids["wet.prob"], fit.params["wet.prob"])
        ]
    )
    spread = np.mean(matrices[:, 0, 0] + matrices[:, 0, 1] ** 2 * np.linalg.inv(matrices)[:, 1, 1])
    assert fit.stderr("asymptotic")["dry.weight"] == pytest.approx(
        np.sqrt(spread / ROWS) / matrices[:, 0, 0].mean(), rel=1e-3
    )


def test_gaussian_information_is_in_the_users_units():
    y = 50 * signal_data()["y"] + 7
    information = sm.fit(sm.Mixture([sm.Gaussian()]), y).information()
    np.testing.assert_allclose(information.matrix * y.var(), np.diag([1, 2]), atol=1e-6)


@pytest.mark.slow
def test_the_asymptotic_bias_is_that_of_a_kernel_average():
    x = np.linspace(0, 1, ROWS)
    fit = sm.fit(sm.Mixture([sm.Gaussian(local(0.04), 1.0)]), {"x": x, "y": 3 * x**2}, "y")
    np.testing.assert_allclose(fit.bias()["c0.mean"][9:16], 3 * 0.04**2, rtol=0.05)
    best = (0.2821 / (4 * 3**2 * ROWS)) ** 0.2
    assert fit.plugin_bandwidths()["local"][12] == pytest.approx(best, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "key"), [("lines", "c0.mean"), ("curves", "c1.mean"), ("symmetric", "signal.center")])
def test_the_two_kinds_of_error_agree_under_the_model(name, key):
    fit = fitted(name)
    assert np.median(fit.stderr("asymptotic")[key] / fit.stderr()[key]) == pytest.approx(1, abs=0.2)
