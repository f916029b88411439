"""A small model and data set for every estimator, drawn with NumPy. Tests reuse their shapes to share compiled code."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import expit

import semimix_jax as sm

ROWS = 400
GRID = 25


def local(bandwidth=0.1, covariate="x", **settings):
    return sm.Local(covariate, bandwidth=bandwidth, **{"grid": GRID} | settings)


def rain_model(bandwidth=0.1, weights=None, **settings):
    x = local(bandwidth, **settings)
    return sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, x)}, weights=weights or x)


def rain_data(seed=0, rows=ROWS, weight=lambda x: 0.3 + 0.15 * np.sin(2 * np.pi * x)):
    random = np.random.default_rng(seed)
    x = random.random(rows)
    return {"x": x, "y": random.binomial(7, 0.5 + 0.2 * np.cos(2 * np.pi * x)) * (random.random(rows) >= weight(x))}


def curves_model(bandwidth=0.05):
    x = local(bandwidth)
    return sm.Mixture([sm.Gaussian(x, x)] * 2, weights=x)


def two_groups(seed, rows, weight, first, second, sds=(0.4, 0.5)):
    random = np.random.default_rng(seed)
    x = random.random(rows)
    is_first, noise = random.random(rows) < weight(x), random.standard_normal(rows)
    return {"x": x, "y": np.where(is_first, first(x) + sds[0] * noise, second(x) + sds[1] * noise)}


def curves_data(seed=0, rows=ROWS):
    return two_groups(seed, rows, lambda x: 0.4 + 0.2 * x, lambda x: np.cos(5 * x), lambda x: 3 + np.sin(4 * x))


def lines_model(weights=None):
    return sm.Mixture([sm.Gaussian(sm.Linear("x"))] * 2, weights=weights or local())


def lines_data(seed=0, rows=ROWS):
    return two_groups(seed, rows, lambda x: 0.3 + 0.4 * x, lambda x: 2 * x, lambda x: 5 - x)


def index_data(seed=0, rows=ROWS):
    random = np.random.default_rng(seed)
    a, b = random.random((2, rows))
    z, noise = 0.6 * a + 0.8 * b, 0.3 * random.standard_normal(rows)
    return {"a": a, "b": b, "y": np.where(random.random(rows) < 0.5, 2 * z**2, 4 + 2 * z) + noise}


def index_model():
    return sm.Mixture([sm.Gaussian(local(0.08, sm.Index("a", "b")))] * 2)


def signal_data(seed=0, rows=ROWS, shift=4.0, null=0.6):
    random = np.random.default_rng(seed)
    return {"y": random.standard_normal(rows) + shift * (random.random(rows) > null)}


def robust_data(seed=0, rows=ROWS):
    random = np.random.default_rng(seed)
    x = random.random(rows)
    return {"x": x, "y": 1 + 2 * x + 0.5 * random.standard_t(4, rows)}


def season_data(seed=0, rows=ROWS):
    random = np.random.default_rng(seed)
    x, day = random.random((2, rows))
    wave = np.cos(2 * np.pi * day)
    return {
        "x": x,
        "day": day,
        "y": random.binomial(7, expit(wave / 2 + x - 0.5)) * (random.random(rows) < expit(1 + wave / 2)),
    }


def season_model():
    season = local(0.08, "day", period=1)
    return sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, season + local(0.15))}, weights=sm.Global() + season)


def parallel_data(seed=0, rows=ROWS):
    return two_groups(seed, rows, lambda x: 0.4, lambda x: 2 * x, lambda x: 3 + 2 * x)


def tails_data(seed=0, rows=ROWS, share=0.15):
    random = np.random.default_rng(seed)
    effects = (random.random(rows) < share) * random.choice([-1, 1], rows) * random.uniform(3, 5, rows)
    return {"y": 0.8 * (effects + random.standard_normal(rows)) - 0.1, "effect": 0.8 * effects}


def frail_data(seed=0, rows=ROWS):
    random = np.random.default_rng(seed)
    x = random.random(rows)
    return {"x": x, "y": random.poisson(np.exp(random.choice([0.5, 2], rows) + 0.8 * x))}


def visits_data(seed=0, rows=ROWS):
    """Subjects of five visits: `y` has two classes of them, and `counts` a level for each of 20 sites."""
    random = np.random.default_rng(seed)
    x, subject, site = random.random(rows), np.arange(rows) // 5, np.arange(rows) % 20
    is_high = (random.random(rows) < 0.4)[subject]
    y = np.where(is_high, 2 + x, -x) + 0.8 * random.standard_normal(rows)
    counts = random.poisson(np.exp(1.5 + 0.5 * x + 0.4 * random.standard_normal(20)[site]))
    return {"x": x, "subject": subject, "site": site, "y": y, "counts": counts}


def sites_data(seed=0, rows=ROWS):
    data = visits_data(seed, rows)
    return data | {"y": data["counts"]}


def regimes_data(seed=0, rows=ROWS):
    random = np.random.default_rng(seed)
    regime = np.cumsum(random.random(rows) < 0.15) % 2
    return {"t": np.arange(rows), "y": 3.0 * regime + random.standard_normal(rows)}


def tied_rain_data(seed=0, rows=ROWS):
    """As with days of the year, so that the folds depend on a shuffle."""
    data = rain_data(seed, rows)
    return data | {"x": np.round(data["x"], 2)}


def monthly_rain_data(seed=0, rows=ROWS):
    """A batch places its knots on the shared rows. With so few values, a series with gaps would place the same."""
    data = rain_data(seed, rows)
    return data | {"x": np.round(24 * data["x"]) / 24}


CURVE = sm.Spline("x", size=10)
SHIFTED = sm.Mixture({"null": sm.Gaussian(), "signal": sm.Shifted("null")})
GAUSSIANS = sm.Mixture([sm.Gaussian()] * 2)
SIGNAL = sm.Mixture({"null": sm.Gaussian(0.0), "signal": sm.Symmetric()})
MIXING = sm.Mixture([sm.Gaussian(sm.Mixing(-4, 8, grid=40), 1.0)])


class Case(NamedTuple):
    model: sm.Mixture
    draw: object
    options: dict


ZOO = {
    "rain": Case(rain_model(), rain_data, {}),
    "rain-one-step": Case(rain_model(weights=sm.Global()), rain_data, {"method": "one-step"}),
    "rain-backfit": Case(rain_model(weights=sm.Global()), rain_data, {"method": "backfit"}),
    "gaussians": Case(GAUSSIANS, signal_data, {}),
    "robust-line": Case(sm.Mixture([sm.StudentT(loc=sm.Linear("x"))]), robust_data, {}),
    "curves": Case(curves_model(), curves_data, {}),
    "lines": Case(lines_model(), lines_data, {}),
    "lines-one-step": Case(lines_model(), lines_data, {"method": "one-step"}),
    "season": Case(season_model(), season_data, {}),
    "parallel": Case(sm.Mixture([sm.Gaussian(sm.Linear("x", tie="slope"))] * 2), parallel_data, {}),
    "local-lines": Case(sm.Mixture([sm.Gaussian(*[local(degree=1)] * 2)] * 2, local(degree=1)), curves_data, {}),
    "index": Case(index_model(), index_data, {}),
    "index-one-step": Case(index_model(), index_data, {"method": "one-step"}),
    "symmetric": Case(SIGNAL, signal_data, {"density_bandwidth": 0.4}),
    "symmetric-alternating": Case(SIGNAL, signal_data, {"density_bandwidth": 0.4, "method": "mphd-alternating"}),
    "shifted": Case(SHIFTED, tails_data, {}),
    "symmetric-lines": Case(sm.Mixture([sm.Symmetric(sm.Linear("x"), tie="errors")] * 2), lines_data, {}),
    "random-intercept": Case(sm.Mixture([sm.Poisson(sm.Mixing(-2, 4, 40) + sm.Linear("x"))]), frail_data, {"stop": 12}),
    "near-mle": Case(MIXING, signal_data, {"stop": 12}),
    "npmle": Case(MIXING, signal_data, {"method": "npmle"}),
    "recursion": Case(MIXING, signal_data, {"method": "predictive-recursion"}),
    "rain-cv": Case(rain_model("cv"), tied_rain_data, {}),
    "rain-plugin": Case(rain_model("plugin"), rain_data, {}),
    "symmetric-diffusion": Case(SIGNAL, signal_data, {}),
    "held-out": Case(MIXING, signal_data, {}),
    "splines": Case(sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, CURVE)}, CURVE), monthly_rain_data, {}),
    "sites": Case(sm.Mixture([sm.Poisson(sm.Linear("x") + sm.Random("site"))]), sites_data, {}),
    "classes": Case(sm.Mixture([sm.Gaussian(sm.Linear("x"))] * 2, labels=sm.Grouped("subject")), visits_data, {}),
    "chain": Case(sm.Mixture([sm.Gaussian()] * 2, labels=sm.Markov("t")), regimes_data, {}),
}
CLASSES = ("rain", "curves", "lines", "index", "symmetric", "near-mle", "season")


def fit_case(name, data=None, **options):
    case = ZOO[name]
    return sm.fit(case.model, case.draw() if data is None else data, "y", **case.options | options)


fitted = functools.cache(fit_case)


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.FitWarning)
        return function(*args, **kwargs)


def assert_close(found, expected, tolerance=1e-6):
    assert found.keys() == expected.keys()
    for key in expected:
        np.testing.assert_allclose(found[key], expected[key], rtol=tolerance, atol=tolerance, err_msg=key)


def heteroscedastic_laplace():
    random = np.random.default_rng(0)
    x = random.random(800)
    return {"x": x, "y": 3 * np.sin(2 * np.pi * x) + np.exp(x - 1) * random.laplace(size=800)}
