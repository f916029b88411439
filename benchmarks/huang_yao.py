"""Table 1 of Huang & Yao (2012): 100 × the MSE of each parameter, and 100 × the RASE of the weight.

A cell reads *ours (Monte Carlo error) / published*. The first stage of the one-step fit differs from the paper's, as
the list of departures explains.
"""

import numpy as np
from common import arguments, cell, mean_and_error, show
from designs import LINES, lines_model, values_at

import semimix_jax as sm

NAMES = ("β10", "β11", "β20", "β21", "σ1²", "σ2²", "weight")
TRUTH = np.array([4, -2, 0, 3, 0.09, 0.16])
TABLE_1 = {
    (200, 0.04): (0.568, 2.290, 0.641, 2.587, 0.018, 0.089, 14.61),
    (200, 0.08): (0.554, 2.176, 0.638, 2.392, 0.017, 0.086, 10.71),
    (200, 0.16): (0.550, 2.156, 0.635, 2.382, 0.017, 0.086, 9.722),
    (200, None): (0.726, 3.840, 0.648, 4.237, 0.017, 0.095, 25.93),
    (400, 0.03): (0.274, 1.151, 0.295, 1.114, 0.010, 0.040, 12.32),
    (400, 0.07): (0.267, 1.113, 0.293, 1.026, 0.011, 0.040, 8.304),
    (400, 0.14): (0.266, 1.122, 0.297, 1.079, 0.010, 0.040, 7.613),
    (400, None): (0.374, 2.396, 0.320, 3.156, 0.010, 0.048, 25.73),
}


def losses(fit, x):
    x = np.linspace(x.min(), x.max(), 100)
    names, params = LINES.labels(fit, x), fit.params
    found = np.concatenate([*(params[f"{name}.mean"] for name in names), [params[f"{name}.sd"] ** 2 for name in names]])
    weight = values_at(fit, f"{names[0]}.weight", x) - LINES.weight(x)
    return 100 * np.append((found - TRUTH) ** 2, np.sqrt(np.mean(weight**2)))


def main():
    replicates, rows = arguments(__doc__, 200).replicates, []
    for (n, bandwidth), published in TABLE_1.items():
        for method in ("one-step", "em") if bandwidth else ("em",):
            random = np.random.default_rng(n)
            samples = [LINES.data(random, n) for _ in range(replicates)]
            found = [losses(sm.fit(lines_model(bandwidth), data, "y", method=method), data["x"]) for data in samples]
            cells = {name: cell(*figures) for name, *figures in zip(NAMES, *mean_and_error(found), published)}
            rows.append({"n": n, "h": str(bandwidth or "constant weights"), "Method": method, **cells})
    show(f"Table 1, {replicates} replicates", rows)


if __name__ == "__main__":
    main()
