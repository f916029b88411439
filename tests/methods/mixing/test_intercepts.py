"""Tests of `methods/mixing/intercepts.py`."""

import jax
import numpy as np
import pytest

import semimix_jax as sm

pytestmark = pytest.mark.slow


def test_a_curve_that_varies_by_more_than_the_gap_between_the_intercepts_is_found():
    random = np.random.default_rng(0)
    x = random.random(280)
    y = random.choice([-1.5, 1.5], 280) + 2 * np.sin(2 * np.pi * x) + random.normal(0, 0.5, 280)
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Mixing(-5, 5, 60) + sm.Local("x"), 0.5)]), {"x": x, "y": y}, "y")
    error = fit.params["c0.mean[x]"] - 2 * np.sin(2 * np.pi * fit.grids["c0.mean[x]"])
    assert np.sqrt(np.mean(error**2)) < 0.2


@pytest.mark.parametrize(("slope", "origin"), [(8.0, 0.0), (40.0, 0.0), (0.002, 2000.0)])
def test_a_steep_slope_or_a_distant_predictor_is_found(slope, origin):
    random = np.random.default_rng(0)
    x = origin + random.random(280)
    y = random.choice([-1.5, 1.5], 280) + slope * x + random.normal(0, 0.5, 280)
    model = sm.Mixture([sm.Gaussian(sm.Mixing(-8, 8, 60) + sm.Linear("x"), 0.5)])
    program = sm.compile(model, {"x": x, "y": y}, "y")
    start = program.params(program.init(jax.random.key(0)))["c0.mean"]
    intercepts = y - start[1] * x
    assert np.std(intercepts) < 1.03 * np.std(y - slope * x)
    assert abs(np.mean(intercepts)) < 6
