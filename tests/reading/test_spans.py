"""Tests of `reading/spans.py`."""

import numpy as np
import pytest
import xarray as xr

import semimix_jax as sm
from semimix_jax.reading.series import read_batch
from semimix_jax.reading.settling import settled
from semimix_jax.reading.tables import read


def record(calendar):
    time = xr.date_range("2001-01-01", periods=144, freq="5D", calendar=calendar)
    return xr.Dataset({"y": ("time", np.random.default_rng(0).normal(size=144))}, {"time": time})


def gaussian(mean):
    return sm.Mixture([sm.Gaussian(mean)])


@pytest.mark.parametrize(
    ("calendar", "name", "span", "number"),
    [
        ("360_day", "time.dayofyear", "1 year", 360),
        ("360_day", "time", "6 months", 180),
        ("noleap", "time.dayofyear", "1 year", 365),
        ("standard", "time.dayofyear", "1 year", 365.25),
        ("360_day", "time.month", "1 year", 12),
        ("standard", "time.hour", "1 day", 24),
        ("standard", "time.year", "11 years", 11),
    ],
)
def test_a_span_is_in_the_calendar_and_units_of_its_column(calendar, name, span, number):
    def model(length):
        family = sm.Gaussian(
            sm.Spline(name, period=length) + sm.Linear("time.day"), sm.Local(name, length, period=length)
        )
        return sm.Mixture([family])

    data = record(calendar)
    for dataset in (read(model(span), data, "y"), read_batch(model(span), data, "y", None, None, None).shared):
        assert settled(model(span), dataset) == model(number)


@pytest.mark.slow
def test_a_year_of_360_days_is_fitted_drawn_and_saved(tmp_path):
    data, model = record("360_day"), gaussian(sm.Local("time.dayofyear", 20, period="1 year", grid=12))
    sm.fit(model, data, "y").save(tmp_path / "fit")
    assert np.ptp(sm.load(tmp_path / "fit").predict({"time.dayofyear": [11, 371]})) < 1e-12
    np.testing.assert_allclose(sm.fit_many(model, data, "y").grids["c0.mean"], 1 + 30 * np.arange(12))
    along_dates = gaussian(sm.Local("time", period="1 year"))
    y = sm.simulate(along_dates, {"c0.mean": lambda day: day % 360 / 360, "c0.sd": 1e-6}, data)
    np.testing.assert_allclose(y[1:72], y[73:], atol=1e-4)


@pytest.mark.parametrize(("calendar", "name"), [("360_day", "time.dayofyear"), ("noleap", "time")])
def test_a_period_of_real_days_on_a_model_calendar_is_doubted(calendar, name):
    with pytest.warns(sm.FitWarning, match="period='1 year'"):
        read(gaussian(sm.Local(name, period=365.25)), record(calendar), "y")
    read(gaussian(sm.Local("time.dayofyear", period=365.25)), record("noleap"), "y")


def test_each_covariate_of_a_surface_has_its_own_units():
    model = gaussian(sm.Spline("time.month", "time.dayofyear", period=["1 year", None]))
    expected = gaussian(sm.Spline("time.month", "time.dayofyear", period=[12, None]))
    assert settled(model, read(model, record("noleap"), "y")) == expected
