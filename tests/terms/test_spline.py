"""Tests of `terms/spline.py` and its basis."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from penalised import CURVE, RAIN, X, curve_data, fit_quietly, fitted, ridge, spline_basis, strength_for
from scipy import optimize, stats
from scipy.special import expit
from zoo import ROWS, quietly, rain_data

import semimix_jax as sm

AT = np.linspace(0.05, 0.95, 10)
RANDOM = np.random.default_rng(0)
U, Z, NOISE = RANDOM.random(ROWS), RANDOM.random(ROWS), 0.3 * RANDOM.standard_normal(ROWS)
G = np.array(["a", "b"])[np.arange(ROWS) % 2]


@pytest.mark.parametrize("df", [None, 5])
def test_a_gaussian_curve_is_penalised_least_squares_with_bayesian_errors(df):
    data = curve_data()
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Spline("x", df=df))]), data, "y")
    (basis, penalty), y, trace = spline_basis(data["x"]), data["y"], fit.edf["c0.mean"] + 1
    design = basis(data["x"])
    coefficients, inverse, _ = ridge(design, strength_for(trace, design, penalty, y) * penalty, y)
    variance, curve = np.sum((y - design @ coefficients) ** 2) / (ROWS - trace), fit.curve("c0.mean", AT)
    assert df is None or fit.edf["c0.mean"] == pytest.approx(df, abs=1e-4)
    # The information includes the spread, which is not quite orthogonal to a curve that is smoothed hard.
    assert_allclose(curve["estimate"], basis(AT) @ coefficients, atol=1e-3)
    assert fit.params["c0.sd"] == pytest.approx(np.sqrt(variance), rel=1e-3)
    assert_allclose(curve["stderr"], np.sqrt(variance * np.sum(basis(AT) @ inverse * basis(AT), axis=1)), rtol=0.015)
    assert fit.aic == pytest.approx(2 * (trace + 1) - 2 * fit.log_likelihood)


def test_the_smoothness_of_a_strong_curve_is_near_that_of_reml():
    data = curve_data()
    (basis, penalty), y = spline_basis(data["x"]), data["y"]

    def criterion(log):
        b, inverse, _ = ridge(basis(data["x"]), np.exp(log) * penalty, y)
        squares = np.sum((y - basis(data["x"]) @ b) ** 2) + np.exp(log) * b @ penalty @ b
        return (ROWS - 2) * np.log(squares) - np.linalg.slogdet(inverse)[1] - 18 * log

    best = optimize.minimize_scalar(criterion, bounds=(-15, 5)).x
    trace = ridge(basis(data["x"]), np.exp(best) * penalty, y)[2]
    assert fitted("curve").edf["c0.mean"] + 1 == pytest.approx(trace, abs=0.4)


def test_a_mixture_maximises_its_penalised_likelihood_and_inverts_its_own_information():
    """The strengths are those that make the fit's slope vanish; the edf and the errors then have no freedom left."""
    fit, data = fitted("rain"), rain_data()
    (basis, penalty), keys = spline_basis(data["x"]), ("dry.weight", "wet.prob")
    design, y = basis(data["x"]), data["y"]
    values = np.array([fit.curve(key, data["x"])["estimate"] for key in keys])
    linked = np.log(values / (1 - values))

    def scores(linked, step=1e-4):
        def log_density(linked):
            dry, prob = expit(linked)
            return np.log(dry * (y == 0) + (1 - dry) * stats.binom.pmf(y, 7, prob))

        moves = step * np.eye(2)[..., None]
        return np.array([log_density(linked + move) - log_density(linked - move) for move in moves]) / (2 * step)

    pulls, slopes = np.linalg.lstsq(design, linked.T)[0].T @ penalty, scores(linked) @ design
    strengths = np.sum(pulls * slopes, axis=1) / np.sum(pulls**2, axis=1)
    assert_allclose(slopes, strengths[:, None] * pulls, atol=1e-3)
    curvatures = [(scores(linked - move) - scores(linked + move)) / 2e-3 for move in 1e-3 * np.eye(2)[..., None]]
    information = np.block([[design.T * own @ design for own in row] for row in curvatures])
    covariance = np.linalg.inv(information + np.kron(np.diag(strengths), penalty))
    for k, key in enumerate(keys):
        own = slice(20 * k, 20 * k + 20)
        assert fit.edf[key] + 1 == pytest.approx(np.trace((covariance @ information)[own, own]), abs=0.01)
        errors = np.sqrt(np.sum(design @ covariance[own, own] * design, axis=1)) * values[k] * (1 - values[k])
        assert_allclose(fit.curve(key, data["x"])["stderr"], errors, rtol=5e-3)
    assert fit.edf["dry.weight"] != pytest.approx(fit.edf["wet.prob"], abs=0.1)


@given(seed=st.integers(0, 1000), scale=st.sampled_from([1e-6, 1, 1e7]), origin=st.sampled_from([0, -1e4]))
def test_units_and_the_order_of_the_rows_do_not_matter(seed, scale, origin):
    data, order = curve_data(seed), np.random.default_rng(seed).permutation(ROWS)
    moved = {"x": (data["x"][order] + origin) * scale, "y": (data["y"][order] + origin) / scale}
    fit, other = sm.fit(CURVE, data, "y"), sm.fit(CURVE, moved, "y")
    assert other.edf == pytest.approx(fit.edf, abs=1e-4)
    assert_allclose(other.predict() * scale - origin, fit.predict()[order], atol=1e-5)


def test_case_weights_are_repeated_rows():
    data, counts = curve_data(rows=200), np.arange(200) % 3 + 1
    weighted = sm.fit(CURVE, data, "y", case_weights=counts)
    repeated = sm.fit(CURVE, {name: column.repeat(counts) for name, column in data.items()}, "y")
    pd.testing.assert_frame_equal(weighted.curve("c0.mean", AT), repeated.curve("c0.mean", AT), atol=1e-6)


def test_one_far_covariate_neither_flattens_the_curve_nor_passes_in_silence():
    data = curve_data(rows=300)
    without = sm.fit(CURVE, {name: column[1:] for name, column in data.items()}, "y")
    data["x"][0] = 1e6
    with pytest.warns(sm.FitWarning, match="1 row.* very far from the others along 'x'"):
        fit = sm.fit(CURVE, data, "y")
    assert_allclose(fit.predict({"x": AT}), without.predict({"x": AT}), atol=0.03)


@pytest.mark.slow
def test_a_basis_that_is_too_small_warns_and_a_large_one_does_not():
    random = np.random.default_rng(0)
    x = random.random(3000)
    data = {"x": x, "y": np.sin(30 * np.pi * x) + 0.3 * random.standard_normal(3000)}
    with pytest.warns(sm.FitWarning, match="Raise its size="):
        sm.fit(CURVE, data, "y")
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Spline("x", size=80))]), data, "y")
    assert np.std(fit.predict() - np.sin(30 * np.pi * x)) < 0.07


def test_beyond_its_range_a_spline_holds_its_end_and_warns():
    fit = fitted("curve")
    for ask in (lambda: fit.predict({"x": [5.0]}), lambda: fit.curve("c0.mean", [5.0])["estimate"]):
        with pytest.warns(sm.FitWarning, match="outside the fitted range of x"):
            assert_allclose(ask(), fit.params["c0.mean"][-1])


@pytest.mark.slow
def test_centring_deletes_no_effect_of_by():
    slope = fit_quietly(sm.Gaussian(sm.Spline("x", by="z")), x=U, z=Z, y=3 * Z + NOISE)
    assert_allclose(slope.curve("c0.mean", AT, term="x:z")["estimate"], 3, atol=0.2)
    by, y = sm.Spline("x", by="g"), 5 * (G == "b") + np.sin(6 * U) * (G == "b") + NOISE
    for mean in (by, by + sm.Linear("g")):
        fit = fit_quietly(sm.Gaussian(mean), x=U, g=G, y=y)
        gap = fit.predict({"x": AT, "g": "b"}) - fit.predict({"x": AT, "g": "a"})
        assert_allclose(gap, 5 + np.sin(6 * AT), atol=0.25)
        assert (fit.terms["c0.mean[x:g]"], fit.params["c0.mean[x:g]"].shape) == (["a", "b"], (100, 2))
    assert fit.params["c0.mean"][1] == pytest.approx(5, abs=0.15)


@pytest.mark.slow
def test_a_season_and_a_trend_along_dates_beside_effects_of_the_years():
    dates, random = pd.date_range("2000-01-01", periods=ROWS, freq="14D"), np.random.default_rng(0)
    years = np.arange(ROWS) * 14 / 365.25
    y = np.cos(2 * np.pi * years) + years / 10 + random.normal(0, 0.5, 16)[years.astype(int)] + NOISE
    season = sm.Spline("date", period="1 year")
    fit = fit_quietly(sm.Gaussian(season + sm.Spline("year") + sm.Random("year")), date=dates, year=years // 1, y=y)
    assert list(fit.edf) == ["c0.mean[date]", "c0.mean[year]", "c0.mean[year, random]"]
    assert fit.grids["c0.mean[date]"].dtype.kind == "M"
    assert_allclose(fit.curve("c0.mean", dates, term="date")["estimate"], np.cos(2 * np.pi * years), atol=0.2)
    assert 0.3 < fit.params["c0.mean[year, random].sd"] < 0.8


@pytest.mark.slow
def test_a_surface_has_a_smoothness_along_each_covariate():
    fit = fit_quietly(sm.Gaussian(sm.Spline("x", "z")), x=U, z=Z, y=np.sin(6 * U) * (1 + Z) + NOISE)
    x, z = np.meshgrid(*fit.grids["c0.mean"], indexing="ij")
    assert np.std(fit.params["c0.mean"] - np.sin(6 * x) * (1 + z)) < 0.1
    assert np.std(np.diff(fit.params["c0.mean"], axis=1) / np.diff(z, axis=1), axis=1).mean() < 0.25
    assert fit.plot().axes[1].collections


@pytest.mark.slow
def test_a_weight_that_runs_to_zero_is_not_reported_as_known():
    y = np.random.default_rng(1).binomial(7, 0.8, ROWS).clip(1)
    with pytest.warns(sm.FitWarning):
        fit = sm.fit(RAIN, {"x": U, "y": y}, "y")
    curve = quietly(fit.curve, "dry.weight", AT)
    assert (curve["estimate"] < 1e-4).all()
    assert (curve["upper"] > 0.005).all()
    assert_allclose(fit.params["wet.prob"], 0.8, atol=0.05)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: X + sm.Linear("x"), "both hold a trend in 'x'"),
        (lambda: X + sm.Spline("x", "z"), "both hold a trend in 'x'"),
        (lambda: X + sm.Local("x"), "both hold a trend in 'x'"),
        (sm.Spline, "one covariate, or two"),
        (lambda: sm.Spline("a", "b", "c"), "one covariate, or two"),
        (lambda: sm.Spline("x", size=3), "size of a Spline"),
        (lambda: sm.Spline("x", "z", size=(5, 5, 5)), "one for each of the 2"),
        (lambda: sm.Spline("x", df=0.5), "at least 1 and below 19"),
        (lambda: sm.Spline("x", df="many"), "positive number"),
        (lambda: sm.Spline("x", period=-1), "period"),
    ],
)
def test_a_bad_declaration_is_refused(declare, message):
    with pytest.raises(sm.ModelError, match=message):
        declare()


@pytest.mark.parametrize(
    ("mean", "columns", "message"),
    [
        (X, {"x": U.round()}, "at least 3 distinct values"),
        (sm.Spline("x", period=1), {"x": np.arange(ROWS)}, "within its period"),
        (X, {"x": G}, "'x'"),
        (sm.Spline("x", df=8), {"x": np.arange(ROWS) % 5}, "only 5 distinct"),
        (sm.Spline("x", by="g"), {"x": U, "g": np.char.add("g", (np.arange(ROWS) % 60).astype(str))}, "limit is 1,000"),
        (X + sm.Linear("z"), {"x": U, "z": 2 * U}, "collinear"),
        (X + sm.Spline("x", by="g"), {"x": U, "g": G}, "collinear"),
    ],
)
def test_rows_that_cannot_settle_it_are_refused(mean, columns, message):
    with pytest.raises((sm.DataError, sm.ModelError), match=message):
        sm.compile(sm.Mixture([sm.Gaussian(mean)]), columns | {"y": NOISE}, "y")


@pytest.mark.slow
def test_short_curves_for_many_levels_leave_the_noise_its_rows():
    random, dose = np.random.default_rng(0), np.tile([95, 175, 250, 350, 500, 675, 1000], 12)
    data = {"dose": dose, "plant": np.repeat(list("abcdefghijkl"), 7)}
    model, curves = sm.Mixture([sm.Gaussian(sm.Spline("dose", by="plant"))]), 5 - 5 * np.exp(-dose / 200)
    fits = [
        sm.fit(model, data, curves + random.normal(0, 3, 12).repeat(7) + random.normal(0, 1.5, 84)) for _ in range(8)
    ]
    assert 1.2 < np.mean([fit.params["c0.sd"] for fit in fits]) < 1.7
    assert np.linalg.matrix_rank(np.hstack([fit.params["c0.mean[dose:plant]"] for fit in fits]), tol=1e-8) == 7
