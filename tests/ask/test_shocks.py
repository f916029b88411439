"""Tests of `ask/shocks.py`."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import false_discovery_control
from zoo import ROWS

import semimix_jax as sm

CELLS, YEAR = 64, np.arange(ROWS) // 20
HAS_TREND = np.arange(CELLS) % 4 == 0
TREND = sm.Mixture([sm.Gaussian(sm.Linear("year"))])


def cells(shocks, seed=0):
    random = np.random.default_rng(seed)
    shared = np.reshape(shocks, (-1, 1)) * random.standard_normal((CELLS, 20))[:, YEAR]
    return 0.1 * HAS_TREND[:, None] * YEAR + shared + random.standard_normal((CELLS, ROWS))


def discoveries(fits, **options):
    return np.asarray(fits.table(**options)["q_value"])[:, 1] <= 0.1


@pytest.mark.parametrize("shocks", [0.2, 0.6], ids=["seen only together", "seen in each"])
@pytest.mark.parametrize("order", [np.arange(ROWS), np.random.default_rng(0).permutation(ROWS)], ids=["rising", "any"])
def test_years_that_share_a_shock_give_no_discoveries_without_clusters(shocks, order):
    fits = sm.fit_many(TREND, {"year": YEAR[order]}, cells(shocks)[:, order])
    with pytest.warns(sm.FitWarning, match="64 of 64 series.*cluster="):
        assert not discoveries(fits).any()


@pytest.mark.slow
def test_the_clusters_that_the_warning_names_bring_the_discoveries_back():
    found = discoveries(sm.fit_many(TREND, {"year": YEAR}, cells(0.4)), cluster=YEAR)
    assert found[HAS_TREND].mean() > 0.85 and found[~HAS_TREND].sum() <= 4


def test_series_with_no_shocks_keep_their_discoveries_beside_those_with_some():
    has_shocks = np.arange(CELLS) < CELLS // 2
    fits = sm.fit_many(TREND, {"year": YEAR}, cells(0.8 * has_shocks))
    with pytest.warns(sm.FitWarning, match="cluster="):
        found = discoveries(fits)
    assert not found[has_shocks].any() and found[HAS_TREND & ~has_shocks].all()


def test_independent_rows_keep_their_q_values_whatever_their_spread_and_however_alike_the_cells():
    for noise in np.random.default_rng(0).standard_normal((10, CELLS, ROWS)):
        for y in (noise * (1 + YEAR), noise[1] + 0.1 * noise):
            y[0, ::3] = np.nan
            table = sm.fit_many(TREND, {"year": YEAR}, y).table()
            np.testing.assert_allclose(table["q_value"][:, 1], false_discovery_control(table["p_value"][:, 1]))


@pytest.mark.slow
def test_the_bias_of_a_seasonal_kernel_is_no_dependence():
    week = np.arange(ROWS) % 20
    model = sm.Mixture([sm.Gaussian(sm.Local("week", 3, period=20, grid=20) + sm.Linear("year"))])
    fits = sm.fit_many(model, {"week": week, "year": YEAR}, (cells(0) + 5 * np.cos(np.pi * week / 10))[HAS_TREND])
    assert (fits.estimate(lambda params: params["c0.mean"][1], debias=False)["q_value"] <= 0.1).all()


@pytest.mark.slow
def test_a_lazy_map_warns_when_it_is_computed():
    field = xr.Dataset({"y": (("cell", "t"), cells(0.6)), "year": ("t", YEAR)}).chunk(cell=32)
    table = sm.fit_many(TREND, field, "y", dim="t").table()
    with pytest.warns(sm.FitWarning, match="cluster="):
        assert (table["q_value"].compute()[:, 1] == 1).all()
