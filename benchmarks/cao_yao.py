"""Tables 1 and 2 of Cao & Yao (2012): the RMSE at each design point, averaged over the points.

A cell reads *ours (Monte Carlo error) / published*. In Table 1 the zero weight varies, and in Table 2 it is constant.
"""

import numpy as np
from common import arguments, cell, show
from designs import rain_data, rain_model, rain_prob, rain_weight, values_at

import semimix_jax as sm

SIZES = (50, 100, 200)
TABLE_1 = {"weight": (0.165, 0.134, 0.100), "prob": (0.082, 0.061, 0.045), "non-mixture": (0.173, 0.152, 0.142)}
TABLE_2 = {
    "one-step": {"weight": (0.081, 0.064, 0.045), "prob": (0.078, 0.059, 0.044)},
    "backfit": {"weight": (0.076, 0.060, 0.038), "prob": (0.079, 0.059, 0.044)},
    "non-mixture": (0.207, 0.197, 0.190),
}


def average_rmse(errors):
    """With its Monte Carlo error, by the delta method."""
    squares = np.square(errors)
    rmse = np.sqrt(squares.mean(axis=0))
    return rmse.mean(), (squares / (2 * rmse)).mean(axis=1).std(ddof=1) / np.sqrt(len(errors))


def study(model, weight, replicates, published, **options):
    rows = {name: {} for name in published}
    for k, n in enumerate(SIZES):
        random, t = np.random.default_rng(n), np.linspace(0, 1, n)
        fits = [sm.fit(model, rain_data(random, n, weight), "y", **options) for _ in range(replicates)]
        for name, figures in published.items():
            key, truth = ("dry.weight", weight(t)) if name == "weight" else ("wet.prob", rain_prob(t))
            rows[name][f"n = {n}"] = cell(*average_rmse([values_at(fit, key, t) - truth for fit in fits]), figures[k])
    return rows


def constant(t):
    return 0.4 + 0 * t


def main():
    replicates = arguments(__doc__, 200).replicates
    first, second = [], []

    def add(table, estimator, rule, rows):
        table += [{"Estimator": estimator, "Bandwidth": rule, "RMSE of": name, **row} for name, row in rows.items()]

    for rule in ("cv", "rule-of-thumb"):
        published = {name: TABLE_1[name] for name in ("weight", "prob")}
        add(first, "model 1", rule, study(rain_model(rule), rain_weight, replicates, published))
        for method in ("one-step", "backfit"):
            model = rain_model(rule, local_weight=False)
            add(second, method, rule, study(model, constant, replicates, TABLE_2[method], method=method))
    plain = sm.Mixture({"wet": sm.Binomial(7, sm.Local("t"))})
    add(first, "model 12", "cv", study(plain, rain_weight, replicates, {"prob": TABLE_1["non-mixture"]}))
    add(second, "model 12", "cv", study(plain, constant, replicates, {"prob": TABLE_2["non-mixture"]}))
    show(f"Table 1, {replicates} replicates", first)
    show(f"Table 2, {replicates} replicates", second)


if __name__ == "__main__":
    main()
