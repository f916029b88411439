"""Tables 1 to 12 of Xiang, Yao & Wu (2014): the MSE of the null's weight and sd, and of the signal's centre.

A cell reads *ours (Monte Carlo error) / published*.

Some published figures are hard to reach by any method. On these samples with no outliers, maximum likelihood with the
true normal signal, started at the truth, gives 0.009 for case II's centre at n = 250, and 0.0055 for case IV's σ at
n = 1000.
"""

import numpy as np
from common import arguments, cell, mean_and_error, show
from designs import CASES, case_data, case_model

import semimix_jax as sm

# (sd known, outliers, n): 1000 × the published MSE of (π, μ) or (π, σ, μ) in cases I to V.
PUBLISHED = {
    (True, False, 100): ((30, 118), (3, 21), (5, 4), (15, 247), (41, 1145)),
    (True, False, 250): ((28, 84), (1, 7), (3, 1), (3, 67), (14, 444)),
    (True, False, 1000): ((5, 16), (1, 2), (1, 1), (1, 13), (1, 63)),
    (True, True, 100): ((36, 128), (5, 46), (3, 4), (20, 389), (71, 1364)),
    (True, True, 250): ((26, 85), (1, 7), (1, 1), (5, 96), (25, 513)),
    (True, True, 1000): ((7, 19), (1, 2), (1, 1), (1, 13), (1, 67)),
    (False, False, 100): ((21, 45, 82), (4, 41, 25), (5, 30, 5), (11, 47, 201), (9, 43, 432)),
    (False, False, 250): ((14, 21, 51), (1, 13, 10), (2, 13, 1), (3, 23, 54), (3, 27, 205)),
    (False, False, 1000): ((5, 8, 17), (1, 3, 2), (1, 5, 1), (1, 6, 17), (1, 9, 42)),
    (False, True, 100): ((25, 90, 88), (5, 34, 36), (3, 19, 4), (17, 58, 262), (23, 82, 2637)),
    (False, True, 250): ((24, 56, 70), (1, 14, 12), (1, 12, 1), (4, 18, 64), (6, 29, 228)),
    (False, True, 1000): ((15, 26, 39), (1, 3, 2), (1, 4, 1), (1, 4, 20), (1, 4, 64)),
}


def main():
    options = arguments(__doc__, 200, ("100", "250", "1000"))
    rows, beaten = [], []
    for (known, outliers, n), cases in PUBLISHED.items():
        for number, (case, published) in enumerate(zip(CASES, cases) if str(n) in options.only else ()):
            truth = dict(zip(("null.weight", "null.sd", "signal.center"), CASES[case]))
            model, random = (case_model(truth.pop("null.sd") if known else None), np.random.default_rng([n, number]))
            fits = [sm.fit(model, case_data(random, case, n, outliers)) for _ in range(options.replicates)]
            mse, error = mean_and_error(
                [[(fit.params[key] - value) ** 2 for key, value in truth.items()] for fit in fits]
            )
            published = np.array(published) / 1000
            beaten += list(mse < published)
            cells = {key: cell(*figures) for key, *figures in zip(truth, mse, error, published)}
            setting = {
                "σ": "known" if known else "unknown",
                "Outliers": "2%" if outliers else "none",
                "n": n,
                "Case": case,
            }
            rows.append(setting | dict.fromkeys(("null.weight", "null.sd", "signal.center"), "") | cells)
    show(f"MSE, {options.replicates} replicates", rows)
    missed = sum("miss" in str(value) for row in rows for value in row.values())
    print(f"\nOf {len(beaten)} cells, {sum(beaten)} are below the published figure and {missed} miss it.")


if __name__ == "__main__":
    main()
