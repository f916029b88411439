"""Splines and random effects with the rest of the package: other terms, batches, files, resampling and `jit`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import reopened
from numpy.testing import assert_allclose
from penalised import CASES, COUNTS, CURVE, RAIN, X, counts_data, curve_data, fit_quietly, fitted
from programs import assert_lowers, solved_params
from scipy.special import expit
from statuses import status_of
from zoo import ROWS, assert_close, curves_data, quietly, rain_data

import semimix_jax as sm
from semimix_jax.results.io.archive import read_archive

AT = np.linspace(0.1, 0.9, 9)
RANDOM = np.random.default_rng(0)
U, Z, NOISE, G = RANDOM.random(ROWS), RANDOM.random(ROWS), RANDOM.standard_normal(ROWS), np.arange(ROWS) % 10
WAVE, OWN = np.sin(6 * U), np.linspace(-1, 1, 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("component", "y", "key"),
    [
        (sm.Gaussian(sm.Local("z", 0.1) + X + sm.Random("g")), WAVE + Z**2 + OWN[G] + NOISE / 3, "c0.mean[x]"),
        (sm.Laplace(X), WAVE + RANDOM.laplace(0, 0.3, ROWS), "c0.loc"),
        (sm.Symmetric(X), WAVE + RANDOM.standard_t(4, ROWS) / 3, "c0.center"),
        (sm.Poisson(sm.Mixing(-2, 5, 40) + X), RANDOM.poisson(np.exp(2 + 1.5 * (Z > 0.5) + WAVE)), "c0.rate[x]"),
        (sm.Gaussian(sm.Linear("z"), X + sm.Linear("z")), Z + np.exp(WAVE) * NOISE, "c0.sd[x]"),
    ],
    ids=["local", "laplace", "symmetric", "mixing", "spread"],
)
def test_a_spline_finds_its_curve_beside_any_term_and_in_any_parameter(component, y, key):
    curve = fit_quietly(component, x=U, z=Z, g=G, y=y).curve(key, AT)
    misses = curve["estimate"] - np.sin(6 * AT) + WAVE.mean() * key.endswith("]")
    assert (np.abs(misses) < 3 * curve["stderr"]).all()
    assert curve["stderr"].between(0.015, 0.15).all()


@pytest.mark.slow
def test_two_components_with_every_parameter_a_spline():
    fit = sm.fit(sm.Mixture([sm.Gaussian(X, X)] * 2, X), curves_data(), "y")
    truth = {"c0.mean": np.cos(5 * AT), "c1.mean": 3 + np.sin(4 * AT), "c0.sd": 0.4, "c0.weight": 0.4 + 0.2 * AT}
    for key, values in truth.items():
        curve = fit.curve(key, AT)
        assert (np.abs(curve["estimate"] - values) < 3 * curve["stderr"]).all(), key


@pytest.mark.slow
def test_the_weights_of_three_components_take_effects():
    labels = (RANDOM.random(ROWS) < expit(3 * OWN[G])) * (1 + (Z > 0.5))
    fit = fit_quietly(*[sm.Gaussian()] * 3, weights=sm.Random("g"), g=G, y=8 * labels + NOISE)
    assert_allclose(fit.curve("c0.weight")["estimate"], 1 - expit(3 * OWN), atol=0.17)


@pytest.mark.quick_for("counts")
@pytest.mark.parametrize("name", ["rain", "counts"])
def test_the_summary_tests_each_term_and_the_plot_shows_it(name):
    fit = fitted(name)
    terms = fit.summary().terms
    assert terms["edf"].to_dict() == {key: fit.edf[key] for key in terms.index}
    assert len(terms) == 2
    assert (terms["p_value"] < 0.01).all()
    assert all(key in str(fit.summary()) for key in terms.index)
    assert sum(bool(axes.collections) for axes in fit.plot().axes) >= 3


def test_the_test_of_a_term_keeps_its_level():
    samples = ({"x": U, "y": np.random.default_rng(seed).standard_normal(ROWS)} for seed in range(200))
    p_values = np.array([sm.fit(CURVE, data, "y").summary().terms["p_value"].item() for data in samples])
    assert 3 <= np.sum(p_values < 0.05) <= 17
    assert 36 <= np.sum(p_values < 0.25) <= 64


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rain", "counts"])
def test_a_batch_equals_its_members_also_when_saved(name, tmp_path):
    (model, draw), fit = CASES[name], fitted(name)
    data, key = draw(), list(fit.edf)[-1]
    gaps = np.where(np.arange(ROWS) % 9 == 4, np.nan, data["y"])
    fits = quietly(sm.fit_many, model, data, np.stack([data["y"], gaps, np.full(ROWS, np.nan)]))
    assert list(fits.status) == [status_of(fit), "ok", "too few rows"]
    for together in (fits, reopened(fits, tmp_path)):
        for ours, own in ((together.params, fit.params), (together.stderr(), fit.stderr()), (together.edf, fit.edf)):
            assert_close({key: values[0] for key, values in ours.items()}, own, 1e-4)
    assert_allclose(fits.curve(key)["upper"][0], fit.curve(key)["upper"], atol=1e-4)
    assert_allclose(fits.aic[:2], [fit.aic, fits[1].aic], atol=1e-3)
    assert_close(reopened(fits[1], tmp_path).stderr(), {key: own[1] for key, own in fits.stderr().items()}, 1e-4)
    assert fits.edf[key][0] != fits.edf[key][1]
    assert_allclose(fits.to_xarray()[f"{key}.edf"], fits.edf[key])


@pytest.mark.slow
def test_a_series_that_lacks_a_level_or_an_end_says_so():
    data = counts_data()
    y = np.where([data["x"] < 0.5, data["g"] != 3, data["g"] == 3], data["y"], np.nan)
    with pytest.warns(sm.FitWarning, match="single level"):
        fits = sm.fit_many(COUNTS, data, y)
    assert list(fits.status) == ["empty windows", "empty windows", "too few rows"]
    assert "goes on as a straight line" in fits[0].warnings[-1]
    assert "1 level(s) of 'g' have no rows" in fits[1].warnings[-1]
    with pytest.warns(sm.FitWarning, match="40 row.* new level"):
        quietly(sm.fit, COUNTS, data | {"y": y[1]}, "y").predict()


def test_a_fit_pickles_with_its_errors_and_its_spreads_have_no_influences():
    fit = fitted("counts")
    errors = fit.stderr()
    assert_close(pickle.loads(pickle.dumps(fit)).stderr(), errors)
    assert fit.influence().keys() == errors.keys() - {"c0.rate[g].sd"}
    with pytest.raises(sm.ModelError, match="take the spreads as known"):
        fit.influence("c0.rate[g].sd")


@pytest.mark.slow
def test_a_lazy_grid_whose_series_have_their_own_covariate():
    each = [curve_data(seed) for seed in range(3)]
    grid = xr.Dataset({name: (("cell", "row"), np.stack([own[name] for own in each])) for name in "xy"}).chunk(cell=2)
    fits, fit = sm.fit_many(CURVE, grid, "y", dim="row"), sm.fit(CURVE, each[2], "y")
    assert_allclose(fits.grids["c0.mean"][2], fit.grids["c0.mean"])
    assert_allclose(fits.curve("c0.mean")["upper"][2], fit.curve("c0.mean")["upper"], atol=1e-5)
    assert_allclose(fits.predict({"x": AT})[2], fit.predict({"x": AT}), atol=1e-5)
    with pytest.warns(sm.FitWarning, match="Up to 1 row.* outside the fitted range"):
        sm.fit_many(CURVE, grid.compute(), "y", dim="row").predict({"x": [0.5, 2]})


@pytest.mark.parametrize(("name", "version"), [("curve", 3), ("counts", 4)])
def test_a_saved_fit_opens_whole_in_the_first_version_that_holds_it(name, version, tmp_path):
    fit = fitted(name)
    loaded = reopened(fit, tmp_path)
    assert (loaded.model, loaded.terms, loaded.aic) == (fit.model, fit.terms, fit.aic)
    assert read_archive(tmp_path / "saved")["version"] == version
    for ours, own in ((loaded.params, fit.params), (loaded.stderr(), fit.stderr()), (loaded.edf, fit.edf)):
        assert_close(ours, own, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parametric", "cases"])
def test_the_bootstrap_is_near_the_bayesian_errors(kind, tmp_path):
    fit = fitted("counts")
    drawn = sm.bootstrap(fit, 200, kind=kind)
    assert drawn.failures == 0
    for key, errors in fit.stderr().items():
        assert 0.7 < np.median(drawn.stderr()[key] / errors) < 1.35, key
    assert_close(reopened(drawn, tmp_path).stderr(), drawn.stderr())


@pytest.mark.slow
def test_clusters_put_the_sandwich_in_place_of_the_information():
    data = {name: column.repeat(4) for name, column in curve_data(rows=100).items()}
    fit = quietly(sm.fit, CURVE, data, "y")
    single, copies = (fit.curve("c0.mean", AT, cluster=np.arange(ROWS) // k)["stderr"] for k in (1, 4))
    assert np.median(single / fit.curve("c0.mean", AT)["stderr"]) == pytest.approx(1, abs=0.15)
    assert 1.7 < np.median(copies / single) < 2  # the penalty's share does not double


def test_bands_and_functions_follow_from_the_same_covariance():
    fit = fitted("curve")
    plain, band = fit.curve("c0.mean"), fit.curve("c0.mean", simultaneous=True)
    assert ((band["upper"] - band["lower"]) / (plain["upper"] - plain["lower"])).between(1.3, 1.7).all()
    assert_allclose(fit.curve(lambda p: 2 * p["c0.mean"])["stderr"], 2 * plain["stderr"])
    assert_allclose(np.sqrt(np.diag(fit.covariance()))[:100], plain["stderr"])
    assert fit.estimate(lambda p: p["c0.mean"][50])["stderr"].item() == pytest.approx(plain["stderr"][50])
    with pytest.raises(sm.ModelError, match="Spline"):
        fit.stderr("jackknife")


@pytest.mark.slow
def test_select_and_compare_prefer_the_terms_that_are_there():
    models = {"line": sm.Mixture([sm.Poisson(sm.Linear("x"))]), "curve": sm.Mixture([sm.Poisson(X)]), "both": COUNTS}
    table, best = quietly(sm.select, models, counts_data(), "y")
    assert (list(table.sort_values("bic")["model"]), best.model) == (["both", "curve", "line"], COUNTS)
    assert sm.compare(sm.fit(models["curve"], counts_data(), "y"), best, replicates=19).p_value == 0.05


@pytest.mark.slow
def test_jit_vmap_and_export_in_float32():
    data = rain_data()
    program = sm.compile(RAIN, data, "y")
    params, converged = jax.vmap(lambda y: solved_params(program.bind(response=y)))(np.stack([data["y"] * 1.0] * 2))
    assert converged.all()
    assert_allclose(params["wet.prob"][1], fitted("rain").params["wet.prob"], atol=2e-3)
    assert_lowers(solved_params, sm.compile(COUNTS, counts_data(), "y"))


@pytest.mark.slow
def test_the_gradient_passes_through_the_choice_of_smoothness():
    data, direction = counts_data(), RANDOM.standard_normal(ROWS)
    with jax.enable_x64(True):
        program = sm.compile(COUNTS, data, "y", tolerance=1e-11)

        def answers(step):
            params, _ = solved_params(program.bind(case_weights=1 + step * direction))
            return jnp.stack([params["c0.rate[x]"][30], params["c0.rate[g].sd"]])

        assert_allclose(jax.jit(jax.jacrev(answers))(0.0), (answers(1e-3) - answers(-1e-3)) / 2e-3, rtol=1e-3)


def test_a_start_at_the_estimate_stays_there():
    fit = fitted("counts")
    again = sm.fit(COUNTS, counts_data(), "y", start=fit.params)
    assert_close(again.params, fit.params, 1e-5)
    pd.testing.assert_frame_equal(again.curve("c0.rate", term="g"), fit.curve("c0.rate[g]"), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("term", [sm.Spline("z"), sm.Random("g")], ids=["spline", "effects"])
def test_a_weight_of_zero_leaves_the_errors_that_a_plain_regression_has(term, dtype):
    random = np.random.default_rng(2)
    data = {"x": random.random(300), "z": random.random(300), "g": np.arange(300) % 15}
    data["y"] = random.poisson(np.exp(data["x"] - 1))
    plain, model = (sm.Mixture([sm.Zero(), sm.Poisson(rate)]) for rate in (sm.Linear("x"), sm.Linear("x") + term))
    expected, fit = quietly(sm.fit, plain, data, "y").stderr(), quietly(sm.fit, model, data, "y", dtype=dtype)
    batch = quietly(sm.fit_many, model, data, data["y"][None], dtype=dtype)
    assert fit.params["c0.weight"] < 1e-3
    for key in ("c0.weight", "c1.rate"):
        assert_allclose(quietly(fit.stderr)[key], expected[key], rtol=0.2)
        assert_allclose(quietly(batch.stderr)[key][0], expected[key], rtol=0.2)


@pytest.mark.slow
def test_a_bootstrap_of_whole_levels_keeps_the_errors_of_their_effects():
    random, g = np.random.default_rng(0), np.arange(ROWS) % 20
    data = {"g": g, "y": 3 * random.normal(size=20)[g] + random.normal(size=ROWS)}
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Random("g"))]), data, "y", cluster="g")
    ours, own = (result.curve("c0.mean", term="g")["stderr"] for result in (sm.bootstrap(fit, 100), fit))
    assert (ours / own).between(0.6, 1.4).all()
