"""Tests of `infer/support.py`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as statsmodels
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import gaussian_kernel
from zoo import (
    ROWS,
    assert_close,
    local,
    quietly,
    rain_data,
    rain_model,
    robust_data,
)

import semimix_jax as sm

BY_SITE = sm.Mixture([sm.Poisson(sm.Linear("site"))])


def warned(match, function, *args, **kwargs):
    """The result, once exactly one warning has been given, which matches."""
    with pytest.warns(sm.FitWarning, match=match) as caught:
        result = function(*args, **kwargs)
    assert len(caught) == 1
    return result


def sites(count=6):
    random = np.random.default_rng(0)
    site = np.array(list("abcdefghijklmnopqrst"))[np.arange(280) % count]
    return pd.DataFrame({"site": site, "x": random.random(280), "y": random.poisson(3, 280)})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sandwich", "jackknife"])
def test_a_predictor_confined_to_its_clusters_has_no_error_at_any_entry_point(kind):
    fit, cause = sm.fit(BY_SITE, sites(), "y", cluster="site"), "6 clusters, and 'site' does not vary within them"
    row = warned(cause, fit.estimate, lambda p: p["c0.rate"][1], kind=kind).iloc[0]
    assert (row["stderr"], row["lower"], row["upper"], row["p_value"]) == (np.inf, -np.inf, np.inf, 1)
    for stderr in (
        warned(cause, fit.stderr, kind)["c0.rate"],
        np.diag(warned(cause, fit.covariance, kind)),
        warned(cause, fit.summary, kind=kind).table["stderr"],
        warned(cause, fit.curve, "c0.rate", kind=kind)["stderr"],
        warned(cause, fit.mean, kind=kind)["stderr"],
        warned(cause, fit.probability, 0, kind=kind)["stderr"],
    ):
        assert np.isinf(stderr).all()
    totals = sites().groupby("site")["y"].sum().to_numpy()
    np.testing.assert_allclose(
        fit.stderr(kind, cluster=False)["c0.rate"][1:], np.sqrt(1 / totals[0] + 1 / totals[1:]), 0.2
    )


@pytest.mark.slow
def test_a_slope_within_the_clusters_keeps_its_error():
    fit = sm.fit(sm.Mixture([sm.Poisson(sm.Linear("x", "site"))]), sites(), "y", cluster="site")
    row = fit.estimate(lambda p: p["c0.rate"][1]).iloc[0]
    assert row["stderr"] == pytest.approx((280 * 3 / 12) ** -0.5, rel=0.6)


@pytest.mark.slow
@pytest.mark.parametrize(("treated", "outcome"), [(1, "infinite"), (2, "wide"), (10, "sound")])
def test_a_contrast_needs_several_clusters_on_each_side(treated, outcome):
    data = sites(20)
    data["x"] = 1.0 * data["site"].isin(list("abcdefghij")[:treated])
    fit = sm.fit(sm.Mixture([sm.Poisson(sm.Linear("x"))]), data, "y", cluster="site")
    own = fit.stderr("observed", cluster=False)["c0.rate"][1]
    if outcome == "sound":
        row = fit.estimate(lambda p: p["c0.rate"][1]).iloc[0]
        assert row["upper"] - row["lower"] < 8 * own
    else:
        row = warned("20 clusters, and 'x' does not vary", fit.estimate, lambda p: p["c0.rate"][1]).iloc[0]
        assert np.isinf(row["stderr"]) == (outcome == "infinite")
        assert row["upper"] - row["lower"] > 12 * own


@pytest.mark.slow
def test_a_batch_gives_no_error_where_its_members_give_none():
    data = sites()
    fits = sm.fit_many(BY_SITE, data, np.stack([data["y"], data["y"][::-1]]), cluster="site")
    found = warned("2 of 2 series", fits.estimate, lambda p: p["c0.rate"][1])
    assert np.isinf(found["stderr"]).all()
    assert (found["q_value"] == 1).all()
    assert np.isinf(warned("2 of 2 series", fits.stderr)["c0.rate"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1])
def test_a_batch_agrees_with_its_member_about_a_lone_row(degree):
    data = robust_data(rows=60)
    data["x"][0] = 1.45
    model = sm.Mixture([sm.Gaussian(local(0.1, degree=degree))])
    expected = warned("single row", sm.fit(model, data, "y").curve, "c0.mean")
    found = warned("1 of 1 series", sm.fit_many(model, data, data["y"][None]).curve, "c0.mean")
    assert 0 < np.isinf(expected["stderr"]).sum() < 10
    for column in ("stderr", "lower", "upper"):
        np.testing.assert_allclose(found[column][0], expected[column], rtol=1e-4)


@pytest.mark.slow
@settings(max_examples=6)
@given(seed=st.integers(0, 1000), clusters=st.sampled_from([3, 7, 30]))
def test_the_effective_cases_of_a_line_follow_from_its_hat_matrix(seed, clusters):
    random = np.random.default_rng(seed)
    data = {"x": random.lognormal(size=30), "sd": random.uniform(0.5, 2, 30), "y": random.standard_normal(30)}
    labels = np.arange(30) % clusters
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Linear("x"), "sd")]), data, "y")
    effects = np.linalg.pinv(design := np.column_stack([np.ones(30), data["x"]]) / data["sd"][:, None])
    lost = np.diag(effects @ (design @ effects * (labels[:, None] == labels)) @ effects.T)
    support = fit._errors("sandwich", labels if clusters < 30 else None)[1]
    np.testing.assert_allclose(support.cases, np.sum(effects**2, axis=1) / lost, rtol=1e-6)
    np.testing.assert_allclose(support.expected_stderr, np.linalg.norm(effects, axis=1), rtol=1e-6)


def test_the_effective_cases_of_a_curve_follow_from_its_kernel():
    data = robust_data(rows=60)
    fit = sm.fit(sm.Mixture([sm.Gaussian(local(0.04), 1.0)]), data, "y")
    shares = (kernel := gaussian_kernel(data["x"], fit.grids["c0.mean"], 0.04)) / kernel.sum(axis=0)
    for cluster in (None, np.arange(60)):
        cases = fit._errors("sandwich", cluster)[1].cases
        np.testing.assert_allclose(cases, np.sum(shares**2, axis=0) / np.sum(shares**3, axis=0), rtol=1e-6)


@pytest.mark.slow
def test_a_curve_through_an_isolated_row_has_no_limits():
    random = np.random.default_rng(1)
    x, is_first, noise = random.lognormal(3, 0.9, 800), random.random(800) < 0.5, random.standard_normal(800)
    data = {"x": x, "y": np.where(is_first, 2 * np.log(x) + 0.7 * noise, 6 + 2.5 * np.log(x) + 0.9 * noise)}
    remedy = "'x' is skewed: smooth along its logarithm"
    fit = warned(remedy, sm.fit, sm.Mixture([sm.Gaussian(sm.Local("x", degree=1))] * 2), data, "y")
    curve = warned(remedy, fit.curve, "c0.mean").dropna()
    is_isolated = np.sum(np.abs(curve["x"].to_numpy()[:, None] - x) < 2 * fit.bandwidths["x"], axis=1) <= 2
    assert is_isolated.sum() > 10
    assert ((curve["upper"] - curve["lower"])[is_isolated] > 5).all()
    assert np.isfinite(fit.curve("c0.mean", [10, 20, 40])).all(axis=None)
    assert "grid points rest on a single row" in warned(remedy, fit.summary).replace("\n  ", " ")
    assert np.isfinite(fit.plot().axes[0].get_ylim()).all()


def near_twins(noise):
    random = np.random.default_rng(0)
    a = random.random(280)
    b = a + noise * random.standard_normal(280)
    return {"a": a, "b": b, "y": np.sin(2 * np.pi * a) + 2 * (b - 0.5) ** 2 + 0.3 * random.standard_normal(280)}


@pytest.mark.slow
@pytest.mark.parametrize("other", [local(0.1, "b"), sm.Linear("b")])
def test_terms_that_are_hard_to_tell_apart_warn(other):
    model, cause = sm.Mixture([sm.Gaussian(local(0.04, "a") + other)]), "hard to tell apart"
    fit = warned(cause, sm.fit, model, near_twins(0.02), "y")
    warned(cause, fit.curve, "c0.mean", term="a")
    warned(cause, fit.estimate, lambda p: p["c0.mean[a]"][5])
    assert fit.summary().count(cause) == 1
    assert np.isfinite(fit.mean()).all(axis=None)  # their sum needs no warning
    assert not sm.fit(model, near_twins(0.5) | {"b": np.random.default_rng(1).random(280)}, "y").warnings


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_all_or_none_rows_put_the_concentration_at_its_lower_limit(dtype):
    y = 10 * (np.arange(ROWS) % 5 < 2)
    fit = warned("concentration is at its lower limit", sm.fit, sm.Mixture([sm.BetaBinomial(10)]), y, dtype=dtype)
    assert np.isinf(fit.stderr()["c0.concentration"])
    assert fit.mean(1)["stderr"][0] == pytest.approx(y.std() / ROWS**0.5, rel=0.01)
    assert warned("lower limit", fit.estimate, lambda p: p["c0.concentration"])["p_value"][0] == 1


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_hurdle_whose_concentration_runs_to_zero_warns_or_has_sound_limits_for_its_mean(dtype):
    model, at_limit = sm.Mixture([sm.Zero(), sm.Positive(sm.NegativeBinomial())]), 0
    for seed in range(10):
        y = np.random.default_rng(seed).negative_binomial(0.05, 0.05 / 2.05, ROWS)
        fit = quietly(sm.fit, model, y, dtype=dtype)
        with warnings.catch_warnings(record=True, action="always") as caught:
            row = fit.mean(1).iloc[0]
        if fit.params["c1.concentration"] < 1e-4:
            at_limit += 1
            assert any("concentration is at its lower limit" in doubt for doubt in fit.warnings)
            assert np.isinf([quietly(fit.stderr)[key] for key in ("c1.mean", "c1.concentration")]).all()
        assert row["stderr"] > 0.9 * y.std() / ROWS**0.5
        if dtype == "float64":
            assert row["stderr"] == pytest.approx(y.std() / ROWS**0.5, rel=0.05)
            is_dominated = y.max() ** 2 > np.sum(y**2) / 2 and "single row" in " ".join(str(w.message) for w in caught)
            assert is_dominated or row["upper"] - row["lower"] < 10 * row["stderr"]
    assert at_limit > 1


class Waiting(sm.Family):
    rate: sm.Form = sm.parameter(sm.domains.POSITIVE)
    support = "positive"

    def log_density(self, y, rate):
        return jnp.log(rate) - rate * y

    def sample(self, key, size, rate):
        return jax.random.exponential(key, size) / rate

    def guess(self, mean, sd):
        return {"rate": 1 / mean}


def test_a_small_value_that_the_data_fix_is_at_no_limit():
    y = np.random.default_rng(0).exponential(1e6, ROWS)
    assert sm.fit(sm.Mixture([Waiting()]), y).stderr()["c0.rate"] == pytest.approx(1e-6 / ROWS**0.5, rel=0.15)


@pytest.mark.slow
def test_degrees_of_freedom_at_their_ceiling_have_no_error():
    fit = warned("df is on its boundary of 200", sm.fit, sm.Mixture([sm.StudentT()]), np.linspace(0, 1, ROWS))
    assert np.isinf(fit.stderr()["c0.df"])
    assert fit.stderr()["c0.loc"] == pytest.approx((12 * ROWS) ** -0.5, rel=0.02)


def test_a_level_of_equal_counts_has_the_models_error():
    data = sites()
    data.loc[data["site"] == "a", "y"] = 3
    row = warned("do not vary", sm.fit(BY_SITE, data, "y").estimate, lambda p: p["c0.rate"][0]).iloc[0]
    assert row["stderr"] == pytest.approx((3 * 47) ** -0.5)


def test_the_warning_about_a_level_of_zeros_reaches_the_estimates_that_use_it():
    data = sites()
    data.loc[data["site"] == "b", "y"] = 0
    fit = warned("the level 'b' of 'site'", sm.fit, BY_SITE, data, "y")
    assert warned("the level 'b' of 'site'", fit.estimate, lambda p: p["c0.rate"][1])["p_value"][0] == 1
    warned("the level 'b' of 'site'", fit.curve, "c0.rate")
    assert np.isfinite(fit.estimate(lambda p: p["c0.rate"][2])).all(axis=None)


def test_a_function_of_a_parameter_on_its_boundary_warns():
    fit = warned("boundary of 0", sm.fit, sm.Mixture([sm.Poisson()]), np.zeros(30))
    warned("boundary of 0", fit.estimate, lambda p: p["c0.rate"] - 0.01)


def test_a_saved_fit_keeps_its_doubts(tmp_path):
    sm.fit(BY_SITE, sites(), "y", cluster="site").save(path := tmp_path / "sites.fit")
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        assert np.isinf(sm.load(path).stderr()["c0.rate"]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "level", "remedy"), [("float32", 1e6, "float64"), ("float64", 1e15, "Subtract")])
def test_an_error_is_never_finer_than_the_rounding_of_its_estimate(dtype, level, remedy, tmp_path):
    random = np.random.default_rng(0)
    data = {"x": random.standard_normal(ROWS), "y": level + random.standard_normal(ROWS)}
    model = sm.Mixture([sm.Gaussian(sm.Linear("x"))])
    fit = sm.fit(model, data, "y", dtype=dtype)
    fit.save(tmp_path / "fit")
    for each in (fit, sm.load(tmp_path / "fit")):
        row = warned(remedy, each.mean, {"x": [0.0]}).iloc[0]
        assert np.spacing(np.array(level, dtype)) < row["stderr"] < 1
    assert fit.estimate(lambda p: p["c0.mean"][1])["stderr"][0] == pytest.approx(ROWS**-0.5, rel=0.2)
    batch = sm.fit_many(model, data, data["y"][None], dtype=dtype).stderr()["c0.mean"][0]
    np.testing.assert_allclose(batch, fit.stderr()["c0.mean"], rtol=1e-3)


@pytest.mark.slow
def test_the_summary_warns_of_an_optimum_as_good_that_lies_outside_its_limits():
    """Within a level, equal halves can belong to either component, whatever the other level does."""
    noise = np.random.default_rng(0).standard_normal(ROWS)
    model, rows = sm.Mixture([sm.Gaussian(sm.Linear("g"))] * 2), np.arange(ROWS)
    evenly = sm.fit(model, {"g": rows % 2, "y": noise + 8 * (rows % 4 < 2)}, "y", restarts=30)
    warned(r"Another optimum fits nearly as well, with c0.mean\[g\]", evenly.summary)
    assert "Another" not in sm.fit(model, {"g": rows % 2, "y": noise + 8 * (rows % 8 < 2)}, "y", restarts=30).summary()


def test_a_slope_from_two_neighbouring_events_has_the_models_error():
    x = np.linspace(0, 1, ROWS)
    fit = sm.fit(sm.Mixture([sm.Poisson(sm.Linear("x"))]), {"x": x, "y": np.isin(np.arange(ROWS), [100, 110]) * 1}, "y")
    design = np.column_stack([np.ones(ROWS), x])
    own = np.sqrt(np.linalg.inv(design.T * fit.predict() @ design)[1, 1])
    assert warned("next to no events", fit.estimate, lambda p: p["c0.rate"][1])["stderr"][0] == pytest.approx(own)


def warnings_of(function, *args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **kwargs)
    return result, [str(warning.message) for warning in caught]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "empty", "weights"),
    [
        (sm.Poisson(sm.Linear("g")), "c", sm.Global()),
        (sm.Poisson(sm.Linear("g")), "a", sm.Global()),
        (sm.Poisson(sm.Linear("g")), "b", sm.Linear("g")),
        (sm.Binomial(7, sm.Linear("g")), "c", sm.Global()),
    ],
)
def test_a_level_of_zeros_leaves_the_others_their_errors(family, empty, weights):
    random, groups = np.random.default_rng(0), np.repeat(["a", "b", "c"], 60)
    data = pd.DataFrame(
        {"g": groups, "y": random.binomial(7, 0.4, 180) * (random.random(180) > 0.3) * (groups != empty)}
    )
    model = sm.Mixture({"zero": sm.Zero(), "count": family}, weights)
    key, others = list(model.forms)[-1], sorted({"a", "b", "c"} - {empty})
    expected = sm.fit(model, data[groups != empty], "y").curve(key, others)

    def everything():
        fit = sm.fit(model, data, "y")
        return fit.curve(key, others), fit.stderr()[key], fit.summary(), fit.plot()

    (found, stderr, summary, _), messages = warnings_of(everything)
    np.testing.assert_allclose(found[["estimate", "stderr"]], expected[["estimate", "stderr"]], rtol=1e-3)
    assert np.isinf(stderr["abc".index(empty)])
    assert stderr.min() > 0.01
    assert len(messages) == summary.count("Warning") == 1
    assert f"the level {empty!r} of 'g'" in messages[0]


@pytest.mark.slow
def test_a_coefficient_for_each_study_has_at_least_the_models_error():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"study": np.repeat(list("abcdefghijklmn"), 2), "arm": [0, 1] * 14, "n": [400, 80] * 14})
    data["y"] = random.binomial(data["n"], 0.35 + 0.05 * data["arm"])
    fit = sm.fit(sm.Mixture([sm.Binomial("n", sm.Linear("arm", "study"))]), data, "y")
    design = np.column_stack([np.ones(28), data["arm"], pd.get_dummies(data["study"], drop_first=True)]).astype(float)
    counts = np.column_stack([data["y"], data["n"] - data["y"]])
    own = statsmodels.GLM(counts, design, statsmodels.families.Binomial()).fit().bse
    summary, messages = warnings_of(fit.summary)
    table = summary.table
    assert len(messages) == summary.count("Warning") == 1
    assert (table["stderr"] > 0.999 * own).all()
    assert np.median(table["stderr"] / own) < 1.2
    assert (table["upper"] - table["lower"] > 3.9 * own).all()
    np.testing.assert_allclose(fit.stderr()["c0.prob"], table["stderr"])


@pytest.mark.slow
def test_a_single_binomial_row_has_the_models_error():
    fit = sm.fit(sm.Mixture([sm.Binomial(400)]), [100])
    assert fit.stderr()["c0.prob"] == pytest.approx(np.sqrt(0.25 * 0.75 / 400))


@pytest.mark.slow
def test_the_quick_screen_of_pooled_counts_misses_no_series_that_lacks_support():
    """From ample rows down to a few, with rare events, and with wet weeks that are all alike."""
    random, x = np.random.default_rng(0), rain_data()["x"]
    shares, chances = np.geomspace(0.02, 1, 64)[:, None], random.choice([0.03, 0.2, 0.5, 0.97], (64, 1))
    y = 1.0 * random.binomial(7, chances, (64, len(x))) * (random.random((64, len(x))) > 0.3)
    y[::8] = 3 * (y[::8] > 0)
    fits = quietly(sm.fit_many, rain_model(), {"x": x}, np.where(random.random(y.shape) < shares, y, np.nan))
    errors, floored = quietly(fits.stderr), 0
    for member, fit in enumerate(fits):
        assert_close({key: values[member] for key, values in errors.items()}, quietly(fit.stderr))
        floored += fit._errors("sandwich", None)[1].is_doubtful.any()
    assert 10 < floored < 54
