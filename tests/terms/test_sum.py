"""Tests of `terms/sum.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import gaussian_kernel
from scipy import special
from zoo import GRID, ROWS, ZOO, assert_close, fitted, lines_data, local, season_data

import semimix_jax as sm


@pytest.mark.slow
def test_an_additive_model_is_the_backfitting_of_kernel_averages():
    random = np.random.default_rng(0)
    a, b, x = random.random((3, ROWS))
    y = np.sin(5 * a) + b**2 + 2 * x + 0.3 * random.standard_normal(ROWS)
    mean = local(0.05, "a") + local(0.1, "b") + sm.Linear("x")
    fit = sm.fit(sm.Mixture([sm.Gaussian(mean)]), {"a": a, "b": b, "x": x, "y": y}, "y")

    columns, curves, parts = {"a": (a, 0.05), "b": (b, 0.1)}, {}, dict.fromkeys("abx", 0.0)
    for _ in range(100):
        for name, (column, bandwidth) in columns.items():
            grid, left = fit.grids[f"c0.mean[{name}]"], y - sum(parts.values()) + parts[name]
            kernel = gaussian_kernel(column, grid, bandwidth)
            curve = left @ kernel / kernel.sum(axis=0)
            curves[name] = curve - np.interp(column, grid, curve).mean()
            parts[name] = np.interp(column, grid, curves[name])
        line = np.polyfit(x, y - parts["a"] - parts["b"], 1)
        parts["x"] = np.polyval(line, x)
    expected = {f"c0.mean[{name}]": curve for name, curve in curves.items()}
    assert_close(fit.params, expected | {"c0.mean": line[::-1], "c0.sd": np.std(y - sum(parts.values()))})
    np.testing.assert_allclose(fit.predict(), sum(parts.values()), atol=1e-6)


def test_each_term_is_shown():
    fit, data = fitted("season"), season_data()
    assert list(fit.bandwidths) == ["day", "x"]
    assert list(fit.summary().curves.index) == ["log-odds wet.weight[day]", "logit wet.prob[day]", "logit wet.prob[x]"]
    term = fit.curve("wet.prob", term="x")
    pd.testing.assert_frame_equal(term, fit.curve("wet.prob[x]"))
    np.testing.assert_allclose(term[["estimate", "stderr"]].T, [fit.params["wet.prob[x]"], fit.stderr()["wet.prob[x]"]])
    assert np.mean((term["lower"] < (truth := term["x"] - data["x"].mean())) & (truth < term["upper"])) > 0.8
    at = {"day": fit.grids["wet.prob[day]"], "x": fit.grids["wet.prob[x]"]}
    linked = fit.params["wet.prob"] + fit.params["wet.prob[day]"] + fit.params["wet.prob[x]"]
    np.testing.assert_allclose(fit.curve("wet.prob", at)["estimate"], special.expit(linked))
    shown = {(axes.get_xlabel(), axes.get_ylabel()) for axes in fit.plot().axes}
    assert {
        ("day", "effect on logit prob"),
        ("x", "effect on logit prob"),
        ("day", "effect on log-odds of weight"),
    } < shown
    with pytest.raises(sm.DataError, match=r"term=, from \['day', 'x'\]"):
        fit.curve("wet.prob")


def test_a_sum_simulates_and_starts_from_its_own_parameters():
    fit, data = fitted("season"), season_data()
    assert_close(sm.fit(fit.model, data, "y", start=fit.params).params, fit.params)
    many = {name: np.tile(column, 50) for name, column in data.items()}
    assert sm.simulate(fit.model, fit.params, many).mean() == pytest.approx(fit.predict().mean(), rel=0.02)


def test_a_season_and_a_trend_in_one_column_each_choose_a_bandwidth():
    random, dates = np.random.default_rng(0), pd.date_range("2000-01-01", periods=ROWS, freq="9D")
    years = np.arange(ROWS) * 9 / 365.25
    y = np.sin(2 * np.pi * years) + np.sin(years / 2) + 0.3 * random.standard_normal(ROWS)
    mean = sm.Local("date", period="1 year", grid=GRID) + sm.Local("date", grid=GRID)
    fit = sm.fit(sm.Mixture([sm.Gaussian(mean)]), {"date": dates, "y": y}, "y")
    season, trend = fit.bandwidths.values()
    assert 5 < season < 40 < trend < 400
    assert list(fit.grids) == ["c0.mean[date, period 365.25]", "c0.mean[date]"]
    assert fit.params["c0.sd"] == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: local() + local(0.2), "cannot be told apart"),
        (lambda: local() + sm.Linear("x"), "cannot be told apart"),
        (lambda: local(slopes="z") + sm.Linear("z"), "cannot be told apart"),
        (lambda: sm.Linear("a") + sm.Linear("a"), "cannot be told apart"),
        (lambda: local() + "exposure", r"Offset\('name'\)"),
        (lambda: 0.5 + local(), "its own intercept"),
        (lambda: local(degree=2), "degree must be"),
        (
            lambda: sm.Mixture([sm.Gaussian(sm.Linear("a", tie="t")), sm.Gaussian(sm.Linear("b", tie="t"))]),
            "predictors",
        ),
        (lambda: sm.Mixture([sm.Gaussian()] * 2, sm.Linear("a", tie="t")), "cannot be tied"),
        (lambda: sm.compile(ZOO["season"].model, season_data(), "y", method="backfit"), "does not apply"),
    ],
)
def test_bad_sums_are_refused(declare, message):
    with pytest.raises(sm.ModelError, match=message):
        declare()


@settings(max_examples=5)
@given(st.floats(0.1, 100), st.integers(1, 3), st.booleans())
def test_a_term_that_a_curve_would_absorb_is_refused(factor, power, is_smooth):
    data = lines_data()
    other = local(covariate="z") if is_smooth else sm.Linear("z")
    with pytest.raises(sm.ModelError, match="cannot be told apart"):
        sm.fit(sm.Mixture([sm.Gaussian(local() + other)]), data | {"z": factor * data["x"] ** power}, "y")


@pytest.mark.slow
def test_a_sum_differentiates_under_vmap():
    with jax.enable_x64(True):
        program = sm.compile(ZOO["season"].model, season_data(), "y")

        def trend(weights):
            bound = program.bind(case_weights=weights)
            return bound.params(bound.solve(bound.init(jax.random.key(0))).state)["wet.prob[x]"][-1]

        gradients = np.asarray(jax.jit(jax.vmap(jax.grad(trend)))(jnp.ones((2, ROWS))))
    np.testing.assert_allclose(gradients[1], fitted("season").influence("wet.prob[x]")[:, -1], atol=1e-7)
