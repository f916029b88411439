"""Tests of `infer/passes.py`, beside the totals of `methods/kernels/sandwich.py`."""

import numpy as np
import pytest
from zoo import ZOO, curves_data, fitted, local

import semimix_jax as sm
from semimix_jax.infer.branches import Branches
from semimix_jax.infer.passes import Passes
from semimix_jax.methods.kernels.sandwich import Totals


@pytest.mark.slow
@pytest.mark.parametrize("name", ["season", "binned"])
def test_totals_give_the_sandwich_of_the_passes(name, monkeypatch):
    model = sm.Mixture([sm.Gaussian(local(0.05))] * 2)
    fit = fitted(name) if name in ZOO else sm.fit(model, curves_data(), "y", bins=100)
    for module in ("infer.passes", "infer.sandwich"):
        monkeypatch.setattr(f"semimix_jax.{module}.MOST_HELD", 0 if name == "binned" else 10**9)
    with fit._estimate.inference() as inference:
        found = [kind((inference.fit,), inference.options, Branches()).covariance.matrix for kind in (Totals, Passes)]
    np.testing.assert_allclose(*found, atol=1e-9)
