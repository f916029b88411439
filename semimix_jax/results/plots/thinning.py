"""Fewer dots than rows, with none lost that stands out."""

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes

from semimix_jax.results.plots.canvas import add_note

_DOTS_FOR_A_CELL, _FOR_AN_EXTREME = 2, 200  # of those allowed; most cells are empty, or hold some of the sample


def thinned(x: Float[np.ndarray, " rows"], y: Float[np.ndarray, " rows"], most: int) -> Int[np.ndarray, " dots"]:
    """A random sample of `most`; the extremes of each axis; and a dot in each cell of a grid that has any rows."""
    order = np.random.default_rng(0).permutation(len(y))
    if len(order) <= most:
        return np.sort(order)
    is_kept, cells = np.arange(len(order)) < most, np.zeros(len(order), int)
    side, extremes = int((most / _DOTS_FOR_A_CELL) ** 0.5), 1 + most // _FOR_AN_EXTREME
    for values in (x[order], y[order]):
        by_size = np.argsort(values)
        is_kept[by_size[:extremes]] = is_kept[by_size[-extremes:]] = True
        cells = cells * (side + 1) + (side * (values - values.min()) / (np.ptp(values) or 1)).astype(int)
    is_kept[np.unique(cells, return_index=True)[1]] = True
    return np.sort(order[is_kept])


def say_if_thinned(axes: Axes, shown: int, count: int, what: str) -> None:
    if shown < count:
        add_note(axes, f"thinned to {shown:,} of {count:,} {what}, with the extremes kept")
