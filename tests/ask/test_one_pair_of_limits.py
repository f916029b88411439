"""A quantity has the same limits whichever answer is asked for it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from zoo import ROWS, quietly

import semimix_jax as sm

LIMITS = ["estimate", "lower", "upper"]
AT = {"x": [0.0, 1.0]}


def rare_events():
    """The first 30 rows, where x is 0, have 3 events."""
    x = 1.0 * (np.arange(ROWS) >= 30)
    return {"x": x, "y": np.where(x, np.random.default_rng(0).binomial(7, 0.3, ROWS), np.arange(ROWS) < 3)}


@pytest.mark.quick_for("poisson")
@pytest.mark.parametrize(
    ("family", "key", "trials"),
    [(sm.Poisson(sm.Linear("x")), "c0.rate", 1), (sm.Binomial(7, sm.Linear("x")), "c0.prob", 7)],
    ids=["poisson", "binomial"],
)
def test_a_mean_has_the_limits_of_its_parameter(family, key, trials):
    fit = quietly(sm.fit, sm.Mixture([family]), rare_events(), "y")
    expected = trials * fit.curve(key, AT["x"])[LIMITS].to_numpy()
    assert expected[0, 0] == pytest.approx(0.1, rel=1e-4)
    assert expected[0, 1] > 0.02
    assert_allclose(fit.mean(AT)[LIMITS], expected, rtol=1e-6)
    assert_allclose(fit.effect("x", values=AT["x"])[LIMITS], expected, rtol=1e-6)


@pytest.mark.slow
def test_so_it_has_in_a_batch():
    data, model = rare_events(), sm.Mixture([sm.Poisson(sm.Linear("x"))])
    found = quietly(sm.fit_many, model, data, data["y"][None]).mean(AT)
    expected = quietly(sm.fit, model, data, "y").curve("c0.rate", AT["x"])
    for column in LIMITS:
        assert_allclose(found[column][0], expected[column], rtol=1e-4)


@pytest.mark.slow
def test_the_chance_of_zero_in_a_hurdle_has_the_limits_of_its_weight():
    random = np.random.default_rng(0)
    x = random.random(ROWS)
    y = (1 + random.poisson(2, ROWS)) * (random.random(ROWS) < expit(1 + 3 * x))
    model = sm.Mixture({"none": sm.Zero(), "some": sm.Positive(sm.Poisson())}, sm.Linear("x"))
    fit = sm.fit(model, {"x": x, "y": y}, "y")
    assert_allclose(fit.probability(0, AT["x"])[LIMITS], fit.curve("none.weight", AT["x"])[LIMITS], rtol=1e-6)


@pytest.mark.slow
def test_the_bootstrap_of_few_clusters_is_widened_as_t_is():
    random, g = np.random.default_rng(0), np.arange(ROWS) % 5
    data = {"g": g, "x": random.normal(size=ROWS), "y": random.normal(size=5)[g] + random.normal(size=ROWS)}
    fit = quietly(sm.fit, sm.Mixture([sm.Gaussian(sm.Linear("x"))]), data, "y", cluster="g")
    drawn = quietly(sm.bootstrap, fit, 400)
    limits = drawn.curve("c0.mean", [0.0]).iloc[0]
    multiplier = (limits["upper"] - limits["lower"]) / 2 / limits["stderr"]
    assert multiplier == pytest.approx(2.776, rel=0.15)  # t on 4 degrees of freedom
