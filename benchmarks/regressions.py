"""Regressions with no closed M-step, with every default and the summary, each beside its yardstick.

The peers need Rscript with pscl and glmmTMB.

Times are warm unless a row says otherwise. The peers' data are `biochemists.csv` (915 rows, five predictors in both
parts) and `owls.csv` (599 rows).
"""

import argparse
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import pandas as pd
import vertices
import whole_jobs
from common import DATA, show
from grid_job import row
from scipy.special import expit
from speed import in_r, peak_gigabytes, timed

import semimix_jax as sm

CAREER = sm.Linear("fem", "mar", "kid5", "phd", "ment")
BEGGING = sm.Linear("FoodTreatment", "SexParent", "ArrivalTime") + sm.Offset("logBroodSize")
COLD = f"""
import pandas as pd
import semimix_jax as sm

career = sm.Linear{CAREER.columns}
model = sm.Mixture([sm.Zero(), sm.NegativeBinomial(career)], career)
print(sm.fit(model, pd.read_csv({str(DATA / "biochemists.csv")!r}), "art").summary())
"""


def with_summary(*arguments, **options):
    fit = sm.fit(*arguments, **options)
    str(fit.summary())
    return fit


def peers():
    articles, owls = pd.read_csv(DATA / "biochemists.csv"), pd.read_csv(DATA / "owls.csv")
    jobs = {
        "zero_poisson": ("Zero-inflated Poisson / `pscl::zeroinfl`", sm.Poisson(CAREER)),
        "zero_negative_binomial": ("Zero-inflated negative binomial / the same", sm.NegativeBinomial(CAREER)),
        "poisson_hurdle": ("Poisson hurdle / `pscl::hurdle`", sm.Positive(sm.Poisson(CAREER))),
        "owls": ("Owls, with an offset / glmmTMB", sm.NegativeBinomial(BEGGING)),
    }
    for name, (title, family) in jobs.items():
        data, response, weights = (
            (owls, "SiblingNegotiation", sm.Global()) if name == "owls" else (articles, "art", CAREER)
        )
        arguments = sm.Mixture([sm.Zero(), family], weights), data, response
        fit, ours, _ = timed(lambda arguments=arguments: with_summary(*arguments), 15)
        (likelihood,), peer = in_r(name, data)
        yield row(title, ours, peer, f"log-likelihood {fit.log_likelihood:.3f}, peer {likelihood:.3f}")


def cold():
    def one_round():
        with tempfile.TemporaryDirectory() as folder:
            return whole_jobs.seconds(folder, COLD), whole_jobs.seconds(folder, whole_jobs.IMPORTS)

    whole_jobs.seconds(whole_jobs.FONTS.name, whole_jobs.IMPORTS + ", semimix_jax")
    rounds = sorted((one_round() for _ in range(7)), key=lambda times: times[0] / times[1])
    yield row("The negative binomial in a new process, empty cache / the imports", *rounds[3])


def local():
    random = np.random.default_rng(0)
    x = random.random(vertices.ROWS)
    arguments = sm.Mixture([sm.BetaBinomial("k", sm.Local("x"))]), {"x": x} | vertices.beta_binomial(random, x), "y"
    ours = timed(lambda: with_summary(*arguments), 3)[1]
    exact = timed(lambda: with_summary(*arguments, exact_windows=True), 1)[1]
    yield row("A local beta-binomial, 700 rows / with `exact_windows=True`", ours, exact)


def large():
    (few, _), (many, peak) = (
        map(float, subprocess.check_output([sys.executable, __file__, "--rows", rows], text=True).split())
        for rows in ("100000", "1000000")
    )
    check = f"{peak:.2f} GB"
    yield row("Zero-inflated Poisson, 20 predictors in both parts: a million rows / 100,000", many, few, check)


def time_and_peak(rows):
    random = np.random.default_rng(0)
    data = {f"x{k}": random.standard_normal(rows) for k in range(20)}
    both, index = sm.Linear(*data), sum(data.values()) / 20**0.5
    data["y"] = random.poisson(np.exp(1 + 0.3 * index)) * (random.random(rows) < expit(1 - 0.5 * index))
    model = sm.Mixture([sm.Zero(), sm.Poisson(both)], both)
    print(timed(lambda: with_summary(model, data, "y"), 3)[1], peak_gigabytes())


def main():
    jobs = {job.__name__: job for job in (large, peers, cold, local)}  # a child inherits its parent's peak memory
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=jobs, default=list(jobs))
    parser.add_argument("--rows", type=int, help="time only the large regression, on so many rows")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sm.FitWarning)
    if options.rows:
        return time_and_peak(options.rows)
    show("With the summary", [entry for name in jobs if name in options.only for entry in jobs[name]()])


if __name__ == "__main__":
    main()
