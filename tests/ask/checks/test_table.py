"""Tests of `ask/checks/table.py`."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from statuses import status_of
from zoo import (
    GAUSSIANS,
    MIXING,
    ROWS,
    SHIFTED,
    SIGNAL,
    ZOO,
    curves_model,
    fit_case,
    heteroscedastic_laplace,
    local,
    quietly,
    rain_data,
    rain_model,
    signal_data,
    tails_data,
)

import semimix_jax as sm
from semimix_jax.ask.checks.table import STATUSES


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_advice_on_convergence_fits_the_model(count):
    fit = quietly(sm.fit, sm.Mixture([sm.Gaussian()] * count), heteroscedastic_laplace()["y"], max_steps=1)
    assert "did not converge" in fit.warnings[0]
    assert ("components" in fit.warnings[0]) == (count > 1)
    assert "bandwidth" not in fit.warnings[0]


def test_ties_and_outliers_do_not_collapse_a_fit_silently():
    y = np.concatenate([np.ones(7), 1 + 0.05 * np.random.default_rng(0).standard_normal(21), [3.0, 5.0]])
    fit = quietly(sm.fit, GAUSSIANS, y)
    assert min(fit.params["c0.sd"], fit.params["c1.sd"]) > 0.01
    collapsed = quietly(sm.fit, GAUSSIANS, np.concatenate([np.ones(15), y[7:22] + 1]))
    assert np.isfinite(collapsed.log_likelihood)
    assert collapsed.warnings
    assert any("variance floor" in doubt for doubt in quietly(sm.fit, GAUSSIANS, np.ones(30)).warnings)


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


def test_a_flat_curve_reports_the_edge_of_the_search():
    with pytest.warns(sm.FitWarning, match="upper edge of its search"):
        sm.fit(rain_model("cv"), {"x": np.arange(ROWS), "y": np.resize([0, 3, 5, 0, 4, 2, 4], ROWS)}, "y")


def test_too_many_components_warn():
    fit = quietly(fit_case, "gaussians", {"y": stats.norm.ppf((np.arange(ROWS) + 0.5) / ROWS)})
    assert any("too many components" in doubt for doubt in fit.warnings)


def test_a_mixing_grid_that_cannot_resolve_the_errors_warns():
    data = {"y": np.random.default_rng(0).standard_normal(ROWS), "se": np.full(ROWS, 0.003)}
    model = sm.Mixture([sm.Gaussian(sm.Mixing(-5, 5), "se")])
    with pytest.warns(sm.FitWarning, match="too coarse"):
        sm.fit(model, data, "y")
    assert not sm.fit(model, data | {"se": np.full(ROWS, 0.05)}, "y").warnings


@pytest.mark.parametrize(("change", "cause"), [(np.abs, "absolute values"), (stats.norm.sf, "p-values")])
def test_z_scores_with_no_sign_are_questioned(change, cause):
    fit = quietly(fit_case, "symmetric", {"y": change(signal_data()["y"])})
    assert sum(f"look like {cause}" in doubt for doubt in fit.warnings) == 1


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["cv", "plugin"])
def test_a_series_keeps_the_warning_of_its_status(rule):
    y = np.resize([0, 3, 5, 0, 4, 2, 4], ROWS)
    fits = quietly(sm.fit_many, rain_model(rule), {"x": np.arange(ROWS)}, y[None])
    single = quietly(sm.fit, rain_model(rule), {"x": np.arange(ROWS), "y": y}, "y")
    assert fits[0].warnings == single.warnings
    assert (fits.status[0] == "bandwidth at edge") == any("edge of its search" in doubt for doubt in single.warnings)
    assert rule == "plugin" or single.warnings


RANDOM = np.random.default_rng(0)
X, Z, NOISE = RANDOM.random(ROWS), RANDOM.random(ROWS), RANDOM.standard_normal(ROWS)
LEVEL = np.array(list("abcd"))[np.arange(ROWS) % 4]
COUNTS = RANDOM.poisson(3, ROWS)
TWO_GROUPS = NOISE + 5 * (Z > 0.5)
# A model, its columns and options, a sound series, and then doubtful ones with a status and words of their warning.
DOUBTS = {
    "a level with only zeros": (
        (sm.Mixture([sm.Poisson(sm.Linear("level"))]), {"level": LEVEL}, {}),
        COUNTS,
        [(COUNTS * (LEVEL != "c"), "boundary", "separates the rows")],
    ),
    "weights that a predictor decides": (
        (sm.Mixture([sm.Zero(), sm.LogNormal()], sm.Linear("x")), {"x": X}, {}),
        (1 + Z) * (NOISE > 0),
        [((1 + Z) * (X > 0.5), None, "separates the rows")],
    ),
    "a concentration at its ceiling": (
        (sm.Mixture([sm.NegativeBinomial()]), {}, {}),
        RANDOM.negative_binomial(2, 0.3, ROWS),
        [(RANDOM.binomial(6, 0.5, ROWS), "boundary", "as good as infinite")],
    ),
    "too many components": (
        (GAUSSIANS, {}, {}),
        TWO_GROUPS,
        [
            (np.r_[NOISE[2:], 12, 12.5], "doubtful", "rests on about 2.0 rows"),
            (np.r_[NOISE[2:], 40, 40], "collapsed", "variance floor"),
            (stats.norm.ppf((np.arange(ROWS) + 0.5) / ROWS), None, "Merging components"),
        ],
    ),
    "terms that are hard to tell apart": (
        (sm.Mixture([sm.Gaussian(local(0.1) + sm.Linear("z"), 1.0)]), {"x": X}, {"z": [Z, X + 0.02 * NOISE[::-1]]}),
        NOISE,
        [(NOISE, "doubtful", "hard to tell apart")],
    ),
    "a narrow interval": (
        (MIXING, {}, {"stop": 12}),
        TWO_GROUPS,
        [(TWO_GROUPS + 4, "boundary", "piles up at the upper end")],
    ),
    "no signal": (
        (SHIFTED, {}, {}),
        tails_data()["y"],
        [(stats.norm.ppf((np.arange(ROWS) + 0.5) / ROWS), "doubtful", "No signal is identified")],
    ),
    "scores with no sign, and a weak signal": (
        (SIGNAL, {}, {"density_bandwidth": 0.4}),
        signal_data()["y"],
        [(np.abs(signal_data()["y"]), "doubtful", "absolute values"), (NOISE, "doubtful", "identified")],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DOUBTS)
def test_a_series_has_the_status_of_its_own_fit(name):
    (model, columns, extra), sound, doubtful = DOUBTS[name]
    own, options = ({k: v for k, v in extra.items() if isinstance(v, list) is wanted} for wanted in (True, False))
    y = np.stack([sound, *(series for series, *_ in doubtful)]) * 1.0
    with pytest.warns(sm.FitWarning, match="doubtful or unfitted"):
        fits = sm.fit_many(model, columns | {k: np.stack(v) for k, v in own.items()} or None, y, **options)
    assert fits.status[0] == "ok"
    for member, (_, status, words) in enumerate(doubtful, 1):
        data = columns | {k: v[member] for k, v in own.items()} | {"y": y[member]}
        fit = quietly(sm.fit, model, data, "y", **options)
        assert any(words in warning for warning in fit.warnings), fit.warnings
        assert fits.status[member] == status_of(fit) == (status or status_of(fit)) != "ok"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "function", "doubtful"),
    [
        ("a level with only zeros", lambda p: p["c0.rate"][0] + p["c0.rate"][2], 1),
        ("a concentration at its ceiling", lambda p: p["c0.concentration"], 1),
        ("too many components", lambda p: p["c1.mean"], 2),
    ],
    ids=["zeros", "ceiling", "two rows"],
)
def test_an_unsupported_estimate_is_never_a_discovery(name, function, doubtful):
    (model, columns, _), sound, series = DOUBTS[name]
    fits = quietly(sm.fit_many, model, columns or None, np.stack([sound, *(y for y, *_ in series)]) * 1.0)
    q_values = fits.estimate(function)["q_value"]
    assert q_values[0] < 1e-6
    assert (q_values[1 : 1 + doubtful] == 1).all()


@pytest.mark.slow
def test_a_batch_warns_of_an_estimate_that_lacks_support_in_a_sound_series():
    level = np.where(np.arange(ROWS) < 2, "rare", "common")
    fits = sm.fit_many(
        sm.Mixture([sm.Gaussian(sm.Linear("g"))]), {"g": level}, np.stack([NOISE + 9 * (level == "rare")] * 2)
    )
    with pytest.warns(sm.FitWarning, match="In 2 of 2 series some estimates rest on"):
        found = fits.estimate(lambda p: p["c0.mean"] + np.array([5, 0]))
    assert (found["p_value"] < 0.05).all()
    assert (found["q_value"] < 0.05).tolist() == [[True, False]] * 2


def test_the_manual_lists_every_status_in_order():
    page = (Path(__file__).parents[3] / "docs" / "grids.md").read_text("utf-8")
    assert (
        tuple(re.findall(r"^\| `([a-z ]+)` \|", page.partition("| `status` |")[2].partition("\n\n")[0], re.MULTILINE))
        == STATUSES
    )
