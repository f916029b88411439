"""How far 2% of gross outliers move Hellinger estimates, and how often a small far group is found as the only signal.

Each sample is fitted with and without outliers added to it. A shift is the mean difference between the two estimates,
in standard deviations of the clean one.

A cell of the first tables is the greatest such shift in any parameter. Five rows in a group are about as much evidence
as chance puts among the nulls.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from common import arguments, show
from designs import case_data, case_model

import semimix_jax as sm

SHARE = 0.02


class Design(NamedTuple):
    model: sm.Mixture
    draw: Callable


def beside_a_null(weight, signal):
    return lambda random, n: np.where(random.random(n) < weight, random.standard_normal(n), signal(random, n))


def published(case, sd=None):
    return Design(case_model(sd), lambda random, n: case_data(random, case, n))


def two_modes(random, n):
    return 4 + random.choice([-1, 1], n) + 0.4 * random.standard_normal(n)


DESIGNS = {
    "I": published("I"),
    "IV": published("IV"),
    "V": published("V"),
    "V, σ known": published("V", 2.0),
    "III (uniform)": published("III"),
    "Free null mean": Design(
        sm.Mixture({"null": sm.Gaussian(), "signal": sm.Symmetric()}),
        beside_a_null(0.7, lambda random, n: random.uniform(2, 6, n)),
    ),
    "A tenth at −4": Design(case_model(), beside_a_null(0.9, lambda random, n: random.normal(-4, 1, n))),
    "t(5) signal": Design(case_model(), beside_a_null(0.6, lambda random, n: 3 + random.standard_t(5, n))),
    "Laplace signal": Design(case_model(), beside_a_null(0.6, lambda random, n: random.laplace(3, 0.7, n))),
    "Bimodal signal": Design(case_model(), beside_a_null(0.6, two_modes)),
    "Two Gaussians": Design(
        sm.Mixture([sm.Gaussian()] * 2), beside_a_null(0.6, lambda random, n: random.normal(3, 1.4, n))
    ),
}
OUTLIERS = {
    "10 to 20": lambda random, n: random.uniform(10, 20, n),
    "−10 to −20": lambda random, n: -random.uniform(10, 20, n),
    "Both": lambda random, n: random.uniform(10, 20, n) * random.choice([-1, 1], n),
    "Clump at 12": lambda random, n: random.normal(12, 0.1, n),
    "Tied at −15": lambda random, n: np.full(n, -15.0),
    "±30 to 10⁶": lambda random, n: 10 ** random.uniform(1.5, 6, n) * random.choice([-1, 1], n),
}


def estimates(model, y):
    params = sm.fit(model, y, method="mphd").params
    return [value for value in params.values() if not np.ndim(value)]


def shifts(name, n, replicates):
    """For each kind of outlier, the greatest shift of any parameter."""
    (model, draw), random, clean, spoiled = DESIGNS[name], np.random.default_rng([2, n]), [], []
    for _ in range(replicates):
        y = draw(random, n)
        clean.append(estimates(model, y))
        spoiled.append([estimates(model, np.append(y, far(random, round(SHARE * n)))) for far in OUTLIERS.values()])
    moves = np.abs(np.mean(spoiled, axis=0) - np.mean(clean, axis=0)) / np.std(clean, axis=0, ddof=1)
    cells = [f"{move:.2f}" for move in moves.max(axis=1)]
    return {"Design": name, **dict(zip(OUTLIERS, cells))}


def found(n, share, replicates):
    """The share of fits whose centre is within 1.5 of the group's."""
    row, count = {"n": n, "Rows in the group": round(share * n)}, round(share * n)
    for center in (5, 8, -15, 25):
        random = np.random.default_rng([3, n])
        samples = (random.normal(np.repeat([0, center], [n - count, count])) for _ in range(replicates))
        centers = np.array([sm.fit(case_model(), y).params["signal.center"] for y in samples])
        row[f"At {center}"] = f"{np.mean(np.abs(centers - center) < 1.5):.0%}"
    return row


def main():
    options = arguments(__doc__, 20, ("1000", "20000", "found"))
    for n in (int(part) for part in options.only if part != "found"):
        rows = [shifts(name, n, options.replicates) for name in DESIGNS]
        show(f"Shift in standard errors, n = {n}, {options.replicates} replicates", rows)
    if "found" in options.only:
        sizes = ((250, 0.02), (1000, 0.01), (1000, 0.02), (20_000, 0.005))
        show(f"A far group is found, {options.replicates} replicates", [found(*s, options.replicates) for s in sizes])


if __name__ == "__main__":
    main()
