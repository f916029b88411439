"""Kernel shapes, scaled to a peak of one, and their constants."""

import functools
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

_Distances = TypeVar("_Distances", np.ndarray, Array)

_COMPACT_SHAPES = {
    "epanechnikov": lambda u, xp: 1 - u**2,
    "uniform": lambda u, xp: xp.ones_like(u),
    "triangular": lambda u, xp: 1 - u,
    "biweight": lambda u, xp: (1 - u**2) ** 2,
    "triweight": lambda u, xp: (1 - u**2) ** 3,
    "tricube": lambda u, xp: (1 - u**3) ** 3,
    "cosine": lambda u, xp: xp.cos(np.pi / 2 * u),
}


def kernel_weight(kernel: str, distance: _Distances) -> _Distances:
    """The weight at a distance given in bandwidths. Works on NumPy and JAX arrays."""
    xp = distance.__array_namespace__()
    if kernel == "gaussian":
        return xp.exp(-0.5 * distance**2)
    size = xp.abs(distance)
    # The slack keeps a row exactly one bandwidth away inside the window, whatever the rounding.
    return xp.where(size <= 1 + 1e-9, _COMPACT_SHAPES[kernel](xp.minimum(size, 1), xp), 0)


class KernelConstants(NamedTuple):
    """Constants of a kernel K that integrates to one."""

    sd: float  # √∫u²K
    roughness: float  # ∫K²
    freedom: float  # degrees of freedom of one smooth function, per range / bandwidth


@functools.cache
def kernel_constants(kernel: str) -> KernelConstants:
    """Integrate numerically; the degrees of freedom are those of Huang, Li & Wang (2013), section 4.1."""
    step = 0.01 if kernel == "gaussian" else 2 / 1001
    reach = 1000
    points = np.arange(-reach, reach + 1) * step
    density = kernel_weight(kernel, points)
    density = density / (density.sum() * step)
    roughness = float(np.sum(density**2) * step)
    twice_smoothed = np.convolve(density, density, mode="same") * step
    freedom = (density[reach] - roughness / 2) ** 2 / (np.sum((density - twice_smoothed / 2) ** 2) * step)
    return KernelConstants(float(np.sqrt(np.sum(points**2 * density) * step)), roughness, float(freedom))
