"""Tests of `methods/mixing/term.py`."""

import numpy as np
import pytest
from scipy import stats
from zoo import (
    ROWS,
    ZOO,
    fitted,
    quietly,
)

import semimix_jax as sm


@pytest.mark.slow
def test_toxoplasmosis(real_data):
    model = sm.Mixture([sm.Binomial("n", sm.Mixing(-3, 2) + sm.Linear("rainfall"))])
    fit = sm.fit(model, real_data("toxoplasmosis.csv"), "y", method="npmle")
    assert fit.log_likelihood == pytest.approx(-73.307, abs=0.01)
    np.testing.assert_allclose(fit.params["c0.prob"], [0, 0.290], atol=0.015)
    np.testing.assert_allclose(fit.atoms["location"], [-1.548, -0.405, 0.243], atol=0.04)


def test_a_random_intercept_has_the_likelihood_that_it_reports():
    fit, data = fitted("random-intercept"), ZOO["random-intercept"].draw()
    key, (intercept, slope) = "c0.rate[random intercept]", fit.params["c0.rate"]
    masses = stats.poisson.pmf(data["y"][:, None], np.exp(fit.grids[key] + slope * data["x"][:, None]))
    assert fit.log_likelihood == pytest.approx(np.log(np.trapezoid(masses * fit.params[key], fit.grids[key])).sum())
    assert (intercept, slope) == (pytest.approx(0, abs=1e-10), pytest.approx(0.8, abs=0.2))
    assert list(fit.summary().table.index) == ["log c0.rate[x]"]


def test_an_unknown_mean_beside_a_mixing_spread():
    y = 3 + np.random.default_rng(0).standard_t(2, ROWS).clip(-20, 20)
    fit = quietly(sm.fit, sm.Mixture([sm.Gaussian(sd=sm.Mixing(0.3, 12, 40))]), y, stop=12)
    assert fit.params["c0.mean"] == pytest.approx(stats.t.fit(y)[1], abs=0.03)


def visits(rows=400):
    random, place = np.random.default_rng(0), np.arange(rows)
    y = random.choice([-1.5, 1.5], rows // 4)[place // 4] + 0.5 * (place % 4) + random.normal(0, 0.7, rows)
    return {"patient": place // 4, "row": place, "t": place % 4.0, "y": y}


@pytest.mark.slow
def test_repeats_identify_a_spread_beside_a_mixing_mean():
    model = sm.Mixture([sm.Gaussian(sm.Mixing(-5, 5, 60) + sm.Linear("t"))], labels=sm.Grouped("patient"))
    fit = sm.fit(model, data := visits(), "y")
    t, y = ((values := data[name].reshape(-1, 4)) - values.mean(axis=1, keepdims=True) for name in ("t", "y"))
    slope, sd = np.sum(t * y) / np.sum(t**2), 0.7
    table = fit.table()
    np.testing.assert_allclose(table["estimate"], [slope, sd], atol=0.03)
    np.testing.assert_allclose(table["stderr"], [sd / np.sqrt(500), sd / np.sqrt(700)], rtol=0.2)


def test_without_repeats_a_spread_is_refused():
    family = sm.Gaussian(sm.Mixing(-5, 5))
    with pytest.raises(sm.ModelError, match=r"c0.sd is not identifiable.*labels=Grouped"):
        sm.Mixture([family])
    with pytest.raises(sm.DataError, match=r"No group has two rows, so c0\.sd is not identifiable"):
        sm.fit(sm.Mixture([family], labels=sm.Grouped("row")), visits(), "y")
    with pytest.raises(sm.ModelError, match="can have one Mixing"):
        sm.Mixture([sm.Gaussian(sm.Mixing(-5, 5), sm.Mixing(1, 2))], labels=sm.Grouped("patient"))


@pytest.mark.slow
def test_a_slope_beside_a_mixing_has_the_same_limits_in_a_batch():
    model, data = ZOO["random-intercept"].model, ZOO["random-intercept"].draw()
    fit, fits = sm.fit(model, data, "y", stop=3), sm.fit_many(model, data | {"y": data["y"][None]}, "y", stop=3)
    for ask in (lambda of: of.curve("c0.rate", term="x"), lambda of: of.mean({"x": [0.5]})):
        own, batched = ask(fit), ask(fits)
        np.testing.assert_allclose([batched[end][0] for end in ("lower", "upper")], [own["lower"], own["upper"]])
