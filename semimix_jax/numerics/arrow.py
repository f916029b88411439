"""Symmetric matrices that are dense in a few coordinates, and block-diagonal in the levels of one grouping.

A vector has the dense coordinates first, and then each effect at every level. The levels are eliminated block by block,
so the cost is linear in their number. With no grouping the blocks are empty, and the same code serves. All of it works
on the host and under a trace.
"""

from functools import cached_property
from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float

from semimix_jax.numerics.linear_algebra import eliminate, invert_definite
from semimix_jax.numerics.safe import namespace

Vectors = Float[Array, "*many coordinates"]


class Arrow(NamedTuple):
    """The parts of such a matrix that are not zero."""

    dense: Float[Array, "dense dense"]
    cross: Float[Array, "effects dense levels"]
    blocks: Float[Array, "effects effects levels"]

    @classmethod
    def without_levels(cls, dense: Float[Array, "dense dense"]) -> "Arrow":
        xp = namespace(dense)
        return cls(dense, xp.zeros((0, len(dense), 0), dense.dtype), xp.zeros((0, 0, 0), dense.dtype))

    def holding(self, is_held: Bool[Array, " dense"]) -> "Arrow":
        """With some dense coordinates cut off from the rest."""
        xp, is_free = namespace(*self, is_held), ~is_held
        dense = xp.where(is_free[:, None] & is_free, self.dense, xp.eye(len(is_held), dtype=self.dense.dtype))
        return self._replace(dense=dense, cross=xp.where(is_free[:, None], self.cross, 0))


class Ridged(NamedTuple):
    """A penalty's matrix. Every level has the same block."""

    dense: Float[Array, "dense dense"]
    block: Float[Array, "effects effects"]


class Inverse:
    """V = (H + S)⁻¹, for an information H and a penalty S. It is NaN unless H + S is positive definite.

    Attributes:
        blocks: The inverse of each level's own block.
        following: By how much each level's effects fall as a dense coordinate rises.
        reduced: The information about the dense coordinates that the levels leave.
    """

    def __init__(self, information: Arrow, penalty: Ridged) -> None:
        self._information, self._penalty = information, penalty
        self._xp = xp = namespace(*information, *penalty)
        self.blocks, self.following, self.reduced = information.blocks, information.cross, information.dense
        if effects := len(information.blocks):
            identity = xp.broadcast_to(xp.eye(effects)[..., None], information.blocks.shape)
            self.blocks = eliminate(information.blocks + penalty.block[..., None], identity)
            self.following = xp.sum(self.blocks[:, :, None] * information.cross, axis=1)
            self.reduced = information.dense - xp.tensordot(information.cross, self.following, ((0, 2), (0, 2)))

    @property
    def complement(self) -> Float[Array, "dense dense"]:
        """The Schur complement of the levels."""
        return self.reduced + self._penalty.dense

    @cached_property
    def dense(self) -> Float[Array, "dense dense"]:
        return invert_definite(self.complement)

    @property
    def is_definite(self) -> Bool[Array, ""]:
        return self._xp.isfinite(self.dense[0, 0]) & (self._xp.einsum("eel->el", self.blocks) > 0).all()

    def solve(self, vectors: Vectors) -> Vectors:
        """V times each vector."""
        xp, size = self._xp, len(self.reduced)
        if not len(self.blocks):
            return vectors @ self.dense
        of_levels = vectors[..., size:].reshape(*vectors.shape[:-1], *self.blocks.shape[1:])
        moves = (vectors[..., :size] - xp.tensordot(of_levels, self.following, ((-2, -1), (0, 2)))) @ self.dense
        own = xp.sum(self.blocks * of_levels[..., None, :, :], axis=-2).reshape(*vectors.shape[:-1], -1)
        return self.with_levels(moves) + xp.concatenate([xp.zeros_like(moves), own], axis=-1)

    def with_levels(self, moves: Float[Array, "*many dense"]) -> Vectors:
        """Moves of the dense coordinates, with those of the levels that follow them."""
        followed = -self._xp.tensordot(moves, self.following, (-1, 1))
        return self._xp.concatenate([moves, followed.reshape(*moves.shape[:-1], self.following[:, 0].size)], axis=-1)

    @cached_property
    def arrow(self) -> Arrow:
        """The entries of V where H has some."""
        cross = -self.dense @ self.following
        return Arrow(self.dense, cross, self.blocks - self._xp.sum(cross[:, None] * self.following, axis=2))

    @cached_property
    def dense_hat(self) -> Float[Array, "dense dense"]:
        """The dense part of V H."""
        return self.dense @ self.reduced

    @cached_property
    def freedom(self) -> Float[Array, " coordinates"]:
        """The diagonal of V H. As 1 − V S it would lose its digits under a heavy penalty."""
        xp = self._xp
        own = xp.sum(self.blocks * self._information.blocks, axis=1)
        shared = xp.sum((self.arrow.blocks - self.blocks) * self._penalty.block[..., None], axis=1)
        return xp.concatenate([xp.diag(self.dense_hat), (own - shared).ravel()])
