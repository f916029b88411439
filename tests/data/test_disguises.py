"""Tests of `data/disguises.py`."""

import re

import numpy as np
import pandas as pd
import pytest

import semimix_jax as sm
from semimix_jax.data.disguises import is_date_text
from semimix_jax.reading.series import read_batch
from semimix_jax.reading.tables import read, read_covariates

LINE = sm.Mixture([sm.Gaussian(sm.Linear("x"))])
CURVE = sm.Mixture([sm.Gaussian(sm.Spline("x"))])
CHAIN = sm.Mixture([sm.Gaussian()] * 2, labels=sm.Markov("x"))
WITH_LEVELS = {
    "factor": LINE,
    "by of a spline": sm.Mixture([sm.Gaussian(sm.Spline("t", by="x"))]),
    "Random": sm.Mixture([sm.Gaussian(sm.Random("x"))]),
    "Grouped": sm.Mixture([sm.Gaussian()] * 2, labels=sm.Grouped("x")),
    "by of a chain": sm.Mixture([sm.Gaussian()] * 2, labels=sm.Markov("t", by="x")),
}
DAYS = pd.date_range("2019-12-20", periods=30)


def frame(x):
    return pd.DataFrame({"x": x, "t": np.arange(len(x)), "y": np.arange(len(x))})


def readers(model, data):
    yield lambda: read(model, data, "y")
    yield lambda: read_batch(model, data, np.ones((2, len(data))), None, None, None)
    yield lambda: read_covariates(model, data)


@pytest.mark.parametrize("use", WITH_LEVELS)
def test_the_spellings_of_one_level_are_shown(use):
    spellings = ["North Bank", "north bank", "North\xa0Bank", "North  Bank"]
    for call in readers(WITH_LEVELS[use], frame([*spellings, "South Bank"] * 2)):
        with pytest.warns(sm.FitWarning, match="one spelling") as caught:
            call()
        (warning,) = caught
        assert all(repr(spelling) in str(warning.message) for spelling in spellings)
        assert "South" not in str(warning.message)


@pytest.mark.parametrize(
    "pair",
    [
        ("Zürich", "Zu\u0308rich"),
        ("Zürich", "Zurich"),
        ("site 1", "Site1"),
        ("north_bank", "North-Bank"),
        ("St John's", "St John’s"),
        ("\ufeffA", "A"),
        ("A\x7f", "A"),
    ],
)
def test_other_spellings(pair):
    for column in (list(pair), pd.Categorical(pair)):
        with pytest.warns(sm.FitWarning, match="one spelling"):
            read(LINE, frame(column), "y")


def test_labels_that_differ_in_more_or_are_not_fitted_pass():
    labels = ["A", "A-", "A+", "plot 1-11", "plot 11-1", "plot 1 11", "plot 111", "t-1", "t1", "か", "が", "a"]
    data = frame(labels).assign(y=lambda rows: rows["y"].where(rows["x"] != "a"))
    assert len(read(LINE, data, "y").codings["x"].levels) == len(labels) - 1


def test_a_new_row_that_misspells_a_group_is_told_so():
    model = WITH_LEVELS["Random"]
    codings = read(model, frame(["North Bank", "South Bank"]), "y").codings
    read_covariates(model, frame(["East Bank"]), codings)
    with pytest.warns(sm.FitWarning, match="'North Bank' and 'north bank'"):
        read_covariates(model, frame(["north bank"]), codings)


@pytest.mark.parametrize(
    ("layout", "step"),
    [
        *((layout, "D") for layout in ("%Y%m%d", "%d%m%Y", "%m%d%Y", "%y%m%d", "%Y%j")),
        *((layout, "h") for layout in ("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")),
        ("%Y%m", "MS"),
        ("%G%V", "W-MON"),
    ],
)
@pytest.mark.parametrize("dtype", [int, float, str])
def test_numbers_that_spell_dates_are_no_order_and_the_remedy_works(layout, step, dtype):
    dates = pd.date_range("2019-12-01", periods=60, freq=step)
    data = frame(dates.strftime(layout).astype(dtype))
    for call in readers(CHAIN, data):
        with pytest.raises(sm.DataError, match="look like dates") as caught:
            call()
    remedy = re.search(r"pandas\.to_datetime\(.*'\)", str(caught.value))[0]
    assert list(eval(remedy, {"pandas": pd, "data": data})) == list(dates)


def test_such_numbers_are_refused_in_a_curve_and_doubted_in_a_line():
    data = frame(DAYS.strftime("%Y%m%d").astype(int))
    with pytest.raises(sm.DataError, match="20200118 that look like dates"):
        read(CURVE, data, "y")
    with pytest.warns(sm.FitWarning, match="20200118 that look like dates"):
        read(LINE, data, "y")
    read(WITH_LEVELS["Random"], data, "y")


@pytest.mark.parametrize("start", [0, 1990, 100_101, 200_001, 2_000_001, 20_000_000, 1_601_010_100])
@pytest.mark.parametrize("step", [1, 100, 3600])
def test_counters_are_not_dates(start, step):
    x = start + step * np.arange(150)
    np.testing.assert_array_equal(read(CHAIN, frame(x), "y").columns["x"], x)


@pytest.mark.parametrize(
    "layout",
    [
        *("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%Y/%m/%d", "%d %m %Y", "%d. %m. %Y", "%d-%b-%y", "%d%b%Y"),
        *("%b %d, %Y", "%A, %d %B %Y", "%a %b %d %H:%M:%S %Y", "%dth %B %Y", "%d janvier %Y", "%Y-%b-%d"),
        *("%b %Y", "%b-%y", "%m/%Y", "%YM%m", "%G-W%V", "%YQ1", "%Y年%m月%d日", "%Y%m%dT%H%M"),
    ],
)
def test_text_that_spells_dates_is_named(layout):
    data = frame(pd.date_range("2019-12-20", periods=6, freq="200D").strftime(layout))
    with pytest.raises(sm.DataError, match=r"looks like a date.*to_datetime"):
        read(CHAIN, data, "y")
    with pytest.warns(sm.FitWarning, match=r"looks like dates.*astype\('category'\)"):
        read(LINE, data, "y")
    read(LINE, data.astype({"x": "category"}), "y")


def test_other_text_is_no_date():
    assert not any(map(is_date_text, ["May", "Marsh 12", "1.2.3", "10-20", "1 234 567", "site 12", "Q1", "2009-10"]))


def test_the_spellings_of_one_cluster_are_shown():
    with pytest.warns(sm.FitWarning, match="'x'.*'North Bank' and 'north bank'"):
        read(sm.Mixture([sm.Gaussian()]), frame(["North Bank", "north bank", "South Bank"]), "y", cluster="x")
