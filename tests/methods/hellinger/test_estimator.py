"""Tests of `methods/hellinger/estimator.py`."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from zoo import GAUSSIANS, ROWS, SIGNAL, assert_close, fit_case, fitted, quietly, signal_data

import semimix_jax as sm
from semimix_jax.methods.hellinger import signal as symmetric


def test_the_exact_profile_is_the_constrained_maximum():
    random, width = np.random.default_rng(0), np.array([0.5, *[1] * 7]) * 0.3
    estimate, known = random.random((2, 2, 8)) * [[[0.5]], [[0.3]]]
    with jax.enable_x64(True):
        signal, best = jax.device_get(jax.jit(symmetric.exact_signal)(estimate, known, 0.3, width))
        mirrored = jax.device_get(jax.jit(symmetric.mirrored_signal)(estimate, known, 0.3, width))

    def affinity(g):
        return np.sqrt(estimate * (known + g)).sum(axis=0) @ width

    mass = {"type": "eq", "fun": lambda g: 2 * g @ width - 0.3}
    oracle = optimize.minimize(
        lambda g: -affinity(g), np.full(8, 0.05), bounds=[(0, 9)] * 8, constraints=mass, tol=1e-14
    )
    np.testing.assert_allclose(signal, oracle.x, atol=1e-5)
    assert best == pytest.approx(-oracle.fun, abs=1e-10)
    assert affinity(mirrored) < best - 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["symmetric", "symmetric-alternating"])
@pytest.mark.parametrize("shift", [4, -4])
def test_a_signal_on_either_side_is_found_despite_outliers(name, shift):
    y = signal_data(shift=shift)["y"]
    y[:8] = np.linspace(10, 20, 8)
    fit = fit_case(name, {"y": y})
    found = [fit.params[key] for key in ("null.weight", "null.sd", "signal.center")]
    np.testing.assert_allclose(found, [0.6, 1, shift], atol=0.15)
    grid, density = fit.grids["signal.density"], fit.params["signal.density"]
    assert (np.trapezoid(density, grid), np.trapezoid(density * grid, grid)) == pytest.approx((1, found[2]))
    assert np.trapezoid(np.abs(density - stats.norm.pdf(grid, shift)), grid) < 0.3


def test_a_null_weight_of_99_in_100():
    counts, edges = np.histogram(signal_data(rows=5000, shift=5, null=0.99)["y"], ROWS)
    fit = sm.fit(SIGNAL, (edges[1:] + edges[:-1]) / 2, case_weights=counts)
    assert fit.params["null.weight"] == pytest.approx(0.99, abs=0.004)
    assert fit.params["signal.center"] == pytest.approx(5, abs=0.5)


def test_discoveries_follow_from_the_local_rates():
    fit, y = fitted("symmetric"), signal_data()["y"]
    null = fit.params["null.weight"] * stats.norm.pdf(y, 0, fit.params["null.sd"])
    signal = fit.params["signal.weight"] * np.interp(y, fit.grids["signal.density"], fit.params["signal.density"])
    rates, found = null / (null + signal), fit.discoveries(0.2)
    np.testing.assert_allclose(fit.local_fdr(), rates, atol=1e-5)
    assert (found.count, found.fdr) == pytest.approx((np.sum(rates <= 0.2), rates[rates <= 0.2].mean()), abs=1e-5)
    assert fit.discoveries(0.2, null_weight=0.8).count < found.count


def test_pure_nulls_warn_of_no_signal_and_infinite_scores_name_their_cause():
    y = np.random.default_rng(0).standard_normal(ROWS)
    fit = quietly(sm.fit, SIGNAL, y)
    assert any("No signal is identified" in doubt for doubt in fit.warnings)
    assert fit.discoveries().count <= 2
    with pytest.raises(sm.DataError, match="p-values of exactly 0 or 1"):
        sm.fit(SIGNAL, stats.norm.isf([0.0, 0.3, 0.5, 0.9]))


@pytest.mark.slow
def test_parametric_hellinger_is_efficient_on_clean_data_and_ignores_outliers():
    y = signal_data()["y"]
    assert_close(sm.fit(GAUSSIANS, y, method="mphd").params, fitted("gaussians").params, 0.04)
    y[:8] = np.linspace(30, 60, 8)
    assert_close(sm.fit(GAUSSIANS, y, method="mphd").params, fitted("gaussians").params, 0.06)
