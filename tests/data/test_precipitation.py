"""Tests of `data/precipitation.py`."""

import datetime
import re
import runpy
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import semimix_jax as sm
from semimix_jax.data.precipitation import millimetres_a_day


@pytest.mark.parametrize(
    ("spellings", "factor"),
    [
        ("mm day-1|mm/day|mm d-1|mm|mm per day|Millimetres/Day|MM/DAY|kg m-2|mm/24h|l/m2|1e-3 m|mm.d^-1|mm days-1", 1),
        (
            "kg m-2 s-1|kg m**-2 s**-1|kg/m2/s|kg.m-2.s-1|kg/(m^2*s)|kg m⁻² s⁻¹|kg m^{-2} s^{-1}|mm s-1|kg / m2 / sec",
            86_400,
        ),
        ("m s-1|m/s", 86_400_000),
        ("m|m of water equivalent|m3 m-2", 1000),
        ("mm/hr|mm h-1|mm/hour", 24),
        ("mm (3 h)-1|mm/3hr", 8),
        ("inches|in/day", 25.4),
        ("0.1 mm", 0.1),
    ],
)
def test_precipitation_is_read_in_any_spelling(spellings, factor):
    assert {units: millimetres_a_day(units) for units in spellings.split("|")} == dict.fromkeys(
        spellings.split("|"), factor
    )


@pytest.mark.parametrize(
    "units",
    [None, "", "1", "K", "W m-2", "kg", "kg m-2 s", "mm/month", "ms-1", "Mm", "mm/", "(mm", "mm)", "0 mm", "m s-2"],
)
def test_other_units_are_refused(units):
    with pytest.raises(sm.DataError, match="Set the variable's units"):
        millimetres_a_day(units)


def field(days, units="mm", name="time"):
    """Two cells. The first has 5 mm on days of the month that divide by 3, and the second is dry."""
    time = xr.DataArray(days, dims=name)
    amounts = np.stack([5.0 * (time.dt.day.values % 3 == 0), np.zeros(len(days))], axis=1)
    return xr.DataArray(amounts, {name: days, "site": ["a", "b"]}, (name, "site"), "pr", {"units": units})


def summers(years=3, calendar="standard"):
    days = xr.date_range("2001-01-01", periods=360 * years, calendar=calendar)
    return days[np.isin(days.month, [6, 7, 8])]


DAYS = xr.date_range("2001-01-01", periods=30)


@pytest.mark.parametrize(("calendar", "count"), [("standard", 13), ("noleap", 13), ("360_day", 12)])
def test_no_week_spans_a_gap(calendar, count):
    daily = field(summers(calendar=calendar), name="valid_time")
    weeks = sm.weekly_rain_days(daily[::-1])
    assert weeks.sizes == {"site": 2, "valid_time": 3 * count}
    assert set(weeks["valid_time.month"].values) == {6, 7, 8}
    for middle in weeks["valid_time"].to_index():
        week = daily.sel(valid_time=slice(middle - datetime.timedelta(3), middle + datetime.timedelta(3)))
        assert len(week) == 7
        assert_array_equal(weeks.sel(valid_time=middle), (week > 1).sum("valid_time"))


@pytest.mark.parametrize("fill", [-9999, -99.9, -1, 999.9, 9999, 1e20])
def test_an_undeclared_fill_value_is_named_and_missing(fill):
    daily = field(DAYS).astype("f4")
    daily[8, 0], daily[0, 1] = fill, -1e-9
    with pytest.warns(sm.FitWarning, match=re.escape(f"holds {fill:g},")):
        assert_array_equal(sm.weekly_rain_days(daily), [[2, np.nan, 3, 2], [0, 0, 0, 0]])


def test_a_lazy_field_stays_lazy():
    daily = field(summers())
    daily[100, 0] = -9999

    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        weeks = sm.weekly_rain_days(daily.chunk(time=50, site=1))
    with pytest.warns(sm.FitWarning, match="-9999"):
        xr.testing.assert_identical(weeks.compute(), sm.weekly_rain_days(daily))


def test_a_flux_in_single_precision_meets_the_threshold_as_millimetres_do():
    flux = (field(DAYS) / 86_400).astype("f4").assign_attrs(units="kg m-2 s-1")
    assert_array_equal(sm.weekly_rain_days(flux, 4.99)[0], [2, 2, 3, 2])
    assert not any(sm.weekly_rain_days((flux * k).assign_attrs(flux.attrs), 5 * k).any() for k in range(1, 9))


def test_the_dates_may_be_any_coordinate():
    daily = field(DAYS, name="valid_time").assign_coords(step=("valid_time", np.arange(30)), time=DAYS[0])
    assert sm.weekly_rain_days(daily.swap_dims(valid_time="step")).dims == ("site", "valid_time")
    starts = daily.assign_coords(site=DAYS[:2])
    with pytest.raises(sm.DataError, match="dim="):
        sm.weekly_rain_days(starts)
    assert sm.weekly_rain_days(starts, dim="valid_time").shape == (2, 4)


@pytest.mark.parametrize(
    ("daily", "words"),
    [
        (field(xr.date_range("2001-01-01", periods=90, freq="12h")), "12 hours. Resample"),
        (field(xr.date_range("2001-01-01", periods=90, freq="MS")), "need a daily field"),
        (field(DAYS.append(DAYS[-3:])), "2001-01-28.* twice.*drop_duplicates"),
        (field(DAYS[:6]), "never has seven days"),
        (field(DAYS).assign_coords(time=np.arange(30)), "no dates"),
        (field(DAYS).to_dataset(), r"dataset\['pr'\]"),
        (field(DAYS, "K"), "The units 'K'"),
    ],
)
def test_other_fields_are_refused(daily, words):
    with pytest.raises(sm.DataError, match=words):
        sm.weekly_rain_days(daily)


def run_the_climate_job(daily, folder, monkeypatch, *options):
    daily.to_netcdf(folder / "pr.nc")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", ["climate_grid.py", "pr.nc", *options])
    runpy.run_path(str(Path(__file__).parents[2] / "models" / "climate_grid.py"))
    return xr.load_dataset("dry_weeks.nc")


def test_the_climate_job_refuses_unknown_units(tmp_path, monkeypatch, capsys):
    with pytest.raises(SystemExit):
        run_the_climate_job(field(DAYS, "K"), tmp_path, monkeypatch)
    assert "The units 'K' are not" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Of 2 series:semimix_jax.FitWarning")
def test_the_climate_job_invents_no_winter(tmp_path, monkeypatch):
    daily = field(summers(8, "360_day"), name="valid_time")
    daily.values = 5.0 * (np.random.default_rng(0).random(daily.shape) < 0.15)
    daily[:180, 0] = -9999
    with pytest.warns(sm.FitWarning, match="-9999"):
        result = run_the_climate_job(daily, tmp_path, monkeypatch, "--bandwidth", "30")
    assert 150 <= result["valid_time.dayofyear"].min() < result["valid_time.dayofyear"].max() <= 240
    assert (abs(result["dry_week"] - 0.85**7) < 2.5 * result["dry_week_stderr"]).all()
