"""Weighted summaries of host arrays, the same for frequencies as for repeated rows."""

from typing import TypeAlias, TypeVar

import numpy as np
from jax import Array

SPREAD_LEVELS = np.arange(41) / 40
_MOST_VALUES = 50_000

BySeries: TypeAlias = np.ndarray | float  # one number, or one for each series of a block
_Points = TypeVar("_Points", np.ndarray, Array)


def quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The least values at which the weighted distribution function reaches `levels`, which come first."""
    if values.ndim > 1:  # a block of series
        order = np.argsort(np.where(weights > 0, values, np.inf))
        cumulative = np.cumsum(np.take_along_axis(weights, order, -1), axis=-1)
        positions = [np.sum(cumulative < level * cumulative[..., -1:] * (1 - 1e-12), axis=-1) for level in levels]
        return np.take_along_axis(values, np.take_along_axis(order, np.stack(positions, axis=-1), -1), -1).T
    if len(values) > _MOST_VALUES and weights.min() == weights.max():
        ordered = np.sort(values)
        return ordered[np.clip(np.ceil(levels * len(values) - 1e-6).astype(int) - 1, 0, len(values) - 1)]
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    positions = np.searchsorted(cumulative, levels * cumulative[-1] * (1 - 1e-12))
    return values[order[np.minimum(positions, len(values) - 1)]]


def robust_scales(values: np.ndarray, weights: np.ndarray) -> tuple[BySeries, BySeries, BySeries]:
    """The median, the overall spread, and the spread of the densest quarter.

    Both spreads equal the standard deviation of normal data. Outliers move neither, and the last stays small
    when clusters lie far apart.
    """
    if not len(values):
        return 0.0, 1.0, 1.0
    points = np.nan_to_num(quantiles(values, weights, SPREAD_LEVELS), posinf=0, neginf=0)
    spread = (points[30] - points[10]) / 1.349
    for fallback in ((points[-1] - points[0]) / 4, np.abs(points[20]), 1.0):
        spread = np.where(spread > 0, spread, fallback)[()]
    return points[20], spread, np.minimum(densest_spread(points), spread)


def densest_spread(points: _Points) -> _Points:
    """The spread of the densest quarter, from the quantiles at `SPREAD_LEVELS`. Works on NumPy and JAX arrays."""
    quarters = points[10:] - points[:-10]
    return quarters.min(axis=0, where=quarters > 0, initial=np.inf) / 0.637
