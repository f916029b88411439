"""Models with splines and random effects, data for them, and their estimates in plain NumPy and SciPy."""

import functools

import numpy as np
from scipy import interpolate, optimize
from scipy.special import expit
from zoo import ROWS, quietly, rain_data

import semimix_jax as sm

X = sm.Spline("x")
CURVE = sm.Mixture([sm.Gaussian(X)])
RAIN = sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, X)}, weights=X)
EFFECTS = sm.Mixture([sm.Gaussian(sm.Random("g"))])
COUNTS = sm.Mixture([sm.Poisson(X + sm.Random("g"))])


def curve_data(seed=0, rows=ROWS):
    random = np.random.default_rng(seed)
    x = random.random(rows)
    return {"x": x, "y": np.sin(6 * x) + 0.2 * random.standard_normal(rows)}


def grouped_data(seed=0, groups=10, size=20, spread=2):
    random, levels = np.random.default_rng(seed), np.arange(1, groups + 1).repeat(size)
    return {"g": levels, "y": random.normal(0, spread, groups)[levels - 1] + random.standard_normal(len(levels))}


def counts_data(seed=0, rows=ROWS):
    random, levels = np.random.default_rng(seed), np.arange(rows) % 10
    x, effects = random.random(rows), random.normal(0, 0.5, 10)
    return {"x": x, "g": levels, "y": random.poisson(4 * expit(2 * np.sin(6 * x)) * np.exp(1 + effects[levels]))}


CASES = {
    "curve": (CURVE, curve_data),
    "rain": (RAIN, rain_data),
    "effects": (EFFECTS, grouped_data),
    "counts": (COUNTS, counts_data),
}


@functools.cache
def fitted(name):
    model, draw = CASES[name]
    return sm.fit(model, draw(), "y")


def fit_quietly(*components, weights=None, **columns):
    return quietly(sm.fit, sm.Mixture(list(components), weights or sm.Global()), columns, "y")


def spline_basis(x, size=20):
    """Cubic B-splines with knots at quantiles, and their integrated squared second derivatives by Simpson's rule."""
    knots = np.quantile(x, np.linspace(0, 1, size - 2))
    basis = interpolate.BSpline(np.pad(knots, 3, mode="edge"), np.eye(size), 3)
    each = [(1, knots[:-1]), (4, (knots[:-1] + knots[1:]) / 2), (1, knots[1:])]
    return basis, sum(mass * basis(at, nu=2).T * np.diff(knots) / 6 @ basis(at, nu=2) for mass, at in each)


def ridge(design, penalty, y):
    """The coefficients, their covariance over the noise's variance, and the hat matrix's trace."""
    inverse = np.linalg.inv(design.T @ design + penalty)
    return inverse @ design.T @ y, inverse, np.trace(inverse @ design.T @ design)


def strength_for(trace, design, penalty, y):
    return np.exp(optimize.brentq(lambda v: ridge(design, np.exp(v) * penalty, y)[2] - trace, -20, 10, xtol=1e-12))


def mixed_model(y, fixed, randoms):
    """By REML with the rows' dense covariance: the spreads, the noise's last; the fixed effects; and their errors."""

    def parts(logs):
        covariance = sum(np.exp(2 * own) * z @ z.T for own, z in zip(logs, [*randoms, np.eye(len(y))]))
        scaled = np.linalg.solve(covariance, fixed)
        information = fixed.T @ scaled
        return covariance, information, np.linalg.solve(information, scaled.T @ y)

    def criterion(logs):
        covariance, information, slopes = parts(logs)
        left = y - fixed @ slopes
        return sum(np.linalg.slogdet(m)[1] for m in (covariance, information)) + left @ np.linalg.solve(
            covariance, left
        )

    logs = optimize.minimize(criterion, np.zeros(len(randoms) + 1), jac="3-point", tol=1e-8).x
    _, information, slopes = parts(logs)
    return np.exp(logs), slopes, np.sqrt(np.diag(np.linalg.inv(information)))


def indicators(levels):
    return 1.0 * (levels[:, None] == np.unique(levels))
