"""Tests of terms, and of slopes beside them, where groups are few or rows are clustered."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from penalised import CURVE, EFFECTS, grouped_data
from scipy import stats
from scipy.signal import lfilter
from zoo import quietly

import semimix_jax as sm
from semimix_jax.methods.penalised.variance_components import Parts, restricted_ratio_test


def years(seed, height=0.0):
    random, year = np.random.default_rng(seed), np.arange(2000) // 50
    return {"x": year, "y": height * np.sin(year / 6) + 0.5 * random.normal(size=40)[year] + random.normal(size=2000)}


def p_value(fit, **options):
    return quietly(fit.summary, **options).terms["p_value"].iloc[0]


@pytest.mark.parametrize("freedom", [6, np.inf])
def test_the_p_value_is_the_share_of_null_statistics_beyond(freedom):
    random, signals, draws = np.random.default_rng(0), np.exp(-0.8 * np.arange(12)), 200_000
    odds = np.geomspace(1e-3, 1e7, 101)[:, None] * signals
    variances = random.chisquare(freedom, (draws, 1)) / freedom if freedom < np.inf else 1
    squares = random.chisquare(1, (draws, 12)) / variances
    null = np.max(squares @ (odds / (1 + odds)).T - np.log1p(odds).sum(axis=1), axis=1)
    for share in (0.2, 0.05, 0.002):
        found = restricted_ratio_test(Parts(signals, squares[np.argsort(-null)[int(share * draws)]]), 1.0, freedom)
        assert found.p_value == pytest.approx(share, rel=0.15)


@given(seed=st.integers(0, 10**6), spread=st.floats(0.8, 8))
def test_balanced_effects_get_the_exact_f_test_far_into_its_tail(seed, spread):
    data = grouped_data(seed, size=3, spread=spread)
    exact = stats.f_oneway(*data["y"].reshape(10, 3))
    expected = exact.pvalue if exact.statistic > 1 else 1
    assert p_value(quietly(sm.fit, EFFECTS, data, "y")) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_a_treatment_of_four_groups_is_the_t_test_of_their_means_also_in_a_batch():
    model = sm.Mixture([sm.Gaussian(sm.Linear("x") + sm.Random("g"))])
    samples = [grouped_data(seed, groups=4, size=30, spread=1) for seed in range(3)]
    columns, y = {"g": samples[0]["g"], "x": samples[0]["g"] % 2}, np.stack([data["y"] for data in samples])
    means = y.reshape(3, 4, 30).mean(axis=2)
    expected = stats.ttest_ind(means[:, ::2], means[:, 1::2], axis=1).pvalue
    fits = [sm.fit(model, columns, own) for own in y]
    np.testing.assert_allclose([fit.table().set_index("term").loc["x", "p_value"] for fit in fits], expected, rtol=5e-3)
    assert fits[0].effect("x")["p_value"].iloc[1] == pytest.approx(expected[0], rel=5e-3)
    slopes = sm.fit_many(model, columns, y).estimate(lambda params: params["c0.mean"][1])
    np.testing.assert_allclose(np.ravel(slopes["p_value"]), expected, rtol=5e-3)


@pytest.mark.slow
def test_beside_a_kernel_a_treatment_has_as_few_degrees_of_freedom():
    data = grouped_data(groups=4, size=30, spread=1)
    data |= {"x": data["g"] % 2, "z": np.random.default_rng(1).random(120)}
    model = sm.Mixture([sm.Gaussian(sm.Linear("x") + sm.Local("z", bandwidth=0.3) + sm.Random("g"))])
    line = quietly(quietly(sm.fit, model, data, "y").table).set_index("term").loc["x"]
    assert (line["upper"] - line["lower"]) / 2 / line["stderr"] == pytest.approx(stats.t.ppf(0.975, 2), rel=0.1)


@pytest.mark.slow
def test_shocks_that_a_year_shares_are_no_trend_and_a_real_trend_is_found():
    fits = [quietly(sm.fit, CURVE, years(seed), "y", cluster="x") for seed in range(60)]
    assert np.mean([p_value(fit) < 0.05 for fit in fits]) <= 0.12
    assert np.median([fit.edf["c0.mean"] for fit in fits]) < 3
    assert p_value(sm.fit(CURVE, years(0, height=1), "y", cluster="x")) < 1e-4
    rough = quietly(sm.fit, CURVE, years(0), "y")
    assert p_value(rough, cluster="x") == pytest.approx(p_value(fits[0]), rel=0.05)


@pytest.mark.slow
def test_clusters_govern_the_smoothness_under_serial_dependence_also_in_a_batch():
    x, at, clusters = np.linspace(0, 1, 600), np.linspace(0.05, 0.95, 17), np.arange(600) // 30
    y = np.sin(2 * np.pi * x) + lfilter([0.36], [1, -0.7], np.random.default_rng(0).normal(size=(40, 700)))[:, 100:]
    fits = quietly(sm.fit_many, CURVE, {"x": x}, y, cluster=clusters)
    limits, truth = quietly(fits.curve, "c0.mean", at), np.sin(2 * np.pi * at)
    assert np.mean(fits.edf["c0.mean"]) < 9
    assert np.mean((limits["lower"] < truth) & (truth < limits["upper"])) >= 0.88
    own = sm.fit(CURVE, {"x": x}, y[0], cluster=clusters)
    np.testing.assert_allclose(quietly(own.curve, "c0.mean", at)["upper"], limits["upper"][0], atol=1e-5)
    assert fits.bic[0] == pytest.approx(own.bic)
    spread = sm.bootstrap(own, 200).stderr()["c0.mean"] / quietly(own.stderr)["c0.mean"]
    assert 0.75 < np.median(spread) < 1.25


@pytest.mark.slow
def test_a_spline_in_one_class_of_a_few_groups_keeps_its_level():
    model, g, p_values = (
        sm.Mixture([sm.Gaussian(sm.Spline("x")), sm.Gaussian()], labels=sm.Grouped("g")),
        np.arange(180) // 6,
        [],
    )
    for random in map(np.random.default_rng, range(40)):
        data = {"g": g, "x": random.random(180), "y": 4 * (g % 2) + random.normal(size=180)}
        p_values.append(p_value(quietly(sm.fit, model, data, "y", restarts=3)))
    assert np.mean(np.less(p_values, 0.05)) <= 0.125 < np.mean(np.less(p_values, 0.5))


def test_effects_over_clusters_get_the_f_test_of_the_nested_analysis_of_variance():
    random, cluster = np.random.default_rng(0), np.arange(600) // 20
    data = {"g": cluster // 3, "y": random.normal(size=30)[cluster] + random.normal(size=600)}
    fit = quietly(sm.fit, sm.Mixture([sm.Gaussian(sm.Random("g"))]), data, "y", cluster=cluster)
    exact = stats.f_oneway(*data["y"].reshape(10, 3, 20).mean(axis=2)).pvalue
    assert p_value(fit) == pytest.approx(exact, rel=0.02)
    assert p_value(fit, cluster=False) < 1e-10 < exact


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 26])
def test_curves_that_cross_to_follow_the_shocks_are_not_preferred(seed):
    random, cluster = np.random.default_rng(seed), np.arange(600) // 20
    y = random.normal(0, 0.7, 30)[cluster] + random.normal(0, 0.5, 600) + 4 * (random.random(600) < 0.4)
    fit = quietly(
        sm.fit, sm.Mixture([sm.Gaussian(sm.Spline("x"))] * 2), {"x": cluster / 29, "y": y}, "y", cluster=cluster
    )
    assert np.abs(fit.params["c1.mean"] - fit.params["c0.mean"]).min() > 3
    assert p_value(fit) > 0.01


@pytest.mark.slow
def test_shocks_of_the_clusters_are_no_sign_that_a_basis_is_too_coarse():
    data = years(0)
    responses = np.stack([years(seed)["y"] for seed in range(4)]) * 2 + 0.05 * data["x"]
    assert (sm.fit_many(CURVE, data, responses, cluster="x").status == "ok").all()
