"""A penalised model's likelihood to second order, and what integrating over its coefficients adds to the slope."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from semimix_jax.estimators.steps.groupings import GroupedPredictors
from semimix_jax.estimators.steps.newton import is_pressed, least_curvature
from semimix_jax.estimators.steps.predictors import Scores
from semimix_jax.model.coordinates import LINK_REACH, LinkCoordinates
from semimix_jax.model.evaluation import Evaluation, by_observation
from semimix_jax.model.links import per_unit_of_link
from semimix_jax.model.problem import State
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.arrow import Arrow, Inverse
from semimix_jax.numerics.blocks import total_in_blocks
from semimix_jax.numerics.derivatives import jacobian_by_columns

_MOST_ROWS_KEPT = 2**19  # about half a gigabyte of a chain's derivatives


def rounding_ridge() -> float:
    """For each case, the information that is added in every direction, so that a flat one stays definite."""
    return least_curvature() / 10


class Quadratic(NamedTuple):
    """The negative log-likelihood, with any fixed penalties, and its slope and curvature."""

    loss: Float[Array, ""]
    slope: Float[Array, " coordinates"]
    information: Arrow


class Likelihood:
    """That of some observations, in the coordinates of `GroupedPredictors`.

    Attributes:
        reach: The longest step of each coordinate.
    """

    def __init__(self, evaluation: Evaluation, state: State) -> None:
        structure = evaluation.structure
        self._evaluation, self._state = evaluation, state
        self.predictors = GroupedPredictors(structure.formulas, state)
        self.coordinates = LinkCoordinates(self.predictors.formulas, state, evaluation.problem.floor)
        is_linked = np.array([structure.base_of(u).domain.link != "identity" for u in self.predictors.formulas])
        self.reach = np.where(is_linked, LINK_REACH, np.inf)[self.predictors.layout.owners]
        self.cases = jnp.maximum(stop_gradient(evaluation.frequency.sum()), 1)

    def expanded(self, x: Float[Array, " coordinates"], damping: Scalar = 0.0, *, is_exact: bool = False) -> Quadratic:
        """With a damping of 1 each predictor has its complete-data information alone, as in a cycle of EM."""
        funnels = None if is_exact else self._funnels()
        predictors, state = self.predictors, self._state | self.coordinates.state(x)

        def of_block(arrays: dict[str, Any]) -> Quadratic:
            at = replace(self._evaluation, **arrays).at(state)
            rows, designs = predictors.ordinary.derivatives(at), predictors.designs(at.designs, at.groups, at.frequency)
            safe = jnp.abs(rows.complete) * np.eye(len(rows.scores))[..., None]
            observed = rows.observed if funnels is None else rows.observed - funnels[..., None] * rows.complete
            curvatures = (observed + damping * (safe - observed)) * at.frequency
            slope = -predictors.gradient(designs, rows.scores * at.frequency)
            return Quadratic(-at.log_likelihood, slope, predictors.matrix(designs, curvatures))

        is_rowwise = self._evaluation.structure.is_rowwise
        loss, slope, information = self._total(of_block) if is_rowwise else self._differentiated(x)
        size = predictors.dense_size
        dense = information.dense + rounding_ridge() * self.cases * np.eye(size)
        if (fixed := predictors.ordinary.penalty(self._evaluation.problem)) is not None:
            pull = jnp.pad(fixed @ x[: len(fixed)], (0, len(x) - len(fixed)))
            loss, slope, dense = loss + x @ pull / 2, slope + pull, dense + jnp.pad(fixed, (0, size - len(fixed)))
        return Quadratic(loss, slope, information._replace(dense=dense))

    def _differentiated(self, x: Float[Array, " coordinates"]) -> Quadratic:
        """Rows that share labels have no curvatures of their own, so the whole is differentiated. It must be dense."""

        def loss(x: Array) -> Array:
            return -self._evaluation.at(self._state | self.coordinates.state(x)).log_likelihood

        information = jacobian_by_columns(jax.grad(loss), x, keep=len(self._evaluation.frequency) <= _MOST_ROWS_KEPT)
        return Quadratic(*jax.value_and_grad(loss)(x), Arrow(information))

    def at(self, x: Float[Array, " coordinates"], entries: State) -> Evaluation:
        """The observations there, with some other entries of the state."""
        return self._evaluation.at(self._state | self.coordinates.state(x) | entries)

    def is_held(self, x: Array, slope: Array) -> Bool[Array, " coordinates"]:
        return is_pressed(x, slope, self.coordinates.lower, self.coordinates.upper)

    def tilt(self, x: Float[Array, " coordinates"], inverse: Inverse) -> Float[Array, " coordinates"] | float:
        """The slope of ½ log |H + S| in the parameters that scale the information about a penalised one.

        A curve takes up some of its rows' residuals, so a spread that is fitted beside it comes out too small. This is
        REML's remedy: a Gaussian variance is then divided by the rows less the mean's degrees of freedom.
        """
        predictors, state = self.predictors, self._state | self.coordinates.state(x)
        if not (pairs := self._scaled_informations()):
            return 0.0
        dense, cross, blocks = inverse.arrow
        # The cross part stands on both sides of the diagonal.
        covariance = Arrow(dense, None if cross is None else 2 * cross, blocks)

        def of_block(arrays: dict[str, Any]) -> Array:
            at = replace(self._evaluation, **arrays).at(state)
            designs, count = predictors.designs(at.designs, at.groups, at.frequency), len(predictors.ordinary.unknowns)
            by_row = jnp.zeros((count, count, len(at.frequency)))
            (variances,) = jax.vjp(lambda curvatures: predictors.matrix(designs, curvatures), by_row)[1](covariance)
            scores: list[Scores] = [jnp.zeros_like(at.frequency)] * count
            for c, (j, informed), (k, scaling) in pairs:
                rise = _rise_of_information(at, c, informed, scaling)
                scores[k] = scores[k] + jnp.where(at.shares[c] > 0, at.shares[c] * variances[j, j] * rise / 2, 0)
            return predictors.gradient(designs, jnp.stack(scores))

        return self._total(of_block)

    def _scaled_informations(self) -> list[tuple[int, tuple[int, str], tuple[int, str]]]:
        """Each component, with a penalised parameter and another of its own: their predictors and their names."""
        structure, bases = self._evaluation.structure, self.predictors.ordinary.unknowns
        penalised = {structure.base_of(term) for term in structure.penalised}
        uses = [(c, (k, name)) for k, base in enumerate(bases) for c, name in base.uses]
        return [
            (c, first, second)
            for c, first in uses
            for other, second in uses
            if c == other and first != second and bases[first[0]] in penalised
        ]

    def _funnels(self) -> Float[np.ndarray, "predictors predictors"] | None:
        """The pairs of a location that has effects and its scale, whose curvature is replaced by its mean of 0.

        In small groups the effects and the scale can shrink each other without end, so the likelihood in both is far
        from quadratic. REML integrates over the effects at a given scale.
        """
        structure, bases = self._evaluation.structure, self.predictors.ordinary.unknowns
        grouped = {structure.base_of(term) for term in structure.penalised if term.grouping}
        pairs = np.zeros((len(bases),) * 2)
        for _, (j, _), (k, _) in self._scaled_informations():
            pairs[j, k] = bases[j] in grouped and bases[j].domain.shifts and bases[k].domain.power != 0
        return pairs + pairs.T if pairs.any() else None

    def _total(self, of_block: Any) -> Any:
        evaluation = self._evaluation
        columns = len(self.predictors.ordinary.owners)
        return total_in_blocks(of_block, by_observation(evaluation), len(evaluation.frequency), columns)


def _rise_of_information(evaluation: Evaluation, component: int, informed: str, scaling: str) -> Array:
    """The slope of the information about one parameter in another, on the link scale; 0 if the family gives none."""
    distribution = evaluation.distribution(component)
    value = jnp.broadcast_to(distribution.params[scaling], evaluation.frequency.shape)

    def information(value: Array) -> Array:
        found = distribution.at(distribution.params | {scaling: value}).information()
        return jnp.broadcast_to(jnp.asarray(found.get(informed, 0.0), value.dtype), value.shape)

    domain = evaluation.structure.families[component].domains[scaling]
    return jax.jvp(information, (value,), (per_unit_of_link(domain, value),))[1]
