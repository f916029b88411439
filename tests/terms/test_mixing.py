"""Tests of `terms/mixing.py`."""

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
