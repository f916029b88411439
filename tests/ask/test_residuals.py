import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from zoo import quietly

import semimix_jax as sm


def known(family, y, **options):
    return quietly(sm.fit, sm.Mixture([family]), np.array(y, float), **options)


@pytest.mark.quick_for("float64")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_far_count_gets_its_residual_from_the_upper_tail(dtype):
    fit = known(sm.Poisson(2.0), [1, 2, 3, 60], dtype=dtype)
    least, greatest = stats.norm.isf(stats.poisson.sf([59, 60], 2))
    found = [fit.residuals(seed=seed)[-1] for seed in range(20)]
    assert (round(least, 2), round(greatest, 2)) == (17.04, 17.24)
    assert least - 1e-9 <= min(found) <= max(found) <= greatest


def test_a_tail_that_underflows_still_gives_a_residual():
    found = known(sm.Poisson(2.0), [1, 2, 3, 500]).residuals()[-1]
    assert stats.norm.logsf(found) == pytest.approx(stats.poisson.logpmf(500, 2), rel=1e-3)


FAR = {
    "Gaussian": (sm.Gaussian(1.0, 2.0), stats.norm(1, 2), [-50, 0, 3, 60]),
    "StudentT": (sm.StudentT(30.0, 1.0, 2.0), stats.t(30, 1, 2), [-500, 0, 1, 900]),
    "Laplace": (sm.Laplace(1.0, 2.0), stats.laplace(1, 2), [-300, 0, 3, 400]),
    "Gamma": (sm.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5), [1e-12, 1, 3, 150]),
    "LogNormal": (sm.LogNormal(0.0, 0.5), stats.lognorm(0.5), [1e-4, 1, 3, 1e5]),
}


@pytest.mark.quick_for("Gaussian")
@pytest.mark.parametrize("name", FAR)
def test_both_tails_of_a_density_keep_their_digits(name):
    family, oracle, y = FAR[name]
    expected = np.where(y < oracle.median(), stats.norm.ppf(oracle.cdf(y)), stats.norm.isf(oracle.sf(y)))
    assert_allclose(known(family, y).residuals(), expected, atol=1e-7)


@pytest.mark.slow
def test_a_far_count_of_a_hurdle():
    found = known(sm.Positive(sm.Poisson(2.0)), [1, 2, 3, 60]).residuals()[-1]
    least, greatest = stats.norm.isf(stats.poisson.sf([59, 60], 2) / stats.poisson.sf(0, 2))
    assert least <= found <= greatest


def test_an_impossible_response_warns():
    with pytest.warns(sm.FitWarning, match=r"2 row\(s\) have a response that no component can produce"):
        known(sm.Poisson(2.0), [1, 2, 3, 60]).residuals([2.5, -1, 3])
