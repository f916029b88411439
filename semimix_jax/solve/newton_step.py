"""One safeguarded Newton step with a derivative, for an M-step that has no closed form."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import PyTree

from semimix_jax.core.coordinates import Bounds
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.linear_algebra import eigh
from semimix_jax.numerics.safe import namespace
from semimix_jax.solve.newton import BACKTRACK, MOST_BACKTRACKS, least_curvature, rounding_of, within

# Where predictors separate the rows, coefficients run off until slope and curvature are this small, and then rest.
_FLAT = 1e-9


def newton_step(
    loss: Callable[[Array, PyTree], Array], x: Array, data: PyTree, bounds: Bounds, stride: float = 1.0
) -> tuple[Array, Array]:
    """Move `x` downhill on `loss(x, data)`, by `stride` of Newton's step. Returns the new point and the old loss.

    The derivative is that of the estimating equations, gradient = 0, scaled by the curvature. The line search and the
    reach only move the point: at a solution the search sees nothing but rounding, and may shrink a step to nothing.
    """
    import optax  # most models never need it, and importing it takes a tenth of a second

    (value, gradient), linear = jax.linearize(lambda x: jax.value_and_grad(loss)(x, data), x)
    hessian = stop_gradient(jax.vmap(linear)(jnp.eye(len(x)))[1])
    here, fixed_data, level, slope = stop_gradient((x, data, value, gradient))
    whole = stride * newton_direction(here, gradient, hessian, bounds)
    direction = within(stop_gradient(whole), bounds.reach)
    search = optax.scale_by_backtracking_linesearch(
        MOST_BACKTRACKS, slope_rtol=0.0, decrease_factor=BACKTRACK, atol=rounding_of(level)
    )
    _, outcome = search.update(
        direction,
        search.init(here),
        here,
        value=level,
        grad=slope,
        value_fn=lambda trial: loss(bounds.clip(trial), fixed_data),
    )
    moved = x + outcome.learning_rate * direction + (whole - stop_gradient(whole))
    at_bound = jnp.where(slope > 0, bounds.lower, bounds.upper)
    return bounds.clip(jnp.where(bounds.are_pressed(here, slope), at_bound, moved)), value


def newton_direction(x: Array, gradient: Array, hessian: Array, bounds: Bounds) -> Array:
    """Newton's direction among the entries that are not pressed against a bound. Only `gradient` is differentiated."""
    slope = stop_gradient(gradient)
    root = inverse_root(hessian, slope, bounds.are_pressed(x, slope))
    return -root @ (gradient @ root)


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
