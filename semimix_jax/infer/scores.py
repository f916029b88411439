"""The sandwiches of Newton's method: V times each case's score, with V from the one `ObservedInformation`.

The rows' scores and curvatures in their predictors come from one compiled call. The rest is matrix algebra, which the
host does in NumPy.
"""

import functools
import operator
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.core.cases import Cases
from semimix_jax.core.coordinates import LINK_REACH
from semimix_jax.infer.gradients import Covariance, Dense, Factored, covariance_from
from semimix_jax.infer.influences import Solved
from semimix_jax.infer.information import ObservedInformation
from semimix_jax.infer.jackknife import Jackknife
from semimix_jax.numerics.arrays import ByRow, DesignMatrix, StateChanges
from semimix_jax.numerics.arrow import Vectors
from semimix_jax.numerics.blocks import rows_at_once
from semimix_jax.numerics.linear_algebra import eliminate
from semimix_jax.numerics.safe import is_traced, namespace
from semimix_jax.runtime.executables import compiled_once
from semimix_jax.runtime.threads import ONE_BLAS_THREAD
from semimix_jax.solve.groupings import Designs, GroupedPredictors
from semimix_jax.solve.newton import least_curvature
from semimix_jax.solve.newton_step import inverse_root
from semimix_jax.solve.predictors import RowDerivatives, RowScores

_LIGHT_COMPONENT = 0.1  # of the rows; its slopes are small without being flat
_SERIES_TERMS = 4  # of (I − V H꜀)^(−½); it is then within 1% for a leverage of a half


class _RowBlock(NamedTuple):
    """Some consecutive rows."""

    rows: slice
    weights: ByRow
    designs: list[DesignMatrix]
    derivatives: RowDerivatives


class Scores(ObservedInformation):
    """For a likelihood with no prior. On the host the rows are taken in blocks, so memory does not grow with them."""

    def prepare(self, jackknife: Jackknife | None) -> None:
        super().prepare(jackknife)
        _derivatives.prepare(self._on(self._slices[0]))

    @cached_property
    @ONE_BLAS_THREAD
    def covariance(self) -> Covariance:
        """V (Σ w g gᵀ) V, over the scores g of the cases."""
        if not self._cases.are_rows:
            return covariance_from(self.by_cluster)
        scores = (self._scores(block) * block.weights[:, None] ** 0.5 for block in self._blocks())
        if is_traced(self._root):
            return Factored(self._in_state(self._solved(next(scores))))
        meat = functools.reduce(operator.add, (part.T @ part for part in scores))
        bread = self._in_state(self._solved(cast(Array, np.eye(len(self._root)))))
        return Dense(bread.T @ meat @ bread)

    @cached_property
    def by_cluster(self) -> StateChanges:
        return self._in_state(self._solved(cast(Array, self._cases.scaled(self._cluster_scores, self._weights))))

    @ONE_BLAS_THREAD
    def left_out(self, jackknife: Jackknife) -> StateChanges:
        """With C the complete-data information, EM's step without case i is (C − Cᵢ)⁻¹ gᵢ. Its fixed point moves by
        V C times that.

        A scale's own curvature falls as it grows, and that undoes half of what the case's curvature adds to its step.
        It steps on the log scale, and its change is returned on its own. Other steps stay straight: bent, they would
        leave a ridge such as that of a mean and a concentration, and bias every quantity that is flat along it.
        """
        without = self._without_rows if self._cases.are_rows else self._without_clusters
        plain, steps = without(jackknife.units)
        xp, predictors = namespace(steps), self._predictors.ordinary
        is_spread = predictors.of_coordinates([u.domain.is_spread for u in predictors.unknowns])
        is_logarithm = predictors.of_coordinates([u.is_constant and u.domain.is_spread for u in predictors.unknowns])
        steps = xp.where(is_spread, (plain + steps) / 2, steps)
        steps = xp.where(is_logarithm, -xp.expm1(-xp.clip(steps, -LINK_REACH, LINK_REACH)), steps)
        steps = xp.where(xp.isfinite(steps), steps, 0)  # an entry that is undefined without a case lacks support
        moves = self._in_state(self._solved(steps @ self._complete * self._weights.sum()))
        return jackknife.influences(moves, self._layout.flatten(self._fit.state))

    def _without_rows(self, units: np.ndarray) -> tuple[Array, Array]:
        """EM's steps with the whole curvature, and without the row's own. That has low rank, so Woodbury serves."""
        xp, predictors = namespace(self._em_root), self._predictors.ordinary
        plain, corrected = [], []
        for _, weights, designs, (scores, curvatures, _) in self._blocks():
            one_case = self._cases.one_copy(weights) / self._weights.sum()
            covariances = predictors.within_rows(designs, self._em_root)
            leverages = xp.einsum("jkn,kln->jln", one_case * curvatures, covariances)
            remainder = (1 + least_curvature() ** 0.5) * np.eye(len(scores))[..., None] - leverages
            plain.append(predictors.by_row(designs, one_case * scores))
            corrected.append(predictors.by_row(designs, eliminate(remainder, one_case * scores[:, None])[:, 0]))
        inverse = self._em_root @ self._em_root.T
        return xp.concatenate(plain)[units] @ inverse, xp.concatenate(corrected)[units] @ inverse

    def _without_clusters(self, units: np.ndarray) -> tuple[Array, Array]:
        labels, total = self._cases.labels, self._weights.sum()
        weights, designs, curvatures = jax.tree.map(
            lambda *parts: namespace(*parts).concatenate(parts, axis=-1),
            *((block.weights, block.designs, block.derivatives.complete) for block in self._blocks()),
        )
        scores = self._cluster_scores[units] / total

        def step(unit: Int[Array, ""], score: Array) -> Array:
            rows = slice(None) if is_traced(score) else np.flatnonzero(labels == unit)
            of_cluster = curvatures[..., rows] * weights[rows] * (labels[rows] == unit) / total
            left = self._complete - self._predictors.ordinary.matrix(
                [design[:, rows] for design in designs], of_cluster
            )
            root = inverse_root(left, score / _LIGHT_COMPONENT, self._curvature.is_held)
            return root @ (score @ root)

        plain = scores @ self._em_root @ self._em_root.T
        if is_traced(scores):
            return plain, jax.lax.map(lambda case: step(*case), (units, scores))
        return plain, cast(Array, np.array(list(map(step, units, scores))))

    def _solved(self, scores: Vectors) -> Vectors:
        """Only in the directions that the rows fix."""
        return scores @ (self._fixed_root.T @ self._fixed_root)

    @cached_property
    def _weights(self) -> ByRow:
        return self._fit.program.problem.rows.weights

    @cached_property
    def _complete(self) -> Float[Array, "coordinates coordinates"]:
        """C for each case."""
        matrix = self._predictors.ordinary.matrix
        each = (matrix(block.designs, block.derivatives.complete * block.weights) for block in self._blocks())
        return functools.reduce(operator.add, each) / self._weights.sum()

    @cached_property
    def _em_root(self) -> Float[Array, "coordinates directions"]:
        """The R whose R Rᵀ inverts that."""
        no_slope = np.zeros(len(self._complete))
        return inverse_root(self._complete, no_slope, self._curvature.is_held)

    @cached_property
    def _cluster_scores(self) -> Float[Array, "clusters coordinates"]:
        cases = self._cases
        each = (
            cases.among(block.rows).totals(self._scores(block) * block.weights[:, None]) for block in self._blocks()
        )
        return functools.reduce(operator.add, each)

    def _scores(self, block: _RowBlock) -> Float[Array, "rows coordinates"]:
        return self._predictors.ordinary.by_row(block.designs, block.derivatives.scores)

    @cached_property
    def _slices(self) -> list[slice]:
        count, columns = len(self._weights), len(self._predictors.ordinary.owners)
        size = count if is_traced(*self._fit.state.values()) else rows_at_once(count, columns)
        return [slice(first, first + size) for first in range(0, count, size)]

    def _on(self, rows: slice) -> Solved:
        program, state = self._fit
        part = jax.tree.map(lambda column: column[..., rows], program.problem.rows)
        return Solved(program.with_problem(program.problem._replace(rows=part)), state)

    @cached_property
    def _first(self) -> RowDerivatives:
        """Most fits have one block, which is then computed once."""
        return _derivatives(self._on(self._slices[0]))

    def _blocks(self) -> Iterator[_RowBlock]:
        for rows in self._slices:
            part, weights = self._on(rows), self._weights[rows]
            designs = self._predictors.ordinary.designs(part.program.problem.rows.designs, weights)
            yield _RowBlock(rows, weights, designs, _derivatives(part) if rows.start else self._first)


class PenalisedScores(ObservedInformation):
    """For clusters beside priors. Each `penalty_share` is to be added to its covariance.

    A flexible fit takes up much of each cluster's noise, so with H꜀ a cluster's own information, its influence is first
    multiplied by (I − V H꜀)^(−½) (Bell & McCaffrey, 2002).
    """

    @cached_property
    def covariance(self) -> Covariance:
        return Factored(self.by_cluster)

    @cached_property
    def by_cluster(self) -> StateChanges:
        """The influence of each, by the binomial series of (I − V H꜀)^(−½). It is bounded where a leverage nears 1.

        In a mixture H꜀ need not lie between 0 and H. A term then outgrows the last, and ends that cluster's series.
        """
        scores = _cluster_scores(self._fit, self._cases)
        term = total = self._inverse.solve(scores)
        for power in range(1, _SERIES_TERMS + 1):
            pulled = _within_clusters(self._fit, self._cases, term)
            moved = self._inverse.solve(pulled)
            is_shorter = (moved * pulled).sum(axis=1, keepdims=True) <= (term * scores).sum(axis=1, keepdims=True)
            term, scores = ((1 - 1 / (2 * power)) * is_shorter * own for own in (moved, pulled))
            total = total + term
        return self._in_state(total)


@compiled_once
def _derivatives(fit: Solved) -> RowDerivatives:
    return _row_derivatives(fit)[2]


def _row_derivatives(fit: Solved) -> tuple[GroupedPredictors, Designs, RowDerivatives]:
    evaluation = fit.program.evaluate(fit.state)
    predictors = GroupedPredictors(evaluation.structure, fit.state)
    designs = predictors.designs(evaluation.designs, evaluation.groups, evaluation.frequency)
    return predictors, designs, predictors.ordinary.derivatives(evaluation)


@compiled_once
def _cluster_scores(fit: Solved, clusters: Cases) -> Float[Array, "clusters coordinates"]:
    predictors, designs, rows = _row_derivatives(fit)
    weighted = rows.scores * fit.program.problem.rows.weights
    return predictors.by_cluster(designs, weighted, jnp.asarray(clusters.labels), len(clusters.slots))


@compiled_once
def _within_clusters(fit: Solved, clusters: Cases, moves: Vectors) -> Float[Array, "clusters coordinates"]:
    """Each cluster's information H꜀ times its own move, in one pass over the rows."""
    predictors, designs, rows = _row_derivatives(fit)

    def by_cluster(scores: RowScores) -> Array:
        return predictors.by_cluster(designs, scores, jnp.asarray(clusters.labels), len(clusters.slots))

    (at_rows,) = jax.linear_transpose(by_cluster, rows.scores)(moves)
    return by_cluster(jnp.sum(rows.observed * at_rows, axis=1) * fit.program.problem.rows.weights)
