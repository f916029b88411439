"""How often nominal 95% intervals hold the truth, and each kind of standard error beside the true spread.

Curves have a grid of 50 points, and are scored at the nine deciles of their covariate. Bootstrap errors come from
the first 30 data sets, with 100 replicates each.

With 1000 replicates, a coverage has a Monte Carlo error of 0.7%. Bandwidths are fixed. For a global parameter,
"Coverage" is that of the limits in the summary, and the published figures are from Huang & Yao's Table 2. Their Theorem
2 overstates the errors of the one-step slopes, because it describes a first stage that fits each window alone.

For a curve, "Plain" is `debias=False` and "Debiased" is `debias=True`. Undersmoothing multiplies the bandwidth by
n^(−2/15).
"""

from dataclasses import replace

import designs
import numpy as np
from common import arguments, show
from designs import CURVES, INDEX, LINES, true_curves
from scipy import stats

import semimix_jax as sm

AT = np.linspace(0.1, 0.9, 9)
BOOTSTRAPPED = 30
# Huang, Li & Wang's Table 4 (whose σ rows are variances) and Huang & Yao's Table 2: true spread, bootstrap error.
TABLE_4 = {
    "c1.mean": (0.165, 0.150),
    "c0.mean": (0.115, 0.107),
    "c1.sd": (0.177, 0.168),
    "c0.sd": (0.067, 0.065),
    "c1.weight": (0.073, 0.070),
}
TABLE_2 = {
    "c1.mean[intercept]": (0.050, 0.049), "c1.mean[x]": (0.100, 0.099), "c0.mean[intercept]": (0.059, 0.056),
    "c0.mean[x]": (0.106, 0.106), "c1.sd": (0.015, 0.015), "c0.sd": (0.027, 0.025),
}  # fmt: skip


def coarse(model):
    return model.map_forms(lambda form: replace(form, grid=50) if isinstance(form, sm.Local) else form)


def undersmoothed(model, n):
    return model.map_forms(
        lambda f: replace(f, bandwidth=f.bandwidth * n ** (-2 / 15)) if isinstance(f, sm.Local) else f
    )


def fits_of(model, draw, replicates, **options):
    random = np.random.default_rng(1)
    return (sm.fit(coarse(model), draw(random), "y", **options) for _ in range(replicates))


def percent(shares):
    """The mean of some shares, with their range."""
    shares = np.atleast_1d(shares)
    return f"{shares.mean():.1%}" + (f" ({shares.min():.1%} to {shares.max():.1%})" if len(shares) > 1 else "")


def scalars(design, fits, truth, published=None, *, asymptotic=True):
    tables, jackknives, formulas, bootstraps = [], [], [], []
    for number, fit in enumerate(fits):
        tables.append(fit.summary().table.loc[list(truth)].to_numpy())
        jackknives.append(fit.summary(kind="jackknife").table.loc[list(truth), "stderr"])
        if asymptotic:
            formulas.append(fit.summary(kind="asymptotic").table.loc[list(truth), "stderr"])
        if number < BOOTSTRAPPED:
            errors = sm.bootstrap(fit, 100, number).stderr()
            errors |= {f"{key}[{term}]": v for key, terms in fit.terms.items() for term, v in zip(terms, errors[key])}
            bootstraps.append([errors[name] for name in truth])
    estimate, stderr, lower, upper = np.transpose(tables)
    return [
        {
            "Design": design,
            "Parameter": name,
            "Coverage": percent(np.mean((lower[k] <= value) & (value <= upper[k]))),
            "Of ± 1.96 sandwich": percent(np.mean(np.abs(estimate[k] - value) <= 1.96 * stderr[k])),
            "True spread": estimate[k].std(ddof=1),
            "Sandwich": np.median(stderr[k]),
            "Jackknife": np.median(jackknives, axis=0)[k],
            "Asymptotic": np.median(formulas, axis=0)[k] if asymptotic else "",
            "Bootstrap": np.median(bootstraps, axis=0)[k],
            "Published spread, bootstrap": "{:.3f}, {:.3f}".format(*published[name]) if published else "",
        }
        for k, (name, value) in enumerate(truth.items())
    ]


def curves(design, model, draw_rows, n, truth, replicates, at=AT):
    def draw(random):
        return draw_rows(random, n)

    def covered(fit, **options):
        frames = [fit.curve(key, at, **options) for key in truth]
        return [(frame["lower"] <= f(at)) & (f(at) <= frame["upper"]) for frame, f in zip(frames, truth.values())]

    ways = ({"debias": False}, {"debias": True}, {"debias": True, "simultaneous": True})
    plain, debiased, joint = np.swapaxes(
        [[covered(fit, **way) for way in ways] for fit in fits_of(model, draw, replicates)], 0, 1
    )
    narrow = np.array([covered(fit, debias=False) for fit in fits_of(undersmoothed(model, n), draw, replicates)])
    return [
        {
            "Design": f"{design}, n = {n}",
            "Curve": key,
            "Plain": percent(plain[:, k].mean(axis=0)),
            "Debiased": percent(debiased[:, k].mean(axis=0)),
            "Undersmoothed": percent(narrow[:, k].mean(axis=0)),
            "Debiased, simultaneous": percent(joint[:, k].all(axis=1).mean()),
        }
        for k, key in enumerate(truth)
    ]


def table_4(replicates):
    def variance_of(key):
        return lambda params: params[key] ** 2

    names = {key: variance_of(key) if key.endswith("sd") else key for key in TABLE_4}
    found = {kind: [] for kind in ("True spread", "Sandwich", "Jackknife", "Asymptotic", "Bootstrap")}
    for number, fit in enumerate(
        fits_of(designs.curves_model(0.08), lambda random: CURVES.data(random, 400), replicates)
    ):
        frames = [fit.curve(name, AT) for name in names.values()]
        found["True spread"].append([frame["estimate"] for frame in frames])
        found["Sandwich"].append([frame["stderr"] for frame in frames])
        for kind in ("Jackknife", "Asymptotic"):
            found[kind].append([fit.curve(name, AT, kind=kind.lower())["stderr"] for name in names.values()])
        if number < BOOTSTRAPPED:
            replicas = sm.bootstrap(fit, 100, number)
            found["Bootstrap"].append([replicas.curve(name, AT, debias=False)["stderr"] for name in names.values()])
    errors = {
        kind: (np.std if kind == "True spread" else np.mean)(values, axis=0).mean(axis=1)
        for kind, values in found.items()
    }
    return [
        {"Curve": key + "²" * key.endswith("sd")}
        | {kind: values[k] for kind, values in errors.items()}
        | {"Published spread, bootstrap": "{:.3f}, {:.3f}".format(*TABLE_4[key])}
        for k, key in enumerate(names)
    ]


def likelihood_parameters(replicates):
    model, rows = undersmoothed(designs.rain_model(0.06, local_weight=False), 200), []
    for method in ("em", "one-step"):
        fits = fits_of(model, lambda random: designs.rain_data(random, 200, lambda t: 0.4), replicates, method=method)
        rows += scalars(f"Cao & Yao, {method}, n = 200", fits, {"dry.weight": 0.4})
    for method in ("em", "one-step"):
        fits = fits_of(designs.lines_model(0.07), lambda random: LINES.data(random, 400), replicates, method=method)
        rows += scalars(f"Huang & Yao, {method}, n = 400", fits, dict(zip(TABLE_2, (4, -2, 0, 3, 0.3, 0.4))), TABLE_2)
    fits = fits_of(designs.index_model(), lambda random: designs.index_data(random, 400), replicates)
    truth = {f"index[x{k + 1}]": value for k, value in enumerate(designs.DIRECTION)}
    return rows + scalars("Single index, n = 400", fits, truth, asymptotic=False)


def all_curves(replicates):
    rain = {"dry.weight": designs.rain_weight, "wet.prob": designs.rain_prob}
    studies = {
        "Cao & Yao": (designs.rain_model(0.06), designs.rain_data, 200, rain),
        "Huang, Li & Wang": (designs.curves_model(0.06), CURVES.data, 800, true_curves(CURVES)),
        "Huang & Yao": (designs.lines_model(0.07), LINES.data, 400, {"c1.weight": LINES.weight}),
    }
    return [row for design, study in studies.items() for row in curves(design, *study, replicates)]


def index_curves(replicates):
    deciles = stats.irwinhall(3).ppf(AT) / np.sqrt(3)
    return curves(
        "Single index", designs.index_model(), designs.index_data, 400, true_curves(INDEX), replicates, deciles
    )


def main():
    ranges = "mean coverage (least to greatest over the nine points)"
    parts = {
        "likelihood": ("Global parameters of likelihood fits; errors are medians", likelihood_parameters),
        "curves": (f"Curves: {ranges}", all_curves),
        "index": (f"Curves along an index: {ranges}", index_curves),
        "spread": ("Huang, Li & Wang's Table 4, n = 400, averaged over the nine points", table_4),
    }
    options = arguments(__doc__, 1000, tuple(parts))
    for title, study in map(parts.get, options.only):
        show(f"{title}, {options.replicates} replicates", study(options.replicates))


if __name__ == "__main__":
    main()
