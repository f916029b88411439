"""The pieces of a log density that are left when Stirling's formula has cancelled its large terms.

Written with log-gamma functions, a log mass is a sum of terms of size y log y that nearly cancel. Here it is a sum
of deviance terms, which all have one sign, and of remainders of size log y at most. So it keeps its digits at any
count, and so do its derivatives.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.numerics.safe import tiny

# Of 1 / x, 1 / x³, ... in Stirling's series.
_COEFFICIENTS = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SERIES_FROM = 8  # these terms are then right to 1e-15
_NEAR = 0.25  # beyond this, log(1 + x) − x loses no more than a digit and a half


@jax.custom_jvp
def reciprocal(value: Array) -> Array:
    """Return 1 / value. A quotient's second derivative cubes the divisor, which overflows in float32."""
    return 1 / value


reciprocal.defjvps(lambda change, inverse, _: -inverse * (inverse * change))


@jax.custom_jvp
def _log1p_less_linear(x: Array) -> Array:
    """Return log(1 + x) − x for |x| ≤ `_NEAR`, from the series of log(1 + x) = 2 artanh(x / (2 + x))."""
    u = x / (2 + x)
    terms = math.ceil(math.log(jnp.finfo(x.dtype).eps) / (2 * math.log(_NEAR / (2 - _NEAR)))) - 1
    square, series = u * u, jnp.zeros((), x.dtype)
    for k in range(terms, 0, -1):
        series = square * (2 / (2 * k + 1) + series)
    return u * (series - x)


_log1p_less_linear.defjvps(lambda change, _, x: change * (-x / (1 + x)))


def deviance_term(count: Array, excess: Array, log_ratio: Array) -> Array:
    """Return count · log(expected / count) − excess, which is never positive.

    The caller gives both `excess` = expected − count and a finite `log_ratio` = log(expected / count), since neither
    keeps its digits everywhere when it is computed from the other.
    """
    near = jnp.abs(excess) < _NEAR * count
    relative = jnp.where(near, excess, 0) * reciprocal(jnp.where(near, count, 1))
    return jnp.where(near, count * _log1p_less_linear(relative), count * log_ratio - excess)


def log_ratio_to(count: Array, expected: Array) -> Array:
    """Return log(expected / count), or a finite stand-in if either is zero."""
    return jnp.log(jnp.maximum(expected / jnp.where(count > 0, count, 1), tiny(expected)))


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """With the constant first."""
    *lower, highest = coefficients
    return functools.reduce(lambda value, term: term + value * x, reversed(lower), jnp.asarray(highest, x.dtype))


def _series_change(x: Array, shift: Array) -> Array:
    """Return the series' change from x to x + shift, as a divided difference that keeps its digits for a small one."""
    u, v = 1 / x, 1 / (x + shift)
    at_u: Array | float = _COEFFICIENTS[-1]
    divided: Array | float = 0.0
    for term in _COEFFICIENTS[-2::-1]:
        at_u, divided = at_u * u * u + term, divided * v * v + at_u
    return -shift * u * v * (at_u + v * (u + v) * divided)


class _Raised(NamedTuple):
    """An x that is too small for the series, raised by m: (x + m)! = x! (x + 1) ... (x + m).

    Each division and logarithm is a kernel to compile, so Stirling's error and its slope share these.

    Attributes:
        small: x, or 1 where it needs no raising.
        inverse: The reciprocal of x + m, or of an x that needs no raising.
        log_growth: log((x + m) / x).
        inverse_product: The reciprocal of (x + 1) ... (x + m).
        product_slope: The derivative of that product.
    """

    is_small: Array
    small: Array
    inverse: Array
    log_growth: Array
    inverse_product: Array
    product_slope: Array

    @classmethod
    def of(cls, x: Array) -> "_Raised":
        is_small = x < _SERIES_FROM
        small = jnp.where(is_small, x, 1.0)
        product, slope = small + 1, jnp.ones_like(small)
        for j in range(2, _SERIES_FROM + 1):
            product, slope = product * (small + j), slope * (small + j) + product
        inverse = reciprocal(jnp.where(is_small, x + _SERIES_FROM, x))
        return cls(is_small, small, inverse, jnp.log(1 + _SERIES_FROM * reciprocal(small)), reciprocal(product), slope)


@jax.custom_jvp
@jax.jit  # so that its many calls and their derivatives are traced once
def stirling_error(x: Array) -> Array:
    """Return log(x!) − (x log x − x + ½ log 2πx), for positive x.

    JAX's log-gamma and its two derivatives would take several times as long, both to compile and to run.
    """
    is_small, small, inverse, log_growth, inverse_product, _ = _Raised.of(x)
    change = (small + 0.5) * log_growth + jnp.log((small + _SERIES_FROM) ** _SERIES_FROM * inverse_product)
    return inverse * _polynomial(_COEFFICIENTS, inverse * inverse) + jnp.where(is_small, change - _SERIES_FROM, 0)


@jax.jit
def _stirling_error_slope(x: Array) -> Array:
    is_small, small, inverse, log_growth, inverse_product, product_slope = _Raised.of(x)
    of_series = _polynomial([-(2 * k + 1) * term for k, term in enumerate(_COEFFICIENTS)], inverse * inverse)
    change = log_growth + (inverse - reciprocal(small)) / 2 - product_slope * inverse_product
    return of_series * inverse * inverse + jnp.where(is_small, change, 0)


stirling_error.defjvps(lambda change, _, x: change * _stirling_error_slope(x))


def log_factorial_remainder(count: Array) -> Array:
    """Return log(count!) − (count · log count − count), which is 0 at a count of 0."""
    positive = jnp.where(count > 0, count, 1.0)
    return jnp.where(count > 0, 0.5 * jnp.log(2 * jnp.pi * positive) + stirling_error(positive), 0)


def log_rising_remainder(base: Array, count: Array) -> Array:
    """Return log(Γ(base + count) / Γ(base)), less the change in x log x − x from base to base + count."""
    growth = 1 + count * reciprocal(base)
    return jnp.where(count > 0, stirling_error(base + count) - stirling_error(base) - 0.5 * jnp.log(growth), 0)


def log_rising_quotient(base: Array, shift: Array, count: Array) -> Array:
    """Return the sum of log(1 + shift / (base + j)) over whole j < count, with all its digits however small it is."""
    base, shift, count = jnp.broadcast_arrays(base, shift, count)
    j = jnp.arange(float(_SERIES_FROM))
    early = jnp.log1p(shift[..., None] * reciprocal(base[..., None] + j))
    start, rest = base + _SERIES_FROM, jnp.maximum(count - _SERIES_FROM, 0)
    late = (
        shift * jnp.log1p(rest / (start + shift))
        + rest * jnp.log1p(shift / (start + rest))
        - (start - 0.5) * jnp.log1p(shift / start * (rest / (start + shift + rest)))
        + (_series_change(start + rest, shift) - _series_change(start, shift))
    )
    return jnp.sum(jnp.where(j < count[..., None], early, 0), axis=-1) + late
