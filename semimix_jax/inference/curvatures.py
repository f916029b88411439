"""The derivatives behind the sandwich and the jackknife, from the rows' scores and curvatures in their predictors.

With g the gradient, C the complete-data information and H the observed one, the fixed point is M = θ + C⁻¹ g. So
I − ∂M/∂θ is C⁻¹ H, and a row's ∂M/∂w is C⁻¹ times its score. The rest is matrix algebra, which the host does in NumPy.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.estimators.steps.damped import em_metric
from semimix_jax.estimators.steps.newton import is_pressed, least_curvature
from semimix_jax.estimators.steps.predictors import LinearPredictors, RowDerivatives
from semimix_jax.inference.engines import Derivatives, Engine, Solved
from semimix_jax.inference.jackknife import Jackknife
from semimix_jax.inference.totals import RIDGE
from semimix_jax.model.coordinates import LINK_REACH, LinkCoordinates
from semimix_jax.model.layout import Layout
from semimix_jax.numerics.arrays import AnyArray, ByRow, DesignMatrix
from semimix_jax.numerics.blocks import rows_at_once
from semimix_jax.numerics.linear_algebra import eliminate
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.executables import compiled_once
from semimix_jax.runtime.threads import ONE_BLAS_THREAD

Square = Float[Array, "coordinates coordinates"]


class _Chart(NamedTuple):
    """The estimate in `LinkCoordinates`, with their bounds and the Jacobians to and from the state."""

    x: Float[Array, " coordinates"]
    lower: Float[Array, " coordinates"]
    upper: Float[Array, " coordinates"]
    to_state: Float[Array, "entries coordinates"]
    from_state: Float[Array, "coordinates entries"]


class _Block(NamedTuple):
    """Some consecutive rows. Their weights are shares of the whole, as in the solver's loss."""

    weights: ByRow
    designs: list[DesignMatrix]
    derivatives: RowDerivatives
    rows: slice


class _Totals(NamedTuple):
    """The loss's slope and curvatures, and the entries that it presses against a bound."""

    slope: Float[Array, " coordinates"]
    complete: Square
    observed: Square
    is_held: Array


class Curvatures(Engine):
    """For a `MaximumLikelihood`. On the host the rows are taken in blocks, so memory does not grow with them."""

    def prepare(self, jackknife: Jackknife | None) -> None:
        _row_derivatives.prepare(self._on(self._slices[0]))

    @ONE_BLAS_THREAD
    def derivatives(self) -> Derivatives:
        chart, totals, everywhere = self._first[1], self._totals, np.arange(len(self.moves))
        by_state = namespace(chart.x).diag(~totals.is_held) - self._metric @ self._metric.T @ totals.observed
        system = (1 + RIDGE) * np.eye(len(everywhere)) - chart.to_state @ by_state @ chart.from_state
        if not self.options.cases.are_rows:
            return Derivatives(system, self._cluster_scores @ self._effects, None, everywhere)
        scores = (self._scores(block) * (block.weights / self._size)[:, None] ** 0.5 for block in self._blocks())
        if self.is_traced:
            return Derivatives(system, next(scores) @ self._effects, None, everywhere)
        meat = sum(part.T @ part for part in scores)
        return Derivatives(system, None, self._effects.T @ meat @ self._effects, everywhere)

    @ONE_BLAS_THREAD
    def scores_along(
        self, directions: Float[np.ndarray, "directions unknowns"]
    ) -> Float[np.ndarray, "rows directions"]:
        along = self._effects @ directions.T / self._size
        return np.concatenate([self._scores(block) @ along for block in self._blocks()])

    @ONE_BLAS_THREAD
    def leave_out_changes(self, jackknife: Jackknife) -> Float[AnyArray, "cases unknowns"]:
        """The M-step's Newton step without the case.

        A scale's own curvature falls as it grows, and that undoes half of what the case's curvature adds to its step.
        It steps on the log scale, and its change is returned on its own. Other steps stay straight: bent, they would
        leave a ridge such as that of a mean and a concentration, and bias every quantity that is flat along it.
        """
        plain, steps = self._without_rows() if self.options.cases.are_rows else self._without_clusters(jackknife)
        xp, of_coordinates, unknowns = namespace(steps), self._predictors.of_coordinates, self._predictors.unknowns
        steps = xp.where(of_coordinates([u.domain.is_spread for u in unknowns]), (plain + steps) / 2, steps)
        is_logarithm = of_coordinates([u.is_constant and u.domain.is_spread for u in unknowns])
        steps = xp.where(is_logarithm, -xp.expm1(-xp.clip(steps, -LINK_REACH, LINK_REACH)), steps)
        return (steps[jackknife.units] if self.options.cases.are_rows else steps) @ self._first[1].to_state.T

    def _without_rows(self) -> tuple[Array, Array]:
        """The steps with the whole curvature, and without the row's own. That has low rank, so Woodbury serves."""
        xp, plain, steps = namespace(self._metric), [], []
        for weights, designs, (scores, curvatures, _), _ in self._blocks():
            one_case = xp.minimum(weights, 1 / self._size)
            covariances = self._predictors.within_rows(designs, self._metric)
            leverages = xp.einsum("jkn,kln->jln", one_case * curvatures, covariances)
            remainder = (1 + least_curvature() ** 0.5) * np.eye(len(scores))[..., None] - leverages
            plain.append(self._predictors.by_row(designs, one_case * scores))
            steps.append(self._predictors.by_row(designs, eliminate(remainder, one_case * scores[:, None])[:, 0]))
        inverse = self._metric @ self._metric.T
        return xp.concatenate(plain) @ inverse, xp.concatenate(steps) @ inverse

    def _without_clusters(self, jackknife: Jackknife) -> tuple[Array, Array]:
        labels, totals, scores = self.options.cases.labels, self._totals, self._cluster_scores[jackknife.units]
        weights, designs, curvatures = jax.tree.map(
            lambda *parts: namespace(*parts).concatenate(parts, axis=-1),
            *((block.weights, block.designs, block.derivatives.complete) for block in self._blocks()),
        )

        def step(unit: Int[Array, ""], score: Array) -> Array:
            rows = slice(None) if self.is_traced else np.flatnonzero(labels == unit)
            own = curvatures[..., rows] * weights[rows] * (labels[rows] == unit)
            left = totals.complete - self._predictors.matrix([design[:, rows] for design in designs], own)
            metric = em_metric(left, score, totals.is_held)
            return metric @ (score @ metric)

        plain = scores @ self._metric @ self._metric.T
        if self.is_traced:
            return plain, jax.lax.map(lambda case: step(*case), (jackknife.units, scores))
        return plain, np.array(list(map(step, jackknife.units, scores)))  # type: ignore[return-value]

    @cached_property
    def _predictors(self) -> LinearPredictors:
        ((program, state),) = self.fits
        return LinearPredictors(program.estimator.structure.formulas, state)

    @cached_property
    def _size(self) -> Array:
        return self.weights.sum()

    @cached_property
    def _totals(self) -> _Totals:
        def of_block(block: _Block) -> tuple[Array, Array, Array]:
            weights, designs, (scores, *curvatures), _ = block
            complete, observed = (self._predictors.matrix(designs, own * weights) for own in curvatures)
            return -self._predictors.gradient(designs, scores * weights), complete, observed

        slope, complete, observed = functools.reduce(
            lambda total, block: jax.tree.map(operator.add, total, block), map(of_block, self._blocks())
        )
        chart, penalty = self._first[1], self._predictors.penalty(self.fits[0].program.problem)
        if penalty is not None:
            penalty = penalty / self._size
            slope, complete, observed = slope + penalty @ chart.x, complete + penalty, observed + penalty
        return _Totals(slope, complete, observed, is_pressed(chart.x, slope, chart.lower, chart.upper))

    @cached_property
    def _metric(self) -> Float[Array, "coordinates directions"]:
        return em_metric(self._totals.complete, self._totals.slope, self._totals.is_held)

    @cached_property
    def _effects(self) -> Float[Array, "coordinates entries"]:
        """From a score to the change that it makes in M."""
        return self._metric @ self._metric.T @ self._first[1].to_state.T

    @cached_property
    def _cluster_scores(self) -> Float[AnyArray, "clusters coordinates"]:
        clusters = self.options.cases
        each = (
            clusters.among(block.rows).totals(self._scores(block) * block.weights[:, None]) for block in self._blocks()
        )
        return functools.reduce(operator.add, each)

    def _scores(self, block: _Block) -> Float[Array, "rows coordinates"]:
        return self._predictors.by_row(block.designs, block.derivatives.scores)

    @cached_property
    def _slices(self) -> list[slice]:
        count = len(self.weights)
        size = count if self.is_traced else rows_at_once(count, len(self._predictors.owners))
        return [slice(first, first + size) for first in range(0, count, size)]

    def _on(self, rows: slice) -> Solved:
        ((program, state),) = self.fits
        part = jax.tree.map(lambda column: column[..., rows], program.problem.rows)
        return Solved(program.with_problem(program.problem._replace(rows=part)), state)

    @cached_property
    def _first(self) -> tuple[RowDerivatives, _Chart]:
        """Most fits have one block, which is then computed once."""
        return _row_derivatives(self._on(self._slices[0]))

    def _blocks(self) -> Iterator[_Block]:
        for rows in self._slices:
            part, weights = self._on(rows), self.weights[rows] / self._size
            derivatives, _ = _row_derivatives(part) if rows.start else self._first
            yield _Block(
                weights, self._predictors.designs(part.program.problem.rows.designs, weights), derivatives, rows
            )


@compiled_once
def _row_derivatives(fit: Solved) -> tuple[RowDerivatives, _Chart]:
    program, state = fit
    formulas, floor, layout = program.estimator.structure.formulas, program.problem.floor, Layout.of_state(state)
    coordinates = LinkCoordinates(formulas, state, floor)
    to_state = jax.jacfwd(lambda x: layout.flatten(coordinates.state(x)))(coordinates.vector)
    from_state = jax.jacfwd(lambda entries: LinkCoordinates(formulas, layout.unflatten(entries), floor).vector)(
        layout.flatten(state)
    )
    chart = _Chart(coordinates.vector, coordinates.lower, coordinates.upper, to_state, from_state)
    return LinearPredictors(formulas, state).derivatives(program.evaluate(state)), chart
