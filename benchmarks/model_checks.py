"""`check` on right and wrong models, the limits of `effect`, and what both cost.

Every data set has 500 rows, drawn with NumPy apart from the package, and every fit has the default settings. A test
rejects if its p-value is under 0.05. "Report" is the share of data sets in which `check` names any misfit. Where a
model has several covariates, "pattern" and "spread" show the one that rejected most often. "Small" is the test of
small counts.
"""

import functools

import numpy as np
import pandas as pd
import shared_labels
from common import arguments, show
from designs import CURVES, LINES, case_data, index_data, index_model, rain_data, rain_model
from scipy.special import expit
from speed import timed

import semimix_jax as sm

ROWS = 500
LINE, LOCAL, SPLINE = sm.Linear("x"), sm.Local("x"), sm.Spline("x")
POISSON, GAUSSIAN = sm.Mixture([sm.Poisson(LINE)]), sm.Mixture([sm.Gaussian(LINE)])
INFLATED = sm.Mixture([sm.Zero(), sm.Poisson(LINE)], LINE)
TESTS = ("uniformity", "dispersion", "zeros", "small", "outliers", "pattern", "spread", "serial")


def along_x(response):
    """A draw with x uniform from 0 to 1, and 50 groups."""

    def draw(random, rows=ROWS):
        x = random.random(rows)
        return {"x": x, "g": np.arange(rows) * 50 // rows, "y": response(random, x)}

    return draw


def rate(x):
    return np.exp(0.6 + x)


def wave(x):
    return np.sin(2 * np.pi * x)


def sometimes(random, x, chance):
    return random.random(len(x)) < chance


def by_group(random, x, spread):
    return random.normal(0, spread, 50).repeat(len(x) // 50)


def dispersed(random, x, concentration):
    return random.poisson(rate(x) * random.gamma(concentration, 1 / concentration, len(x)))


def inflated(random, x):
    return random.poisson(rate(x)) * sometimes(random, x, expit(1.5 - x))


def positive(random, x):
    y = random.poisson(rate(x))
    while (y == 0).any():
        y = np.where(y == 0, random.poisson(rate(x)), y)
    return y


def persistent(random, x, correlation):
    noise = random.standard_normal(len(x))
    for k in range(1, len(x)):
        noise[k] = correlation * noise[k - 1] + np.sqrt(1 - correlation**2) * noise[k]
    return noise


def in_a_chain(response):
    return lambda random: shared_labels.with_missing(
        random, response(random, shared_labels.chain(random, shared_labels.TWO, ROWS))
    )


# The model, its draw, and any cluster.
RIGHT = {
    "Gaussian line": (GAUSSIAN, along_x(lambda r, x: r.normal(2 * x))),
    "Student's line": (sm.Mixture([sm.StudentT(loc=LINE)]), along_x(lambda r, x: x + r.standard_t(4, len(x)))),
    "Laplace line": (sm.Mixture([sm.Laplace(LINE)]), along_x(lambda r, x: r.laplace(x))),
    "Log-normal line": (sm.Mixture([sm.LogNormal(LINE)]), along_x(lambda r, x: r.lognormal(x))),
    "Zero and gamma": (
        sm.Mixture([sm.Zero(), sm.Gamma(rate=LINE)]),
        along_x(lambda r, x: r.gamma(0.8, rate(x)) * sometimes(r, x, 0.6)),
    ),
    "Poisson": (POISSON, along_x(lambda r, x: r.poisson(rate(x)))),
    "Logistic": (sm.Mixture([sm.Binomial(1, LINE)]), along_x(lambda r, x: r.binomial(1, expit(3 * x - 2)))),
    "Negative binomial": (sm.Mixture([sm.NegativeBinomial(LINE)]), along_x(lambda r, x: dispersed(r, x, 2))),
    "Beta-binomial": (
        sm.Mixture([sm.BetaBinomial(12, LINE)]),
        along_x(lambda r, x: r.binomial(12, r.beta(5 * expit(x - 1), 5 * expit(1 - x)))),
    ),
    "Zero-inflated Poisson": (INFLATED, along_x(inflated)),
    "Poisson hurdle": (
        sm.Mixture([sm.Zero(), sm.Positive(sm.Poisson(LINE))]),
        along_x(lambda r, x: positive(r, x) * sometimes(r, x, 0.7)),
    ),
    "Two Gaussians": (sm.Mixture([sm.Gaussian()] * 2), lambda r: {"y": case_data(r, "II", ROWS)}),
    "Rain, `Local`": (rain_model("cv"), lambda r: rain_data(r, ROWS)),
    "Two curves, `Local`": (sm.Mixture([sm.Gaussian(LOCAL, LOCAL)] * 2, LOCAL), lambda r: CURVES.data(r, ROWS)),
    "Two lines, `Local` weights": (sm.Mixture([sm.Gaussian(LINE)] * 2, LOCAL), lambda r: LINES.data(r, ROWS)),
    "Two curves along an `Index`": (index_model("cv"), lambda r: index_data(r, ROWS)),
    "Poisson, `Spline`": (sm.Mixture([sm.Poisson(SPLINE)]), along_x(lambda r, x: r.poisson(np.exp(1 + wave(x))))),
    "Gaussian, `Random`": (
        sm.Mixture([sm.Gaussian(LINE + sm.Random("g"))]),
        along_x(lambda r, x: r.normal(x + by_group(r, x, 1))),
    ),
    "Poisson, `Random`": (
        sm.Mixture([sm.Poisson(LINE + sm.Random("g"))]),
        along_x(lambda r, x: r.poisson(rate(x) * np.exp(by_group(r, x, 0.7)))),
    ),
    "Poisson, `Mixing`": (
        sm.Mixture([sm.Poisson(sm.Mixing(0, 25))]),
        along_x(lambda r, x: r.poisson(r.gamma(3, 1.5, len(x)))),
    ),
    "Null and `Symmetric`": (sm.Mixture([sm.Gaussian(0.0), sm.Symmetric()]), lambda r: {"y": case_data(r, "II", ROWS)}),
    "Null and `Shifted`": (
        sm.Mixture([sm.Gaussian(), sm.Shifted("c0")]),
        along_x(lambda r, x: r.normal(sometimes(r, x, 0.1) * r.choice([-1, 1], len(x)) * (2.5 + 2 * x))),
    ),
    "Two lines, `Grouped`": (
        sm.Mixture([sm.Gaussian(LINE)] * 2, labels=sm.Grouped("group")),
        lambda r: shared_labels.grouped_lines(r, ROWS // 5),
    ),
    "Two Poisson regressions, `Grouped`": (
        sm.Mixture([sm.Poisson(LINE)] * 2, labels=sm.Grouped("group")),
        lambda r: shared_labels.grouped_counts(r, ROWS // 5),
    ),
    "Two Gaussians, `Markov`": (
        sm.Mixture([sm.Gaussian()] * 2, labels=sm.Markov("t")),
        in_a_chain(lambda r, labels: r.normal(2.0 * labels)),
    ),
    "Two Poissons, `Markov`": (
        sm.Mixture([sm.Poisson()] * 2, labels=sm.Markov("t")),
        in_a_chain(lambda r, labels: r.poisson(2 + 4 * labels)),
    ),
    "Gaussian line, 50 clusters with shocks": (GAUSSIAN, along_x(lambda r, x: r.normal(x + by_group(r, x, 1))), "g"),
}
# The model, the test that is meant for the misfit, the response at a strength, and some strengths.
WRONG = {
    "Overdispersion: Poisson for a negative binomial of concentration": (POISSON, "dispersion", dispersed, (2, 5, 10)),
    "Zero inflation: Poisson, with a share of extra zeros of": (
        POISSON,
        "zeros",
        lambda r, x, share: r.poisson(rate(x)) * ~sometimes(r, x, share),
        (0.2, 0.1, 0.05),
    ),
    "A curve: a Poisson line, for a log rate with a sine of height": (
        POISSON,
        "pattern",
        lambda r, x, height: r.poisson(rate(x) * np.exp(height * wave(x))),
        (0.5, 0.35, 0.2),
    ),
    "A curve: a Gaussian line with unit noise, for a sine of height": (
        GAUSSIAN,
        "pattern",
        lambda r, x, height: r.normal(x + height * wave(x)),
        (1, 0.6, 0.3),
    ),
    "A component: one Gaussian line, for 30% of the rows moved by": (
        GAUSSIAN,
        "uniformity",
        lambda r, x, gap: r.normal(x + gap * sometimes(r, x, 0.3)),
        (4, 3, 2.5, 2),
    ),
    "A component: one Poisson, for 30% of the rates multiplied by": (
        POISSON,
        "uniformity",
        lambda r, x, factor: r.poisson(rate(x) * factor ** sometimes(r, x, 0.3)),
        (3, 2),
    ),
    "A changing spread: a Gaussian line, for a spread that grows by a factor of": (
        GAUSSIAN,
        "spread",
        lambda r, x, factor: r.normal(x, factor**x),
        (2, 1.5),
    ),
    "Serial dependence: a Gaussian line, for noise with a correlation of": (
        GAUSSIAN,
        "serial",
        lambda r, x, correlation: x + persistent(r, x, correlation),
        (0.3, 0.2),
    ),
}


def rejections(model, draw, replicates, cluster=None):
    random = np.random.default_rng(1)
    checks = [sm.fit(model, draw(random), "y", cluster=cluster).check(seed) for seed in range(replicates)]
    shares = (pd.DataFrame([check.tests["p_value"] for check in checks]) < 0.05).mean()
    shares = shares.groupby(lambda name: name.split()[0]).max()
    return {name: f"{share:.1%}" for name, share in shares.items()} | {
        "Report": f"{np.mean([not check.passed for check in checks]):.1%}"
    }


def level(replicates):
    blank = dict.fromkeys(TESTS, "")
    return [
        {"Model": name} | blank | rejections(model, draw, replicates, *cluster)
        for name, (model, draw, *cluster) in RIGHT.items()
    ]


def power(replicates):
    rows = []
    for name, (model, test, response, strengths) in WRONG.items():
        for strength in strengths:
            draw = along_x(lambda r, x, response=response, strength=strength: response(r, x, strength))
            found = rejections(model, draw, replicates)
            rows.append(
                {"Misfit": f"{name} {strength}", "Test": test, "Rejects": found[test], "Report": found["Report"]}
            )
    return rows


def effect(replicates):
    """The truth is the average over the sample's own rows, as the estimate is."""

    def mean(x, z):
        return expit(1 - x + 0.5 * z) * np.exp(0.5 + 0.8 * x + 0.3 * z)

    both, values, random, rows = sm.Linear("x", "z"), np.array([0.25, 0.5, 0.75]), np.random.default_rng(1), []
    smooth = SPLINE + sm.Linear("z")
    for name, form in {"`Linear`": both, "`Spline` and `Linear`": smooth}.items():
        covered = []
        for _ in range(5 * replicates):
            x, z = random.random(ROWS), random.standard_normal(ROWS)
            y = random.poisson(np.exp(0.5 + 0.8 * x + 0.3 * z)) * sometimes(random, x, expit(1 - x + 0.5 * z))
            fit = sm.fit(sm.Mixture([sm.Zero(), sm.Poisson(form)], form), {"x": x, "z": z, "y": y}, "y")
            found, truth = fit.effect("x", values), mean(values[:, None], z).mean(axis=1)
            of_changes = (found["difference_lower"] <= truth - truth[0]) & (
                truth - truth[0] <= found["difference_upper"]
            )
            covered.append([*((found["lower"] <= truth) & (truth <= found["upper"])), *of_changes[1:]])
        shares = [f"{share:.1%}" for share in np.mean(covered, axis=0)]
        rows.append({"In both parts": name, "Means": ", ".join(shares[:3]), "Differences": ", ".join(shares[3:])})
    return rows


def speed(_):
    random, count, rows = np.random.default_rng(0), 100_000, []
    many = {f"x{k}": random.random(count) for k in range(20)}
    jobs = {
        "Gaussian line": (GAUSSIAN, RIGHT["Gaussian line"][1](random, count)),
        "Poisson": (POISSON, RIGHT["Poisson"][1](random, count)),
        "Negative binomial": (RIGHT["Negative binomial"][0], RIGHT["Negative binomial"][1](random, count)),
        "Zero-inflated Poisson": (INFLATED, along_x(inflated)(random, count)),
        "The same with 20 predictors": (
            sm.Mixture([sm.Zero(), sm.Poisson(sm.Linear(*many))], sm.Linear(*many)),
            many | {"y": inflated(random, many["x0"])},
        ),
        "Two Gaussians": (RIGHT["Two Gaussians"][0], {"y": case_data(random, "II", count)}),
        "Rain, `Local`": (rain_model("cv"), rain_data(random, count)),
        "Poisson, `Spline`": (RIGHT["Poisson, `Spline`"][0], RIGHT["Poisson, `Spline`"][1](random, count)),
        "Poisson, `Mixing`, with `stop=10`": (
            RIGHT["Poisson, `Mixing`"][0],
            RIGHT["Poisson, `Mixing`"][1](random, count),
        ),
        "Null and `Symmetric`": (RIGHT["Null and `Symmetric`"][0], {"y": case_data(random, "II", count)}),
        "Null and `Shifted`": (RIGHT["Null and `Shifted`"][0], RIGHT["Null and `Shifted`"][1](random, count)),
        "Two lines, `Grouped`": (RIGHT["Two lines, `Grouped`"][0], shared_labels.grouped_lines(random, count // 5)),
        "Three Gaussians, `Markov`": (
            sm.Mixture([sm.Gaussian()] * 3, labels=sm.Markov("t")),
            shared_labels.three_states(count),
        ),
    }
    for name, (model, data) in jobs.items():
        fit = functools.partial(sm.fit, model, data, "y", **{"stop": 10} if "stop=10" in name else {})
        fitting = timed(lambda fit=fit: fit().stderr(), 3)[1]
        _, checking, compiling = timed(fit().check, 3)
        rows.append({"Model": name, "Fit and errors": f"{fitting:.3f} s", "`check()`": f"{checking:.3f} s"})
        rows[-1] |= {"Ratio": f"{checking / fitting:.2f}", "First call, more": f"{compiling:.1f} s"}
    return rows


def main():
    parts = {
        "level": ("Right models: the share of {0} data sets rejected", level),
        "power": ("Wrong models: the share of {0} data sets rejected", power),
        "effect": ("Coverage of `effect` at x = 0.25, 0.5 and 0.75, zero-inflated Poisson, {1} data sets", effect),
        "speed": ("100,000 rows in place of 500, warm", speed),
    }
    options = arguments(__doc__, 200, tuple(parts))
    for title, part in map(parts.get, options.only):
        show(title.format(options.replicates, 5 * options.replicates), part(options.replicates))


if __name__ == "__main__":
    main()
