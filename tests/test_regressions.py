"""Mixtures of regressions against plain NumPy, statsmodels and the truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import gaussian_kernel, maximise, shared_label_em
from scipy import stats
from zoo import (
    ROWS,
    assert_close,
    curves_data,
    curves_model,
    fit_case,
    fitted,
    index_data,
    lines_data,
    lines_model,
    local,
    quietly,
    robust_data,
    signal_data,
    two_groups,
)

import semimix_jax as sm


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


@pytest.mark.parametrize("seed", range(4))
def test_default_starts_follow_curves_through_a_crossing(seed):
    data = two_groups(seed, ROWS, lambda x: 0.5, lambda x: 6 * x - 3, lambda x: 3.5 - 6 * x, (0.3, 0.3))
    fit = sm.fit(curves_model(0.03), data, "y")
    grid = fit.grids["c0.mean"]
    assert np.abs(fit.params["c0.mean"] - (6 * grid - 3)).mean() < 0.15
    lines = sm.fit(lines_model(), data, "y")
    np.testing.assert_allclose([lines.params["c0.mean"], lines.params["c1.mean"]], [[-3, 6], [3.5, -6]], atol=0.25)


def test_one_line_with_categories_is_least_squares_with_hc0():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"a": random.normal(50, 9, ROWS), "b": random.random(ROWS), "g": random.choice(["z", "m", "k"], ROWS)}
    )
    frame["y"] = 0.1 * frame["a"] + (frame["g"] == "m") + frame["b"] * random.standard_normal(ROWS)
    frame["year"] = np.arange(ROWS) // 10
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Linear("g", "a", "b"))]), frame, "y")
    oracle = smf.ols("y ~ g + a + b", frame)
    assert fit.terms == {"c0.mean": ["intercept", "g[m]", "g[z]", "a", "b"]}
    np.testing.assert_allclose(fit.params["c0.mean"], oracle.fit().params, rtol=1e-8)
    np.testing.assert_allclose(fit.stderr()["c0.mean"], oracle.fit(cov_type="HC0").bse, rtol=1e-7)
    clustered = oracle.fit(cov_type="cluster", cov_kwds={"groups": frame["year"], "use_correction": False})
    np.testing.assert_allclose(fit.covariance(cluster="year").iloc[:5, :5], clustered.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(frame[:3]), oracle.fit().fittedvalues[:3])
    with pytest.raises(sm.DataError, match="level 'M' in row 0"):
        fit.predict(frame[:1].assign(g="M"))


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


def test_a_tie_pools_its_components():
    y = signal_data()["y"]
    fit = sm.fit(sm.Mixture([sm.Gaussian(sd=sm.Global("spread"))] * 2), y)
    best, _ = maximise(
        lambda v: np.log(v[0] * stats.norm.pdf(y, v[1], v[3]) + (1 - v[0]) * stats.norm.pdf(y, v[2], v[3])).sum(),
        [0.6, 0, 4, 1],
        [(0.1, 0.9), (-1, 1), (3, 5), (0.5, 2)],
    )
    assert_close(
        fit.params,
        dict(
            zip(
                ("c0.weight", "c1.weight", "c0.mean", "c1.mean", "c0.sd", "c1.sd"),
                (best[0], 1 - best[0], *best[1:], best[3]),
            )
        ),
        1e-5,
    )
    assert fit.degrees_of_freedom == 4


def test_varying_coefficients_are_local_least_squares_and_each_parameter_has_its_covariate():
    random = np.random.default_rng(0)
    x, u, v = random.random((3, ROWS))
    y = np.sin(3 * x) * (5 * u + 2) + (0.2 + 0.3 * v) * random.standard_normal(ROWS)
    fit = sm.fit(
        sm.Mixture([sm.Gaussian(local(0.05, slopes="u"), local(0.2, "v"))]), {"x": x, "u": u, "v": v, "y": y}, "y"
    )
    sd = np.interp(v, fit.grids["c0.sd"], fit.params["c0.sd"])
    weights = gaussian_kernel(x, fit.grids["c0.mean"], 0.05)[:, 9] / sd**2
    np.testing.assert_allclose(fit.params["c0.mean"][9], np.polyfit(u, y, 1, w=np.sqrt(weights))[::-1], rtol=1e-6)
    np.testing.assert_allclose(fit.curve("c0.mean", term="u")["estimate"], fit.params["c0.mean"][:, 1])
    assert fit.bandwidths == {"x": 0.05, "v": 0.2}
    assert len(fit.plot().axes) == 4


def test_the_index_is_found_and_slicing_is_its_own_formula():
    np.testing.assert_allclose(fitted("index").params["index"], [0.6, 0.8], atol=0.03)
    data = index_data()
    x = np.stack([data["a"], data["b"]])
    means = (x - x.mean(axis=1, keepdims=True))[:, np.argsort(data["y"])].reshape(2, 10, -1).mean(axis=2)
    values, vectors = np.linalg.eig(np.linalg.solve(np.cov(x), means @ means.T))
    np.testing.assert_allclose(fitted("index-one-step").params["index"], np.abs(vectors[:, values.argmax()]), atol=1e-7)


def test_a_symmetric_link_is_found_though_slicing_misses_it():
    data, random = index_data(), np.random.default_rng(1)
    z = 0.6 * (data["a"] - 0.5) - 0.8 * (data["b"] - 0.5)
    data["y"] = 10 * z**2 + 4 * (random.random(ROWS) < 0.5) + 0.2 * random.standard_normal(ROWS)
    np.testing.assert_allclose(fit_case("index", data).params["index"], [0.6, -0.8], atol=0.04)


def test_a_start_chooses_among_optima_and_may_be_partial():
    random = np.random.default_rng(0)
    y = random.standard_normal(ROWS) + random.choice([0, 8, 20], ROWS)
    best = fit_case("gaussians", {"y": y})
    other = fit_case("gaussians", {"y": y}, start={"c0.mean": 0, "c1.mean": 14})
    assert other.params["c0.mean"] == pytest.approx(0, abs=0.3)
    assert other.log_likelihood < best.log_likelihood - 1
    assert best.optima[0].objective == pytest.approx(-best.log_likelihood, abs=0.01)
    assert sum(optimum.starts for optimum in best.optima) == 10
    with pytest.raises(sm.ModelError, match=r"Did you mean 'c0\.mean'"):
        fit_case("gaussians", start={"c0.Mean": 0})


def test_select_finds_two_components():
    x = local()
    models = {"one": sm.Mixture([sm.Gaussian(x, x)]), "two": curves_model()}
    selection = sm.select(models, curves_data(), "y", bandwidths=[0.05, 0.5])
    table, best = selection
    assert list(table["best"]) == [False, False, True, False]
    assert best.bic == table["bic"].min() == fitted("curves").bic
    assert len(selection.plot().axes[0].lines) == 3


def test_too_many_components_warn():
    fit = quietly(fit_case, "gaussians", {"y": stats.norm.ppf((np.arange(ROWS) + 0.5) / ROWS)})
    assert any("too many components" in doubt for doubt in fit.warnings)


def test_quantile_residuals_are_normal_only_under_the_right_model():
    for name in ("rain", "curves", "near-mle"):
        assert stats.kstest(fitted(name).residuals(), "norm").pvalue > 0.05
    assert stats.kstest(fitted("lines").residuals(curves_data() | {"x": lines_data()["x"]}), "norm").pvalue < 1e-6
