import pytest
from zoo import fit_case, fitted

import semimix_jax as sm


def test_a_second_fit_that_does_not_converge_warns():
    """Started at its own solution the fit needs few steps, and the second fit needs more."""
    fit = fit_case("curves", start=fitted("curves").params, max_steps=3)
    assert fit.converged
    fit.curve("c0.mean", debias=False)
    with pytest.warns(sm.FitWarning, match=r"second fit.*did not converge"):
        fit.curve("c0.mean")
