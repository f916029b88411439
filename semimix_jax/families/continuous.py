"""Families with a density."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, ndtr

from semimix_jax import domains
from semimix_jax.core.family import ClosedForm, Statistic
from semimix_jax.families.base import Family, parameter
from semimix_jax.numerics.draws import draw_log_gamma
from semimix_jax.numerics.linear_algebra import solve_normal_equations
from semimix_jax.numerics.safe import ratio, root
from semimix_jax.numerics.stirling import deviance_term, stirling_error
from semimix_jax.numerics.tails import Tails, beta_tails, gamma_tails
from semimix_jax.terms.base import Form

_GREATEST_SHAPE = 1e8  # of a gamma, whose spread is then lost in rounding
_CORNER = 0.03  # in scales; this moves a Laplace estimate from the median by about a tenth of its error
_CURVATURE_REACH = 0.15  # in scales


class Gaussian(Family):
    """The normal distribution.

    As in every family, a parameter is a known number, the name of a column of known values, or a form to estimate, such
    as `Global()`, `Linear(...)` or `Local(...)`.

    Attributes:
        mean: The mean.
        sd: The standard deviation.
    """

    mean: Form = parameter(domains.LOCATION)
    sd: Form = parameter(domains.SCALE)

    @property
    def _wider(self) -> str:
        return "StudentT"

    def log_density(self, y: Array, mean: Array, sd: Array) -> Array:
        return -0.5 * ((y - mean) / sd) ** 2 - jnp.log(sd) - 0.5 * math.log(2 * math.pi)

    def sample(self, key: Array, size: tuple[int, ...], mean: Array, sd: Array) -> Array:
        return mean + sd * jax.random.normal(key, size)

    def closed_form(self, free: tuple[str, ...], sloped: tuple[str, ...]) -> ClosedForm | None:
        if "sd" in sloped:
            return None
        if free == ("sd",):
            return ClosedForm(
                lambda y, x, mean: ((y - mean) ** 2, jnp.ones_like(y)),
                lambda squares, rows: {"sd": root(ratio(squares, rows))},
            )

        def statistics(y: Array, x: Array | None, sd: Array | float = 1.0) -> list[Statistic]:
            precision = jnp.ones_like(y) / sd**2
            moments: list[Statistic] = [precision, precision * y]
            if x is not None:
                moments = [(x * precision, x), (x * precision, y[None])]
            return [*moments, y**2] if "sd" in free else moments

        def solve(gram: Array, moment: Array, squares: Array | None = None) -> dict[str, Array]:
            if sloped:
                mean = solve_normal_equations(gram, moment[:, 0])
                explained, rows = jnp.sum(mean * moment[:, 0], axis=0), gram[0, 0]
            else:
                mean = ratio(moment, gram)
                explained, rows = mean * moment, gram
            if squares is None:
                return {"mean": mean}
            return {"mean": mean, "sd": root(ratio(squares - explained, rows))}

        return ClosedForm(statistics, solve)

    def information(self, mean: Array, sd: Array) -> dict[str, Array | float]:
        return {"mean": sd**-2, "sd": 2.0}

    def expectation(self, mean: Array, sd: Array) -> Array:
        return mean

    def cdf(self, y: Array, mean: Array, sd: Array) -> Array:
        return ndtr((y - mean) / sd)

    def _tails(self, y: Array, mean: Array, sd: Array) -> Tails:
        return Tails.from_one(ndtr(-jnp.abs(y - mean) / sd), y < mean)


class StudentT(Family):
    """Student's t distribution, moved and stretched.

    Attributes:
        df: The degrees of freedom. An estimate stops at 200, where the distribution is as good as normal.
        loc: The centre. Predictions use it, since it is the mean wherever there is one.
        scale: The factor by which the distribution is stretched.
    """

    df: Form = parameter(replace(domains.POSITIVE, ceiling=200.0))
    loc: Form = parameter(domains.LOCATION)
    scale: Form = parameter(domains.SCALE)

    def log_density(self, y: Array, df: Array, loc: Array, scale: Array) -> Array:
        half = jnp.asarray(df, float) / 2
        # What the constant has beyond the normal's. As a difference of log-gammas it would cancel for large df.
        beyond_normal = stirling_error(half + 0.5) - stirling_error(half) + half * jnp.log1p(0.5 / half) - 0.5
        constant = beyond_normal - 0.5 * math.log(2 * math.pi) - jnp.log(scale)
        return constant - (half + 0.5) * jnp.log1p(((y - loc) / scale) ** 2 / df)

    def sample(self, key: Array, size: tuple[int, ...], df: Array, loc: Array, scale: Array) -> Array:
        normal_key, gamma_key = jax.random.split(key)
        stretch = jnp.exp(-draw_log_gamma(gamma_key, size, df / 2) / 2)  # the gamma itself underflows at a small df
        return loc + scale * jax.random.normal(normal_key, size) * stretch

    def guess(self, mean: Array, sd: Array) -> dict[str, Array | float]:
        return {"df": 8.0, "loc": mean, "scale": sd}

    def information(self, df: Array, loc: Array, scale: Array) -> dict[str, Array | float]:
        return {"loc": (df + 1) / (df + 3) / scale**2, "scale": 2 * df / (df + 3)}

    def expectation(self, df: Array, loc: Array, scale: Array) -> Array:
        return loc

    def cdf(self, y: Array, df: Array, loc: Array, scale: Array) -> Array:
        z = (y - loc) / scale
        odds = jnp.minimum(z**2 / df, 1 / jnp.finfo(jnp.result_type(z, float)).tiny)
        tail = 0.5 * beta_tails(df / 2, jnp.asarray(0.5), 1 / (1 + odds), odds / (1 + odds)).lower
        tail = jnp.where(jnp.isinf(z), 0, tail)
        # The square hides the slope at the centre.
        central = 0.5 + jnp.where(odds == 0, y - loc, 0) * jnp.exp(StudentT.log_density(self, loc, df, loc, scale))
        return jnp.where(odds == 0, central, jnp.where(z < 0, tail, 1 - tail))

    def _tails(self, y: Array, df: Array, loc: Array, scale: Array) -> Tails:
        return Tails.from_one(StudentT.cdf(self, loc - jnp.abs(y - loc), df, loc, scale), y < loc)


def _gamma_shape(gap: Array) -> Array:
    """The k with log k − digamma(k) = gap. The left side is nearly 1 / 2k, so rescaling gains a digit at each step."""

    def rescale(_: Array, shape: Array) -> Array:
        large = jnp.maximum(shape, 30.0)  # where the difference would lose its digits
        series = (1 / 2 + (1 / 12 - (1 / 120 - 1 / (252 * large**2)) / large**2) / large) / large
        return shape * jnp.where(shape > 30, series, jnp.log(shape) - digamma(shape)) / gap

    return jax.lax.fori_loop(0, 8, rescale, (3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap))


class Gamma(Family):
    """The gamma distribution, with mean `shape` / `rate`.

    Attributes:
        shape: The shape, which is the square of the mean over the variance.
        rate: The reciprocal of the scale.
    """

    shape: Form = parameter(replace(domains.POSITIVE, ceiling=_GREATEST_SHAPE))
    rate: Form = parameter(domains.INVERSE_SCALE)
    support = "positive"

    @property
    def _wider(self) -> str:
        return "LogNormal"

    @property
    def _location(self) -> str:
        return "rate"

    def log_density(self, y: Array, shape: Array, rate: Array) -> Array:
        shape, safe = jnp.asarray(shape, float), jnp.where(y > 0, y, 1.0)
        log = jnp.log(safe)
        kernel = deviance_term(shape, rate * safe - shape, jnp.log(rate / shape) + log) - log
        return jnp.where(y > 0, kernel + (0.5 * jnp.log(shape / (2 * math.pi)) - stirling_error(shape)), -jnp.inf)

    def sample(self, key: Array, size: tuple[int, ...], shape: Array, rate: Array) -> Array:
        draws = shape / rate * jnp.exp(draw_log_gamma(key, size, shape))
        return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny)

    def closed_form(self, free: tuple[str, ...], sloped: tuple[str, ...]) -> ClosedForm | None:
        if sloped or len(free) == 1:  # one at a time they would zigzag, being closely correlated
            return None

        def solve(rows: Array, total: Array, logs: Array) -> dict[str, Array]:
            mean = ratio(total, rows, 1.0)
            shape = _gamma_shape(jnp.maximum(jnp.log(mean) - ratio(logs, rows), 0.5 / _GREATEST_SHAPE))
            return {"shape": shape, "rate": shape / mean}

        return ClosedForm(lambda y, x: (jnp.ones_like(y), y, jnp.log(y)), solve)

    def guess(self, mean: Array, sd: Array) -> dict[str, Array | float]:
        return {"shape": (mean / sd) ** 2, "rate": mean / sd**2}

    def information(self, shape: Array, rate: Array) -> dict[str, Array | float]:
        return {"shape": shape + 0.7, "rate": shape}

    def expectation(self, shape: Array, rate: Array) -> Array:
        return shape / rate

    def cdf(self, y: Array, shape: Array, rate: Array) -> Array:
        return Gamma._tails(self, y, shape, rate).lower

    def _tails(self, y: Array, shape: Array, rate: Array) -> Tails:
        return gamma_tails(shape, rate * y)


@jax.custom_jvp
def _rounded_size(gap: Array) -> Array:
    return jnp.sqrt(gap**2 + _CORNER**2)


@jax.custom_jvp
def _rounded_sign(gap: Array) -> Array:
    return gap / jnp.sqrt(gap**2 + _CORNER**2)


_rounded_size.defjvps(lambda change, _, gap: change * _rounded_sign(gap))
# The exact curvature rests on the few rows in the corner. This one has the same mean and a third of the noise.
_rounded_sign.defjvps(
    lambda change, _, gap: change * (1 + 1 / _CURVATURE_REACH) * jnp.exp(-abs(gap) / _CURVATURE_REACH)
)


class Laplace(Family):
    """The double exponential distribution.

    Its corner is rounded off within 3% of the scale when `loc` is estimated. Derivatives of the estimate, and so its
    standard error, average the curvature over a wider reach.

    Attributes:
        loc: The centre.
        scale: The mean absolute deviation from it.
    """

    loc: Form = parameter(domains.LOCATION)
    scale: Form = parameter(domains.SCALE)
    scoring_stride = 0.3

    @property
    def _wider(self) -> str:
        return "StudentT"

    def log_density(self, y: Array, loc: Array, scale: Array) -> Array:
        return -jnp.abs(y - loc) / scale - jnp.log(2 * scale)

    def log_smooth(self, y: Array, loc: Array, scale: Array) -> Array:
        return -_rounded_size((y - loc) / scale) - jnp.log(scale)

    def sample(self, key: Array, size: tuple[int, ...], loc: Array, scale: Array) -> Array:
        return loc + scale * jax.random.laplace(key, size)

    def closed_form(self, free: tuple[str, ...], sloped: tuple[str, ...]) -> ClosedForm | None:
        if sloped or free != ("scale",):
            return None
        return ClosedForm(
            lambda y, x, loc: (jnp.abs(y - loc), jnp.ones_like(y)), lambda gaps, rows: {"scale": ratio(gaps, rows)}
        )

    def information(self, loc: Array, scale: Array) -> dict[str, Array | float]:
        return {"loc": scale**-2, "scale": 1.0}

    def _curvature_bound(self, y: Array, loc: Array, scale: Array) -> dict[str, Array]:
        return {"loc": scale**-2 / _rounded_size((y - loc) / scale)}

    def expectation(self, loc: Array, scale: Array) -> Array:
        return loc

    def cdf(self, y: Array, loc: Array, scale: Array) -> Array:
        return Laplace._tails(self, y, loc, scale).lower

    def _tails(self, y: Array, loc: Array, scale: Array) -> Tails:
        return Tails.from_one(jnp.exp(-jnp.abs(y - loc) / scale) / 2, y < loc)


class LogNormal(Family):
    """A response whose logarithm is normal.

    Attributes:
        loc: The mean of the logarithm.
        scale: The standard deviation of the logarithm.
    """

    loc: Form = parameter(domains.REAL)
    scale: Form = parameter(domains.POSITIVE)
    support = "positive"

    def log_density(self, y: Array, loc: Array, scale: Array) -> Array:
        log = jnp.log(jnp.where(y > 0, y, 1.0))
        return jnp.where(y > 0, Gaussian().log_density(log, loc, scale) - log, -jnp.inf)

    def sample(self, key: Array, size: tuple[int, ...], loc: Array, scale: Array) -> Array:
        return jnp.exp(Gaussian().sample(key, size, loc, scale))

    def closed_form(self, free: tuple[str, ...], sloped: tuple[str, ...]) -> ClosedForm | None:
        theirs, ours = {"loc": "mean", "scale": "sd"}, {"mean": "loc", "sd": "scale"}
        if (
            form := Gaussian().closed_form(*(tuple(theirs[name] for name in names) for names in (free, sloped)))
        ) is None:
            return None
        return ClosedForm(
            lambda y, x, **held: form.statistics(jnp.log(y), x, **{theirs[name]: v for name, v in held.items()}),
            lambda *totals: {ours[name]: value for name, value in form.solve(*totals).items()},
        )

    def guess(self, mean: Array, sd: Array) -> dict[str, Array | float]:
        variance = jnp.log1p((sd / mean) ** 2)
        return {"loc": jnp.log(mean) - variance / 2, "scale": jnp.sqrt(variance)}

    def information(self, loc: Array, scale: Array) -> dict[str, Array | float]:
        return {"loc": scale**-2, "scale": 2.0}

    def expectation(self, loc: Array, scale: Array) -> Array:
        return jnp.exp(loc + scale**2 / 2)

    def cdf(self, y: Array, loc: Array, scale: Array) -> Array:
        return jnp.where(y > 0, ndtr((jnp.log(jnp.where(y > 0, y, 1.0)) - loc) / scale), 0)

    def _tails(self, y: Array, loc: Array, scale: Array) -> Tails:
        z = (jnp.log(jnp.where(y > 0, y, 1.0)) - loc) / scale
        return Tails.from_one(ndtr(-jnp.abs(z)), z < 0).with_ends(below=y <= 0)
