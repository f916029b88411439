"""Tests of `terms/random.py`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from penalised import EFFECTS, fitted, grouped_data, indicators, mixed_model
from scipy import optimize, special, stats
from zoo import quietly

import semimix_jax as sm


@given(seed=st.integers(0, 1000), size=st.sampled_from([20, 4, 2]), spread=st.sampled_from([2, 1, 300]))
def test_balanced_groups_give_the_analysis_of_variance(seed, size, spread):
    data, contrasts = grouped_data(seed, 200 // size, size, spread), 200 // size - 1
    fit, rows = sm.fit(EFFECTS, data, "y"), data["y"].reshape(-1, size)
    between, within, means = size * rows.mean(axis=1).var(ddof=1), rows.var(axis=1, ddof=1).mean(), rows.mean(axis=1)
    assert fit.params["c0.sd"] == pytest.approx(np.sqrt(within), rel=1e-4)
    assert fit.params["c0.mean[g].sd"] == pytest.approx(np.sqrt((between - within) / size), rel=1e-4)
    assert_allclose(fit.params["c0.mean[g]"], (1 - within / between) * (means - means.mean()), atol=1e-4)
    assert fit.stderr()["c0.mean"][0] == pytest.approx(np.sqrt(between / 200), rel=1e-3)
    assert fit.edf["c0.mean[g]"] == pytest.approx(contrasts * (1 - within / between), rel=1e-3)


@pytest.mark.slow
def test_slopes_nesting_and_crossing_equal_reml_with_a_dense_covariance():
    random = np.random.default_rng(1)
    (site, plot, year), t = random.integers(0, [[8], [3], [6]], (3, 200)), 3 + 2 * random.standard_normal(200)
    randoms = [indicators(site), indicators(site) * t[:, None], indicators(3 * site + plot), indicators(year)]
    y = t + sum(z @ random.standard_normal(z.shape[1]) for z in randoms) + random.standard_normal(200)
    mean = sm.Linear("t") + sm.Random("site", slopes="t") + sm.Random("site:plot") + sm.Random("year")
    fit = sm.fit(sm.Mixture([sm.Gaussian(mean)]), {"site": site, "plot": plot, "year": year, "t": t, "y": y}, "y")
    spreads, slopes, errors = mixed_model(y, np.stack([np.ones(200), t], axis=1), randoms)
    keys = [*(f"c0.mean[{term}].sd" for term in ("site", "t:site", "site:plot", "year")), "c0.sd"]
    assert_allclose([fit.params[key] for key in keys], spreads, rtol=1e-3)
    assert_allclose(fit.params["c0.mean"], slopes, atol=1e-3)
    assert_allclose(fit.stderr()["c0.mean"], errors, rtol=5e-3)
    assert fit.terms["c0.mean[site:plot]"][:2] == ["0:0", "0:1"]


def by_quadrature(log_density, y):
    """The intercept and the spread at the maximum, for responses that are groups by rows."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(80)

    def loss(v):
        return -special.logsumexp(log_density(y[..., None], v[0] + v[1] * nodes).sum(axis=1), 1, masses).sum()

    return optimize.minimize(loss, [0, 1]).x


@pytest.mark.slow
def test_counts_are_near_the_maximum_by_quadrature_and_tiny_groups_warn():
    random, levels = np.random.default_rng(0), np.arange(800) // 8
    y = random.poisson(np.exp(1 + random.normal(0, 0.5, 100))[levels])
    fit = sm.fit(sm.Mixture([sm.Poisson(sm.Random("g"))]), {"g": levels, "y": y}, "y")
    expected = by_quadrature(lambda y, linked: stats.poisson.logpmf(y, np.exp(linked)), y.reshape(100, 8))
    assert_allclose([fit.params["c0.rate"][0], fit.params["c0.rate[g].sd"]], expected, atol=0.03)

    pairs = {"g": np.arange(800) // 2, "y": random.binomial(1, special.expit(random.normal(0, 2, 400)).repeat(2))}
    with pytest.warns(sm.FitWarning, match="groups of 'g' are too small"):
        sm.fit(sm.Mixture([sm.Binomial(1, sm.Random("g"))]), pairs, "y")


def test_equal_group_means_give_a_spread_of_zero_with_a_finite_upper_limit():
    data = grouped_data()
    data["y"] -= data["y"].reshape(10, 20).mean(axis=1).repeat(20)
    with pytest.warns(sm.FitWarning, match="boundary of 0"):
        fit = sm.fit(EFFECTS, data, "y")
    summary = quietly(fit.summary)
    estimate, _, lower, upper = summary.table.loc["c0.mean[g].sd"]
    assert (estimate, lower, summary.terms["p_value"].item(), fit.converged) == (0, 0, 1, True)
    assert 0.05 < upper < 0.6
    assert fit.stderr()["c0.mean"][0] == pytest.approx(data["y"].std(ddof=1) / np.sqrt(200), rel=1e-3)


@pytest.mark.parametrize("ratio", [1.6, 4.0, 50.0])
def test_the_limits_of_a_spread_are_near_those_of_the_analysis_of_variance(ratio):
    """`ratio` is F, on 9 and 190 degrees of freedom. One of 1.6 is within chance, so the limits reach 0."""
    groups = np.arange(200) // 20
    noise = np.random.default_rng(0).normal(size=(10, 20))
    noise -= noise.mean(axis=1, keepdims=True)
    means = stats.zscore(np.arange(10), ddof=1) * np.sqrt(ratio / 20)
    y = means[groups] + noise.ravel() / np.sqrt(np.sum(noise**2) / 190)
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Random("g"))]), {"g": groups, "y": y}, "y")
    ends = np.sqrt(np.maximum(ratio / stats.f.ppf([0.975, 0.025], 9, 190) - 1, 0) / 20)
    for cluster in (None, groups // 2):
        assert_allclose(fit.curve("c0.mean[g].sd", cluster=cluster)[["lower", "upper"]], [ends], rtol=0.15)


@pytest.mark.parametrize("fitted_as", [int, float, str, "category"])
def test_a_level_is_the_same_however_it_is_written(fitted_as):
    data = pd.DataFrame(grouped_data(groups=50, size=4)).astype({"g": fitted_as})
    fit = sm.fit(EFFECTS, data, "y")
    for seven in (7, 7.0, "7", np.float32(7)):
        assert fit.predict({"g": [seven]}) == pytest.approx(fit.predict()[24])
    assert fit.terms["c0.mean[g]"][6] == "7"


@pytest.mark.parametrize("kind", [int, str])
def test_a_new_level_has_no_effect_and_the_spread_in_its_limits(kind):
    fit = sm.fit(EFFECTS, pd.DataFrame(grouped_data()).astype({"g": kind}), "y")
    with pytest.warns(sm.FitWarning, match="1 row.* a new level of 'g'.* row 1"):
        new = fit.mean({"g": [kind(3), kind(99)]}).iloc[1]
    assert new["estimate"] == pytest.approx(fit.params["c0.mean"][0])
    assert new["stderr"] == pytest.approx(np.hypot(fit.stderr()["c0.mean"][0], fit.params["c0.mean[g].sd"]), rel=1e-3)


def test_effects_are_drawn_from_their_spread_or_taken_as_given():
    levels = np.arange(2000).repeat(2)
    y = sm.simulate(EFFECTS, {"c0.mean": [1.0], "c0.mean[g].sd": 3, "c0.sd": 0.01}, {"g": levels}).reshape(-1, 2)
    assert y.std() == pytest.approx(3, rel=0.05)
    assert np.ptp(y, axis=1).max() < 0.1
    fit = fitted("effects")
    assert_allclose(sm.simulate(EFFECTS, fit.params | {"c0.sd": 1e-3}, grouped_data()), fit.predict(), atol=0.01)


@pytest.mark.slow
def test_thousands_of_levels_need_no_dense_matrix():
    data = grouped_data(groups=20_000, size=3, spread=1)
    fit = sm.fit(EFFECTS, data, "y", max_memory=2e8)  # their square alone would take 3.2 GB
    assert fit.summary().table.loc["c0.mean[g].sd", "estimate"] == pytest.approx(1, abs=0.03)
    assert_allclose(fit.mean({"g": [1, 20_000]})["stderr"], 0.5, rtol=0.02)


@pytest.mark.parametrize(
    ("mean", "columns", "message"),
    [
        (sm.Random("g"), {"g": np.arange(200)}, "single row"),
        (sm.Random("g"), {"g": np.ones(200)}, "single level"),
        (sm.Random("g") + sm.Linear("g"), {"g": np.array(list("abcd") * 50)}, "already gives each level"),
        (sm.Random("g") + sm.Random("g:h"), {"g": np.arange(200) % 5, "h": np.arange(200) % 5}, "are the same"),
        (sm.Random("g", "t"), {"g": np.arange(200) % 5, "t": np.full(200, -2)}, "are the same"),
        (sm.Random("g", "t"), {"g": np.arange(200) % 5, "t": np.array(list("ab") * 100)}, "'t'"),
        (sm.Random("g"), {"g": np.arange(200_002) // 2}, "100,001 levels, and the limit of a Random is 100,000"),
        (sm.Random("g") + sm.Random("h"), {"g": np.arange(9000) // 3, "h": np.arange(9000) % 2500}, "limit .* 2,000"),
    ],
)
def test_what_cannot_be_estimated_is_refused_before_any_fit(mean, columns, message):
    y = np.random.default_rng(0).standard_normal(len(columns["g"]))
    with pytest.raises((sm.DataError, sm.ModelError), match=message):
        sm.compile(sm.Mixture([sm.Gaussian(mean)]), columns | {"y": y}, "y")


@pytest.mark.slow
def test_an_effect_for_each_count_measures_overdispersion():
    random = np.random.default_rng(0)
    data = {"g": np.arange(800), "y": random.poisson(np.exp(random.normal(3, 0.5, 800)))}
    fit = sm.fit(sm.Mixture([sm.Poisson(sm.Random("g"))]), data, "y")
    assert fit.params["c0.rate[g].sd"] == pytest.approx(0.5, abs=0.04)
