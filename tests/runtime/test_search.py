"""Tests of `runtime/search.py`."""

import numpy as np
import pytest
from oracles import maximise
from scipy import stats
from zoo import (
    GAUSSIANS,
    ROWS,
    assert_close,
    curves_model,
    fit_case,
    lines_model,
    two_groups,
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


@pytest.mark.slow
def test_everything_reported_belongs_to_one_start():
    y = np.random.default_rng(0).random(300)
    fit = sm.fit(sm.Mixture([sm.Gaussian()] * 3), y, restarts=30)
    p = fit.params
    joint = np.stack([p[f"c{c}.weight"] * stats.norm.pdf(y, p[f"c{c}.mean"], p[f"c{c}.sd"]) for c in range(3)], axis=1)
    assert fit.log_likelihood == pytest.approx(np.log(joint.sum(axis=1)).sum())
    np.testing.assert_allclose(fit.predict_proba(y), joint / joint.sum(axis=1, keepdims=True), atol=1e-10)
    assert p["c0.mean"] < p["c1.mean"] < p["c2.mean"]


@pytest.mark.slow
def test_fifty_seeds_give_one_optimum_and_a_seed_the_same_bits():
    random = np.random.default_rng(0)
    y = random.standard_normal(250) * np.where(random.random(250) < 0.3, 0.028, 0.012)
    fits = [sm.fit(GAUSSIANS, y, seed=seed).params for seed in range(50)]
    for params in fits:
        assert_close(params, fits[0], 1e-5)
    assert sm.fit(GAUSSIANS, y, seed=3).params == fits[3]


@pytest.mark.parametrize("seed", range(4))
def test_default_starts_follow_curves_through_a_crossing(seed):
    data = two_groups(seed, ROWS, lambda x: 0.5, lambda x: 6 * x - 3, lambda x: 3.5 - 6 * x, (0.3, 0.3))
    fit = sm.fit(curves_model(0.03), data, "y")
    grid = fit.grids["c0.mean"]
    assert np.abs(fit.params["c0.mean"] - (6 * grid - 3)).mean() < 0.15
    lines = sm.fit(lines_model(), data, "y")
    np.testing.assert_allclose([lines.params["c0.mean"], lines.params["c1.mean"]], [[-3, 6], [3.5, -6]], atol=0.25)


def test_a_start_chooses_among_optima_and_may_be_partial():
    random = np.random.default_rng(0)
    y = random.standard_normal(ROWS) + random.choice([0, 8, 20], ROWS)
    best = fit_case("gaussians", {"y": y})
    other = fit_case("gaussians", {"y": y}, start={"c0.mean": 0, "c1.mean": 14})
    assert other.params["c0.mean"] == pytest.approx(0, abs=0.3)
    assert other.log_likelihood < best.log_likelihood - 1
    assert best.optima[0].objective == pytest.approx(-best.log_likelihood, abs=0.01)
    assert sum(optimum.starts for optimum in best.optima) == 10
    with pytest.raises(sm.ModelError, match=r"Did you mean 'c0\.mean'"):
        fit_case("gaussians", start={"c0.Mean": 0})


@pytest.mark.slow
def test_every_seed_finds_the_turbines_narrow_component(real_data):
    y = real_data("turbine_filter.csv").iloc[:, 0]
    assert [round(sm.fit(GAUSSIANS, y, seed=seed).log_likelihood, 2) for seed in range(10)] == [-7210.08] * 10


@pytest.mark.parametrize("centre", [-1.5, 0.4, 1.0])
def test_default_starts_find_a_narrow_component(centre):
    random = np.random.default_rng(0)
    y = np.concatenate([random.gamma(20, 1, 360) / 4.5 - 4.4, random.normal(centre, 0.03, 40)])
    assert min(sm.fit(GAUSSIANS, y).params[f"c{c}.sd"] for c in (0, 1)) == pytest.approx(0.03, rel=0.5)
