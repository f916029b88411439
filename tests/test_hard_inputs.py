"""Inputs that break mixture and smoothing software, each with its right outcome."""

import cftime
import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import maximise
from scipy import stats
from zoo import (
    CLASSES,
    GAUSSIANS,
    ROWS,
    ZOO,
    assert_close,
    curves_data,
    curves_model,
    fit_case,
    fitted,
    local,
    quietly,
    rain_data,
    rain_model,
)

import semimix_jax as sm


def test_overlapping_gaussians_reach_the_best_likelihood():
    y = np.random.default_rng(0).standard_normal(4000) + np.repeat([0, 1.5], [3000, 1000])
    _, best = maximise(
        lambda v: np.log(v[0] * stats.norm.pdf(y, v[1], v[2]) + (1 - v[0]) * stats.norm.pdf(y, v[3], v[4])).sum(),
        [0.75, 0, 1, 1.5, 1],
        [(0.01, 0.99), (-2, 2), (0.3, 2), (0, 4), (0.3, 2)],
    )
    assert sm.fit(GAUSSIANS, y).log_likelihood > best - 0.01


def test_everything_reported_belongs_to_one_start():
    y = np.random.default_rng(0).random(300)
    fit = sm.fit(sm.Mixture([sm.Gaussian()] * 3), y, restarts=30)
    p = fit.params
    joint = np.stack([p[f"c{c}.weight"] * stats.norm.pdf(y, p[f"c{c}.mean"], p[f"c{c}.sd"]) for c in range(3)], axis=1)
    assert fit.log_likelihood == pytest.approx(np.log(joint.sum(axis=1)).sum())
    np.testing.assert_allclose(fit.predict_proba(y), joint / joint.sum(axis=1, keepdims=True), atol=1e-10)
    assert p["c0.mean"] < p["c1.mean"] < p["c2.mean"]


def test_ties_and_outliers_do_not_collapse_a_fit_silently():
    y = np.concatenate([np.ones(7), 1 + 0.05 * np.random.default_rng(0).standard_normal(21), [3.0, 5.0]])
    fit = quietly(sm.fit, GAUSSIANS, y)
    assert min(fit.params["c0.sd"], fit.params["c1.sd"]) > 0.01
    collapsed = quietly(sm.fit, GAUSSIANS, np.concatenate([np.ones(15), y[7:22] + 1]))
    assert np.isfinite(collapsed.log_likelihood)
    assert collapsed.warnings
    assert any("variance floor" in doubt for doubt in quietly(sm.fit, GAUSSIANS, np.ones(30)).warnings)


def test_fifty_seeds_give_one_optimum_and_a_seed_the_same_bits():
    random = np.random.default_rng(0)
    y = random.standard_normal(250) * np.where(random.random(250) < 0.3, 0.028, 0.012)
    fits = [sm.fit(GAUSSIANS, y, seed=seed).params for seed in range(50)]
    for params in fits:
        assert_close(params, fits[0], 1e-5)
    assert sm.fit(GAUSSIANS, y, seed=3).params == fits[3]


def test_a_mass_is_never_added_to_a_density():
    y = np.concatenate([np.zeros(30), np.random.default_rng(0).standard_normal(70)])
    fit = sm.fit(sm.Mixture([sm.Zero(), sm.Gaussian()]), y)
    assert fit.params["c0.weight"] == pytest.approx(0.3, abs=1e-15)
    assert fit.log_likelihood == pytest.approx(
        30 * np.log(0.3) + np.log(0.7 * stats.norm.pdf(y[30:], y[30:].mean(), y[30:].std())).sum()
    )


@pytest.mark.parametrize(
    ("change", "key", "edge"),
    [
        (lambda x, y: np.maximum(y, 1), "dry.weight", 0),
        (lambda x, y: 0 * y, "wet.weight", 0),
        (lambda x, y: np.where(x < 0.6, 7, y), "wet.prob", 1),
    ],
)
def test_boundary_estimates_are_named(change, key, edge):
    data = rain_data()
    fit = quietly(sm.fit, rain_model(0.05), data | {"y": change(data["x"], data["y"])}, "y")
    assert fit.params[key][0] == pytest.approx(edge, abs=1e-9)
    assert any(f"{key} is on its boundary of {edge}" in doubt for doubt in fit.warnings)
    if key == "wet.weight":
        with pytest.warns(sm.FitWarning, match=r"wet\.prob, so their standard errors are NaN"):
            errors = fit.stderr()
        del errors["wet.prob"]
    else:
        errors = fit.stderr()
    assert all(np.isfinite(values).all() for values in errors.values())
    curve = quietly(fit.curve, key)
    assert 0.01 < curve["upper"][0] - curve["lower"][0] < 0.5
    assert "boundary" in fit.summary()


@pytest.mark.parametrize("value", [8, -1, 2.5, np.inf])
def test_impossible_counts_name_column_row_and_value(value):
    data = rain_data()
    data["y"] = np.where(np.arange(ROWS) == 17, value, data["y"])
    with pytest.raises(sm.DataError, match=f"'y' holds {value} in row 17"):
        fit_case("rain", data)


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
    dates = np.datetime64("2001-01-01") + days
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


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_estimates_and_bandwidths_follow_the_units(factor):
    data = curves_data()
    plain = sm.fit(curves_model("cv"), data, "y")
    scaled = sm.fit(curves_model("cv"), {"x": data["x"] / factor, "y": data["y"] * factor}, "y")
    assert scaled.bandwidths["x"] * factor == pytest.approx(plain.bandwidths["x"])
    assert_close({k: v / (1 if "weight" in k else factor) for k, v in scaled.params.items()}, plain.params)


@pytest.mark.parametrize("name", ["rain", "curves"])
def test_a_gap_gives_nan_there_and_disturbs_nothing_else(name):
    data = ZOO[name].draw()
    data["x"] = np.where(data["x"] > 0.5, data["x"] + 2, data["x"])
    with pytest.warns(sm.FitWarning, match="empty windows"):
        fit = sm.fit(rain_model() if name == "rain" else curves_model(0.1), data, "y")
    key = list(fit.params)[-1]
    in_gap = np.abs(fit.grids[key] - 1.5) < 0.55
    for values in (fit.params[key], fit.stderr()[key], fit.curve(key)["upper"]):
        assert np.isnan(values[in_gap]).all()
        assert np.isfinite(values[np.abs(fit.grids[key] - 1.5) > 0.8]).all()
    assert np.isfinite(fit.log_likelihood)
    with pytest.warns(sm.FitWarning, match="so it is NaN"):
        assert list(fit.estimate(lambda p: p[key][::12])["estimate"].isna()) == [False, True, False]


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (rain_model(), {"x": np.ones(9), "y": np.arange(9) % 7}, "'x' is constant"),
        (rain_model(), {"x": [], "y": []}, "no rows"),
        (GAUSSIANS, {"y": [1.0, 2.0, 3.0]}, r"fewer rows \(3\) than parameters \(5\)"),
        (
            sm.Mixture([sm.Gaussian(sm.Linear("a", "b"))]),
            {"a": np.arange(9), "b": 1 - 2 * np.arange(9), "y": np.ones(9)},
            "collinear",
        ),
        (rain_model(), {"x": [1, 2, 3], "y": [1, 2]}, "3 rows where 2"),
        (rain_model(), {"x": [1, np.inf], "y": [1, 2]}, "'x' holds inf in row 1"),
        (sm.Mixture([sm.Zero(), sm.Binomial("n")]), {"n": np.ones(9), "y": np.arange(9) % 2}, "not identifiable"),
        (sm.Mixture([sm.Gaussian(sm.Mixing(0, 1, 10_000), 1.0)]), {"y": np.zeros(60_000)}, "the limit is"),
    ],
)
def test_unusable_data_fail_before_anything_compiles(model, data, message):
    with pytest.raises((sm.DataError, sm.ModelError), match=message):
        sm.fit(model, data, "y")


@pytest.mark.parametrize("name", CLASSES)
def test_each_row_is_predicted_as_if_alone(name):
    fit, data = fitted(name), ZOO[name].draw()
    for count in (1, 7, 200):
        np.testing.assert_allclose(
            fit.log_prob({key: column[:count] for key, column in data.items()}), fit.log_prob()[:count]
        )
    assert fit.log_prob().sum() == pytest.approx(fit.log_likelihood)


def test_rows_outside_the_range_get_the_end_value_and_a_warning():
    fit = fitted("rain")
    with pytest.warns(sm.FitWarning, match=r"2 row\(s\) lie outside"):
        found = fit.predict({"x": [-5, 5]})
    np.testing.assert_allclose(found, (7 * fit.params["wet.weight"] * fit.params["wet.prob"])[[0, -1]])


def test_a_flat_curve_reports_the_edge_of_the_search():
    with pytest.warns(sm.FitWarning, match="upper edge of its search"):
        sm.fit(rain_model("cv"), {"x": np.arange(ROWS), "y": np.resize([0, 3, 5, 0, 4, 2, 4], ROWS)}, "y")


def test_names_are_shown_as_typed(tmp_path):
    names = ["<b>x</b>", "$x_$"]
    fit = sm.fit(sm.Mixture(dict(zip(names, [sm.Zero(), sm.Binomial(7, local())])), local()), rain_data(), "y")
    html, figure = fit.summary()._repr_html_(), fit.plot()
    figure.savefig(tmp_path / "names.png")
    assert "&lt;b&gt;x&lt;/b&gt;" in html
    assert "<b>" not in html
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == names


def test_an_impossible_count_in_a_dropped_row_is_harmless():
    data = {key: np.append(column, value) for (key, column), value in zip(rain_data().items(), (np.nan, np.inf))}
    assert_close(quietly(fit_case, "rain", data).params, fitted("rain").params)


def test_a_response_given_as_values_is_not_confused_with_a_column_named_y():
    frame = pd.DataFrame({"height": ZOO["gaussians"].draw()["y"], "y": 100.0})
    fit = sm.fit(GAUSSIANS, frame, frame["height"])
    assert fit.log_prob(frame).sum() == pytest.approx(fit.log_likelihood)


def test_the_unobserved_part_of_a_cycle_warns():
    with pytest.warns(sm.FitWarning, match="outside the fitted range"):
        sm.fit(rain_model(period=3.0), rain_data(), "y").curve("wet.prob", [0.5, 2])


def test_masses_are_not_ranked_against_densities():
    with pytest.raises(sm.ModelError, match="probabilities where another gives densities"):
        sm.select([sm.Mixture([sm.Gaussian()]), sm.Mixture([sm.Zero(), sm.Gaussian()])], np.arange(9.0))
