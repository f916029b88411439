"""Tests of `data/precipitation.py`."""

import runpy
import sys
from pathlib import Path

import pytest
import xarray as xr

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


def test_the_climate_job_refuses_unknown_units(tmp_path, monkeypatch, capsys):
    xr.Dataset({"pr": ("time", [1.0], {"units": "K"})}).to_netcdf(tmp_path / "pr.nc")
    monkeypatch.setattr(sys, "argv", ["climate_grid.py", str(tmp_path / "pr.nc")])
    with pytest.raises(SystemExit):
        runpy.run_path(str(Path(__file__).parents[2] / "models" / "climate_grid.py"))
    assert "The units 'K' are not" in capsys.readouterr().err
