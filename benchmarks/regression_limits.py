"""How often the limits in the summary of a small regression by Newton's method hold the truth."""

import numpy as np
from common import arguments, show
from scipy.special import expit

import semimix_jax as sm

LINE, ROWS = sm.Linear("x"), 200


def inflated(random, x):
    return random.negative_binomial(2, 2 / (2 + np.exp(0.5 + x))) * (random.random(ROWS) < expit(2 - 1.5 * x))


def experts(random, x):
    return np.where(random.random(ROWS) < expit(2 * x - 1), 4 - 2 * x, 3 * x) + 0.5 * random.standard_normal(ROWS)


def heavy_tailed(random, x):
    return 1 + 2 * x + 0.5 * random.standard_t(4, ROWS)


# The model, its responses, and the truth in the order of the summary.
DESIGNS = {
    "Zero-inflated negative binomial": (
        sm.Mixture([sm.Zero(), sm.NegativeBinomial(LINE)], LINE),
        inflated,
        [2, -1.5, 0.5, 1, 2],
    ),
    "Two lines, weights with a slope": (
        sm.Mixture([sm.Gaussian(LINE)] * 2, LINE),
        experts,
        [-1, 2, 0, 3, 0.5, 4, -2, 0.5],
    ),
    "A line with Student's errors": (sm.Mixture([sm.StudentT(loc=LINE)]), heavy_tailed, [4, 1, 2, 0.5]),
}


def main():
    options, rows = arguments(__doc__, 500), []
    for name, (model, draw, truth) in DESIGNS.items():
        covered = []
        for random in map(np.random.default_rng, range(options.replicates)):
            x = random.random(ROWS)
            table = sm.fit(model, {"x": x, "y": draw(random, x)}, "y").summary().table
            covered.append((table["lower"] <= truth) & (table["upper"] >= truth))
        shares = np.mean(covered, axis=0)
        rows.append({"Design": name, "Mean": f"{shares.mean():.1%}", "Each": ", ".join(f"{s:.1%}" for s in shares)})
    show(f"Coverage, {options.replicates} replicates of {ROWS} rows", rows)


if __name__ == "__main__":
    main()
