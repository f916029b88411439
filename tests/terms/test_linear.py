"""Tests of `terms/linear.py`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import maximise
from scipy import stats
from zoo import (
    ROWS,
    ZOO,
    assert_close,
    fitted,
    robust_data,
)

import semimix_jax as sm


@pytest.mark.slow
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


def test_an_interaction_is_a_column_if_one_has_its_name_and_otherwise_a_slope_for_each_level():
    data = robust_data() | {"g": np.resize(["a", "b"], ROWS)}
    model = sm.Mixture([sm.Gaussian(sm.Linear("g:x"))])
    assert sm.fit(model, data, "y").terms["c0.mean"] == ["intercept", "g[a]:x", "g[b]:x"]
    named = sm.fit(model, {"g:x": data["x"], "y": data["y"]}, "y")
    np.testing.assert_allclose(named.params["c0.mean"], np.polyfit(data["x"], data["y"], 1)[::-1])
    assert named.predict({"g:x": [0.0]}) == pytest.approx(named.params["c0.mean"][0])


@pytest.mark.slow
def test_tied_slopes_maximise_the_likelihood():
    fit, data = fitted("parallel"), ZOO["parallel"].draw()

    def log_likelihood(v):
        first, second = (stats.norm.pdf(data["y"], v[k] + v[3] * data["x"], v[k + 3]) for k in (1, 2))
        return np.log(v[0] * first + (1 - v[0]) * second).sum()

    best, top = maximise(
        log_likelihood, [0.5, 0, 3, 2, 0.4, 0.5], [(0.1, 0.9), (-1, 1), (2, 4), (1, 3), *[(0.25, 2)] * 2]
    )
    np.testing.assert_allclose([fit.params["c0.mean"], fit.params["c1.mean"]], [best[[1, 3]], best[[2, 3]]], atol=1e-4)
    assert (fit.log_likelihood, fit.degrees_of_freedom) == pytest.approx((top, 6))
    for kind in ("observed", "asymptotic"):
        assert_close(fit.stderr(kind), fit.stderr(), 0.01)
    assert len(fit.information().names) == 6
