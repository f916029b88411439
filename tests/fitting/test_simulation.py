"""Tests of `fitting/simulation.py`."""

import numpy as np
import pytest
from scipy import stats
from zoo import ZOO, rain_model

import semimix_jax as sm


@pytest.mark.slow
def test_simulate_draws_from_the_declared_distribution():
    x = {"x": np.tile([0.0, 1.0], 10_000)}
    y = sm.simulate(rain_model(), {"dry.weight": lambda x: 0.2 + 0.3 * x, "wet.prob": np.linspace(0.3, 0.9, 25)}, x)
    for end, (weight, prob) in enumerate([(0.2, 0.3), (0.5, 0.9)]):
        expected = weight * (np.arange(8) == 0) + (1 - weight) * stats.binom.pmf(np.arange(8), 7, prob)
        np.testing.assert_allclose(np.bincount(y[end::2].astype(int), minlength=8) / 10_000, expected, atol=0.015)
    signal = {"null.weight": 0.0, "null.sd": 1, "signal.center": 3, "signal.density": stats.laplace.pdf}
    assert stats.kstest(sm.simulate(ZOO["symmetric"].model, signal, 5000), stats.laplace(3).cdf).pvalue > 0.01
    mixed = sm.simulate(ZOO["near-mle"].model, {"c0.mean": stats.norm(2).pdf}, 5000)
    assert stats.kstest(mixed, stats.norm(2, 2**0.5).cdf).pvalue > 0.01
    with pytest.raises(sm.ModelError, match=r"needs values for \['wet\.prob'\]"):
        sm.simulate(rain_model(), {"dry.weight": 0.5}, x)
