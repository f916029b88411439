"""Chains that step only on some days of the week."""

import numpy as np
import pandas as pd
import pytest
from shared_labels import REGIMES, series

import semimix_jax as sm
from semimix_jax.reading.settling import settled
from semimix_jax.reading.tables import read
from semimix_jax.results.io.archive import read_archive

BUSINESS = "Mon Tue Wed Thu Fri"


def days(weekmask=BUSINESS, periods=200, **settings):
    return pd.bdate_range(end="2021-03-26", periods=periods, freq="C", weekmask=weekmask, **settings)


def weekdays(dates):
    return settled(REGIMES, read(REGIMES, {"t": dates, "y": np.zeros(len(dates))}, "y")).labels.weekdays


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (days(), BUSINESS),
        (days(periods=15), BUSINESS),
        (days(tz="Asia/Tokyo").delete([3, 50, 51]), BUSINESS),
        (days("Sun Mon Tue Wed Thu"), "Mon Tue Wed Thu Sun"),
        (days("Mon Wed Fri"), "Mon Wed Fri"),
        (days(periods=7), "all"),
        (days("Mon"), "all"),
        (pd.date_range("2001", periods=200, freq="BME"), "all"),
        (pd.date_range("2001", periods=200, freq="bh"), "all"),
    ],
)
def test_the_days_that_a_daily_record_always_lacks_are_no_steps(dates, expected):
    assert weekdays(dates) == expected


def test_days_that_are_missing_at_random_make_no_week():
    random, dates = np.random.default_rng(0), pd.date_range("2001", periods=25)
    assert {weekdays(dates[random.random(25) < 0.7]) for _ in range(100)} == {"all"}


@pytest.mark.slow
@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_monday_follows_friday(zone, tmp_path):
    """A holiday is a skipped step, and the clocks change on the weekend after the last row."""
    data = series()
    fit, counted = sm.fit(REGIMES, data.assign(t=days(tz=zone)).drop(9), "y"), sm.fit(REGIMES, data.drop(9), "y")
    assert f"step 1 day ({BUSINESS}), 1 skipped" in fit.summary()
    fit.save(tmp_path / "fit")
    for forecast in (fit.forecast(6), sm.load(tmp_path / "fit").forecast(6)):
        assert list(forecast["t"]) == list(pd.bdate_range("2021-03-29", periods=6, tz=zone))
        np.testing.assert_allclose(forecast["mean"], counted.forecast(6)["mean"], 1e-6)
    with pytest.raises(sm.DataError, match=r"2021-03-27, a Saturday.*weekdays='all'"):
        fit.predict({"t": ["2021-03-26", "2021-03-27"]})


@pytest.mark.slow
def test_a_file_that_names_no_weekdays_steps_on_all(tmp_path):
    """As those of version 3 do, which is what such a fit is written in."""
    model = sm.Mixture(REGIMES.components, labels=sm.Markov("t", weekdays="all"))
    sm.fit(model, series().assign(t=days()), "y").save(tmp_path / "fit")
    contents = read_archive(tmp_path / "fit")
    assert contents["version"] == 3
    assert "weekdays" not in contents["model"]["labels"]
    assert sm.load(tmp_path / "fit").forecast(1)["t"][0] == pd.Timestamp("2021-03-27")


def test_refusals():
    with pytest.raises(sm.ModelError, match="such as 'Mon Tue"):
        sm.Markov("t", weekdays="business")
    with pytest.raises(sm.DataError, match="needs real dates"):
        sm.fit(sm.Mixture(REGIMES.components, labels=sm.Markov("t", weekdays="mon, fri")), series(), "y")


def test_a_stray_saturday_is_pointed_out():
    dates = days(periods=199).union([pd.Timestamp("2021-03-06")])
    with pytest.raises(sm.DataError, match=r"2021-03-06, a Saturday.*weekdays='all'"):
        sm.fit(REGIMES, series().assign(t=dates), "y")
