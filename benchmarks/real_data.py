"""The real data sets: ours beside the published figures. Plots go to the folder given by --plots.

Several data sets stand in for the papers' own, as the list of sources says. A "reference" is a separate NumPy
implementation. On the CO2 data, optima with a tight component near the origin have a higher likelihood than the
paper's, which `start=` selects. The best fit to the tone data likewise has one very tight line.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import DATA, edmonton, rain_over_time, show, weekly
from scipy import stats

import semimix_jax as sm

SIGNAL = sm.Mixture({"null": sm.Gaussian(0.0), "signal": sm.Symmetric()})


def read(name):
    return pd.read_csv(DATA / f"{name}.csv")


def rounded(values, digits=3):
    return ", ".join(f"{value:.{digits}f}" for value in np.ravel(values))


def rain(plots):
    model, weeks = edmonton(DATA / "precip_edmonton.csv")
    fit = sm.fit(model, weeks, "rain_days")
    replicates, plain = (sm.bootstrap(fit, 1000), sm.fit(sm.Mixture([model.components["wet"]]), weeks, "rain_days"))
    plots["edmonton"], panels = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
    for axes, days in zip(panels, (0, 7)):
        band = replicates.probability(days)
        axes.fill_between(band["date"], band["lower"], band["upper"], alpha=0.25, label="95% of 1000 replicates")
        axes.plot(band["date"], band["estimate"], label="zero-inflated")
        axes.plot(band["date"], plain.probability(days)["estimate"], "--", label="plain binomial")
        axes.set(ylabel=f"P({days} rain days)")
    panels[0].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))

    def extreme(days, pick):
        band = replicates.probability(days)
        date, estimate, _, lower, upper = band.iloc[pick(band["estimate"])]
        return f"{estimate:.3%} in {date.year} ({lower:.3%} to {upper:.3%})"

    yield "Edmonton, lowest P(0)", extreme(0, np.argmin), "7.4% in 1973"
    yield "Edmonton, highest P(0)", extreme(0, np.argmax), "21.1% in 1986–87"
    yield "Edmonton, highest P(7)", extreme(7, np.argmax), "0.200% in 1973"

    daily = pd.read_csv(DATA / "precip_canesm2_2_points.csv", parse_dates=["date"])
    for place in ("vancouver", "kugluktuk"):
        periods = (daily[daily["date"].dt.year.between(first, first + 19)] for first in (1981, 2046, 2081))
        fits = [
            sm.fit(rain_over_time("rule-of-thumb"), weekly(p["date"], p[f"{place}_mm"], 1), "rain_days")
            for p in periods
        ]
        yield (
            f"CanESM2 {place.title()}, mean P(0) from 1981, 2046, 2081",
            rounded([f.probability(0)["estimate"].mean() for f in fits]),
            "",
        )

    age = sm.Local("age_minus_55")
    stays = sm.Mixture({"none": sm.Zero(), "some": sm.Binomial("length_of_stay", age)}, weights=age)
    fit = sm.fit(stays, read("hospital_stay"), "inappropriate_days")
    plots["hospital"] = fit.plot()
    yield ("Hospital stays, probability at ages 30 and 80", rounded(fit.curve("some.prob", [-25, 25])["estimate"]), "")


def regressions(plots):
    countries = read("co2_gdp_2005")
    data = {"gdp": countries["gdp_per_capita_usd"] / 1e4, "co2": countries["co2_tonnes_per_capita"] / 10}
    lines = [sm.Gaussian(sm.Linear("gdp"))] * 2
    model = sm.Mixture(lines, weights=sm.Local("gdp", bandwidth=2.85, kernel="epanechnikov"))
    best, named = (
        sm.fit(model, data, "co2"),
        sm.fit(model, data, "co2", start={"c0.mean": [0.4, 0.15], "c1.mean": [0, 1]}),
    )
    plots["co2"] = named.plot()
    yield ("CO2, log-likelihoods of the optima met", rounded([-optimum.objective for optimum in best.optima], 2), "")
    found = rounded([named.params["c0.mean"], named.params["c1.mean"]])
    yield ("CO2, lines of the paper's optimum", f"{found}; {named.log_likelihood:.2f}", "0.388, 0.167, −0.033, 1.022")
    test = sm.compare(sm.fit(sm.Mixture(lines), data, "co2"), best)
    yield ("CO2, test of constant weights", f"T = {test.statistic:.1f}, p = {test.p_value:.3f}", "T = 26.1, p < 0.001")

    growth = sm.Local("gdp_growth_pct", kernel="epanechnikov")
    models = {count: sm.Mixture([sm.Gaussian(growth, growth)] * count, weights=growth) for count in (1, 2, 3)}
    selection = sm.select(
        models, read("hpi_gdp_1990_2002"), "hpi_change", bandwidths=[0.08, 0.11, 0.14, 0.17, 0.2, 0.3, 0.5]
    )
    narrow = selection.table.query("bandwidth <= 0.2").nsmallest(1, "bic")["components"].item()
    plots["house-prices"], plots["house-prices-bic"] = selection.best.plot(), selection.plot()
    yield (
        "House prices, components by BIC",
        f"{narrow} at the paper's bandwidths; {len(selection.best.model.names)} with up to 0.5",
        "2",
    )

    fit = sm.fit(
        sm.Mixture([sm.Gaussian(sm.Linear("stretch_ratio"))] * 2, sm.Local("stretch_ratio")), read("tone"), "tuned"
    )
    plots["tone"] = fit.plot()
    yield "Tone, the two lines", rounded([fit.params["c0.mean"], fit.params["c1.mean"]]), ""

    guards, columns = read("nba_guards"), ["height_cm", "minutes_per_game", "free_throw_pct"]
    guards[columns] /= guards[columns].std()
    index = sm.Local(sm.Index(*columns), bandwidth=0.5)
    for method, reference in (("one-step", "0.37, 0.80, 0.47 (reference)"), ("em", "")):
        fit = sm.fit(
            sm.Mixture([sm.Gaussian(index, index)] * 2, weights=index), guards, "points_per_minute", method=method
        )
        yield f"NBA guards, direction by {method}", rounded(fit.params["index"], 2), reference
    plots["nba"] = fit.plot()


def densities(plots):
    flowers = read("iris").iloc[:, :4].to_numpy()
    axis = np.linalg.eigh(np.cov(flowers.T))[1][:, -1]
    fit = sm.fit(SIGNAL, (flowers - flowers[7]) @ axis * np.sign(axis[2]))
    plots["iris"] = fit.plot()
    yield (
        "Iris, π, σ, μ",
        rounded([fit.params[k] for k in ("null.weight", "null.sd", "signal.center")]),
        "0.320, 0.246, 3.953",
    )

    fit = sm.fit(SIGNAL, stats.norm.isf(read("hedenfalk")["p_value"]))
    profile = fit.profile("null.weight")
    plots["hedenfalk"], plots["hedenfalk-profile"] = fit.plot(), profile.plot()
    found = f"{profile.estimate:.3f} ({profile.lower:.3f} to {profile.upper:.3f}){'; warns' * fit.weakly_identified}"
    yield "Hedenfalk, null weight", found, "0.711"
    for threshold, published in ((0.1, "179, 0.052"), (0.2, "320, 0.093"), (0.5, "780, 0.244")):
        found = fit.discoveries(threshold)
        yield f"Hedenfalk, discoveries and FDR at {threshold}", f"{found.count}, {found.fdr:.3f}", published

    spells, model = (read("thai_illness_spells"), sm.Mixture({"illness": sm.Poisson(sm.Mixing(0, 25, grid=500))}))
    smooth, full = (
        sm.fit(model, spells, "spells", case_weights="n_children", **o) for o in ({"stop": 10}, {"method": "npmle"})
    )
    plots["thai"], plots["thai-maximum"] = smooth.plot(), full.plot()
    yield (
        "Thai spells, log-likelihood at 10 steps and the maximum",
        rounded([smooth.log_likelihood, full.log_likelihood], 2),
        "−1557.7, −1553.81 (reference)",
    )
    yield "Thai spells, atoms", rounded(full.atoms["location"], 2), "0.14, 2.82, 8.17, 16.16 (reference)"
    yield "Thai spells, masses", rounded(full.atoms["mass"]), "0.197, 0.480, 0.269, 0.054 (reference)"

    fit = sm.fit(sm.Mixture({"death": sm.Binomial("total", sm.Mixing(0, 0.3))}), read("betablockers"), "deaths")
    plots["betablockers"] = fit.plot()
    yield (
        "Beta-blockers, least and greatest posterior risk",
        rounded([fit.posterior_mean().min(), fit.posterior_mean().max()]),
        "",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plots", type=Path)
    folder, plots = parser.parse_args().plots, {}
    warnings.simplefilter("ignore", sm.FitWarning)
    rows = [
        dict(zip(("Figure", "Ours", "Published"), row))
        for part in (rain, regressions, densities)
        for row in part(plots)
    ]
    show("Real data", rows)
    for name, figure in plots.items() if folder else ():
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=80)


if __name__ == "__main__":
    main()
