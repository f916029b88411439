"""Cubic splines of one covariate, on the host, with the integrated squared second derivative as their roughness.

That penalty suits knots at quantiles (O'Sullivan; Wand & Ormerod, 2008). The B-splines are recombined into functions
that are orthonormal and have no roughness in common (Demmler & Reinsch, 1975), so the penalty is diagonal.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

FARTHEST_END = 30.0  # in ranges of the inner knots; a log-normal covariate with σ = 2 stays within it
_LEAST_GAP = 0.01  # between knots, as a share of the inner ones' mean gap
_RESOLUTION = 1e-12  # of a value's size; nearer values are the same but for rounding
_SMOOTHEST = 500.0  # the roughness of the first bend over a unit range, which is so scaled to about 1
_NODES, _MASSES = np.polynomial.legendre.leggauss(4)  # exact for products of cubics


class Functions(NamedTuple):
    """Splines in rising order of roughness. The first is the constant 1.

    Attributes:
        coefficients: As columns, those of the B-splines in each.
    """

    coefficients: Float[np.ndarray, "bsplines functions"]
    roughness: Float[np.ndarray, " functions"]


def distinct_values(x: np.ndarray) -> np.ndarray:
    values = np.unique(x)
    return values[np.diff(values, prepend=-np.inf) > _RESOLUTION * np.abs(values)]


def knots_for(x: np.ndarray, size: int, period: float | None) -> Float[np.ndarray, " knots"]:
    """Those of `size` B-splines: evenly round a cycle, and otherwise at quantiles of the distinct values."""
    values = distinct_values(x) if len(x) else np.zeros(1)
    if period is not None:
        return values[0] + np.linspace(0, period, size + 1)
    if len(values) < 2:
        return values[0] + np.linspace(0, max(1.0, abs(values[0])), size - 2)
    knots = np.quantile(values, np.linspace(0, 1, size - 2))
    inner = np.ptp(np.quantile(values, [0.06, 0.94]))
    knots = knots.clip(*np.quantile(values, [0.06, 0.94]) + FARTHEST_END * inner * np.array([-1, 1]))
    gaps = np.maximum(np.diff(knots), _LEAST_GAP * inner / len(knots))
    return np.append(knots[0] + np.ptp(knots) * (np.cumsum(gaps) - gaps) / gaps.sum(), knots[-1])


def bsplines(
    x: Float[np.ndarray, " rows"], knots: np.ndarray, *, is_cyclic: bool, derivative: int = 0
) -> Float[np.ndarray, "bsplines rows"]:
    """Their values. Beyond its ends a spline that is not cyclic holds its end value."""
    from scipy.interpolate import BSpline  # slow to import, and most models never need it

    x, knots, count = np.nan_to_num(x - knots[0]), knots - knots[0], len(knots) - 1
    if is_cyclic:
        extended, x = np.arange(-3, count + 4) * knots[-1] / count, x % knots[-1]
        each = np.eye(count)[np.arange(count + 3) % count]
    else:
        extended, x, each = np.pad(knots, 3, mode="edge"), x.clip(0, knots[-1]), np.eye(count + 3)
    return np.asarray(BSpline(extended, each, 3)(x, nu=derivative)).T


def by_roughness(knots: np.ndarray, *, is_cyclic: bool) -> Functions:
    """They are orthonormal if every gap between knots holds as many rows."""
    inner = knots[1:-1] if len(knots) > 4 else knots
    knots = (knots - knots[0]) / (np.diff(inner).mean() * (len(knots) - 1))
    gaps = np.diff(knots)[:, None]
    nodes = (knots[:-1, None] + gaps * (_NODES + 1) / 2).ravel()
    masses = np.tile(_MASSES / 2 / len(gaps), len(gaps))
    values, bends = (bsplines(nodes, knots, is_cyclic=is_cyclic, derivative=k) for k in (0, 2))
    root = np.linalg.cholesky((values * masses) @ values.T)
    # The functions with no roughness are known exactly, and the others are sought among those orthogonal to them.
    smooth = np.stack([np.ones_like(nodes), nodes][: 1 if is_cyclic else 2], axis=1)
    rotation, triangle = np.linalg.qr(np.linalg.solve(root, (values * masses) @ smooth), mode="complete")
    rotation[:, : smooth.shape[1]] *= np.sign(np.diag(triangle))
    plain, rough = np.split(np.linalg.solve(root.T, rotation), [smooth.shape[1]], axis=1)
    vectors, sizes, _ = np.linalg.svd(rough.T @ bends * np.sqrt(gaps * _MASSES / 2).ravel(), full_matrices=False)
    roughness = np.concatenate([np.zeros(plain.shape[1]), sizes[::-1] ** 2 / _SMOOTHEST])
    return Functions(np.hstack([plain, rough @ vectors[:, ::-1]]), roughness)


def grid_for(knots: np.ndarray, count: int, *, is_cyclic: bool) -> Float[np.ndarray, " points"]:
    """Points to show a spline at. Half of them follow the rows, so that a skewed covariate's bulk has some."""
    reached = (np.linspace(0, 1, len(knots)) + (knots - knots[0]) / np.ptp(knots)) / 2
    return np.interp(np.linspace(0, 1, count, endpoint=not is_cyclic), reached, knots)


def stretches(x: np.ndarray, knots: np.ndarray, count: int, *, is_cyclic: bool) -> np.ndarray:
    """Which of `count` stretches each value lies in. They divide the gaps between knots evenly."""
    x = np.nan_to_num(x - knots[0])
    reached = np.interp(x % np.ptp(knots) if is_cyclic else x, knots - knots[0], np.linspace(0, count, len(knots)))
    return np.minimum(reached.astype(int), count - 1)
