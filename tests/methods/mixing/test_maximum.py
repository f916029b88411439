"""Tests of `methods/mixing/maximum.py`."""

import numpy as np
import pytest
from scipy import special, stats

import semimix_jax as sm

pytestmark = pytest.mark.slow
ARMS = sm.Binomial("n", sm.Mixing(-5, 5) + sm.Linear("x"))
STUDIES = sm.Mixture([ARMS], labels=sm.Grouped("study"))


def studies(seed):
    random = np.random.default_rng(seed)
    study, x, n = np.arange(28) // 2, np.arange(28) % 2.0, random.integers(40, 2500, 28)
    return {
        "study": study,
        "x": x,
        "n": n,
        "y": random.binomial(n, special.expit(random.normal(-1, 1, 14)[study] + 1.7 * x)),
    }


def profile(data, slope):
    """The log-likelihood after many plain steps of EM for the intercepts."""
    chances = special.expit(np.linspace(-5, 5, 200) + slope * data["x"][:, None])
    logs = stats.binom.logpmf(data["y"][:, None], data["n"][:, None], chances).reshape(14, 2, -1).sum(axis=1)
    kernels, masses = np.exp(logs - logs.max(axis=1, keepdims=True)), np.full(200, 1 / 200)
    for _ in range(300):
        masses *= (1 / (kernels @ masses)) @ kernels / 14
    return np.log(kernels @ masses).sum() + logs.max(axis=1).sum()


def test_a_few_large_studies_reach_the_maximum():
    for data in map(studies, range(10)):
        fit = sm.fit(STUDIES, data, "y", method="npmle")
        assert fit.converged
        assert fit.log_likelihood > max(profile(data, slope) for slope in np.arange(1.55, 1.85, 0.005)) - 0.02


@pytest.mark.parametrize("slope", [-3.0, 0.0, 1.7])
def test_the_end_is_never_below_a_given_start(slope):
    fit = sm.fit(STUDIES, data := studies(0), "y", method="npmle", start={"c0.prob": [0, slope]})
    assert fit.log_likelihood >= profile(data, slope)
    assert fit.params["c0.prob"][1] == pytest.approx(1.7, abs=0.1)
