"""Families for counts, and the point mass at zero."""

import functools
from dataclasses import MISSING
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax import domains
from semimix_jax.core.family import ClosedForm
from semimix_jax.families.base import Family, Known, parameter
from semimix_jax.numerics.draws import draw_counts
from semimix_jax.numerics.safe import carried, log_near_one, log_ratio_term, ratio
from semimix_jax.numerics.stirling import log_factorial_remainder
from semimix_jax.numerics.tails import Tails, beta_tails, gamma_tails
from semimix_jax.terms.base import Form

_MOST_TRIALS_TO_INVERT = 48


class Zero(Family):
    """A point mass at zero. Beside a continuous family it takes every exact zero."""

    support = "zero"

    def log_density(self, y: Array) -> Array:
        return jnp.where(y == 0, 0.0, -jnp.inf)

    def sample(self, key: Array, size: tuple[int, ...]) -> Array:
        return jnp.zeros(size)

    def expectation(self) -> Array:
        return jnp.zeros(())

    def cdf(self, y: Array) -> Array:
        return jnp.where(y >= 0, 1.0, 0.0)

    def largest(self) -> float:
        return 0.0


class Binomial(Family):
    """The number of successes in independent trials.

    Attributes:
        trials: How many trials there are: a whole number, or a column's name. It cannot be estimated.
        prob: The probability of success in each.
    """

    trials: Form = parameter(domains.COUNT, default=MISSING)
    prob: Form = parameter(domains.PROBABILITY)
    support = "counts"
    linear_in_response = True

    @property
    def _wider(self) -> str:
        return "BetaBinomial"

    def log_density(self, y: Array, trials: Array, prob: Array) -> Array:
        y, trials = jnp.asarray(y, float), jnp.asarray(trials, float)
        possible = self.contains(y, trials=trials) & ((prob > 0) | (y == 0)) & ((prob < 1) | (y == trials))
        return jnp.where(possible, self.log_constant(y, trials) + self.log_kernel(y, trials, prob), -jnp.inf)

    def log_kernel(self, y: Array, trials: Array, prob: Array) -> Array:
        excess = trials * prob - y
        return log_ratio_term(y, trials * prob, excess) + log_ratio_term(trials - y, trials * (1 - prob), -excess)

    def log_constant(self, y: Array, trials: Array, **known: Array) -> Array:
        return log_factorial_remainder(trials) - log_factorial_remainder(y) - log_factorial_remainder(trials - y)

    def sample(self, key: Array, size: tuple[int, ...], trials: Array, prob: Array) -> Array:
        trials, prob = jnp.asarray(trials, float), jnp.asarray(prob, float)
        return jax.lax.cond(
            jnp.max(trials) <= _MOST_TRIALS_TO_INVERT,
            lambda: _invert_binomial(jax.random.uniform(key, size, jnp.float32), trials, prob),
            lambda: _draw_binomial(key, size, trials, prob),
        )

    def closed_form(self, free: tuple[str, ...], sloped: tuple[str, ...]) -> ClosedForm | None:
        if sloped:
            return None
        return ClosedForm(
            lambda y, x, trials: (y, trials), lambda successes, trials: {"prob": ratio(successes, trials)}
        )

    def log_zero_mass(self, trials: Array, prob: Array) -> Array:
        return trials * log_near_one(1 - prob, -prob)

    def largest(self, trials: Known, **known: object) -> Known:
        return trials

    def guess(self, mean: Array, sd: Array) -> dict[str, Array | float]:
        return {"prob": 0.5}

    def information(self, trials: Array, prob: Array) -> dict[str, Array | float]:
        return {"prob": trials * prob * (1 - prob)}

    def expectation(self, trials: Array, prob: Array) -> Array:
        return trials * prob

    def cdf(self, y: Array, trials: Array, prob: Array) -> Array:
        return Binomial._tails(self, y, trials, prob).lower

    def _tails(self, y: Array, trials: Array, prob: Array) -> Tails:
        below, above = y < 0, y >= trials
        count = jnp.where(below | above, 0, jnp.floor(y))
        tails = beta_tails(jnp.maximum(trials - count, 1), count + 1, 1 - prob, prob)
        return tails.with_ends(below=below, above=above)


class Poisson(Family):
    """The Poisson distribution of counts.

    Attributes:
        rate: The mean count.
    """

    rate: Form = parameter(domains.NONNEGATIVE)
    support = "counts"
    linear_in_response = True

    @property
    def _wider(self) -> str:
        return "NegativeBinomial"

    def log_density(self, y: Array, rate: Array) -> Array:
        y = jnp.asarray(y, float)
        possible = self.contains(y) & ((rate > 0) | (y == 0))
        return jnp.where(possible, self.log_constant(y) + self.log_kernel(y, rate), -jnp.inf)

    def log_kernel(self, y: Array, rate: Array) -> Array:
        return log_ratio_term(y, rate, rate - y) - (rate - y)

    def log_constant(self, y: Array, **known: Array) -> Array:
        return -log_factorial_remainder(y)

    def sample(self, key: Array, size: tuple[int, ...], rate: Array) -> Array:
        rate = jnp.asarray(rate, float)
        log_mass = functools.partial(Poisson().log_density, rate=rate)
        return draw_counts(key, size, log_mass, mean=rate, variance=rate, mode=jnp.floor(rate))

    def closed_form(self, free: tuple[str, ...], sloped: tuple[str, ...]) -> ClosedForm | None:
        if sloped:
            return None
        return ClosedForm(lambda y, x: (y, jnp.ones_like(y)), lambda events, rows: {"rate": ratio(events, rows)})

    def log_zero_mass(self, rate: Array) -> Array:
        return -rate

    def guess(self, mean: Array, sd: Array) -> dict[str, Array | float]:
        return {"rate": mean + 0.1}

    def information(self, rate: Array) -> dict[str, Array | float]:
        return {"rate": rate}

    def expectation(self, rate: Array) -> Array:
        return rate

    def cdf(self, y: Array, rate: Array) -> Array:
        return Poisson._tails(self, y, rate).lower

    def _tails(self, y: Array, rate: Array) -> Tails:
        below, above = y < 0, y == jnp.inf
        exceeds, falls_short = gamma_tails(jnp.where(below | above, 0, jnp.floor(y)) + 1, rate)
        return Tails(falls_short, exceeds).with_ends(below=below, above=above)


def _draw_binomial(key: Array, size: tuple[int, ...], trials: Array, prob: Array) -> Array:
    rarer = jnp.minimum(prob, 1 - prob)
    log_mass = functools.partial(Binomial(1).log_density, trials=trials, prob=rarer)
    mean = trials * rarer
    count = draw_counts(key, size, log_mass, mean=mean, variance=mean * (1 - rarer), mode=jnp.floor(mean + rarer))
    return jnp.where(prob > 0.5, trials - count, count)


def _invert_binomial(uniform: Array, trials: Array, prob: Array) -> Array:
    """Walk up the distribution function of the rarer outcome, whose first mass cannot underflow."""
    rarer = jnp.minimum(prob, 1 - prob)

    def advance(k: Array, last: Any) -> Any:
        mass = last.mass * (trials - k) / (k + 1) * rarer / (1 - rarer)
        return last._replace(mass=mass, cdf=last.cdf + mass, drawn=last.drawn + ((uniform >= last.cdf) & (k < trials)))

    at_zero = (1 - rarer) ** trials
    first = carried(mass=at_zero, cdf=at_zero, drawn=jnp.zeros(uniform.shape, prob.dtype))
    count = jax.lax.fori_loop(0, jnp.max(trials).astype(int), advance, first).drawn
    return jnp.where(prob > 0.5, trials - count, count)
