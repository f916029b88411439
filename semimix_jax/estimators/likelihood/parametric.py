"""The maximum of a likelihood that has no kernels and no closed M-step, by Newton's method."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from semimix_jax.estimators.likelihood.em import SharedLabels
from semimix_jax.estimators.steps.damped import Expansion, descend, em_metric
from semimix_jax.estimators.steps.maximise import has_closed_form
from semimix_jax.estimators.steps.newton import is_pressed
from semimix_jax.estimators.steps.predictors import LinearPredictors
from semimix_jax.estimators.steps.sweeps import Sweep
from semimix_jax.families.base import has_a_corner
from semimix_jax.model.coordinates import LinkCoordinates
from semimix_jax.model.evaluation import Evaluation, by_observation
from semimix_jax.model.problem import Problem, Solution, State
from semimix_jax.model.structure import Structure
from semimix_jax.numerics.blocks import total_in_blocks
from semimix_jax.numerics.safe import ratio


def suits_newton(structure: Structure) -> bool:
    """Whether the likelihood is a smooth sum over the rows, and EM lacks a closed form that would be cheaper."""
    is_parametric = structure.has_only_formulas and not structure.smoothers
    is_smooth_sum = structure.is_rowwise and not any(map(has_a_corner, structure.families))
    if not (is_parametric and is_smooth_sum) or Sweep(structure, structure.formulas).is_pooled:
        return False
    return not has_closed_form(structure, structure.unknowns)


@dataclass(frozen=True)
class MaximumLikelihood(SharedLabels):
    """It has the fixed point of EM, whose step it takes until the likelihood's own curvature can be trusted."""

    notes = (("solver", "Newton's method on the likelihood, damped towards EM; `step` takes the M-step above"),)

    def fixed_point(self, problem: Problem, state: State) -> State:
        """EM's step with the curvature held, which has the same influences and needs no third derivatives."""
        coordinates, (lower, upper, _) = self._coordinates(problem, state)
        x = coordinates.vector
        here = self._expansion(self.sweeps[0].observations(problem), coordinates, x)
        is_held = is_pressed(x, here.slope, lower, upper)
        metric = em_metric(stop_gradient(here.complete), stop_gradient(here.slope), is_held)
        return coordinates.state(jnp.where(is_held, stop_gradient(x), x) - metric @ (here.slope @ metric))

    def _iterate(self, problem: Problem, state: State) -> Solution:
        if self.sweeps[0].held_weight is not None:  # that constraint is not linear in the log-odds
            return super()._iterate(problem, state)
        evaluation, (coordinates, bounds) = self.sweeps[0].observations(problem), self._coordinates(problem, state)
        x, converged, steps = descend(
            lambda x: self._expansion(evaluation, coordinates, x), coordinates.vector, bounds, problem
        )
        return Solution(coordinates.state(x), converged, steps)

    def _coordinates(self, problem: Problem, state: State) -> tuple[LinkCoordinates, tuple[Array, Array, Array]]:
        """The state as a vector, with its bounds and its longest step. What is held has no room between its bounds."""
        coordinates = LinkCoordinates(self.structure.formulas, state, problem.floor)
        lower, upper, here = coordinates.lower, coordinates.upper, coordinates.vector
        if self.held:
            is_free = np.array([unknown in self.free for unknown in self.structure.formulas])[coordinates.layout.owners]
            lower, upper = jnp.where(is_free, lower, here), jnp.where(is_free, upper, here)
        return coordinates, (lower, upper, coordinates.reach)

    def _expansion(self, evaluation: Evaluation, coordinates: LinkCoordinates, x: Array) -> Expansion:
        state = coordinates.state(x)
        predictors = LinearPredictors(self.structure.formulas, state)
        per_case = ratio(jnp.ones(()), stop_gradient(evaluation.frequency.sum()))

        def of_block(arrays: dict[str, Any]) -> Expansion:
            at = replace(evaluation, **arrays).at(state)
            weights = at.frequency * per_case
            rows, designs = predictors.derivatives(at), predictors.designs(at.designs, weights)
            curvatures = predictors.matrix(designs, jnp.stack([rows.complete, rows.observed]) * weights)
            slope = -predictors.gradient(designs, rows.scores * weights)
            return Expansion(-at.log_likelihood * per_case, slope, *curvatures)

        total = total_in_blocks(of_block, by_observation(evaluation), len(evaluation.frequency), len(predictors.owners))
        penalty = predictors.penalty(evaluation.problem)
        return total.penalised(None if penalty is None else penalty * per_case, x)
