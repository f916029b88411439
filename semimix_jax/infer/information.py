"""The information H about the global unknowns, and the model's own covariance V = (H + S)⁻¹.

With no prior that is the inverse of the observed information. With priors it is the sandwich V H V plus the penalty's
share V S V, which allows for the bias of smoothing on average over the curve (Wahba, 1983; Marra & Wood, 2012). The
sandwiches of Newton's method, in `scores.py`, take V as their bread.
"""

from functools import cached_property
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from semimix_jax.compiler.program import Program
from semimix_jax.core.cases import Cases
from semimix_jax.core.coordinates import relative_units
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.shares import DRAWS
from semimix_jax.core.structure import WEIGHTS
from semimix_jax.core.unknown import BOUNDARY, Unknown
from semimix_jax.infer.branches import Branches
from semimix_jax.infer.gradients import Covariance, Factored, LevelBlocks
from semimix_jax.infer.influences import Influences, Solved, placed
from semimix_jax.infer.jackknife import Jackknife
from semimix_jax.numerics.arrays import JacobianMatrix, Scalar, StateChanges, StateMatrix
from semimix_jax.numerics.arrow import Arrow, Inverse, InverseWithLevels, Vectors, inverse_of
from semimix_jax.numerics.linear_algebra import eigh, svd, whitening
from semimix_jax.numerics.safe import namespace, ratio, tiny
from semimix_jax.runtime.executables import compiled_once
from semimix_jax.runtime.threads import ONE_BLAS_THREAD
from semimix_jax.solve.groupings import GroupedPredictors
from semimix_jax.solve.likelihood import Likelihood, rounding_ridge
from semimix_jax.solve.newton import least_curvature
from semimix_jax.solve.priors import Priors

# In the units of `_sizes`, a direction with less information in all, or for each case, is not fixed by the rows.
_LEAST_IN_ALL, _LEAST_FOR_EACH_CASE = 1e-3, 1e-8
PERHAPS_ZERO = 1e-3  # a weight that heads for 0 stops below this, in float32 too


class Curvature(NamedTuple):
    """What compiled code finds at the estimate.

    Attributes:
        is_held: Which coordinates rest on a bound.
        is_linked: Which are on a log or logit scale.
        to_state: The Jacobian of the terms that have no grouping.
    """

    information: Arrow
    is_held: Bool[Array, " dense"]
    is_linked: Bool[Array, " dense"]
    to_state: Float[Array, "entries ordinary"]


class ObservedInformation(Influences):
    """That of one fit, on the host or under a trace. Any curves and unknown densities are held."""

    def __init__(self, fit: Solved, cases: Cases, branches: Branches) -> None:
        self._fit, self._cases, self._branches = fit, cases, branches
        program, state = fit
        self._structure, self._layout = program.estimator.structure, Layout.of_state(state)
        self._predictors = GroupedPredictors(self._structure, state)
        self._priors = Priors(self._structure, self._predictors, program.problem, state)

    def prepare(self, jackknife: Jackknife | None) -> None:
        curvature_at.prepare(self._fit)

    @cached_property
    def covariance(self) -> Covariance:
        """V. What moves along a divergent direction has a huge variance here, and an infinite one in the end."""
        dense = Factored(self._in_state(self._inverse.with_levels(self._root)))
        if not isinstance(self._inverse, InverseWithLevels):
            return dense
        blocks = self._inverse.blocks
        return LevelBlocks(dense, blocks, self._positions[-blocks[0].size :].reshape(blocks.shape[1:]))

    @cached_property
    def divergent_directions(self) -> StateChanges:
        if self._axes is None:
            return np.zeros((0, self._layout.size))
        axes, is_divergent = self._axes
        moves = self._in_state(self._inverse.with_levels(axes)) / relative_units(self._structure, self._fit.state)
        lengths = namespace(moves).linalg.norm(moves, axis=1, keepdims=True)
        return moves / (lengths + tiny(lengths)) * is_divergent[:, None]

    def penalty_share(self, term: Unknown) -> StateChanges:
        return self._in_state(self._inverse.solve(self._priors.root(term)))

    def influence(self, jacobian: JacobianMatrix) -> Float[np.ndarray, "rows values"]:
        by_entry, to_state = np.asarray(jacobian)[:, self._positions], self._curvature.to_state
        by_coordinate = np.hstack([by_entry[:, : len(to_state)] @ to_state, by_entry[:, len(to_state) :]])
        return np.asarray(_scores_along(self._fit, self._solved(cast(Array, by_coordinate)))).T

    def squared_freedom(self, effects: Unknown) -> Scalar:
        return self._priors.squared_freedom(self._inverse, effects)

    def with_entries(self, entries: State) -> "ObservedInformation":
        """The same H under other parameters of the priors."""
        other = ObservedInformation(Solved(self._fit.program, self._fit.state | entries), self._cases, self._branches)
        other._curvature = self._curvature
        return other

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

    def variance_floor(self, covariance: StateMatrix) -> StateChanges:
        """A factor to add to a covariance, so that no combination of the unknowns varies less than V says.

        With V = RᵀR, the covariance is RᵀQR for some Q. Each eigenvalue of Q is raised to 1.
        """
        root = self._fixed_root @ self._curvature.to_state.T
        xp = namespace(root, covariance)
        scale = 1 / xp.sqrt(xp.sum(root**2, axis=0) + tiny(root))
        left, sizes, right = svd(root * scale)
        is_real = sizes > least_curvature() ** 0.5
        whitening = left * (is_real / (sizes + ~is_real)) @ right[: len(sizes)] * scale
        ratios, directions = eigh(whitening @ covariance[np.ix_(self._positions, self._positions)] @ whitening.T)
        shortfalls = xp.sqrt(xp.maximum(1 - ratios, 0))
        return placed((directions * shortfalls).T @ root, self._positions, self._layout.size)

    def flat_directions(self, least: float) -> StateChanges:
        """In `relative_units`, those in which the ordinary terms have less information than this, among rows of 0."""
        size, xp = self._predictors.ordinary_size, namespace(self._curvature.to_state)
        values, vectors = eigh(xp.nan_to_num(self._curvature.information.dense[:size, :size]))
        moves = xp.pad(
            vectors.T * (xp.abs(values) < least)[:, None], ((0, 0), (0, self._predictors.layout.size - size))
        )
        return self._in_state(moves) / relative_units(self._structure, self._fit.state)

    @cached_property
    def _curvature(self) -> Curvature:
        return curvature_at(self._fit)

    @cached_property
    def _eliminated(self) -> Inverse:
        with ONE_BLAS_THREAD:
            return inverse_of(self._curvature.information, self._priors.matrix())

    @cached_property
    def _root(self) -> Float[Array, "changes dense"]:
        """The R whose RᵀR is the dense part of V. Where the likelihood is not concave, it is taken as flat."""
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
    def _axes(self) -> tuple[Float[Array, "changes dense"], Bool[Array, " changes"]] | None:
        """The principal axes of V, and which the rows do not fix; None if they plainly fix them all."""
        weights = self._fit.program.problem.rows.weights
        xp = namespace(weights, self._root)
        for_each_case = max(_LEAST_FOR_EACH_CASE, 10 * rounding_ridge())
        most = 1 / xp.maximum(_LEAST_IN_ALL * xp.minimum(weights.max(), 1), for_each_case * weights.sum())
        sizes = self._sizes(self._root)
        if not self._branches.taken(~((sizes**2).sum() < most)):
            return None
        variances, vectors = eigh(xp.nan_to_num(sizes @ sizes.T))
        return vectors.T @ self._root, variances > most

    @cached_property
    def _fixed_root(self) -> Float[Array, "changes dense"]:
        """`_root` without the divergent directions."""
        return self._root if self._axes is None else self._axes[0] * ~self._axes[1][:, None]

    def _solved(self, scores: Vectors) -> Vectors:
        """V times each of some vectors."""
        return self._inverse.solve(scores)

    def _sizes(self, changes: Float[Array, "changes dense"]) -> Float[Array, "changes _"]:
        """Changes in units that tell a large error from one that no data could make small.

        A location counts in the spreads of its own rows, where those are wide. Constant weights count in place of
        their log-odds, whose error is huge for a weight that is known to be tiny.
        """
        xp, cases = namespace(changes), self._fit.program.problem.rows.weights.sum()
        for_each_case = xp.abs(xp.diag(self._eliminated.complement)) / cases
        units = xp.where(self._curvature.is_linked, 1, xp.sqrt(xp.minimum(for_each_case, 1)))
        is_kept, weights = np.ones(changes.shape[1]), []
        for name in small_weights(*self._fit):
            is_kept[self._predictors.layout.positions[name]] = 0
            weights.append(self._in_state(self._inverse.with_levels(changes))[:, self._layout.positions[name]])
        return xp.hstack([changes * units * is_kept, *weights])

    @cached_property
    def _positions(self) -> np.ndarray:
        """In the state, those of the ordinary terms' entries and then of the effects that are free."""
        each = []
        for term in self._predictors.formulas:
            positions = self._layout.positions[term.name]
            each.append((positions[1:] if term.grouping and term.by_component else positions).ravel())
        return np.concatenate(each)

    def _in_state(self, moves: Vectors) -> StateChanges:
        to_state = self._curvature.to_state
        entries = moves[:, : to_state.shape[1]] @ to_state.T
        if self._predictors.groupings:
            entries = namespace(moves).hstack([entries, moves[:, to_state.shape[1] :]])
        return placed(entries, self._positions, self._layout.size)


@compiled_once
def curvature_at(fit: Solved) -> Curvature:
    likelihood = Likelihood(fit.program.evaluate(fit.state))
    x, predictors = likelihood.x, likelihood.predictors
    _, slope, information = likelihood.expanded(likelihood.at(x))
    # A weight that has run to 0 is not known to be there, so it is left free, and found to have no information.
    is_weight = likelihood.of_formulas(lambda term: term.by_component)
    is_held = (likelihood.bounds.are_pressed(x, slope) & ~is_weight)[: predictors.dense_size]
    ordinary = Layout.of({term.name: fit.state[term.name] for term in predictors.formulas if term.grouping is None})

    def entries_at(coordinates: Array) -> Array:
        return ordinary.flatten(likelihood.coordinates.state(x.at[: predictors.ordinary_size].set(coordinates)))

    to_state = jax.jacfwd(entries_at)(x[: predictors.ordinary_size])
    is_linked = jnp.asarray(likelihood.is_linked[: predictors.dense_size])
    return Curvature(information.holding(is_held), is_held, is_linked, to_state)


@compiled_once
def _along_weights(fit: Solved) -> tuple[Float[Array, " components"], Float[Array, " components"], Vectors]:
    """As weight moves to each component: the slope of the log-likelihood, the information, and the slope's gradient."""
    likelihood, weights = Likelihood(fit.program.evaluate(fit.state)), fit.program.problem.rows.weights

    def slopes(x: Array) -> tuple[Array, tuple[Array, Array]]:
        at = likelihood.at(x)
        by_row = ratio(jnp.stack(at.memberships), at.state[WEIGHTS][:, None]) - 1  # f꜀ / f − 1
        return by_row @ weights, (by_row @ weights, by_row**2 @ weights)

    cross, (slope, information) = jax.jacrev(slopes, has_aux=True)(likelihood.x)
    return slope, information, cross


@compiled_once
def _scores_along(fit: Solved, directions: Vectors) -> Float[Array, "directions rows"]:
    """Each row's score in some directions. In a group or a chain it is given the earlier rows."""
    likelihood = Likelihood(fit.program.evaluate(fit.state))
    _, push = jax.linearize(lambda x: likelihood.at(x).log_density, likelihood.x)
    return jnp.where(fit.program.problem.rows.weights > 0, jax.lax.map(push, directions), 0)


def small_weights(program: Program, state: State, below: float = BOUNDARY) -> dict[str, Any]:
    """For each set of constant weights, which are so small; by default, which are 0."""
    weights = (u for u in program.estimator.structure.formulas if u.by_component and u.is_constant)
    return {unknown.name: state[unknown.name] < below for unknown in weights}


@compiled_once
def undrawn_factor(program: Program, state: State) -> Array:
    """For the variance of a shared label that none of n draws has shown: from a flat prior, Beta(1, n + 1)'s."""
    details, layout, rows = program.evaluate(state)._labelling.details, Layout.of_state(state), []
    for name, is_undrawn in small_weights(program, state).items():
        draws = details[DRAWS + name] * program.problem.rows.weights.sum()
        moves = (jnp.eye(len(is_undrawn)) - state[name]) * jnp.sqrt((draws + 1) / (draws + 3)) / (draws + 2)
        rows += [layout.filled({name: move}, 0.0) for move in moves * is_undrawn[:, None]]
    return jnp.stack(rows)
