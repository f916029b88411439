"""The symmetric density nearest, in Hellinger distance, to what a known component leaves of a density estimate.

Arrays here run over distances 0, 1, 2, ... lattice steps from the centre. A leading axis of two holds the
right and left sides. `estimate` is the density estimate, `known` the known component times its weight, and
`signal` the symmetric density times its weight.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from semimix_jax.numerics.safe import carried

FAINT = 1e-10  # added to densities, so that their second derivatives stay within float32
_MOST_STEPS = 50  # of Newton's method, which needs about six


def widths(count: int, spacing: Array) -> Array:
    """The length that each entry stands for on one side."""
    return spacing * jnp.ones(count).at[0].set(0.5)


def affinity(estimate: Array, known: Array, signal: Array, width: Array) -> Array:
    """∫ √(estimate · (known + signal)), which is 1 less half the squared Hellinger distance."""
    both = jnp.sqrt(estimate) * jnp.sqrt(known + signal)
    return (both[0] + both[1]) @ width


def exact_signal(estimate: Array, known: Array, mass: Array, width: Array) -> tuple[Array, Array]:
    """The symmetric signal of the given mass with the greatest affinity, and that affinity."""
    signal, multiplier = polish_signal(estimate, known, mass, width, search_signal(estimate, known, mass, width))
    return signal, lagrangian((estimate, known, mass, width), signal, multiplier)


def lagrangian(sides: tuple[Array, ...], signal: Array, multiplier: Array) -> Array:
    """The affinity, in a form that is stationary at the best signal, so that a gradient need not pass through that."""
    estimate, known, mass, width = sides
    return affinity(estimate, known, signal, width) - multiplier * (2 * signal @ width - mass)


def search_signal(estimate: Array, known: Array, mass: Array, width: Array) -> Array:
    """The best signal to half the digits, with no derivative.

    At each distance the signal g solves (Σ± √(estimate / (known + g)))⁻² = t, or is zero, with one t for all.
    The left side is concave and nearly linear in g, and the mass is convex in t, so Newton's method converges on both.
    """
    roots, known, mass, width = stop_gradient((jnp.sqrt(estimate), known, mass, width))
    both_sides = (roots[0] + roots[1]) ** 2

    def at_least(level: Array) -> Array:
        one_side, together = level * roots**2 - known, level * both_sides - jnp.maximum(known[0], known[1])
        return jnp.maximum(jnp.maximum(one_side[0], one_side[1]), jnp.maximum(together, 0))

    def newton_step(last: Any) -> Any:
        intercept, slope = _linearise(roots, known, last.signal)
        signal, level = _balance(intercept, slope, intercept + slope * last.level > 0, mass, width)
        signal = jnp.maximum(signal, at_least(level))
        change = jnp.abs(signal - last.signal) @ width / mass
        return last._replace(steps=last.steps + 1, signal=signal, level=level, change=change)

    level = (mass / 2 + (known[0] + known[1]) @ width) / (both_sides @ width)
    accuracy = jnp.finfo(level.dtype).eps ** 0.55
    first = carried(steps=0, signal=at_least(level), level=level, change=jnp.ones_like(level))
    return jax.lax.while_loop(
        lambda last: (last.steps < _MOST_STEPS) & (last.change > accuracy), newton_step, first
    ).signal


def polish_signal(estimate: Array, known: Array, mass: Array, width: Array, guess: Array) -> tuple[Array, Array]:
    """One more Newton step, which carries first derivatives: the signal, and the multiplier of its mass."""
    signal, level = _balance(*_linearise(jnp.sqrt(estimate), known, guess), guess > 0, mass, width)
    return jnp.where(signal > 0, signal, 0), 0.25 / jnp.sqrt(jnp.maximum(level, FAINT))


def _linearise(roots: Array, known: Array, signal: Array) -> tuple[Array, Array]:
    """Newton's update of the signal as intercept + slope · t."""
    inverse = 1 / (known + signal)
    terms = roots * jnp.sqrt(inverse)
    total = terms[0] + terms[1]
    scale = total / (terms[0] * inverse[0] + terms[1] * inverse[1])
    return signal - scale, scale * total**2


def _balance(intercept: Array, slope: Array, active: Array, mass: Array, width: Array) -> tuple[Array, Array]:
    level = (mass / 2 - jnp.where(active, intercept, 0) @ width) / (jnp.where(active, slope, 0) @ width + FAINT)
    return jnp.where(active, intercept + slope * level, 0), level


def mirrored_signal(estimate: Array, known: Array, mass: Array, width: Array) -> Array:
    """The published step: the best signal of any shape, averaged with its mirror image."""

    def rescale(active: Array, estimate: Array, known: Array, mass: Array, width: Array) -> Array:
        left_over = mass + jnp.where(active, known, 0).sum(axis=0) @ width
        return left_over / (jnp.where(active, estimate, 0).sum(axis=0) @ width + FAINT)

    fixed = stop_gradient((estimate, known, mass, width))
    first = rescale(jnp.ones(estimate.shape, bool), *fixed)
    factor = jax.lax.fori_loop(0, 15, lambda _, factor: rescale(factor * fixed[0] > fixed[1], *fixed), first)
    excess = rescale(factor * fixed[0] > fixed[1], estimate, known, mass, width) * estimate - known
    return jnp.where(excess > 0, excess, 0).mean(axis=0)
