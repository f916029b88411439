"""Work on batches of series that Dask holds, in tasks of bounded size. NumPy arrays pass straight through."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import PyTree

from semimix_jax.errors import DataError, optional_module

if TYPE_CHECKING:
    import dask.array as da

# NumPy's or Dask's, which `is_lazy` tells apart in a way that type checkers cannot follow.
MaybeLazy: TypeAlias = Any
Arrays = dict[str, MaybeLazy]
Shapes = Mapping[str, tuple[int, ...]]


def is_lazy(array: object) -> bool:
    return hasattr(array, "dask") and hasattr(array, "map_blocks")


def computed(arrays: PyTree) -> PyTree:
    """An array, or a dict or tuple of them, in memory. Tasks that they share run once."""
    return optional_module("dask", "dask").compute(arrays)[0]


def check_chunks(array: da.Array) -> None:
    if any(map(math.isnan, array.shape)):
        raise DataError("The response's chunks have unknown sizes. Call its compute_chunk_sizes() first.")


def read_lazily(array: da.Array, read: Callable[[np.ndarray], np.ndarray], per_task: int) -> da.Array:
    """Floats from `read` of each chunk. This comes before any chunks are joined, which could lose their masks."""
    read(np.ones((1,) * array.ndim, array.dtype))  # a type that cannot be a response is refused now
    *batch, along = array.chunks
    pieces = array.rechunk((*_split(batch, per_task * sum(along) // max(along)), along))
    return pieces.map_blocks(functools.partial(_floats, read), dtype=float, meta=np.empty((0,) * array.ndim))


def elementwise(function: Callable[..., np.ndarray], *arrays: MaybeLazy) -> MaybeLazy:
    """A function of arrays with equally many axes that broadcast, giving floats. It is lazy if any of them is."""
    if not any(map(is_lazy, arrays)):
        return function(*arrays)
    dask_array = optional_module("dask.array", "dask")
    aligned = dask_array.broadcast_arrays(*arrays)
    return dask_array.map_blocks(function, *aligned, dtype=float, meta=np.empty((0,) * aligned[0].ndim))


def task_chunks(responses: da.Array, per_task: int) -> tuple[tuple[int, ...], ...]:
    """The chunks of the batch axes in which whole series are worked on."""
    return _split(list(responses.chunks[:-1]), per_task)


def map_series(function: Callable[..., Arrays], arrays: list[MaybeLazy], shapes: Shapes, per_task: int) -> Arrays:
    """Apply a function of flat stacks of series to the responses, and to further arrays with their batch axes.

    Any lazy array gives lazy results, for which `shapes` must hold the shape of each result for one series.
    """
    shape = arrays[0].shape[:-1]
    tails = [array.shape[len(shape) :] for array in arrays]
    if not any(map(is_lazy, arrays)):
        results = function(*(array.reshape(-1, *tail) for array, tail in zip(arrays, tails)))
        return {name: values.reshape((*shape, *values.shape[1:])) for name, values in results.items()}
    dask_array, first_lazy = optional_module("dask.array", "dask"), next(filter(is_lazy, arrays))
    batch = _split(list(first_lazy.chunks[: len(shape)]), per_task)
    limit, sizes = 8 * per_task * arrays[0].shape[-1], [math.prod(tail) for tail in shapes.values()]
    whole = [
        flat.rechunk((*batch, -1), block_size_limit=limit)
        if is_lazy(flat)
        else dask_array.from_array(flat, (*batch, -1), name=False)
        for flat in (array.reshape(*shape, -1) for array in arrays)
    ]
    task = functools.partial(_on_chunk, function, tails, list(shapes))
    packed = dask_array.map_blocks(task, *whole, chunks=(*batch, (sum(sizes),)), meta=np.empty((0,) * whole[0].ndim))
    return {
        name: packed[..., end - size : end].reshape((*shape, *tail))
        for (name, tail), size, end in zip(shapes.items(), sizes, np.cumsum(sizes))
    }


def each_chunk(array: da.Array, memory: float) -> Iterator[np.ndarray]:
    """The chunks in C order, computed as many at a time as fit in `memory`."""
    chunks = list(array.to_delayed().ravel())
    count = max(1, int(memory // (array.dtype.itemsize * max(1, math.prod(array.chunksize)))))
    for start in range(0, len(chunks), count):
        yield from computed(chunks[start : start + count])


def _split(chunks: list[tuple[int, ...]], most: int) -> tuple[tuple[int, ...], ...]:
    """Cut chunks, the first axes first, to at most `most` cells. None are merged, so the user's tasks stay apart."""
    for axis, lengths in enumerate(chunks):
        longest = max(1, most // max(1, math.prod(map(max, chunks[axis + 1 :]))))
        cut = [min(longest, length - start) for length in lengths for start in range(0, length, longest)]
        chunks[axis] = tuple(cut) or (0,)
    return tuple(chunks)


def _floats(read: Callable[[np.ndarray], np.ndarray], chunk: np.ndarray) -> np.ndarray:
    return np.asarray(read(chunk), float) if chunk.size else np.empty(chunk.shape)


def _on_chunk(
    function: Callable[..., Arrays], tails: list[tuple[int, ...]], names: list[str], *chunks: np.ndarray
) -> np.ndarray:
    batch = chunks[0].shape[:-1]
    results = function(*(chunk.reshape(-1, *tail) for chunk, tail in zip(chunks, tails)))
    return np.concatenate([results[name].reshape(*batch, -1) for name in names], axis=-1, dtype=float)
