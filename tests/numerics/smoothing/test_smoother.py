"""Tests of `numerics/smoothing/smoother.py`."""

import numpy as np
import pytest
from oracles import gaussian_kernel, zero_inflated_binomial
from zoo import rain_data, rain_model

import semimix_jax as sm
from semimix_jax.numerics.smoothing.kernels import kernel_constants


def test_a_periodic_kernel_wraps():
    data = rain_data()
    fit = sm.fit(rain_model(period=1.0), data, "y")
    _, prob = zero_inflated_binomial(data["y"], gaussian_kernel(data["x"], fit.grids["wet.prob"], 0.1, period=1))
    np.testing.assert_allclose(fit.params["wet.prob"], prob, atol=1e-7)
    at = np.array([-0.3, 0.99, 0.7, 2.7])
    np.testing.assert_allclose(
        fit.curve("wet.prob", at)["estimate"], np.interp(at, fit.grids["wet.prob"], prob, period=1)
    )


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_binning_errs_by_under_a_hundredth_of_a_standard_error(kernel):
    data, model = rain_data(rows=30_000), rain_model(0.02, kernel=kernel)
    binned, exact = sm.fit(model, data, "y"), sm.fit(model, data, "y", bins=0)
    assert "binned" in str(binned.program)
    for key, stderr in binned.stderr().items():
        assert 0 < np.max(np.abs(binned.params[key] - exact.params[key]) / stderr) < 0.01


def test_kernel_degrees_of_freedom_are_the_published_ones():
    assert kernel_constants("epanechnikov").freedom == pytest.approx(0.9519, abs=1e-4)
    assert kernel_constants("gaussian").freedom == pytest.approx(0.6544, abs=1e-4)
