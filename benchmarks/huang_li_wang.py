"""Tables 1 (last column), 2 and 6 of Huang, Li & Wang (2013), and how often the default starts succeed.

A cell reads *ours (Monte Carlo error) / published*. RASE is the root of the average squared error along a curve. The
published variance column could not be reproduced: a separate NumPy implementation, started at the truth, gives 0.294,
0.218 and 0.173 at the middle bandwidths.

In Table 6, M1 has local means, M2 has lines with local weights, and M3 has lines with constant weights. The lines of
scenarios b and c cross near the end of the range. The table of fits started at the truth shows that M1 misses there
because of its fixed point, and not because of its starts. A start has "reached" if it ends at the optimum that a start
at the truth finds, or at a higher one that has not collapsed.
"""

import numpy as np
from common import arguments, cell, mean_and_error, show
from designs import CURVES, EVEN_LINES, LINES, curves_model, lines_model, values_at

import semimix_jax as sm

NAMES = ("means", "variances", "weight")
TABLE_1 = {
    200: ((0.06, 0.10, 0.14, 0.18, 0.22), 0.961),
    400: ((0.05, 0.08, 0.11, 0.14, 0.17), 0.997),
    800: ((0.04, 0.06, 0.08, 0.10, 0.12), 0.998),
}
TABLE_2 = {
    (200, 0.067): (0.328, 0.560, 0.113), (200, 0.10): (0.315, 0.506, 0.099), (200, 0.15): (0.388, 0.455, 0.097),
    (400, 0.053): (0.252, 0.501, 0.090), (400, 0.08): (0.234, 0.461, 0.077), (400, 0.12): (0.283, 0.427, 0.079),
    (800, 0.04): (0.195, 0.463, 0.073), (800, 0.06): (0.174, 0.436, 0.062), (800, 0.09): (0.195, 0.414, 0.059),
}  # fmt: skip
SCENARIOS = {"a": CURVES, "b": LINES, "c": EVEN_LINES}
# (scenario, n): the bandwidths of M1 and M2, then the figures of M1, M2 and M3.
TABLE_6 = {
    ("a", 200): (0.10, 0.10, (0.315, 0.506, 0.099), (3.461, 0.831, 0.239), (3.406, 0.719, 0.132)),
    ("a", 400): (0.08, 0.08, (0.234, 0.461, 0.077), (3.687, 0.819, 0.241), (3.634, 0.628, 0.120)),
    ("b", 200): (0.13, 0.08, (0.248, 0.163, 0.138), (0.083, 0.150, 0.107), (0.113, 0.155, 0.254)),
    ("b", 400): (0.12, 0.07, (0.199, 0.168, 0.120), (0.060, 0.153, 0.082), (0.102, 0.157, 0.253)),
    ("c", 200): (0.14, 0.11, (0.187, 0.160, 0.098), (0.079, 0.153, 0.100), (0.075, 0.154, 0.033)),
    ("c", 400): (0.13, 0.08, (0.155, 0.164, 0.075), (0.057, 0.155, 0.084), (0.055, 0.156, 0.022)),
}


def rase(fit, design, x):
    x = np.linspace(x.min(), x.max(), 100)
    names = design.labels(fit, x)
    means, sds = (np.array([values_at(fit, f"{name}.{p}", x) for name in names]) for p in ("mean", "sd"))
    weight = values_at(fit, f"{names[0]}.weight", x)
    errors = (means - design.means(x), sds**2 - np.square(design.sds(x)), weight - design.weight(x))
    return [np.sqrt(np.sum(error**2) / len(x)) for error in errors]


def study(model, design, n, replicates, published, **options):
    random = np.random.default_rng(n)
    samples = [design.data(random, n) for _ in range(replicates)]
    errors = [rase(sm.fit(model, data, "y", **options), design, data["x"]) for data in samples]
    return {name: cell(*figures) for name, *figures in zip(NAMES, *mean_and_error(errors), published)}


def truth_as_start(model, design):
    start = {"c0.weight": design.weight}
    for k in (0, 1):
        is_line = isinstance(model.forms["c0.mean"], sm.Linear)
        line = np.polyfit([0, 1], design.means(np.array([0.0, 1.0]))[k], 1)[::-1]
        start[f"c{k}.mean"] = line if is_line else lambda x, k=k: design.means(x)[k]
        start[f"c{k}.sd"] = design.sds(0.0)[k] if is_line else lambda x, k=k: design.sds(x)[k]
    return start


def starts(replicates):
    """The start at the truth is only the yardstick."""
    rows = []
    cases = [("Huang, Li & Wang", CURVES, curves_model(h), n) for n, h in ((200, 0.10), (400, 0.08), (800, 0.06))]
    cases += [("Huang & Yao", LINES, lines_model(h), n) for n, h in ((200, 0.08), (400, 0.07))]
    for paper, design, model, n in cases:
        random, reached = np.random.default_rng(n), []
        for _ in range(replicates):
            data = design.data(random, n)
            found, yardstick = (sm.fit(model, data, "y"), sm.fit(model, data, "y", start=truth_as_start(model, design)))
            gain = found.log_likelihood - yardstick.log_likelihood
            reached.append(abs(gain) < 0.01 or (gain > 0 and not found.optima[0].collapsed))
        rows.append({"Example 1 of": paper, "n": n, "Reached": f"{np.mean(reached):.1%}"})
    show(f"Default starts reach the truth's optimum or a better sound one, {replicates} replicates", rows)


def crossing(replicates):
    """Why Table 6 is missed where lines cross: the fixed point itself is worse than an early stop."""
    (bandwidth, _, published, *_), rows = TABLE_6["b", 400], []
    model = curves_model(bandwidth)
    for name, steps in (("at the fixed point", 3000), ("after 12 steps", 12)):
        cells = study(model, LINES, 400, replicates, published, start=truth_as_start(model, LINES), max_steps=steps)
        rows.append({"Started at the truth": name, **cells})
    show(f"Scenario b, n = 400, M1: a diagnosis, not a result, {replicates} replicates", rows)


def selection(replicates):
    rows = []
    for n, (bandwidths, published) in TABLE_1.items():
        random, models = np.random.default_rng(n), [curves_model(0.1, k) for k in range(1, 6)]
        chosen = [sm.select(models, CURVES.data(random, n), "y", bandwidths=bandwidths).best for _ in range(replicates)]
        counts = np.array([len(fit.model.names) for fit in chosen])
        wrong = cell(*mean_and_error(counts != 2), 1 - published)
        rows.append(
            {"n": n, "Chose 1 to 5 components": str(np.bincount(counts, minlength=6)[1:]), "Share wrong": wrong}
        )
    show(f"Table 1, last column, {replicates} replicates", rows)


def main():
    options = arguments(__doc__, 200, ("2", "6", "crossing", "starts", "1"))
    count = options.replicates
    if "2" in options.only:
        rows = [{"n": n, "h": h, **study(curves_model(h), CURVES, n, count, p)} for (n, h), p in TABLE_2.items()]
        show(f"Table 2, RASE, {count} replicates", rows)
    if "6" in options.only:
        rows = []
        for (scenario, n), (first, second, *published) in TABLE_6.items():
            models = {"M1": curves_model(first), "M2": lines_model(second), "M3": lines_model()}
            for (name, model), figures in zip(models.items(), published):
                rows.append(
                    {
                        "Scenario": scenario,
                        "n": n,
                        "Model": name,
                        **study(model, SCENARIOS[scenario], n, count, figures),
                    }
                )
        show(f"Table 6, RASE, {count} replicates", rows)
    if "crossing" in options.only:
        crossing(count)
    if "starts" in options.only:
        starts(count)
    if "1" in options.only:
        selection(count // 2)


if __name__ == "__main__":
    main()
