"""Whether a penalised term is needed, by a restricted likelihood ratio on the host.

Near the estimate the likelihood is quadratic. In the directions that make the term's information and its penalty
diagonal, plain REML can then be maximised over the penalty's overall strength with no refit. With k unpenalised
functions the ratio is referred to an even mixture of chi-squared on k and k + 1 (Stram & Lee, 1994).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from semimix_jax.data.dataset import Cluster
from semimix_jax.inference.estimate import Estimate
from semimix_jax.inference.gradients import jacobian_of_entries
from semimix_jax.model.unknown import Unknown

_MOST_JOINT = 1000  # effects; more are nearly independent, and are taken so
_STRENGTHS = np.geomspace(1, 1e6, 121)  # relative to the fitted penalty's, which the prior keeps lighter than REML's
_ROUNDING = 1e-9


class TermTest(NamedTuple):
    """Twice the gain in the restricted log-likelihood over the model without the term, and its p-value."""

    statistic: float
    p_value: float


def term_test(estimate: Estimate, term: Unknown, kind: str, cluster: Cluster) -> TermTest:
    """That of a lone curve is against a constant. That of a spread is the model's own, whatever the clusters."""
    from scipy.special import chdtrc

    penalty, state = estimate.program.problem.penalties[term.name], estimate.state
    is_tested = penalty.is_pinned == 0
    is_tested[0] &= term.base is not None
    entries = np.atleast_2d(estimate.layout.positions[term.name])[term.by_component :, is_tested].ravel()
    plain = len(entries) - np.sum(penalty.is_penalised) * len(penalty.centre)
    if not plain and not np.any(state[term.spreads_key]):
        return TermTest(0.0, 1.0)
    gradient = jacobian_of_entries(entries, estimate.layout.size)
    values = np.asarray(estimate.layout.flatten(state))[entries]
    with estimate.inference(kind, False if term.grouping else cluster) as inference:
        if len(entries) > _MOST_JOINT and term.grouping:
            variances = inference.stderr(gradient)[0] ** 2
            shrinkage, whitened = np.asarray(variances / state[term.spreads_key] ** 2), values / np.sqrt(variances)
        else:
            share = np.asarray(gradient(inference.sandwich().penalty_share(term)))
            shrinkage, whitened = _spectrum(inference.covariance(gradient), share.T @ share, values)
    statistic = _greatest_ratio(np.clip(shrinkage, 0, 1), whitened, plain)
    beyond = [chdtrc(count, statistic) if count else float(statistic <= 0) for count in (plain, plain + 1)]
    return TermTest(statistic, float(np.mean(beyond)) if statistic != 0 else 1.0)


def _spectrum(
    covariance: Float[np.ndarray, "entries entries"], share: Float[np.ndarray, "entries entries"], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In rising order, the penalty's share of each direction's variance; and the estimate there, in its errors."""
    if not np.isfinite(covariance).all():
        return np.zeros(len(values)), np.full(len(values), np.nan)
    scale = 1 / np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    sizes, axes = np.linalg.eigh(covariance * scale * scale[:, None])
    whitening = (axes / np.sqrt(np.maximum(sizes, _ROUNDING))).T * scale
    shrinkage, directions = np.linalg.eigh(whitening @ share @ whitening.T)
    return shrinkage, directions.T @ whitening @ values


def _greatest_ratio(shrinkage: np.ndarray, whitened: np.ndarray, plain: int) -> float:
    """The first `plain` directions have no penalty."""
    squares, held = whitened[plain:] ** 2, np.maximum(shrinkage[plain:], 1e-300)
    gains = [np.sum(squares / (total := 1 - held + c * held) + np.log(c * held / total)) for c in _STRENGTHS]
    return float(np.sum(whitened[:plain] ** 2) + max(*gains, 0))
