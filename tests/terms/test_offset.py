"""Tests of `terms/offset.py`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as statsmodels
import statsmodels.formula.api as smf
from scipy import special
from zoo import ROWS, robust_data

import semimix_jax as sm


@pytest.mark.slow
def test_offsets_and_interactions_are_those_of_a_glm():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.random(ROWS), "g": np.resize(list("abc"), ROWS), "t": random.normal(8, 1, ROWS)})
    data["y"] = random.poisson(np.exp(data["t"] - 7 + data["x"] * (data["g"] == "b")))
    fit = sm.fit(sm.Mixture([sm.Poisson(sm.Linear("g", "x", "g:x") + sm.Offset("t"))]), data, "y")
    glm = smf.glm("y ~ g * x", data, offset=data["t"], family=statsmodels.families.Poisson()).fit(tol=1e-12)
    assert fit.terms["c0.rate"] == ["intercept", "g[b]", "g[c]", "x", "g[b]:x", "g[c]:x"]
    np.testing.assert_allclose(
        [fit.params["c0.rate"], fit.stderr("observed")["c0.rate"]], [glm.params, glm.bse], atol=1e-6
    )
    new = data[:5].assign(t=[0, 1, 2, 3, 4.0])
    expected, mean = glm.get_prediction(new, offset=new["t"]), fit.mean(new, kind="observed")
    np.testing.assert_allclose(mean[["estimate", "stderr"]].T, [expected.predicted_mean, expected.se_mean], rtol=1e-5)
    np.testing.assert_allclose(fit.estimate(lambda p: p["c0.rate"], kind="observed")["p_value"], glm.pvalues, atol=1e-5)
    assert [axes.get_xlabel() for axes in fit.plot("curves").axes] == ["g", "x"]


@pytest.mark.slow
def test_an_offset_follows_the_responses_units_and_can_move_the_weights():
    data = robust_data()
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Offset("x"))]), {"x": 1e4 * data["x"], "y": 1e4 * data["y"]}, "y")
    assert fit.params["c0.mean"] == pytest.approx(1e4 * np.mean(data["y"] - data["x"]))
    wet = np.random.default_rng(0).random(ROWS) < special.expit(3 * data["x"] - 1)
    model = sm.Mixture([sm.Zero(), sm.Gaussian()], sm.Offset("x"))
    fit = sm.fit(model, {"x": 3 * data["x"], "y": data["y"] * wet}, "y")
    glm = statsmodels.GLM(1.0 * wet, np.ones(ROWS), statsmodels.families.Binomial(), offset=3 * data["x"]).fit()
    assert fit.params["c1.weight"] == pytest.approx(glm.params)
