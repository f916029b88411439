"""Tests of `estimators/densities/mixing.py`."""

import numpy as np
import pytest
from scipy import stats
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
