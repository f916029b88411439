"""`Spline` and `Random` with every default: beside mgcv, beside `Local`, on the papers' cells, and on real data.

The parts `one` and `real` need Rscript with mgcv and glmmTMB. Every peer is fitted to the same draws.

A cell with three numbers has the RMSE, the mean coverage of 95% limits, and their mean width. With one component, the
peer is `gam(y ~ s(x, k = 20), method = "REML")`. The rain design has a zero weight of .3 + .1 sin 2πt. The season is a
pure cosine, which is smoother than the prior expects, so its limits allow for more bias than there is.

The held-out score leaves out every fifth row in turn.
"""

import itertools

import cao_yao
import designs
import huang_li_wang
import huang_yao
import numpy as np
import pandas as pd
from common import DATA, arguments, cell, mean_and_error, show
from curve_coverage import AT
from designs import CURVES, LINES, true_curves
from scipy.special import expit
from speed import in_r

import semimix_jax as sm

X, T = sm.Spline("x"), sm.Spline("t")
COLUMNS = ["estimate", "lower", "upper"]


def scores(found, truth):
    """The RMSE, coverage and width of estimates and limits, given as replicates by columns by points."""
    estimate, lower, upper = np.moveaxis(found, 1, 0)
    rmse = np.sqrt(np.nanmean((estimate - truth) ** 2))
    return rmse, ((lower <= truth) & (truth <= upper)).mean(), np.nanmean(upper - lower)


def listed(rmse, coverage, width):
    return f"{rmse:.3f}, {coverage:.1%}, {width:.3f}"


def one(replicates):
    cases = {  # the truth, the covariate, and whether it is a count
        "sin 2πx + x": (lambda x: np.sin(2 * np.pi * x) + x, (1, 1), False),
        "A bump, skewed x": (lambda x: 2 * x + 1.5 * np.exp(-(((x - 0.35) / 0.1) ** 2)), (1.2, 2.2), False),
        "Poisson, straight": (lambda x: np.exp(0.2 + 1.5 * x), (1, 1), True),
    }
    at, rows = np.linspace(0.05, 0.85, 17), []
    for name, (truth, shape, is_count) in cases.items():
        random = np.random.default_rng(0)
        x = random.beta(*shape, (replicates, 400))
        y = random.poisson(truth(x)) if is_count else random.normal(truth(x), 0.5)
        model, key = sm.Mixture([sm.Poisson(X) if is_count else sm.Gaussian(X)]), "c0.rate" if is_count else "c0.mean"
        fits = (sm.fit(model, {"x": own, "y": response}, "y") for own, response in zip(x, y))
        ours = scores(np.array([fit.curve(key, at)[COLUMNS].T for fit in fits]), truth(at))
        data = {"replicate": np.arange(replicates).repeat(400), "x": x.ravel(), "y": y.ravel()}
        peer = scores(in_r("gam_poisson" if is_count else "gam_gaussian", data)[0].reshape(-1, 3, 17), truth(at))
        ratios = [ours[k] / peer[k] for k in (0, 2)]
        rows.append(
            {"Truth": name, "`Spline`": listed(*ours), "mgcv": listed(*peer)}
            | {"Error ratio": f"{ratios[0]:.2f}", "Width ratio": f"{ratios[1]:.2f}"}
        )
    return rows


def rain_weight(t):
    return 0.3 + 0.1 * np.sin(2 * np.pi * t)


def rain_draw(random, n):
    t = random.random(n)
    return {"t": t, "y": random.binomial(7, designs.rain_prob(t)) * (random.random(n) >= rain_weight(t))}


def rain(term):
    return sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, term("t"))}, term("t"))


MIXTURES = {  # the model for a kind of term, the draw, the true curves, and the points
    **{
        f"Rain, n = {n}": (
            rain,
            lambda random, n=n: rain_draw(random, n),
            {"dry.weight": rain_weight, "wet.prob": designs.rain_prob},
            np.linspace(0.025, 0.975, 20),
        )
        for n in (100, 400)
    },
    "Cao & Yao, n = 200": (
        rain,
        lambda random: designs.rain_data(random, 200),
        {"dry.weight": designs.rain_weight, "wet.prob": designs.rain_prob},
        AT,
    ),
    "Huang, Li & Wang, n = 800": (
        lambda term: sm.Mixture([sm.Gaussian(term("x"), term("x"))] * 2, term("x")),
        lambda random: CURVES.data(random, 800),
        true_curves(CURVES),
        AT,
    ),
    "Huang & Yao, n = 400": (
        lambda term: sm.Mixture([sm.Gaussian(sm.Linear("x"))] * 2, term("x")),
        lambda random: LINES.data(random, 400),
        {"c1.weight": LINES.weight},
        AT,
    ),
    "Season plus trend, n = 800": (
        lambda term: sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, term("day", period=1.0) + term("t"))}),
        lambda random: designs.additive_data(random, 800),
        {"wet.prob[day]": designs.season, "wet.prob[t]": designs.trend},
        AT,
    ),
}


def mixtures(replicates):
    """`Local` is much slower, so it has the first quarter of the draws."""
    rows = []
    for name, (model, draw, truth, at) in MIXTURES.items():
        found = []
        for term, count in ((sm.Spline, replicates), (sm.Local, replicates // 4)):
            random = np.random.default_rng(1)
            fits = (sm.fit(model(term), draw(random), "y") for _ in range(count))
            found.append(np.array([[fit.curve(key, at)[COLUMNS].T for key in truth] for fit in fits]))
        for k, (key, curve) in enumerate(truth.items()):
            ours, local = (scores(found[which][:, k], curve(at)) for which in (0, 1))
            rows.append({"Design": name, "Curve": key, "`Spline`": listed(*ours), "`Local`": listed(*local)})
    return rows


def published(replicates):
    """The published cells that `Local` misses."""
    model = sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, T)})
    by_size = cao_yao.study(model, cao_yao.constant, replicates, {"prob": cao_yao.TABLE_2["one-step"]["prob"]})["prob"]
    cells = {f"Cao & Yao, Table 2, the probability, {size}": text for size, text in by_size.items()}
    curves = sm.Mixture([sm.Gaussian(X, X)] * 2, X)
    found = huang_li_wang.study(curves, CURVES, 800, replicates, huang_li_wang.TABLE_2[800, 0.04])
    cells["Huang, Li & Wang, Table 2, the means, n = 800"] = found["means"]
    for scenario, n in (("b", 200), ("b", 400), ("c", 200), ("c", 400)):
        figures = huang_li_wang.TABLE_6[scenario, n][2]
        found = huang_li_wang.study(curves, huang_li_wang.SCENARIOS[scenario], n, replicates, figures)
        cells |= {
            f"The same, Table 6, M1 in {scenario}, the {what}, n = {n}": found[what] for what in ("means", "weight")
        }
    random, lines = np.random.default_rng(200), sm.Mixture([sm.Gaussian(sm.Linear("x"))] * 2, X)
    samples = [LINES.data(random, 200) for _ in range(replicates)]
    means, errors = mean_and_error([huang_yao.losses(sm.fit(lines, data, "y"), data["x"]) for data in samples])
    cells["Huang & Yao, Table 1, the weight, n = 200"] = cell(means[-1], errors[-1], huang_yao.TABLE_1[200, 0.04][-1])
    cells["The same, β21"] = cell(means[3], errors[3], huang_yao.TABLE_1[200, 0.16][3])
    return [{"Cell": name, "`Spline` (error) / published": text} for name, text in cells.items()]


def surface(replicates):
    truth = {
        "wet.rate": lambda x, z: np.exp(
            0.8 + np.sin(2 * np.pi * x) * z + np.exp(-20 * ((x - 0.6) ** 2 + (z - 0.3) ** 2))
        ),
        "dry.weight": lambda x, z: expit(-1 + 1.5 * np.sin(np.pi * x) * (z - 0.5) + x),
    }
    both, random, found = sm.Spline("x", "z"), np.random.default_rng(2), []
    model = sm.Mixture({"dry": sm.Zero(), "wet": sm.Poisson(both)}, both)
    at = dict(zip("xz", (own.ravel() for own in np.meshgrid(*[np.linspace(0.05, 0.95, 10)] * 2))))
    for _ in range(replicates // 2):
        x, z = random.random((2, 3000))
        y = random.poisson(truth["wet.rate"](x, z)) * (random.random(3000) >= truth["dry.weight"](x, z))
        fit = sm.fit(model, {"x": x, "z": z, "y": y}, "y")
        found.append([fit.curve(key, at)[COLUMNS].T for key in truth])
    each = {key: scores(np.array(found)[:, k], curve(**at)) for k, (key, curve) in enumerate(truth.items())}
    return [{"Surface": key, "RMSE, coverage, width": listed(*own)} for key, own in each.items()]


def effects(replicates):
    rows = []
    layouts = (sm.Gaussian, 10, 20), (sm.Gaussian, 200, 2), (sm.Poisson, 40, 10)
    for spread, (family, groups, size) in itertools.product((0.7, 0.1), layouts):
        random, levels, hits = np.random.default_rng(3), np.arange(groups).repeat(size), []
        model = sm.Mixture([family(sm.Linear("x") + sm.Random("g"))])
        key = "c0.mean" if family is sm.Gaussian else "c0.rate"
        for _ in range(2 * replicates):
            x, own = random.random(len(levels)), spread * random.standard_normal(groups)
            linked = 1 + x + own[levels]
            y = random.normal(linked) if family is sm.Gaussian else random.poisson(np.exp(linked))
            fit = sm.fit(model, {"x": x, "g": levels, "y": y}, "y")
            table, each = fit.summary().table[:3], fit.curve(f"{key}[g]")
            covered = ((each["lower"] <= own) & (own <= each["upper"])).mean()
            hits.append([*((table["lower"] <= [1, 1, spread]) & (table["upper"] >= [1, 1, spread])), covered])
        shares = {
            what: f"{v:.1%}" for what, v in zip(("Intercept", "Slope", "Spread", "Effects"), np.mean(hits, axis=0))
        }
        rows.append({"Design": f"{family.__name__}, {groups} groups of {size}, spread {spread}", **shares})
    return rows


def tests(replicates):
    """How often each term's test rejects at 5% when the term is not needed."""
    models = {
        "A curve": sm.Mixture([sm.Poisson(X)]),
        "A cycle": sm.Mixture([sm.Poisson(sm.Spline("x", period=1))]),
        "A surface": sm.Mixture([sm.Poisson(sm.Spline("x", "z"))]),
        "20 random intercepts": sm.Mixture([sm.Poisson(sm.Random("g"))]),
        "A curve in a zero weight": sm.Mixture([sm.Zero(), sm.Poisson()], X),
    }
    random, rows = np.random.default_rng(4), []
    for name, model in models.items():
        p_values = []
        for _ in range(2 * replicates):
            y = random.poisson(3, 400) * (random.random(400) > 0.3 * (len(model.names) > 1))
            data = {"x": random.random(400), "z": random.random(400), "g": np.arange(400) % 20, "y": y}
            p_values.append(sm.fit(model, data, "y").summary().terms["p_value"].item())
        rows.append({"Term": name, "Rejected": f"{np.mean(np.array(p_values) < 0.05):.1%}"})
    return rows


def beside(what, ours, peer):
    gap, shown = np.abs(ours - peer).max(), lambda values: ", ".join(f"{v:.4g}" for v in values)
    return {"Figure": what, "Ours": shown(ours), "Peer": shown(peer), "Gap": f"{gap:.3f}"}


def real(_):
    crash, weeks, owls = (pd.read_csv(DATA / f"{name}.csv") for name in ("mcycle", "rain_weeks_fort_collins", "owls"))
    crash.columns = ["times", "accel"]
    model, folds = sm.Mixture([sm.Gaussian(*[sm.Spline("times")] * 2)]), np.arange(len(crash)) % 5
    means = sm.fit(model, crash, "accel").predict({"times": [10, 20, 30, 40]})
    score = np.concatenate(
        [sm.fit(model, crash[folds != k], "accel").log_prob(crash[folds == k]) for k in range(5)]
    ).mean()

    both = sm.Spline("day_of_year", period=365.25) + sm.Spline("decimal_year")
    at = {"day_of_year": [15, 135, 288, 135, 135], "decimal_year": [1950, 1950, 1950, 1905, 1995]}
    days = sm.fit(sm.Mixture([sm.Binomial(7, both)]), weeks, "rain_days").predict(at)

    mean = sm.Linear("FoodTreatment", "SexParent", "ArrivalTime") + sm.Offset("logBroodSize") + sm.Random("Nest")
    params = sm.fit(sm.Mixture([sm.Zero(), sm.NegativeBinomial(mean)]), owls, "SiblingNegotiation").params
    nests = in_r("owl_nests", owls)[0]
    return [
        beside("Motorcycle: means at 10, 20, 30, 40 ms; `gaulss`", means, in_r("gaulss", crash)[0]),
        {"Figure": "The same: held-out log score", "Ours": f"{score:.3f}"},
        beside("Fort Collins: five means; `gam`", days, in_r("gam_rain", weeks)[0]),
        beside("Owls: three slopes; glmmTMB", params["c1.mean"][1:], nests[:3]),
        beside("The same: the nests' spread", np.array([params["c1.mean[Nest].sd"]]), nests[3:]),
    ]


def main():
    studies = {
        "one": ("One component, n = 400, at 17 points", one),
        "mixtures": ("Mixtures; `Local` has the first quarter of the replicates", mixtures),
        "published": ("The published cells that `Local` misses", published),
        "surface": ("A zero-inflated Poisson surface on 3000 rows, with half the replicates", surface),
        "effects": ("Random intercepts: coverage, with twice the replicates", effects),
        "tests": ("Terms that are not needed, tested at the 5% level, with twice the replicates", tests),
        "real": ("Real data, beside the peers", real),
    }
    options = arguments(__doc__, 200, tuple(studies))
    print(f"There are {options.replicates} replicates.")
    for title, study in map(studies.get, options.only):
        show(title, study(options.replicates))


if __name__ == "__main__":
    main()
