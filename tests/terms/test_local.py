"""Tests of `terms/local.py`."""

import numpy as np
import pytest
from oracles import gaussian_kernel
from zoo import (
    ROWS,
    local,
)

import semimix_jax as sm


@pytest.mark.slow
def test_varying_coefficients_are_local_least_squares_and_each_parameter_has_its_covariate():
    random = np.random.default_rng(0)
    x, u, v = random.random((3, ROWS))
    y = np.sin(3 * x) * (5 * u + 2) + (0.2 + 0.3 * v) * random.standard_normal(ROWS)
    fit = sm.fit(
        sm.Mixture([sm.Gaussian(local(0.05, slopes="u"), local(0.2, "v"))]), {"x": x, "u": u, "v": v, "y": y}, "y"
    )
    sd = np.interp(v, fit.grids["c0.sd"], fit.params["c0.sd"])
    weights = gaussian_kernel(x, fit.grids["c0.mean"], 0.05)[:, 9] / sd**2
    np.testing.assert_allclose(fit.params["c0.mean"][9], np.polyfit(u, y, 1, w=np.sqrt(weights))[::-1], rtol=1e-6)
    np.testing.assert_allclose(fit.curve("c0.mean", term="u")["estimate"], fit.params["c0.mean"][:, 1])
    assert fit.bandwidths == {"x": 0.05, "v": 0.2}
    assert len(fit.plot().axes) == 4


@pytest.mark.slow
def test_local_lines_are_weighted_least_squares_and_leave_the_spread_alone():
    x = np.random.default_rng(0).random(ROWS)
    data = {"x": x, "y": 20 * x + 0.3 * np.random.default_rng(1).standard_normal(ROWS)}
    fit = sm.fit(sm.Mixture([sm.Gaussian(local(0.1, degree=1), 0.3)]), data, "y")
    grid = fit.grids["c0.mean"]
    expected = [np.polyfit(x - g, data["y"], 1, w=k**0.5)[1] for g, k in zip(grid, gaussian_kernel(x, grid, 0.1).T)]
    np.testing.assert_allclose(fit.params["c0.mean"], expected, atol=0.01)
    line, level = (sm.fit(sm.Mixture([sm.Gaussian(*[local(0.1, degree=d)] * 2)]), data, "y") for d in (1, 0))
    np.testing.assert_allclose(line.params["c0.sd"], 0.3, rtol=0.25)
    assert level.params["c0.sd"].min() > 1


@pytest.mark.slow
def test_scored_slopes_agree_with_the_local_likelihood():
    random = np.random.default_rng(0)
    x, z = random.random(ROWS), random.standard_normal(ROWS)
    data = {"x": x, "z": z, "y": random.poisson(np.exp(1 + 0.5 * x * z))}
    model = sm.Mixture([sm.Poisson(local(slopes="z"))])
    scored, exact = sm.fit(model, data, "y"), sm.fit(model, data, "y", method="local")
    assert "local scoring for c0.rate" in str(scored.program)
    assert np.max(np.abs(scored.params["c0.rate"] - exact.params["c0.rate"]) / exact.stderr()["c0.rate"]) < 0.4
