"""The step of a chain, from the gaps between its rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from semimix_jax.data.codings import infer_coding
from semimix_jax.labels.steps import TimeStep
from semimix_jax.reading.later import later


def gaps_in_days(dates):
    return np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))


@pytest.mark.parametrize(
    ("frequency", "zone", "words"),
    [
        ("D", None, "1 day"),
        ("D", "Europe/Berlin", "1 day"),
        ("6h", None, "6 hours"),
        ("10min", None, "10 minutes"),
        ("28D", None, "28 days"),
        ("30D", None, "30 days"),
        ("MS", None, "1 month"),
        ("ME", None, "1 month"),
        ("QS", None, "3 months"),
        ("YS", None, "1 year"),
    ],
)
def test_dates_keep_their_calendar(frequency, zone, words):
    kept = np.delete(np.arange(200), [7, 20, 21, *range(100, 170)])
    gaps = gaps_in_days(
        pd.date_range("1901-01-01" if zone is None else "2001-03-01", periods=200, freq=frequency, tz=zone)[kept]
    )
    step = TimeStep.of(gaps, are_days=True)
    assert step.describe(are_days=True) == words
    np.testing.assert_array_equal(step.counts(gaps), np.diff(kept))


@given(unit=st.floats(1e-6, 1e6), seed=st.integers(0, 10**6))
def test_the_commonest_gap_is_the_step_in_any_units(unit, seed):
    counts = np.random.default_rng(seed).permutation([1] * 12 + [2, 2, 3, 400])
    gaps = np.diff(unit * (1000 + np.cumsum([0, *counts])))
    np.testing.assert_array_equal(TimeStep.of(gaps, are_days=False).counts(gaps), counts)


def test_rounded_decimal_years_are_months():
    gaps = np.diff(np.round(1990 + np.delete(np.arange(60), 9) / 12, 3))
    assert TimeStep.of(gaps, are_days=False).counts(gaps).sum() == 59


@pytest.mark.parametrize("gaps", [[2, 2, 2, 3], [2, 2, 2, 1], []])
def test_otherwise_each_row_is_a_step(gaps):
    step = TimeStep.of(gaps := np.array(gaps, float), are_days=False)
    assert step.length == 0
    assert (step.counts(gaps) == 1).all()


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range(end="2020-10-30", periods=40, tz="Europe/London"),
        pd.date_range(end="2021-12-31", periods=40, freq="ME"),
        pd.date_range(end="2021-12-01", periods=40, freq="MS") + pd.Timedelta(days=27),
        pd.date_range(end="2021-12-01", periods=40, freq="30D"),
        pd.date_range(end="2021-12-31", periods=40, freq="BME"),
        pd.date_range(end="2021-12-31", periods=40, freq="BMS", tz="Asia/Tokyo"),
        xr.date_range(end="2010-10-01", periods=40, freq="MS", calendar="noleap", use_cftime=True),
        xr.date_range(end="2010-10-01", periods=40, freq="MS", calendar="360_day", use_cftime=True),
    ],
    ids=[
        "clocks change",
        "month ends",
        "the 28th",
        "30 days",
        "business ends",
        "business starts",
        "noleap",
        "360 days",
    ],
)
def test_later_times_continue_the_calendar(dates):
    coding = infer_coding(column := pd.Series(list(dates)), labels=False)
    known, expected = np.split(coding.encode(column, "t"), [30])
    step = TimeStep.of(np.diff(known), are_days=True)
    np.testing.assert_allclose(later(coding, np.full(10, known[-1]), step, np.arange(1, 11), known), expected, 0, 1e-9)
