"""The false discovery rate of a trend map at q ≤ 0.1, with and without `cluster="year"`.

A quarter of the cells have a trend. In every cell each of 20 years has a shock of its own, on the logit scale.
"""

import numpy as np
from common import arguments, show
from grid_job import DAY, WEEKS, YEAR
from scipy.special import expit

import semimix_jax as sm

CELLS = 128
MODEL = sm.Mixture([sm.Binomial(7, sm.Local("day", 20, period=365.25, grid=36) + sm.Linear("time"))])


def one_map(random):
    years, has_trend = YEAR.astype(int), np.arange(CELLS) < CELLS // 4
    shocks = 0.3 * random.standard_normal((CELLS, years.max() + 1))[:, years]
    linked = 0.5 * np.cos(2 * np.pi * DAY / 365.25) - 0.5 + shocks + 0.05 * has_trend[:, None] * (YEAR - 10)
    fits = sm.fit_many(
        MODEL, {"day": DAY, "time": YEAR}, random.binomial(7, expit(linked), (CELLS, WEEKS)), cluster=years
    )
    found = [fits.estimate(lambda p: p["c0.prob"][1], cluster=cluster)["q_value"] <= 0.1 for cluster in (None, False)]
    return [(np.sum(marked & ~has_trend) / max(marked.sum(), 1), marked[has_trend].mean()) for marked in found]


def main():
    random, count = np.random.default_rng(1), arguments(__doc__, 30).replicates
    maps = np.array([one_map(random) for _ in range(count)])
    means, errors = maps.mean(axis=0), maps.std(axis=0, ddof=1) / np.sqrt(count)
    rows = [
        {"Errors": name, "FDR": f"{means[k, 0]:.3f} ({errors[k, 0]:.3f})", "Power": means[k, 1]}
        for k, name in enumerate(['`cluster="year"`', "independent rows"])
    ]
    show(f"{count} maps of {CELLS} cells", rows)


if __name__ == "__main__":
    main()
