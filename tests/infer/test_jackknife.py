"""Tests of `infer/jackknife.py`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import gaussian_kernel
from scipy import stats
from shared_labels import CLASSES
from zoo import ROWS, fit_case, fitted, local, robust_data

import semimix_jax as sm
from semimix_jax.infer.passes import Passes

LINE = sm.Mixture([sm.Gaussian(sm.Linear("x"))])


def test_the_jackknife_of_a_line_is_hc3():
    frame = pd.DataFrame(robust_data(rows=30))
    hc3 = smf.ols("y ~ x", frame).fit(cov_type="HC3").cov_params()
    np.testing.assert_allclose(sm.fit(LINE, frame, "y").covariance("jackknife").iloc[:2, :2], hc3 * 29 / 30, rtol=1e-6)


def test_the_jackknife_leaves_out_whole_clusters():
    data, year = robust_data(rows=30), np.arange(30) % 6
    fit = sm.fit(LINE, data, "y")
    refits = np.array([np.polyfit(data["x"][year != k], data["y"][year != k], 1)[::-1] for k in range(6)])
    expected = np.sqrt(5 * np.mean((refits - fit.params["c0.mean"]) ** 2, axis=0))
    np.testing.assert_allclose(fit.stderr("jackknife", cluster=year)["c0.mean"], expected, rtol=1e-6)
    slope = fit.summary(cluster=year).table.loc["c0.mean[x]"]
    assert slope["upper"] - slope["lower"] >= 0.999 * 2 * stats.t.ppf(0.975, 5) * expected[1]


def test_the_jackknife_of_a_curve_is_that_of_refitted_kernel_averages():
    data = robust_data(rows=60)
    fit = sm.fit(sm.Mixture([sm.Gaussian(local(0.04), 1.0)]), data, "y")
    kernel = gaussian_kernel(data["x"], fit.grids["c0.mean"], 0.04)
    refits = (data["y"] @ kernel - data["y"][:, None] * kernel) / (kernel.sum(axis=0) - kernel)
    expected = np.sqrt(59 * np.mean((refits - fit.params["c0.mean"]) ** 2, axis=0))
    np.testing.assert_allclose(fit.curve("c0.mean", kind="jackknife")["stderr"], expected, rtol=1e-6)


@pytest.mark.slow
def test_one_newton_step_is_close_to_a_refit_without_the_cluster():
    fit, groups = fitted("symmetric"), np.arange(ROWS) % 20
    refits = [fit_case("symmetric", case_weights=1.0 * (groups != k), start=fit.params).params for k in range(20)]
    errors = fit.stderr("jackknife", cluster=groups)
    for key in ("null.weight", "null.sd", "signal.center"):
        moves = np.array([params[key] - fit.params[key] for params in refits])
        assert errors[key] == pytest.approx(np.sqrt(19 * np.mean(moves**2)), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["near-mle", "index-one-step"])
def test_the_jackknife_is_refused_where_it_would_mislead(name):
    with pytest.raises(sm.ModelError, match="do not change smoothly"):
        fitted(name).stderr("jackknife")


def test_a_wild_step_is_cut_short():
    frame = pd.DataFrame(robust_data(rows=30))
    frame.loc[0, "x"] = 1e4
    fit, hc3 = sm.fit(LINE, frame, "y"), smf.ols("y ~ x", frame).fit(cov_type="HC3").bse["x"]
    assert fit.stderr()["c0.mean"][1] < fit.stderr("jackknife")["c0.mean"][1] < hc3 / 100


@pytest.mark.slow
def test_of_many_groups_only_the_most_influential_cost_a_pass(monkeypatch):
    random, g = np.random.default_rng(0), np.arange(50_000) // 25
    data = {"g": g, "y": random.normal(3.0 * (g < 4))}  # four groups make up a class
    passes, leave_out = [], Passes.leave_out_changes
    monkeypatch.setattr(
        Passes,
        "leave_out_changes",
        lambda self, cases: passes.append(len(cases.units)) or leave_out(self, cases),
    )
    fit = sm.fit(CLASSES, data, "y")
    limits = fit.summary().table.loc["c1.mean"]
    assert 0 < sum(passes) <= 32
    means = data["y"][:100].reshape(4, 25).mean(axis=1)
    assert limits["upper"] - limits["lower"] > 2 * 2.5 * stats.sem(means)  # far beyond the sandwich's 1.96 × 0.87
    batch = sm.fit_many(CLASSES, data, data["y"][None]).estimate(lambda params: params["c1.mean"])
    assert np.ravel(batch["upper"]) == pytest.approx([limits["upper"]], rel=1e-4)
