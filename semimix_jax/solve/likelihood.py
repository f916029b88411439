"""The log-likelihood to second order in the global unknowns. Every information matrix is formed here."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, PyTree

from semimix_jax.core.coordinates import LINK_REACH, LinkCoordinates
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.family import has_a_corner
from semimix_jax.core.observations import by_observation
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown, per_unit_of_link
from semimix_jax.core.working import observed_values
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.arrow import Arrow, Inverse
from semimix_jax.numerics.blocks import total_in_blocks
from semimix_jax.solve.groupings import GroupedPredictors
from semimix_jax.solve.louis import shared_derivatives
from semimix_jax.solve.maximise import has_closed_form
from semimix_jax.solve.newton import least_curvature
from semimix_jax.solve.predictors import embedded
from semimix_jax.solve.priors import Priors
from semimix_jax.solve.sweeps import Sweep

LEAST_INFORMATION = 1e-15  # for each case; it keeps a coordinate that no row informs from dividing by 0


def is_smooth(structure: Structure) -> bool:
    """Whether the likelihood alone has the information: there is no kernel, unknown density or corner.

    Labels that rows share would join the levels of a grouping, whose information is held level by level.
    """
    joins_levels = bool(structure.effects) and not structure.is_rowwise
    return structure.is_parametric and not joins_levels and not any(map(has_a_corner, structure.families))


def suits_newton(structure: Structure) -> bool:
    """Whether the likelihood is smooth, and EM has nothing better to offer.

    EM's closed forms are cheaper. So are its steps for groups and chains, and where predictors separate their labels it
    more often ends at the best of their optima. Those need Newton's method only for the REML of a prior.
    """
    if not is_smooth(structure) or Sweep(structure, structure.formulas).is_pooled:
        return False
    return bool(structure.priors) or (structure.is_rowwise and not has_closed_form(structure, structure.unknowns))


class Expansion(NamedTuple):
    """The negative log-likelihood, with its slope and its curvature."""

    loss: Float[Array, ""]
    slope: Float[Array, " coordinates"]
    information: Arrow


class _Scaling(NamedTuple):
    """Two parameters of a component, of which the second may scale the information about the first."""

    component: int
    informed: str
    scale: str
    predictors: tuple[int, int]


class Likelihood:
    """That of some observations near their state, in the coordinates of `GroupedPredictors`. Any curves are held.

    Attributes:
        x: The state in those coordinates.
        cases: The total of the case weights.
    """

    def __init__(self, evaluation: Evaluation) -> None:
        structure, state = evaluation.structure, evaluation.state
        self._evaluation, self._structure = evaluation, structure
        self.predictors = GroupedPredictors(structure, state)
        self.priors = Priors(structure, self.predictors, evaluation.problem, state)
        self.coordinates = LinkCoordinates(self.predictors.formulas, state, evaluation.problem.floor)
        self.x = self.coordinates.vector
        self.is_linked = self.of_formulas(lambda term: structure.base_of(term).domain.link != "identity")
        reach = np.where(self.is_linked, LINK_REACH, np.inf)
        self.bounds = self.coordinates.bounds._replace(reach=reach, rivals=self.coordinates.rivals)
        total = stop_gradient(evaluation.frequency.sum())
        self.cases = jnp.where(total > 0, total, 1)

    def of_formulas(self, test: Callable[[Unknown], bool]) -> Bool[np.ndarray, " coordinates"]:
        """Which coordinates belong to the unknowns that pass a test."""
        return np.array([test(term) for term in self.predictors.formulas], bool)[self.predictors.layout.owners]

    def at(self, x: Float[Array, " coordinates"], entries: State | None = None) -> Evaluation:
        """The observations there, perhaps with other entries of the priors."""
        return self._evaluation.at(self._evaluation.state | self.coordinates.state(x) | (entries or {}))

    def expanded(self, at: Evaluation, damping: Scalar | None = None) -> Expansion:
        """With the observed information H, or with a `damping` d the solver's (1 − d) H + d C.

        C has each predictor's complete-data information alone, so a damping of 1 gives a cycle of EM (Lange, 1995).
        """
        of_rows = self._of_independent_rows if self._structure.is_rowwise else self._of_linked_rows
        loss, slope, information = self._total(lambda rows: of_rows(rows, damping), at)
        return Expansion(loss, slope, self._with_ridge(information))

    def information_for_priors(self) -> Arrow:
        """That about the penalised terms and the coefficients beside them, as the fit's own solver has it."""
        if is_smooth(self._structure):
            return self.expanded(self._evaluation, 0.0).information
        return self._with_ridge(self._of_working_regressions())

    def tilt(self, here: Evaluation, inverse: Inverse) -> Float[Array, " coordinates"] | float:
        """The slope of ½ log |H + S| in the parameters that scale the information about a penalised one.

        A curve takes up some of its rows' residuals, so a spread that is fitted beside it comes out too small. This is
        REML's remedy: a Gaussian variance is then divided by the rows less the mean's degrees of freedom. With Wᵢ a
        row's information, and vᵢ the variance of its predictor, the slope is ½ Σ vᵢ ∂Wᵢ.
        """
        if not (scalings := self._scalings()):
            return 0.0
        predictors, count = self.predictors, len(self.predictors.ordinary.unknowns)
        dense, cross, blocks = inverse.arrow
        covariance = Arrow(dense, None if cross is None else 2 * cross, blocks)  # it stands on both sides of V

        def of_block(at: Evaluation) -> Array:
            designs = predictors.designs(at.designs, at.groups, at.frequency)
            # The variances are the transpose of the map from the rows' curvatures to H.
            to_information = functools.partial(predictors.matrix, designs)
            (variances,) = jax.vjp(to_information, jnp.zeros((count, count, len(at.frequency))))[1](covariance)
            scores = [jnp.zeros_like(at.frequency)] * count
            for component, informed, scale, (j, k) in scalings:
                share, rise = at.shares[component], _rise_of_information(at, component, informed, scale)
                scores[k] = scores[k] + jnp.where(share > 0, share * variances[j, j] * rise / 2, 0)
            return predictors.gradient(designs, jnp.stack(scores))

        return self._total(of_block, here)

    def _of_independent_rows(self, at: Evaluation, damping: Scalar | None) -> Expansion:
        """From each row's derivatives in its few predictors, by matrix products with the designs."""
        scores, complete, observed = self.predictors.ordinary.derivatives(at)
        curvatures = self._damped(damping, np.eye(len(scores)), complete, observed)
        designs = self.predictors.designs(at.designs, at.groups, at.frequency)
        return Expansion(
            loss=-at.log_likelihood,
            slope=-self.predictors.gradient(designs, scores * at.frequency),
            information=self.predictors.matrix(designs, curvatures * at.frequency),
        )

    def _of_linked_rows(self, at: Evaluation, damping: Scalar | None) -> Expansion:
        """The same, less the information that is missing because the scores of rows with shared labels are correlated.

        Where each response shows its label, only gaps hide any, and the solver spares that work.
        """
        with_missing = damping is None or not self._structure.labels_are_observed
        damped = functools.partial(self._damped, damping)
        score, information, missing = shared_derivatives(self.predictors, at, damped, with_missing=with_missing)
        undamped = 1 if damping is None else 1 - damping
        return Expansion(
            loss=-at._labelling.merit,
            slope=-score,
            information=information._replace(dense=information.dense - undamped * missing),
        )

    def _damped(self, damping: Scalar | None, directions: AnyArray, complete: Array, observed: Array) -> Array:
        """The rows' curvatures along one or all of the unit directions in the predictors."""
        if damping is None:
            return observed
        if (funnels := self._funnels()).any():
            observed = observed - (directions @ funnels)[..., None] * complete
        safe = jnp.abs(complete) * directions[..., None]
        return observed + damping * (safe - observed)

    def _of_working_regressions(self) -> Arrow:
        """The information of EM's scoring steps, which take the penalised parameters one at a time."""
        evaluation, bases = self._evaluation, self.predictors.ordinary.unknowns
        curvatures = jnp.zeros((len(bases), len(bases), len(evaluation.frequency)))
        for base in self._penalised_parameters:
            information = observed_values(base, evaluation).information
            places = np.flatnonzero([other == base for other in bases])
            between = base.link.penalty_between_predictors(base)[..., None]
            curvatures = curvatures + embedded(between * information, places, len(bases), 2)
        designs = self.predictors.designs(evaluation.designs, evaluation.groups, evaluation.frequency)
        return self.predictors.matrix(designs, curvatures)

    def _with_ridge(self, information: Arrow) -> Arrow:
        """One at the level of rounding, so that a flat direction stays definite."""
        ridge = rounding_ridge() * jnp.abs(jnp.diag(information.dense)) + LEAST_INFORMATION * self.cases
        return information._replace(dense=information.dense + jnp.diag(ridge))

    @property
    def _penalised_parameters(self) -> list[Unknown]:
        return list(dict.fromkeys(self._structure.base_of(prior.terms[0]) for prior in self._structure.priors))

    def _scalings(self) -> list[_Scaling]:
        """Each penalised parameter, with each other parameter of its component."""
        bases = self.predictors.ordinary.unknowns
        uses = [(component, name, k) for k, base in enumerate(bases) for component, name in base.uses]
        return [
            _Scaling(component, informed, scale, (j, k))
            for (component, informed, j), (other, scale, k) in itertools.permutations(uses, 2)
            if component == other and bases[j] in self._penalised_parameters
        ]

    def _funnels(self) -> Float[np.ndarray, "predictors predictors"]:
        """The pairs of a location that has effects and its scale, whose curvature is replaced by its mean of 0.

        In small groups the effects and the scale can shrink each other without end, so the likelihood in both is far
        from quadratic. REML integrates over the effects at a given scale.
        """
        bases = self.predictors.ordinary.unknowns
        with_effects = {self._structure.base_of(term) for term in self._structure.effects}
        pairs = np.zeros((len(bases), len(bases)))
        for j, k in (scaling.predictors for scaling in self._scalings()):
            pairs[j, k] = bases[j] in with_effects and bases[j].domain.shifts and bases[k].domain.power != 0
        return pairs + pairs.T

    def _total(self, of_block: Callable[[Evaluation], PyTree], at: Evaluation) -> PyTree:
        """The sum of a function of some observations: in blocks that stay in the cache, if they can be parted."""
        if not (self._structure.is_rowwise and self._structure.is_parametric):
            return of_block(at)
        columns = len(self.predictors.ordinary.owners)
        return total_in_blocks(
            lambda rows: of_block(replace(at, **rows)), by_observation(at), len(at.frequency), columns
        )


def rounding_ridge() -> float:
    """Relative to each coordinate's own information, what is added to it."""
    return least_curvature() / 10


def _rise_of_information(evaluation: Evaluation, component: int, informed: str, scaling: str) -> Array:
    """The slope of the information about one parameter in another, on the link scale; 0 if the family gives none."""
    distribution = evaluation.distribution(component)
    value = jnp.broadcast_to(distribution.params[scaling], evaluation.frequency.shape)

    def information(value: Array) -> Array:
        found = distribution.at(distribution.params | {scaling: value}).information()
        return jnp.broadcast_to(jnp.asarray(found.get(informed, 0.0), value.dtype), value.shape)

    domain = evaluation.structure.families[component].domains[scaling]
    return jax.jvp(information, (value,), (per_unit_of_link(domain, value),))[1]
