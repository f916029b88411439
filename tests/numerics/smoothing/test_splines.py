"""Tests of `numerics/smoothing/splines.py`, against quadrature on a fine grid."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from semimix_jax.numerics.smoothing import splines


@given(seed=st.integers(0, 1000), size=st.integers(4, 30), is_cyclic=st.booleans(), origin=st.sampled_from([0, 1e6]))
def test_the_functions_share_no_roughness_and_rise_in_it(seed, size, is_cyclic, origin):
    x = origin + np.random.default_rng(seed).beta(1.2, 2.2, 300)
    knots = splines.knots_for(x, size, 1.0 if is_cyclic else None)
    functions = splines.by_roughness(knots, is_cyclic=is_cyclic)
    fine = knots[0] + np.ptp(knots) * (np.arange(40_000) + 0.5) / 40_000
    assert_allclose(splines.bsplines(fine, knots, is_cyclic=is_cyclic).sum(axis=0), 1)
    assert_allclose(functions.coefficients[:, 0], 1)
    bends = functions.coefficients.T @ splines.bsplines(fine, knots, is_cyclic=is_cyclic, derivative=2)
    products = bends @ bends.T
    assert_allclose(products / products[-1, -1], np.diag(functions.roughness / functions.roughness[-1]), atol=1e-4)
    assert (np.diff(functions.roughness) >= 0).all()
    assert np.sum(functions.roughness == 0) == 2 - is_cyclic


def test_a_cycle_joins_smoothly_and_a_curve_holds_its_ends():
    knots, near = np.linspace(2, 9, 8), np.array([2 + 1e-9, 9 - 1e-9, 16 + 1e-9])
    for derivative in range(3):
        values = splines.bsplines(near, knots, is_cyclic=True, derivative=derivative)
        assert_allclose(values, values[:, [0, 0, 0]], atol=1e-7)
    beyond, ends = (splines.bsplines(np.array(x), knots, is_cyclic=False) for x in ([-5.0, 50], [2.0, 9]))
    assert_allclose(beyond, ends)
