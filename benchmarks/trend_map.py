"""The false discovery rate of a trend map at q ≤ 0.1, with and without `cluster="year"`.

A quarter of the cells have a trend. In every cell each of 20 years has a shock of its own, on the logit scale. Without
clusters, a series whose residuals are dependent is no discovery, and a warning names `cluster=`.
"""

import warnings

import numpy as np
from common import arguments, mean_and_error, show
from grid_job import DAY, WEEKS, YEAR
from scipy.special import expit

import semimix_jax as sm

CELLS = 128
DESIGNS = ((0.3, 0.05), (0.1, 0.02), (0.05, 0.01), (0.0, 0.01))  # the shocks' spread, and the trend in a year
MODEL = sm.Mixture([sm.Binomial(7, sm.Local("day", 20, period=365.25, grid=36) + sm.Linear("time"))])


def one_map(random, spread, trend):
    years, has_trend = YEAR.astype(int), np.arange(CELLS) < CELLS // 4
    shocks = spread * random.standard_normal((CELLS, years.max() + 1))[:, years]
    linked = 0.5 * np.cos(2 * np.pi * DAY / 365.25) - 0.5 + shocks + trend * has_trend[:, None] * (YEAR - 10)
    fits = sm.fit_many(
        MODEL, {"day": DAY, "time": YEAR}, random.binomial(7, expit(linked), (CELLS, WEEKS)), cluster=years
    )
    found = []
    for cluster in (None, False):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            marked = fits.estimate(slope, cluster=cluster)["q_value"] <= 0.1
        has_warned = any("cluster=" in str(warning.message) for warning in caught)
        found.append((np.sum(marked & ~has_trend) / max(marked.sum(), 1), marked[has_trend].mean(), has_warned))
    return found


def slope(params):
    return params["c0.prob"][1]


def main():
    random, count, rows = np.random.default_rng(1), arguments(__doc__, 30).replicates, []
    for spread, trend in DESIGNS:
        means, errors = mean_and_error([one_map(random, spread, trend) for _ in range(count)])
        for name, (rate, power, warned), error in zip(['`cluster="year"`', "no clusters"], means, errors[:, 0]):
            design = {"Shocks": f"{spread:g}", "Trend": f"{trend:g}", "Errors": name}
            rows.append(design | {"FDR": f"{rate:.3f} ({error:.3f})", "Power": power, "Warned": warned})
    show(f"{count} maps of {CELLS} cells for each design", rows)


if __name__ == "__main__":
    main()
