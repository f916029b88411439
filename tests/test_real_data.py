"""Published figures on data that are not distributed with the project."""

import numpy as np
import pytest
from scipy import stats
from zoo import SIGNAL, quietly, rain_model

import semimix_jax as sm


@pytest.mark.slow
def test_edmonton(real_data):
    daily = real_data("precip_edmonton.csv").query("date < '1994'")
    days = daily["precip_mm"].to_numpy()[: len(daily) // 7 * 7].reshape(-1, 7)
    whole = ~np.isnan(days).any(axis=1)
    weeks = {"x": daily["date"].to_numpy()[3::7][: len(days)][whole], "y": (days[whole] > 0).sum(axis=1)}
    fit = sm.fit(rain_model(0.75 * 365.25, grid=100), weeks, "y")
    dry, wet = fit.probability(0), fit.probability(7)
    assert [dry["estimate"].min(), dry["estimate"].max()] == pytest.approx([0.074, 0.211], abs=0.003)
    assert wet["estimate"].max() == pytest.approx(0.002, abs=1e-4)
    assert dry["x"][dry["estimate"].idxmin()].year == 1973


@pytest.mark.slow
def test_co2(real_data):
    countries = real_data("co2_gdp_2005.csv")
    data = {"x": countries["gdp_per_capita_usd"] / 1e4, "y": countries["co2_tonnes_per_capita"] / 10}
    model = sm.Mixture([sm.Gaussian(sm.Linear("x"))] * 2, sm.Local("x", bandwidth=2.85, kernel="epanechnikov"))
    named = sm.fit(model, data, "y", start={"c0.mean": [0.4, 0.15], "c1.mean": [0, 1]})
    np.testing.assert_allclose(
        [named.params["c0.mean"], named.params["c1.mean"]], [[0.437, 0.150], [-0.054, 1.033]], atol=0.003
    )
    assert named.log_likelihood == pytest.approx(-44.62, abs=0.03)
    assert quietly(sm.fit, model, data, "y").log_likelihood > named.log_likelihood


@pytest.mark.slow
def test_iris(real_data):
    flowers = real_data("iris.csv").iloc[:, :4].to_numpy()
    fit = sm.fit(SIGNAL, (flowers - flowers[7]) @ np.linalg.eigh(np.cov(flowers.T))[1][:, -1])
    assert fit.params["null.weight"] == pytest.approx(1 / 3, abs=0.014)
    assert fit.params["null.sd"] == pytest.approx(0.221, abs=0.02)


@pytest.mark.slow
def test_hedenfalk(real_data):
    with pytest.warns(sm.FitWarning, match="weakly identified"):
        fit = sm.fit(SIGNAL, stats.norm.isf(real_data("hedenfalk.csv")["p_value"]))
    profile = fit.profile("null.weight")
    assert profile.lower < 0.35
    assert profile.upper == pytest.approx(0.65, abs=0.04)
    assert fit.discoveries().null_weight == profile.upper


@pytest.mark.slow
def test_thai_illness_spells(real_data):
    model, spells = sm.Mixture([sm.Poisson(sm.Mixing(0, 25))]), real_data("thai_illness_spells.csv")
    fit = sm.fit(model, spells, "spells", case_weights="n_children", method="npmle")
    assert fit.log_likelihood == pytest.approx(-1553.81, abs=0.05)
    np.testing.assert_allclose(fit.atoms["location"], [0.143, 2.82, 8.17, 16.16], atol=0.03)
    np.testing.assert_allclose(fit.atoms["mass"], [0.197, 0.480, 0.269, 0.054], atol=0.003)
    assert sm.fit(model, spells, "spells", case_weights="n_children", stop=10).log_likelihood == pytest.approx(
        -1557.7, abs=0.1
    )


@pytest.mark.slow
def test_the_motorcycle_as_mgcv_fits_it(real_data):
    crash = real_data("mcycle.csv").set_axis(["times", "accel"], axis=1)
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Spline("times"), sm.Spline("times"))]), crash, "accel")
    assert fit.predict({"times": [10, 20, 30, 40]}) == pytest.approx([-2.6, -117.3, 27.8, 4.4], abs=4)


@pytest.mark.slow
def test_the_owls_nests_as_glmmtmb_fits_them(real_data):
    mean = sm.Linear("FoodTreatment", "SexParent", "ArrivalTime") + sm.Offset("logBroodSize") + sm.Random("Nest")
    fit = sm.fit(sm.Mixture([sm.Zero(), sm.NegativeBinomial(mean)]), real_data("owls.csv"), "SiblingNegotiation")
    assert fit.params["c1.mean"][1:] == pytest.approx([-0.311, -0.013, -0.082], abs=0.015)
    assert fit.params["c1.mean[Nest].sd"] == pytest.approx(0.262, abs=0.03)
    assert fit.stderr()["c1.mean"] == pytest.approx([0.494, 0.088, 0.081, 0.020], rel=0.1)
