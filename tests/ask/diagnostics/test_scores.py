import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

from semimix_jax.ask.diagnostics.scores import holm, p_value, polynomials, z_of_count


@given(st.lists(st.floats(0, 1), min_size=1, max_size=12))
def test_holm_agrees_with_statsmodels(p_values):
    assert_allclose(holm(np.array(p_values)), multipletests(p_values, method="holm")[1])


@given(st.lists(st.integers(0, 50), min_size=2, max_size=32).filter(lambda counts: np.count_nonzero(counts) > 1))
def test_the_polynomials_have_mean_zero_and_are_orthonormal(counts):
    shares = np.array(counts) / sum(counts)
    terms = polynomials(np.cumsum(shares) - shares / 2, shares, 8)
    assert len(terms) == min(8, np.count_nonzero(counts) - 1)
    assert_allclose(terms @ shares, 0, atol=1e-5)
    assert_allclose(terms * shares @ terms.T, np.eye(len(terms)), atol=1e-5)


@pytest.mark.parametrize("observed", [0, 3, 15, 40])
def test_a_count_of_equal_chances_has_the_binomial_tail(observed):
    oracle = stats.binom(40, 0.2)
    expected = stats.norm.isf(oracle.sf(observed - 1)) if observed > 8 else stats.norm.ppf(oracle.cdf(observed))
    assert z_of_count(observed, oracle.mean(), oracle.var()) == pytest.approx(expected)


@pytest.mark.parametrize("observed, expected, is_beyond", [(0, 0, False), (9, 9, False), (1, 0, True), (5, 9, True)])
def test_a_count_with_no_variance_is_certain(observed, expected, is_beyond):
    assert (abs(z_of_count(observed, expected, 0)) > 5) == is_beyond


def test_p_values_are_those_of_chi_squared_and_bound_those_of_an_allowed_shift():
    z = np.array([2.0, -1.5, 0.3, 1.0])
    assert p_value(z, 0) == pytest.approx(stats.chi2.sf(z @ z, 4))
    assert p_value(z, 0, (2, 8)) == pytest.approx(2 * stats.chi2.sf(6.25, 2))
    assert stats.ncx2.sf(z @ z, 4, 0.5**2) < p_value(z, 0.5) < 1
