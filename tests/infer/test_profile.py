"""Tests of `infer/profile.py`."""

import numpy as np
import pytest
from oracles import maximise
from scipy import stats
from zoo import (
    fitted,
    quietly,
    signal_data,
)

import semimix_jax as sm


def test_the_profile_interval_is_where_the_likelihood_drops():
    fit, y = fitted("gaussians"), signal_data()["y"]
    profile = fit.profile("c1.mean")
    for mean in (profile.lower, profile.upper):
        _, top = maximise(
            lambda v, mean=mean: np.log(
                v[0] * stats.norm.pdf(y, v[1], v[2]) + (1 - v[0]) * stats.norm.pdf(y, mean, v[3])
            ).sum(),
            [0.6, 0, 1, 1],
            [(0.1, 0.9), (-1, 1), (0.5, 2), (0.5, 2)],
        )
        assert 2 * (fit.log_likelihood - top) == pytest.approx(3.841, abs=0.02)
    assert profile.plot().axes[0].get_xlabel() == "c1.mean"


def test_the_hellinger_profile_agrees_with_the_sandwich_where_the_weight_is_clear():
    fit = fitted("symmetric")
    profile = fit.profile("null.weight")
    assert profile.upper - profile.lower == pytest.approx(2 * 1.96 * fit.stderr()["null.weight"], rel=0.15)


@pytest.mark.slow
def test_a_weakly_identified_fit_has_its_second_optimum_within_its_intervals():
    random = np.random.default_rng(0)
    y = np.append(random.normal(0, 1.1, 800), random.uniform(2, 4.5, 200))
    fit = quietly(sm.fit, sm.Mixture({"null": sm.Gaussian(mean=0.0), "signal": sm.Symmetric()}), y)
    weight, center = fit.profile("null.weight"), fit.profile("signal.center")
    assert fit.weakly_identified
    assert weight.lower < weight.estimate - 0.15
    assert center.lower < 2 < center.estimate
    is_inside = (weight.lower < weight.values) & (weight.values < weight.upper)
    assert weight.statistic[is_inside].max() > (1.96 + 1) ** 2  # a ridge at which one path would stop
