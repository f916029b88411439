"""Tests of `methods/kernels/cross_validation.py`."""

import numpy as np
import pytest
from oracles import gaussian_kernel, inflated, zero_inflated_binomial
from scipy import special, stats
from zoo import (
    ROWS,
    assert_close,
    quietly,
    rain_data,
    rain_model,
)

import semimix_jax as sm


@pytest.mark.parametrize("rule", ["cv", "cv-squared", "rule-of-thumb", "plugin"])
def test_bandwidth_rules_land_near_the_best(rule):
    fit = quietly(sm.fit, rain_model(rule), rain_data(), "y")
    data, grid = rain_data(), fit.grids["wet.prob"]
    truth = [0.3 + 0.15 * np.sin(2 * np.pi * grid), 0.5 + 0.2 * np.cos(2 * np.pi * grid)]

    def masses(weight, prob):
        counts = np.arange(8)[:, None]
        return np.exp(inflated(counts, weight, stats.binom.pmf(counts, 7, prob)))

    def divergence(bandwidth):
        curves = zero_inflated_binomial(data["y"], gaussian_kernel(data["x"], grid, bandwidth))
        return special.rel_entr(masses(*truth), masses(*curves)).sum()

    # Only bandwidths from about 0.043 to 0.087 come this near the oracle's best.
    assert divergence(fit.bandwidths["x"]) < 1.3 * min(map(divergence, np.geomspace(0.02, 0.2, 25)))
    assert_close(fit.params, quietly(sm.fit, rain_model(fit.bandwidths["x"]), rain_data(), "y").params)


def test_cross_validation_scores_are_held_out_likelihoods():
    data = rain_data()
    fit = sm.fit(rain_model("cv"), data, "y")
    candidates, scores = fit._selection["x"]
    fold, grid, expected = np.argsort(np.argsort(data["x"])) % 5, fit.grids["wet.prob"], 0
    for held in (fold == k for k in range(5)):
        curves = zero_inflated_binomial(data["y"][~held], gaussian_kernel(data["x"][~held], grid, candidates[6]))
        weight, prob = (np.interp(data["x"][held], grid, curve) for curve in curves)
        expected -= inflated(data["y"][held], weight, stats.binom.pmf(data["y"][held], 7, prob)).sum()
    assert scores[6] == pytest.approx(expected, abs=1e-2)
    undersmoothed = quietly(sm.fit, rain_model("cv"), data, "y", undersmooth=True)
    assert undersmoothed.bandwidths["x"] == pytest.approx(fit.bandwidths["x"] * ROWS ** (-2 / 15))
    assert not np.allclose(sm.fit(rain_model("cv"), data, "y", repeats=3)._selection["x"][1], scores)


def test_weights_just_above_one_choose_the_bandwidth_of_unit_weights():
    plain, heavier = (sm.fit(rain_model("cv"), rain_data(), "y", case_weights=np.full(ROWS, w)) for w in (1, 1.01))
    assert heavier.bandwidths["x"] == pytest.approx(plain.bandwidths["x"], rel=0.01)
