"""The time that `Spline` and `Random` take with every default, beside mgcv, glmmTMB and the floor of a grid job.

Each job runs in a process of its own, so that its peak memory is its own. It needs Rscript with mgcv and glmmTMB.

Times are warm unless a row says otherwise. The floor is two bare matrix products of the counts with a kernel.
"""

import argparse
import multiprocessing
import statistics
import tempfile
import warnings

import grid_job
import numpy as np
import pandas as pd
import season_and_trend
import splines
import whole_jobs
from common import show
from grid_job import row
from speed import in_r, peak_gigabytes, timed

import semimix_jax as sm

BOTH = sm.Spline("day_of_year", period=365.25) + sm.Spline("decimal_year")


def peak():
    return f"{peak_gigabytes():.2f} GB"


def season():
    weeks, name = pd.read_csv(season_and_trend.FILE), "Fort Collins, season and trend in both parts, with the summary"
    ours, peer = season_and_trend.warm(BOTH, weeks, 9), statistics.median(in_r("ziplss", weeks)[1] for _ in range(3))
    whole_jobs.seconds(whole_jobs.FONTS.name, whole_jobs.IMPORTS)
    rounds = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            codes = season_and_trend.COLD.replace("Local", "Spline"), whole_jobs.IMPORTS
            rounds.append([whole_jobs.seconds(folder, code) for code in codes])
    return [
        row(f"{name} / `gam` with `ziplss`", ours, peer),
        row("The same in a new process, empty cache / the imports", *np.median(rounds, axis=0)),
    ]


def grid():
    def job():
        fits = sm.fit_many(splines.rain(sm.Spline), {"t": grid_job.T}, y)
        return fits.stderr(), fits.probability(0)

    y = grid_job.rain_series(random := np.random.default_rng(0), 8192)
    ours, memory = timed(job, 3)[1], peak()
    name = "8192 rain series of 1040 weeks, with `stderr()` and `probability(0)` / the floor"
    return [row(name, ours, statistics.median(grid_job.floor_of(random, y) for _ in range(5)), memory)]


def levels():
    random, rows = np.random.default_rng(0), []
    x, g = random.standard_normal(100_000), random.integers(0, 5000, 100_000)
    linked = 0.5 + 0.3 * x + random.normal(0, 0.5, 5000)[g]
    for family, y in ((sm.Gaussian, random.normal(linked)), (sm.Poisson, random.poisson(np.exp(linked)))):
        model, data = sm.Mixture([family(sm.Linear("x") + sm.Random("g"))]), {"x": x, "g": g, "y": y}
        summary, ours, compiling = timed(lambda model=model, data=data: sm.fit(model, data, "y").summary(), 3)
        peer, seconds = in_r(f"levels_{family.__name__.lower()}", data)
        check = f"spread {summary.table['estimate'].iloc[2]:.4f}, peer {peer[2]:.4f}; {compiling:.0f} s to compile"
        name = f"{family.__name__}, 5000 levels on 100,000 rows, with the summary / glmmTMB"
        rows.append(row(name, ours, seconds, f"{check}; {peak()}"))
    return rows


def main():
    jobs = {job.__name__: job for job in (season, grid, levels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=jobs, default=list(jobs))
    quiet = warnings.simplefilter, ("ignore", sm.FitWarning)
    with multiprocessing.get_context("spawn").Pool(1, *quiet, maxtasksperchild=1) as pool:
        show("Warm", [entry for name in parser.parse_args().only for entry in pool.apply(jobs[name])])


if __name__ == "__main__":
    main()
