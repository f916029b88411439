"""Tests of `core/evaluation.py`."""

import numpy as np
import pytest
from scipy import stats

import semimix_jax as sm


def test_a_mass_is_never_added_to_a_density():
    y = np.concatenate([np.zeros(30), np.random.default_rng(0).standard_normal(70)])
    fit = sm.fit(sm.Mixture([sm.Zero(), sm.Gaussian()]), y)
    assert fit.params["c0.weight"] == pytest.approx(0.3, abs=1e-15)
    assert fit.log_likelihood == pytest.approx(
        30 * np.log(0.3) + np.log(0.7 * stats.norm.pdf(y[30:], y[30:].mean(), y[30:].std())).sum()
    )
