"""How far a curve that is fitted from vertices lies from the exact local likelihood, in its own standard errors.

Each data set has 700 rows. Both fits choose their own bandwidth, unless one is named.

A move is the distance between the two curves at a grid point.
"""

import numpy as np
from common import arguments, show
from scipy.special import expit

import semimix_jax as sm

ROWS = 700


def wave(x):
    return np.sin(2 * np.pi * x)


def beta_binomial(random, x):
    trials, prob = random.integers(5, 41, len(x)), expit(wave(x))
    return {"k": trials, "y": random.binomial(trials, random.beta(8 * prob, 8 * (1 - prob)))}


def counts(random, x):
    return {"y": random.negative_binomial(3, 3 / (3 + np.exp(3 + wave(x))))}


def inflated(random, x):
    return {"y": counts(random, x)["y"] * (random.random(len(x)) < expit(1 + wave(x) / 2))}


def heavy_tailed(random, x):
    return {"y": 2 * wave(x) + np.exp(x - 1) * random.standard_t(4, len(x))}


def zero_inflated(x):
    return sm.Mixture([sm.Zero(), sm.NegativeBinomial(x, 3)], weights=x)


def designs():
    x, season, compact = sm.Local("x"), sm.Local("x", period=1), sm.Local("x", kernel="epanechnikov")
    yield "Beta-binomial", sm.Mixture([sm.BetaBinomial("k", x)]), beta_binomial
    yield "Negative binomial", sm.Mixture([sm.NegativeBinomial(x)]), counts
    yield "The same, with a period", sm.Mixture([sm.NegativeBinomial(season)]), counts
    yield "The same, Epanechnikov", sm.Mixture([sm.NegativeBinomial(compact)]), counts
    yield "The same, far too wide (0.2)", sm.Mixture([sm.NegativeBinomial(sm.Local("x", 0.2))]), counts
    yield "Zero-inflated, all local", zero_inflated(x), inflated
    yield "Student's t, local centre and scale", sm.Mixture([sm.StudentT(4, x, x)]), heavy_tailed


def main():
    options, rows = arguments(__doc__, 5), []
    for name, model, draw in designs():
        moves, ratios, bandwidths = [], [], []
        for random in map(np.random.default_rng, range(options.replicates)):
            x = random.random(ROWS)
            data = {"x": x} | draw(random, x)
            fit, exact = (sm.fit(model, data, "y", exact_windows=choice) for choice in (False, True))
            errors, own = exact.stderr(), fit.stderr()
            moves += [np.ravel(abs(fit.params[key] - exact.params[key]) / errors[key]) for key in errors]
            ratios += [np.ravel(abs(own[key] / errors[key] - 1)) for key in errors]
            bandwidths.append(abs(fit.bandwidths["x"] / exact.bandwidths["x"] - 1))
        moves, ratios = np.concatenate(moves), np.concatenate(ratios)
        rows.append(
            {"Design": name, "Mean move": moves.mean(), "Greatest": moves.max()}
            | {"Errors differ by at most": f"{ratios.max():.1%}", "Bandwidths": f"{max(bandwidths):.1%}"}
        )
    show(f"{options.replicates} replicates", rows)


if __name__ == "__main__":
    main()
