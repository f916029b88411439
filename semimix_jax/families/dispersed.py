"""Counts with more spread than the Poisson's or the binomial's, and counts without their zeros."""

from collections.abc import Mapping
from dataclasses import MISSING, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax import domains
from semimix_jax.errors import ModelError
from semimix_jax.families.base import Family, Known, parameter
from semimix_jax.families.discrete import Binomial, Poisson
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.draws import draw_log_gamma
from semimix_jax.numerics.safe import least_reaching, tiny
from semimix_jax.numerics.stirling import (
    deviance_term,
    log_ratio_to,
    log_rising_quotient,
    log_rising_remainder,
    reciprocal,
)
from semimix_jax.numerics.tails import Tails, beta_binomial_tails, beta_tails
from semimix_jax.terms.base import Form

_GREATEST_CONCENTRATION = 1e7  # beyond this the extra variance is lost in rounding


def _concentration(limit: str) -> Form:
    return parameter(replace(domains.POSITIVE, ceiling=_GREATEST_CONCENTRATION, at_ceiling=f"the {limit} limit"))


def _log_dispersed(count: Array, mean: Array, prior: Array, shrinkage: Array, excess: Array) -> Array:
    """What one kind of outcome adds to the log kernel, when its rate has a prior worth `prior` such outcomes.

    At the rate's posterior mean, `count` falls short of its expectation by `excess` and `prior` exceeds its own by
    as much. `shrinkage` is the prior's share in that posterior mean.
    """
    posterior_to_prior = (1 + count * reciprocal(prior)) * shrinkage
    observed = deviance_term(count, excess, log_ratio_to(count, mean * posterior_to_prior))
    return observed + deviance_term(prior, -excess, jnp.log(posterior_to_prior)) + log_rising_remainder(prior, count)


def _chances(prob: Array, concentration: Array) -> tuple[Array, Array]:
    """The chances of success and of failure, raised just enough that both of the beta's shapes are positive."""
    least = tiny(prob) * (1 + 1 / jax.lax.stop_gradient(concentration))
    return prob + least, (1 - prob) + least


def _resolvable(shape: Array) -> Array:
    """Positive counts have a share in proportion to a small shape, and a distribution that differs as little."""
    return jnp.maximum(shape, jnp.finfo(jnp.result_type(shape, float)).eps ** 0.5)


class NegativeBinomial(Family):
    """Counts with the variance mean + mean² / concentration.

    Attributes:
        mean: The mean count.
        concentration: The smaller it is, the more the counts vary. With no overdispersion an estimate stops at 10⁷,
            which is the Poisson limit.
    """

    mean: Form = parameter(domains.NONNEGATIVE)
    concentration: Form = _concentration("Poisson")
    support = "counts"

    def log_density(self, y: Array, mean: Array, concentration: Array) -> Array:
        y = jnp.asarray(y, float)
        possible = self.contains(y) & ((mean > 0) | (y == 0))
        return jnp.where(possible, self.log_constant(y) + self.log_kernel(y, mean, concentration), -jnp.inf)

    def log_kernel(self, y: Array, mean: Array, concentration: Array) -> Array:
        concentration = concentration + tiny(concentration)
        shrinkage = reciprocal(1 + mean * reciprocal(concentration))
        return _log_dispersed(y, mean, concentration, shrinkage, (mean - y) * shrinkage)

    def log_constant(self, y: Array, **known: Array) -> Array:
        return Poisson().log_constant(y)

    def log_zero_mass(self, mean: Array, concentration: Array) -> Array:
        concentration = concentration + tiny(concentration)  # as in the kernel, which `Positive` divides by this
        return -concentration * jnp.log1p(mean * reciprocal(concentration))

    def sample(self, key: Array, size: tuple[int, ...], mean: Array, concentration: Array) -> Array:
        rate_key, key = jax.random.split(key)
        return Poisson().sample(key, size, mean * jnp.exp(draw_log_gamma(rate_key, size, concentration)))

    def guess(self, mean: Array, sd: Array) -> dict[str, Array | float]:
        return {"mean": mean + 0.1, "concentration": 3.0}

    def information(self, mean: Array, concentration: Array) -> dict[str, Array | float]:
        return {"mean": mean / (1 + mean / concentration)}

    def expectation(self, mean: Array, concentration: Array) -> Array:
        return mean

    def cdf(self, y: Array, mean: Array, concentration: Array) -> Array:
        return NegativeBinomial._tails(self, y, mean, concentration).lower

    def _tails(self, y: Array, mean: Array, concentration: Array) -> Tails:
        below, above, total = y < 0, y == jnp.inf, concentration + mean
        count = jnp.where(below | above, 0, jnp.floor(y))
        tails = beta_tails(concentration, count + 1, concentration / total, mean / total)
        return tails.with_ends(below=below, above=above)

    def _with_fewer_zeros(self, mean: Array, concentration: Array) -> dict[str, Array]:
        raised = _resolvable(concentration)
        return {"mean": mean * (raised / concentration), "concentration": raised}


class BetaBinomial(Family):
    """The number of successes in trials whose probability has a Beta(a, b) distribution.

    Attributes:
        trials: How many trials there are: a whole number, or a column's name. It cannot be estimated.
        prob: The mean probability of success, a / (a + b).
        concentration: The sum a + b. With no overdispersion an estimate stops at 10⁷, which is the binomial limit.
    """

    trials: Form = parameter(domains.COUNT, default=MISSING)
    prob: Form = parameter(domains.PROBABILITY)
    concentration: Form = _concentration("binomial")
    support = "counts"

    def log_density(self, y: Array, trials: Array, prob: Array, concentration: Array) -> Array:
        y, trials = jnp.asarray(y, float), jnp.asarray(trials, float)
        possible = self.contains(y, trials=trials) & ((prob > 0) | (y == 0)) & ((prob < 1) | (y == trials))
        y = jnp.clip(y, 0, trials)
        log_mass = self.log_constant(y, trials) + self.log_kernel(y, trials, prob, concentration)
        return jnp.where(possible, log_mass, -jnp.inf)

    def log_kernel(self, y: Array, trials: Array, prob: Array, concentration: Array) -> Array:
        concentration = concentration + tiny(concentration)
        success, failure = _chances(prob, concentration)
        shrinkage = reciprocal(1 + trials * reciprocal(concentration))
        excess = ((trials - y) * success - y * failure) * shrinkage
        successes = _log_dispersed(y, trials * success, concentration * success, shrinkage, excess)
        failures = _log_dispersed(trials - y, trials * failure, concentration * failure, shrinkage, -excess)
        return successes + failures - log_rising_remainder(concentration, trials)

    def log_constant(self, y: Array, trials: Array, **known: Array) -> Array:
        return Binomial(1).log_constant(y, trials)

    def log_zero_mass(self, trials: Array, prob: Array, concentration: Array) -> Array:
        concentration = concentration + tiny(concentration)
        success, failure = _chances(prob, concentration)
        return -log_rising_quotient(concentration * failure, concentration * success, jnp.asarray(trials, float))

    def sample(self, key: Array, size: tuple[int, ...], trials: Array, prob: Array, concentration: Array) -> Array:
        prob_key, key = jax.random.split(key)
        chances = jnp.stack([jnp.broadcast_to(chance, size) for chance in _chances(prob, concentration)])
        log_success, log_failure = jnp.log(chances) + draw_log_gamma(prob_key, (2, *size), concentration * chances)
        # Counting the rarer outcome keeps the digits of a probability near 1.
        rarer = Binomial(1).sample(key, size, trials, jax.nn.sigmoid(-jnp.abs(log_success - log_failure)))
        return jnp.where(log_success > log_failure, trials - rarer, rarer)

    def largest(self, trials: Known, **known: object) -> Known:
        return trials

    def guess(self, mean: Array, sd: Array) -> dict[str, Array | float]:
        return {"prob": 0.5, "concentration": 10.0}

    def information(self, trials: Array, prob: Array, concentration: Array) -> dict[str, Array | float]:
        return {"prob": trials * prob * (1 - prob) * (concentration + 1) / (concentration + trials)}

    def expectation(self, trials: Array, prob: Array, concentration: Array) -> Array:
        return trials * prob

    def cdf(self, y: Array, trials: Array, prob: Array, concentration: Array) -> Array:
        return BetaBinomial._tails(self, y, trials, prob, concentration).lower

    def _tails(self, y: Array, trials: Array, prob: Array, concentration: Array) -> Tails:
        def log_mass(count: Array) -> Array:
            return self.log_constant(count, trials) + self.log_kernel(count, trials, prob, concentration)

        y, trials = jnp.floor(jnp.asarray(y, float)), jnp.asarray(trials, float)
        success, failure = _chances(prob, concentration)
        return beta_binomial_tails(y, trials, concentration * success, concentration * failure, log_mass)

    def _with_fewer_zeros(self, trials: Array, prob: Array, concentration: Array) -> dict[str, Array]:
        added = _resolvable(concentration * prob) - concentration * prob
        raised = concentration + added
        return {"trials": trials, "prob": prob + (1 - prob) * added / raised, "concentration": raised}


class Positive(Family):
    """A count family without its zeros. Beside `Zero()` it makes a hurdle model.

    Attributes:
        family: The count family, such as `Poisson()`. Its parameters are those of the component.
    """

    family: Family
    support = "counts"

    def __post_init__(self) -> None:
        if not isinstance(self.family, Family) or self.family.support != "counts" or isinstance(self.family, Positive):
            raise ModelError(
                f"Positive takes a count family, as in Positive(Poisson()); got {self.family!r}. "
                "A continuous family has no zeros to remove: put Zero() beside it."
            )
        object.__setattr__(self, "domains", self.family.domains)

    @property
    def forms(self) -> dict[str, Form]:
        return self.family.forms

    @property
    def label(self) -> str:
        return f"Positive{self.family.label}"

    @property
    def _wider(self) -> str | None:
        return self.family._wider and f"Positive({self.family._wider})"

    def with_forms(self, **forms: Form) -> Self:
        return type(self)(self.family.with_forms(**forms))

    def _other_mass(self, params: Mapping[str, Array]) -> Array:
        other = -jnp.expm1(self.family.log_zero_mass(**params))
        return jnp.maximum(other, tiny(other))

    def log_density(self, y: Array, **params: Array) -> Array:
        return jnp.where(y > 0, self.family.log_density(y, **params) - jnp.log(self._other_mass(params)), -jnp.inf)

    def log_kernel(self, y: Array, **params: Array) -> Array:
        return self.family.log_kernel(y, **params) - jnp.log(self._other_mass(params))

    def log_constant(self, y: Array, **known: Array) -> Array | float:
        return self.family.log_constant(y, **known)

    def sample(self, key: Array, size: tuple[int, ...], /, **params: Array) -> Array:
        # Draw from the family, then replace each zero by inverting the distribution function.
        level_key, key = jax.random.split(key)
        draws = self.family.sample(key, size, **params)
        level = jnp.where(draws > 0, 0, jax.random.uniform(level_key, size, minval=1e-7, maxval=1 - 1e-7))
        return jnp.where(draws > 0, draws, least_reaching(lambda y: self.cdf(y, **params), level, whole=True))

    def contains(self, y: AnyArray, **known: object) -> AnyArray:
        return self.family.contains(y, **known) & (y > 0)

    def largest(self, **known: object) -> Any:
        return self.family.largest(**known)

    def guess(self, mean: Array, sd: Array) -> dict[str, Array | float]:
        return self.family.guess(mean, sd)

    def information(self, **params: Array) -> dict[str, Array | float]:
        return self.family.information(**params)

    def expectation(self, **params: Array) -> Array:
        return self.family.expectation(**params) / self._other_mass(params)

    def cdf(self, y: Array, **params: Array) -> Array:
        return Positive._tails(self, y, **params).lower

    def _tails(self, y: Array, **params: Array) -> Tails:
        params = self.family._with_fewer_zeros(**params)
        (lower, upper), other = self.family._tails(y, **params), self._other_mass(params)
        # Work from the end whose terms are smaller, so that a likely zero does not cancel the rest.
        share = jnp.where(
            lower < upper, (lower - jnp.exp(self.family.log_zero_mass(**params))) / other, 1 - upper / other
        )
        return Tails(jnp.clip(share, 0, 1), jnp.clip(upper / other, 0, 1)).with_ends(below=y < 1)
