"""Tests of `reading/values.py`."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tables import CELL, DATA, RATE, ROWS, exposed, lowered

import semimix_jax as sm


def counts():
    _, data = exposed("Poisson", np.linspace(1, 9, ROWS))
    return pd.DataFrame(data | {"o": np.log(data["o"]), "w": 1.0}).astype(float)


def spoiled(data, **values):
    """With other values in row 3."""
    return data.assign(**{name: data[name].astype(type(v)).mask(data.index == 3, v) for name, v in values.items()})


@pytest.mark.parametrize("unused", [{"y": np.nan}, {"w": 0.0}], ids=str)
@pytest.mark.parametrize("bad", [{"o": -np.inf}, {"o": 2000.0}, {"x": np.inf}, {"x": 9999.0}, {"o": "n/a"}], ids=str)
def test_a_row_that_is_not_used_may_hold_anything(unused, bad):
    with pytest.warns(sm.FitWarning, match="1 of 108 rows were dropped"):
        fit = sm.fit(RATE, spoiled(counts(), **unused, **bad), "y", case_weights="w")
    clean = sm.fit(RATE, counts().drop(3), "y")
    assert_allclose(fit.params["c0.rate"], clean.params["c0.rate"], rtol=1e-7)
    assert_allclose(fit.predict(), np.insert(clean.predict(), 3, np.nan), rtol=1e-7)


def test_known_values_weights_and_responses_are_checked_only_where_used():
    model, data = sm.Mixture([sm.Binomial("n")]), pd.DataFrame({"n": 5.0, "y": np.arange(6.0), "w": 1.0})
    for unused, bad in [({"y": np.nan}, {"n": -1.0}), ({"y": np.nan}, {"w": -1.0}), ({"w": 0.0}, {"y": np.inf})]:
        job = lowered(model, spoiled(data, **unused, **bad), case_weights="w")
        assert_array_equal(job.dataset.complete, data.index != 3)
        with pytest.raises(sm.DataError, match="in row 3"):
            lowered(model, spoiled(data, **bad), case_weights="w")


def test_zero_exposure_is_refused_on_a_used_row_and_scored_as_missing():
    data = spoiled(counts(), o=-np.inf)
    with pytest.raises(sm.DataError, match=r"offset 'o' holds -inf in row 3.*exposure of 0"):
        sm.fit(RATE, data, "y")
    fit = sm.fit(RATE, counts(), "y")
    for score in (fit.predict, fit.log_prob):
        assert_array_equal(np.isnan(score(spoiled(data, y=np.nan))), data.index == 3)
    with pytest.warns(sm.FitWarning, match="offset 'o' is -inf in 1 row"):
        assert_array_equal(np.isnan(fit.predict(data)), data.index == 3)


@pytest.mark.slow
@pytest.mark.parametrize("hold", [np.asarray, lambda values: da.from_array(values, (1, 50))], ids=["NumPy", "Dask"])
@pytest.mark.parametrize("is_shared", [True, False])
def test_a_batch_drops_zero_exposure_where_there_is_no_response(hold, is_shared):
    whole, gap = counts(), spoiled(counts(), o=-np.inf, y=np.nan)
    first = gap if is_shared else whole
    data = {"x": whole["x"], "o": gap["o"] if is_shared else hold(np.stack([whole["o"], gap["o"]]))}
    fits = sm.fit_many(RATE, data, hold(np.stack([first["y"], gap["y"]]))).compute()
    with warnings.catch_warnings(action="ignore", category=sm.FitWarning):
        alone = [sm.fit(RATE, series, "y") for series in (first, gap)]
    assert_allclose(fits.params["c0.rate"], [fit.params["c0.rate"] for fit in alone], rtol=1e-6)
    assert_allclose(fits.predict(), [fit.predict() for fit in alone], rtol=1e-6)
    with pytest.raises(sm.DataError, match="offset 'o' holds -inf in row 3"):
        sm.fit_many(RATE, data, hold(np.stack([whole["y"]] * 2))).compute()


def test_a_batch_drops_what_has_no_weight():
    data, weights = spoiled(counts(), o=-np.inf, y=np.inf), spoiled(counts(), w=0.0)["w"]
    expected = sm.fit(RATE, counts().drop(3), "y").params["c0.rate"]
    for case_weights in (weights, np.stack([weights] * 2)):
        fits = sm.fit_many(RATE, data, np.stack([data["y"]] * 2), case_weights=case_weights)
        assert_allclose(fits.params["c0.rate"], [expected] * 2, rtol=1e-6)


@pytest.mark.slow
def test_a_large_log_offset_is_not_separation_and_a_cell_of_zeros_is():
    data = counts()
    assert not sm.fit(RATE, data.assign(o=data["o"] + 30), "y").warnings
    with pytest.warns(sm.FitWarning, match="g:h"):
        sm.fit(sm.Mixture([sm.Poisson(sm.Linear("g:h"))]), DATA.assign(y=(1 + data["y"]) * ~CELL), "y")
