"""Tests of `families/base.py`."""

import decimal
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from unittest import mock

import family_oracles as exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from family_oracles import ln, log_gamma
from scipy import special, stats

import semimix_jax as sm
from semimix_jax.numerics.safe import least_reaching

# A result may be off by RESOLUTION times its own size, plus what moving its inputs by ROUNDINGS units in the last
# place would do. Logs and their derivatives have a size of at least 1. A probability p has the size p (1 + |log p|),
# as the exponential of a log. In float64 the limit is the second derivative of Stirling's series.
RESOLUTION = {"float64": 1e-11, "float32": 2e-5}

ROUNDINGS = 4

QUADRATURE_ERROR = 5e-3  # of 256 nodes, in a probability or in a relative moment

CHANCE_OF_FALSE_ALARM = 1e-7

LEVELS = np.array([1e-12, 1e-4, 0.1, 0.5, 0.8, 0.999, 1 - 1e-9])

WIDEST = 1e15  # continuous responses are tested up to this size, and positive ones down to its inverse square


def single(values):
    """Inputs are float32 numbers, so that both precisions are asked the same question."""
    return np.asarray(values, np.float32).astype(float)


def grid(*axes):
    return list(itertools.product(*axes))


@dataclass(eq=False)
class Case:
    """A family, rows of its parameters, and its oracles, which take the parameters in the family's order."""

    family: sm.Family
    rows: list
    log_density: Callable  # of decimals
    tails: Callable  # P(Y ≤ y) and P(Y > y)
    moments: Callable  # the mean and the variance

    draws = 4000

    @property
    def is_count(self):
        return self.family.support == "counts"

    @property
    def columns(self):
        return list(single(self.rows).T[..., None])

    @property
    def estimable(self):
        return [(k, domain) for k, domain in enumerate(self.family.domains.values()) if not domain.whole]

    def named(self, columns):
        return dict(zip(self.family.domains, columns))

    def cdf(self, y, columns=None):
        lowest = -np.inf if self.family.support == "real" else 0
        inside = np.clip(y, max(lowest, -1e100), 1e100)
        with np.errstate(divide="ignore"):
            return np.where(y < lowest, 0, self.tails(inside, *(columns or self.columns))[0])

    @functools.cached_property
    def y(self):
        """Each row's quantiles at `LEVELS`, by bisection."""
        least = 0 if self.is_count else WIDEST**-2 if self.family.support == "positive" else -WIDEST
        unit = WIDEST**-2
        low, high = (np.full((len(self.rows), len(LEVELS)), np.arcsinh(end / unit)) for end in (least, WIDEST))
        value = lambda t: np.floor(unit * np.sinh(t)) if self.is_count else unit * np.sinh(t)  # noqa: E731
        for _ in range(36):
            reached = self.cdf(value((low + high) / 2)) >= LEVELS
            low, high = np.where(reached, low, (low + high) / 2), np.where(reached, (low + high) / 2, high)
        return single(value(high))

    def link_unit(self, domain, row):
        """A location moves in units of the scale, which is the last parameter."""
        return row[-1] if domain.link == "identity" else 1

    @functools.cached_property
    def log_density_and_derivatives(self):
        """At `y`: the value, and for each parameter the slope and curvature on its link scale."""
        step = Decimal("1e-12")

        def at(y, row):
            middle, found = self.log_density(y, *row), []
            for k, domain in self.estimable:
                moved = (move(domain, row[k], t * self.link_unit(domain, row)) for t in (step, -step))
                up, down = (self.log_density(y, *row[:k], value, *row[k + 1 :]) for value in moved)
                found += [(up - down) / (2 * step), (up + down - 2 * middle) / step**2]
            return [middle, *found]

        with decimal.localcontext(exact.DIGITS):
            rows = [[Decimal(value) for value in row] for row in single(self.rows)]
            return np.array([[at(Decimal(y), row) for y in ys] for ys, row in zip(self.y, rows)], float)

    def cdf_tolerance(self, y, dtype):
        """What `RESOLUTION` and `ROUNDINGS` allow. The effect of rounding is scaled from a relative change of 1e-10."""
        cdf, columns, nudge = self.cdf(y), self.columns, 1e-10
        nudged = [self.cdf(y, [c * (1 - nudge * (j == k)) for j, c in enumerate(columns)]) for k, _ in self.estimable]
        nudged += [] if self.is_count else [self.cdf(y * (1 - nudge))]
        rounding = ROUNDINGS * np.finfo(dtype).eps * sum(abs(other - cdf) for other in nudged) / nudge
        return RESOLUTION[dtype] * (cdf - special.xlogy(cdf, cdf)) + rounding + np.finfo(dtype).tiny ** 0.9


def move(domain, value, t):
    """The value after a step of t along its link, to second order. It serves decimals and JAX alike."""
    if domain.link == "identity":
        return value + t
    if domain.link == "log":
        return value + value * (t + t * t / 2)
    return value + value * (1 - value) * (t + (1 - 2 * value) * t * t / 2)


@dataclass(eq=False)
class PositiveCase(Case):
    base: Case
    draws = 500  # each zero is replaced by a search of the distribution function

    def cdf_tolerance(self, y, dtype):
        """Taking away the zeros leaves an absolute error, which a beta or gamma shape near 0 magnifies."""
        params = self.named(self.columns)
        shape = params.get("concentration", np.inf) * params.get("prob", 1)
        shape = np.maximum(shape, np.finfo(dtype).eps ** 0.5)
        return super().cdf_tolerance(y, dtype) + RESOLUTION[dtype] * np.maximum(self.base.cdf(0 * y), 0) / np.minimum(
            10 * shape, 1
        )


def positive(base):
    def log_density(y, *row):
        return base.log_density(y, *row) - ln(1 - base.log_density(Decimal(0), *row).exp())

    def tails(y, *columns):
        (lower, upper), (zero, other) = base.tails(y, *columns), base.tails(0 * y, *columns)
        return np.where(zero < 0.5, lower - zero, other - upper).clip(0) / other, upper / other

    def moments(*columns):
        (mean, variance), other = base.moments(*columns), base.tails(0 * columns[0], *columns)[1]
        mean, square = mean / other, (variance + mean**2) / other
        return mean, np.where(square > mean**2 * (1 + 1e-15), square - mean**2, 0)  # one trial leaves no variance

    return PositiveCase(sm.Positive(base.family), base.rows, log_density, tails, moments, base)


PLACES = [(0, 1), (-3e-6, 1e-6), (1e9, 1e6), (5, 1e9)]

MEANS = [1e-6, 0.02, 3.5, 40, 1e3, 1e6, 1e9]

PROBS = [1e-6, 0.3, 0.5, 0.98, 1 - 1e-6]

CONCENTRATIONS = [1e-3, 0.4, 1, 14, 3e5, 1e7, 1e12]

COUNT_CASES = [
    Case(
        sm.Poisson(),
        grid([*MEANS, 0.9, 14, 2e4, 1e7]),
        lambda y, rate: y * ln(rate) - rate - log_gamma(y + 1),
        lambda y, rate: exact.gamma_tails(y + 1, rate)[::-1],
        lambda rate: (rate, rate),
    ),
    Case(
        sm.Binomial(1),
        grid([1, 9, 500, 1e5, 1e7], PROBS),
        lambda y, n, p: exact.log_choose(n, y) + y * ln(p) + (n - y) * ln(1 - p),
        exact.binomial_tails,
        lambda n, p: (n * p, n * p * (1 - p)),
    ),
    Case(
        sm.NegativeBinomial(),
        grid(MEANS, CONCENTRATIONS),
        exact.log_negative_binomial,
        lambda y, mean, size: exact.beta_tails(size, y + 1, size / mean),
        lambda mean, size: (mean, mean + mean**2 / size),
    ),
    Case(
        sm.BetaBinomial(1),
        [*grid([1, 9, 1e5], [1e-6, 0.5, 0.98], [1e-3, 1, 4, 300, 1e7, 1e12]), (1e7, 0.3, 1e7), (500, 1 - 1e-6, 14)],
        exact.log_beta_binomial,
        exact.beta_binomial_tails,
        lambda n, p, c: (n * p, n * p * (1 - p) * (c + n) / (c + 1)),
    ),
]

CASES = [
    Case(
        sm.Gaussian(),
        PLACES,
        exact.log_gaussian,
        lambda y, mean, sd: (stats.norm.cdf(y, mean, sd), stats.norm.sf(y, mean, sd)),
        lambda mean, sd: (mean, sd**2),
    ),
    Case(
        sm.StudentT(),
        [(df, *place) for df, place in grid([0.3, 1, 2, 5, 29, 200, 1e5, 1e12], PLACES[::2])] + [(5, *PLACES[1])],
        exact.log_student,
        exact.student_tails,
        lambda df, loc, scale: (loc, scale**2 * np.where(df > 2, df / np.maximum(df - 2, 1), np.inf)),
    ),
    Case(
        sm.Gamma(),
        grid([1e-3, 0.3, 1, 2.5, 14, 1e3, 1e6, 1e8, 1e10], [1e-3, 1, 1e6]),
        lambda y, shape, rate: shape * ln(rate * y) - rate * y - ln(y) - log_gamma(shape),
        lambda y, shape, rate: exact.gamma_tails(shape, rate * y),
        lambda shape, rate: (shape / rate, shape / rate**2),
    ),
    Case(
        sm.Laplace(),
        PLACES,
        lambda y, loc, scale: -abs(y - loc) / scale - ln(2 * scale),
        lambda y, loc, scale: exact.symmetric_tails(y - loc, np.exp(-abs(y - loc) / scale) / 2),
        lambda loc, scale: (loc, 2 * scale**2),
    ),
    Case(
        sm.LogNormal(),
        grid([-14, 1, 20], [1e-3, 0.5, 1.5]),
        lambda y, loc, scale: exact.log_gaussian(ln(y), loc, scale) - ln(y),
        lambda y, loc, scale: (stats.norm.cdf(np.log(y), loc, scale), stats.norm.sf(np.log(y), loc, scale)),
        lambda loc, scale: (np.exp(loc + scale**2 / 2), np.expm1(scale**2) * np.exp(2 * loc + scale**2)),
    ),
    *COUNT_CASES,
    *map(positive, COUNT_CASES),
]

each_precision = pytest.mark.parametrize("dtype", RESOLUTION)


def battery(test):
    return each_precision(pytest.mark.parametrize("case", CASES, ids=lambda case: case.family.label)(test))


def run(function, dtype, *arrays):
    """Compile without the slowest optimisations, run, and check that nothing was computed in another precision."""
    with jax.enable_x64(dtype == "float64"):
        compiled = jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
        results = compiled(*(np.asarray(array, dtype) for array in arrays))
    assert all(result.dtype == dtype for result in jax.tree.leaves(results))
    return jax.tree.map(lambda result: np.asarray(result, float), results)


def assert_within(case, error, allowed):
    """`error` has the case's rows first. A NaN fails."""
    error, allowed = np.broadcast_arrays(error, allowed)
    failures = [
        f"{case.rows[at[0]]} at {at[1:]}: off by {error[at]:.3g}, of {allowed[at]:.3g} allowed"
        for at in map(tuple, np.argwhere(~(error <= allowed)).tolist())
    ]
    assert not failures, "\n".join([f"{len(failures)} failures", *failures[:10]])


def test_every_family_is_in_the_battery():
    exported = {cls for cls in vars(sm).values() if isinstance(cls, type) and issubclass(cls, sm.Family)}
    parametric = {cls for cls in exported if not cls.unknown_density} - {sm.Family, sm.Zero}
    assert parametric == {type(case.family) for case in CASES}


def test_a_subclass_with_another_distribution_inherits_no_helper_of_the_old():
    class Scaled(sm.NegativeBinomial):
        exposure: sm.Form = sm.parameter(sm.domains.POSITIVE)

        def log_zero_mass(self, mean, concentration, exposure):
            return super().log_zero_mass(mean * exposure, concentration)

        def cdf(self, y, mean, concentration, exposure):
            return super().cdf(y, mean * exposure, concentration)

    found, exact = sm.Positive(Scaled()).cdf(3.0, mean=1.0, concentration=2.0, exposure=2.0), stats.nbinom(2, 0.5)
    assert found == pytest.approx(1 - exact.sf(3) / exact.sf(0), rel=1e-5)


@pytest.mark.slow
@battery
def test_log_density_with_its_slopes_and_curvatures(case, dtype):
    family = case.family

    def everything(y, *row):
        def along(direction, t):
            moved = list(row)
            for (k, domain), share in zip(case.estimable, direction):
                moved[k] = move(domain, row[k], t * share * case.link_unit(domain, row))
            return family.log_kernel(y, **case.named(moved))

        # Reverse mode within forward mode, as in a fit.
        slope = lambda direction: jax.jvp(jax.grad(functools.partial(along, direction)), (0.0,), (1.0,))  # noqa: E731
        derivatives = jnp.stack(jax.vmap(slope)(jnp.eye(len(case.estimable))), axis=1)
        params = case.named(row)
        in_parts = family.log_constant(y, **params) + family.log_kernel(y, **params)
        return jnp.append(family.log_density(y, **params), derivatives), in_parts

    found, in_parts = run(
        jnp.vectorize(everything, signature=",".join(["()"] * (1 + len(case.columns))) + "->(k),()"),
        dtype,
        case.y,
        *case.columns,
    )
    expected, columns = case.log_density_and_derivatives, case.columns

    # How far along its link each parameter is moved by rounding.
    reach = {"identity": lambda v: abs(v) / columns[-1], "log": np.ones_like, "logit": lambda v: 1 / (1 - v)}
    rounding = ROUNDINGS * np.finfo(dtype).eps * np.stack([reach[d.link](columns[k]) for k, d in case.estimable], -1)
    slopes, curvatures = abs(expected[..., 1::2]), abs(expected[..., 2::2])
    allowed = RESOLUTION[dtype] * (1 + abs(expected)) + np.sum(rounding * slopes, axis=-1, keepdims=True)
    allowed[..., 1:] += np.repeat(rounding * curvatures, 2, axis=-1)
    error = abs(found - expected)
    if isinstance(family, sm.Laplace):  # it has no derivative at its corner
        error[abs(case.y - columns[0]) < 1e-9 * columns[1], 1:3] = 0
    assert_within(case, error, allowed)
    assert_within(case, abs(in_parts - expected[..., 0]), allowed[..., 0])


@pytest.mark.slow
@battery
def test_cdf_and_quantiles(case, dtype):
    levels = single(LEVELS[:-1]) + np.zeros((len(case.rows), 1))

    def everything(y, levels, *columns):
        cdf = functools.partial(case.family.cdf, **case.named(columns))
        return cdf(y), least_reaching(cdf, levels, whole=case.is_count)

    ends = np.tile([-np.inf, np.inf, np.nan], (len(case.rows), 1))
    cdf, quantiles = run(everything, dtype, np.hstack([case.y, ends[:, :2]]), levels, *case.columns)
    assert_within(case, abs(cdf[:, :-2] - case.cdf(case.y)), case.cdf_tolerance(case.y, dtype))
    assert_within(case, abs(cdf[:, -2:] - [0, 1]), 0)

    before = np.nextafter(quantiles.astype(dtype), -np.inf).astype(float)
    before = np.floor(before) if case.is_count else before
    is_tested = (abs(case.y[:, :-1]) < WIDEST / 2) & (case.is_count | (abs(case.y[:, :-1]) > 2 * WIDEST**-2))
    assert_within(case, is_tested * (levels - case.cdf(quantiles)), case.cdf_tolerance(quantiles, dtype))
    assert_within(case, is_tested * (case.cdf(before) - levels), case.cdf_tolerance(before, dtype))


@functools.cache
def draws_of(case, dtype):
    def draw(*columns):
        return case.family.sample(jax.random.key(0), (len(case.rows), case.draws), **case.named(columns))

    return run(draw, dtype, *case.columns)


@pytest.mark.slow
@battery
def test_draws_follow_the_cdf(case, dtype):
    draws, y = draws_of(case, dtype), case.y
    assert_within(case, 1 - case.family.contains(draws, **case.named(case.columns)), 0)
    # Each draw is rounded, which moves some of them past y.
    slack = ROUNDINGS * np.finfo(dtype).eps * abs(y)
    least, most = (case.cdf(y + sign * (np.floor(slack) if case.is_count else slack)).clip(0, 1) for sign in (-1, 1))
    below = np.sum(draws[:, None] <= y[..., None], axis=-1)
    chance = np.minimum(stats.binom.cdf(below, case.draws, least), stats.binom.sf(below - 1, case.draws, most))
    assert_within(case, -np.log(chance + 1e-300), -np.log(CHANCE_OF_FALSE_ALARM))


@pytest.mark.slow
@battery
def test_expectation_and_quadrature(case, dtype):
    def everything(draws, *row):
        params = case.named(row)
        with mock.patch.object(type(case.family), "sample", lambda *_, **__: draws):  # to compile the sampler once
            return case.family.expectation(**params), *case.family.quadrature(**params)

    expectation, nodes, mass = run(jax.vmap(everything), dtype, draws_of(case, dtype)[:, :64], *single(case.rows).T)
    mean, variance = case.moments(*case.columns)
    assert_within(case, abs(expectation[:, None] - mean), RESOLUTION[dtype] * abs(mean))

    def average(values):
        return np.sum(mass * values, axis=1, keepdims=True)

    # Left out: moments that do not exist, and distributions with mass below the least number of the precision.
    is_tested = np.isfinite(variance) & (case.is_count or case.family.support == "real" or case.y[:, 1:2] > 1e-25)
    sd = np.sqrt(np.where(is_tested, np.maximum(variance, 0), 1))
    allowed = QUADRATURE_ERROR * sd + ROUNDINGS * np.finfo(dtype).eps * abs(mean) + RESOLUTION["float64"]
    assert_within(case, is_tested * abs(average(nodes) - mean), allowed)
    assert_within(case, is_tested * abs(np.sqrt(average((nodes - mean) ** 2)) - sd), allowed)
    # Whatever the tails, the middle of the cdf's jump averages one half.
    middle = (case.cdf(nodes) + case.cdf(nodes - case.is_count)) / 2
    is_held = case.family.support != "positive" or is_tested
    assert_within(case, is_held * abs(average(middle) - 0.5), QUADRATURE_ERROR)


COUNTS = np.arange(1, 30)

FAMILIES = [
    (sm.Binomial(9), {"trials": 9.0, "prob": 0.7}, stats.binom(9, 0.7)),
    (sm.Binomial(500), {"trials": 500.0, "prob": 0.1}, stats.binom(500, 0.1)),
    (sm.Poisson(), {"rate": 3.5}, stats.poisson(3.5)),
    (sm.Gaussian(), {"mean": 1.0, "sd": 2.0}, stats.norm(1, 2)),
    (sm.StudentT(), {"df": 5.0, "loc": 1.0, "scale": 2.0}, stats.t(5, 1, 2)),
    (sm.Gamma(), {"shape": 2.5, "rate": 0.5}, stats.gamma(2.5, scale=2)),
    (sm.Laplace(), {"loc": 1.0, "scale": 2.0}, stats.laplace(1, 2)),
    (sm.LogNormal(), {"loc": 1.0, "scale": 0.5}, stats.lognorm(0.5, scale=np.e)),
    (sm.NegativeBinomial(), {"mean": 6.0, "concentration": 2.0}, stats.nbinom(2, 0.25)),
    (sm.BetaBinomial(9), {"trials": 9.0, "prob": 0.4, "concentration": 5.0}, stats.betabinom(9, 2, 3)),
    (
        sm.Positive(sm.Poisson()),
        {"rate": 0.7},
        stats.rv_discrete(values=(COUNTS, stats.poisson.pmf(COUNTS, 0.7) / -np.expm1(-0.7))),
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "params", "oracle"), FAMILIES)
def test_families_agree_with_scipy(family, params, oracle):
    y = oracle.ppf([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])

    @jax.jit
    def everything(params):
        nodes, mass = family.quadrature(**params)
        draws = family.sample(jax.random.key(0), (20_000,), **params)
        return (
            family.log_density(y, **params),
            family.cdf(y, **params),
            family.expectation(**params),
            nodes**2 @ mass,
            draws,
        )

    with jax.enable_x64(True):
        log_density, cdf, mean, square, draws = jax.device_get(everything(params))
    np.testing.assert_allclose(
        log_density, (oracle.logpmf if family.support == "counts" else oracle.logpdf)(y), atol=1e-10
    )
    np.testing.assert_allclose(cdf, oracle.cdf(y), atol=1e-9)
    np.testing.assert_allclose([mean, square], [oracle.mean(), oracle.moment(2)], rtol=1e-3)
    np.testing.assert_allclose([np.mean(draws <= value) for value in y], oracle.cdf(y), atol=0.012)


def test_five_million_trials_in_float32():
    arguments = (jnp.float32(value) for value in (3849, 5_000_000, 0.00077))
    assert sm.Binomial(5_000_000).log_density(*arguments) == pytest.approx(-5.0465, abs=1e-4)


def test_binomial_gradients_at_the_edges():
    slope = jax.grad(lambda prob, y: sm.Binomial(7).log_density(y, 7.0, prob))
    assert (slope(0.0, 0.0), slope(1.0, 7.0)) == pytest.approx((-7, 7))
    assert sm.Binomial(7).log_density(1.0, 7.0, jnp.zeros(())) == -np.inf
