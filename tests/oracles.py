"""The estimators in plain NumPy and SciPy, from the mathematics alone."""

import numpy as np
from scipy import optimize, stats


def gaussian_kernel(x, grid, bandwidth, period=None):
    gap = np.abs(x[:, None] - grid)
    if period:
        gap = np.minimum(gap % period, period - gap % period)
    return np.exp(-0.5 * (gap / bandwidth) ** 2)


def zero_inflated_binomial(y, kernel, trials=7):
    """The zero weight and the probability at each grid point, by the truncated-mean equation."""
    found = []
    for weights in kernel.T / kernel.sum(axis=0)[:, None]:
        zeros, mean = weights @ (y == 0), weights @ y
        prob = optimize.brentq(
            lambda p, m=mean / (1 - zeros): trials * p / (1 - (1 - p) ** trials) - m, 1e-9, 1, xtol=1e-14
        )
        weight = 1 - (1 - zeros) / (1 - (1 - prob) ** trials)
        found.append((weight, prob) if weight > 0 else (0, mean / trials))
    return np.transpose(found)


def maximise(log_likelihood, start, bounds=None):
    options = {"ftol": 1e-15, "gtol": 1e-9}
    result = optimize.minimize(
        lambda v: -log_likelihood(v), start, method="L-BFGS-B", jac="3-point", bounds=bounds, options=options
    )
    return result.x, -result.fun


def shared_label_em(x, y, posterior, grid, kernel, *, lines=False, steps=400):
    """Local weights, with local means and standard deviations or with global lines."""

    def at_rows(curves):
        return np.array([np.interp(x, grid, curve) for curve in curves])

    for _ in range(steps):
        mass = posterior @ kernel
        weight = mass / mass.sum(axis=0)
        if lines:
            mean = np.array([np.polyfit(x, y, 1, w=np.sqrt(share))[::-1] for share in posterior])
            centres = mean[:, :1] + mean[:, 1:] * x
            sd = np.sqrt((posterior * (y - centres) ** 2).sum(axis=1) / posterior.sum(axis=1))
            joint = at_rows(weight) * stats.norm.pdf(y, centres, sd[:, None])
        else:
            mean = posterior * y @ kernel / mass
            sd = np.sqrt(posterior * y**2 @ kernel / mass - mean**2)
            joint = at_rows(weight) * stats.norm.pdf(y, at_rows(mean), at_rows(sd))
        posterior = joint / joint.sum(axis=0)
    found = {"weight": weight, "mean": mean, "sd": sd}
    return {f"c{c}.{name}": values[c] for name, values in found.items() for c in range(len(weight))}, np.log(
        joint.sum(axis=0)
    ).sum()


def inflated(y, weight, mass):
    return np.log(weight * (y == 0) + (1 - weight) * mass)
