"""Tests of `infer/information.py`."""

import numpy as np
import pytest
from scipy import stats
from zoo import fitted

import semimix_jax as sm


def test_observed_errors_are_refused_for_curves():
    with pytest.raises(sm.ModelError, match="no curves"):
        fitted("rain").stderr("observed")


@pytest.mark.slow
def test_a_first_label_that_no_chain_has_leaves_a_spline_its_errors():
    random = np.random.default_rng(1)
    data = {"id": np.arange(360) // 30, "t": np.arange(360) % 30, "x": random.random(360)}
    moves = (random.random((12, 30)) < 0.2) & (np.arange(30) > 0)
    data["y"] = random.normal(8.0 * (moves.cumsum(axis=1) % 2)).ravel()
    fit = sm.fit(sm.Mixture([sm.Gaussian()] * 2, sm.Spline("x", size=5), sm.Markov("t", by="id")), data, "y")
    errors = fit.stderr()
    assert errors["c1.initial"] == pytest.approx(stats.beta(1, 13).std(), rel=1e-3)
    assert errors["c1.mean"] == pytest.approx(np.sum(data["y"] > 4) ** -0.5, rel=0.2)
