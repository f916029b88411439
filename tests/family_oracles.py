"""Reference values for the families: log densities in decimal arithmetic, and tails from SciPy or by summation."""

import decimal
import functools
from decimal import Decimal
from fractions import Fraction

import numpy as np
from scipy import special

DIGITS = decimal.Context(prec=60, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
_PI = Decimal("3.14159265358979323846264338327950288419716939937510582097494")
_BERNOULLI = [Fraction(b) for b in ("1/6", "-1/30", "1/42", "-1/30", "5/66", "-691/2730", "7/6", "-3617/510")]
HALF = Decimal("0.5")


@functools.cache
def ln(x):
    return x.ln()


@functools.cache
def log_gamma(x):
    """Stirling's series from 100 upwards, which leaves an error below 1e-34.

    That error jumps where the count of shifts changes, so the change is kept away from round arguments.
    """
    product = Decimal(1)
    while x < Decimal("100.37"):
        product, x = product * x, x + 1
    series = sum(
        b.numerator / (b.denominator * 2 * k * (2 * k - 1) * x ** (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)
    )
    return (x - HALF) * ln(x) - x + ln(2 * _PI) / 2 + series - ln(product)


def log_beta(a, b):
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


def log_choose(n, k):
    return log_gamma(n + 1) - log_gamma(k + 1) - log_gamma(n - k + 1)


def log_gaussian(y, mean, sd):
    return -(((y - mean) / sd) ** 2) / 2 - ln(sd) - ln(2 * _PI) / 2


def log_student(y, df, loc, scale):
    return -(df + 1) / 2 * ln(1 + ((y - loc) / scale) ** 2 / df) - log_beta(df / 2, HALF) - ln(df) / 2 - ln(scale)


def log_negative_binomial(y, mean, size):
    return size * ln(size / (size + mean)) + y * ln(mean / (size + mean)) - log_beta(size, y + 1) - ln(size + y)


def log_beta_binomial(y, trials, prob, concentration):
    a, b = prob * concentration, (1 - prob) * concentration
    return log_choose(trials, y) + log_beta(a + y, b + trials - y) - log_beta(a, b)


def beta_tails(a, b, odds):
    """Both tails where x / (1 − x) = odds. SciPy is given the smaller of x and 1 − x, whose digits are all there."""
    is_small = odds < 1
    a, b, x = np.where(is_small, a, b), np.where(is_small, b, a), np.where(is_small, odds, 1) / (1 + odds)
    # Its shortcuts for small whole and half shapes lose up to 8 digits, so those are moved by one rounding.
    a, b = (np.where(shape < 100, np.nextafter(shape, np.inf), shape) for shape in (a, b))
    near, far = special.betainc(a, b, x), special.betaincc(a, b, x)
    return np.where(is_small, near, far), np.where(is_small, far, near)


def gamma_tails(shape, x):
    """The beta's limit, since SciPy's `gammainc` is wrong beyond 4.5 standard deviations at large shapes."""
    return beta_tails(shape, 1e40, x / 1e40)


def symmetric_tails(z, tail):
    return np.where(z < 0, tail, 1 - tail), np.where(z < 0, 1 - tail, tail)


def student_tails(y, df, loc, scale):
    return symmetric_tails(y - loc, beta_tails(0.5, df / 2, ((y - loc) / scale) ** 2 / df)[1] / 2)


def binomial_tails(y, trials, prob):
    upper, lower = beta_tails(y + 1, np.maximum(trials - y, 1), prob / (1 - prob))
    return np.where(y >= trials, 1, lower), np.where(y >= trials, 0, upper)


@functools.cache
def _beta_binomial_table(trials, prob, concentration):
    """The first count that matters, and both tails from there, by the ratios of successive masses."""
    a, b = prob * concentration, (1 - prob) * concentration
    sd = np.sqrt(trials * prob * (1 - prob) * (concentration + trials) / (concentration + 1))
    reach = 15 * sd + 100 if min(a, b) > 100 else np.inf
    counts = np.arange(np.floor(max(trials * prob - reach, 0)), min(trials * prob + reach, trials))
    log_ratios = np.log((trials - counts) * (a + counts) / ((counts + 1) * (b + (trials - counts - 1))))
    logs = np.append(0, np.cumsum(log_ratios))
    masses = np.exp(logs - logs.max())
    masses /= masses.sum()
    return counts[0], np.append(0, np.cumsum(masses)), np.append(np.cumsum(masses[::-1])[::-1], 0)


@np.vectorize
def beta_binomial_tails(y, trials, prob, concentration):
    first, lower, upper = _beta_binomial_table(trials, prob, concentration)
    place = int(min(max(y - first + 1, 0), len(lower) - 1))
    return lower[place], upper[place]
