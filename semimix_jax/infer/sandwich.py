"""The one sandwich.

Every estimate solves θ = M(θ; w), with w the case weights. So row i has the influence (I − ∂M/∂θ)⁻¹ ∂M/∂wᵢ, and
the covariance is Σ wᵢ · influenceᵢ · influenceᵢᵀ. A subclass gives the derivatives, and this file inverts and adds
them.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from semimix_jax.core.coordinates import relative_units
from semimix_jax.core.layout import Layout
from semimix_jax.core.unknown import Unknown
from semimix_jax.infer.branches import Branches
from semimix_jax.infer.ends import can_run_off
from semimix_jax.infer.gradients import Covariance, Dense, Factored, matrix_of
from semimix_jax.infer.influences import Influences, Solved, can_move, placed
from semimix_jax.infer.jackknife import Jackknife
from semimix_jax.infer.options import ErrorOptions
from semimix_jax.methods.penalised.errors import penalty_scores
from semimix_jax.numerics.arrays import AnyArray, JacobianMatrix, StateChanges
from semimix_jax.numerics.linear_algebra import invert, svd
from semimix_jax.numerics.safe import is_traced, namespace
from semimix_jax.numerics.settings import is_double

_UNINFORMED = 1e-6  # a singular value of I − ∂M/∂θ below this marks a direction that the rows do not fix
_ENTRIES_AT_ONCE = 16  # of the rows' influences, where they are too many to hold
MOST_HELD = 2**23  # rows × parameters


class Derivatives(NamedTuple):
    """Those of one or more fits to the same rows, over an engine's own vector of unknowns.

    Attributes:
        system: I − ∂M/∂θ.
        scores: ∂M/∂w for each row or cluster, scaled so that their outer products add up to `meat`.
        meat: That sum, in place of scores that are too many to hold.
        positions: For each unknown of the vector, its entry in the states; −1 if it has none.
    """

    system: Float[AnyArray, "unknowns unknowns"] | None
    scores: Float[AnyArray, "cases unknowns"] | None
    meat: Float[AnyArray, "unknowns unknowns"] | None
    positions: Int[np.ndarray, " unknowns"]


class Sandwich(Influences):
    """That of one or more fits to the same rows, over their states side by side, on the host or under a trace.

    Attributes:
        moves: Which entries of the states are not 0 by definition.
    """

    def __init__(self, fits: tuple[Solved, ...], options: ErrorOptions, branches: Branches) -> None:
        self.fits, self.options, self._branches = fits, options, branches
        self.weights = fits[0].program.problem.rows.weights
        self.is_traced = is_traced(*fits[0].state.values())
        self.moves = np.concatenate([can_move(program.estimator.structure, state) for program, state in fits])
        self._size = len(self.moves)

    @property
    def holds_scores(self) -> bool:
        return self.is_traced or self.moves.sum() * len(self.weights) <= MOST_HELD

    @abstractmethod
    def derivatives(self) -> Derivatives: ...

    @abstractmethod
    def leave_out_changes(self, jackknife: Jackknife) -> Float[AnyArray, "cases unknowns"]:
        """M(θ; w) − M(θ; w without a case), for each case of a single fit."""

    @abstractmethod
    def scores_along(
        self, directions: Float[np.ndarray, "directions unknowns"]
    ) -> Float[np.ndarray, "rows directions"]:
        """Each row's unscaled ∂M/∂w in some directions, on the host."""

    @property
    def solves_its_changes(self) -> bool:
        """Whether `leave_out_changes` are whole Newton steps already."""
        return False

    @cached_property
    def covariance(self) -> Covariance:
        """It leaves out the `divergent_directions`."""
        scores, meat = self._derivatives.scores, self._derivatives.meat
        if scores is not None and self.is_traced:
            return Factored(self._solved(scores))
        covariance = self._solved(self._solved(meat if scores is None else scores.T @ scores).T)
        return Dense((covariance + covariance.T) / 2)

    @cached_property
    def divergent_directions(self) -> StateChanges:
        return placed(self._bread[1], self._derivatives.positions, self._size)

    @cached_property
    def by_cluster(self) -> StateChanges:
        """The influence of each, times the root of its copies."""
        if (scores := self._derivatives.scores) is not None:
            return self._solved(scores)
        cases, weights = self.options.cases, self.weights
        blocks = np.array_split(np.eye(self._size), -(-self._size // _ENTRIES_AT_ONCE))
        totals = np.hstack([cases.totals(weights[:, None] * self.influence(block)) for block in blocks])
        return cases.scaled(totals, weights)

    def penalty_share(self, term: Unknown) -> StateChanges:
        return self._solved(self._penalty_scores[term.name])

    def joined(self, other: Sandwich) -> tuple[Covariance, StateChanges]:
        """`covariance` and `divergent_directions` of both fits. With scores at hand, that needs no new derivatives."""
        own, theirs = self._derivatives.scores, other._derivatives.scores
        if own is None or theirs is None:
            joint = type(self)((*self.fits, *other.fits), self.options, self._branches)
            return joint.covariance, joint.divergent_directions
        first, second = self.divergent_directions, other.divergent_directions
        xp = namespace(first, second)
        directions = xp.block([[first, xp.zeros_like(first)], [xp.zeros_like(second), second]])
        if isinstance(self.covariance, Factored) and isinstance(other.covariance, Factored):
            return Factored(jnp.hstack([self.covariance.changes, other.covariance.changes])), directions
        cross = other._solved(self._solved(theirs.T @ own).T)
        return Dense(
            np.block([[matrix_of(self.covariance), cross], [cross.T, matrix_of(other.covariance)]])
        ), directions

    def left_out(self, jackknife: Jackknife) -> StateChanges:
        """Each case's influence by the jackknife: one Newton step from the estimate, for a unit of its weight."""
        ((_, state),) = self.fits
        changes = self.leave_out_changes(jackknife)
        xp = namespace(changes)
        changes = xp.where(xp.isfinite(changes), changes, 0)  # an entry that is undefined without a case lacks support
        steps = changes if self.solves_its_changes else self._solved(changes)
        return jackknife.influences(steps, Layout.of_state(state).flatten(state))

    def influence(self, jacobian: JacobianMatrix) -> Float[np.ndarray, "rows values"]:
        bread = self._solved(np.eye(len(self._derivatives.positions))).T
        return self.scores_along(np.asarray(jacobian @ bread))

    @cached_property
    def _penalty_scores(self) -> dict[str, StateChanges]:
        return penalty_scores(self.fits[0], self.options.directions_at_once)

    @cached_property
    def _derivatives(self) -> Derivatives:
        return self.derivatives()

    def _solved(self, vectors: Float[AnyArray, "changes unknowns"] | None) -> StateChanges:
        """(I − ∂M/∂θ)⁻¹ times each of some vectors."""
        assert vectors is not None
        return placed(vectors @ self._bread[0].T, self._derivatives.positions, self._size)

    @cached_property
    def _bread(self) -> tuple[AnyArray, AnyArray]:
        """The inverse of the system in the directions that the rows fix, and the other directions."""
        system, _, _, positions = self._derivatives
        assert system is not None
        xp, structure = namespace(system), self.fits[0].program.estimator.structure
        units = xp.concatenate([*(relative_units(structure, state) for _, state in self.fits), np.ones(1)])
        units = units[positions]
        system = _in_units(system, units)
        if not self.is_traced and not xp.isfinite(system).all():  # which NumPy would refuse
            return np.full_like(system, np.nan), system[:0]
        bread, divergent = invert(system), system[:0]
        is_singular = ~(abs(bread).max(initial=0) <= 1e-3 / _UNINFORMED)
        if can_run_off(structure) and self._branches.taken(is_singular):
            left, values, right = svd(system)
            is_fixed = values > (_UNINFORMED if is_double() else 1e-3)
            bread = xp.where(is_singular, right.T * (is_fixed / (values + ~is_fixed)) @ left.T, bread)
            divergent = right * (is_singular & ~is_fixed)[:, None]
        return _in_units(bread, 1 / units), divergent


def _in_units(matrix: AnyArray, units: AnyArray) -> AnyArray:
    """A map from the unknowns to themselves, with each measured in its own unit."""
    return matrix * units / units[:, None]
