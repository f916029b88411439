"""Tests of `methods/testing/family.py`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from zoo import (
    ROWS,
    SHIFTED,
    fitted,
    quietly,
    tails_data,
)

import semimix_jax as sm

KNOWN_NULL = sm.Mixture([sm.Gaussian(0.0, 1.0), sm.Shifted("c0")])


@pytest.mark.slow
def test_a_shifted_fit_follows_from_its_effects():
    fit, y = fitted("shifted"), tails_data()["y"]
    p, nodes = fit.params, fit.grids["signal.effects"]
    near = np.abs(nodes) < 9  # where a node is a point, and nearly all the mass lies
    joint = (
        stats.norm.pdf(y[:, None], p["null.mean"] + p["null.sd"] * nodes[near], p["null.sd"])
        * p["signal.effects"][near]
    )
    joint, null = p["signal.weight"] * joint, p["null.weight"] * stats.norm.pdf(y, p["null.mean"], p["null.sd"])
    total = null + joint.sum(axis=1)
    np.testing.assert_allclose(fit.local_fdr(), null / total, atol=1e-3)
    np.testing.assert_allclose(fit.posterior_mean(), joint @ nodes[near] * p["null.sd"] / total, atol=0.03)
    likelier = np.maximum(joint @ (nodes[near] > 0), joint @ (nodes[near] < 0))
    np.testing.assert_allclose(fit.local_fsr(), 1 - likelier / total, atol=1e-3)
    rates = fit.local_fdr()
    np.testing.assert_allclose(fit.q_value(), [rates[rates <= rate].mean() for rate in rates])
    assert np.abs(nodes).min() == 2
    assert (p["null.mean"], p["null.sd"], p["null.weight"]) == pytest.approx((-0.1, 0.8, 0.85), abs=0.08)
    assert sum(line.get_linestyle() == ":" for line in fit.plot().axes[0].lines) == 2


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([0, 0.05, 0.3]))
def test_discoveries_are_mostly_real(seed, share):
    data = tails_data(seed, share=share)
    fit = quietly(sm.fit, SHIFTED, data, "y")
    found, is_real = fit.discoveries().selected, data["effect"] != 0
    assert fit.converged
    assert np.sum(found & ~is_real) <= 3 + 0.1 * found.sum()
    assert np.sum(found & is_real) >= 0.6 * is_real.sum()


@pytest.mark.slow
def test_known_errors_for_each_row_and_a_covariate_that_raises_power():
    random = np.random.default_rng(0)
    x, se = random.random(ROWS), random.uniform(0.5, 2, ROWS)
    is_real = random.random(ROWS) < special.expit(10 * x - 8)
    data = {"x": x, "se": se, "y": se * (random.standard_normal(ROWS) + 2.7 * is_real * random.choice([-1, 1], ROWS))}
    model = sm.Mixture({"signal": sm.Shifted("null"), "null": sm.Gaussian(0.0, "se")}, sm.Linear("x"))
    informed, blind = sm.fit(model, data, "y"), sm.fit(KNOWN_NULL, data["y"] / se)
    assert np.sum(informed.discoveries().selected & is_real) > 1.15 * np.sum(blind.discoveries().selected & is_real)
    assert informed.params["null.weight"][1] == pytest.approx(-10, abs=3)


@pytest.mark.slow
def test_the_hiv_genes(real_data):
    z = real_data("hiv_z.csv")
    free = sm.fit(SHIFTED, z)
    assert free.params["null.weight"] >= 0.88
    assert 100 <= free.discoveries().count <= 280
    assert 12 <= sm.fit(KNOWN_NULL, z).discoveries().count <= 25


@pytest.mark.slow
def test_simulated_effects_and_errors_have_the_given_density():
    truth = {
        "null.weight": 0.5,
        "null.mean": 1,
        "null.sd": 2,
        "signal.effects": lambda effect: (effect > 0) & (effect < 2.1),
    }
    y = sm.simulate(SHIFTED, truth, ROWS)
    assert stats.kstest(y, lambda y: (stats.norm.cdf(y, 1, 2) + stats.norm.cdf(y, 5, 2)) / 2).pvalue > 0.01
    x, truth = np.linspace(0, 1, ROWS), {"c0.center": [1, 2], "c0.density": lambda distance: distance < 3}
    y = sm.simulate(sm.Mixture([sm.Symmetric(sm.Linear("x"))]), truth, {"x": x})
    assert stats.kstest(y - 1 - 2 * x, stats.uniform(-3, 6).cdf).pvalue > 0.01


@pytest.mark.slow
def test_many_effects_near_the_gap_on_one_side_do_not_widen_the_null():
    model, widened = sm.Mixture({"null": sm.Gaussian(), "signal": sm.Shifted("null")}), 0
    for random in map(np.random.default_rng, range(30)):
        z = random.standard_normal(1000) + (random.random(1000) < 0.3) * random.uniform(2, 3, 1000)
        widened += quietly(sm.fit, model, z).params["null.sd"] > 1.2
    assert widened <= 1
