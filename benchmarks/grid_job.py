"""The whole climate job on a grid, warm: bandwidths, estimates and errors, each beside its yardstick.

The floor is two bare matrix products of the counts with a kernel. The last peer needs Rscript with mgcv.

Each series has 1040 weeks.
"""

import argparse
import warnings

import designs
import jax
import numpy as np
from common import show
from scipy.special import expit
from speed import in_r, peak_gigabytes, timed

import semimix_jax as sm

WEEKS = 1040
T = np.linspace(0, 1, WEEKS)
DAY = (3 + 7 * np.arange(WEEKS)) % 365.25
YEAR = (3 + 7 * np.arange(WEEKS)) / 365.25


def rain_series(random, count):
    wet = random.random((count, WEEKS), np.float32) >= designs.rain_weight(T)
    return (random.binomial(7, designs.rain_prob(T), (count, WEEKS)) * wet).astype(float)


def floor_of(random, y):
    with jax.enable_x64(jax.default_backend() != "tpu"):
        arrays = jax.device_put((y, (y == 0).astype(float), random.random((WEEKS, 100))))
        products = jax.jit(lambda counts, zeros, kernel: (counts @ kernel, zeros @ kernel))
        return timed(lambda: jax.block_until_ready(products(*arrays)))[1]


def row(job, ours, yardstick, check=""):
    return {
        "Job / yardstick": job,
        "Ours": f"{ours:.3g} s",
        "Yardstick": f"{yardstick:.3g} s",
        "Ratio": f"{ours / yardstick:.3g}",
        "Check": check,
    }


def with_errors(bandwidth, y):
    return sm.fit_many(designs.rain_model(bandwidth), {"t": T}, y).stderr()


def fixed(random):
    y = rain_series(random, 8192)
    ours, few = (timed(lambda part=part: with_errors(0.05, part), 5)[1] for part in (y, y[:819]))
    fits, floor = sm.fit_many(designs.rain_model(0.05), {"t": T}, y[:819]), floor_of(random, y)
    limits = {"one point": [0.5], "all 100 grid points": None}
    limits = {where: timed(lambda at=at: fits.probability(0, at=at), 3)[1] for where, at in limits.items()}
    return [
        row("8192 rain series at a fixed bandwidth, with `stderr()` / the floor", ours, floor),
        row("The same / a tenth of the series", ours, few),
        *(
            row(f"`probability(0)` with default limits at {where}, for that tenth / their fit", seconds, few)
            for where, seconds in limits.items()
        ),
    ]


def defaults(random):
    y = rain_series(random, 8192)
    ours, peak = timed(lambda: with_errors("cv", y), 2)[1], peak_gigabytes()
    check = f"{peak:.2f} GB"
    return [row("8192 rain series with every default, and `stderr()` / the floor", ours, floor_of(random, y), check)]


def curves(random):
    rows = []
    for n in (30_000, 100_000):
        data, model = designs.CURVES.data(random, n), designs.curves_model(0.03)
        alone = timed(lambda data=data, model=model: sm.fit(model, data, "y"), 5)[1]
        ours = timed(lambda data=data, model=model: sm.fit(model, data, "y").stderr(), 3)[1]
        rows.append(row(f"Two local Gaussians on {n:,} rows, with `stderr()` / the fit alone", ours, alone))
    return rows


def trend(random):
    wave = np.cos(2 * np.pi * DAY / 365.25)
    wet = random.random((1024, WEEKS)) < expit(1 + 0.5 * wave + 0.02 * (YEAR - 10))
    y = random.binomial(7, expit(0.5 * wave - 0.5 + 0.02 * (YEAR - 10)), (1024, WEEKS)) * wet
    both = sm.Local("day_of_year", 20, period=365.25) + sm.Local("decimal_year", 3)
    model, data = sm.Mixture([sm.Zero(), sm.Binomial(7, both)], both), {"day_of_year": DAY, "decimal_year": YEAR}
    ours = timed(lambda: sm.fit_many(model, data, y).stderr(), 1)[1]
    peer = in_r("ziplss_each", data | {f"series{k}": y[k] for k in range(20)})[1] * 1024 / 20
    return [row("1024 series, season plus trend in both parts, with `stderr()` / `gam` on 20, scaled", ours, peer)]


def main():
    jobs = {job.__name__: job for job in (defaults, fixed, curves, trend)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=jobs, default=list(jobs))
    warnings.simplefilter("ignore", sm.FitWarning)
    show("Warm", [entry for name in parser.parse_args().only for entry in jobs[name](np.random.default_rng(0))])


if __name__ == "__main__":
    main()
