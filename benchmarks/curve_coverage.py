"""How often nominal 95% limits hold the true curve or mixing density, with every default, the bandwidth's too.

Each curve is scored at the nine deciles of its covariate. "Plain" is `debias=False`, on the same fits.

With 200 replicates, the coverage at one point has a Monte Carlo error of 1.5%. Plain limits miss a curve where it bends
sharply, a spread where its mean is steep, and a skewed mixing density, which the default stops after about two steps.
In the index design a few plain limits of `c0.sd` are enormous, so read the median ratio of the widths there.
"""

import designs
import numpy as np
from common import arguments, show
from designs import CURVES, INDEX, LINES, true_curves
from scipy import stats

import semimix_jax as sm

AT = np.linspace(0.1, 0.9, 9)


def study(model, draw, truth, replicates, at=AT, source=lambda fit: fit):
    random, found = np.random.default_rng(1), []
    for _ in range(replicates):
        answers = source(sm.fit(model, draw(random), "y"))
        found.append(
            [[answers.curve(key, at, debias=way)[["lower", "upper"]].T for key in truth] for way in (None, False)]
        )
    lower, upper = np.moveaxis(found, 3, 0)
    true = np.array([curve(at) for curve in truth.values()])
    (covered, plain), widths = ((lower <= true) & (true <= upper)).mean(axis=0), np.nanmean(upper - lower, axis=(0, 3))
    return [
        {
            "Curve": key,
            "Mean": f"{covered[k].mean():.1%}",
            "Worst": f"{covered[k].min():.1%}",
            "Width over plain": f"{widths[0, k] / widths[1, k]:.2f}",
            "Median ratio": f"{np.nanmedian((upper - lower)[:, 0, k] / (upper - lower)[:, 1, k]):.2f}",
            "Plain mean, worst": f"{plain[k].mean():.1%}, {plain[k].min():.1%}",
        }
        for k, key in enumerate(truth)
    ]


def rain(replicates, **options):
    truth = {"dry.weight": designs.rain_weight, "wet.prob": designs.rain_prob}
    return study(designs.rain_model("cv"), lambda random: designs.rain_data(random, 200), truth, replicates, **options)


def bootstrap(replicates):
    return rain(replicates, source=lambda fit: sm.bootstrap(fit, 200))


def curves(replicates):
    x = sm.Local("x")
    model = sm.Mixture([sm.Gaussian(x, x)] * 2, weights=x)
    return study(model, lambda random: CURVES.data(random, 800), true_curves(CURVES), replicates)


def lines(replicates):
    model = sm.Mixture([sm.Gaussian(sm.Linear("x"))] * 2, weights=sm.Local("x"))
    return study(model, lambda random: LINES.data(random, 400), {"c1.weight": LINES.weight}, replicates)


def index(replicates):
    model, deciles = designs.index_model("cv"), stats.irwinhall(3).ppf(AT) / np.sqrt(3)
    return study(model, lambda random: designs.index_data(random, 400), true_curves(INDEX), replicates, deciles)


def additive(replicates):
    model = sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, sm.Local("day", period=1.0) + sm.Local("t"))})
    truth = {"wet.prob[day]": designs.season, "wet.prob[t]": designs.trend}
    return study(model, lambda random: designs.additive_data(random, 800), truth, replicates)


def mixing(replicates):
    rows, model, x = [], sm.Mixture([designs.KERNELS[1][0]]), np.linspace(0, 10, 1001)
    for number, parts in designs.MIXINGS.items():
        at = np.interp(AT, sum(share * part.cdf(x) for share, part in parts), x)
        (row,) = study(
            model,
            lambda random, number=number: {"y": designs.mixing_data(random, 1, number, 500)},
            {"c0.mean": lambda at, number=number: designs.mixing_density(number, at)},
            replicates,
            at,
        )
        rows.append(row | {"Curve": f"mixing {number}"})
    return rows


def main():
    studies = {
        "rain": ("Cao & Yao, n = 200", rain),
        "bootstrap": ("The same, by bootstrap", bootstrap),
        "curves": ("Huang, Li & Wang, n = 800", curves),
        "lines": ("Huang & Yao, n = 400", lines),
        "index": ("Single index, n = 400", index),
        "additive": ("Season plus trend, n = 800", additive),
        "mixing": ("Kernel 1, n = 500", mixing),
    }
    options = arguments(__doc__, 200, tuple(studies))
    rows = [{"Design": name} | row for name, run in map(studies.get, options.only) for row in run(options.replicates)]
    show(f"Coverage, {options.replicates} replicates", rows)


if __name__ == "__main__":
    main()
