"""Tests of `terms/constant.py`."""

import numpy as np
import pytest
from oracles import maximise
from scipy import stats
from zoo import (
    assert_close,
    signal_data,
)

import semimix_jax as sm


@pytest.mark.slow
def test_a_tie_pools_its_components():
    y = signal_data()["y"]
    fit = sm.fit(sm.Mixture([sm.Gaussian(sd=sm.Global("spread"))] * 2), y)
    best, _ = maximise(
        lambda v: np.log(v[0] * stats.norm.pdf(y, v[1], v[3]) + (1 - v[0]) * stats.norm.pdf(y, v[2], v[3])).sum(),
        [0.6, 0, 4, 1],
        [(0.1, 0.9), (-1, 1), (3, 5), (0.5, 2)],
    )
    assert_close(
        fit.params,
        dict(
            zip(
                ("c0.weight", "c1.weight", "c0.mean", "c1.mean", "c0.sd", "c1.sd"),
                (best[0], 1 - best[0], *best[1:], best[3]),
            )
        ),
        1e-5,
    )
    assert fit.degrees_of_freedom == 4
