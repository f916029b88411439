"""Tests of `reading/tables.py`."""

import cftime
import numpy as np
import pandas as pd
import polars as pl
import pytest
from zoo import (
    CLASSES,
    GAUSSIANS,
    ROWS,
    ZOO,
    assert_close,
    fit_case,
    fitted,
    quietly,
    rain_data,
    rain_model,
)

import semimix_jax as sm


@pytest.mark.parametrize("value", [8, -1, 2.5, np.inf])
def test_impossible_counts_name_column_row_and_value(value):
    data = rain_data()
    data["y"] = np.where(np.arange(ROWS) == 17, value, data["y"])
    with pytest.raises(sm.DataError, match=f"'y' holds {value} in row 17"):
        fit_case("rain", data)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CLASSES, "recursion"])
def test_case_weights_are_repeated_rows(name):
    case, counts = ZOO[name], np.resize([1, 2, 1, 1, 1, 1, 3, *[1] * 33], ROWS)
    data, options = case.draw(), {"method": case.options.get("method", "auto")}
    weighted = sm.fit(case.model, data, "y", case_weights=counts, **options)
    repeated = sm.fit(case.model, {key: np.repeat(column, counts) for key, column in data.items()}, "y", **options)
    assert_close(weighted.params, repeated.params, 1e-5)
    assert weighted.bic == pytest.approx(repeated.bic)
    if name in ("rain", "curves", "lines", "symmetric"):
        assert_close(weighted.stderr(), repeated.stderr(), 1e-5)


def test_every_container_gives_the_same_fit():
    data = rain_data()
    x, y = data["x"], data["y"]
    shuffled = pd.Series(y, index=np.random.default_rng(0).permutation(ROWS))
    columns = [
        list(y),
        y[:, None],
        shuffled,
        pd.array(y, "Int64"),
        pl.Series(y),
        [f" {v}" for v in y],
        y.astype(np.uint8),
    ]
    for table in [*({"x": pd.Series(x), "y": column} for column in columns), pd.DataFrame(data), pl.DataFrame(data)]:
        assert_close(fit_case("rain", table).params, fitted("rain").params, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSES)
def test_missing_rows_are_dropped_counted_and_stay_aligned(name):
    data = ZOO[name].draw()
    spoiled = {key: np.insert(column.astype(float), [5, 5], 1.0) for key, column in data.items()}
    spoiled["y"][5] = spoiled[next(iter(data))][6] = np.nan
    with pytest.warns(sm.FitWarning, match="2 of 402 rows were dropped") as caught:
        fit = fit_case(name, spoiled)
    assert len(caught) == 1
    assert_close(fit.params, fitted(name).params)
    assert "2 dropped" in fit.summary()
    log_prob = fit.log_prob()
    assert np.isnan(log_prob[5:7]).all()
    np.testing.assert_allclose(np.delete(log_prob, [5, 6]), fitted(name).log_prob(), atol=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"), [("1,5", "decimal comma"), ("n/a", "missing value"), ("01/02/2024", "date")]
)
@pytest.mark.parametrize("name", ["rain", "lines"])
def test_stray_text_is_shown_with_its_likely_cause(name, text, cause):
    data = ZOO[name].draw()
    with pytest.raises(sm.DataError, match=f"'x' holds the text '{text}' in row 0.*{cause}"):
        fit_case(name, data | {"x": [text, *map(str, data["x"][1:])]})


def test_a_misspelt_column_suggests_the_nearest():
    with pytest.raises(sm.DataError, match=r"no column 'Rain_day'\. Did you mean 'rain_days'"):
        sm.fit(GAUSSIANS, {"rain_days": [1.0], "week": [1]}, "Rain_day")


def test_dates_of_every_kind_give_the_curves_of_days():
    y, days = rain_data()["y"], np.arange(ROWS) * 7
    expected = sm.fit(rain_model(280), {"x": days, "y": y}, "y")
    dates = np.datetime64("2001-01-01") + days.astype("timedelta64[D]")
    zoned = pd.Series(dates).dt.tz_localize("UTC").dt.tz_convert("America/Edmonton")
    model_dates = cftime.num2date(days, "days since 2001-01-01", "noleap")
    for column in (
        dates,
        dates.astype("datetime64[ns]"),
        list(dates.astype(str)),
        dates.tolist(),
        zoned,
        pl.Series(dates),
        model_dates,
    ):
        fit = sm.fit(rain_model("280 days"), {"x": column, "y": y}, "y")
        assert_close(fit.params, expected.params)
        assert str(fit.grids["wet.prob"][-1])[:7] == str(fit.curve("wet.prob")["x"].iloc[-1])[:7] == "2008-08"
        assert fit.predict({"x": column[:3]}) == pytest.approx(expected.predict(days[:3]))
    assert 2000 < fit.plot("curves").axes[0].get_xlim()[0] < 2002


def test_an_impossible_count_in_a_dropped_row_is_harmless():
    data = {key: np.append(column, value) for (key, column), value in zip(rain_data().items(), (np.nan, np.inf))}
    assert_close(quietly(fit_case, "rain", data).params, fitted("rain").params)


def test_a_response_given_as_values_is_not_confused_with_a_column_named_y():
    frame = pd.DataFrame({"height": ZOO["gaussians"].draw()["y"], "y": 100.0})
    fit = sm.fit(GAUSSIANS, frame, frame["height"])
    assert fit.log_prob(frame).sum() == pytest.approx(fit.log_likelihood)
