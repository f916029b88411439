"""Safeguarded Newton steps within bounds, for M-steps and distances that have no closed form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import PyTree

from semimix_jax.model.problem import Problem
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.linear_algebra import eigh
from semimix_jax.numerics.safe import namespace
from semimix_jax.numerics.settings import is_double

# Where predictors separate the rows, coefficients run off until slope and curvature are this small, and then rest.
_FLAT = 1e-9
_AT_BOUND = 1e-5
BACKTRACK, MOST_BACKTRACKS = 0.3, 15  # a step shrinks to 1e-8 of its length before it is given up
ROUNDING = 30  # how many units of rounding a loss may rise by and still count as lower


def newton_step(
    loss: Callable[[Array, PyTree], Array],
    x: Array,
    data: PyTree,
    lower: Array,
    upper: Array,
    reach: Array,
    stride: float = 1.0,
) -> tuple[Array, Array]:
    """Move `x` downhill on `loss(x, data)`, by `stride` of Newton's step and at most `reach`.

    Returns the new point and the old loss.

    The derivative is that of the estimating equations, gradient = 0, scaled by the curvature. The line search and
    `reach` only move the point: at a solution the search sees nothing but rounding, and may shrink a step to nothing.
    """
    import optax  # most models never need it, and importing it takes a tenth of a second

    (value, gradient), linear = jax.linearize(lambda x: jax.value_and_grad(loss)(x, data), x)
    hessian = stop_gradient(jax.vmap(linear)(jnp.eye(len(x)))[1])
    here, fixed_data, level, slope = stop_gradient((x, data, value, gradient))
    whole = stride * _direction(here, gradient, hessian, lower, upper)
    direction = within(stop_gradient(whole), reach)
    slack = ROUNDING * jnp.finfo(x.dtype).eps * (1 + jnp.abs(level))
    search = optax.scale_by_backtracking_linesearch(
        MOST_BACKTRACKS, slope_rtol=0.0, decrease_factor=BACKTRACK, atol=slack
    )
    _, outcome = search.update(
        direction,
        search.init(here),
        here,
        value=level,
        grad=slope,
        value_fn=lambda trial: loss(jnp.clip(trial, lower, upper), fixed_data),
    )
    moved = x + outcome.learning_rate * direction + (whole - stop_gradient(whole))
    moved = jnp.where(is_pressed(here, slope, lower, upper), jnp.where(slope > 0, lower, upper), moved)
    return jnp.clip(moved, lower, upper), value


class _Descent(NamedTuple):
    x: Array
    value: Array
    found: PyTree
    step: Array
    backtracks: Array
    converged: Array
    steps: Array


def minimise(
    slope_of: Callable[[Array], tuple[Array, Array, PyTree]],
    x: Array,
    bounds: tuple[Array, Array, Array],
    problem: Problem,
) -> tuple[Array, Array, PyTree, Array, Array]:
    """Newton's method to the end, for a loss that is dear to compile.

    `slope_of` gives the loss and its gradient at some close points, and anything that it finds at the first.
    The result is the last point, its loss,
    what was found there, whether that is a minimum, and the count of steps.

    The program holds one copy of `slope_of`: curvature comes from differences, and a trial of the line search is
    simply the next pass of the loop. This is not differentiable.
    """
    eps, (lower, upper, reach) = float(jnp.finfo(x.dtype).eps), bounds
    nudges, tolerance = eps**0.4 * jnp.eye(len(x) + 1, len(x), -1), jnp.maximum(problem.tolerance, 200 * eps)
    at_nudges = jax.jit(slope_of)

    def advance(last: _Descent) -> _Descent:
        trial = jnp.clip(last.x + last.step, lower, upper)
        values, slopes, found = at_nudges(trial + nudges)
        changes, slack = (slopes[1:] - slopes[0]) / eps**0.4, ROUNDING * eps * (1 + jnp.abs(values[0]))
        step = within(_direction(trial, slopes[0], (changes + changes.T) / 2, lower, upper), reach)
        size, before = (jnp.max(jnp.abs(jnp.clip(trial + s, lower, upper) - trial)) for s in (step, -last.step))
        # Steps that stop shrinking and gain nothing are rounding noise.
        arrived = (size < tolerance) | ((last.steps >= 0) & (size > before / 2) & (-slopes[0] @ step < slack))
        moved = _Descent(trial, values[0], found, step, 0 * last.steps, arrived, last.steps + 1)
        back = last._replace(
            step=BACKTRACK * last.step, backtracks=last.backtracks + 1, converged=last.backtracks >= MOST_BACKTRACKS
        )
        is_lower = (last.steps < 0) | (values[0] <= last.value + slack)
        return jax.tree.map(lambda new, old: jnp.where(is_lower, new, old), moved, back)

    nothing = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(at_nudges, x + nudges)[2])
    begin = _Descent(x, jnp.zeros((), x.dtype), nothing, 0 * x, jnp.int32(0), jnp.array(False), jnp.int32(-1))
    end = jax.lax.while_loop(lambda d: ~d.converged & (d.steps < problem.max_steps), advance, begin)
    return end.x, end.value, end.found, end.converged & jnp.isfinite(end.value), end.steps


def is_pressed(x: AnyArray, slope: AnyArray, lower: AnyArray, upper: AnyArray) -> Any:
    """Which entries lie at a bound that the loss would take them beyond."""
    return ((x <= lower + _AT_BOUND) & (slope > 0)) | ((x >= upper - _AT_BOUND) & (slope < 0))


def _direction(x: Array, gradient: Array, hessian: Array, lower: Array, upper: Array) -> Array:
    """Newton's direction among the entries that are not pressed against a bound. Only `gradient` is differentiated."""
    slope = stop_gradient(gradient)
    root = inverse_root(hessian, slope, is_pressed(x, slope, lower, upper))
    return -root @ (gradient @ root)


def within(step: Array, reach: AnyArray | float, axis: tuple[int, ...] | None = None) -> Array:
    """The step, shortened until no entry is longer than its reach."""
    # Near a solution the divisor is 1. A maximum's derivative is 0 / 0 if two kernels round its entries differently.
    return step / jnp.maximum(1, jnp.max(jnp.abs(stop_gradient(step)) / reach, axis=axis))


def inverse_root(curvature: AnyArray, slope: AnyArray, is_held: AnyArray) -> Array:
    """The R whose R Rᵀ inverts the curvature among the entries that are not held, on the host or under a trace.

    Every eigenvalue is made positive, so that a step also descends where the loss is concave. Flat directions are
    left out: a step along one is rounding noise, and would spoil the steps along the others.
    """
    xp = namespace(curvature, slope, is_held)
    is_usable = ~is_held[:, None] & ~is_held & xp.isfinite(curvature).all()
    curvature = xp.where(is_usable, curvature, xp.eye(len(curvature)))
    scale = 1 / xp.sqrt(xp.maximum(xp.abs(xp.diag(curvature)), 1e-15))
    if len(curvature) == 1:
        return (scale * ~is_held)[:, None]
    eigenvalues, vectors = eigh(curvature * scale[:, None] * scale)
    vectors, sizes = vectors * (scale * ~is_held)[:, None], xp.abs(eigenvalues)
    least = max(_FLAT, least_curvature())
    is_flat = (sizes < 100 * least) & (xp.abs(slope @ vectors) < least * xp.linalg.norm(vectors, axis=0))
    return vectors * xp.where(is_flat, 0, 1 / xp.sqrt(xp.maximum(sizes, least_curvature())))


def least_curvature() -> float:
    """Relative to the greatest, what rounding leaves of a curvature of zero."""
    return 100 * float(np.finfo(np.float64 if is_double() else np.float32).eps)
