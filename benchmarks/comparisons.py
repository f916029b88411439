"""The level and power of tests and of `select`, where rows come in groups or clusters, beside lme4 and mgcv.

Each cell is the share of data sets in which a test rejects at the 5% level, or in which BIC takes the larger model. The
peers see the same data, and need Rscript with lmerTest and mgcv. lme4's tests of slopes use lmerTest's Satterthwaite
degrees of freedom, and its tests of effects the restricted likelihood ratio with half the tail of chi-squared on 1.
mgcv has no clusters, so for a trend it is given the years' means, and for a season the true correlation. lme4's BIC
for a column of clusters has a random effect for each. `compare` has 39 replicates.

The last table is of a sine on 600 steps with AR(1) errors of 0.7, and its 95% limits at 17 points.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import DATA, arguments, show
from scipy.signal import lfilter
from speed import in_r

import semimix_jax as sm


def gaussian(mean):
    return sm.Mixture([sm.Gaussian(mean)])


def in_groups(random, groups, size, spread):
    g = np.arange(groups * size) // size
    return {"g": g, "y": spread * random.normal(size=groups)[g] + random.normal(size=len(g))}


def treated_groups(random, effect, groups=4, size=30):
    data = in_groups(random, groups, size, 1.0)
    return data | {"x": data["g"] % 2, "y": data["y"] + effect * (data["g"] % 2)}


def treated_counts(random, effect):
    g = np.arange(120) // 20
    return {"g": g, "x": g % 2, "y": random.poisson(np.exp(1 + 0.5 * random.normal(size=6)[g] + effect * (g % 2)))}


def uneven_groups(random, spread):
    g = np.arange(12).repeat([1, 1, 1, 2, 2, 2, 3, 3, 5, 8, 12, 20])
    return {"g": g, "y": spread * random.normal(size=12)[g] + random.normal(size=len(g))}


def years(random, height, count=40):
    data = in_groups(random, count, 2000 // count, 0.5)
    return data | {"x": data["g"], "y": data["y"] + height * np.sin(2 * np.pi * data["g"] / count)}


def seasons(random, height):
    x = np.arange(1000) % 50 / 50
    shocks = lfilter([1], [1, -0.6], random.normal(size=(20, 100)))[:, 50:].ravel()
    return {"g": np.arange(1000) // 50, "x": x, "y": height * np.sin(2 * np.pi * x) + shocks}


def plain_curve(random, height):
    x = random.random(100)
    return {"x": x, "y": height * np.sin(2 * np.pi * x) + random.normal(size=100)}


def column_of_clusters(random, slope):
    data, x = in_groups(random, 30, 20, 1.0), random.normal(size=30).repeat(20)
    return data | {"x": x, "y": data["y"] + slope * x}


def slope_test(model):
    return lambda data: sm.fit(model, data, "y").table().set_index("term").loc["x", "p_value"] < 0.05


def term_test(model, **options):
    return lambda data: sm.fit(model, data, "y", **options).summary().terms["p_value"].iloc[0] < 0.05


def takes_the_last(*models, **options):
    return lambda data: sm.select(models, data, "y", **options).table["best"].iloc[-1]


def bootstrap_test(*models):
    """With one seed, all data sets would share the same few draws, and so the same chance critical value."""
    seeds = itertools.count()
    return lambda data: sm.compare(*(sm.fit(model, data, "y") for model in models), 39, next(seeds)).p_value <= 0.05


class Study(NamedTuple):
    """`draw` takes a generator and the size of the effect, which is 0 under the null."""

    draw: Callable
    effect: float
    rejects: Callable
    peer: str


EFFECTS, SLOPE = sm.Random("g"), sm.Linear("x")
STUDIES = {
    "treatment": {
        "A treatment of 4 groups of 30": Study(treated_groups, 4, slope_test(gaussian(SLOPE + EFFECTS)), "lmer_slope"),
        "Of 6 groups of 20 Poisson counts": Study(
            treated_counts, 1.2, slope_test(sm.Mixture([sm.Poisson(SLOPE + EFFECTS)])), "glmer_slope"
        ),
    },
    "effects": {
        "A `Random` on 10 groups of 3": Study(
            lambda random, spread: in_groups(random, 10, 3, spread), 1, term_test(gaussian(EFFECTS)), "lmer_effects"
        ),
        "On 12 groups of 1 to 20": Study(uneven_groups, 0.6, term_test(gaussian(EFFECTS)), "lmer_effects"),
    },
    "splines": {
        "A `Spline` on 100 rows": Study(plain_curve, 0.5, term_test(gaussian(sm.Spline("x"))), "gam_test"),
        "A trend in 40 clustered years": Study(
            years, 0.4, term_test(gaussian(sm.Spline("x")), cluster="g"), "gam_test_of_means"
        ),
        "In 10": Study(
            lambda random, height: years(random, height, 10),
            1,
            term_test(gaussian(sm.Spline("x")), cluster="g"),
            "gam_test_of_means",
        ),
        "A season in 20 clustered years with AR(1) errors": Study(
            seasons, 0.3, term_test(gaussian(sm.Spline("x", period=1)), cluster="g"), "bam_test"
        ),
    },
    "select": {
        "BIC for a `Random` on 200 groups of 4": Study(
            lambda random, spread: in_groups(random, 200, 4, spread),
            1,
            takes_the_last(gaussian(sm.Global()), gaussian(EFFECTS)),
            "lmer_bic_effects",
        ),
        "BIC for a column of 30 clusters of 20": Study(
            column_of_clusters, 0.6, takes_the_last(gaussian(sm.Global()), gaussian(SLOPE), cluster="g"), "lmer_bic"
        ),
    },
    "compare": {
        "`compare` for a treatment of 20 groups of 4": Study(
            lambda random, effect: treated_groups(random, effect, 20, 4),
            1.3,
            bootstrap_test(gaussian(EFFECTS), gaussian(SLOPE + EFFECTS)),
            "lmer_slope",
        )
    },
}


def by_the_peer(job, samples):
    frame = pd.concat([pd.DataFrame(data).assign(replicate=k) for k, data in enumerate(samples)])
    return in_r(job, frame)[0].mean()


def rates(name, study, replicates):
    row = {"Test": name}
    for what, effect in {"Level": 0, "Power": study.effect}.items():
        samples = [study.draw(np.random.default_rng([effect > 0, seed]), effect) for seed in range(replicates)]
        row[what] = f"{np.mean([study.rejects(data) for data in samples]):.1%}"
        row[f"The peer's {what.lower()}"] = f"{by_the_peer(study.peer, samples):.1%}"
    return row


def wave(replicates):
    x, at = np.linspace(0, 1, 600), np.linspace(0.05, 0.95, 17)
    for name, cluster in {"None": None, "Of 30 steps": np.arange(600) // 30}.items():
        found = []
        for seed in range(replicates):
            noise = lfilter([0.5 * 0.51**0.5], [1, -0.7], np.random.default_rng(seed).normal(size=700))[100:]
            fit = sm.fit(gaussian(sm.Spline("x")), {"x": x, "y": np.sin(2 * np.pi * x) + noise}, "y", cluster=cluster)
            curve, truth = fit.curve("c0.mean", at), np.sin(2 * np.pi * at)
            covers = (curve["lower"] < truth) & (truth < curve["upper"])
            found.append((fit.edf["c0.mean"], covers.mean(), np.mean((curve["estimate"] - truth) ** 2)))
        edf, coverage, squares = np.mean(found, axis=0)
        yield {"Clusters": name, "edf": f"{edf:.1f}", "Coverage": f"{coverage:.1%}", "RMSE": squares**0.5}


def real_data():
    fixed = sm.Linear("FoodTreatment", "SexParent", "ArrivalTime") + sm.Offset("logBroodSize")
    days = sm.Linear("days")
    jobs = {
        "sleepstudy": ("reaction_ms", [gaussian(days), gaussian(days + sm.Random("subject"))]),
        "owls": (
            "SiblingNegotiation",
            [sm.Mixture([sm.Zero(), sm.NegativeBinomial(mean)]) for mean in (fixed, fixed + sm.Random("Nest"))],
        ),
    }
    for name, (response, models) in jobs.items():
        data = pd.read_csv(DATA / f"{name}.csv")
        theirs = in_r(f"criteria_{name}", data)[0].reshape(2, 3)
        for has_effects, (fit, peer) in enumerate(zip(sm.select(models, data, response).fits, theirs)):
            each = zip(("Log-likelihood", "AIC", "BIC"), (fit.log_likelihood, fit.aic, fit.bic), peer)
            head = {"Data": name, "Random intercepts": "yes" if has_effects else "no"}
            yield head | {column: f"{ours:.2f} / {own:.2f}" for column, ours, own in each}


def main():
    chosen = arguments(__doc__, 1000, [*STUDIES, "wave", "real"])
    studies = {name: study for part in chosen.only for name, study in STUDIES.get(part, {}).items()}
    if studies:
        rows = [rates(name, study, chosen.replicates) for name, study in studies.items()]
        show(f"Rejections in {chosen.replicates} data sets", rows)
    if "real" in chosen.only:
        show("Ours / lme4's or glmmTMB's, by maximum likelihood", real_data())
    if "wave" in chosen.only:
        show(f"A wave under serial dependence, in {chosen.replicates} data sets", wave(chosen.replicates))


if __name__ == "__main__":
    main()
