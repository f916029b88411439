"""The restricted likelihood ratio test that a variance component is 0, with its distribution in small samples.

Independent parts zⱼ have the variances σ²(1 + λμⱼ), and s² estimates σ² with ν degrees of freedom. With
fⱼ = λμⱼ / (1 + λμⱼ), the statistic is the greatest Σ fⱼzⱼ² / s² + Σ log(1 − fⱼ) over λ (Crainiceanu & Ruppert, 2004).

Given the parts' shares of Σ zⱼ², it rises with F = Σ zⱼ² / (J s²), which is independent of those shares. So the p-value
is an average of tails of F over drawn shares. With equal μⱼ, as for balanced groups, it is exactly the F test's.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_STRENGTHS = np.geomspace(1e-3, 1e7, 101)  # λ times the greatest μ
_DRAWS_AT_EACH = 40  # p-values are then good to about a twentieth of their size, however small
_BIN = 0.2  # of log μ; parts so alike are pooled, which bounds the work for very many
_WEAKEST = 1e-7  # of the greatest μ


class Parts(NamedTuple):
    """Each one's μ, up to a common factor, and its z²."""

    signals: Float[np.ndarray, " parts"]
    squares: Float[np.ndarray, " parts"]


class TermTest(NamedTuple):
    """Twice the gain in the restricted log-likelihood over the model without the term, and its p-value."""

    statistic: float
    p_value: float


def restricted_ratio_test(parts: Parts, variance: float, freedom: float) -> TermTest:
    """`variance` is s², and `freedom` is ν, which is infinite if the variance is known."""
    if not len(parts.signals):
        return TermTest(0.0, 1.0)
    signals = parts.signals / parts.signals.max()
    is_kept = signals > _WEAKEST
    bins, places, counts = np.unique(np.round(np.log(signals[is_kept]) / _BIN), return_inverse=True, return_counts=True)
    odds = _STRENGTHS[:, None] * np.exp(_BIN * bins)
    gains = odds / (1 + odds) @ np.bincount(places, parts.squares[is_kept]) / variance - np.log1p(odds) @ counts
    if (statistic := float(gains.max())) <= 0:
        return TermTest(0.0, 1.0)
    return TermTest(statistic, _chance_beyond(statistic, odds, counts, freedom))


def _chance_beyond(
    statistic: float, odds: Float[np.ndarray, "strengths bins"], counts: np.ndarray, freedom: float
) -> float:
    """By importance sampling: the shares are drawn under every λ in turn, so that they reach the far tail."""
    from scipy.special import chdtrc, fdtrc, logsumexp

    count, costs = counts.sum(), np.log1p(odds) @ counts
    squares = np.random.default_rng(0).chisquare(counts, (_DRAWS_AT_EACH, *odds.shape)) * (1 + odds)
    shares = (squares / squares.sum(axis=-1, keepdims=True)).reshape(-1, len(counts))
    # The density of the shares under each λ, over that under the null, is the angular Gaussian's.
    log_ratios = logsumexp(-costs / 2 - count / 2 * np.log(shares @ (1 / (1 + odds)).T), axis=1)
    weights = np.exp(log_ratios.min() - log_ratios)
    least_total = np.min((statistic + costs) / (shares @ (odds / (1 + odds)).T), axis=1)
    tails = fdtrc(count, freedom, least_total / count) if np.isfinite(freedom) else chdtrc(count, least_total)
    return float(weights @ tails / weights.sum())
