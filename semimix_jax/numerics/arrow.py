"""Symmetric matrices that are dense in a few coordinates, and block-diagonal in the levels of one grouping.

A vector has the dense coordinates first, and then each effect at every level. The levels are eliminated block by block,
so the cost is linear in their number. All of it works on the host and under a trace.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from semimix_jax.numerics.linear_algebra import eliminate, invert_definite
from semimix_jax.numerics.safe import namespace

Vectors = Float[Array, "*many coordinates"]


class Arrow(NamedTuple):
    """The parts of such a matrix that are not zero. With no grouping it has only the first."""

    dense: Float[Array, "dense dense"]
    cross: Float[Any, "effects dense levels"] = None
    blocks: Float[Any, "effects effects levels"] = None

    def holding(self, is_held: Bool[Array, " dense"]) -> "Arrow":
        """With some dense coordinates cut off from the rest."""
        xp, is_free = namespace(*self, is_held), ~is_held
        dense = xp.where(is_free[:, None] & is_free, self.dense, xp.eye(len(is_held), dtype=self.dense.dtype))
        return Arrow(dense, None if self.cross is None else xp.where(is_free[:, None], self.cross, 0), self.blocks)


class PenaltyMatrix(NamedTuple):
    """One that has no cross terms, and the same block at every level."""

    dense: Float[Array, "dense dense"]
    block: Float[Any, "effects effects"] = None


def inverse_of(information: Arrow, penalty: PenaltyMatrix) -> "Inverse":
    return (
        Inverse(information.dense, penalty) if information.blocks is None else InverseWithLevels(information, penalty)
    )


class Inverse:
    """V = (H + S)⁻¹, for an information H and a penalty S. It is NaN unless H + S is positive definite.

    Attributes:
        complement: The part of H + S in the dense coordinates, less what any levels take up.
        reduced: The same of H alone.
    """

    def __init__(self, information: Float[Array, "dense dense"], penalty: PenaltyMatrix) -> None:
        self.reduced, self.complement = information, information + penalty.dense

    @property
    def _xp(self) -> Any:
        return namespace(self.complement)

    @cached_property
    def dense(self) -> Float[Array, "dense dense"]:
        return invert_definite(self.complement)

    @cached_property
    def dense_hat(self) -> Float[Array, "dense dense"]:
        """The dense part of V H."""
        return self.dense @ self.reduced

    @property
    def is_definite(self) -> Bool[Array, ""]:
        return self._xp.isfinite(self.dense[0, 0])

    def solve(self, vectors: Vectors) -> Vectors:
        """V times each vector."""
        return vectors @ self.dense

    def with_levels(self, moves: Float[Array, "*many dense"]) -> Vectors:
        """Moves of the dense coordinates, with those of the levels that follow them."""
        return moves

    @property
    def arrow(self) -> Arrow:
        """The entries of V where H has some."""
        return Arrow(self.dense)

    @cached_property
    def freedom(self) -> Float[Array, " coordinates"]:
        """The diagonal of V H. As 1 − V S it would lose its digits under a heavy penalty."""
        return self._xp.sum(self.dense * self.reduced, axis=1)

    def marginal_information(self, places: Int[np.ndarray, "entries blocks"]) -> Float[Array, "entries entries blocks"]:
        """Some blocks of H − HVH, which is (H⁻¹ + S⁻¹)⁻¹. As S − SVS it would lose its digits under a heavy penalty."""
        return (self.reduced - self.reduced @ self.dense_hat)[places[:, None], places]

    def traces_of_squares(self, left: Vectors, right: Vectors) -> Float[Array, "left right"]:
        """tr(A F B F) with F = V H, for each diagonal A on the left and B on the right. Levels count as independent."""
        size = len(self.complement)
        of_dense = left[:, :size] @ (self.dense_hat * self.dense_hat.T) @ right[:, :size].T
        if size == left.shape[1]:
            return of_dense
        return of_dense + (left[:, size:] * self.freedom[size:] ** 2) @ right[:, size:].T


class InverseWithLevels(Inverse):
    """The same, by the Schur complement of the levels.

    Attributes:
        blocks: The inverse of each level's own block.
    """

    def __init__(self, information: Arrow, penalty: PenaltyMatrix) -> None:
        xp, (dense, cross, blocks) = namespace(*information, *penalty), information
        identity = xp.broadcast_to(xp.eye(len(blocks))[..., None], blocks.shape)
        self.blocks = eliminate(blocks + penalty.block[..., None], identity)
        self._own, self._cross, self._penalty = blocks, cross, penalty.block
        self._following = xp.sum(self.blocks[:, :, None] * cross, axis=1)  # effects fall so as a dense coordinate rises
        super().__init__(dense - xp.tensordot(cross, self._following, ((0, 2), (0, 2))), penalty)

    @property
    def is_definite(self) -> Bool[Array, ""]:
        return super().is_definite & (self._xp.einsum("eel->el", self.blocks) > 0).all()

    def solve(self, vectors: Vectors) -> Vectors:
        xp, size = self._xp, len(self.complement)
        of_levels = vectors[..., size:].reshape(*vectors.shape[:-1], *self.blocks.shape[1:])
        moves = (vectors[..., :size] - xp.tensordot(of_levels, self._following, ((-2, -1), (0, 2)))) @ self.dense
        own = xp.sum(self.blocks * of_levels[..., None, :, :], axis=-2) - xp.tensordot(moves, self._following, (-1, 1))
        return xp.concatenate([moves, own.reshape(*vectors.shape[:-1], -1)], axis=-1)

    def with_levels(self, moves: Float[Array, "*many dense"]) -> Vectors:
        followed = -self._xp.tensordot(moves, self._following, (-1, 1))
        return self._xp.concatenate([moves, followed.reshape(*moves.shape[:-1], -1)], axis=-1)

    @property
    def arrow(self) -> Arrow:
        return Arrow(self.dense, -self.dense @ self._following, self.blocks + self._through_dense)

    @cached_property
    def freedom(self) -> Float[Array, " coordinates"]:
        xp = self._xp
        of_levels = xp.sum(self.blocks * self._own - self._through_dense * self._penalty[..., None], axis=1)
        return xp.concatenate([xp.sum(self.dense * self.reduced, axis=1), of_levels.ravel()])

    def marginal_information(self, places: Int[np.ndarray, "entries blocks"]) -> Float[Array, "entries entries blocks"]:
        """Among the levels' coordinates, each block must be that of a level, in their order."""
        xp, size = self._xp, len(self.complement)
        if places.min() < size:
            return super().marginal_information(places)
        of_levels = self._own - xp.einsum("efl,fgl,ghl->ehl", self._own, self.blocks, self._own)
        left = self._cross - xp.einsum("efl,fdl->edl", self._own, self._following)
        effects = (places[:, 0] - size) // places.shape[1]
        return (of_levels - xp.sum((self.dense @ left)[:, None] * left, axis=2))[np.ix_(effects, effects)]

    @property
    def reliabilities(self) -> Float[Array, " effects*levels"]:
        """The levels' part of `freedom`, if the dense coordinates were known."""
        return self._xp.sum(self.blocks * self._own, axis=1).ravel()

    @cached_property
    def _through_dense(self) -> Float[Array, "effects effects levels"]:
        """What the dense coordinates' uncertainty adds within each level."""
        return self._xp.sum((self.dense @ self._following)[:, None] * self._following, axis=2)
