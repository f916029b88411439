"""Tests of `methods/kernels/single_index.py`."""

import numpy as np
import pytest
from zoo import (
    ROWS,
    fit_case,
    fitted,
    index_data,
)


@pytest.mark.slow
def test_the_index_is_found_and_slicing_is_its_own_formula():
    np.testing.assert_allclose(fitted("index").params["index"], [0.6, 0.8], atol=0.03)
    data = index_data()
    x = np.stack([data["a"], data["b"]])
    means = (x - x.mean(axis=1, keepdims=True))[:, np.argsort(data["y"])].reshape(2, 10, -1).mean(axis=2)
    values, vectors = np.linalg.eig(np.linalg.solve(np.cov(x), means @ means.T))
    np.testing.assert_allclose(fitted("index-one-step").params["index"], np.abs(vectors[:, values.argmax()]), atol=1e-7)


def test_a_symmetric_link_is_found_though_slicing_misses_it():
    data, random = index_data(), np.random.default_rng(1)
    z = 0.6 * (data["a"] - 0.5) - 0.8 * (data["b"] - 0.5)
    data["y"] = 10 * z**2 + 4 * (random.random(ROWS) < 0.5) + 0.2 * random.standard_normal(ROWS)
    np.testing.assert_allclose(fit_case("index", data).params["index"], [0.6, -0.8], atol=0.04)
