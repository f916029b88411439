"""Confidence limits that respect a parameter's range."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError
from semimix_jax.inference.asymptotics import BOUNDARY
from semimix_jax.language.forms import is_number
from semimix_jax.numerics.safe import namespace

_BAND_DRAWS = 5000  # a 95% quantile of so many is good to 1%
_FRAGILE_RATIO = 5.0  # sound fits in the coverage study stay far below this
_MOST_INFLATION = 2.0  # in large samples, extrapolating a curve multiplies its error by about 1.4
_LEAST_MARGIN = 0.01  # of an interval's width


def normal_multiplier(level: float) -> float:
    if not is_number(level) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


class Errors(NamedTuple):
    """Standard errors, and what limits are made from: (estimate − bias − truth) / spread is taken as Student's t."""

    stderr: np.ndarray
    spread: np.ndarray
    bias: np.ndarray
    freedom: np.ndarray

    @classmethod
    def normal(cls, stderr: Any, freedom: Any = np.inf) -> "Errors":
        xp = namespace(stderr)
        return cls(stderr, stderr, xp.zeros_like(stderr), xp.full_like(stderr, freedom))

    def tempered(self, plain: "Errors") -> "Errors":
        """Errors of an extrapolated fit, held near the fit's own: its narrower windows can rest on a row or two."""
        xp = namespace(self.spread)
        spread = xp.minimum(self.spread, _MOST_INFLATION * xp.where(plain.spread > 0, plain.spread, np.inf))
        return self._replace(spread=spread, freedom=xp.maximum(self.freedom, plain.freedom))

    def is_fragile(self, estimate: np.ndarray) -> np.ndarray:
        """Where the jackknife dwarfs the sandwich. Then the estimate rests on one case, and neither is right."""
        return self.spread > _FRAGILE_RATIO * self.stderr + 1e-6 * np.abs(estimate)

    def p_values(self, estimate: np.ndarray) -> np.ndarray:
        """Two-sided, against zero."""
        from scipy.special import stdtr

        with np.errstate(all="ignore"):
            shift = np.clip(self.bias, -self.spread, self.spread)
            return 2 * stdtr(self.freedom, -np.abs(np.nan_to_num((estimate - shift) / self.spread, nan=np.nan)))

    def margins(self, multiplier: float) -> tuple[np.ndarray, np.ndarray]:
        """How far the limits lie below and above the estimate, at the level of a normal `multiplier`."""
        from scipy.special import ndtr, stdtrit

        reach = self.spread * np.where(np.isfinite(self.freedom), -stdtrit(self.freedom, ndtr(-multiplier)), multiplier)
        shift = np.clip(self.bias, -reach / 2, reach / 2)  # the estimate stays well inside
        return reach + shift, reach - shift


def standard_errors(jacobian: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", jacobian @ covariance, jacobian), 0))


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
    errors: Errors,
    multiplier: float,
    domain: Domain,
    rows: Any,
    *,
    is_weight: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Wald limits on the link scale, given the effective number of `rows` behind each estimate.

    A weight can sit at zero with a finite error, so it gets score limits, as does any estimate on a boundary.
    """
    below, above = errors.margins(multiplier)
    if domain.link == "identity":
        return np.maximum(estimate - below, domain.lower), np.minimum(estimate + above, domain.upper)
    with np.errstate(all="ignore"):
        if domain.link == "log":
            inside = estimate > (0 if domain.open_below else BOUNDARY)
            linked = (estimate * np.exp(-below / estimate), estimate * np.exp(np.minimum(above / estimate, 700)))
        else:
            inside = (np.minimum(estimate, 1 - estimate) > BOUNDARY) & (not is_weight)
            down, up = (np.exp(np.minimum(margin / (estimate * (1 - estimate)), 700)) for margin in (below, above))
            linked = (estimate / (estimate + (1 - estimate) * down), estimate / (estimate + (1 - estimate) / up))
        score = _score_limits(estimate, errors.spread, below, above, multiplier, domain, rows)
    lower, upper, unknown = (
        np.where(inside, linked[0], score[0]),
        np.where(inside, linked[1], score[1]),
        np.isinf(below),
    )
    return np.where(unknown, domain.lower, lower), np.where(unknown, domain.upper, upper)


def shifted(estimate: np.ndarray, shift: np.ndarray, domain: Domain) -> np.ndarray:
    """The estimate plus a shift. One that goes over half the way to the end of the range fades out before it."""
    room = np.where(shift < 0, estimate - domain.lower, domain.upper - estimate)
    with np.errstate(all="ignore"):
        faded = room * (1 - 0.5 * np.exp(1 - 2 * np.abs(shift) / room))
    return estimate + np.sign(shift) * np.where(np.abs(shift) > room / 2, faded, np.abs(shift))


def spread_limits(
    value: np.ndarray, centre: np.ndarray, errors: Errors, multiplier: float, ends: tuple[Any, Any], domain: Domain
) -> tuple[np.ndarray, np.ndarray]:
    """Limits on the log scale give way to plain ones as far as a spread was corrected downwards.

    What a steep mean adds to a spread is subtracted, and so is its error; that is no multiple of what remains.
    """
    below, above = errors.margins(multiplier)
    with np.errstate(all="ignore"):
        moved = np.nan_to_num((value - centre) / errors.spread)
        lower, upper = ends[0], np.minimum(ends[1], value * np.exp(np.minimum(above / value, 700)))
        lower = lower + np.clip(moved, 0, 1) * (shifted(centre, -below, domain) - lower)
        # The plain upper limit is the tighter one, so it waits for a correction that noise cannot explain.
        upper = upper + np.clip(moved - 1, 0, 1) * (centre + above - upper)
    return np.where(moved > 0, lower, ends[0]), np.where(moved > 0, upper, ends[1])


def holding(
    estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray, domain: Domain
) -> tuple[np.ndarray, np.ndarray]:
    """Limits that are centred elsewhere, stretched if need be to hold the estimate just inside."""
    with np.errstate(invalid="ignore"):
        margin = _LEAST_MARGIN * np.nan_to_num(upper - lower, posinf=0)
    below, above = (shifted(estimate, sign * margin, domain) for sign in (-1, 1))
    return np.where(lower >= estimate, below, lower), np.where(upper <= estimate, above, upper)


def _score_limits(
    estimate: np.ndarray,
    spread: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    multiplier: float,
    domain: Domain,
    rows: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's limits, or their Poisson analogue, with the variance that hidden labels add taken as constant."""
    centre = np.clip(estimate + (above - below) / 2, domain.lower, domain.upper)
    pull, is_share = multiplier**2 / rows, domain.link == "logit"
    per_row, stretch = centre * (1 - is_share * centre), 1 + is_share * pull
    hidden = np.fmax(1 - per_row / rows / spread**2, 0) * ((below + above) / 2) ** 2
    half = np.sqrt(pull * per_row + pull**2 / 4 + stretch * hidden)
    lower, upper = ((centre + pull / 2 + sign * half) / stretch for sign in (-1, 1))
    return lower.clip(domain.lower, estimate), upper.clip(estimate, domain.upper)
