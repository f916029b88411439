"""Whether a penalised term is needed, on the host and with no refit.

Near the estimate the likelihood is quadratic. In the directions that make the term's information and its prior
diagonal, the unpenalised estimate then has independent parts, which `variance_components.py` tests.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from semimix_jax.compiler.padding import padded_clusters
from semimix_jax.data.dataset import Cluster
from semimix_jax.inference.engines import Solved
from semimix_jax.inference.estimate import Estimate
from semimix_jax.inference.gradients import Jacobian, jacobian_of_entries
from semimix_jax.inference.penalties import freedom_within, scales_beside
from semimix_jax.inference.pipeline import Inference
from semimix_jax.inference.variance_components import Parts, TermTest, restricted_ratio_test
from semimix_jax.model.clusters import Clusters
from semimix_jax.model.design_effects import design_effect_for_a_test
from semimix_jax.model.penalties import DesignEffect, Penalty
from semimix_jax.model.unknown import Unknown
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.settings import is_double
from semimix_jax.runtime.executables import compiled_once
from semimix_jax.runtime.search import component_rows

_MOST_JOINT = 1000  # effects; more are nearly independent, and are taken so
_PLAIN_VARIANCE = 4.0  # of a function that has no penalty, relative to the first bend's: a line is likelier than a bend
_ROUNDING = 1e-9


class _Spectrum(NamedTuple):
    """A term's fitted coefficients, in directions that are independent and have errors of 1.

    Attributes:
        shrinkage: The penalty's share of each direction's variance. The rest is its degree of freedom.
        directions: As rows; None if they are the coefficients themselves.
    """

    shrinkage: Float[np.ndarray, " directions"]
    values: Float[np.ndarray, " directions"]
    directions: Float[np.ndarray, "directions entries"] | None


def term_test(estimate: Estimate, term: Unknown, kind: str, cluster: Cluster) -> TermTest:
    """That of a lone curve is against a constant. That of a spread is the model's own, whatever the clusters."""
    if term.grouping and not np.any(estimate.state[term.spreads_key]):
        return TermTest(0.0, 1.0)
    is_tested = estimate.program.problem.penalties[term.name].is_pinned == 0
    is_tested[0] &= term.base is not None
    codes = None if term.grouping else estimate.job.clusters_for(cluster)
    with estimate.inference(kind, False) as inference:
        spectrum = _spectrum(inference, term, is_tested, estimate.layout.positions)
        if not np.isfinite(spectrum.values).all():
            return TermTest(np.nan, np.nan)
        parts = _parts(spectrum, _prior_root(estimate, term, is_tested))
        if codes is not None:
            count = estimate.cluster_count(cluster)
            if estimate.job.are_units(codes):  # the errors are theirs already
                return restricted_ratio_test(parts, 1.0, count - 1)
            return restricted_ratio_test(parts, *_noise_of_clusters(inference, term, is_tested, codes, count))
        if scales_beside(estimate.job.structure, term):
            return restricted_ratio_test(*_with_unknown_scale(inference, term, spectrum, parts))
    return restricted_ratio_test(parts, 1.0, np.inf)


def _spectrum(
    inference: Inference, term: Unknown, is_tested: Bool[np.ndarray, " coefficients"], positions: dict[str, np.ndarray]
) -> _Spectrum:
    program, state = inference.fit
    entries = np.atleast_2d(positions[term.name])[term.by_component :, is_tested].ravel()
    values = np.atleast_2d(state[term.name])[term.by_component :, is_tested].ravel()
    size = sum(own.size for own in positions.values())
    if len(entries) > _MOST_JOINT and term.grouping:
        variances = inference.stderr(jacobian_of_entries(entries, size))[0] ** 2
        return _Spectrum(np.asarray(variances / state[term.spreads_key] ** 2), values / np.sqrt(variances), None)
    scales = [positions[unknown.name].ravel() for unknown in scales_beside(program.estimator.structure, term)]
    gradient = _given(inference, entries, np.concatenate([entries[:0], *scales]), size)
    covariance, share = inference.covariance(gradient), np.asarray(gradient(inference.penalty_share(term)))
    if not np.isfinite(covariance).all():
        return _Spectrum(np.zeros(len(values)), np.full(len(values), np.nan), None)
    scale = 1 / np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    sizes, axes = np.linalg.eigh(covariance * scale * scale[:, None])
    whitening = (axes / np.sqrt(np.maximum(sizes, _ROUNDING))).T * scale
    shrinkage, turns = np.linalg.eigh(whitening @ share.T @ share @ whitening.T)
    return _Spectrum(shrinkage, turns.T @ whitening @ values, turns.T @ whitening)


def _given(inference: Inference, entries: Int[np.ndarray, " some"], others: np.ndarray, size: int) -> Jacobian:
    """The gradient of some entries less their regression on others. Its covariance is theirs with those held."""
    both = jacobian_of_entries(np.concatenate([entries, others]), size)
    covariance, count = np.nan_to_num(inference.covariance(both)), len(entries)
    slopes = np.linalg.lstsq(covariance[count:, count:], covariance[count:, :count])[0]
    return Jacobian(np.hstack([np.eye(count), -slopes.T]) @ both.sparse)


def _prior_root(estimate: Estimate, term: Unknown, is_tested: Bool[np.ndarray, " coefficients"]) -> np.ndarray | None:
    """A root of the covariance that the alternative gives a spline. Its fitted smoothness must have no part in that."""
    if term.grouping and is_tested.sum() * len(term.link.penalty_between_predictors(term)) > _MOST_JOINT:
        return None
    variances = _prior_variances(estimate.program.problem.penalties[term.name])[is_tested]
    between = np.linalg.cholesky(np.linalg.inv(term.link.penalty_between_predictors(term)))
    return np.kron(between, np.diag(np.sqrt(variances)))


def _prior_variances(penalty: Penalty) -> Float[np.ndarray, " coefficients"]:
    """Relative to that of the first bend."""
    roughness = penalty.roughness.sum(axis=0)
    least = roughness[roughness > 0].min()
    return least / np.where(roughness > 0, roughness, least / _PLAIN_VARIANCE)


def _parts(spectrum: _Spectrum, prior_root: np.ndarray | None) -> Parts:
    """Directions with next to no degree of freedom are left out, since rounding would pass for their estimates."""
    freedom = 1 - np.clip(spectrum.shrinkage, _ROUNDING, 1)
    is_kept = freedom > (1e-6 if is_double() else 1e-3)
    freedom, unpenalised = freedom[is_kept], spectrum.values[is_kept] / np.sqrt(freedom[is_kept])
    if prior_root is None or spectrum.directions is None:
        return Parts(freedom / (1 - freedom), unpenalised**2)
    turns, sizes, _ = np.linalg.svd(
        np.sqrt(freedom)[:, None] * spectrum.directions[is_kept] @ prior_root, full_matrices=False
    )
    return Parts(sizes**2, (turns.T @ unpenalised) ** 2)


def _with_unknown_scale(
    inference: Inference, term: Unknown, spectrum: _Spectrum, parts: Parts
) -> tuple[Parts, float, float]:
    """The analysis of variance: what is left without the term, less its parts, estimates the scale afresh.

    Squares are in units of the fitted variance. The weakest parts join the rest, so that half of the rows estimate it.
    """
    program, state = inference.fit
    structure = program.estimator.structure
    base, rows = structure.base_of(term), float(program.problem.rows.weights.sum())
    if len(structure.names) > 1:
        rows = float(_component_rows(inference.fit)[base.uses[0][0]])
    spent, shrinkage = float(freedom_within(program, state, base)), np.clip(spectrum.shrinkage, 0, 1)
    # REML divides the residuals' squares by what the fit leaves of the rows, and EM by them all.
    residual_squares = rows if inference.options.uses_residuals else rows - spent
    squares = residual_squares + spectrum.values**2 @ (1 + shrinkage)
    freedom = max(rows - spent + np.sum(1 - shrinkage), 2)
    strongest = np.argsort(-parts.signals)[: round(freedom) // 2]
    kept, left = Parts(parts.signals[strongest], parts.squares[strongest]), freedom - len(strongest)
    return kept, max(squares - kept.squares.sum(), _ROUNDING) / left, left


def _noise_of_clusters(
    inference: Inference, term: Unknown, is_tested: np.ndarray, codes: np.ndarray, count: int
) -> tuple[float, float]:
    """The variance of a spline between some clusters over that in errors that ignore them, and its degrees of freedom.

    Its smoothest functions weigh the most, as they do in the test. They take up at most a third of the clusters.
    """
    program = inference.fit.program
    penalty = program.problem.penalties[term.name]
    variances = _prior_variances(penalty)
    settings = (
        is_tested * variances / (variances + 1 / 4),
        (penalty.is_pinned == 0) & (is_tested.cumsum() <= count // 3),
    )
    noise, freedom = _design_effect(inference.fit, term, padded_clusters(codes), *settings)
    if inference.options.uses_residuals:
        units = inference.options.clusters or padded_clusters(np.arange(len(codes)))
        noise /= _design_effect(inference.fit, term, units, *settings).ratio
    # Fitted effects hide the part of the clusters' shocks that those errors have allowed for already.
    return max(float(noise), 1.0 if program.estimator.structure.effects else _ROUNDING), max(float(freedom), 1)


@compiled_once
def _design_effect(fit: Solved, term: Unknown, clusters: Clusters, weights: Any, is_free: Any) -> DesignEffect:
    return design_effect_for_a_test(term, fit.program.evaluate(fit.state), clusters, weights, is_free)


@compiled_once
def _component_rows(fit: Solved) -> Scalar:
    return component_rows(fit.program.evaluate(fit.state))
