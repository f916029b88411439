"""Tests of `results/io/values.py`."""

import datetime
import decimal
import json
import zipfile
import zoneinfo

import cftime
import numpy as np
import pandas as pd
import pytest
from dateutil import tz

from semimix_jax.results.io.archive import read_archive, write_archive


@pytest.mark.parametrize(
    "value",
    [
        {"$array": "0.npy"},
        {"$chunks": [1], "kind": 2, 3: None, ("a", 1): b"\xff"},
        (float("inf"), -float("inf"), float("nan"), 1j, decimal.Decimal("1.10"), frozenset([1]), {2}, "\udc80"),
        [np.float32(1.5), np.datetime64("2001-02"), np.timedelta64(3, "h"), pd.NA, pd.NaT, pd.Interval(0, 1)],
        [
            datetime.date(2001, 2, 3),
            datetime.time(4, 5),
            datetime.timedelta(1, 2, 3),
            pd.Timedelta(1),
            pd.Period("2001Q2"),
        ],
        datetime.datetime(2021, 10, 31, 1, 30, fold=1, tzinfo=zoneinfo.ZoneInfo("Europe/London")),
        [pd.Timestamp("2001-01-01 00:00:00.000000001", tz=zone) for zone in (None, "UTC", "Asia/Tokyo", "+05:30")],
        [cftime.Datetime360Day(2001, 2, 30), cftime.DatetimeNoLeap(0, 1, 1), cftime.DatetimeJulian(1900, 2, 29)],
        np.array([["a", None], [(1, 2), 2.5]], object),
        np.array(["a", "bc"], "T"),
        *(pd.array([1, None], dtype) for dtype in ("Int8", "string", "category", "int64[pyarrow]")),
        pd.period_range("2001-01", periods=2, freq="M"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_values_come_back_as_they_were(value, tmp_path):
    write_archive(tmp_path / "file", {"value": value})
    assert repr(read_archive(tmp_path / "file")["value"]) == repr(value)
    with zipfile.ZipFile(tmp_path / "file") as archive:
        json.loads(archive.read("header.json"), parse_constant=pytest.fail)


def test_a_zone_of_dateutil_keeps_its_rules(tmp_path):
    write_archive(tmp_path / "file", {"value": pd.Timestamp("2001-07-01", tz=tz.gettz("Europe/Paris"))})
    assert read_archive(tmp_path / "file")["value"].tz.key == "Europe/Paris"
