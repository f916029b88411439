import numpy as np
import pytest
import shared_labels
import xarray as xr
from batches import X, rain_series
from findings import POISSON, counts
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control
from zoo import ROWS, quietly, rain_model

import semimix_jax as sm


def assert_members_agree(fits, method, *arguments, members=(0, 1)):
    together = getattr(fits, method)(*arguments)
    for series in members:
        for name, alone in getattr(fits[series], method)(*arguments).items():
            own = np.asarray(together[name])
            if own.ndim > 1:
                assert_allclose(own[series], alone, rtol=1e-5, atol=1e-8, err_msg=name)
            else:
                assert own.tolist() == alone.tolist()
    return together


def three_series():
    data, y = counts(), np.random.default_rng(1).poisson(np.exp(1 + counts()["x"]), (3, ROWS)) * 1.0
    y[1, ::7], y[2] = np.nan, np.nan
    return data, y


def test_a_batch_has_the_table_and_the_effects_of_its_members():
    fits = quietly(sm.fit_many, POISSON, *three_series())
    for found in (assert_members_agree(fits, "table"), assert_members_agree(fits, "effect", "g")):
        assert np.isnan(found["estimate"][2]).all()
        assert_allclose(found["q_value"][:2, -1], false_discovery_control(found["p_value"][:2, -1]))
    with pytest.raises(sm.ModelError, match="depends on 'unused'"):
        fits.effect("unused")
    with pytest.raises(sm.DataError, match="No row of data"):
        fits.effect("x", data={"g": [None]})


def test_the_default_values_are_those_of_the_rows_that_the_series_use():
    data, y = three_series()
    fits = quietly(sm.fit_many, POISSON, data, np.where(data["x"] > 0.5, np.nan, y))
    used = np.broadcast_to(data["x"], y.shape)[~np.isnan(y) & (data["x"] <= 0.5).to_numpy()]
    assert_allclose(fits.effect("x")["x"], np.quantile(used, [0.25, 0.5, 0.75]))


@pytest.mark.slow
def test_labelled_and_lazy_series_with_a_covariate_of_their_own():
    data, y = three_series()
    x = data["x"].to_numpy() + np.arange(2)[:, None]
    field = xr.Dataset(
        {"y": (("city", "t"), y[:2]), "x": (("city", "t"), x), "g": ("t", list(data["g"]))}, {"city": ["p", "q"]}
    )
    fits = sm.fit_many(POISSON, field, "y", dim="t")
    assert fits.table()["estimate"].sel(city="q", entry="log c0.rate[x]") == pytest.approx(fits.params["c0.rate"][1, 1])
    assert_allclose(fits.effect("x")["x"], np.quantile(x[~np.isnan(y[:2])], [0.25, 0.5, 0.75]))
    assert assert_members_agree(fits, "effect", "x", [0.5, 1.0])["difference"].dims == ("city", "x")
    assert_members_agree(fits, "effect", "g", None, {"x": [0.2, 0.9, 1.5]})
    lazy = sm.fit_many(POISSON, field.chunk(city=1), "y", dim="t")
    xr.testing.assert_allclose(lazy.effect("x", [0.5, 1.0]).compute(), fits.effect("x", [0.5, 1.0]))
    xr.testing.assert_allclose(lazy.table().compute(), fits.table())
    with pytest.raises(sm.DataError, match="values="):
        lazy.effect("x")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::semimix_jax.FitWarning")
def test_curves_have_effects_and_degrees_of_freedom_but_no_table():
    fits = sm.fit_many(rain_model(), {"x": X}, rain_series(2))
    assert_members_agree(fits, "effect", "x")
    assert fits.table()["estimate"].shape == (2, 0)
    assert fits.edf["wet.prob"][1] == pytest.approx(fits[1].edf["wet.prob"])


@pytest.mark.slow
def test_chains():
    y = np.array([shared_labels.series(seed)["y"] for seed in (0, 1)])
    data = {"t": np.arange(200), "x": np.cos(np.arange(200))}
    fits = sm.fit_many(sm.Mixture([sm.Gaussian(sm.Linear("x"))] * 2, labels=sm.Markov("t")), data, y)
    assert_members_agree(fits, "table")
    assert_members_agree(fits, "effect", "x", [0, 1])
