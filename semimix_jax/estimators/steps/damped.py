"""Newton's method on a mixture's likelihood, damped towards EM.

Against the complete-data information, the observed information has eigenvalues of at most 1: the share of each
direction's information that the hidden labels leave. Newton's step divides by these, and EM's does not (Lange, 1995).
A floor under them gives every step between the two. It starts at 1, so EM finds the basin, and falls as steps succeed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from semimix_jax.estimators.steps.newton import (
    BACKTRACK,
    MOST_BACKTRACKS,
    ROUNDING,
    inverse_root,
    is_pressed,
    least_curvature,
    within,
)
from semimix_jax.model.problem import Problem
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.linear_algebra import eigh

_RELAXATION = 4.0  # the floor falls by this after a step that succeeds, and rises by it after one that fails
_LIGHT_COMPONENT = 0.1  # of the rows


class Expansion(NamedTuple):
    """A loss to second order: the mean negative log-likelihood, with any penalty.

    Attributes:
        complete: Its curvature if the labels were known.
        observed: Its own curvature.
    """

    loss: Float[Array, ""]
    slope: Float[Array, " coordinates"]
    complete: Float[Array, "coordinates coordinates"]
    observed: Float[Array, "coordinates coordinates"]

    def penalised(self, penalty: Float[Array, "coordinates coordinates"] | None, x: Array) -> "Expansion":
        """With xᵀ · penalty · x / 2 added to the loss."""
        if penalty is None:
            return self
        pull = penalty @ x
        return Expansion(self.loss + x @ pull / 2, self.slope + pull, self.complete + penalty, self.observed + penalty)


def em_metric(complete: AnyArray, slope: AnyArray, is_held: AnyArray) -> Float[Array, "coordinates directions"]:
    """The R for which EM's step is −R Rᵀ · slope.

    The loss is a mean over all rows, so a light component's slopes are small without being flat.
    """
    return inverse_root(complete, slope / _LIGHT_COMPONENT, is_held)


class _Descent(NamedTuple):
    x: Array
    loss: Array
    step: Array
    floor: Array
    backtracks: Array
    converged: Array
    steps: Array


def descend(
    expand: Callable[[Array], Expansion], x: Array, bounds: tuple[Array, Array, Array], problem: Problem
) -> tuple[Array, Array, Array]:
    """The minimum near `x`, whether it was reached, and the count of steps. This is not differentiable.

    `bounds` are the least and greatest values, and the longest step. The program holds one copy of `expand`, since a
    trial of the line search is simply the next pass of the loop.
    """
    eps, (lower, upper, reach) = float(jnp.finfo(x.dtype).eps), bounds
    tolerance = jnp.maximum(problem.tolerance, 200 * eps)

    def advance(last: _Descent) -> _Descent:
        trial = jnp.clip(last.x + last.step, lower, upper)
        here = expand(trial)
        metric = em_metric(here.complete, here.slope, is_pressed(trial, here.slope, lower, upper))
        shares, vectors = eigh(metric.T @ here.observed @ metric)
        directions = metric @ vectors
        floors = jnp.maximum(jnp.stack([last.floor, 0 * last.floor]), least_curvature())
        step, undamped = -(here.slope @ directions / jnp.maximum(jnp.abs(shares), floors[:, None])) @ directions.T
        slack = ROUNDING * eps * (1 + jnp.abs(here.loss))
        # A coefficient that runs off gains nothing either, but unlike rounding noise it keeps its direction.
        is_noise = (-here.slope @ undamped < slack) & (step @ last.step < 0)
        arrived = is_noise | jnp.all(jnp.abs(undamped) < tolerance * (1 + jnp.abs(trial)))
        floor = last.floor / _RELAXATION
        moved = _Descent(trial, here.loss, within(step, reach), floor, jnp.int32(0), arrived, last.steps + 1)
        back = last._replace(
            step=BACKTRACK * last.step, floor=jnp.minimum(_RELAXATION * last.floor, 1), backtracks=last.backtracks + 1
        )
        is_lower = (here.loss <= last.loss + slack) & jnp.isfinite(step).all()
        return jax.tree.map(lambda new, old: jnp.where(is_lower, new, old), moved, back)

    def is_unfinished(descent: _Descent) -> Array:
        return ~descent.converged & (descent.backtracks <= MOST_BACKTRACKS) & (descent.steps < problem.max_steps)

    loss, floor = jnp.asarray(jnp.inf, x.dtype), jnp.ones((), x.dtype)
    begin = _Descent(x, loss, jnp.zeros_like(x), floor, jnp.int32(0), jnp.array(False), jnp.int32(-1))
    end = jax.lax.while_loop(is_unfinished, advance, begin)
    last_step = jnp.where(end.converged, end.step, 0)  # too short to need a trial, and it squares the error
    steps = jnp.clip(end.steps + end.converged, 0, problem.max_steps).astype(jnp.int32)
    return jnp.clip(end.x + last_step, lower, upper), end.converged, steps
