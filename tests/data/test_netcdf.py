"""Tests of `data/netcdf.py`, against what netCDF4 masks."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import semimix_jax as sm
from semimix_jax.reading.series import read_batch, read_new_rows
from semimix_jax.reading.tables import read, read_covariates

STORED = [3, 4, 120, -5, 100, 0]
NORMAL, LINE = sm.Mixture([sm.Gaussian()]), sm.Mixture([sm.Gaussian(sm.Linear("v"))])
PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(20)}
VARIABLES = {
    "never written": ("f4", {}),
    "never written, double": ("f8", {}),
    "never written, short": ("i2", {}),
    "never written, packed": ("i2", PACKED),
    "never written, packed floats": ("f4", PACKED),
    "a missing value too": ("i4", {"missing_value": np.int32(-5)}),
    "range": ("f4", {"valid_range": np.float32([0, 100])}),
    "least": ("i2", {"valid_min": np.int16(0)}),
    "greatest": ("f8", {"valid_max": 100.0, "_FillValue": -5.0}),
    "packed range": ("i2", PACKED | {"valid_range": np.int16([0, 100])}),
    "unsigned": ("i1", {"_Unsigned": "true", "valid_range": np.int8([1, -6]), "_FillValue": np.int8(-1)}),
}


def written(path, dtype, attrs):
    """Two series, whose last value is never written."""
    with netCDF4.Dataset(path, "w") as file:
        dims = [file.createDimension(*dim) for dim in (("site", 2), ("row", 7))]
        variable = file.createVariable("v", dtype, dims, fill_value=attrs.get("_FillValue"))
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
        variable.set_auto_maskandscale(False)
        variable[:, :6] = STORED
        file.createVariable("y", "f8", dims)[:] = np.arange(7)
    return path


@pytest.mark.parametrize("opening", [{}, {"chunks": {"site": 1}}, {"mask_and_scale": False}], ids=str)
@pytest.mark.parametrize("kind", VARIABLES)
def test_what_netcdf4_masks_is_missing_everywhere(kind, opening, tmp_path):
    with netCDF4.Dataset(path := written(tmp_path / "v.nc", *VARIABLES[kind])) as file:
        expected = file["v"][0].astype(float).filled(np.nan)
    assert np.isnan(expected[-1])
    with xr.open_dataset(path, **opening) as data:
        one, batch = data.isel(site=0), read_batch(LINE, data, "y", "row", None, None)
        for found in (
            read(NORMAL, one, "v").y,
            read(LINE, one, "y").columns["v"],
            read_covariates(LINE, one, batch.shared.codings).columns["v"],
            read_batch(NORMAL, data, "v", "row", None, None).arrays(1)["y"][1],
            batch.arrays(1)["column/v"][1],
            read_batch(LINE, {"v": data["v"]}, np.ones((2, 7)), None, None, None).arrays(1)["column/v"][1],
            read_new_rows(LINE, batch, data, with_response=False).arrays(1)["column/v"][1],
        ):
            assert_allclose(np.asarray(found), expected, 1e-6)


def test_an_unwritten_float_is_missing_in_a_frame_too(tmp_path):
    frame = xr.load_dataset(written(tmp_path / "v.nc", "f4", {})).isel(site=0).to_dataframe()
    assert_array_equal(read(NORMAL, frame, "v").y, [*STORED, np.nan])


def test_limits_that_are_floats_on_packed_integers_are_in_the_unpacked_units(tmp_path):
    data = xr.load_dataset(written(tmp_path / "v.nc", "i2", PACKED | {"valid_range": np.float32([20, 30])}))
    assert_allclose(read(NORMAL, data["v"][0]).y, [20.3, 20.4, np.nan, np.nan, 30, 20, np.nan], 1e-6)


def test_limits_do_not_mask_values_whose_units_may_have_changed(tmp_path):
    variable = xr.load_dataset(written(tmp_path / "v.nc", *VARIABLES["range"]))["v"][0, :2]
    with pytest.warns(sm.FitWarning, match="holds 3000, outside its valid range"):
        assert_array_equal(read(NORMAL, (1000 * variable).assign_attrs(variable.attrs)).y, [3000, 4000])
