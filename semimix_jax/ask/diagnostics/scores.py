"""From the scores of some cases to a p-value. Under a right model each score has mean 0 and variance 1.

A p-value here is an upper bound. It allows each mean score to be off by a little, so that a fit is not blamed for
what estimating it does to its own residuals, nor for a misfit that only a vast sample could show.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from semimix_jax.ask.diagnostics.residuals import Residuals

NEGLIGIBLE = 0.01  # a mean score; as a correlation, it would explain one part in 10,000


def allowance(cases: Residuals, freedom: float = 0.0) -> float:
    """On the scale of z. A fit follows its own rows, and each degree of freedom can move a total score by about 1."""
    return NEGLIGIBLE * cases.count**0.5 + freedom / cases.count**0.5


def polynomials(places: Float[np.ndarray, " bins"], counts: Float[np.ndarray, " bins"], degree: int) -> np.ndarray:
    """Terms by bins: those of degree 1 and up, at places from 0 to 1, made orthonormal over the counts."""
    degree, root = min(degree, int(np.count_nonzero(counts)) - 1), np.sqrt(counts / counts.sum())[:, None]
    legendre = np.polynomial.legendre.legvander(2 * places - 1, degree)
    triangle = np.linalg.qr(legendre * root, mode="r")
    return (np.linalg.solve(triangle.T, legendre.T) * np.sign(np.diag(triangle))[:, None])[1:]


def deflated_for_clusters(
    cases: Residuals,
    z: np.ndarray | float,
    scores: np.ndarray | float,
    bins: Int[np.ndarray, " cases"] | None = None,
    terms: Float[np.ndarray, "terms bins"] | None = None,
) -> np.ndarray:
    """Each z, less as far as its total varies more between clusters than between as many single cases.

    A total is that of the `scores` times one of the `terms`; with no terms, over one of the `bins`; or else over all.
    """
    from scipy.sparse import coo_array
    from scipy.special import ndtri, stdtr

    z = np.atleast_1d(z)
    if cases.clusters is None:
        return z
    bins = np.zeros(len(cases.rows), int) if bins is None else bins
    shape = cases.clusters.max() + 1, len(z) if terms is None else terms.shape[1]
    totals = coo_array((cases.weights * scores, (cases.clusters, bins)), shape).tocsr()
    squares = np.bincount(bins, cases.weights * scores**2, shape[1])
    if terms is not None:
        totals, squares = totals @ terms.T, terms**2 @ squares
    shares = np.bincount(cases.clusters, cases.weights) / cases.count
    whole, ones = totals.sum(axis=0), np.ones(shape[0])
    between = ones @ totals**2 - 2 * whole * (shares @ totals) + whole**2 * (shares @ shares)
    inflation = between / (1 - shares @ shares) / np.maximum(squares, 1e-300)
    return -np.sign(z) * ndtri(stdtr(shape[0] - 1, -np.abs(z) / np.sqrt(np.maximum(inflation, 1))))


def p_value(z: np.ndarray | float, allowed: float, firsts: Sequence[int] = ()) -> float:
    """By chi-squared on independent z's. With `firsts`, the least for so many of them, by Bonferroni's rule."""
    from scipy.special import chdtrc

    z = np.atleast_1d(z)
    counts = {min(count, len(z)) for count in firsts or [len(z)]}
    each = [chdtrc(count, max(np.linalg.norm(z[:count]) - allowed, 0) ** 2) for count in counts]
    return float(min(len(each) * min(each), 1))


def z_of_count(observed: float, expected: float, variance: float) -> float:
    """For a count of independent events, from the nearer tail of the binomial with that mean and variance."""
    from scipy.special import betainc, ndtri

    expected = max(expected, 1e-300)
    chance = np.clip(1 - variance / expected, 1e-9, 1 - 1e-9)
    trials = expected / chance
    if observed > expected:
        return -min(float(ndtri(betainc(observed, max(trials - observed + 1, 1e-300), chance))), 0)
    return min(float(ndtri(betainc(max(trials - observed, 1e-300), observed + 1, 1 - chance))), 0)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjusted for their number, whatever their dependence (Holm, 1979)."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
