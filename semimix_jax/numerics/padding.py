"""Rows are padded to one of a few lengths, so that data sets of similar size share a compiled program."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

_FINE_FROM = 4608  # rows; beyond this padding costs more time than compiling again does


def padded_size(rows: int) -> int:
    """The lengths are 72, 112, 144, 224, 288, ...: their edges avoid the round numbers that studies use."""
    power = 64
    while 7 * power // 4 < rows:
        power *= 2
    if rows > _FINE_FROM:
        return -(-rows // (power // 4)) * (power // 4)
    return 9 * power // 8 if rows <= 9 * power // 8 else 7 * power // 4


def pad_rows(values: np.ndarray, filler: float, dtype: DTypeLike | None = None) -> Any:
    rows = values.shape[-1]
    padded = np.empty((*values.shape[:-1], padded_size(rows)), dtype or values.dtype)
    padded[..., :rows], padded[..., rows:] = values, filler
    return padded
