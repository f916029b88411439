"""The one Newton loop: damped steps within bounds, under a backtracking search (Nocedal & Wright, 2006, chapters 3, 4).

A descent expands the loss at a point, proposes a step, and says whether to stop. The loop searches along that step, and
sets the damping. A trial of the search is simply the next pass, so a program holds one copy of the expansion.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int, PyTree

from semimix_jax.core.coordinates import Bounds
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.settings import is_double

BACKTRACK, MOST_BACKTRACKS = 0.3, 15  # a step shrinks to 1e-8 of its length before it is given up
TRUSTED_DAMPING = 1 / 16  # under so little, the curvature is near enough the loss's own to stop on
_RELAXATION = 4.0  # the damping falls by this after a step that succeeds, and rises by it after one that fails
_LEAST_DAMPING = 1 / 100  # less counts as none, so that the last steps converge quadratically
_ROUNDING = 30  # how many units of rounding a loss may rise by and still count as lower


class Proposal(NamedTuple):
    """What a descent makes of a trial point.

    Attributes:
        loss: That at the point, as it was defined when the last step was made.
        level: The same as it is defined for this step, plus rounding. The next trial must not exceed it.
        is_usable: Whether the curvature gave a step. If not, the point is tried again with more damping.
        memory: Whatever else the descent keeps from one accepted point to the next.
    """

    loss: Float[Array, ""]
    level: Float[Array, ""]
    step: Float[Array, " coordinates"]
    is_usable: Bool[Array, ""]
    has_arrived: Bool[Array, ""]
    memory: PyTree


class Search(NamedTuple):
    """The last point that was accepted, and what was proposed there.

    Attributes:
        damping: From 1 for the safest step to 0 for Newton's.
        failures: The trials since that point.
        steps: How many led to it; −1 before the first point has been expanded.
    """

    x: Float[Array, " coordinates"]
    level: Float[Array, ""]
    step: Float[Array, " coordinates"]
    memory: PyTree
    converged: Bool[Array, ""]
    damping: Float[Array, ""]
    failures: Int[Array, ""]
    steps: Int[Array, ""]

    @property
    def is_stuck(self) -> Array:
        """Whether no trial along the step was lower."""
        return self.failures > MOST_BACKTRACKS


def minimise(
    descent: Callable[[Array, Search], Proposal],
    x: Float[Array, " coordinates"],
    memory: PyTree,
    bounds: Bounds,
    most_steps: Int[Array, ""],
    damping: float = 0.0,
) -> Search:
    """Descend from `x`. This is not differentiable."""

    def try_step(last: Search) -> Search:
        trial = bounds.clip(last.x + last.step)
        proposal = descent(trial, last)
        is_lower = proposal.loss <= last.level
        accepted = _accepted(last, trial, proposal, bounds)
        rejected = _rejected(last, is_lower)
        return jax.tree.map(functools.partial(jnp.where, is_lower & proposal.is_usable), accepted, rejected)

    def goes_on(search: Search) -> Array:
        return ~search.converged & ~search.is_stuck & (search.steps < most_steps)

    first = Search(
        x=x,
        level=jnp.asarray(jnp.inf, x.dtype),
        step=jnp.zeros_like(x),
        memory=memory,
        converged=jnp.array(False),
        damping=jnp.asarray(damping, x.dtype),
        failures=jnp.int32(0),
        steps=jnp.int32(-1),
    )
    return jax.lax.while_loop(goes_on, try_step, first)


def _accepted(last: Search, trial: Array, proposal: Proposal, bounds: Bounds) -> Search:
    relaxed = last.damping / _RELAXATION
    return Search(
        x=trial,
        level=proposal.level,
        step=within(proposal.step, bounds.reach),
        memory=proposal.memory,
        converged=proposal.has_arrived,
        damping=jnp.where(relaxed < _LEAST_DAMPING, 0, relaxed),
        failures=jnp.int32(0),
        steps=last.steps + 1,
    )


def _rejected(last: Search, was_lower: Array) -> Search:
    """A trial that was lower failed only for its curvature, and keeps its length while the damping can still rise."""
    keeps_its_length = was_lower & (last.damping < 1)
    return last._replace(
        step=jnp.where(keeps_its_length, 1, BACKTRACK) * last.step,
        damping=jnp.clip(_RELAXATION * last.damping, TRUSTED_DAMPING, 1),
        failures=last.failures + 1,
    )


def rounding_of(loss: Array, cases: Scalar = 1.0) -> Array:
    """How far rounding may raise a loss that is summed over so many cases."""
    return _ROUNDING * jnp.finfo(loss.dtype).eps * (cases + jnp.abs(loss))


def least_tolerance(tolerance: Scalar) -> Array:
    """A tolerance, raised to what the precision can reach."""
    return jnp.maximum(tolerance, 2 * least_curvature())


def within(step: Array, reach: AnyArray | float, axis: tuple[int, ...] | None = None) -> Array:
    """The step, shortened until no entry is longer than its reach."""
    # Near a solution the divisor is 1. A maximum's derivative is 0 / 0 if two kernels round its entries differently.
    return step / jnp.maximum(1, jnp.max(jnp.abs(stop_gradient(step)) / reach, axis=axis))


def least_curvature() -> float:
    """Relative to the greatest, what rounding leaves of a curvature of zero."""
    return 100 * float(np.finfo(np.float64 if is_double() else np.float32).eps)
