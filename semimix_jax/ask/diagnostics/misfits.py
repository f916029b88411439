"""The tests of `Fit.check`. Each gives the size of one kind of misfit, a p-value, and what to try."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from semimix_jax.ask.diagnostics import advice
from semimix_jax.ask.diagnostics.residuals import Covariate, Neighbours, Residuals
from semimix_jax.ask.diagnostics.scores import allowance, deflated_for_clusters, p_value, polynomials, z_of_count
from semimix_jax.methods.penalised.checks import outlasts_any_curve

LEVEL = 0.05
OUTLYING = 3.0
_CLIP = 4.0  # for the other tests, which one outlier must not decide; a right model has 1 residual in 16,000 beyond
_UNIFORM_BINS = 128
_DEGREES = (2, 4, 8)  # of the polynomials tried; the low ones find a smooth misfit sooner
_FEWEST_PAIRS = 10
_LEAST_EXPECTED = 5.0  # the usual rule for a cell of Pearson's test


class Misfit(NamedTuple):
    """One line of the report. The `finding` says the size in words."""

    test: str
    size: float
    p_value: float
    finding: str
    advice: str


def misfits(cases: Residuals, covariates: Sequence[Covariate], freedom: float) -> list[Misfit]:
    """All that apply, given the fit's degrees of freedom. Dependence sets off the others, so its advice comes first."""
    clipped = np.clip(cases.residuals, -_CLIP, _CLIP)
    found = list(_of_independent_cases(cases, covariates, clipped, allowance(cases, freedom)))
    ways = [own for own in cases.neighbours() if own.pairs.shape[1] >= _FEWEST_PAIRS]
    if not ways:
        return found
    each = [(_serial_dependence(cases, clipped, own, freedom), own) for own in ways]
    serial, neighbours = min(each, key=lambda tested: (tested[0].p_value, -abs(tested[0].size)))
    serial = serial._replace(p_value=min(len(ways) * serial.p_value, 1))
    is_found = serial.p_value * (len(found) + 1) < LEVEL and neighbours.units is None
    if is_found and outlasts_any_curve(clipped, neighbours.pairs):
        first = advice.after_dependence(cases, neighbours)
        found = [misfit._replace(advice=f"{first} {misfit.advice}") for misfit in found]
    return [*found, serial]


def _of_independent_cases(
    cases: Residuals, covariates: Sequence[Covariate], clipped: np.ndarray, allowed: float
) -> Iterator[Misfit]:
    structure = cases.estimate.job.structure
    yield _uniformity(cases, allowed)
    yield _dispersion(cases, clipped, allowed)
    if structure.is_discrete or structure.atom is not None:
        yield _zeros(cases, allowed)
        yield from _small_counts(cases, allowed)
    yield _outliers(cases, allowed)
    width = np.sqrt(5) * (6 * cases.levels * (cases.levels - 1) + 1)  # bounded, unlike a square, so few cases will do
    for covariate in covariates:
        yield from _patterns(cases, covariate, clipped, width)


def _uniformity(cases: Residuals, allowed: float) -> Misfit:
    """Neyman's smooth test. Kolmogorov's distance is its size, but as a test that loses most of its power to a fit."""
    bins = np.minimum(cases.levels * _UNIFORM_BINS, _UNIFORM_BINS - 1).astype(int)
    counts, ends = np.bincount(bins, cases.weights, _UNIFORM_BINS), np.arange(1, _UNIFORM_BINS + 1) / _UNIFORM_BINS
    terms = polynomials(ends - 0.5 / _UNIFORM_BINS, np.ones(_UNIFORM_BINS), max(_DEGREES))
    z = deflated_for_clusters(cases, terms @ counts / cases.count**0.5, 1.0, bins, terms)
    distance = np.abs(np.cumsum(counts) / cases.count - ends).max()
    finding = f"the residuals' distribution function is off by up to {distance:.3f}"
    return Misfit("uniformity", distance, p_value(z, allowed, _DEGREES[1:]), finding, advice.for_shape(cases))


def _dispersion(cases: Residuals, clipped: np.ndarray, allowed: float) -> Misfit:
    ratio, spread = cases.weights @ clipped**2 / cases.count, 2 / (9 * cases.count)
    z = (np.cbrt(ratio) - 1 + spread) / np.sqrt(spread)  # Wilson and Hilferty's, for a chi-squared
    z = deflated_for_clusters(cases, z, clipped**2 - ratio)
    finding = f"the residuals have {ratio:.2f} times the variance that they should"
    return Misfit("dispersion", ratio, p_value(z, allowed), finding, advice.for_dispersion(cases, ratio > 1))


def _zeros(cases: Residuals, allowed: float) -> Misfit:
    chances, is_zero = cases.masses[0], cases.y == 0
    observed, expected = cases.weights @ is_zero, cases.weights @ chances
    z = z_of_count(observed, expected, cases.weights @ (chances * (1 - chances)))
    p = p_value(deflated_for_clusters(cases, z, is_zero - chances), allowed)
    ratio = observed / max(expected, 1e-300) if observed or expected else 1.0
    finding = f"{observed:,.0f} zeros, where {expected:,.1f} are expected"
    return Misfit("zeros", ratio, p, finding, advice.for_zeros(cases, observed > expected))


def _small_counts(cases: Residuals, allowed: float) -> Iterator[Misfit]:
    """Pearson's test of the rootogram. Where rows differ, their residuals blur a misfit at single counts."""
    expected = cases.masses @ cases.weights
    counts = 1 + np.flatnonzero(expected[1:] >= _LEAST_EXPECTED)
    if len(counts) < 2:  # then it would repeat the test of zeros, or have nothing to test
        return
    observed, expected = np.array([cases.weights @ (cases.y == count) for count in counts]), expected[counts]
    z = (observed - expected) / np.sqrt(expected)
    worst = np.argmax(np.abs(z))
    z = np.hstack([deflated_for_clusters(cases, own, (cases.y == k) - cases.masses[k]) for k, own in zip(counts, z)])
    finding = f"{observed[worst]:,.0f} responses of {counts[worst]}, where {expected[worst]:,.1f} are expected"
    yield Misfit(
        "small counts", observed[worst] / expected[worst], p_value(z, allowed), finding, advice.for_shape(cases)
    )


def _outliers(cases: Residuals, allowed: float) -> Misfit:
    """Too many of them, or one that is too far."""
    from scipy.special import ndtr

    sizes, chance = np.abs(cases.residuals), 2 * ndtr(-OUTLYING)
    observed, expected = cases.weights @ (sizes > OUTLYING), chance * cases.count
    z = deflated_for_clusters(
        cases, z_of_count(observed, expected, expected * (1 - chance)), (sizes > OUTLYING) - chance
    )
    furthest = np.argmax(sizes)
    of_count, of_furthest = ndtr(allowed - z.item()), 2 * ndtr(-sizes[furthest]) * cases.count
    finding = (
        f"{observed:,.0f} beyond ±{OUTLYING:g}, where {expected:,.1f} are expected; "
        f"the furthest is {cases.residuals[furthest]:.1f}, in row {cases.rows[furthest]}"
    )
    either = min(2 * of_count, 2 * of_furthest, 1)
    return Misfit("outliers", observed / expected, either, finding, advice.for_outliers(cases))


def _patterns(cases: Residuals, covariate: Covariate, clipped: np.ndarray, width: np.ndarray) -> Iterator[Misfit]:
    """Whether the residuals' mean changes along a covariate, and whether their spread does."""
    bins, weights = covariate.bins(), cases.weights * ~np.isnan(covariate.values)
    counts = np.bincount(bins, weights)
    if np.count_nonzero(counts) < 2:
        return
    total, terms = counts.sum(), None
    if not covariate.has_levels:
        terms = polynomials((np.cumsum(counts) - counts / 2) / total, counts, max(_DEGREES))
    for name, what, scores in (("pattern", "mean", clipped), ("spread", "spread", width)):
        centred = scores - weights @ scores / total
        # Residuals that are too wide everywhere are another test's finding.
        centred = centred / max(np.sqrt(weights @ centred**2 / total), 1) * (weights > 0)
        totals = np.bincount(bins, weights * centred)
        z = totals / np.sqrt(np.maximum(counts, 1e-300)) if terms is None else terms @ totals / total**0.5
        size = np.sqrt(max(z @ z - np.count_nonzero(z), 0) / total)  # less what chance alone gives
        z = deflated_for_clusters(cases, z, centred, bins, terms)
        p = p_value(z[counts > 0], allowance(cases)) if terms is None else p_value(z, allowance(cases), _DEGREES)
        finding = f"the residuals' {what} has a correlation of {size:.2f} with {advice.along(covariate)}"
        remedy = advice.for_pattern(cases, covariate, of_spread=name == "spread")
        yield Misfit(f"{name} along {covariate.label}", size, p, finding, remedy)


def _serial_dependence(cases: Residuals, clipped: np.ndarray, neighbours: Neighbours, freedom: float) -> Misfit:
    centred, pairs, units = clipped - cases.weights @ clipped / cases.count, neighbours.pairs, neighbours.units
    if units is not None:
        centred = np.bincount(units, centred) / np.sqrt(np.bincount(units))
    earlier, later = centred[pairs]
    correlation = earlier @ later / max(np.sqrt((earlier @ earlier) * (later @ later)), 1e-300)
    finding = f"the residuals of {neighbours.description} have a correlation of {correlation:.2f}"
    z, allowed = correlation * len(earlier) ** 0.5, allowance(cases, freedom)
    if correlation < 0:  # as it is within every group that has a level of its own: −1 for pairs
        allowed = max(allowed, len(earlier) ** 0.5 * freedom / max(len(centred) - freedom, 1))
    if cases.clusters is not None:  # in a panel the same two clusters are neighbours again and again
        meetings = np.unique(np.sort(cases.clusters[pairs], axis=0), axis=1, return_inverse=True)[1].ravel()
        totals = np.bincount(meetings, earlier * later)
        z = min(abs(z), abs(totals.sum()) / max(np.linalg.norm(totals), 1e-300))
    return Misfit(
        "serial dependence", correlation, p_value(z, allowed), finding, advice.for_dependence(cases, neighbours)
    )
