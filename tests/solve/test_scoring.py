"""Tests of `solve/scoring.py`."""

import numpy as np
import pytest
from sweeps import sweep
from zoo import heteroscedastic_laplace

import semimix_jax as sm


@pytest.mark.slow
def test_a_laplace_with_a_smooth_location_and_scale_converges():
    x = sm.Local("x")
    fit = sm.fit(sm.Mixture([sm.Laplace(x, x)]), heteroscedastic_laplace(), "y")
    assert fit.converged
    assert fit.steps < 300
    assert np.median(np.abs(fit.params["c0.loc"] - 3 * np.sin(2 * np.pi * fit.grids["c0.loc"]))) < 0.15


@pytest.mark.slow
def test_a_laplace_sum_converges_where_its_windows_hold_few_rows():
    declaration = sweep.Declaration("Laplace", "alone", "two curves", False, 0, 1, 60, "even", "none", "float64")
    for random in map(np.random.default_rng, range(4)):
        frame = declaration.covariates(random)
        fit = sm.fit(declaration.model, frame.assign(y=declaration.responses(frame, random)), "y")
        assert fit.converged
        assert fit.steps < 300
