"""Tests of `infer/pipeline.py`."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from zoo import (
    ROWS,
    fitted,
    local,
    quietly,
    rain_data,
    rain_model,
)

import semimix_jax as sm


def test_curves_and_functions_use_the_same_covariance():
    fit = fitted("rain")
    curve, dry = fit.curve("wet.prob"), fit.probability(0)
    assert list(curve) == ["x", "estimate", "stderr", "lower", "upper"]
    np.testing.assert_allclose(curve[["estimate", "stderr"]].T, [fit.params["wet.prob"], fit.stderr()["wet.prob"]])
    by_hand = fit.curve(lambda p: p["dry.weight"] + p["wet.weight"] * (1 - p["wet.prob"]) ** 7)
    np.testing.assert_allclose(by_hand[["estimate", "stderr"]], dry[["estimate", "stderr"]])
    average = fit.estimate(lambda p: jnp.mean(p["wet.prob"]))
    assert average["stderr"][0] == pytest.approx(np.linalg.norm(fit.influence("wet.prob").mean(axis=1)))
    with pytest.raises(sm.ModelError, match=r"jax\.numpy"):
        fit.estimate(lambda p: np.exp(p["wet.prob"]))


def test_bands_widen_in_order_and_stay_in_range():
    fit = fitted("rain")
    narrow, usual, joint = (fit.probability(7, level=0.5), fit.probability(7), fit.probability(7, simultaneous=True))
    ordered = np.array(
        [joint["lower"], usual["lower"], narrow["lower"], narrow["upper"], usual["upper"], joint["upper"]]
    )
    assert (np.diff(ordered, axis=0, prepend=0, append=1) > 0).all()


def test_debiasing_extrapolates_from_two_bandwidths():
    fit, wide = fitted("rain"), sm.fit(rain_model(0.1 * 2**0.5), rain_data(), "y")
    curve = fit.curve("wet.prob", debias=True)
    np.testing.assert_allclose(curve["estimate"], 2 * fit.params["wet.prob"] - wide.params["wet.prob"], atol=1e-7)
    influence = 2 * fit.influence("wet.prob") - wide.influence("wet.prob")
    np.testing.assert_allclose(curve["stderr"], np.linalg.norm(influence, axis=0), rtol=1e-5)


def test_a_weight_on_its_boundary_keeps_an_honest_interval():
    data = rain_data()
    data["y"] = np.random.default_rng(1).binomial(7, 0.25, ROWS)
    data["y"][np.flatnonzero(data["y"] == 0)[::2]] = 1
    with pytest.warns(sm.FitWarning, match=r"dry\.weight is on its boundary of 0 at 25 of 25"):
        fit = sm.fit(rain_model(), data, "y")
    curve = fit.curve("dry.weight")
    assert (curve[["estimate", "lower"]] == 0).all(axis=None)
    assert (curve["upper"] > 0.04).all()
    np.testing.assert_allclose(curve["stderr"], fit.stderr("asymptotic")["dry.weight"], rtol=1e-6)


@pytest.mark.slow
def test_default_limits_hold_a_sharp_bend_and_leave_the_estimate_alone():
    x, covered = np.linspace(0, 1, ROWS), []
    for seed in range(20):
        y = np.cos(9 * (x - 0.5)) + 0.3 * np.random.default_rng(seed).standard_normal(ROWS)
        fit = sm.fit(sm.Mixture([sm.Gaussian(local(0.05))]), {"x": x, "y": y}, "y")
        replicates = sm.bootstrap(fit, 200)
        frames = [source.curve("c0.mean", [0.5], debias=way) for source in (fit, replicates) for way in (None, False)]
        covered.append([frame["lower"][0] < 1 < frame["upper"][0] for frame in frames])
    pd.testing.assert_frame_equal(frames[0].iloc[:, :3], frames[1].iloc[:, :3])
    default, plain, resampled, percentile = np.mean(covered, axis=0)
    assert min(default, resampled) >= 0.85 > 0.7 >= max(plain, percentile)


def test_the_mean_of_a_curve_has_a_p_value_that_agrees_with_its_limits():
    fit = fitted("rain")
    row = quietly(fit.estimate, lambda p: jnp.mean(p["wet.prob"]) - 0.48).iloc[0]
    edge = fit.estimate(lambda p: jnp.mean(p["wet.prob"]) - 0.48, 1 - row["p_value"]).iloc[0]
    assert min(abs(edge["lower"]), abs(edge["upper"])) < 0.05 * row["stderr"]
