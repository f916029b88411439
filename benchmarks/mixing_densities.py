"""The nine kernel and mixing pairs of Chae, Martin & Walker: mean L1 error of the mixing density, n = 500."""

import numpy as np
from common import arguments, mean_and_error, show
from scipy import stats

import semimix_jax as sm

# The family, and a sampler. Kernel 3's shape is 20 x, so its interval is 20 times as long.
KERNELS = {
    1: (sm.Gaussian(sm.Mixing(0, 10), np.sqrt(0.5)), lambda random, x: random.normal(x, np.sqrt(0.5))),
    2: (sm.StudentT(5, sm.Mixing(0, 10), 0.3), lambda random, x: x + 0.3 * random.standard_t(5, len(x))),
    3: (sm.Gamma(sm.Mixing(0, 200), 20), lambda random, x: random.gamma(20 * x, 1 / 20).clip(1e-12)),
}
MIXINGS = {
    1: [(1.0, stats.beta(5, 5, scale=10))],
    2: [(0.75, stats.norm(3, 0.8)), (0.25, stats.norm(7, 0.8))],
    3: [(1.0, stats.gamma(2))],
}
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


def l1_error(fit, parts):
    ((key, grid),) = fit.grids.items()
    stretch = grid[-1] / 10
    x = grid / stretch
    return np.trapezoid(np.abs(fit.params[key] * stretch - sum(share * part.pdf(x) for share, part in parts)), x)


def main():
    replicates, rows = arguments(__doc__, 100).replicates, []
    for kernel, (family, draw) in KERNELS.items():
        for mixing, parts in MIXINGS.items():
            random, errors = np.random.default_rng([kernel, mixing]), []
            for _ in range(replicates):
                counts = random.multinomial(500, [share for share, _ in parts])
                x = [part.rvs(size=n, random_state=random) for n, (_, part) in zip(counts, parts)]
                y = draw(random, np.abs(np.concatenate(x)))
                errors.append(
                    [l1_error(sm.fit(sm.Mixture([family]), y, **options), parts) for options in METHODS.values()]
                )
            figures = zip(METHODS, *mean_and_error(errors), REFERENCE[kernel][mixing - 1])
            rows.append(
                {"Kernel": kernel, "Mixing": mixing} | {n: f"{m:.3f} ({e:.3f}) / {r:.3f}" for n, m, e, r in figures}
            )
    show(f"Ours (Monte Carlo error) / reference implementation, {replicates} replicates", rows)


if __name__ == "__main__":
    main()
