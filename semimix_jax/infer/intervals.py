"""The last stage of inference: limits that respect a quantity's range, and p-values.

Those from errors are found on the host or under a trace.
"""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from semimix_jax import domains
from semimix_jax.core.structure import WEIGHTS, Structure
from semimix_jax.core.unknown import BOUNDARY, Unknown
from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError, is_number
from semimix_jax.numerics.arrays import Scalar, ValueMask, Values
from semimix_jax.numerics.safe import is_traced, namespace
from semimix_jax.numerics.tails import beta_tails

_BAND_DRAWS = 5000  # a 95% quantile of so many is good to 1%
_FRAGILE_RATIO = 5.0  # sound fits in the coverage study stay far below this
_MOST_INFLATION = 2.0  # in large samples, extrapolating a curve multiplies its error by about 1.4
_LEAST_MARGIN = 0.01  # of an interval's width
_SERIES_DEGREE = 32  # Student's quantiles are then right to eight digits, at levels up to 99.99%
_MOST_SHIFT = 0.5  # of its half-width, for a bias; so the estimate stays well inside


Limits: TypeAlias = tuple[Any, Any]


def normal_multiplier(level: float) -> float:
    if not is_number(level) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


class Confidence(NamedTuple):
    """A level of confidence. It is traced, so another level needs no other program.

    Attributes:
        multiplier: How many standard errors a normal estimate's limits lie from it.
        series: The logarithm of Student's multiplier, as a Chebyshev series in 2 / freedom − 1. JAX has no quantiles
            of t, and they are needed at one level for very many degrees of freedom, all of them 1 or more.
    """

    level: float
    multiplier: float
    series: Any

    @classmethod
    def of(cls, level: float, multiplier: float | None = None) -> "Confidence":
        multiplier = multiplier or normal_multiplier(level)
        return cls(float(level), multiplier, _student_series(multiplier))

    def student(self, freedom: Values) -> Values:
        if not is_traced(freedom):
            return _student_multiplier(self.multiplier, freedom)
        x, (later, latest) = 2 / jnp.maximum(freedom, 1) - 1, (0.0, 0.0)
        for coefficient in self.series[:0:-1]:  # Clenshaw's recurrence
            later, latest = coefficient + 2 * x * later - latest, later
        return jnp.where(jnp.isfinite(freedom), jnp.exp(self.series[0] + x * later - latest), self.multiplier)


def _student_multiplier(multiplier: float, freedom: Any) -> np.ndarray:
    from scipy.special import ndtr, stdtrit

    return np.where(np.isfinite(freedom), -stdtrit(freedom, ndtr(-multiplier)), multiplier)


@functools.lru_cache(maxsize=64)
def _student_series(multiplier: float) -> np.ndarray:
    return np.polynomial.chebyshev.chebinterpolate(
        lambda x: np.log(_student_multiplier(multiplier, 2 / (x + 1))), _SERIES_DEGREE
    )


def _beyond_student(freedom: Values, t: Values) -> Values:
    """P(|T| > t) = I(ν / (ν + t²); ν / 2, 1 / 2), the incomplete beta function."""
    if not is_traced(t):
        from scipy.special import stdtr

        return 2 * stdtr(freedom, -t)
    is_normal = ~jnp.isfinite(freedom) | ~jnp.isfinite(t) | (t == 0)
    freedom, odds = jnp.where(is_normal, 1, freedom), jnp.where(is_normal, 1, t**2 / freedom)
    tails = beta_tails(freedom / 2, jnp.asarray(0.5), 1 / (1 + odds), odds / (1 + odds))
    return jnp.where(is_normal, erfc(t / 2**0.5), tails.lower)


def _exp(values: Values) -> Values:
    """Held below overflow."""
    xp = namespace(values)
    return xp.exp(xp.minimum(values, np.log(xp.finfo(values.dtype).max) - 10))


class Errors(NamedTuple):
    """Standard errors, and what limits are made from: (estimate − bias − truth) / spread is taken as Student's t."""

    stderr: Values
    spread: Values
    bias: Values
    freedom: Values

    @classmethod
    def normal(cls, stderr: Values, freedom: Scalar = np.inf) -> "Errors":
        xp = namespace(stderr)
        return cls(stderr, stderr, xp.zeros_like(stderr), xp.full_like(stderr, freedom))

    def with_at_most(self, freedom: Values) -> "Errors":
        return self._replace(freedom=namespace(self.freedom, freedom).minimum(self.freedom, freedom))

    def tempered(self, plain: "Errors") -> "Errors":
        """Errors of an extrapolated fit, held near the fit's own: its narrower windows can rest on a row or two."""
        xp = namespace(self.spread)
        spread = xp.minimum(self.spread, _MOST_INFLATION * xp.where(plain.spread > 0, plain.spread, np.inf))
        return self._replace(spread=spread, freedom=xp.maximum(self.freedom, plain.freedom))

    def is_fragile(self, estimate: Values) -> ValueMask:
        """Where the jackknife dwarfs the sandwich. Then the estimate rests on one case, and neither is right."""
        return self.spread > _FRAGILE_RATIO * self.stderr + 1e-6 * namespace(estimate).abs(estimate)

    def p_values(self, estimate: Values) -> Values:
        """Two-sided, against zero: one less the level at which `margins` just reach it."""
        xp, distance = namespace(estimate), namespace(estimate).abs(estimate)
        with np.errstate(all="ignore"):
            reach = distance - xp.sign(estimate) * self.bias
            reach = xp.clip(reach, distance / (1 + _MOST_SHIFT), distance / (1 - _MOST_SHIFT))
            return _beyond_student(self.freedom, reach / self.spread)

    def margins(self, confidence: Confidence) -> Limits:
        """How far the limits lie below and above the estimate."""
        reach = self.spread * confidence.student(self.freedom)
        shift = namespace(reach).clip(self.bias, -_MOST_SHIFT * reach, _MOST_SHIFT * reach)
        return reach + shift, reach - shift


class Inferred(NamedTuple):
    """Estimates with their standard errors, and the centre and errors that their limits are made from."""

    value: Values
    stderr: Values
    centre: Values
    errors: Errors

    def over(self, unit: Values) -> "Inferred":
        """The same in multiples of some unit."""
        stderr, spread, bias, freedom = self.errors
        errors = Errors(stderr / unit, spread / unit, bias / unit, freedom)
        return Inferred(self.value / unit, self.stderr / unit, self.centre / unit, errors)


class Range(NamedTuple):
    """What limits must know of a quantity.

    Attributes:
        is_weight: Whether it is a weight, which can sit at zero with a finite error.
        is_parameter: Whether a tiny value means a boundary. The probability of a rare response is merely small.
        limits: As in `Parametrisation`.
        is_a_share: Whether it is a mean response whose domain is that of its share of the greatest response.
    """

    domain: Domain = domains.REAL
    is_weight: bool = False
    is_parameter: bool = True
    limits: Callable[[Values, Values, Values, float], Limits] | None = None
    is_a_share: bool = False

    @classmethod
    def of(cls, structure: Structure, unknown: Unknown) -> "Range":
        """That of a parameter's own values."""
        return cls(unknown.domain, unknown.name == WEIGHTS and structure.weights_reach_zero, limits=unknown.form.limits)


def with_limits(inferred: Inferred, within: Range, confidence: Confidence, rows: Values | float) -> dict[str, Values]:
    """The columns of every answer. `rows` is the effective number behind each estimate."""
    xp = namespace(inferred.value)
    domain, errors = within.domain, inferred.errors
    value = xp.clip(inferred.value, domain.lower, domain.upper)  # extrapolation can leave the range
    centre = inferred.centre
    if domain.link != "identity":  # so a shift is made on the link scale
        centre = _shifted(value, centre - value, domain)
    if not within.is_parameter:
        rows = xp.where((value > 0) & (value < 1), np.inf, rows)
    inside = xp.clip(centre, domain.lower, None)
    ends = _wald_or_score_limits(inside, errors, confidence, domain, rows, is_weight=within.is_weight)
    if within.limits is not None:
        ends = within.limits(value, errors.spread, errors.freedom, confidence.multiplier)
    if domain.is_spread:
        ends = _spread_limits(value, centre, errors, confidence, ends, domain)
    lower, upper = _widen_to_include(value, *ends, domain)
    return {"estimate": value, "stderr": inferred.stderr, "lower": lower, "upper": upper}


def with_test(inferred: Inferred, confidence: Confidence) -> dict[str, Values]:
    """Those columns for any real number, and the p-value that agrees with them."""
    xp = namespace(inferred.value)
    columns = with_limits(inferred, Range(), confidence, np.inf)
    value, centre = columns["estimate"], inferred.centre
    # Limits hold the estimate as well as their centre, and so they hold zero if it lies between the two.
    p_value = xp.maximum(inferred.errors.p_values(centre), xp.sign(value) * xp.sign(centre) <= 0)
    # Nor may the margin that they keep around the estimate take in a zero that the test rejects.
    for end in ("lower", "upper"):
        has_crossed = (p_value < 1 - confidence.level) & (xp.sign(columns[end]) != xp.sign(value))
        columns[end] = xp.where(has_crossed, xp.finfo(value.dtype).eps * value, columns[end])
    return columns | {"p_value": p_value}


def percentile_limits(
    value: np.ndarray,
    draws: np.ndarray,
    within: Range,
    level: float,
    freedom: Any = np.inf,
    *,
    simultaneous: bool,
    is_recentred: bool,
) -> Limits:
    """Limits from bootstrap replicates. If those are centred elsewhere, the limits are made to hold the estimate.

    Replicates take a variance as known, so with few degrees of freedom they are widened as t is (Hesterberg, 2015).
    """
    domain, tail = within.domain, (1 - level) / 2
    if simultaneous:
        from scipy.stats import rankdata

        depth = np.minimum(rankdata(draws, "max", axis=0), rankdata(-draws, "max", axis=0)).min(axis=1) - 1
        tail = min(tail, np.quantile(depth, 1 - level, method="lower") / (len(draws) - 1))
    ends = np.quantile(draws, [tail, 1 - tail], axis=0)
    if np.isfinite(freedom).any():
        normal = normal_multiplier(level)
        widening = (_student_multiplier(normal, freedom) / normal - 1) * (ends - np.median(draws, axis=0))
        ends = np.asarray(_shifted(np.clip(ends, domain.lower, domain.upper), widening, domain))
    lower, upper = np.clip(ends, domain.lower, domain.upper)
    if not is_recentred:
        return lower, upper
    if domain.link != "identity" and not within.is_parameter:
        lower, upper = _shifted(value, ends - value, domain)
    return _widen_to_include(value, lower, upper, domain)


def band_multiplier(covariance: np.ndarray, level: float) -> float:
    """The `level` quantile of the largest standardised error among jointly normal estimates."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    varying = sd > 0
    if not varying.any():
        return normal_multiplier(level)
    eigenvalues, vectors = np.linalg.eigh(
        (covariance / np.outer(sd + ~varying, sd + ~varying))[np.ix_(varying, varying)]
    )
    draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(eigenvalues)))
    largest = np.abs(draws * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T).max(axis=1)
    return max(float(np.quantile(largest, level)), normal_multiplier(level))


def _wald_or_score_limits(
    estimate: Values,
    errors: Errors,
    confidence: Confidence,
    domain: Domain,
    rows: Values | float,
    *,
    is_weight: bool = False,
) -> Limits:
    """Wald limits on the link scale, given the effective number of `rows` behind each estimate.

    A weight can sit at zero with a finite error, so it gets score limits, as does any estimate on a boundary.
    """
    xp = namespace(estimate)
    below, above = errors.margins(confidence)
    if domain.link == "identity":
        return xp.maximum(estimate - below, domain.lower), xp.minimum(estimate + above, domain.upper)
    with np.errstate(all="ignore"):
        if domain.link == "log":
            inside = estimate > (0 if domain.open_below else BOUNDARY)
            linked = (estimate * xp.exp(-below / estimate), estimate * _exp(above / estimate))
        else:
            inside = (xp.minimum(estimate, 1 - estimate) > BOUNDARY) & (not is_weight)
            down, up = (_exp(margin / (estimate * (1 - estimate))) for margin in (below, above))
            linked = (estimate / (estimate + (1 - estimate) * down), estimate / (estimate + (1 - estimate) / up))
        score = _score_limits(estimate, errors.spread, below, above, confidence, domain, rows)
    lower, upper, unknown = (
        xp.where(inside, linked[0], score[0]),
        xp.where(inside, linked[1], score[1]),
        xp.isinf(below),
    )
    return xp.where(unknown, domain.lower, lower), xp.where(unknown, domain.upper, upper)


def _shifted(estimate: Values, shift: Values, domain: Domain) -> Values:
    """The estimate plus a shift. One that goes over half the way to the end of the range fades out before it."""
    xp = namespace(estimate)
    with np.errstate(all="ignore"):
        room = xp.where(shift < 0, estimate - domain.lower, domain.upper - estimate)
        faded = room * (1 - 0.5 * xp.exp(1 - 2 * xp.abs(shift) / room))
        return estimate + xp.sign(shift) * xp.where(xp.abs(shift) > room / 2, faded, xp.abs(shift))


def _spread_limits(
    value: Values, centre: Values, errors: Errors, confidence: Confidence, ends: Limits, domain: Domain
) -> Limits:
    """Limits on the log scale give way to plain ones as far as a spread was corrected downwards.

    What a steep mean adds to a spread is subtracted, and so is its error; that is no multiple of what remains.
    """
    xp = namespace(value)
    below, above = errors.margins(confidence)
    with np.errstate(all="ignore"):
        moved = xp.nan_to_num((value - centre) / errors.spread)
        lower, upper = ends[0], xp.minimum(ends[1], value * _exp(above / value))
        lower = lower + xp.clip(moved, 0, 1) * (_shifted(centre, -below, domain) - lower)
        # The plain upper limit is the tighter one, so it waits for a correction that noise cannot explain.
        upper = upper + xp.clip(moved - 1, 0, 1) * (centre + above - upper)
    return xp.where(moved > 0, lower, ends[0]), xp.where(moved > 0, upper, ends[1])


def _widen_to_include(estimate: Values, lower: Values, upper: Values, domain: Domain) -> Limits:
    """Limits that are centred elsewhere, stretched if need be to hold the estimate just inside."""
    xp = namespace(estimate)
    with np.errstate(invalid="ignore"):
        margin = _LEAST_MARGIN * xp.nan_to_num(upper - lower, posinf=0)
    below, above = (_shifted(estimate, sign * margin, domain) for sign in (-1, 1))
    return xp.where(lower >= estimate, below, lower), xp.where(upper <= estimate, above, upper)


def _score_limits(
    estimate: Values,
    spread: Values,
    below: Values,
    above: Values,
    confidence: Confidence,
    domain: Domain,
    rows: Values | float,
) -> Limits:
    """Wilson's limits, or their Poisson analogue, with the variance that hidden labels add taken as constant."""
    xp = namespace(estimate)
    centre = xp.clip(estimate + (above - below) / 2, domain.lower, domain.upper)
    pull, is_share = confidence.multiplier**2 / rows, domain.link == "logit"
    per_row, stretch = centre * (1 - is_share * centre), 1 + is_share * pull
    hidden = xp.fmax(1 - per_row / rows / spread**2, 0) * ((below + above) / 2) ** 2
    half = xp.sqrt(pull * per_row + pull**2 / 4 + stretch * hidden)
    lower, upper = ((centre + pull / 2 + sign * half) / stretch for sign in (-1, 1))
    return lower.clip(domain.lower, estimate), upper.clip(estimate, domain.upper)
