"""Which points of a curve have rows beneath them."""

import numpy as np

# Evenly scattered rows leave a gap of this many median spacings about once in a thousand.
_SPACINGS_IN_GAP = 10


def among_rows(
    at: np.ndarray, x: np.ndarray, shares: np.ndarray, gap: float, period: float | None, own: np.ndarray | None = None
) -> np.ndarray:
    """Whether each point lies between the first and the last row, and in no gap.

    Args:
        x: The rows' positions, in increasing order.
        shares: How much of a row each is. Small shares add up, so a component that is nowhere the likeliest has rows.
        gap: The longest stretch without a row that is always bridged.
        own: How much of each share is beyond doubt. Apart from the largest, a stretch between gaps needs two such
            rows: a component that has run out of rows takes stray ones, or settles on another's.
    """
    counts = np.diff(np.floor(np.cumsum(shares) + 0.5), prepend=0)
    rows = np.unique(x[counts > 0])
    if not len(rows):
        return np.zeros(len(at), bool)
    if len(rows) > 1:
        gap = max(gap, _SPACINGS_IN_GAP * float(np.median(np.diff(rows))))
    cycle = period or np.inf
    if own is not None:
        starts = np.diff(rows, prepend=rows[-1] - cycle) > gap
        stretch = np.cumsum(starts) % (starts.sum() or 1)  # in a cycle, the last may go on into the first
        of_row = stretch[np.searchsorted((rows[1:] + rows[:-1]) / 2, x)]
        is_largest = stretch == np.argmax(np.bincount(of_row, shares))
        rows = rows[is_largest | (np.bincount(of_row, own)[stretch] >= 1.5)]
    rows = np.r_[-np.inf, rows[-1] - cycle, rows, rows[0] + cycle, np.inf]
    after = np.searchsorted(rows, at)
    below, above = rows[after - 1], rows[after]
    half_step = np.median(np.abs(np.diff(at))) / 2 if len(at) > 1 else gap
    return (above - below <= gap) | (np.minimum(at - below, above - at) <= half_step)
