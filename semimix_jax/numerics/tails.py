"""Both tails of the gamma, beta and beta-binomial distributions, from one continued fraction.

Each tail is a sum of masses q(0) + q(1) + ... that runs outwards from the point, with q(d + 1) B(d + 1) = q(d) A(d)
for polynomials A and B of degree two at most. Summing by parts links three successive factorial moments of q, and
their ratios make the fraction. It is used on the side away from the centre, where it converges quickly and the tail
keeps its relative accuracy; the other tail is the complement. The number of steps grows as the cube root of the
variance, and only for points near the centre.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from semimix_jax.numerics.arrays import Flag
from semimix_jax.numerics.safe import carried
from semimix_jax.numerics.settings import within_settings
from semimix_jax.numerics.stirling import deviance_term, stirling_error

_MOST_STEPS = 2**20  # enough for a variance of 1e15


class Tails(NamedTuple):
    """The probability up to a point, and the probability beyond it."""

    lower: Array
    upper: Array

    @classmethod
    def from_one(cls, tail: Array, is_lower: Array) -> "Tails":
        tail = jnp.where(tail > 1, 1, tail)
        return cls(jnp.where(is_lower, tail, 1 - tail), jnp.where(is_lower, 1 - tail, tail))

    def with_ends(self, *, below: Flag = False, above: Flag = False) -> "Tails":
        """Exact values where the point is `below` or `above` the whole distribution."""
        return Tails(
            jnp.where(below, 0, jnp.where(above, 1, self.lower)), jnp.where(below, 1, jnp.where(above, 0, self.upper))
        )


def _differentiable(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give an elementwise function with a `while_loop` its reverse-mode derivatives, from its forward-mode ones."""

    def partial(k: int, *args: Array) -> Array:
        return jax.jvp(lambda one: function(*args[:k], one, *args[k + 1 :]), (args[k],), (jnp.ones_like(args[k]),))[1]

    def rule(args: tuple[Array, ...], changes: tuple[Array | SymbolicZero, ...]) -> tuple[Array, Array]:
        value = wrapped(*args)
        moved = {k: change for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)}
        terms = (_differentiable(functools.partial(partial, k))(*args) * change for k, change in moved.items())
        return value, sum(terms, jnp.zeros_like(value))

    wrapped: jax.custom_jvp[Array] = jax.custom_jvp(lambda *args: function(*args))
    wrapped.defjvp(within_settings(rule), symbolic_zeros=True)
    return wrapped


class _Convergent(NamedTuple):
    """Lentz's recurrences, with a bound on the last change in the value."""

    value: Array
    numerators: Array  # the last numerator over the one before
    denominators: Array  # the last denominator but one over the last
    change: Array


@_differentiable
def _fraction(gap: Array, count: Array, step: Array, share: Array, bend: Array, last: Array) -> Array:
    def rate(d: Array | float) -> Array:
        return (count - step * d) * (share - bend * d)

    def denominator(r: Array | float) -> Array:
        return gap + r * (1 + step * share + bend * (count - step * (2 * r + 1)))

    def is_open(r: Array, now: _Convergent) -> Array:
        return (now.change > jnp.finfo(gap.dtype).eps / 4 * jnp.abs(now.value)) & (r < last)

    def lentz_step(so_far: Any) -> Any:
        """The next convergent, by Lentz's (1976) ratios of successive numerators and denominators."""
        r, now = so_far
        weight = r * (1 - (r - 1) * bend)
        numerators = denominator(r) + weight * rate(r) / now.numerators
        denominators = 1 / (denominator(r) + weight * rate(r) * now.denominators)
        # At a whole-number shape the fraction ends, but its derivative does not. So the bound skips that zero.
        size = jnp.maximum(jnp.abs(count - step * r), step) * jnp.maximum(jnp.abs(share - bend * r), bend)
        change = jnp.abs(weight * size * denominators * jnp.where(r == 2, 1, now.change * now.denominators))
        new = _Convergent(now.value * (numerators * denominators), numerators, denominators, change)
        return so_far._replace(r=r + 1, now=jax.tree.map(functools.partial(jnp.where, is_open(r, now)), new, now))

    start = _Convergent(denominator(1), denominator(1), jnp.zeros_like(gap), jnp.full_like(gap, jnp.inf))
    first = carried(r=jnp.asarray(2, gap.dtype), now=start)
    r, end = lax.while_loop(lambda so_far: jnp.any(is_open(*so_far)) & (so_far.r < _MOST_STEPS), lentz_step, first)
    rest = jnp.where(last > 1, rate(1) / jnp.where(last > 1, end.value, 1), 0)
    return jnp.where(is_open(r, end), jnp.nan, 1 + rate(0) / (gap + rest))


def _tail_over_first_mass(
    *,
    gap: Array,
    count: Array,
    share: Array | float,
    step: Array | float = 1.0,
    bend: Array | float = 0.0,
    last: Array | float = math.inf,
) -> Array:
    """Return (q(0) + q(1) + ...) / q(0), or NaN if the fraction has not converged.

    Here A(d) = (count − step · d)(share − bend · d) and B(d) = A(d) + gap + d − 1. No mass lies beyond q(last).
    """
    return _fraction(*jnp.broadcast_arrays(*(jnp.asarray(a, float) for a in (gap, count, step, share, bend, last))))


def _log_saddle(shape: Array, expected: Array, excess: Array) -> Array:
    """Return log(expected^shape · exp(−expected) / Γ(shape)), given excess = expected − shape."""
    log_ratio = jnp.log(jnp.maximum(expected / shape, jnp.finfo(excess.dtype).tiny))
    return deviance_term(shape, excess, log_ratio) - stirling_error(shape) + 0.5 * jnp.log(shape / (2 * math.pi))


def gamma_tails(shape: Array, x: Array) -> Tails:
    """The tails at `x` of a gamma distribution with unit rate."""
    shape, x = jnp.asarray(shape, float), jnp.asarray(x, float)
    below, above = x <= 0, x == jnp.inf
    x = jnp.where(below | above, 4 * shape + 4, x)  # far from the centre, so that it takes few steps
    excess = x - shape
    is_lower = excess < 1
    relative = _tail_over_first_mass(
        gap=jnp.where(is_lower, 1 - excess, excess + 2),
        count=jnp.where(is_lower, x, shape - 1),
        step=~is_lower,
        share=1.0,
    )
    first = jnp.exp(_log_saddle(shape, x, excess) - jnp.log(jnp.where(is_lower, shape, x)))
    return Tails.from_one(first * relative, is_lower).with_ends(below=below, above=above)


def beta_tails(a: Array, b: Array, x: Array, complement: Array) -> Tails:
    """The tails at `x` of a beta distribution. The caller gives `complement` = 1 − x with all its digits."""
    a, b, x, complement = (jnp.asarray(value, float) for value in (a, b, x, complement))
    below, above = x <= 0, complement <= 0
    x, complement = jnp.where(below | above, 0.5, x), jnp.where(below | above, 0.5, complement)
    total, excess = a + b, b * x - a * complement
    is_lower = excess < complement - x  # that is, x < (a + 1) / (a + b + 2)
    share = jnp.where(is_lower, x, complement)
    relative = _tail_over_first_mass(
        gap=1 + share + jnp.where(is_lower, -excess, excess), count=jnp.where(is_lower, b, a) - 1, share=share
    )
    log_density = _log_saddle(a, total * x, excess) + _log_saddle(b, total * complement, -excess)
    log_density += stirling_error(total) - 0.5 * jnp.log(total / (2 * math.pi))
    first = jnp.exp(log_density - jnp.log(jnp.where(is_lower, a * complement, b * x)))
    return Tails.from_one(first * relative, is_lower).with_ends(below=below, above=above)


def beta_binomial_tails(y: Array, trials: Array, a: Array, b: Array, log_mass: Callable[[Array], Array]) -> Tails:
    """The tails at a whole number `y` of the beta-binomial distribution with shapes `a` and `b`.

    The lower tail equals that of a hypergeometric distribution, for the table [[y, trials − y], [a, b − 1]]. Its
    masses fall steadily even where the beta-binomial's are flat or U-shaped.
    """
    below, above = y < 0, y >= trials
    y = jnp.where(below | above, 0, y)
    is_lower = (y + 1) * (b + 1) < (trials - y) * (a + 1)
    count = jnp.maximum(jnp.where(is_lower, y, trials - y - 1), 0)
    near, far = jnp.where(is_lower, a, b), jnp.where(is_lower, b, a)
    total = jnp.maximum(trials - 1, 1) + (a + b)  # with one trial the count is 0, and any total serves
    relative = _tail_over_first_mass(
        gap=1 + ((trials - count) * near - count * (far - 1)) / total,
        count=count,
        share=(far - 1) / total,
        bend=1 / total,
        last=count,
    )
    first = jnp.exp(log_mass(jnp.where(is_lower, y, jnp.minimum(y + 1, trials))) + jnp.log1p(count / near))
    return Tails.from_one(first * relative, is_lower).with_ends(below=below, above=above)
