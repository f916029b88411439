import numpy as np
import pytest
import statsmodels.formula.api as smf
from findings import POISSON, counts, has_zero_outside, poisson_fit
from numpy.testing import assert_allclose, assert_array_equal
from zoo import fitted, quietly

import semimix_jax as sm

NUMBERS = ["estimate", "stderr", "lower", "upper"]


def test_a_poisson_regression_has_the_estimates_and_errors_of_hc0():
    table, peer = poisson_fit().table(), smf.poisson("y ~ x + g", counts()).fit(disp=0, cov_type="HC0")
    order = ["Intercept", "x", "g[T.b]", "g[T.c]"]
    assert list(table) == ["parameter", "term", "scale", *NUMBERS, "p_value"]
    assert table["term"].tolist() == ["intercept", "x", "g[b]", "g[c]"]
    assert set(table["parameter"]) == {"c0.rate"} and set(table["scale"]) == {"log"}
    assert_allclose(table[["estimate", "stderr"]].T, [peer.params[order], peer.bse[order]], atol=1e-7)


@pytest.mark.slow
def test_with_too_many_rows_for_the_jackknife_its_limits_and_tests_are_those_of_hc0_too():
    data, order = counts(rows=2200), ["Intercept", "x", "g[T.b]", "g[T.c]"]
    table, peer = sm.fit(POISSON, data, "y").table(0.9), smf.poisson("y ~ x + g", data).fit(disp=0, cov_type="HC0")
    assert_allclose(table[["lower", "upper"]], peer.conf_int(0.1).loc[order], atol=1e-7)
    assert_allclose(table["p_value"], peer.pvalues[order], atol=1e-7)


def test_it_has_the_numbers_of_the_summary_and_tests_no_spread_or_weight():
    fit = fitted("gaussians")
    table = fit.table(0.9)
    assert_array_equal(table[NUMBERS], fit.summary(0.9).table)
    assert set(table["scale"]) == {"natural"} and set(table["term"]) == {""}
    assert table.dropna()["parameter"].tolist() == ["c0.mean", "c1.mean"]


def test_a_model_of_curves_alone_has_an_empty_table():
    table = fitted("rain").table()
    assert table.empty and list(table) == list(poisson_fit().table())


def test_the_limits_leave_out_zero_at_just_the_level_of_the_p_value():
    fit = poisson_fit()
    for row, p_value in fit.table()["p_value"][lambda p: p > 1e-6].items():
        narrower, wider = (fit.table(1 - p_value * factor).loc[row] for factor in (1.001, 0.999))
        assert has_zero_outside(narrower.lower, narrower.upper) and not has_zero_outside(wider.lower, wider.upper)


def test_it_warns_of_a_level_that_the_data_cannot_support():
    data = counts()
    fit = quietly(sm.fit, POISSON, data.assign(y=data["y"] * (data["g"] != "c")), "y")
    with pytest.warns(sm.FitWarning, match=r"g\[c\]|'c'"):
        row = fit.table().iloc[-1]
    assert (row.stderr, row.p_value) == (np.inf, 1)


def test_a_bad_level_is_refused():
    with pytest.raises(sm.ModelError, match="level must lie between 0 and 1"):
        poisson_fit().table(95)


def test_a_local_curve_has_its_degrees_of_freedom_in_the_summary():
    fit = fitted("rain")
    expected = 0.6544 * np.ptp(fit.grids["wet.prob"]) / 0.1 - 1
    assert fit.edf["wet.prob"] == pytest.approx(expected, abs=0.01)
    assert f"wet.prob: {expected:.1f}" in fit.summary()
