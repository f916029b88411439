"""A century of Fort Collins' rain, with a smooth season and trend in both parts: fit and summary, every default.

The peer is mgcv's `gam` with `ziplss` and the same four smooths. It needs Rscript with mgcv.
"""

import statistics
import tempfile
import warnings

import numpy as np
import pandas as pd
import whole_jobs
from common import DATA, show
from grid_job import row
from speed import in_r, timed

import semimix_jax as sm

FILE = DATA / "rain_weeks_fort_collins.csv"
COLD = f"""
import pandas as pd, semimix_jax as sm
both = sm.Local("day_of_year", period=365.25) + sm.Local("decimal_year")
print(sm.fit(sm.Mixture([sm.Zero(), sm.Binomial(7, both)], both), pd.read_csv({str(FILE)!r}), "rain_days").summary())
"""
SEASON = sm.Local("day_of_year", period=365.25)
BOTH = SEASON + sm.Local("decimal_year")
SLOPED = sm.Local("day_of_year", period=365.25, slopes=["decimal_year"])


def fitted(form, weeks):
    return sm.fit(sm.Mixture([sm.Zero(), sm.Binomial(7, form)], form), weeks, "rain_days")


def warm(form, weeks, repeats=3):
    return timed(lambda: fitted(form, weeks).summary(), repeats)[1]


def cold():
    with tempfile.TemporaryDirectory() as folder:
        return whole_jobs.seconds(folder, COLD), whole_jobs.seconds(folder, whole_jobs.IMPORTS)


def main():
    whole_jobs.seconds(whole_jobs.FONTS.name, whole_jobs.IMPORTS)
    warnings.simplefilter("ignore", sm.FitWarning)
    weeks, random = pd.read_csv(FILE), np.random.default_rng(0)
    weeks["held_out"] = (random.random(len(weeks)) < 0.2).astype(int)
    ours, fit = warm(BOTH, weeks), fitted(BOTH, weeks.query("held_out == 0"))
    peer = statistics.median(in_r("ziplss", weeks)[1] for _ in range(3))
    longer = pd.concat([weeks] * 10, ignore_index=True)
    longer["rain_days"] = sm.simulate(fit.model, fit.params, longer)
    rows = [
        row("Warm / `gam`", ours, peer),
        row("A new process, empty cache / the imports", *np.median([cold() for _ in range(3)], axis=0)),
        row("A season with `slopes` in the year / without, warm", warm(SLOPED, weeks), warm(SEASON, weeks)),
        row("Ten times the rows / the 5217, warm", warm(BOTH, longer, 1), ours),
    ]
    show("Fort Collins", rows)
    score, ((theirs,), _) = fit.log_prob(weeks.query("held_out == 1")).mean(), in_r("ziplss_held_out", weeks)
    print(f"\nMean log score of a held-out fifth: {score:.4f}; gam {theirs:.4f}")


if __name__ == "__main__":
    main()
