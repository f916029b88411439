"""Tests of `compiler/feasibility.py`."""

import numpy as np
import pytest
from zoo import (
    GAUSSIANS,
    rain_model,
)

import semimix_jax as sm


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (rain_model(), {"x": np.ones(9), "y": np.arange(9) % 7}, "'x' is constant"),
        (rain_model(), {"x": [], "y": []}, "no rows"),
        (GAUSSIANS, {"y": [1.0, 2.0, 3.0]}, r"fewer rows \(3\) than parameters \(5\)"),
        (
            sm.Mixture([sm.Gaussian(sm.Linear("a", "b"))]),
            {"a": np.arange(9), "b": 1 - 2 * np.arange(9), "y": np.ones(9)},
            "collinear",
        ),
        (rain_model(), {"x": [1, 2, 3], "y": [1, 2]}, "3 rows where 2"),
        (rain_model(), {"x": [1, np.inf], "y": [1, 2]}, "'x' holds inf in row 1"),
        (sm.Mixture([sm.Zero(), sm.Binomial("n")]), {"n": np.ones(9), "y": np.arange(9) % 2}, "not identifiable"),
        (sm.Mixture([sm.Gaussian(sm.Mixing(0, 1, 10_000), 1.0)]), {"y": np.zeros(60_000)}, "the limit is"),
    ],
)
def test_unusable_data_fail_before_anything_compiles(model, data, message):
    with pytest.raises((sm.DataError, sm.ModelError), match=message):
        sm.fit(model, data, "y", device="cpu")  # a GPU has room for more
