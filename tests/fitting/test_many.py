"""Tests of `fitting/many.py`."""

import math
import os
import subprocess
import sys
import time

import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr
from batches import X, field, rain_series
from processes import TESTS
from zoo import CLASSES, GRID, ROWS, ZOO, assert_close, fit_case, fitted, quietly, rain_data, rain_model

import semimix_jax as sm


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSES)
def test_a_batch_gives_the_single_fits(name):
    case, data = ZOO[name], ZOO[name].draw()
    other = data["y"] * (1 if name in ("rain", "near-mle", "season") else 30.0)
    other = np.where(np.arange(ROWS) == 9, np.nan, other)
    fits = quietly(
        sm.fit_many,
        case.model,
        data,
        np.stack([data["y"], other, np.full(ROWS, np.nan)]),
        **case.options | ({"density_bandwidth": None} if name == "symmetric" else {}),
    )
    assert list(fits.status) == ["ok", "ok", "too few rows"]
    single = quietly(fit_case, name, data | {"y": other}, density_bandwidth=None)
    assert_close({key: values[1] for key, values in fits.params.items()}, single.params, 1e-5)
    assert_close({key: grid[1] if grid.ndim > 1 else grid for key, grid in fits.grids.items()}, single.grids, 1e-5)
    assert_close(fits[1].params, single.params, 1e-5)
    assert fits.log_likelihood[1] == pytest.approx(single.log_likelihood)
    assert all(np.isnan(values[2]).all() for values in fits.params.values())
    assert set(fits.params) <= set(fits.to_xarray())


def test_each_series_has_its_own_status_and_disturbs_no_other():
    y = rain_series(8)
    y[0], y[1], y[2], y[3, 5], y[4, X > 0.3] = rain_data()["y"], 0, np.nan, 9, np.nan
    with pytest.warns(sm.FitWarning, match="1 invalid response") as caught:
        fits = sm.fit_many(rain_model(), {"x": X}, y.reshape(2, 4, ROWS))
    assert len(caught) == 1
    assert fits.status.tolist() == [
        ["ok", "boundary", "too few rows", "invalid response"],
        ["empty windows", "ok", "ok", "ok"],
    ]
    assert fits.converged.tolist() == [[True, True, False, False], [True] * 4]
    assert (fits.params["dry.weight"][0, 1] == 1).all()
    assert np.isnan(fits.params["wet.prob"][1, 0, -1])
    assert_close({key: values[0, 0] for key, values in fits.stderr().items()}, fitted("rain").stderr())
    assert (fits[1].shape, fits[:, 1:].shape, len(list(fits[1]))) == ((4,), (2, 3), 4)
    with pytest.raises(sm.DataError, match="invalid response"):
        fits[0, 3]


@pytest.mark.slow
def test_each_series_chooses_its_own_bandwidth():
    y = rain_series(2)
    y[1, :50] = np.nan
    fits = quietly(sm.fit_many, rain_model("cv"), {"x": X}, y)
    expected = [quietly(sm.fit, rain_model("cv"), {"x": X, "y": series}, "y").bandwidths["x"] for series in y]
    np.testing.assert_allclose(fits.bandwidths["x"], expected, rtol=0.02)
    assert fits[1].bandwidths["x"] == pytest.approx(fits.bandwidths["x"][1])


@pytest.mark.slow
def test_slow_series_go_on_in_later_rounds():
    random = np.random.default_rng(0)
    y = random.standard_normal((2, ROWS)) + (random.random(ROWS) < 0.4) * np.array([[8], [1.0]])
    start = {"c0.weight": 0.5, "c0.mean": -0.1, "c1.mean": 0.1, "c0.sd": 1, "c1.sd": 1}
    fits = quietly(sm.fit_many, ZOO["gaussians"].model, None, y, start=start, memory=1)
    assert fits.converged.all()
    assert fits.steps[0] <= 60 < fits.steps[1]
    assert_close(fits[1].params, quietly(fit_case, "gaussians", {"y": y[1]}, start=start).params, 1e-5)


def test_xarray_in_and_netcdf_out(tmp_path):
    fits = sm.fit_many(rain_model(), field(), field()["rain"])
    fits.to_xarray(stderr=True).to_netcdf(tmp_path / "fits.nc")
    with xr.open_dataset(tmp_path / "fits.nc") as result:
        assert dict(result["wet.prob.stderr"].sizes) == {"lat": 2, "lon": 4, "x": GRID}
        assert result["lat"].attrs["units"] == "degrees_north"
        cell = sm.fit(rain_model(), field().sel(lat=20, lon=3), "rain")
        np.testing.assert_allclose(result["wet.prob"].sel(lat=20, lon=3), cell.params["wet.prob"], atol=1e-7)
    with pytest.raises(sm.DataError, match="Did you mean 'week'"):
        sm.fit_many(rain_model(), field(), "rain", dim="weeks")


@pytest.mark.slow
def test_two_devices_give_the_results_of_one(tmp_path):
    code = (
        "import jax, sys; jax.config.update('jax_num_cpu_devices', 2); from batches import *; from zoo import *;"
        "assert jax.local_device_count() == 2; sm.fit_many(rain_model(), {'x': X}, rain_series(7)).save(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "two"], cwd=TESTS, check=True)
    assert_close(sm.load(tmp_path / "two").params, sm.fit_many(rain_model(), {"x": X}, rain_series(7)).params, 1e-10)


@pytest.mark.slow
def test_a_lazy_dataset_survives_the_death_of_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    marker = tmp_path / "died"

    def read(block, block_info=None):
        """Stands for reading a file. The first worker to reach the second latitude dies there."""
        if block_info[0]["chunk-location"][1] == 1:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return block
            time.sleep(1)
            os._exit(1)
        return block

    lazy = field().chunk(lat=1, lon=2)
    lazy["rain"] = lazy["rain"].copy(data=lazy["rain"].data.map_blocks(read, dtype=float))
    result = sm.fit_many(rain_model(), lazy, "rain").to_xarray()
    assert result["wet.prob"].chunks is not None
    assert not marker.exists()
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster),
    ):
        result = result.compute()
    assert marker.exists()
    expected = sm.fit_many(rain_model(), field(), "rain").to_xarray()
    xr.testing.assert_allclose(result.drop_vars("status"), expected.drop_vars("status"), atol=1e-10)
    assert (result["status"] == expected["status"]).all()


def test_lazy_errors_and_indexing():
    lazy = sm.fit_many(rain_model(), field().chunk(lat=1, week=100), "rain")
    cell = lazy[1, 2]
    np.testing.assert_allclose(lazy.stderr()["wet.prob"][1, 2].compute(), cell.stderr()["wet.prob"])
    assert_close(cell.params, sm.fit(rain_model(), field().isel(lat=1, lon=2), "rain").params)


def test_a_missing_extra_is_named(monkeypatch):
    fits = sm.fit_many(rain_model(), {"x": X}, rain_series(8))
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="'xarray' extra"):
        fits.to_xarray()


@pytest.mark.slow
def test_the_compilation_cache_is_written(tmp_path):
    code = f"from zoo import *; sm.enable_compilation_cache({str(tmp_path)!r}); fitted('rain')"
    subprocess.run([sys.executable, "-c", code], cwd=TESTS, check=True)
    assert any("finish" in entry.name for entry in tmp_path.iterdir())


def test_a_series_with_no_early_rows_keeps_the_shared_grid_when_saved(tmp_path):
    y = rain_series(8)
    y[0, X < 0.2] = np.nan
    fit = sm.fit_many(rain_model(), {"x": X}, y)[0]
    fit.save(tmp_path / "fit")
    loaded = sm.load(tmp_path / "fit")
    assert_close(loaded.grids, fit.grids)
    np.testing.assert_allclose(loaded.predict({"x": [0.5]}), fit.predict({"x": [0.5]}))
    assert_close(loaded.stderr(), fit.stderr())


@pytest.mark.slow
def test_large_counts_in_a_batch_get_the_errors_of_the_single_fit():
    random, model = np.random.default_rng(0), sm.Mixture([sm.Poisson()] * 2)
    y = random.poisson(np.where(random.random(ROWS) < 0.3, 2, 9))
    assert_close(sm.fit_many(model, None, y[None])[0].stderr(), sm.fit(model, y).stderr())


def test_a_series_that_never_sees_a_level_is_not_fitted():
    groups, y = np.resize(["a", "b", "c"], ROWS), np.random.default_rng(0).standard_normal((2, ROWS))
    y[1, groups == "c"] = np.nan
    fits = quietly(sm.fit_many, sm.Mixture([sm.Gaussian(sm.Linear("g"))]), {"g": groups}, y)
    assert list(fits.status) == ["ok", "too few rows"]


def fit_rain(responses):
    return quietly(sm.fit_many, rain_model(), {"x": X}, responses)


def test_masks_and_time_spans_are_read_eagerly_and_lazily(tmp_path):
    y = rain_series(8)
    y[:, :200][np.random.default_rng(0).random((8, 200)) < 0.1] = np.nan
    expected, masked = fit_rain(y).params, np.ma.masked_equal(np.nan_to_num(y, nan=-9999).astype("i2"), -9999)
    spans = (24 * y).astype("timedelta64[h]")
    with netCDF4.Dataset(tmp_path / "rain.nc", "w") as file:
        dims = [file.createDimension(name, size) for name, size in zip(("cell", "week"), y.shape)]
        file.createVariable("rain", "i2", dims, fill_value=-9999)[:] = masked
        file.createVariable("x", "f8", dims[1:])[:] = X
        assert_close(sm.fit_many(rain_model(), file.variables, "rain").params, expected)
        partly_masked = da.concatenate([da.from_array(masked[:, :200]), da.from_array(y[:, 200:])], axis=1)
        for held in (
            *(file["rain"], masked, list(masked), spans),
            *(da.from_array(values, (8, 150)) for values in (file["rain"], masked, spans, y.astype(object))),
            partly_masked,
        ):
            assert_close(fit_rain(held).compute().params, expected)
    with xr.open_dataset(tmp_path / "rain.nc", mask_and_scale=False) as undecoded:
        for held in (undecoded, undecoded.chunk(week=100)):
            assert_close(sm.fit_many(rain_model(), held, "rain").compute().params, expected)


def test_later_edits_of_the_input_do_not_reach_the_fits():
    data = field().assign_coords(height=("lat", [1.0, 2.0]))
    fits = sm.fit_many(rain_model(), data, "rain")
    data["rain"].values[:], data["height"].values[:] = 0, 0
    assert fits[0, 0].log_likelihood == pytest.approx(fit_rain(rain_series(8))[0].log_likelihood)
    assert list(fits.to_xarray()["height"].values) == [1, 2]


@pytest.mark.parametrize("chunks", [(4, -1, -1), -1], ids=["along time", "whole"])
def test_a_large_grid_is_cut_into_tasks_that_fit_the_memory(chunks, monkeypatch):
    made, build = [], da.Array.__new__

    def recorded(*args, **kwargs):
        made.append(build(*args, **kwargs))
        return made[-1]

    rain = xr.DataArray(da.zeros((ROWS, 2500, 2500), chunks=chunks), {"x": ("week", X)}, ("week", "lat", "lon"))
    assert rain.nbytes == 20e9
    monkeypatch.setattr(da.Array, "__new__", recorded)
    fits = sm.fit_many(rain_model(), rain, memory=2**29)
    assert fits.stderr()["wet.prob"].shape == (2500, 2500, GRID)
    # Transposing the user's own chunks copies nothing.
    sizes = [8 * math.prod(array.chunksize) for array in made if not array.name.startswith("transpose")]
    assert 2**26 < max(sizes) <= 2**29


@pytest.mark.slow
def test_compute_leaves_the_input_where_it_is(tmp_path):
    y, reads = rain_series(8), []
    y[5] = np.nan
    lazy = da.from_array(y, (8, 100)).map_blocks(lambda chunk: reads.append(1) or chunk, meta=y[:0, :0])
    fits, eager = sm.fit_many(rain_model(), {"x": X}, lazy, memory=6e4).compute(), fit_rain(y)
    assert len(reads) == 4
    assert isinstance(fits.status, np.ndarray)
    assert repr(fits) == repr(eager).replace(eager.device, "Dask's workers")
    assert fits[6].log_likelihood == pytest.approx(eager[6].log_likelihood)
    assert len(reads) == 8
    errors = fits.stderr()
    assert isinstance(errors["wet.prob"], np.ndarray)
    assert_close(errors, eager.stderr())
    fits.save(tmp_path / "fits")
    np.testing.assert_allclose(sm.load(tmp_path / "fits").log_likelihood, eager.log_likelihood)


@pytest.mark.parametrize("hold", [np.asarray, lambda y: da.from_array(y, (3, 100))], ids=["eager", "lazy"])
def test_a_loop_gives_none_for_unfitted_series(hold):
    y = rain_series(8)
    y[0], y[5, 0] = np.nan, 9
    fits = fit_rain(hold(y))
    found = [np.nan if fit is None else fit.params["wet.prob"][0] for fit in fits]
    np.testing.assert_allclose(found, np.asarray(fits.params["wet.prob"])[:, 0])
    assert [k for k, fit in enumerate(reversed(fits)) if fit is None] == [2, 7]
    assert [[fit is None for fit in row] for row in fit_rain(hold(y).reshape(4, 2, ROWS))[:1]] == [[True, False]]
    with pytest.raises(sm.DataError, match="too few rows"):
        fits[0]


def test_a_lone_series_with_no_axis_is_warned_about():
    with pytest.warns(sm.FitWarning, match="1 boundary"):
        fits = sm.fit_many(sm.Mixture([sm.Poisson()]), None, np.zeros(50))
    assert fits.status == "boundary"
