"""Each fit of a legal declaration must warn, or have finite errors that agree with its replicates.

A declaration crosses a family, a mixture, terms, scales, clusters, a sparse design, a precision, splines, random
effects and a kind of label. Its responses are drawn with SciPy, through a normal copula that makes the rows of a
cluster dependent and leaves the model true. Declaration k depends on k alone, so `--first k --declarations 1`
repeats it.

A fit with no warning must have finite errors within a factor of 2 of the spread over replicates. Its limits must cover
at least 70%, and never miss by four times their half-width. Errors and coverage are judged where at least 20 replicates
gave no warning. Many of the designs are hard on purpose.

The same fits give the level of the tests: those of `table()` for coefficients that are 0, those of `summary().terms`
for a needless term, and `check()`. No declaration may reject more often than chance allows at the 5% level.
"""

import argparse
import warnings
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import semimix_jax as sm

AGREEMENT = 2.0  # the greatest ratio, either way, between the typical error and the spread of the estimates
LEAST_COVERAGE = 0.7  # of 95% limits; 20 sound replicates fall below this once in 30,000 times
FAR = 4.0  # half-widths of the limits, beyond which a single miss is a fault; more with under ten clusters
FEWEST_SILENT = 20  # replicates, to judge an agreement by
CORRELATION = 0.2  # within a cluster
LEVEL, UNLIKELY = 0.05, 1e-4  # that of the tests, and the chance of so many rejections at which they are a fault
SITES, ROWS_IN_A_UNIT = 10, 4
OTHER_WEIGHT, PERSISTENCE = 0.35, 0.7  # the second is the chance that a chain keeps its label without a new draw


class Kind(NamedTuple):
    """A family: its main parameter and link, the levels of that and of its shape, and its quantile function."""

    declare: object  # (main form, other form, shape) to a family
    key: str
    link: str
    levels: tuple
    shapes: tuple
    quantile: object  # (uniform, main, shape, random) to responses
    noise: object  # (main, shape) to one row's error on the link scale


def _located(family, key, distribution):
    return Kind(
        family,
        key,
        "identity",
        (0.0, 100.0),
        (1e-6, 1.0, 1e6),
        lambda u, main, shape, _: main + shape * distribution.ppf(u),
        lambda main, shape: shape,
    )


def _negative_binomial(mean, concentration):
    return stats.nbinom(concentration, concentration / (concentration + mean))


def _without_zeros(distribution, u):
    return np.maximum(distribution.isf((1 - u) * distribution.sf(0)), 1)


MEANS, CONCENTRATIONS = (0.05, 3.0, 1e3, 1e6), (0.05, 1.0, 30.0, 1e4)
KINDS = {
    "Gaussian": _located(lambda main, other, _: sm.Gaussian(main, other), "mean", stats.norm),
    "StudentT": _located(lambda main, other, _: sm.StudentT(loc=main, scale=other), "loc", stats.t(4)),
    "Laplace": _located(lambda main, other, _: sm.Laplace(main, other), "loc", stats.laplace),
    "LogNormal": Kind(
        lambda main, other, _: sm.LogNormal(main, other),
        "loc",
        "identity",
        (-10.0, 0.0, 10.0),
        (0.01, 1.0, 3.0),
        lambda u, loc, scale, _: np.exp(loc + scale * stats.norm.ppf(u)),
        lambda loc, scale: scale,
    ),
    "Gamma": Kind(
        lambda main, other, _: sm.Gamma(other, main),
        "rate",
        "log",
        (1e-6, 1.0, 1e6),
        (0.3, 3.0, 1e3),
        lambda u, rate, shape, _: stats.gamma.ppf(u, shape) / rate,
        lambda rate, shape: shape**-0.5,
    ),
    "Poisson": Kind(
        lambda main, *_: sm.Poisson(main),
        "rate",
        "log",
        MEANS,
        (None,),
        lambda u, rate, *_: stats.poisson.ppf(u, rate),
        lambda rate, _: rate**-0.5,
    ),
    "Binomial": Kind(
        lambda main, _, trials: sm.Binomial(trials, main),
        "prob",
        "logit",
        (0.02, 0.4, 0.97),
        (1, 7, 100_000),
        lambda u, prob, trials, _: stats.binom.ppf(u, trials, prob),
        lambda prob, trials: (trials * prob * (1 - prob)) ** -0.5,
    ),
    "NegativeBinomial": Kind(
        lambda main, other, _: sm.NegativeBinomial(main, other),
        "mean",
        "log",
        MEANS,
        CONCENTRATIONS,
        lambda u, mean, concentration, _: _negative_binomial(mean, concentration).ppf(u),
        lambda mean, concentration: (1 / mean + 1 / concentration) ** 0.5,
    ),
    "BetaBinomial": Kind(
        lambda main, other, shape: sm.BetaBinomial(shape[0], main, other),
        "prob",
        "logit",
        (0.02, 0.4),
        tuple((trials, concentration) for trials in (7, 100_000) for concentration in CONCENTRATIONS),
        lambda u, p, shape, random: random.binomial(shape[0], stats.beta.ppf(u, p * shape[1], (1 - p) * shape[1])),
        lambda prob, shape: ((1 / shape[0] + 1 / shape[1]) / (prob * (1 - prob))) ** 0.5,
    ),
    "PositivePoisson": Kind(
        lambda main, *_: sm.Positive(sm.Poisson(main)),
        "rate",
        "log",
        MEANS,
        (None,),
        lambda u, rate, *_: _without_zeros(stats.poisson(rate), u),
        lambda rate, _: rate**-0.5,
    ),
    "PositiveNegativeBinomial": Kind(
        lambda main, other, _: sm.Positive(sm.NegativeBinomial(main, other)),
        "mean",
        "log",
        MEANS[1:],
        CONCENTRATIONS,
        lambda u, mean, concentration, _: _without_zeros(_negative_binomial(mean, concentration), u),
        lambda mean, concentration: (1 / mean + 1 / concentration) ** 0.5,
    ),
}
LINKS = {"identity": (lambda v: v, lambda v: v), "log": (np.log, np.exp), "logit": (special.logit, special.expit)}


def _curve(column="x", **settings):
    return sm.Local(column, 0.08, grid=20, **settings)


# Each term's form, and the columns whose effects it can hold.
TERMS = {
    "global": (sm.Global(), ""),
    "line": (sm.Linear("x"), "x"),
    "levels": (sm.Linear("g"), "g"),
    "line and levels": (sm.Linear("x", "g"), "xg"),
    "a line for each level": (sm.Linear("g", "x:g"), "xg"),
    "curve": (_curve(), "x"),
    "local lines": (_curve(degree=1), "x"),
    "varying slope": (_curve(slopes=("z",)), "xz"),
    "curve and levels": (_curve() + sm.Linear("g"), "xg"),
    "two curves": (_curve() + _curve("z"), "xz"),
}
SPLINES = {
    "curve": sm.Spline("x"),
    "local lines": sm.Spline("x", size=8),
    "varying slope": sm.Spline("x", size=8) + sm.Spline("x", size=8, by="z"),
    "curve and levels": sm.Spline("x", size=8, by="g"),
    "two curves": sm.Spline("x") + sm.Spline("z"),
}
EXTRAS = {
    "random intercepts": sm.Random("site"),
    "random slopes": sm.Linear("w") + sm.Random("site", slopes="w"),
    "needless Random": sm.Random("site"),
    "needless Spline": sm.Spline("w", size=8),
}
LABELS = ("rows", "rows", "rows", "groups", "chain")
DESIGNS = ("even", "even", "skewed", "a far row", "a rare level", "z near x")
CLUSTERS = ("none", "none", "none", "40", "4", "the levels", "stretches of x")


class Declaration(NamedTuple):
    family: str
    mixture: str
    term: str
    others_vary: bool  # whether the family's other parameter and the weights are linear in z
    level: float
    shape: object
    rows: int
    design: str
    clusters: str
    dtype: str
    splines: bool = False  # in place of each Local
    extra: str = "none"
    labels: str = "rows"

    @classmethod
    def number(cls, number):
        random = np.random.default_rng([0, number])

        def one_of(*choices):
            return choices[random.integers(len(choices))]

        kind = KINDS[family := one_of(*KINDS)]
        mixtures = ("alone", "alone", "with zeros", *["two"] * (kind.link != "logit"))
        scales = one_of(*kind.levels), one_of(*kind.shapes)
        layout = one_of(60, 400, 400), one_of(*DESIGNS), one_of(*CLUSTERS), one_of("float64", "float64", "float32")
        mixture, term, others_vary = one_of(*mixtures), one_of(*TERMS), one_of(False, False, True)
        splines = one_of(False, True, True) and term in SPLINES
        extra, labels = one_of(*["none"] * 4, *EXTRAS), one_of(*LABELS)
        mixture = mixtures[-1] if mixture == "alone" and labels != "rows" else mixture
        return cls(family, mixture, term, others_vary, *scales, *layout, splines, extra, labels)

    @property
    def model(self):
        other = sm.Linear("z") if self.others_vary else sm.Global()
        main = SPLINES[self.term] if self.splines else TERMS[self.term][0]
        if self.extra != "none":
            main = EXTRAS[self.extra] if self.term == "global" else main + EXTRAS[self.extra]
        family = KINDS[self.family].declare(main, other, self.shape)
        if self.mixture == "alone":
            return sm.Mixture([family])
        weights = sm.Global() if self.labels == "groups" else other  # z varies within a group
        return sm.Mixture([family, family if self.mixture == "two" else sm.Zero()], weights, labels=self.shared_labels)

    @property
    def shared_labels(self):
        chain = sm.Markov("step", by=None if self.clusters == "none" else "cluster")
        return {"groups": sm.Grouped("unit"), "chain": chain}.get(self.labels)

    def fit(self, frame, model=None):
        cluster = "cluster" if "cluster" in frame else None
        return sm.fit(model or self.model, frame, "y", cluster=cluster, dtype=self.dtype)

    def covariates(self, random):
        x, z = random.random((2, self.rows))
        g = np.array(list("abcd"))[np.arange(self.rows) % 4]
        if self.design == "skewed":
            x = (x := random.lognormal(0, 0.9, self.rows)) / x.max()
        elif self.design == "a far row":
            x = np.append(1, x[1:] / 2)
        elif self.design == "a rare level":
            g[: random.integers(1, 6)] = "e"
        elif self.design == "z near x":
            z = x + random.choice([0.02, 0.2]) * random.standard_normal(self.rows)
        frame = pd.DataFrame({"x": x, "z": z, "g": g})
        labels = {
            "the levels": pd.factorize(g)[0],
            "stretches of x": (8 * frame["x"].rank() / (self.rows + 1)).astype(int),
        }
        if self.clusters != "none":
            frame["cluster"] = (
                random.integers(0, int(self.clusters), self.rows) if self.clusters.isdigit() else labels[self.clusters]
            )
        if self.extra != "none":
            frame = frame.assign(w=random.random(self.rows), site=random.permutation(self.rows) % SITES)
        within = frame.groupby(frame.get("cluster", np.zeros(self.rows)))
        if self.labels == "groups":
            frame["unit"] = within.ngroup() * self.rows + within.cumcount() // ROWS_IN_A_UNIT
        elif self.labels == "chain":
            frame["step"] = within.cumcount()
        return frame

    def random_effects(self, frame, random):
        """Each row's, in units of the noise."""
        if not self.extra.startswith("random"):
            return np.zeros(len(frame))
        intercepts, slopes = random.normal(0, 0.5, (2, SITES))[:, frame["site"]]
        return intercepts + slopes * frame["w"].to_numpy() * (self.extra == "random slopes")

    def truth(self, frame, component=0, random_effects=0):
        """The main parameter. Effects are about the size of the noise, and a second component lies six of those up."""
        kind, held = KINDS[self.family], TERMS[self.term][1]
        (link, inverse), noise = LINKS[kind.link], kind.noise(self.level, self.shape)
        effects = {"x": frame["x"] - 0.5, "z": 0.5 - frame["z"], "g": 0.5 * (frame["g"] == "b")}
        effect = sum((effects[column].to_numpy() for column in held), np.zeros(len(frame))) + random_effects
        if kind.link == "identity":
            return noise * (effect + 6 * component) + self.level
        upwards = -1 if self.family == "Gamma" else 1
        return inverse(link(self.level) + min(noise, 0.7) * (effect + 6 * component * upwards))

    def are_of_the_other(self, frame, random):
        """Which rows come from the second component. Those that share a draw take that of the first of them."""
        drawn = pd.Series(random.random(self.rows) < OTHER_WEIGHT)
        if self.labels == "groups":
            drawn = drawn.groupby(frame["unit"]).transform("first")
        elif self.labels == "chain":
            chains, is_new = (
                frame.get("cluster", np.zeros(self.rows)),
                pd.Series(random.random(self.rows) > PERSISTENCE),
            )
            drawn = drawn.groupby([chains, is_new.groupby(chains).cumsum()]).transform("first")
        return drawn.to_numpy() & (self.mixture != "alone")

    def responses(self, frame, random, random_effects=0):
        normal = random.standard_normal(self.rows)
        if "cluster" in frame and self.labels == "rows":  # under shared labels, dependence would make the model false
            shared = random.standard_normal(frame["cluster"].max() + 1)[frame["cluster"]]
            normal = np.sqrt(1 - CORRELATION) * normal + np.sqrt(CORRELATION) * shared
        is_other = self.are_of_the_other(frame, random)
        main = self.truth(frame, is_other * (self.mixture == "two"), random_effects)
        y = KINDS[self.family].quantile(special.ndtr(normal), main, self.shape, random)
        return y * ~(is_other & (self.mixture == "with zeros"))


def true_nulls(declaration, fit):
    """For each kind of test, whether it rejects each of its true nulls."""
    table, terms, main = fit.table(), fit.summary().terms, KINDS[declaration.family].key
    is_main = table["parameter"].str.endswith(f".{main}")
    is_null = table["term"].isin(["g[c]", "g[d]", "g[e]", "w"]) | (table["term"].eq("z") & ~is_main)
    is_needless = [
        declaration.extra.startswith("needless") and name.endswith(("[site]", "[w]")) for name in terms.index
    ]
    p_values = {"table": table["p_value"][is_null], "terms": terms["p_value"][is_needless]}
    return {name: list(own.dropna() < LEVEL) for name, own in p_values.items()} | {"check": [not fit.check().passed]}


def answers(declaration, frame, probes, with_tests):
    """The summary's table, then the main parameter at the probes; the tests; and the warnings on the way."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = declaration.fit(frame)
        table, curve = fit.summary().table, fit.curve(f"c0.{KINDS[declaration.family].key}", probes)
        rejections = true_nulls(declaration, fit) if with_tests and not caught else {}
    curve.index = [f"probe {k}" for k in range(len(curve))]
    return pd.concat([table, curve[table.columns]]), rejections, caught


class Outcome(NamedTuple):
    silent: int
    warned: int
    refused: int
    faults: list
    rejections: dict  # for each kind of test, a list for each silent replicate


def examine(declaration, replicates, seed=0, with_tests=False):
    random = np.random.default_rng([1, seed])
    frame = declaration.covariates(random)
    at = [0, *np.argsort(frame["x"].to_numpy())[[0, len(frame) // 2, -3, -1]]]
    probes, tables, is_silent, faults, rejections = frame.iloc[at], [], [], [], defaultdict(list)
    for _ in range(replicates):
        effects = declaration.random_effects(frame, random)
        try:
            data = frame.assign(y=declaration.responses(frame, random, effects))
            table, rejected, caught = answers(declaration, data, probes, with_tests)
        except (sm.DataError, sm.ModelError):
            continue
        # Each replicate has its own effects. Without them, the probes of all have one truth.
        moved = declaration.truth(probes, 0, effects[at]) - declaration.truth(probes)
        table.loc[table.index[-len(at) :], ["estimate", "lower", "upper"]] -= moved[:, None]
        faults += [f"a foreign warning: {w.message}" for w in caught if w.category is not sm.FitWarning]
        tables.append(table)
        is_silent.append(not caught)
        for name, own in rejected.items():
            rejections[name] += [own] if own and not caught else []
    if any(is_silent):
        cases = frame["cluster"].nunique() if "cluster" in frame else len(frame)
        faults += judge(tables, np.array(is_silent), declaration.truth(probes), cases) + judge_levels(rejections)
    counts = sum(is_silent), len(tables) - sum(is_silent), replicates - len(tables)
    return Outcome(*counts, list(dict.fromkeys(faults)), rejections)


def judge_levels(rejections):
    """The tests of one replicate are dependent, so it counts as one, with the share that it rejects."""
    shares = {name: [np.mean(own) for own in each] for name, each in rejections.items() if each}
    return [
        f"{name}: {np.mean(own):.0%} of true nulls rejected"
        for name, own in shares.items()
        if stats.binom.sf(np.floor(sum(own)) - 1, len(own), LEVEL) < UNLIKELY
    ]


def judge(tables, is_silent, truth, cases=np.inf):
    """The faults of the replicates that gave no warning. Probes are held to `truth`, and the rest to their median."""
    estimate, stderr, lower, upper = np.moveaxis([table.to_numpy(float) for table in tables], 2, 0)
    target = np.append(np.median(estimate[is_silent, : -len(truth)], axis=0), truth)
    far = max(FAR, stats.t.isf(1e-5, cases - 1) / stats.t.isf(0.025, cases - 1))  # sound limits have Student's tails
    faults = []
    for k, name in enumerate(tables[0].index):
        value, error, low, high = (column[is_silent, k] for column in (estimate, stderr, lower, upper))
        if not (np.isfinite(value).all() and np.isfinite(error).all() and (error > 0).all()):
            faults.append(f"{name}: an error that is zero or not finite")
            continue
        reach = np.where(target[k] < value, value - low, high - value)
        if (misses := np.abs(target[k] - value) / reach).max() > far:
            faults.append(f"{name}: a miss by {misses.max():.3g} half-widths")
        if len(value) >= FEWEST_SILENT:
            # Estimates that warned are part of the spread. A robust spread and the plain one bracket a heavy tail.
            spreads = [stats.iqr(estimate[:, k], scale="normal", nan_policy="omit"), value.std(ddof=1)]
            if not min(spreads) / AGREEMENT < np.median(error) < max(spreads) * AGREEMENT:
                faults.append(f"{name}: errors of {np.median(error):.3g} against a spread of {spreads[0]:.3g}")
            if (coverage := np.mean(misses <= 1)) < LEAST_COVERAGE:
                faults.append(f"{name}: limits cover {coverage:.0%}")
    return faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--declarations", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=30)
    options, totals, faults, rejections = parser.parse_args(), Counter(), [], defaultdict(list)
    print("| Number |", " | ".join(Declaration._fields), "| silent | warned |")
    print("|" + " --- |" * (len(Declaration._fields) + 3))
    for number in range(options.first, options.first + options.declarations):
        outcome = examine(declaration := Declaration.number(number), options.replicates, number, with_tests=True)
        print("|", " | ".join(map(str, [number, *declaration, outcome.silent, outcome.warned])), "|", flush=True)
        faults += [f"- Declaration {number}: {fault}" for fault in outcome.faults]
        totals.update(dict(zip(outcome._fields, outcome[:3])), declarations=1, faulty=bool(outcome.faults))
        for name, each in outcome.rejections.items():
            rejections[name] += [is_rejected for own in each for is_rejected in own]
    print("\nTotals:", ", ".join(f"{count} {name}" for name, count in totals.items()) + ".\n")
    levels = (f"{np.mean(own):.1%} of {len(own)} by `{name}`" for name, own in rejections.items() if own)
    print("True nulls rejected at the 5% level:", ", ".join(levels) + ".\n")
    print(*faults, sep="\n")
