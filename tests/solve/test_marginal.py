"""The likelihood with the effects integrated out, against dense normal densities, quadrature and R."""

import numpy as np
import pytest
from penalised import EFFECTS, grouped_data, indicators
from scipy import stats
from scipy.special import logsumexp
from zoo import quietly

import semimix_jax as sm


def normal_log_likelihood(residuals, sd, *effects):
    covariance = sd**2 * np.eye(len(residuals)) + sum(spread**2 * z @ z.T for spread, z in effects)
    return stats.multivariate_normal(cov=covariance).logpdf(residuals)


def test_a_gaussian_has_its_exact_marginal_likelihood_and_counts_its_spread_once():
    data = grouped_data()
    fit = sm.fit(EFFECTS, data, "y")
    p = fit.params
    expected = normal_log_likelihood(
        data["y"] - p["c0.mean"][0], p["c0.sd"], (p["c0.mean[g].sd"], indicators(data["g"]))
    )
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)
    assert (fit.degrees_of_freedom, fit.aic) == (3, pytest.approx(6 - 2 * expected))
    assert fit.bic == pytest.approx(3 * np.log(200) - 2 * expected)
    assert "with the effects integrated out" in fit.summary()


@pytest.mark.slow
def test_slopes_and_crossed_effects_alone_and_in_a_batch():
    random = np.random.default_rng(0)
    g, h, x = np.arange(120) % 12, random.integers(0, 5, 120), random.normal(size=120)
    y = 50 + 7 * (random.normal(size=12)[g] * (1 + x) + random.normal(size=5)[h] + random.normal(size=(2, 120)))
    model, data = sm.Mixture([sm.Gaussian(sm.Random("g", "x") + sm.Random("h"))]), {"g": g, "h": h, "x": x}
    fit = sm.fit(model, data, y[0])
    designs = {"g": indicators(g), "x:g": indicators(g) * x[:, None], "h": indicators(h)}
    effects = [(fit.params[f"c0.mean[{label}].sd"], z) for label, z in designs.items()]
    expected = normal_log_likelihood(y[0] - fit.params["c0.mean"][0], fit.params["c0.sd"], *effects)
    fits = sm.fit_many(model, data, y)
    np.testing.assert_allclose([fit.log_likelihood, fits.log_likelihood[0]], expected, atol=1e-4)
    np.testing.assert_allclose([fit.aic, fits.aic[0]], 10 - 2 * expected, atol=1e-3)


@pytest.mark.slow
def test_counts_are_near_quadrature():
    random, g = np.random.default_rng(0), np.arange(200) // 10
    y = random.poisson(np.exp(1 + 0.6 * random.normal(size=20)[g]))
    fit = sm.fit(sm.Mixture([sm.Poisson(sm.Random("g"))]), {"g": g, "y": y}, "y")
    nodes = np.linspace(-6, 6, 601)
    rates = np.exp(fit.params["c0.rate"][0] + fit.params["c0.rate[g].sd"] * nodes)
    by_group = stats.poisson.logpmf(y[:, None], rates).reshape(20, 10, -1).sum(axis=1)
    assert fit.log_likelihood == pytest.approx(logsumexp(by_group, 1, stats.norm.pdf(nodes) * 0.02).sum(), abs=0.1)


@pytest.mark.slow
def test_a_fit_by_em_has_it_too():
    data = grouped_data() | {"x": np.random.default_rng(1).random(200)}
    fit = quietly(sm.fit, sm.Mixture([sm.Gaussian(sm.Local("x", bandwidth=0.3) + sm.Random("g"))]), data, "y")
    p = fit.params
    residuals = data["y"] - fit.predict() + p["c0.mean[g]"][data["g"] - 1]
    expected = normal_log_likelihood(residuals, p["c0.sd"], (p["c0.mean[g].sd"], indicators(data["g"])))
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_select_and_compare_keep_effects_that_hold_half_the_variance():
    data = grouped_data(groups=200, size=4, spread=1)
    models = {"plain": sm.Mixture([sm.Gaussian()]), "effects": EFFECTS}
    models["classes"] = sm.Mixture([sm.Gaussian()] * 2, labels=sm.Grouped("g"))
    table, best = sm.select(models, data, "y")
    assert table.loc[table["best"], "model"].item() == "effects"
    test = sm.compare(sm.fit(models["plain"], data, "y"), best, 19)
    assert test.statistic == pytest.approx(2 * np.diff(table["log_likelihood"])[0])
    assert test.p_value == 1 / 20


@pytest.mark.slow
def test_compare_finds_a_treatment_of_whole_groups_and_draws_new_effects():
    data = grouped_data(groups=40, size=5, spread=1)
    data |= {"x": data["g"] % 2, "y": data["y"] + 2 * (data["g"] % 2)}
    larger = sm.Mixture([sm.Gaussian(sm.Linear("x") + sm.Random("g"))])
    test = sm.compare(sm.fit(EFFECTS, data, "y"), sm.fit(larger, data, "y"), 99)
    assert test.p_value == 1 / 100
    assert stats.kstest(test.null_statistics, stats.chi2(1).cdf).pvalue > 0.01


@pytest.mark.slow
def test_the_criteria_of_lme4_and_glmmtmb(real_data):
    """With lme4 1.1-31 and glmmTMB 1.1.5, by maximum likelihood."""
    days, fixed = sm.Linear("days"), sm.Linear("FoodTreatment", "SexParent", "ArrivalTime") + sm.Offset("logBroodSize")
    sleep = [sm.Mixture([sm.Gaussian(mean)]) for mean in (days, days + sm.Random("subject"))]
    table, _ = sm.select(sleep, real_data("sleepstudy.csv"), "reaction_ms")
    np.testing.assert_allclose(table[["aic", "bic"]], [[1906.29, 1915.87], [1802.08, 1814.85]], atol=0.1)
    owls = [sm.Mixture([sm.Zero(), sm.NegativeBinomial(mean)]) for mean in (fixed, fixed + sm.Random("Nest"))]
    table, best = sm.select(owls, real_data("owls.csv"), "SiblingNegotiation")
    np.testing.assert_allclose(table[["aic", "bic"]], [[3423.75, 3450.12], [3415.34, 3446.11]], atol=0.3)
    assert best.log_likelihood == pytest.approx(-1700.671, abs=0.15)
