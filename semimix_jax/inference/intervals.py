"""Confidence limits that respect a parameter's range."""

from statistics import NormalDist
from typing import Any

import numpy as np

from semimix_jax.inference.asymptotics import BOUNDARY
from semimix_jax.language.domains import Domain
from semimix_jax.language.errors import ModelError
from semimix_jax.language.forms import is_number

_BAND_DRAWS = 5000


def normal_multiplier(level: float) -> float:
    if not is_number(level) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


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


def limits(
    estimate: np.ndarray,
    stderr: np.ndarray,
    multiplier: float,
    domain: Domain,
    rows: Any = None,
    *,
    is_weight: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Wald limits on the link scale, given the effective number of `rows` behind each estimate.

    A weight can sit at zero with a finite error, so its limits are on the natural scale, widened to the score
    interval that fully observed labels would give. That interval also serves any estimate on a boundary.
    """
    reach = multiplier * stderr
    plain = np.maximum(estimate - reach, domain.lower), np.minimum(estimate + reach, domain.upper)
    if domain.link == "identity":
        return plain
    with np.errstate(all="ignore"):
        if domain.link == "log":
            inside = estimate > (0 if domain.open_below else BOUNDARY)
            linked = (estimate * np.exp(-reach / estimate), estimate * np.exp(np.minimum(reach / estimate, 700)))
        else:
            inside = (np.minimum(estimate, 1 - estimate) > BOUNDARY) & (not is_weight)
            factor = np.exp(np.minimum(reach / (estimate * (1 - estimate)), 700))
            linked = (estimate / (estimate + (1 - estimate) * factor), estimate / (estimate + (1 - estimate) / factor))
        if rows is not None:
            pull, is_share = multiplier**2 / rows, domain.link == "logit"
            half = np.sqrt(pull * estimate * (1 - is_share * estimate) + pull**2 / 4)
            score = ((estimate + pull / 2 + sign * half) / (1 + is_share * pull) for sign in (-1, 1))
            plain = (
                np.minimum(plain[0], next(score).clip(0, estimate)),
                np.maximum(plain[1], next(score).clip(estimate, domain.upper)),
            )
    return np.where(inside, linked[0], plain[0]), np.where(inside, linked[1], plain[1])
