"""Tests of `ask/rowwise.py`."""

import numpy as np
import pytest
from scipy import stats
from zoo import (
    CLASSES,
    ZOO,
    curves_data,
    fitted,
    lines_data,
    rain_data,
    rain_model,
)

import semimix_jax as sm


def test_cdf_and_quantile_of_counts_and_of_a_mass_beside_a_density():
    fit = fitted("rain")
    at, weight, prob = fit.grids["wet.prob"], fit.params["dry.weight"], fit.params["wet.prob"]
    below = weight + (1 - weight) * stats.binom.cdf(np.arange(8)[:, None], 7, prob)
    np.testing.assert_allclose(fit.cdf({"x": at, "y": np.full(len(at), 3.5)}), below[3])
    np.testing.assert_array_equal(fit.quantile([0.1, 0.9], {"x": at}).T, [(below < q).sum(axis=0) for q in (0.1, 0.9)])
    y = np.append(np.zeros(30), np.random.default_rng(0).normal(1, 1, 70))
    fit = sm.fit(sm.Mixture([sm.Zero(), sm.Gaussian()]), y)
    normal = stats.norm(fit.params["c1.mean"], fit.params["c1.sd"])
    expected = [normal.ppf(0.01 / 0.7), 0, normal.ppf(0.6 / 0.7)]
    np.testing.assert_allclose(fit.quantile([0.01, 0.25, 0.9], 1)[0], expected, rtol=1e-9)
    with pytest.raises(sm.ModelError, match="between 0 and 1"):
        fit.quantile(90)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lines", "symmetric", "near-mle"])
def test_quantiles_invert_the_cdf_and_the_mean_is_the_prediction(name):
    fit, data = fitted(name), ZOO[name].draw()
    np.testing.assert_allclose(fit.cdf(data | {"y": fit.quantile(0.3, data)}), 0.3, atol=1e-9)
    mean = fit.mean(data)
    assert list(mean) == ["estimate", "stderr", "lower", "upper"]
    np.testing.assert_allclose(mean["estimate"], fit.predict(data))
    assert ((mean["lower"] < mean["estimate"]) & (mean["estimate"] < mean["upper"])).all()


@pytest.mark.parametrize("name", CLASSES)
def test_each_row_is_predicted_as_if_alone(name):
    fit, data = fitted(name), ZOO[name].draw()
    for count in (1, 7, 200):
        np.testing.assert_allclose(
            fit.log_prob({key: column[:count] for key, column in data.items()}), fit.log_prob()[:count]
        )
    assert fit.log_prob().sum() == pytest.approx(fit.log_likelihood)


def test_rows_outside_the_range_get_the_end_value_and_a_warning():
    fit = fitted("rain")
    with pytest.warns(sm.FitWarning, match=r"2 row\(s\) lie outside"):
        found = fit.predict({"x": [-5, 5]})
    np.testing.assert_allclose(found, (7 * fit.params["wet.weight"] * fit.params["wet.prob"])[[0, -1]])


@pytest.mark.slow
def test_the_unobserved_part_of_a_cycle_warns():
    with pytest.warns(sm.FitWarning, match="outside the fitted range"):
        sm.fit(rain_model(period=3.0), rain_data(), "y").curve("wet.prob", [0.5, 2])


@pytest.mark.slow
def test_quantile_residuals_are_normal_only_under_the_right_model():
    for name in ("rain", "curves", "near-mle"):
        assert stats.kstest(fitted(name).residuals(), "norm").pvalue > 0.05
    assert stats.kstest(fitted("lines").residuals(curves_data() | {"x": lines_data()["x"]}), "norm").pvalue < 1e-6
