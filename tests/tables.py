"""Tables with crossed factors and exposures, and their oracles."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

import semimix_jax as sm
from semimix_jax.compiler.lowering import lower
from semimix_jax.compiler.options import Options
from semimix_jax.reading.tables import read

LEVELS = {"g": "abc", "h": "uv", "k": "pqr"}

ROWS = 108


def crossed(rows=ROWS):
    random = np.random.default_rng(0)
    cells = list(itertools.product(*LEVELS.values()))
    data = pd.DataFrame([cells[row % len(cells)] for row in range(rows)], columns=list(LEVELS))
    return data.assign(**{name: random.normal(size=rows) for name in "xzy"})


def mean_of(form):
    return sm.Mixture([sm.Gaussian(form)])


def lowered(model, data, **arguments):
    return lower(model, read(model, data, "y", **arguments), Options())


def every_cell(data, terms):
    """An intercept, and for each term a column for every cell."""
    columns = [np.ones(len(data))]
    for parts in (term.split(":") for term in terms):
        choices = [[data[p] == level for level in LEVELS[p]] if p in LEVELS else [data[p]] for p in parts]
        columns += [np.prod(choice, axis=0) for choice in itertools.product(*choices)]
    return np.column_stack(columns)


def least_squares(data, terms):
    design = every_cell(data, terms)
    return design @ np.linalg.lstsq(design, data["y"])[0]


def in_each_place(*terms):
    yield mean_of(sm.Linear(*terms))
    yield mean_of(sm.Local("z", 1.0, slopes=terms))
    yield mean_of(sm.Local("z", 1.0) + sm.Linear(*terms))
    yield sm.Mixture([sm.Gaussian()] * 2, sm.Linear(*terms))


DATA = crossed()

CELL = (DATA["g"] == "b") & (DATA["h"] == "v")

OFFSET = sm.Offset("o")

RATE = sm.Mixture([sm.Poisson(sm.Linear("x") + OFFSET)])

# Each model, and a draw of responses whose parameter is proportional to `e`.
EXPOSED = {
    "Poisson": (RATE, lambda r, e: r.poisson(4 * e)),
    "zero-inflated": (
        sm.Mixture([sm.Zero(), sm.NegativeBinomial(OFFSET)]),
        lambda r, e: r.poisson(8 * e * r.gamma(4, 1 / 4, len(e))) * (r.random(len(e)) < 0.8),
    ),
    "hurdle": (
        sm.Mixture([sm.Zero(), sm.Positive(sm.Poisson(OFFSET))]),
        lambda r, e: (stats.poisson.isf(r.random(len(e)) * -np.expm1(-e), e).clip(1)) * (r.random(len(e)) < 0.8),
    ),
    "binomial": (sm.Mixture([sm.Binomial(9, OFFSET)]), lambda r, e: r.binomial(9, e / (1 + e))),
    "gamma": (sm.Mixture([sm.Gamma(rate=OFFSET)]), lambda r, e: r.gamma(3, 1 / e)),
    "spread": (sm.Mixture([sm.Gaussian(sd=OFFSET)]), lambda r, e: r.normal(5, e)),
    "weights": (
        sm.Mixture([sm.Zero(), sm.Gaussian()], OFFSET),
        lambda r, e: r.normal(size=len(e)) * (r.random(len(e)) < special.expit(np.log(e))),
    ),
}


def exposed(kind, exposure, seed=0):
    random, (model, draw) = np.random.default_rng(seed), EXPOSED[kind]
    y = draw(random, exposure / np.exp(np.log(exposure).mean()))
    return model, {"x": random.normal(size=len(y)), "o": exposure, "y": y}
