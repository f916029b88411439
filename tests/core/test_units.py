"""Tests of `core/units.py`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from zoo import (
    ZOO,
    assert_close,
    curves_data,
    curves_model,
    fitted,
)

import semimix_jax as sm


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_estimates_and_bandwidths_follow_the_units(factor):
    data = curves_data()
    plain = sm.fit(curves_model("cv"), data, "y")
    scaled = sm.fit(curves_model("cv"), {"x": data["x"] / factor, "y": data["y"] * factor}, "y")
    assert scaled.bandwidths["x"] * factor == pytest.approx(plain.bandwidths["x"])
    assert_close({k: v / (1 if "weight" in k else factor) for k, v in scaled.params.items()}, plain.params)


@pytest.mark.parametrize("name", ["gaussians", "robust-line", "lines", "index", "symmetric", "near-mle"])
@settings(max_examples=3)
@given(power=st.sampled_from([-6, 6, 2]))
def test_the_responses_units_do_not_matter(name, power):
    factor, (model, draw, options) = 10.0**power, ZOO[name]
    if name == "near-mle":
        model = sm.Mixture([sm.Gaussian(sm.Mixing(-4 * factor, 8 * factor, 40), factor)])
    options = options | ({"density_bandwidth": 0.4 * factor} if name == "symmetric" else {})
    fit = sm.fit(model, draw() | {"y": draw()["y"] * factor}, "y", **options)
    np.testing.assert_allclose(fit.predict() / factor, fitted(name).predict(), atol=1e-5)
    np.testing.assert_allclose(fit.log_prob() + np.log(factor), fitted(name).log_prob(), atol=1e-4)
