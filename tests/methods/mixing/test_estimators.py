"""Tests of `methods/mixing/estimators.py`."""

import time

import numpy as np
import pytest
from scipy import special, stats
from zoo import MIXING, ROWS, assert_close, fit_case, fitted, signal_data

import semimix_jax as sm


def kernel_matrix(fit):
    return stats.norm.pdf(signal_data()["y"][:, None], fit.grids["c0.mean"])


def test_near_mle_is_the_papers_iteration():
    fit = fitted("near-mle")
    grid, kernels, density, path = fit.grids["c0.mean"], kernel_matrix(fit), np.full(40, 1 / 12), []
    for step in range(13):
        mixture = np.trapezoid(kernels * density, grid)
        path.append(np.log(mixture).sum())
        density = density if step == 12 else density * np.mean(kernels / mixture[:, None], axis=0)
    np.testing.assert_allclose(fit.params["c0.mean"], density, atol=1e-10)
    np.testing.assert_allclose(fit.path, path)
    np.testing.assert_allclose(fit.posterior_mean(), np.trapezoid(kernels * density * grid, grid) / mixture)


def test_the_stopping_rules():
    y = signal_data()["y"]
    gap, held_out = sm.fit(MIXING, y, stop="likelihood-gap"), sm.fit(MIXING, y)
    bandwidth = 0.9 * min(y.std(), stats.iqr(y) / 1.349) * ROWS**-0.2
    reference = np.log(stats.norm.pdf(y[:, None], y, bandwidth).mean(axis=1)).sum()
    assert gap.steps == np.argmax(reference - fitted("near-mle").path < 0.05 * abs(reference))
    assert held_out.steps > gap.steps
    assert_close(held_out.params, sm.fit(MIXING, y, stop=held_out.steps).params)


def test_the_full_maximum_carries_a_true_certificate():
    fit = fitted("npmle")
    kernels = kernel_matrix(fit)
    mixture = np.trapezoid(kernels * fit.params["c0.mean"], fit.grids["c0.mean"])
    assert fit.certificate == pytest.approx(np.mean(kernels / mixture[:, None], axis=0).max() - 1, abs=1e-10)
    assert abs(fit.certificate) < 1e-6
    assert fit.log_likelihood > fitted("near-mle").log_likelihood
    assert fit.atoms["mass"].sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_binned_rows_give_the_exact_maximum():
    data = signal_data(rows=20_000)
    assert abs(fit_case("npmle", data).certificate) < 1e-6
    fit = fit_case("gaussians", data)
    assert fit.params["c0.mean"] == pytest.approx(np.average(data["y"], weights=fit.predict_proba()[:, 0]), abs=1e-7)


def test_predictive_recursion_is_newtons_update_averaged_over_orders():
    fit = fitted("recursion")
    grid, kernels = fit.grids["c0.mean"], kernel_matrix(fit)
    density = np.full((25, 40), 1 / 12)
    for count, rows in enumerate(fit.program.problem.mixing.visits[:ROWS], 1):
        joint = kernels[rows] * density
        density += (count + 1) ** -0.67 * (joint / np.trapezoid(joint, grid)[:, None] - density)
    np.testing.assert_allclose(fit.params["c0.mean"], density.mean(axis=0), atol=1e-10)


def test_a_zero_beside_a_mixing_density_with_known_errors():
    random = np.random.default_rng(0)
    errors, effects = random.uniform(0.3, 1, ROWS), random.normal(3, 1, ROWS)
    y = random.normal(effects, errors) * (np.arange(ROWS) >= 100)
    fit = sm.fit(sm.Mixture([sm.Zero(), sm.Gaussian(sm.Mixing(-2, 8), "se")]), {"y": y, "se": errors}, "y")
    assert fit.params["c0.weight"] == pytest.approx(0.25)
    assert np.mean((fit.posterior_mean() - effects)[100:] ** 2) < 0.8 * np.mean((y - effects)[100:] ** 2)


def test_mass_at_an_end_warns():
    with pytest.warns(sm.FitWarning, match="piles up at the upper end"):
        fit_case("near-mle", signal_data(shift=9))


@pytest.mark.slow
def test_a_slope_settles_where_the_density_has_a_peak_for_each_row():
    model = sm.Mixture([sm.Binomial("n", sm.Mixing(-5, 5) + sm.Linear("x"))])
    for random in map(np.random.default_rng, range(6)):
        x, n = np.arange(28) % 2.0, random.integers(40, 2500, 28)
        y = random.binomial(n, special.expit(np.repeat(random.normal(-1, 1, 14), 2) + 1.7 * x))
        fit = sm.fit(model, {"x": x, "n": n, "y": y}, "y")
        assert (fit.converged, fit.params["c0.prob"][1]) == (True, pytest.approx(1.7, abs=0.1))


@pytest.mark.slow
def test_the_errors_beside_a_spline_cost_a_few_times_the_fit():
    random = np.random.default_rng(0)
    x = random.random(1000)
    y = random.choice([-1.5, 1.5], 1000) + 2 * np.sin(2 * np.pi * x) + random.normal(0, 0.5, 1000)
    model = sm.Mixture([sm.Gaussian(sm.Mixing(-5, 5, 60) + sm.Spline("x"), 0.5)])
    for _ in range(2):  # the first compiles
        begun, fit, fitted_at = time.process_time(), sm.fit(model, {"x": x, "y": y}, "y", stop=200), time.process_time()
        errors = fit.stderr()
    assert time.process_time() - fitted_at < 5 * (fitted_at - begun)
    assert 0.03 < np.median(errors["c0.mean[x]"]) < 0.1
