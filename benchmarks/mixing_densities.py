"""The nine kernel and mixing pairs of Chae, Martin & Walker: mean L1 error of the mixing density, n = 500.

A cell reads *ours (Monte Carlo error) / reference*. The reference is a separate NumPy implementation, whose recursion
makes one pass where ours averages 25.
"""

import numpy as np
from common import arguments, mean_and_error, show
from designs import KERNELS, MIXINGS, mixing_data, mixing_density

import semimix_jax as sm

METHODS = {
    "Default (held-out)": {},
    "Rule 6": {"stop": "likelihood-gap"},
    "Predictive recursion": {"method": "predictive-recursion"},
}
REFERENCE = {
    1: ((0.125, 0.162, 0.234), (0.158, 0.430, 0.214), (0.191, 0.199, 0.226)),
    2: ((0.120, 0.098, 0.310), (0.154, 0.187, 0.332), (0.135, 0.132, 0.307)),
    3: ((0.119, 0.113, 0.269), (0.133, 0.229, 0.267), (0.095, 0.084, 0.297)),
}


def l1_error(fit, mixing):
    ((key, grid),) = fit.grids.items()
    stretch = grid[-1] / 10
    x = grid / stretch
    return np.trapezoid(np.abs(fit.params[key] * stretch - mixing_density(mixing, x)), x)


def main():
    replicates, rows = arguments(__doc__, 100).replicates, []
    for kernel, (family, _) in KERNELS.items():
        for mixing in MIXINGS:
            random, errors = np.random.default_rng([kernel, mixing]), []
            for _ in range(replicates):
                y = mixing_data(random, kernel, mixing, 500)
                errors.append(
                    [l1_error(sm.fit(sm.Mixture([family]), y, **options), mixing) for options in METHODS.values()]
                )
            figures = zip(METHODS, *mean_and_error(errors), REFERENCE[kernel][mixing - 1])
            rows.append(
                {"Kernel": kernel, "Mixing": mixing} | {n: f"{m:.3f} ({e:.3f}) / {r:.3f}" for n, m, e, r in figures}
            )
    show(f"Ours (Monte Carlo error) / reference implementation, {replicates} replicates", rows)


if __name__ == "__main__":
    main()
