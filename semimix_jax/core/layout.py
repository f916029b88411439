"""The one map between named arrays and a flat vector, on the host or under a trace."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import cast

import numpy as np
from jax import Array
from jaxtyping import Int, Shaped

from semimix_jax.numerics.arrays import AnyArray, Flag
from semimix_jax.numerics.safe import namespace


class Layout:
    """Named arrays laid end to end.

    Arrays may have further axes after their own, which the vector then has too.

    Attributes:
        shapes: Each array's own shape, in the order of the vector.
        size: The length of the vector.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self._slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self._slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    @classmethod
    def of(cls, arrays: Mapping[str, AnyArray], further_axes: int = 0) -> "Layout":
        """That of some arrays, in the order given."""
        return cls({name: np.shape(array)[: np.ndim(array) - further_axes] for name, array in arrays.items()})

    @classmethod
    def of_state(cls, state: Mapping[str, AnyArray]) -> "Layout":
        """That of a whole state. It is sorted by name, since a dict does not keep its order through compiled code."""
        return cls.of({name: state[name] for name in sorted(state)})

    def flatten(self, arrays: Mapping[str, AnyArray]) -> Shaped[Array, " entries *further"]:
        """The vector of the arrays that the layout names."""
        pieces = []
        for name, shape in self.shapes.items():
            further = np.shape(arrays[name])[len(shape) :]
            pieces.append(arrays[name].reshape(math.prod(shape), *further))
        return namespace(*pieces).concatenate(pieces or [np.zeros(0)])

    def unflatten(self, vector: Shaped[AnyArray, " entries *further"]) -> dict[str, Array]:
        """The inverse of `flatten`."""
        pieces = {name: cast(Array, vector[where]) for name, where in self._slices.items()}
        return {name: piece.reshape((*self.shapes[name], *vector.shape[1:])) for name, piece in pieces.items()}

    def filled(self, values: Mapping[str, AnyArray | Flag | float], otherwise: float) -> Shaped[Array, " entries"]:
        """A vector from values that broadcast to some of the arrays, with `otherwise` for the rest."""
        xp = namespace(*values.values())
        pieces = [xp.broadcast_to(values.get(name, otherwise), shape).ravel() for name, shape in self.shapes.items()]
        return xp.concatenate([np.full(0, otherwise), *pieces])

    @cached_property
    def positions(self) -> dict[str, Int[np.ndarray, "..."]]:
        """Where each entry of each array lies in the vector."""
        return {name: np.asarray(where) for name, where in self.unflatten(np.arange(self.size)).items()}

    @cached_property
    def owners(self) -> Int[np.ndarray, " entries"]:
        """For each entry of the vector, the position of its array among the names."""
        return np.repeat(np.arange(len(self.shapes)), [math.prod(shape) for shape in self.shapes.values()])
