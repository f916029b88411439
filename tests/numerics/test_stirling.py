"""Tests of `numerics/stirling.py`."""

import jax
import numpy as np
from scipy.special import gammaln, polygamma

from semimix_jax.numerics.stirling import stirling_error


def test_stirlings_error_and_its_derivatives_are_those_of_the_log_gamma_function():
    x = np.append(np.geomspace(1e-6, 40, 60), [8 - 1e-9, 8])
    expected = [
        gammaln(x + 1) - (x + 0.5) * np.log(x) + x - 0.5 * np.log(2 * np.pi),
        polygamma(0, x + 1) - np.log(x) - 0.5 / x,
        polygamma(1, x + 1) - 1 / x + 0.5 / x**2,
    ]
    slope = jax.grad(stirling_error)
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(lambda x: (stirling_error(x), slope(x), jax.grad(slope)(x))))(x)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)
