"""A compiled function returns all its small arrays as one vector, and then its large ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

_SMALL_RESULT = 1024  # numbers; fetching an array costs more than copying so few


def packed(result: PyTree) -> list[jax.Array]:
    arrays = jax.tree.leaves(result)
    small = [array.ravel().astype(float) for array in arrays if array.size <= _SMALL_RESULT]
    return [jnp.concatenate([np.zeros(0), *small]), *(array for array in arrays if array.size > _SMALL_RESULT)]


def shapes_of(result: PyTree) -> PyTree:
    """Zeros that take no memory, with the shapes and types that the result has on the host."""
    return jax.tree.map(lambda array: np.broadcast_to(_on_host(np.zeros((), array.dtype)), array.shape), result)


def unpacked(parts: list[np.ndarray], shapes: PyTree, batch: tuple[int, ...]) -> PyTree:
    large, end = iter(parts[1:]), 0

    def take(like: np.ndarray) -> np.ndarray:
        nonlocal end
        if like.size > _SMALL_RESULT:
            return _on_host(next(large))
        end += like.size
        return parts[0][..., end - like.size : end].astype(like.dtype).reshape(batch + like.shape)

    return jax.tree.map(take, shapes)


def _on_host(array: np.ndarray) -> np.ndarray:
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array
