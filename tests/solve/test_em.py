"""Tests of `solve/em.py`."""

import numpy as np
import pytest
from oracles import gaussian_kernel, inflated, maximise, shared_label_em
from scipy import special, stats
from zoo import (
    ROWS,
    assert_close,
    curves_data,
    fitted,
    lines_data,
    lines_model,
    local,
    robust_data,
    two_groups,
)

import semimix_jax as sm


@pytest.mark.slow
def test_tabulated_poisson_mixture_is_the_maximum():
    random = np.random.default_rng(0)
    y = random.poisson(np.where(random.random(ROWS) < 0.3, 2, 9))
    model = sm.Mixture([sm.Poisson()] * 2)
    fit = sm.fit(model, y)
    best, top = maximise(
        lambda v: np.log(v[0] * stats.poisson.pmf(y, v[1]) + (1 - v[0]) * stats.poisson.pmf(y, v[2])).sum(),
        [0.3, 2, 9],
        [(0.1, 0.9), (1, 5), (5, 20)],
    )
    np.testing.assert_allclose([fit.params[key] for key in ("c0.weight", "c0.rate", "c1.rate")], best, atol=1e-5)
    assert (fit.log_likelihood, fit.bic) == pytest.approx((top, 3 * np.log(ROWS) - 2 * top))
    assert "counts of 32 responses" in str(sm.compile(model, y))
    assert "reduction    none" in str(sm.compile(model, y).bind(response=y + 100))


@pytest.mark.slow
def test_zero_inflated_poisson_regression_is_the_maximum():
    random = np.random.default_rng(0)
    x = random.normal(10, 2, ROWS)
    y = random.poisson(np.exp(0.2 * x - 1)) * (random.random(ROWS) < special.expit(0.3 * x - 2))
    fit = sm.fit(sm.Mixture([sm.Zero(), sm.Poisson(sm.Linear("x"))], sm.Linear("x")), {"x": x, "y": y}, "y")
    best, top = maximise(
        lambda v: inflated(y, special.expit(-v[0] - v[1] * x), stats.poisson.pmf(y, np.exp(v[2] + v[3] * x))).sum(),
        [-2, 0.3, -1, 0.2],
        [(-5, 5), (-1, 1), (-3, 1), (0, 0.4)],
    )
    np.testing.assert_allclose([*fit.params["c1.weight"], *fit.params["c1.rate"]], best, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(top)
    assert "log-odds c1.weight[x]" in fit.summary()


@pytest.mark.parametrize(("name", "data", "cut"), [("curves", curves_data(), 1.7), ("lines", lines_data(), 3)])
def test_em_reaches_the_papers_fixed_point(name, data, cut):
    fit, x, y = fitted(name), data["x"], data["y"]
    grid = fit.grids["c0.weight"]
    kernel, labels = gaussian_kernel(x, grid, fit.bandwidths["x"]), np.array([y < cut, y >= cut], float)
    expected, log_likelihood = shared_label_em(x, y, labels, grid, kernel, lines=name == "lines", steps=100)
    assert_close(fit.params, expected)
    curves, scalars = (1, 6) if name == "lines" else (5, 0)
    freedom = scalars + curves * 0.6544 * np.ptp(x) / fit.bandwidths["x"]
    assert (fit.log_likelihood, fit.aic) == pytest.approx((log_likelihood, 2 * freedom - 2 * log_likelihood), abs=0.02)


@pytest.mark.slow
def test_one_step_lines_are_close_to_the_iterated_ones():
    fit, full = fitted("lines-one-step"), fitted("lines")
    assert_close(fit.params, full.params, 0.01)
    assert_close(fit.stderr(), full.stderr(), 0.005)


def test_the_one_step_pilot_keeps_its_labels_past_a_crossing():
    """Huang & Yao's lines cross at 0.8. Labels that trade places there steepen both slopes."""
    for seed in range(10):
        data = two_groups(
            seed, ROWS, lambda x: 0.1 + 0.8 * np.sin(np.pi * x), lambda x: 4 - 2 * x, lambda x: 3 * x, (0.3, 0.4)
        )
        fit, full = (sm.fit(lines_model(local(0.03)), data, "y", method=method) for method in ("one-step", "em"))
        for key in ("c0.mean", "c1.mean"):
            np.testing.assert_allclose(fit.params[key], full.params[key], atol=0.08)


@pytest.mark.slow
def test_numerical_m_steps_find_the_maximum():
    fit, data = fitted("robust-line"), robust_data()
    best, top = maximise(
        lambda v: stats.t.logpdf(data["y"], v[0], v[1] + v[2] * data["x"], v[3]).sum(),
        [4, 1, 2, 0.5],
        [(1, 50), (0, 2), (0, 4), (0.1, 2)],
    )
    np.testing.assert_allclose([fit.params["c0.df"], *fit.params["c0.loc"], fit.params["c0.scale"]], best, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(top)
    assert "Optax" in str(fit.program)


def test_local_gamma_maximises_each_local_likelihood():
    random = np.random.default_rng(0)
    x = random.random(ROWS)
    y = random.gamma(2 + 3 * x, 100) * (random.random(ROWS) > 0.2)
    fit = sm.fit(sm.Mixture([sm.Zero(), sm.Gamma(local(), local())], local()), {"x": x, "y": y}, "y")
    weights = gaussian_kernel(x, fit.grids["c1.rate"], 0.1)[:, 7]
    best, _ = maximise(
        lambda v: weights[y > 0] @ stats.gamma.logpdf(y[y > 0] / 100, v[0], scale=1 / v[1]), [3, 1], [(0.1, 20)] * 2
    )
    np.testing.assert_allclose([fit.params["c1.shape"][7], 100 * fit.params["c1.rate"][7]], best, rtol=1e-5)
    assert fit.params["c0.weight"][7] == pytest.approx(np.average(y == 0, weights=weights))
