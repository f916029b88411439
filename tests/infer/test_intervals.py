"""Tests of `infer/intervals.py`."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import gaussian_kernel
from scipy import stats
from zoo import GAUSSIANS, ROWS, fitted, local, quietly, robust_data, signal_data, two_groups

import semimix_jax as sm
from semimix_jax.infer.intervals import Confidence, Errors, Inferred, with_test

NORMAL = sm.Mixture([sm.Gaussian()])

LINE = sm.Mixture([sm.Gaussian(sm.Linear("x"))])


def test_the_limits_of_a_mean_are_students():
    y = np.random.default_rng(0).random(12)
    fit = sm.fit(NORMAL, y)
    expected = stats.ttest_1samp(y, 0).confidence_interval()
    for row in (
        fit.summary().table.iloc[0],
        fit.curve("c0.mean").iloc[0],
        fit.estimate(lambda p: p["c0.mean"]).iloc[0],
    ):
        assert (row["lower"], row["upper"]) == pytest.approx(expected)
        assert row["stderr"] == pytest.approx(y.std() / np.sqrt(12))


@pytest.mark.slow
def test_the_limits_of_a_spread_hold_in_small_samples():
    """Sandwich limits alone cover about 86% here."""
    samples = np.random.default_rng(0).standard_normal((300, 16))
    rows = pd.DataFrame([sm.fit(NORMAL, y).summary().table.loc["c0.sd"] for y in samples])
    assert 0.92 < np.mean((rows["lower"] < 1) & (rows["upper"] > 1)) < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [2, 20])
def test_a_weight_with_labels_in_plain_sight_has_wilsons_limits(zeros):
    y = np.append(np.zeros(zeros), np.linspace(1, 2, 60 - zeros))
    row = sm.fit(sm.Mixture({"dry": sm.Zero(), "wet": sm.Gaussian()}), y).summary().table.loc["dry.weight"]
    wilson = stats.binomtest(zeros, 60).proportion_ci(method="wilson")
    assert (row["lower"], row["upper"]) == pytest.approx(wilson, abs=0.003)


@pytest.mark.parametrize("events", [0, 1, 3])
def test_a_rate_from_few_events_has_about_the_exact_upper_limit(events):
    fit = quietly(sm.fit, sm.Mixture([sm.Poisson()]), np.repeat([1, 0], [events, 30 - events]))
    assert fit.summary().table.loc["c0.rate", "upper"] == pytest.approx(
        stats.gamma.ppf(0.975, events + 1) / 30, rel=0.4
    )


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(st.integers(0, 3), min_size=20, max_size=20).filter(lambda counts: np.count_nonzero(counts) > 8))
def test_limits_treat_case_weights_as_repeated_rows(counts):
    data = robust_data(rows=20)
    repeated = {name: np.repeat(column, counts) for name, column in data.items()}
    weighted = sm.fit(LINE, data, "y", case_weights=np.array(counts))
    np.testing.assert_allclose(weighted.summary().table, sm.fit(LINE, repeated, "y").summary().table, rtol=1e-6)


@pytest.mark.parametrize("name", ["rain", "curves", "lines"])
@settings(max_examples=4)
@given(level=st.floats(0.05, 0.995), simultaneous=st.booleans())
def test_limits_hold_the_estimate_and_stay_in_range(name, level, simultaneous):
    fit = fitted(name)
    for key in fit.grids:
        curve = fit.curve(key, level=level, simultaneous=simultaneous)
        assert ((curve["lower"] < curve["estimate"]) & (curve["estimate"] < curve["upper"])).all()
        assert key.endswith("mean") or curve["lower"].min() >= 0
        assert key.endswith(("mean", "sd")) or curve["upper"].max() <= 1


def test_large_samples_get_normal_limits():
    fit = sm.fit(GAUSSIANS, signal_data(), "y", case_weights=np.full(ROWS, 100))
    summary = fit.summary()
    row = summary.table.loc["c0.mean"]
    assert row["upper"] - row["estimate"] == pytest.approx(stats.norm.ppf(0.975) * row["stderr"])
    assert "jackknife" not in summary
    assert "limits by the jackknife" in fitted("gaussians").summary()
    with pytest.raises(sm.ModelError, match="40,000 cases"):
        fit.stderr("jackknife")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["em", "backfit"])
def test_limits_allow_for_the_spread_that_local_means_absorb(method):
    data = two_groups(0, ROWS, lambda x: 0.4, lambda x: 0 * x, lambda x: 4 + 0 * x)
    row = sm.fit(sm.Mixture([sm.Gaussian(local(0.05))] * 2), data, "y", method=method).summary().table.loc["c0.sd"]
    # Residuals from a smoother S lose the share tr(2S − SᵀS) / n of their variance.
    x = data["x"][data["y"] < 2]
    smoother = (kernel := gaussian_kernel(x, x, 0.05)) / kernel.sum(axis=1, keepdims=True)
    lost = np.trace(2 * smoother - smoother.T @ smoother) / len(x)
    assert np.log(row["lower"] * row["upper"] / row["estimate"] ** 2) == pytest.approx(lost, rel=0.3)


@pytest.mark.slow
def test_a_window_inside_one_cluster_warns():
    x = np.linspace(0, 1, 60)
    data = {"x": x, "y": 10 * x + 0.1 * np.random.default_rng(0).standard_normal(60)}
    fit = sm.fit(sm.Mixture([sm.Gaussian(local(0.04), 1.0)]), data, "y")
    with pytest.warns(sm.FitWarning, match="single row or cluster"):
        fit.curve("c0.mean", cluster=np.arange(60) // 20)


@pytest.mark.slow
def test_a_row_that_alone_informs_a_coefficient_leaves_the_other_limits_sound():
    data = robust_data(rows=30) | {"g": np.array(["a"] * 29 + ["b"])}
    data["y"][-1] += 10
    with pytest.warns(sm.FitWarning, match=r"c0\.mean\[g\[b\]\] rests on a single row"):
        table = sm.fit(sm.Mixture([sm.Gaussian(sm.Linear("x", "g"))]), data, "y").summary().table
    assert np.isfinite(table).all(axis=None)
    slope = table.loc["c0.mean[x]"]
    assert 3.92 < (slope["upper"] - slope["lower"]) / slope["stderr"] < 6


@settings(max_examples=500)
@given(*[st.floats(-4, 4).map(lambda value: round(value**3 / 8, 4))] * 3, st.floats(0.05, 2), st.floats(1, 50))
def test_a_p_value_is_under_the_level_exactly_when_the_limits_leave_out_zero(value, centre, bias, spread, freedom):
    errors = Errors(*np.array([[spread], [spread], [bias], [freedom]]))
    found = with_test(Inferred(np.array([value]), errors.stderr, np.array([centre]), errors), Confidence.of(0.95))
    assert found["lower"] <= value <= found["upper"]
    assert (found["p_value"] < 0.05) == (found["lower"] > 0 or found["upper"] < 0)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
def test_traced_limits_and_p_values_are_scipys(level):
    freedom, value = np.array([1, 1.5, 2, 7.3, 30, 2000, 1e5, np.inf]), np.array([0.1, 30, 2, -3, 8, 1, 5, -2.0])
    inferred = Inferred(value, np.ones(8), value, Errors.normal(np.ones(8))._replace(freedom=freedom))
    with jax.enable_x64(True):
        found = jax.device_get(jax.jit(with_test)(inferred, Confidence.of(level)))
    np.testing.assert_allclose(found["upper"] - value, stats.t.isf((1 - level) / 2, freedom), rtol=1e-8)
    np.testing.assert_allclose(found["p_value"], 2 * stats.t.sf(abs(value), freedom), rtol=1e-8)
