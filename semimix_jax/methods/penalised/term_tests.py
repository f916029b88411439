"""Whether a penalised term is needed, on the host and with no refit.

Near the estimate the likelihood is quadratic. In the directions that make the term's information and its prior
diagonal, the unpenalised estimate then has independent parts, which `variance_components.py` tests. The directions are
the model's own, since a sandwich is too noisy in so many. A sandwich or clusters set only the parts' common variance.
"""

from functools import cached_property
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from semimix_jax.core.cases import Cases
from semimix_jax.core.layout import Layout
from semimix_jax.core.priors import Prior
from semimix_jax.core.ridge import DesignEffect, design_effect_for_a_test
from semimix_jax.core.unknown import Unknown
from semimix_jax.core.working import observed_values
from semimix_jax.data.dataset import Cluster
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.gradients import jacobian_of_entries
from semimix_jax.infer.influences import Solved
from semimix_jax.infer.pipeline import Inference
from semimix_jax.methods.penalised.errors import edf_of_penalised, freedom_within, scales_beside
from semimix_jax.methods.penalised.variance_components import Parts, TermTest, restricted_ratio_test
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.arrow import inverse_of
from semimix_jax.numerics.settings import is_double
from semimix_jax.runtime.executables import compiled_once
from semimix_jax.runtime.search import component_rows, finish_merged
from semimix_jax.solve.groupings import GroupedPredictors
from semimix_jax.solve.likelihood import Likelihood

_MOST_JOINT = 1000  # effects; more are nearly independent, and are taken so
_PLAIN_VARIANCE = 4.0  # of a function that has no penalty, relative to the first bend's: a line is likelier than a bend
_TYPICAL_ODDS = 4.0  # of signal to noise in the first bend, where a test begins to reject
_ROUNDING = 1e-9


def tests_of_terms(estimate: Estimate, kind: str, cluster: Cluster) -> pd.DataFrame:
    """`Summary.terms`. The weights have one smoothness, and so one test."""
    edf, rows = edf_of_penalised(estimate.job.structure, estimate.state), {}
    apart = _with_terms_apart(estimate)
    for term in estimate.job.structure.penalised:
        label = term.keys[-1] if len(term.keys) < 3 else term.name
        rows[label] = (float(edf[term.keys[-1]]), *term_test(apart, term, kind, cluster))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["edf", "statistic", "p_value"])


def _with_terms_apart(estimate: Estimate) -> Estimate:
    """Each test is of one term's spread, so any terms that are correlated are refitted as if they were not."""
    job = estimate.job
    if not (
        entries := {name: own for prior in job.structure.priors for name, own in prior.apart(estimate.state).items()}
    ):
        return estimate
    held = {name: penalty.held() for name, penalty in job.program.problem.penalties.items()}
    job = job.with_program(job.program.with_problem(job.program.problem._replace(penalties=held)))
    return Estimate.of(job, job.run(finish_merged, job.program, estimate.state | entries))


def term_test(estimate: Estimate, term: Unknown, kind: str, cluster: Cluster) -> TermTest:
    """That of a lone curve is against a constant."""
    if term.grouping and not np.any(estimate.state[term.spreads_key]):
        return TermTest(0.0, 1.0)
    codes = estimate.job.unmodelled_clusters(cluster)
    with estimate.inference(kind, False) as inference:
        tested = _Tested(inference, term)
        if not np.isfinite(tested.covariance).all():
            return TermTest(np.nan, np.nan)
        noise, freedom = tested.noise_of_the_errors()
        if codes is not None and term.grouping and (within := tested.noise_within_levels(codes)):
            return restricted_ratio_test(tested.parts, *within)
        if codes is not None and not term.grouping:
            between, freedom = tested.noise_between(codes, estimate.cluster_count(cluster))
            return restricted_ratio_test(tested.parts, noise * between, freedom)
        if freedom == np.inf and scales_beside(estimate.job.structure, term):
            return restricted_ratio_test(*tested.with_unknown_scale())
        return restricted_ratio_test(tested.parts, noise, freedom)


class _Tested:
    """The coefficients of a term that the null sets to 0, for each of its predictors in turn."""

    def __init__(self, inference: Inference, term: Unknown) -> None:
        self._inference, self._term, (self._program, self._state) = inference, term, inference.fit
        self._structure, self._layout = self._program.estimator.structure, Layout.of_state(self._state)
        self._penalty = self._program.problem.penalties[term.name]
        prior = cast(Prior, self._structure.prior_of(term))
        place = prior.terms.index(term)
        self._between, self._precisions = (
            prior.between,
            prior.precision(self._program.problem, self._state)[place, place],
        )
        self._is_tested = self._penalty.is_pinned == 0
        self._is_tested[0] &= term.base is not None
        self._entries = np.atleast_2d(self._layout.positions[term.name])[term.by_component :, self._is_tested].ravel()
        self._is_joint = len(self._entries) <= _MOST_JOINT or not term.grouping

    @cached_property
    def covariance(self) -> np.ndarray:
        """V = (H + S)⁻¹ at the fitted scale; or of very many effects, its diagonal."""
        if not self._inference.options.is_bayesian:
            found = _working_covariance(self._inference.fit, self._term, self._is_joint)
            kept = np.tile(self._is_tested, len(self._between))
            return found[np.ix_(kept, kept)] if self._is_joint else found[kept]
        if not self._is_joint:
            return np.square(self._inference.stderr(jacobian_of_entries(self._entries, self._layout.size))[0])
        scales = [self._layout.positions[u.name].ravel() for u in scales_beside(self._structure, self._term)]
        both = self._inference.covariance(jacobian_of_entries(np.hstack([self._entries, *scales]), self._layout.size))
        count = len(self._entries)
        own, cross, other = both[:count, :count], both[:count, count:], both[count:, count:]
        return own - cross @ np.linalg.lstsq(np.nan_to_num(other), np.nan_to_num(cross.T))[0]

    @cached_property
    def _share(self) -> Float[np.ndarray, "entries entries"]:
        """The penalty's share V S V."""
        precisions = self._precisions[self._is_tested]
        return self.covariance @ np.kron(self._between, np.diag(precisions)) @ self.covariance

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """In independent directions with errors of 1: the penalty's share of each, the estimate, and the directions."""
        values, covariance = np.asarray(self._layout.flatten(self._state))[self._entries], self.covariance
        if not self._is_joint:
            shrinkage = covariance / self._state[self._term.spreads_key] ** 2
            return np.clip(shrinkage, _ROUNDING, 1), values / np.sqrt(covariance), None
        scale = 1 / np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        sizes, axes = np.linalg.eigh(covariance * scale * scale[:, None])
        whitening = (axes / np.sqrt(np.maximum(sizes, _ROUNDING))).T * scale
        shrinkage, turns = np.linalg.eigh(whitening @ self._share @ whitening.T)
        return np.clip(shrinkage, _ROUNDING, 1), turns.T @ whitening @ values, turns.T @ whitening

    @cached_property
    def _prior_variances(self) -> Float[np.ndarray, " coefficients"]:
        """Under the alternative, relative to the first bend's. The fitted smoothness must have no part in them."""
        roughness = self._penalty.roughness.sum(axis=0)
        least = roughness[roughness > 0].min()
        return least / np.where(roughness > 0, roughness, least / _PLAIN_VARIANCE)

    @cached_property
    def _weights(self) -> Float[np.ndarray, " coefficients"]:
        """How much each coefficient's noise matters to the test."""
        odds = _TYPICAL_ODDS * self._prior_variances
        return self._is_tested * odds / (1 + odds)

    @cached_property
    def parts(self) -> Parts:
        """Directions with next to no degree of freedom are left out, since rounding would pass for their estimates."""
        shrinkage, values, directions = self._spectrum
        is_kept = 1 - shrinkage > (1e-6 if is_double() else 1e-3)
        freedom = 1 - shrinkage[is_kept]
        unpenalised = values[is_kept] / np.sqrt(freedom)
        if directions is None:
            return Parts(freedom / shrinkage[is_kept], unpenalised**2)
        spreads = np.diag(np.sqrt(self._prior_variances[self._is_tested]))
        prior_root = np.kron(np.linalg.cholesky(np.linalg.inv(self._between)), spreads)
        signals = np.sqrt(freedom)[:, None] * directions[is_kept] @ prior_root
        turns, sizes, _ = np.linalg.svd(signals, full_matrices=False)
        return Parts(sizes**2, (turns.T @ unpenalised) ** 2)

    def noise_of_the_errors(self) -> tuple[float, float]:
        """A spline's variance by the fit's sandwich over that by V H V, and its degrees of freedom; or else 1."""
        inference = self._inference
        if self._term.grouping or not inference.options.uses_residuals:
            return 1.0, np.inf
        gradient = jacobian_of_entries(self._entries, self._layout.size)
        weights = np.tile(self._weights[self._is_tested], len(self._between)) / np.diag(self.covariance)
        found = inference.sandwich().covariance.variances(gradient) @ weights
        units = inference.case_count * self._rows / self._program.problem.rows.weights.sum()
        left = max(float(units - self._state[self._term.freedom_key][0]), 1)
        return max(found / (np.diag(self.covariance - self._share) @ weights) * units / left, _ROUNDING), left

    def noise_between(self, codes: np.ndarray, count: int) -> tuple[float, float]:
        """A spline's variance between so many clusters over that in the errors, and its degrees of freedom."""
        inference = self._inference
        is_free = (self._penalty.is_pinned == 0) & (self._is_tested.cumsum() <= count // 3)
        noise, freedom = _design_effect(inference.fit, self._term, Cases.of(codes), self._weights, is_free)
        if inference.options.uses_residuals:
            noise /= _design_effect(inference.fit, self._term, inference.options.cases, self._weights, is_free).ratio
        noise *= self._expected_over_observed
        # Fitted effects hide the part of the clusters' shocks that the errors have allowed for already.
        return max(float(noise), 1.0 if self._structure.effects else _ROUNDING), max(float(freedom), 1)

    def noise_within_levels(self, codes: np.ndarray) -> tuple[float, float] | None:
        """The variance between the clusters of one level over the model's, and its degrees of freedom.

        It is the denominator of the nested analysis of variance. There is none if no level has two clusters.
        """
        scores, information, levels = (own[: len(codes)] for own in _about_effects(self._inference.fit, self._term))
        is_used = information > 0
        (owners, _), cells = np.unique([levels[is_used], codes[is_used]], axis=1, return_inverse=True)
        totals, sizes = np.bincount(cells, scores[is_used]), np.bincount(cells, information[is_used])
        if not (freedom := len(owners) - len(np.unique(owners))):
            return None
        shares = sizes / np.bincount(owners, sizes)[owners]
        noise = np.sum((totals - shares * np.bincount(owners, totals)[owners]) ** 2) / (sizes @ (1 - shares))
        noise *= self._expected_over_observed
        return max(noise, 1.0 if len(self._structure.effects) > 1 else _ROUNDING), freedom  # as in `noise_between`

    @property
    def _expected_over_observed(self) -> float:
        """Clusters are held against the first information, and the Bayesian V has the second.

        The two part where the family is wrong, as a robust one often is.
        """
        if self._inference.options.uses_residuals or not self._structure.is_rowwise or self._term.by_component:
            return 1.0
        return float(_ratio_of_informations(self._inference.fit, self._term))

    def with_unknown_scale(self) -> tuple[Parts, float, float]:
        """The analysis of variance: what is left without the term, less its parts, estimates the scale afresh.

        Squares are in units of the fitted variance. The weakest parts join the rest, so that half the rows estimate it.
        """
        (shrinkage, values, _), rows = self._spectrum, self._rows
        spent = float(freedom_within(self._program, self._state, self._structure.base_of(self._term)))
        # REML divides the residuals' squares by what the fit leaves of the rows, and EM by them all.
        residual_squares = rows if self._inference.options.uses_residuals else rows - spent
        squares = residual_squares + values**2 @ (1 + shrinkage)
        freedom = max(rows - spent + np.sum(1 - shrinkage), 2)
        strongest = np.argsort(-self.parts.signals)[: round(freedom) // 2]
        kept, left = Parts(*(own[strongest] for own in self.parts)), freedom - len(strongest)
        # It is near the fitted variance, unless the likelihood is far from quadratic, as beside effects in the scale.
        variance = (squares - kept.squares.sum()) / left
        return kept, variance if variance > 0.1 else 1.0, left

    @cached_property
    def _rows(self) -> float:
        """Those of the term's component."""
        uses = self._structure.base_of(self._term).uses
        if len(self._structure.names) == 1 or not uses:
            return float(self._program.problem.rows.weights.sum())
        return float(_component_rows(self._inference.fit)[uses[0][0]])


@compiled_once
def _working_covariance(fit: Solved, term: Unknown, is_joint: bool) -> Any:
    likelihood = Likelihood(fit.program.evaluate(fit.state))
    predictors, inverse = (
        likelihood.predictors,
        inverse_of(likelihood.information_for_priors(), likelihood.priors.matrix()),
    )
    places = predictors.layout.positions[term.name].ravel()
    if not is_joint:
        return (1 - inverse.freedom[places]) * fit.state[term.spreads_key] ** 2
    return inverse.solve(1.0 * (places[:, None] == jnp.arange(predictors.layout.size)))[:, places]


@compiled_once
def _design_effect(fit: Solved, term: Unknown, clusters: Cases, weights: Any, is_free: Any) -> DesignEffect:
    return design_effect_for_a_test(term, fit.program.evaluate(fit.state), clusters, weights, is_free)


@compiled_once
def _ratio_of_informations(fit: Solved, term: Unknown) -> Scalar:
    evaluation = fit.program.evaluate(fit.state)
    base = evaluation.structure.base_of(term)
    predictors = GroupedPredictors(evaluation.structure, fit.state).ordinary
    own = predictors.unknowns.index(base)
    observed = predictors.derivatives(evaluation).observed[own, own] @ evaluation.frequency
    return observed_values(base, evaluation).information.sum() / observed


@compiled_once
def _about_effects(fit: Solved, effects: Unknown) -> tuple[Any, Any, Any]:
    """Each row's score and information for the effect of its level, and that level."""
    evaluation = fit.program.evaluate(fit.state)
    (multiplier,), levels = evaluation.designs[cast(int, effects.design)], evaluation.groups[cast(int, effects.design)]
    scores, information = observed_values(evaluation.structure.base_of(effects), evaluation)
    return scores[-1] * multiplier, information * multiplier**2, levels


@compiled_once
def _component_rows(fit: Solved) -> Scalar:
    return component_rows(fit.program.evaluate(fit.state))
