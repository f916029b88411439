"""Counts for the tests of checks, tables and effects. They share their shapes, and so their compiled code."""

import functools

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit
from zoo import ROWS

import semimix_jax as sm

POISSON = sm.Mixture([sm.Poisson(sm.Linear("x", "g"))])
INFLATED = sm.Mixture([sm.Zero(), sm.Poisson(sm.Linear("x") + sm.Offset("o"))], sm.Linear("w"))


def counts(seed=0, factor=lambda random, x: 1.0, rows=ROWS):
    """Right for `POISSON`, unless a `factor` multiplies the rates."""
    random = np.random.default_rng(seed)
    x, g = random.random(rows), random.choice(["a", "b", "c"], rows)
    rate = np.exp(0.5 + x + 0.3 * (g == "b")) * factor(random, x)
    return pd.DataFrame({"x": x, "g": g, "unused": random.random(rows), "y": random.poisson(rate)})


def inflated_counts(seed=0):
    random = np.random.default_rng(seed)
    x, w, o = random.random((3, ROWS))
    y = random.poisson(np.exp(0.5 + x + o)) * (random.random(ROWS) < expit(2 * w))
    return pd.DataFrame({"x": x, "w": w, "o": o, "n": random.integers(1, 4, ROWS), "y": y})


@functools.cache
def poisson_fit():
    return sm.fit(POISSON, counts(), "y")


def has_zero_outside(lower, upper):
    return (np.asarray(lower) > 0) | (np.asarray(upper) < 0)


def autoregressive(random, correlation, *shape):
    noise = random.standard_normal(shape)
    noise[..., 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise)


def panel(correlation, seed=0):
    """12 sites by 80 weeks, sorted by date."""
    random, dates = np.random.default_rng(seed), pd.date_range("2020-01-01", periods=80, freq="7D")
    data = pd.DataFrame({"date": dates.repeat(12), "site": list("abcdefghijkl") * 80, "x": random.random(960)})
    return data.assign(y=data["x"] + autoregressive(random, correlation, 12, 80).T.ravel())
