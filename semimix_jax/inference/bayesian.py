"""The covariance of a penalised likelihood's maximum: V = (H + S)⁻¹, at the fitted smoothness.

It is the sandwich V H V, plus the penalty's share V S V, which allows for the bias of smoothing on average over the
curve (Wahba, 1983; Marra & Wood, 2012). With clusters, their scores take the place of H in the middle. A flexible fit
takes up much of each cluster's noise, so those are first multiplied by (I − H꜀V)^(−½) (Bell & McCaffrey, 2002).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from semimix_jax.estimators.steps.groupings import Designs, GroupedPredictors
from semimix_jax.estimators.steps.laplace import Likelihood, rounding_ridge
from semimix_jax.estimators.steps.predictors import RowDerivatives, Scores
from semimix_jax.estimators.steps.tuning import Penalties
from semimix_jax.inference.branches import Branches
from semimix_jax.inference.ends import relative_units
from semimix_jax.inference.engines import Solved, placed
from semimix_jax.inference.gradients import Covariance, Factored, LevelBlocks, Summed
from semimix_jax.inference.observed import small_weights
from semimix_jax.inference.options import ErrorOptions
from semimix_jax.model.cases import Cases
from semimix_jax.model.layout import Layout
from semimix_jax.model.structure import WEIGHTS
from semimix_jax.model.unknown import Unknown
from semimix_jax.numerics.arrays import JacobianMatrix, Scalar, StateChanges
from semimix_jax.numerics.arrow import Arrow, Inverse, InverseWithLevels, Vectors, inverse_of
from semimix_jax.numerics.linear_algebra import eigh, whitening
from semimix_jax.numerics.safe import namespace, ratio, tiny
from semimix_jax.runtime.executables import compiled_once
from semimix_jax.runtime.threads import ONE_BLAS_THREAD

# In standard units, a direction with less information in all, or for each case, is not fixed by the rows.
_LEAST_INFORMATION, _LEAST_FOR_EACH_CASE = 1e-3, 1e-8
PERHAPS_ZERO = 1e-3  # a weight that heads for 0 stops below this, in float32 too
_SERIES_TERMS = 4  # the factor is then within 1% for a leverage of a half


class _Curvature(NamedTuple):
    """The information, the coordinates that rest on a bound, and the Jacobian of the terms that have no grouping."""

    information: Arrow
    is_held: Bool[Array, " dense"]
    to_state: Float[Array, "entries ordinary"]


class Bayesian:
    """It stands in for a `Sandwich`, on the host or under a trace."""

    def __init__(self, fits: tuple[Solved, ...], options: ErrorOptions, branches: Branches) -> None:
        (self._fit,), self._clusters, self._branches = fits, options.cases, branches
        program, state = self._fit
        self._options = options
        self._structure, self._layout = program.estimator.structure, Layout.of_state(state)
        self._predictors = GroupedPredictors(self._structure.formulas, state)
        self._penalties = Penalties(self._predictors, program.problem, state)

    def prepare(self, cases: object) -> None:
        _curvature.prepare(self._fit)

    @cached_property
    def covariance(self) -> Covariance:
        """V itself; or with clusters the sandwich alone, to which each `penalty_share` is to be added."""
        if not self._clusters.are_rows:
            return Factored(self.by_cluster)
        dense = Factored(self._in_state(self._inverse.with_levels(self._root)))
        if not isinstance(self._inverse, InverseWithLevels):
            return dense
        blocks = self._inverse.blocks
        return Summed((dense, LevelBlocks(blocks, self._positions[-blocks[0].size :].reshape(blocks.shape[1:]))))

    @cached_property
    def by_cluster(self) -> StateChanges:
        """The influence of each, by the binomial series of (I − V H꜀)^(−½). It is bounded where a leverage nears 1.

        In a mixture H꜀ need not lie between 0 and H. A term then outgrows the last, and ends that cluster's series.
        """
        scores = _cluster_scores(self._fit, self._clusters)
        term = total = self._inverse.solve(scores)
        for power in range(1, _SERIES_TERMS + 1):
            pulled = _within_clusters(self._fit, self._clusters, term)
            moved = self._inverse.solve(pulled)
            is_shorter = (moved * pulled).sum(axis=1, keepdims=True) <= (term * scores).sum(axis=1, keepdims=True)
            term, scores = ((1 - 1 / (2 * power)) * is_shorter * own for own in (moved, pulled))
            total = total + term
        return self._in_state(total)

    def squared_freedom(self, effects: Unknown) -> Scalar:
        return self._penalties.squared_freedom(self._inverse, effects)

    def with_spread(self, effects: Unknown, spread: Scalar) -> Covariance:
        """V if some effects had another spread."""
        program, state = self._fit
        other = Bayesian(
            (Solved(program, state | {effects.spreads_key: cast(Array, spread)}),), self._options, self._branches
        )
        other._curvature = self._curvature
        return other.covariance

    def penalty_share(self, term: Unknown) -> StateChanges:
        return self._in_state(self._inverse.solve(self._penalties.root(term)))

    @cached_property
    def divergent_directions(self) -> StateChanges:
        """As in `Sandwich`. They need not be left out of V, since only what moves along them meets their variance."""
        changes = self._with_plain_weights(self._root)
        if not self._branches.taken(~((changes**2).sum() < self._most)):
            return np.zeros((0, self._layout.size))
        xp, (variances, vectors) = namespace(changes), eigh(changes @ changes.T)
        moves = self._in_state(self._inverse.with_levels(vectors.T @ self._root))
        moves = moves / relative_units(self._structure, self._fit.state)
        lengths = xp.linalg.norm(moves, axis=1, keepdims=True)
        return moves / (lengths + tiny(lengths)) * (variances > self._most)[:, None]

    def _with_plain_weights(self, changes: Float[Array, "changes dense"]) -> Float[Array, "changes _"]:
        """Constant weights in place of their log-odds, whose error is huge for a weight that is known to be tiny."""
        if not (constant_weights := small_weights(*self._fit)):
            return changes
        in_state, is_kept, plain = self._in_state(self._inverse.with_levels(changes)), np.ones(changes.shape[1]), []
        for name in constant_weights:
            is_kept[self._predictors.layout.positions[name]] = 0
            plain.append(in_state[:, self._layout.positions[name]])
        return namespace(changes).hstack([changes * is_kept, *plain])

    def boundary_factor(self) -> StateChanges:
        """For the variance that a weight at 0 would have if it were free, which V lacks. Rows must be independent.

        Its precision is its information less what the other unknowns account for. The likelihood also falls at once
        with the slope g, so adding g² puts the upper limit near where it has fallen by 1.96² / 2.
        """
        weights, (slopes, information, cross) = self._fit.state[WEIGHTS], _along_weights(self._fit)
        xp, others = namespace(cross), self._inverse.solve(cross)
        precisions = xp.maximum(information - (cross * others).sum(axis=1), 0) + slopes**2
        is_zero = (weights < PERHAPS_ZERO) & (weights * precisions < -slopes)  # a Newton step would pass 0
        own = placed(np.eye(len(weights)) - weights, self._layout.positions[WEIGHTS], self._layout.size)
        sizes = is_zero / xp.sqrt(xp.maximum(precisions, 4))  # no weight's error can exceed one half
        return xp.where(is_zero[:, None], (own + self._in_state(others)) * sizes[:, None], 0)

    def influence(self, jacobian: JacobianMatrix) -> Float[np.ndarray, "rows values"]:
        """As in `Sandwich`."""
        by_entry, to_state = np.asarray(jacobian)[:, self._positions], self._curvature.to_state
        by_coordinate = np.hstack([by_entry[:, : len(to_state)] @ to_state, by_entry[:, len(to_state) :]])
        return np.asarray(_scores_along(self._fit, self._inverse.solve(cast(Array, by_coordinate)))).T

    @cached_property
    def _curvature(self) -> _Curvature:
        return _curvature(self._fit)

    @cached_property
    def _most(self) -> Array:
        """The greatest variance of a direction that the rows fix."""
        cases = self._fit.program.problem.rows.weights.sum()
        least = max(_LEAST_FOR_EACH_CASE, 10 * rounding_ridge()) * cases
        return 1 / namespace(cases).maximum(_LEAST_INFORMATION, least)

    @cached_property
    def _eliminated(self) -> Inverse:
        with ONE_BLAS_THREAD:
            return inverse_of(self._curvature.information, self._penalties.matrix())

    @cached_property
    def _root(self) -> Float[Array, "changes dense"]:
        """The F whose FᵀF is the dense part of V. Where the likelihood is not concave, it is taken as flat."""
        complement, xp = self._eliminated.complement, namespace(self._curvature.to_state)
        root = whitening(complement)
        if self._branches.taken(is_indefinite := ~xp.isfinite(root).all()):
            scale = 1 / xp.sqrt(xp.abs(xp.diag(complement)))
            values, vectors = eigh(xp.nan_to_num(complement * scale * scale[:, None]))
            flat = (vectors / xp.sqrt(xp.maximum(values, rounding_ridge()))).T * scale
            root = xp.where(is_indefinite, flat, root)
        return root * ~self._curvature.is_held

    @cached_property
    def _inverse(self) -> Inverse:
        inverse = self._eliminated
        inverse.dense = self._root.T @ self._root
        return inverse

    @cached_property
    def _positions(self) -> np.ndarray:
        """In the state, those of the ordinary terms' entries and then of the effects that are free."""
        each = ((unknown, self._layout.positions[unknown.name]) for unknown in self._predictors.formulas)
        return np.concatenate([(own[1:] if u.grouping and u.by_component else own).ravel() for u, own in each])

    def _in_state(self, moves: Vectors) -> StateChanges:
        to_state = self._curvature.to_state
        entries = moves[:, : to_state.shape[1]] @ to_state.T
        if self._predictors.groupings:
            entries = namespace(moves).hstack([entries, moves[:, to_state.shape[1] :]])
        return placed(entries, self._positions, self._layout.size)


@compiled_once
def _curvature(fit: Solved) -> _Curvature:
    program, state = fit
    likelihood = Likelihood(program.evaluate(state), state)
    coordinates, predictors = likelihood.coordinates, likelihood.predictors
    x, count = coordinates.vector, predictors.ordinary_size
    _, slope, information = likelihood.expanded(x, is_exact=True)
    # A weight that has run to 0 is not known to be there, so it is left free, and found to have no information.
    is_weight = np.array([unknown.by_component for unknown in predictors.formulas])[predictors.layout.owners]
    is_held = (likelihood.is_held(x, slope) & ~is_weight)[: predictors.dense_size]
    layout = Layout.of({u.name: state[u.name] for u in predictors.formulas if u.grouping is None})
    to_state = jax.jacfwd(lambda own: layout.flatten(coordinates.state(x.at[:count].set(own))))(x[:count])
    return _Curvature(information.holding(is_held), is_held, to_state)


@compiled_once
def _along_weights(fit: Solved) -> tuple[Float[Array, " components"], Float[Array, " components"], Vectors]:
    """As weight moves to each component: the slope of the log-likelihood, the information, and the slope's gradient."""
    program, state = fit
    coordinates, weights = Likelihood(program.evaluate(state), state).coordinates, program.problem.rows.weights

    def slopes(x: Array) -> tuple[Array, tuple[Array, Array]]:
        moved = state | coordinates.state(x)
        by_row = ratio(jnp.stack(program.evaluate(moved).memberships), moved[WEIGHTS][:, None]) - 1  # f꜀ / f − 1
        return by_row @ weights, (by_row @ weights, by_row**2 @ weights)

    cross, (slope, information) = jax.jacrev(slopes, has_aux=True)(coordinates.vector)
    return slope, information, cross


def _row_derivatives(fit: Solved) -> tuple[GroupedPredictors, Designs, RowDerivatives]:
    evaluation = fit.program.evaluate(fit.state)
    predictors = GroupedPredictors(evaluation.structure.formulas, fit.state)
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

    def by_cluster(scores: Scores) -> Array:
        return predictors.by_cluster(designs, scores, jnp.asarray(clusters.labels), len(clusters.slots))

    (at_rows,) = jax.linear_transpose(by_cluster, rows.scores)(moves)
    return by_cluster(jnp.sum(rows.observed * at_rows, axis=1) * fit.program.problem.rows.weights)


@compiled_once
def _scores_along(fit: Solved, directions: Vectors) -> Float[Array, "directions rows"]:
    if not fit.program.estimator.structure.is_rowwise:
        coordinates = Likelihood(fit.program.evaluate(fit.state), fit.state).coordinates
        _, push = jax.linearize(
            lambda x: fit.program.evaluate(fit.state | coordinates.state(x)).log_density, coordinates.vector
        )
        return jax.lax.map(push, directions) * (fit.program.problem.rows.weights > 0)
    predictors, designs, (scores, _, _) = _row_derivatives(fit)
    by_row = jax.linear_transpose(lambda weights: predictors.gradient(designs, scores * weights), scores[0])
    return jax.lax.map(lambda direction: by_row(direction)[0], directions)
