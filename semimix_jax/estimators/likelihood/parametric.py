"""The maximum of a likelihood that has no kernels and no closed M-step, by Newton's method."""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from semimix_jax.estimators.likelihood.em import SharedLabels
from semimix_jax.estimators.steps.damped import Expansion, descend
from semimix_jax.estimators.steps.maximise import has_closed_form
from semimix_jax.estimators.steps.newton import is_pressed
from semimix_jax.estimators.steps.predictors import LinearPredictors
from semimix_jax.estimators.steps.sweeps import Sweep
from semimix_jax.families.base import has_a_corner
from semimix_jax.model.coordinates import LinkCoordinates
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.model.problem import Problem, Solution, State
from semimix_jax.model.structure import Structure
from semimix_jax.numerics.safe import ratio

_NUMBERS_AT_ONCE = 2**18  # rows × columns, so that a block stays in the cache
_FEWEST_AT_ONCE = 2048  # of rows, for a matrix product to run at full speed


def suits_newton(structure: Structure) -> bool:
    """Whether the likelihood is a smooth sum over the rows, and EM lacks a closed form that would be cheaper."""
    is_parametric = structure.has_only_formulas and not structure.smoothers
    is_smooth_sum = structure.labels.is_rowwise and not any(map(has_a_corner, structure.families))
    if not (is_parametric and is_smooth_sum) or Sweep(structure, structure.unknowns).is_pooled:
        return False
    return not has_closed_form(structure, structure.unknowns)


@dataclass(frozen=True)
class MaximumLikelihood(SharedLabels):
    """It has the fixed point of EM, whose step it takes until the likelihood's own curvature can be trusted."""

    def fixed_point(self, problem: Problem, state: State) -> State:
        """EM's step with the curvature held, which has the same influences and needs no third derivatives."""
        evaluation, (coordinates, (lower, upper, _)) = (
            self.sweeps[0].observations(problem),
            self._coordinates(problem, state),
        )
        x = coordinates.vector
        here = self._expansion(evaluation, coordinates, x)
        is_held = is_pressed(x, here.slope, lower, upper)
        metric = stop_gradient(here).metric(is_held)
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

        def of_block(block: Evaluation) -> Expansion:
            at, weights = block.at(state), block.frequency * per_case
            rows, designs = predictors.derivatives(at), predictors.designs(block.designs, weights)
            curvatures = predictors.matrix(designs, jnp.stack([rows.complete, rows.observed]) * weights)
            slope = -predictors.gradient(designs, rows.scores * weights)
            return Expansion(-at.log_likelihood * per_case, slope, *curvatures)

        count = len(evaluation.frequency)
        if (size := rows_at_once(count, predictors)) == count:
            total = of_block(evaluation)
        else:
            total = jax.lax.fori_loop(
                0,
                count // size,
                lambda k, total: jax.tree.map(jnp.add, total, of_block(_block(evaluation, k * size, size))),
                Expansion(jnp.zeros(()), jnp.zeros_like(x), *jnp.zeros((2, len(x), len(x)))),
            )
        penalty = predictors.penalty(evaluation.problem)
        return total.penalised(None if penalty is None else penalty * per_case, x)


def rows_at_once(count: int, predictors: LinearPredictors) -> int:
    """The size of the equal blocks in which to take some padded rows."""
    most = 1 << max(_NUMBERS_AT_ONCE // len(predictors.owners), _FEWEST_AT_ONCE).bit_length() - 1
    return count if count <= 4 * most else math.gcd(count, most)


def _block(evaluation: Evaluation, first: Array, size: int) -> Evaluation:
    """Some consecutive observations."""

    def part(values: Array) -> Array:
        is_by_row = jnp.shape(values)[-1:] == evaluation.frequency.shape
        return jax.lax.dynamic_slice_in_dim(values, first, size, -1) if is_by_row else values

    by_row = {name: getattr(evaluation, name) for name in ("frequency", "responses", "offsets", "known", "designs")}
    return replace(evaluation, **jax.tree.map(part, by_row))
