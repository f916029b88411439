"""Passes of NumPy over a whole batch. One core would take longer over them than an accelerator takes to fit it."""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

_SLAB = 2**18  # numbers; what is computed from so few stays in the cache
_FOR_A_THREAD = 2**21  # numbers; fewer do not repay starting one
_MOST_THREADS = 8  # more would only wait for the memory

_Result = TypeVar("_Result")


def slabs(array: np.ndarray) -> list[slice]:
    """Short stretches of its first axis."""
    length = max(_SLAB * len(array) // max(array.size, 1), 1)
    return [slice(first, first + length) for first in range(0, len(array), length)]


def over_slabs(function: Callable[[slice], _Result], array: np.ndarray) -> list[_Result]:
    """The function of each slab, on several threads if the array is large. It may be called twice for one."""
    each, threads = slabs(array), min(array.size // _FOR_A_THREAD, os.cpu_count() or 1, _MOST_THREADS)
    if threads > 1:
        # A thread takes neighbours, so that no two wait for the same new page of memory.
        shares = [each[len(each) * k // threads : len(each) * (k + 1) // threads] for k in range(threads)]
        with contextlib.suppress(RuntimeError), ThreadPoolExecutor(threads) as pool:  # there may be none to be had
            return [found for share in pool.map(lambda own: list(map(function, own)), shares) for found in share]
    return list(map(function, each))


def copied(array: np.ndarray) -> np.ndarray:
    """A copy in C order."""
    copy = np.empty(array.shape, array.dtype)
    over_slabs(lambda at: np.copyto(copy[at], array[at]), array)
    return copy
