"""Weighted summaries, the same for frequencies as for repeated rows. They work on the host and under a trace."""

from typing import Any, NamedTuple

import numpy as np

from semimix_jax.numerics.safe import is_traced, namespace, weighted_quantiles

_SPREAD_LEVELS = np.arange(41) / 40
_MOST_VALUES = 50_000


class Scales(NamedTuple):
    """The median, the overall spread, and the spread of the densest quarter.

    Both spreads equal the standard deviation of normal data. Outliers move neither, and the last stays small
    when clusters lie far apart.
    """

    median: Any
    spread: Any
    narrowest: Any


def quantiles(values: Any, weights: Any, levels: np.ndarray) -> Any:
    """The least values at which the weighted distribution function reaches `levels`; infinite if there are none."""
    if is_traced(values, weights):
        return weighted_quantiles(values, weights, levels)
    values, weights = values[weights > 0], weights[weights > 0]
    if not len(values):
        return np.full(len(levels), np.inf)
    if len(values) > _MOST_VALUES and weights.min() == weights.max():
        ordered = np.sort(values)
        return ordered[np.clip(np.ceil(levels * len(values) - 1e-6).astype(int) - 1, 0, len(values) - 1)]
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    positions = np.searchsorted(cumulative, levels * cumulative[-1] * (1 - 1e-12))
    return values[order[np.minimum(positions, len(values) - 1)]]


def robust_scales(values: Any, weights: Any, pivot: Any = 0.0) -> Scales:
    """Values that never vary take their own size as their spread, with any `pivot` that was taken from them."""
    xp = namespace(values, weights)
    points = xp.nan_to_num(quantiles(values, weights, _SPREAD_LEVELS), posinf=0, neginf=0)
    spread = (points[30] - points[10]) / 1.349
    for fallback in ((points[-1] - points[0]) / 4, xp.abs(points[20] + pivot), 1.0):
        spread = xp.where(spread > 0, spread, fallback)[()]
    quarters = points[10:] - points[:-10]
    return Scales(points[20], spread, xp.minimum(quarters.min(where=quarters > 0, initial=np.inf) / 0.637, spread))
