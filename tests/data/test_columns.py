"""Tests of `data/columns.py`."""

import datetime
import decimal
import pickle
import subprocess
import sys
import tracemalloc
import uuid
import warnings
from dataclasses import replace
from types import SimpleNamespace

import cftime
import dask.array as da
import jax.numpy as jnp
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from zoo import ROWS, fit_case, fitted, rain_data, rain_model

import semimix_jax as sm
from semimix_jax.ask.points import resolve
from semimix_jax.data.codings import Dates, Levels
from semimix_jax.data.table import as_numbers
from semimix_jax.reading.tables import read, read_covariates, read_responses, read_shared_columns
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.view import Grid, View

VALUES = np.array([1.0, 2, 4, 5, 7, 9])

NONE_MISSING, ONE_MISSING = np.zeros(6, bool), VALUES == 4

Y = np.arange(6.0)

NORMAL = sm.Mixture([sm.Gaussian()])

LINE = sm.Mixture([sm.Gaussian(sm.Linear("x"))])

TRIALS = sm.Mixture([sm.Binomial("x")])

COUNTS = sm.Mixture([sm.Poisson()])

ZONE = "America/Edmonton"


def curve(covariate="x", **settings):
    return sm.Mixture([sm.Gaussian(sm.Local(covariate, **settings))])


def listed(make):
    return lambda values, gaps: [None if gap else make(int(value)) for value, gap in zip(values, gaps)]


def masked(dtype):
    return lambda values, gaps: np.ma.masked_array(np.where(gaps, -9999, values).astype(int).astype(dtype), gaps)


def through(convert, make):
    return lambda values, gaps: convert(make(values, gaps))


def netcdf_variable(values):
    file = netCDF4.Dataset(uuid.uuid4().hex, "w", diskless=True)
    dims = [file.createDimension(f"axis{k}", size) for k, size in enumerate(values.shape)]
    variable = file.createVariable("v", values.dtype, dims, fill_value=-9999)
    variable[...] = values
    return variable


def in_each_library(name, make, arrow_type=None):
    """Python values as a list, and as each library holds them."""
    arrow = through(lambda entries: pa.array(entries, arrow_type), make)
    return {
        f"{name} in a list": make,
        f"{name} in pandas": through(pd.Series, make),
        f"{name} in pandas, nullable": through(pd.array, make),
        f"{name} in pandas, Arrow": through(lambda a: pd.Series(pd.arrays.ArrowExtensionArray(a)), arrow),
        f"{name} in Arrow": arrow,
        f"{name} in Arrow, chunked": through(lambda a: pa.chunked_array([a[:2], a[2:]]), arrow),
        f"{name} as Arrow scalars": through(list, arrow),
        f"{name} in Polars": through(pl.Series, arrow),
    }


def masked_kinds(name, make):
    return {
        f"masked {name}": make,
        f"masked {name} in Dask": through(lambda values: da.from_array(values, 4), make),
        f"masked {name} as scalars": through(list, make),
    }


def day(number):
    return datetime.date(1970, 1, 1) + datetime.timedelta(number)


def zoned(number):
    return pd.Timestamp(day(number), tz="UTC").tz_convert(ZONE)


NUMBERS = {
    **in_each_library("integers", listed(int), pa.int16()),
    **in_each_library("floats", listed(float), pa.float32()),
    **in_each_library("decimals", listed(decimal.Decimal), pa.decimal128(9, 2)),
    **in_each_library("numerals", listed(str)),
    **in_each_library("spans", listed(datetime.timedelta)),
    **masked_kinds("integers", masked("i4")),
    **masked_kinds("floats", masked("f4")),
    **masked_kinds("spans", masked("m8[D]")),
    "Polars Int128": through(lambda entries: pl.Series(entries, dtype=pl.Int128), listed(int)),
    "Polars UInt128": through(lambda entries: pl.Series(entries, dtype=pl.UInt128), listed(int)),
    "masked big-endian integers": masked(">i4"),
    "masked numerals": masked("S5"),
    "netCDF4": through(netcdf_variable, masked("i2")),
    "xarray over Dask": through(lambda values: xr.DataArray(da.from_array(values, 4)), masked("f8")),
    "xarray, not decoded": through(lambda v: xr.DataArray(v.data, attrs={"_FillValue": -9999}), masked("i2")),
}

DATES = {
    **in_each_library("dates", listed(day), pa.date32()),
    **in_each_library("zoned times", listed(zoned), pa.timestamp("us", ZONE)),
    **in_each_library("ISO text", listed(lambda n: str(day(n)))),
    **masked_kinds("dates", masked("M8[D]")),
    "periods": through(lambda dates: pd.PeriodIndex(dates, freq="D"), listed(day)),
    "360-day dates": listed(lambda n: cftime.Datetime360Day(1970, 1, 1 + n)),
}

LABELS = {
    **in_each_library("labels", listed("level {}".format)),
    "masked labels": lambda values, gaps: np.ma.masked_array([f"level {v:g}" for v in values], gaps),
    "categorical": through(pd.Categorical, listed("level {}".format)),
    "Arrow dictionary": through(lambda v: pa.array(v[::-1]).dictionary_encode()[::-1], listed("level {}".format)),
    "Polars categorical": through(lambda v: pl.Series(v, dtype=pl.Categorical), listed("level {}".format)),
}


def containers(column):
    """Every container that can hold this column as "x", beside a response "y"."""
    columns = {"x": column, "y": Y}
    yield columns
    if isinstance(column, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        frame = pd.DataFrame(columns)
        yield from (frame, frame.set_index("x"), frame.set_index(["x", Y])["y"], frame.set_index("x")["y"])
    if isinstance(column, pl.Series):
        yield from (pl.DataFrame(columns), pl.LazyFrame(columns))
    if isinstance(column, pa.Array):
        yield from (pa.table(columns), pa.record_batch(columns))
    if isinstance(column, netCDF4.Variable):
        file = column.group()
        file.variables.update(columns)
        yield file
    if isinstance(column, da.Array):
        yield xr.Dataset({"x": ("row", column), "y": ("row", Y)})
        yield xr.DataArray(Y, {"x": ("row", column)}, "row", name="y")


def points_at(model, dataset, at):
    estimate = SimpleNamespace(job=SimpleNamespace(model=model, dataset=dataset), state={})
    grids = [Grid(Axis(name, (name,)), np.array([-np.inf, np.inf])) for name in dataset.columns]
    return resolve(estimate, [View(grids=(grid,)) for grid in grids], at)


def assert_read_as(column, expected, model):
    """The column as a covariate and as clusters, at every entry point and in every container."""
    for data in containers(column):
        dataset = read(model, data, "y")
        assert_array_equal(dataset.columns["x"], expected)
        assert_array_equal(read_shared_columns(model, data, "y", 6, None).columns["x"], expected)
        for new in (data, column):
            assert_array_equal(read_covariates(model, new, dataset.codings).columns["x"], expected)
            assert_array_equal(points_at(model, dataset, new).dataset.columns["x"], expected)
        for cluster in ("x", column):
            assert_array_equal(dataset.cluster_codes(cluster)[dataset.used], np.arange(dataset.complete.sum()))
    if np.isnan(expected).any():
        with pytest.raises(sm.DataError, match="cluster is missing in row 2"):
            read(NORMAL, Y).cluster_codes(column)
    return dataset


with_and_without_gaps = pytest.mark.parametrize("gaps", [NONE_MISSING, ONE_MISSING], ids=["whole", "gap"])


@with_and_without_gaps
@pytest.mark.parametrize("kind", NUMBERS)
def test_numbers_are_the_same_everywhere(kind, gaps):
    column, expected = NUMBERS[kind](VALUES, gaps), np.where(gaps, np.nan, VALUES)
    for model in (curve(), LINE, TRIALS):
        assert_read_as(column, expected, model)
    for data in containers(column):
        assert_array_equal(read(NORMAL, data, "y", "x").case_weights, expected)
    for found in (
        read(COUNTS, column).y,
        read(COUNTS, {"x": column}, "x").y,
        read(NORMAL, Y, None, column).case_weights,
        read_covariates(COUNTS, column, {}, "y").y,
        read_responses(COUNTS, column, "y"),
        read_responses(COUNTS, [column, column], "y")[1],
        as_numbers(column, "y"),
    ):
        assert_array_equal(found, expected)


@with_and_without_gaps
@pytest.mark.parametrize("kind", DATES)
def test_dates_are_the_same_everywhere(kind, gaps):
    column = DATES[kind](VALUES, gaps)
    dataset = assert_read_as(column, np.where(gaps, np.nan, VALUES), curve(bandwidth="4 weeks"))
    assert getattr(dataset.codings["x"], "zone", None) == (ZONE if "zoned" in kind else None)
    for data in containers(column):  # midnight in UTC is still the day before in Edmonton
        days = read(curve("x.dayofyear"), data, "y").columns["x.dayofyear"]
        assert_array_equal(days, np.where(gaps, np.nan, VALUES + ("zoned" not in kind)))


@with_and_without_gaps
@pytest.mark.parametrize("kind", LABELS)
def test_labels_are_the_same_everywhere(kind, gaps):
    dataset = assert_read_as(LABELS[kind](VALUES, gaps), np.where(gaps, np.nan, np.cumsum(~gaps) - 1), LINE)
    assert dataset.codings["x"] == Levels(tuple(f"level {value:g}" for value in VALUES[~gaps]))


@pytest.mark.parametrize("kind", [*NUMBERS, *DATES])
def test_grids_are_the_same_everywhere(kind):
    make = (NUMBERS | DATES)[kind]
    dataset = read(curve(), {"x": make(VALUES, NONE_MISSING), "y": Y}, "y")
    assert_array_equal(dataset.grid_points("x", sm.Local("x", grid=make(VALUES, NONE_MISSING)).grid), VALUES)
    for wrong in (make(VALUES, ONE_MISSING), make(VALUES[::-1], NONE_MISSING)):
        with pytest.raises(sm.ModelError, match="increasing"):
            dataset.grid_points("x", sm.Local("x", grid=wrong).grid)


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(0, 30_000), st.booleans()), min_size=3, max_size=30))
def test_any_values_with_any_gaps_are_read_alike(rows):
    values, gaps = (np.array(part) for part in zip((1, False), *rows))
    for kind, make in (NUMBERS | DATES).items():
        if kind != "360-day dates":
            dataset = read(curve(), {"x": make(values, gaps), "y": values}, "y")
            assert_array_equal(dataset.columns["x"], np.where(gaps, np.nan, values), kind)


def test_many_series_keep_their_shape_and_gaps():
    expected = np.where(ONE_MISSING, np.nan, VALUES).reshape(2, 3)
    grid = masked("i4")(VALUES, ONE_MISSING).reshape(2, 3)
    frame = pd.DataFrame(expected).convert_dtypes()
    spans = (24 * expected).astype("m8[h]")
    for values in (
        grid,
        list(grid),
        grid.tolist(),
        netcdf_variable(grid),
        spans,
        frame,
        pa.table(frame.add_prefix("c")),
    ):
        assert_array_equal(read_responses(COUNTS, values, "y"), expected)
    assert np.shares_memory(read_responses(COUNTS, expected, "y"), expected)
    with pytest.raises(sm.DataError, match="pad short series"):
        read_responses(COUNTS, [[1, 2], [3]], "y")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_counts_rebuilt_from_proportions_are_whole(dtype):
    trials = np.arange(15, 400)
    rebuilt = (15 / trials).astype(dtype) * trials
    assert (rebuilt != 15).any()
    data = {"x": rebuilt, "y": rebuilt}
    for dataset in (read(TRIALS, data, "y"), read_covariates(TRIALS, data, None, "y")):
        assert_array_equal([dataset.y, dataset.columns["x"], read_responses(TRIALS, rebuilt, "y")], 15)
        assert_array_equal(points_at(TRIALS, dataset, data).dataset.columns["x"], 15)
    assert_array_equal(read(NORMAL, rebuilt).y, rebuilt)
    for wrong in (14.999, 5_000_000.5):
        with pytest.raises(sm.DataError, match="whole numbers"):
            read(COUNTS, [1, wrong])


@pytest.mark.parametrize("labels", [["2009-10", "2010-11", "2011-12"], ["1999-00", "2000-01"], ["2001-05", "2006-10"]])
def test_ranges_of_years_are_not_months(labels):
    data = {"x": np.resize(labels, 6), "y": Y}
    assert read(LINE, data, "y").codings["x"] == Levels(tuple(labels))
    with pytest.raises(sm.DataError, match="range of years"):
        read(curve(), data, "y")


def test_months_are_dates_and_stray_text_is_not_a_level():
    assert read(LINE, {"x": ["2009-10", "2009-11", "2009-12"] * 2, "y": Y}, "y").codings["x"] == Dates()
    for entries in (["1", "2", "3+"], ["1.5", "n/a", "n/a"]):
        with pytest.raises(sm.DataError, match=r"na_values=.*astype\('category'\)"):
            read(LINE, {"x": entries * 2, "y": Y}, "y")


def test_a_fixed_offset_is_kept():
    text = [f"2020-01-0{k}T00:00:00+05:30" for k in range(1, 7)]
    for column in (text, pd.to_datetime(text), pa.array(pd.to_datetime(text))):
        dataset = read(curve(), {"x": column, "y": Y}, "y")
        assert [time.isoformat() for time in dataset.codings["x"].decode(dataset.columns["x"])] == text
        assert read_covariates(curve(), ["2020-01-01"], dataset.codings).columns["x"] == dataset.columns["x"][0]


def test_a_model_calendar_reads_its_own_dates():
    dataset = read(curve(), {"x": DATES["360-day dates"](VALUES, NONE_MISSING), "y": Y}, "y")
    for point in ("1970-02-30", cftime.Datetime360Day(1970, 2, 30)):
        assert points_at(curve(), dataset, point).dataset.columns["x"] == 59
        assert dataset.grid_points("x", sm.Local("x", grid=[point]).grid) == 59
    assert points_at(curve(), dataset, np.datetime64("1970-03-01")).dataset.columns["x"] == 60
    noleap = cftime.DatetimeNoLeap(1970, 3, 1)
    for point, message in (("01/06/2001", "ambiguous"), ("2001-01-31", "no such day"), (noleap, "another calendar")):
        with pytest.raises(sm.DataError, match=message):
            points_at(curve(), dataset, [point])
    with pytest.raises(sm.DataError, match="'noleap' calendar"):
        read_covariates(curve(), [noleap], {"x": Dates()})


def test_parts_of_dates_match_xarray():
    for calendar in ("standard", "360_day"):
        time = xr.date_range("2099-11-29", periods=500, freq="31h", calendar=calendar)
        data = xr.Dataset({"y": ("time", np.arange(500.0))}, {"time": time})
        for part in ("year", "month", "day", "hour", "dayofyear", "dayofweek", "quarter", "season"):
            name = f"time.{part}"
            expected = np.ceil(data["time.month"] / 3) if part == "quarter" else data[name]
            dataset = read(sm.Mixture([sm.Gaussian(sm.Linear(name))]), data)
            assert_array_equal(dataset.codings[name].decode(dataset.columns[name]), expected)
        assert_array_equal(dataset.cluster_codes("time.year"), data["time.year"] - 2099)
    with pytest.raises(sm.DataError, match="Did you mean 'dayofyear'"):
        read(curve("time.dayofyaer"), data, "y")


@pytest.mark.parametrize(
    ("span", "days"), [("4 weeks", 28), ("1 year", 365.25), ("3 months", 91.3125), (np.timedelta64(2, "Y"), 730.5)]
)
def test_a_time_span_needs_a_calendar(span, days):
    assert sm.Local("x", bandwidth=span, period=span) == sm.Local("x", bandwidth=days, period=days)
    assert_array_equal(read(curve(bandwidth=span), {"x": VALUES.astype("m8[D]"), "y": Y}, "y").columns["x"], VALUES)
    for model in (curve(bandwidth=span), curve(period=span)):
        with pytest.raises(sm.DataError, match="no calendar"):
            read(pickle.loads(pickle.dumps(model)), {"x": 2000 + VALUES, "y": Y}, "y")
    with pytest.warns(sm.FitWarning, match="taken as days"):
        read(curve("day_of_year", bandwidth=span), {"day_of_year": VALUES, "y": Y}, "y")


def test_one_row_in_any_form_is_one_row():
    model = sm.Mixture([sm.Gaussian(sm.Linear("x", "group", "when"))])
    frame = pd.DataFrame({"x": VALUES, "group": list("ababab"), "when": list(map(zoned, range(6))), "y": Y})
    dataset = read(model, frame, "y")
    for row in (frame.iloc[1], frame.iloc[1].to_dict(), list(frame.itertuples())[1], frame.to_dict("records")[1:2]):
        for found in (read_covariates(model, row, dataset.codings, "y"), points_at(model, dataset, row).dataset):
            assert {name: list(column) for name, column in found.columns.items()} == {
                "x": [2],
                "group": [1],
                "when": [1],
            }
        assert len(read_covariates(NORMAL, row, {})) == 1
    repeated = points_at(model, dataset, {"x": VALUES, "group": "b", "when": zoned(1)})
    assert_array_equal(repeated.dataset.columns["group"], np.ones(6))
    with pytest.raises(sm.DataError, match=r"iloc\[\[0\]\] keeps it"):
        read_covariates(curve("when"), frame.set_index("when").iloc[0], dataset.codings)


def test_shares_are_not_frequencies():
    y = np.arange(208.0)
    for shares in (np.full(208, 1 / 208), y / y.sum(), np.full(208, 0.0048)):
        with pytest.raises(sm.DataError, match=r"frequencies.*add up to one row"):
            read(NORMAL, y, None, shares)
    with pytest.raises(sm.DataError, match="add up to 4 rows"):
        read(NORMAL, y, None, np.full(208, 1 / 52))
    assert read(NORMAL, Y, None, np.full(6, 0.5)).weights.sum() == 3


def test_many_levels_are_read_without_their_design():
    rows = 200_000
    data = pd.DataFrame({"x": np.resize([f"site {k}" for k in range(400)], rows), "y": 1.0})
    tracemalloc.start()
    dataset, peak = read(LINE, data, "y"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(dataset.terms(["x"])) == 399
    assert peak < 200 * rows


@pytest.mark.slow
def test_pandas_and_numpy_do_not_import_narwhals():
    code = (
        "import sys, pandas as pd, semimix_jax as sm; from semimix_jax.reading.tables import read;"
        "model = sm.Mixture([sm.Gaussian()]); read(model, pd.DataFrame({'y': [1, 2]})); read(model, [1, 2]);"
        "assert 'narwhals' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_fit_answers_for_a_row_and_pickles_no_other_column():
    frame = pd.DataFrame(rain_data() | {"site": np.resize(["secret-a", "secret-b"], ROWS)})
    fit = fit_case("rain", frame.set_index(pd.Index(["secret-index"] * ROWS)))
    assert_allclose(fit.predict(frame.iloc[3]), fitted("rain").predict()[3:4])
    assert_array_equal(fit._estimate.job.dataset.cluster_codes("site"), np.arange(ROWS) % 2)
    assert b"secret" not in pickle.dumps(fit)
    with pytest.raises(sm.DataError, match="Pass its values"):
        pickle.loads(pickle.dumps(fit)).stderr(cluster="site")
    assert fit.probability(3 - 4e-16, 0.5).equals(fit.probability(3, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shown"), [("upper", "upper_"), ("estimate", "estimate_"), ("index", "index")])
def test_a_covariate_may_be_named_like_a_result(name, shown):
    data = rain_data()
    fit = sm.fit(rain_model(covariate=name), {name: data["x"], "y": data["y"]}, "y")
    pd.testing.assert_frame_equal(fit.curve("wet.prob"), fitted("rain").curve("wet.prob").rename(columns={"x": shown}))


def test_a_grid_with_the_thirtieth_of_february_is_saved(tmp_path):
    dates = cftime.num2date(360 * rain_data()["x"], "days since 2001-01-01", "360_day")
    grid = cftime.num2date(np.arange(25) * 15 - 1, "days since 2001-01-01", "360_day")
    model = rain_model("5 weeks").map_forms(lambda f: replace(f, grid=grid) if isinstance(f, sm.Local) else f)
    sm.fit(model, rain_data() | {"x": dates}, "y").save(tmp_path / "fit")
    assert str(sm.load(tmp_path / "fit").grids["wet.prob"][4]) == "2001-02-30 00:00:00"


def test_bfloat16_is_read_as_numbers():
    assert_array_equal(read(COUNTS, jnp.asarray(VALUES, "bfloat16")).y, VALUES)


@pytest.mark.slow
def test_a_lazy_frame_is_run_once_and_shows_no_warning():
    runs = []
    frame = pl.DataFrame({"x": VALUES, "y": Y}).cast(pl.Int128)
    lazy = frame.lazy().map_batches(lambda rows: runs.append(1) or rows)
    fit, fits = sm.fit(LINE, frame, "y"), sm.fit_many(LINE, frame, "y")
    for call in (
        lambda data: sm.fit(LINE, data, "y").predict(),
        lambda data: sm.fit_many(LINE, data, "y").predict(),
        lambda data: sm.select([LINE, LINE], data, "y").table["bic"],
        lambda data: sm.simulate(LINE, fit.params, data),
        lambda data: fit.curve("c0.mean", at=data, kind="observed"),
        fit.predict,
        fit.log_prob,
        fits.predict,
    ):
        runs.clear()
        with warnings.catch_warnings(action="error"):
            assert_array_equal(call(lazy), call(frame))
        assert len(runs) == 1


@pytest.mark.slow
def test_columns_named_by_integers_are_fitted_and_scored(tmp_path):
    frame = pd.DataFrame({0: Y, 1: VALUES, 2: [1, 1, 2, 2, 3, 3]})
    named = frame.set_axis(["y", "w", "c"], axis=1)
    for fit, expected in (
        (sm.fit(NORMAL, frame[[0]]), sm.fit(NORMAL, Y)),
        (sm.fit(NORMAL, frame, frame[0]), sm.fit(NORMAL, Y)),
        (sm.fit(NORMAL, frame, case_weights=1, cluster=2), sm.fit(NORMAL, named, case_weights="w", cluster="c")),
    ):
        fit.save(tmp_path / "fit")
        for copy in (fit, sm.load(tmp_path / "fit")):
            for score in ("log_prob", "predict_proba", "residuals", "cdf"):
                assert_allclose(getattr(copy, score)(frame), getattr(expected, score)(named))
    assert_array_equal(fit.program.problem.rows.frequency[:6], VALUES)
    assert_array_equal(read(NORMAL, frame, np.int64(0), cluster=2).clusters, [0, 0, 1, 1, 2, 2])
    fits = sm.fit_many(NORMAL, frame, 0, case_weights=1, cluster=2)
    assert_allclose(fits.cdf(frame), expected.cdf(named))
