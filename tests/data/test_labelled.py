"""Tests of `data/labelled.py`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from batches import X, field, rain_series
from zoo import GRID, ROWS, assert_close, rain_model

import semimix_jax as sm


def test_covariates_may_be_coordinates_or_parts_of_dates():
    dates = pd.date_range("2001-01-01", periods=ROWS, freq="7D")
    rain = xr.DataArray(rain_series(8).T, {"time": dates, "x": ("time", X)}, ("time", "cell"), "rain")
    for name, values, bandwidth in (("x", X, 0.1), ("time.dayofyear", dates.day_of_year, 30)):
        model = rain_model(bandwidth, covariate=name)
        expected = sm.fit_many(model, {name: np.asarray(values)}, rain_series(8)).params
        for arguments in (
            (rain,),
            (rain, "rain"),
            (None, rain),
            (rain.to_dataset(), "rain"),
            ({name: rain[name]}, rain),
        ):
            assert_close(sm.fit_many(model, *arguments).params, expected)
    with pytest.raises(sm.DataError, match="different orders"):
        sm.fit_many(rain_model(), rain.to_dataset(), rain[::-1])
    with pytest.raises(sm.DataError, match="both the response and a covariate"):
        sm.fit_many(rain_model(), rain.to_dataset(), "x")


def decorated_field():
    data = field().assign_coords(
        lat=("lat", np.float32([20, 10]), {"valid_range": np.array([-90.0, 90]), "step": 10, "bounds": "lat_bounds"}),
        lat_bounds=(("lat", "ends"), [[25, 15], [15, 5]]),
        area=(("lon", "lat"), np.arange(8.0).reshape(4, 2), {"missing": np.nan}),
        height=((), 2.0, {"units": "m"}),
        issued=xr.date_range("2001-02-30", periods=1, calendar="360_day")[0],
        owner=("lon", np.array(["a", None, 3, ("b", 1)], object)),
    )
    return data.assign_attrs(model="CanESM2", levels=[1, 2], year=np.int16(2001))


def assert_same_labels(result, data):
    expected = data.drop_dims("week")
    xr.align(result, expected, join="exact")
    labels = result.coords.to_dataset().drop_dims("x")
    labels.attrs = {key: labels.attrs[key] for key in data.attrs}
    xr.testing.assert_identical(labels, expected.coords.to_dataset().assign_attrs(data.attrs))
    assert {n: c.dtype for n, c in expected.coords.items()} == {n: result[n].dtype for n in expected.coords}
    assert repr({key: result.attrs[key] for key in data.attrs}) == repr(data.attrs)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.stack(cell=("lat", "lon")),
        lambda data: data.assign_coords(lon=xr.date_range("2001-02-28", periods=4, calendar="360_day")),
        lambda data: data.assign_coords(lon=pd.date_range("2001-01-01", periods=4, tz="Asia/Tokyo")),
        lambda data: data.assign_coords(lon=pd.CategoricalIndex(list("dbca"), list("edcba"), ordered=True)),
        lambda data: data.assign_coords(lon=pd.interval_range(0, 4)),
        lambda data: data.assign_coords(lon=pd.period_range("2001", periods=4, freq="Y")),
        lambda data: data.assign_coords(lon=np.array(list("abcd"), object)),
        lambda data: data.assign_coords(code=("lon", list("abcd"))).set_xindex("code"),
        lambda data: data.assign_coords(lon=pd.interval_range(0, 4)).stack(cell=("lon", "lat")),
        lambda data: data.assign_coords(soil=("lon", pd.CategoricalIndex(list("baab")))),
        lambda data: data.assign_coords(opened=("lon", pd.date_range("2001-01-01", periods=4, tz="Europe/Paris"))),
        lambda data: data.drop_vars("lon").rename_dims(lon=7),
    ],
    ids="stacked cftime zoned categories intervals periods text indexes both soil opened number".split(),  # noqa: SIM905
)
def test_labels_come_back_as_they_went_in(change, tmp_path):
    data = change(decorated_field())
    fits, dims = sm.fit_many(rain_model(), data, "rain"), [dim for dim in data["rain"].dims if dim != "week"]
    fits.save(tmp_path / "whole")
    for found in (fits, sm.load(tmp_path / "whole")):
        assert_same_labels(found.to_xarray(), data)
        for at in [(slice(None, None, -2),), (slice(None), 1)][: len(dims)]:
            found[at].save(tmp_path / "part")
            for part in (found[at], sm.load(tmp_path / "part")):
                assert_same_labels(part.to_xarray(), data.isel(dict(zip(dims, at))))
        if "cell" in dims:
            assert_same_labels(found.to_xarray().unstack(), data.unstack())
    assert fits.to_xarray().attrs["semimix_model"] == repr(rain_model())


def test_the_variables_that_attributes_name_are_kept():
    data = decorated_field().reset_coords("lat_bounds").assign(crs=0, other=1)
    data["rain"].attrs["grid_mapping"] = "crs"
    result = sm.fit_many(rain_model(), data, "rain").to_xarray()
    assert {"lat_bounds", "crs", "other"} & set(result) == {"lat_bounds", "crs"}
    assert result.attrs["response_grid_mapping"] == "crs"
    cut = sm.fit_many(rain_model(), data, data["rain"].isel(lat=[1, 0])).to_xarray()
    assert list(cut["lat"].values) == [10, 20]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariate", "dry", "wet"),
    [
        ("wind m/s", "<1mm", ">1mm"),
        ("status", "a/b", "a_b"),
        ("wet.prob", "dry", "wet"),
        ("x ", "a\nb", "é" * 200),
        ("lat", " dry", "e\u0301"),
    ],
)
def test_any_name_writes_to_netcdf_and_is_kept_as_typed(covariate, dry, wet, tmp_path):
    x = sm.Local(covariate, bandwidth=0.1, grid=GRID)
    rain = field()["rain"].drop_vars("x").assign_coords(steps=("lon", [5, 6, 7, 8]))
    model = sm.Mixture({dry: sm.Zero(), wet: sm.Binomial(7, x)}, weights=x)
    fits = sm.fit_many(model, {covariate: X}, rain, dim="week")
    fits.to_xarray().to_netcdf(tmp_path / "fits.nc")
    with xr.open_dataset(tmp_path / "fits.nc") as result:
        typed = {variable.attrs.get("long_name", name): variable for name, variable in result.data_vars.items()}
        assert_close({key: typed[key].values for key in fits.params}, fits.params, 0)
        assert result[typed[f"{wet}.prob"].dims[-1]].attrs["long_name"] == covariate
        assert (typed["steps"] == fits.steps).all()
        assert list(result["steps"].values) == [5, 6, 7, 8]
        assert (f"{wet}.prob" in result) == (wet in ("a_b", "wet"))


def test_levels_keep_their_names_in_netcdf(tmp_path):
    groups, y = np.resize(["<1", ">1mm", "m/s"], ROWS), np.random.default_rng(0).standard_normal((2, ROWS))
    model = sm.Mixture({"a/b": sm.Gaussian(sm.Linear("g"))})
    sm.fit_many(model, {"g": groups}, y).to_xarray().to_netcdf(tmp_path / "fits.nc")
    with xr.open_dataset(tmp_path / "fits.nc") as result:
        assert list(result["a_b.mean.term"].values) == ["intercept", "g[>1mm]", "g[m/s]"]
