"""Tests of `data/describe.py`."""

import jax
import numpy as np
import pytest

from semimix_jax.data.describe import quantiles


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("precisions", [(False, True), (True, False)], ids=["single first", "double first"])
def test_traced_quantiles_owe_nothing_to_an_earlier_trace_in_the_other_precision(precisions):
    values, levels = np.arange(400.0), np.arange(1, 40) / 40
    traced = jax.jit(lambda values, weights: quantiles(values, weights, levels))
    for is_double in precisions:
        with jax.enable_x64(is_double):
            np.testing.assert_array_equal(traced(values, np.ones(400)), np.arange(9, 390, 10))
