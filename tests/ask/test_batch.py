"""Tests of `ask/batch.py`."""

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as statsmodels
import xarray as xr
from batches import LINE, YEAR, X, rain_series
from scipy import stats
from zoo import ROWS, ZOO, assert_close, local, quietly, rain_model

import semimix_jax as sm

COLUMNS = ("estimate", "stderr", "lower", "upper")


def field():
    coords = {"lat": [10.0, 20.0], "lon": [1, 2, 3, 4], "x": ("week", X), "week": 100 + np.arange(ROWS)}
    return xr.Dataset({"rain": (("week", "lat", "lon"), rain_series(8).T.reshape(ROWS, 2, 4))}, coords)


def cell(found, at, names=None):
    return {name: np.asarray(found[name])[at] for name in names or found}


def assert_frame(found, at, frame, names=COLUMNS, tolerance=1e-6):
    expected = {name: frame[name].to_numpy() for name in names}
    assert_close({name: np.ravel(values) for name, values in cell(found, at, names).items()}, expected, tolerance)


@pytest.mark.slow
def test_every_answer_is_that_of_the_cells_own_fit():
    y, new = rain_series(8), {"x": np.linspace(0.1, 0.9, 5), "y": np.arange(40).reshape(8, 5) % 8}
    y[1], y[2, X > 0.5], y[3, X < 0.65] = np.nan, np.maximum(y[2, X > 0.5], 1), np.nan
    fits = quietly(sm.fit_many, rain_model(), {"x": X}, y)
    assert list(fits.status[:4]) == ["ok", "too few rows", "boundary", "empty windows"]
    errors, chance, own = fits.stderr(), fits.probability(0, new["x"]), new | {"y": new["y"][2]}
    for k in (0, 2):
        fit = quietly(sm.fit, rain_model(), {"x": X, "y": y[k]}, "y")
        assert_close(cell(errors, k), fit.stderr())
        assert_frame(chance, k, fit.probability(0, new["x"]))
        assert fits.bic[k] == pytest.approx(fit.bic)
    np.testing.assert_allclose(fits.cdf(new, zeros="half")[2], fit.cdf(own, zeros="half"))
    np.testing.assert_allclose(fits.quantile([0.5, 0.9], new)[2], fit.quantile([0.5, 0.9], own))
    np.testing.assert_allclose(fits.predict()[2], fit.predict())
    assert np.isnan(chance["upper"][1]).all()
    assert np.isnan(chance["estimate"][3]).tolist() == [True, False, False, False, False]
    with pytest.warns(sm.FitWarning, match="outside the fitted range"):
        fits.cdf(new | {"x": new["x"] + 1})


@pytest.mark.slow
def test_a_trend_has_the_p_value_of_its_own_fit_and_a_q_value_across_series():
    random = np.random.default_rng(0)
    y = random.standard_normal((8, ROWS)) + random.standard_normal((8, 20))[:, YEAR] + np.arange(8)[:, None] % 2 * X
    y[0] = np.nan
    fits = quietly(sm.fit_many, LINE, {"x": X, "year": YEAR}, y, cluster="year")
    found = fits.estimate(lambda p: p["c0.mean"][1])
    frame = sm.fit(LINE, {"x": X, "y": y[3]}, "y", cluster=YEAR).estimate(lambda p: p["c0.mean"][1])
    assert_frame(found, 3, frame, (*COLUMNS, "p_value"))
    order = np.argsort(found["p_value"])[:7]
    steps = np.minimum.accumulate((found["p_value"][order] * 7 / np.arange(1, 8))[::-1])[::-1]
    np.testing.assert_allclose(found["q_value"][order], steps)
    assert np.isnan(found["q_value"][0])
    legend = fits.plot().axes[0].get_legend().get_texts()[0].get_text()
    assert legend == f"q ≤ 0.1: {np.sum(steps <= 0.1)} of 7"


@pytest.mark.slow
def test_lazy_answers_keep_the_values_that_a_function_read():
    y = np.random.default_rng(0).standard_normal((8, ROWS))
    fits, found = sm.fit_many(LINE, {"x": da.from_array(X)}, da.from_array(y, (8, 100)), cluster=YEAR), []
    for factor in (1, 2):
        found.append(fits.estimate(lambda p: factor * p["c0.mean"][1]))  # noqa: B023
    np.testing.assert_allclose(found[0]["estimate"].compute(), np.polyfit(X, y.T, 1)[0])
    assert (found[0]["q_value"] >= found[0]["p_value"]).all().compute()


@pytest.mark.slow
def test_runaways_and_thin_coefficients_get_the_care_of_a_single_fit():
    groups, model = np.repeat(["a", "b", "c"], [30, 28, 2]), sm.Mixture([sm.Poisson(sm.Linear("g"))])
    y = np.random.default_rng(0).poisson(3, (2, 60)) * np.stack([groups != "b", groups != ""])
    fits = quietly(sm.fit_many, model, {"g": groups}, y)
    assert fits.status.tolist() == ["boundary", "ok"]
    for k in range(2):
        assert_close(cell(fits.stderr(), k), quietly(sm.fit, model, {"g": groups, "y": y[k]}, "y").stderr(), 1e-5)
    assert np.isinf(fits.stderr()["c0.rate"]).tolist() == [[False, True, False], [False] * 3]
    assert_close(cell(fits.stderr("observed"), 1), fits[1].stderr("observed"))


def test_xarray_in_gives_labelled_answers(tmp_path):
    data, plain = field(), sm.fit_many(rain_model(), {"x": X}, rain_series(8))
    sm.fit_many(rain_model(), data, "rain").save(tmp_path / "fits")
    fits, at = sm.load(tmp_path / "fits"), np.linspace(0.1, 0.9, 5)
    chance = fits.probability(0, at)
    assert dict(chance["lower"].sizes) == {"lat": 2, "lon": 4, "x": 5}
    np.testing.assert_allclose(chance["stderr"].sel(lat=20, lon=2), plain.probability(0, at)["stderr"][5])
    xr.align(fits.predict(), fits.bic, data, join="exact")
    later = data.isel(week=slice(5))
    np.testing.assert_allclose(
        fits.cdf(later).sel(lat=20, lon=2), fits.sel(lat=20, lon=2).cdf(later.sel(lat=20, lon=2))
    )
    assert list(fits.cdf(later)["week"]) == list(later["week"])
    assert fits.sel(lon=[4, 1], lat=slice(15, 25)).to_xarray()["lon"].values.tolist() == [4, 1]
    assert fits.sel(lat=19, lon=2.2, method="nearest").bic == pytest.approx(float(fits.bic[1, 1]))
    assert [type(axes.collections[0]).__name__ for axes in fits.plot().axes[:2]] == ["QuadMesh"] * 2
    with pytest.raises(sm.DataError, match="No series has lat = 30"):
        fits.sel(lat=30)
    with pytest.raises(sm.DataError, match="other labels along 'lon'"):
        fits.cdf(later.sortby("lon", ascending=False))


@pytest.mark.slow
def test_a_standardised_precipitation_index_on_another_period():
    random, model = np.random.default_rng(0), sm.Mixture({"dry": sm.Zero(), "wet": sm.Gamma()})
    base, later = random.gamma(2, [[3], [30]], (2, 2, ROWS)) * (random.random((2, 2, ROWS)) > 0.2)
    found = sm.fit_many(model, None, base).cdf(later, zeros="half")[1]
    (shape, _, scale), dry = stats.gamma.fit(base[1][base[1] > 0], floc=0), np.mean(base[1] == 0)
    expected = np.where(later[1] == 0, dry / 2, dry + (1 - dry) * stats.gamma.cdf(later[1], shape, scale=scale))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_trials_weights_and_covariates_may_differ_by_series(tmp_path):
    random = np.random.default_rng(0)
    data = {"x": random.random((2, ROWS)) * [[1], [2]], "days": random.integers(4, 8, (2, ROWS))}
    data |= {
        "w": random.integers(0, 3, (2, ROWS)),
        "y": random.binomial(data["days"], 0.5) * (random.random((2, ROWS)) > 0.3),
    }
    x = local("cv")
    model = sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial("days", x)}, x)
    quietly(sm.fit_many, model, data, "y", case_weights="w").save(tmp_path / "fits")
    fits, fit = sm.load(tmp_path / "fits"), quietly(sm.fit, model, cell(data, 1), "y", case_weights="w")
    for found, expected in ((fits.params, fit.params), (fits.grids, fit.grids), (fits.stderr(), fit.stderr())):
        assert_close(cell(found, 1), expected)
    assert_close(fits[1].grids, fit.grids)
    with pytest.raises(sm.DataError, match=r"'days' has shape \(3, 400\)"):
        sm.fit_many(model, data | {"days": np.ones((3, ROWS))}, "y")
    with pytest.raises(sm.DataError, match=r"'days' holds 4\.5"):
        sm.fit_many(model, data | {"days": np.full((2, ROWS), 4.5)}, "y")


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, {"cell": 2, "week": 150}], ids=["eager", "lazy"])
def test_last_weeks_state_and_an_offset_for_each_cell(chunks):
    counts = xr.DataArray(np.random.default_rng(0).poisson(1.0, (ROWS, 2)), dims=("week", "cell"))
    data = xr.Dataset({"y": counts, "wet": (counts > 0).shift(week=1).astype(float), "area": ("cell", [0.0, 1.0])})
    model = sm.Mixture([sm.Poisson(sm.Linear("wet") + sm.Offset("area"))])
    fits = sm.fit_many(model, data.chunk(chunks) if chunks else data, "y", dim="week").compute()
    design = statsmodels.add_constant(data["wet"].values[1:, 1])
    peer = statsmodels.GLM(counts.values[1:, 1], design, statsmodels.families.Poisson(), np.ones(ROWS - 1)).fit(
        cov_type="HC0"
    )
    np.testing.assert_allclose(
        [fits.params["c0.rate"][1], fits.stderr()["c0.rate"][1]], [peer.params, peer.bse], atol=1e-6
    )
    np.testing.assert_allclose(fits.predict(data)[1, 1:], peer.fittedvalues)


@pytest.mark.slow
def test_tied_covariates_get_the_bandwidths_of_single_fits():
    y, x = rain_series(2), np.round(X, 2)
    fits = quietly(sm.fit_many, rain_model("cv"), {"x": x}, y)
    expected = [quietly(sm.fit, rain_model("cv"), {"x": x, "y": series}, "y").bandwidths["x"] for series in y]
    np.testing.assert_allclose(fits.bandwidths["x"], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_slope_beside_a_mixing_stopped_early_has_the_limits_of_its_own_fit():
    case, data = ZOO["random-intercept"], ZOO["random-intercept"].draw()
    fits, fit = (f(case.model, data, y, stop=3) for f, y in ((sm.fit_many, data["y"][None]), (sm.fit, "y")))
    together, alone = (result.estimate(lambda p: p["c0.rate"][1]) for result in (fits, fit))
    assert_frame(together, 0, alone, (*COLUMNS, "p_value"))
    np.testing.assert_allclose(fit.summary().table.iloc[0], alone[list(COLUMNS)].iloc[0])
