"""The papers' algorithms in plain NumPy, to time against."""

import numpy as np
from scipy.special import comb


def rain_em(t, y, grid, bandwidth, tolerance, trials=7, shortcut=False):
    """Cao & Yao's EM, one grid point after another. Returns the zero weights and the probabilities.

    The paper's E-step evaluates the binomial mass of every row. The `shortcut` evaluates only that of zero.
    """
    estimates, is_zero, ways = [], y == 0, comb(trials, y)
    for point in grid:
        kernel = np.exp(-0.5 * ((t - point) / bandwidth) ** 2)
        weight, prob = 0.5, 0.5
        for _ in range(100_000):
            binomial = (1 - prob) ** trials if shortcut else ways * prob**y * (1 - prob) ** (trials - y)
            wet = kernel * (1 - is_zero * weight / (weight + (1 - weight) * binomial))
            new = 1 - wet.sum() / kernel.sum(), wet @ y / (trials * wet.sum())
            moved, (weight, prob) = max(abs(new[0] - weight), abs(new[1] - prob)), new
            if moved < tolerance:
                break
        estimates.append((weight, prob))
    return np.transpose(estimates)


def local_gaussians_em(x, y, labels, bandwidth, tolerance=1e-8):
    """Huang, Li & Wang's EM with an Epanechnikov kernel, from given labels. Returns the log-likelihood."""
    grid = np.linspace(x.min(), x.max(), 100)
    kernel = np.maximum(1 - ((x[:, None] - grid) / bandwidth) ** 2, 0)
    posterior, last = np.stack([labels, ~labels]).astype(float), 0
    while True:
        mass, first, second = (np.concatenate([posterior, posterior * y, posterior * y**2]) @ kernel).reshape(3, 2, -1)
        curves = np.stack([mass / mass.sum(axis=0), first / mass, np.sqrt(second / mass - (first / mass) ** 2)])
        weight, mean, sd = np.array([[np.interp(x, grid, curve) for curve in pair] for pair in curves])
        joint = weight / sd * np.exp(-0.5 * ((y - mean) / sd) ** 2)
        posterior = joint / joint.sum(axis=0)
        if np.abs(curves - last).max() < tolerance:
            return np.log(joint.sum(axis=0) / np.sqrt(2 * np.pi)).sum()
        last = curves
