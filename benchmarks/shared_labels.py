"""`Grouped` and `Markov` labels: the coverage of their limits, real data, and their speed beside flexmix and hmmlearn.

Each part runs in a process of its own, so that its peak memory is its own. The peers need Rscript with flexmix, and
`pip install hmmlearn`. Data are drawn in NumPy, apart from the package.

A range of coverage runs over the parameters, and 5% of a chain's responses are missing. Edmonton's score is the mean
log density of a day, with every fifth year held out in turn. Its dry spells are medians of 200 simulated records, with
their central 95%. In the timings, "Compile" is how much longer the first call took.
"""

import multiprocessing
import statistics
import time
import warnings

import numpy as np
import pandas as pd
from common import DATA, arguments, show
from scipy.special import expit
from speed import in_r, likelihoods, peak_gigabytes, row, timed

import semimix_jax as sm

TWO = np.array([[0.9, 0.1], [0.2, 0.8]])
THREE = np.array([[0.9, 0.06, 0.04], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
SEASON = sm.Spline("date", period=365.25)
RAIN = {"dry": sm.Zero(), "wet": sm.Gamma(rate=SEASON)}


def path(random, matrices):
    """Labels under a matrix for each step. The first comes from the long run of its own."""
    after = (random.random((len(matrices), 1, 1)) > matrices.cumsum(axis=2)).sum(axis=2)
    labels = [random.choice(len(matrices[0]), p=np.linalg.matrix_power(matrices[0], 1000)[0])]
    for following in after[1:]:
        labels.append(following[labels[-1]])
    return np.array(labels)


def chain(random, matrix, steps):
    return path(random, np.broadcast_to(matrix, (steps, *matrix.shape)))


def groups(random, count):
    """Five visits each, and for 60% of the groups the second class."""
    group = np.repeat(np.arange(count), 5)
    return {"group": group, "x": np.tile(np.arange(5) / 4, count)}, (random.random(count) < 0.6)[group]


def with_missing(random, y):
    return {"t": np.arange(len(y)), "y": np.where(random.random(len(y)) < 0.05, np.nan, y)}


def grouped_means(random):
    data, z = groups(random, 200)
    return data | {"y": random.normal(1.2 * z)}


def grouped_lines(random, count=200):
    data, z = groups(random, count)
    return data | {"y": random.normal(np.where(z, 1 + data["x"], -0.5 * data["x"]))}


def grouped_counts(random, count=200):
    data, z = groups(random, count)
    return data | {"y": random.poisson(np.exp(np.where(z, 1 + 0.5 * data["x"], 0.5 - 0.5 * data["x"])))}


BY_GROUP, IN_TIME, LINE = sm.Grouped("group"), sm.Markov("t"), sm.Linear("x")
# The model, its data, and the truth in the order of the summary.
DESIGNS = {
    "200 groups of 5, two Gaussians 1.2 apart": (
        sm.Mixture([sm.Gaussian()] * 2, labels=BY_GROUP),
        grouped_means,
        [0.4, 0.6, 0, 1, 1.2, 1],
    ),
    "200 groups of 5, two lines": (
        sm.Mixture([sm.Gaussian(LINE)] * 2, labels=BY_GROUP),
        grouped_lines,
        [0.4, 0.6, 0, -0.5, 1, 1, 1, 1],
    ),
    "200 groups of 5, two Poisson regressions": (
        sm.Mixture([sm.Poisson(LINE)] * 2, labels=BY_GROUP),
        grouped_counts,
        [0.4, 0.6, 0.5, -0.5, 1, 0.5],
    ),
    "600 steps, two Gaussians 2 apart": (
        sm.Mixture([sm.Gaussian()] * 2, labels=IN_TIME),
        lambda random: with_missing(random, random.normal(2.0 * chain(random, TWO, 600))),
        [*TWO.ravel(), 0, 1, 2, 1],
    ),
    "600 steps, Poisson rates of 2 and 6": (
        sm.Mixture([sm.Poisson()] * 2, labels=IN_TIME),
        lambda random: with_missing(random, random.poisson(2 + 4 * chain(random, TWO, 600))),
        [*TWO.ravel(), 2, 6],
    ),
    "600 steps, three Gaussians 3 apart": (
        sm.Mixture([sm.Gaussian()] * 3, labels=IN_TIME),
        lambda random: with_missing(random, random.normal(3.0 * chain(random, THREE, 600))),
        [*THREE.ravel(), 0, 1, 3, 1, 6, 1],
    ),
}


def percent_range(shares):
    lowest, highest = 100 * np.min(shares), 100 * np.max(shares)
    return f"{lowest:.1f}%" if f"{lowest:.1f}" == f"{highest:.1f}" else f"{lowest:.1f} to {highest:.1f}%"


def coverage(replicates):
    rows = []
    for name, (model, draw, truth) in DESIGNS.items():
        random = np.random.default_rng(0)
        tables = [sm.fit(model, draw(random), "y").summary().table for _ in range(replicates)]
        covered = pd.DataFrame([(table["lower"] <= truth) & (truth <= table["upper"]) for table in tables]).mean()
        kinds = {"Weights or transitions": "weight", "Means": "mean|rate", "Spreads": "sd"}
        found = {kind: covered.filter(regex=pattern) for kind, pattern in kinds.items()}
        rows.append({"Design": name} | {kind: percent_range(own) for kind, own in found.items() if len(own)})
    show(f"How often 95% limits hold the truth, in {replicates} data sets", rows)


def seasonal_rain(random, dates):
    """Responses, and the chance of a wet day after a dry one and after a wet one."""
    season = np.sin(2 * np.pi * dates / 365.25 + random.uniform(0, 2 * np.pi))
    wet = expit(np.stack([-1.2 + 0.6 * season, 0.4 + 0.4 * season], axis=1))
    return path(random, np.stack([1 - wet, wet], axis=2)) * random.gamma(0.8, 5 * np.exp(0.3 * season)), wet


def seasons(replicates):
    random, dates, rows = np.random.default_rng(0), np.arange(3653), []
    at = np.arange(0, 365, 5)
    for name, season in {"Spline": SEASON, "Local": sm.Local("date", period=365.25)}.items():
        model, covered = sm.Mixture({"dry": sm.Zero(), "wet": sm.Gamma()}, season, sm.Markov("date")), []
        for _ in range(replicates // 5):
            y, wet = seasonal_rain(random, dates)
            fit = sm.fit(model, {"date": dates, "y": np.where(random.random(len(y)) < 0.05, np.nan, y)}, "y")
            each = [fit.curve(f"{origin}->wet.weight", at) for origin in RAIN]
            covered.append([own["lower"].le(true[at]) & own["upper"].ge(true[at]) for own, true in zip(each, wet.T)])
        rows.append(
            {"Term": name} | dict(zip(("After dry", "After wet"), map(percent_range, np.mean(covered, (0, 2)))))
        )
    show(f"Seasonal chances of a wet day: coverage over the year, in {replicates // 5} chains of ten years", rows)


def peers(_):
    beta, quakes = (pd.read_csv(DATA / f"{name}.csv") for name in ("betablockers", "earthquakes"))
    deaths = sm.Binomial("total", sm.Linear("treatment", tie="effect"))
    cases = [
        ("Beta blockers", beta, "deaths", deaths, sm.Grouped("center"), (-181.3308, -159.3605)),
        ("Earthquakes, stationary", quakes, "count", sm.Poisson(), sm.Markov("year"), (-342.3183, -329.4603)),
        ("Earthquakes, free", quakes, "count", sm.Poisson(), sm.Markov("year", initial="free"), (-341.8787, -328.5275)),
    ]
    rows = []
    for name, data, response, family, labels, published in cases:
        for count, peer in zip((2, 3), published):
            model = sm.Mixture([family] * count, labels=labels)
            ours = sm.fit(model, data, response).log_likelihood
            others = [sm.fit(model, data.sample(frac=1, random_state=k), response, seed=k) for k in range(20)]
            worst = max(abs(fit.log_likelihood - peer) for fit in others)
            rows.append({"Data": name, "Components": count, "Ours": f"{ours:.4f}", "Peer": f"{peer:.4f}"})
            rows[-1]["Worst of 20 shuffles and seeds"] = f"{worst:.4f}"
    show("Log-likelihoods", rows)


def dry_spells(y):
    """The lengths of the runs of zeros that have a wet day at both ends."""
    others = np.flatnonzero(y != 0)
    lengths, is_wet = np.diff(others) - 1, y[others] > 0
    return lengths[is_wet[:-1] & is_wet[1:] & (lengths > 0)]


def spell_facts(y):
    lengths = dry_spells(y)
    return [lengths.mean(), 100 * np.mean(lengths == 1), 100 * np.mean(lengths >= 10), 100 * np.mean(lengths >= 20)]


def edmonton(_):
    """Every fifth year is held out in turn."""
    days = pd.read_csv(DATA / "precip_edmonton.csv", parse_dates=["date"])
    folds, y = days["date"].dt.year % 5, days["precip_mm"].to_numpy()
    titles = "Mean dry spell, days", "Of one day, %", "Of 10 or more, %", "Of 20 or more, %"
    rows, scores = [{"Labels": "The record"} | {t: f"{v:.2f}" for t, v in zip(titles, spell_facts(y))}], []
    for name, labels in {"Independent": None, "Markov": sm.Markov("date")}.items():
        model, held = sm.Mixture(RAIN, SEASON, labels), np.empty(len(days))
        for fold in range(5):
            held[folds == fold] = sm.fit(model, days[folds != fold], "precip_mm").log_prob(days[folds == fold])
        fit, seconds, _ = timed(lambda model=model: sm.fit(model, days, "precip_mm"), 3)
        facts = np.array([spell_facts(np.where(np.isnan(y), np.nan, fit.sample(seed=seed))) for seed in range(200)])
        spans = (
            f"{mid:.2f} ({low:.2f} to {high:.2f})" for mid, low, high in np.quantile(facts, [0.5, 0.025, 0.975], 0).T
        )
        rows.append({"Labels": name, "Held-out score": f"{np.nanmean(held):.4f}"} | dict(zip(titles, spans)))
        rows[-1]["Warm fit"] = f"{seconds:.2f} s"
        scores.append(pd.Series(held).groupby(days["date"].dt.year).sum())
    show("Edmonton: the log density of a held-out day, and dry spells in 200 simulated records", rows)
    print(f"\nThe chain is better in {(scores[1] > scores[0]).sum()} of {len(scores[0])} held-out years.")


def flexmix(_):
    rows = []
    for draw, family in ((grouped_lines, sm.Gaussian), (grouped_counts, sm.Poisson)):
        data, model = draw(np.random.default_rng(0), 2000), sm.Mixture([family(LINE)] * 2, labels=BY_GROUP)
        fit, *ours = timed(lambda model=model, data=data: sm.fit(model, data, "y"))
        (peer,), seconds = sorted((in_r(draw.__name__, data) for _ in range(3)), key=lambda run: run[1])[1]
        name = f"Two {family.__name__} regressions on 2000 groups of 5 / `stepFlexmix`"
        rows.append({"Job": name} | row(*ours, seconds, likelihoods(fit.log_likelihood, peer)))
    show("Ten starts each", rows)


def three_states(steps):
    random = np.random.default_rng(0)
    return {"t": np.arange(steps), "y": random.normal(2.5 * chain(random, THREE, steps))}


def hmmlearn(_):
    from hmmlearn.hmm import GaussianHMM

    data, rows = three_states(100_000), []
    model, column = sm.Mixture([sm.Gaussian()] * 3, labels=sm.Markov("t", initial="free")), data["y"][:, None]

    def peer(seed):
        found = GaussianHMM(3, n_iter=1000, random_state=seed, implementation="scaling").fit(column)
        return found.score(column)

    scores, seconds, _ = np.transpose([timed(lambda seed=seed: peer(seed), 1) for seed in range(10)])
    reached = seconds[scores > scores.max() - 1]
    for name, starts, of_peer in (("ten starts", 10, seconds.sum()), ("one start", 1, np.median(reached))):
        fit, *ours = timed(lambda starts=starts: sm.fit(model, data, "y", restarts=starts), 5)
        name = f"Three Gaussian states, 100,000 steps, {name} / `GaussianHMM`"
        rows.append({"Job": name} | row(*ours, of_peer, likelihoods(fit.log_likelihood, scores.max())))
    span = f"{len(reached)} that reached the maximum, which took {reached.min():.2f} to {reached.max():.2f} s"
    show(f"The peer's one start is the median of the {span}", rows)


def scaling(_):
    model, rows, before = sm.Mixture([sm.Gaussian()] * 3, labels=IN_TIME), [], None
    for steps in (10_000, 100_000, 1_000_000):
        data = three_states(steps)
        times = [timed(lambda data=data: sm.fit(model, data, "y"), 3)[1]]
        times.append(timed(lambda data=data: sm.fit(model, data, "y").stderr(), 3)[1])
        rows.append({"Steps": f"{steps:,}"})
        for name, seconds, earlier in zip(("Fit", "With errors"), times, before or (None, None)):
            ratio = "" if earlier is None else f" ({seconds / earlier:.1f} ×)"
            rows[-1][name] = f"{seconds:.2f} s{ratio}"
        rows[-1]["Peak memory"], before = f"{peak_gigabytes():.2f} GB", times
    show("Three Gaussian states, warm", rows)


def grid(_):
    random, dates = np.random.default_rng(0), np.arange(7305)
    y = np.array([seasonal_rain(random, dates)[0] for _ in range(256)])
    model, rows = sm.Mixture(RAIN, SEASON, sm.Markov("date")), []
    for run in ("First", "Warm"):
        began = time.perf_counter()
        fits = sm.fit_many(model, {"date": dates}, y)
        fitted = time.perf_counter()
        fits.stderr()
        rows.append({"Run": run, "Fit": f"{fitted - began:.0f} s", "Errors": f"{time.perf_counter() - fitted:.0f} s"})
        rows[-1] |= {"Status ok": np.sum(fits.status == "ok"), "Median steps": statistics.median(fits.steps)}
        rows[-1]["Peak memory"] = f"{peak_gigabytes():.2f} GB"
    show("256 series of 20 years of days, with seasonal splines in both transitions and the wet days' rate", rows)


def main():
    parts = {part.__name__: part for part in (peers, coverage, seasons, edmonton, flexmix, hmmlearn, scaling, grid)}
    settings = arguments(__doc__, 1000, list(parts))
    quiet = warnings.simplefilter, ("ignore", sm.FitWarning)
    with multiprocessing.get_context("spawn").Pool(1, *quiet, maxtasksperchild=1) as pool:
        for name in settings.only:
            pool.apply(parts[name], (settings.replicates,))


if __name__ == "__main__":
    main()
