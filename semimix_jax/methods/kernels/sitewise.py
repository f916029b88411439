"""The sandwich of a local likelihood in a batch, where each grid point is a small problem in its own totals.

A row enters a grid point only through its kernel weight times its few statistics. So its influence there is that weight
times a combination of them, and leaving it out subtracts them. The arrays here have the rows on their last axis,
along which all of that is elementwise.
"""

import functools
import math
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.core.layout import Layout
from semimix_jax.infer.gradients import Covariance, Factored, Marginal
from semimix_jax.infer.influences import placed
from semimix_jax.infer.jackknife import Jackknife, reach_of
from semimix_jax.methods.kernels.sandwich import Totals
from semimix_jax.methods.kernels.totals import RIDGE
from semimix_jax.numerics.arrays import AnyArray, StateChanges, StateVector
from semimix_jax.numerics.linear_algebra import eliminate
from semimix_jax.numerics.policy import policy

_SMOOTHER = 0  # the only one
_MOST_UNROLLED = 4  # written out, so few products fuse into one kernel


class Sitewise(Totals):
    """Under a trace. Clusters gather rows from many windows, so they take the general way to their scores."""

    @cached_property
    def covariance(self) -> Covariance:
        if self.options.is_marginal:
            return Marginal(self.variances)
        if not self.options.cases.are_rows:
            return super().covariance
        statistics = self._statistics * jnp.sqrt(self.linearised.weights)
        return Factored(self._as_changes(self._kernel * _combined(self._effects[:, self._order], statistics)))

    @cached_property
    def divergent_directions(self) -> StateChanges:
        return np.zeros((0, self._size))

    def left_out(self, jackknife: Jackknife) -> StateChanges:
        if not self.options.cases.are_rows:
            return super().left_out(jackknife)
        ((program, state),), linearised = self.fits, self.linearised
        layout = Layout({name: value.shape[:-1] for name, value in sorted(state.items())})
        totals, taken = linearised.totals[_SMOOTHER][:, 0], self._statistics * jnp.minimum(linearised.weights, 1)

        def updated(lines: Array, totals: Array) -> Array:
            start = layout.unflatten(jnp.broadcast_to(lines, (len(lines), totals.shape[-1])))
            return layout.flatten(linearised.sweep.on(program.problem._replace(totals=totals))(start)[0])

        def at_point(point: tuple[Array, ...]) -> tuple[Array, Array]:
            """The steps, and their share of the reach. Each row's problem is solved as a grid point of its own."""
            lines, whole, totals, kernel, bread = point
            changes = whole[:, None] - updated(lines[:, None], totals[:, None] - taken * kernel)
            steps = _combined(bread.T, jax.lax.optimization_barrier(jnp.where(jnp.isfinite(changes), changes, 0)))
            return steps, functools.reduce(jnp.maximum, jnp.abs(steps) * (1 / reach_of(lines))[:, None])

        lines = layout.flatten(state)
        bread = self._bread_by_site[self._order][:, self._order]
        points = (lines.T, updated(lines, totals).T, totals.T, self._kernel, jnp.moveaxis(bread, -1, 0))
        steps, lengths = jax.lax.map(at_point, points, batch_size=math.gcd(len(lines.T), policy().points))
        per_case = jnp.where(jackknife.counts > 0, 1 / (lengths.max(axis=0, initial=1) * jackknife.sizes), 0)
        return self._as_changes(jnp.swapaxes(steps, 0, 1) * jax.lax.optimization_barrier(per_case))

    @cached_property
    def variances(self) -> StateVector:
        """Each entry's own, from totals of products of the statistics."""
        linearised, statistics, effects = self.linearised, self._statistics, self._effects
        pairs = list(zip(*np.triu_indices(len(statistics))))
        if linearised.sweep.reduction is not None:  # the first marks zeros, where the others are 0
            pairs = [(j, k) for j, k in pairs if j or not k]
        products = jnp.stack([statistics[j] * statistics[k] * linearised.weights for j, k in pairs])
        totals = linearised.evaluation.windows[_SMOOTHER].squared_total(products)
        terms = [(2 - (j == k)) * effects[j] * effects[k] * total for (j, k), total in zip(pairs, totals)]
        return placed(functools.reduce(jnp.add, terms).ravel(), linearised.positions, self._size)

    @property
    def mass(self) -> Float[Array, " points"]:
        """The weight of the rows in each window."""
        return self.linearised.sweep.mass(self.linearised.totals[_SMOOTHER][:, 0])

    def _solved(self, vectors: Float[AnyArray, "changes unknowns"] | None) -> StateChanges:
        assert vectors is not None
        bread = self._bread_by_site
        lines = vectors.reshape(len(vectors), *bread.shape[1:])
        solved = functools.reduce(jnp.add, [bread[:, k] * lines[:, k, None] for k in range(len(bread))])
        return placed(solved.reshape(vectors.shape), self.linearised.positions, self._size)

    @property
    def _statistics(self) -> Float[Array, "statistics rows"]:
        return self.linearised.statistics[_SMOOTHER]

    @cached_property
    def _kernel(self) -> Float[Array, "points rows"]:
        rows = jnp.arange(len(self.linearised.weights))
        return jax.lax.optimization_barrier(self.linearised.evaluation.windows[_SMOOTHER].weights_of(rows)[:, 0].T)

    @cached_property
    def _order(self) -> np.ndarray:
        """For each line of the state, its place among those of `Linearised`."""
        return np.argsort(self.linearised.positions[:: self.linearised.lines[_SMOOTHER].shape[1]])

    @cached_property
    def _bread_by_site(self) -> Float[Array, "lines lines points"]:
        """The system is block diagonal, and this is its inverse at each grid point."""
        slopes = jnp.swapaxes(self.linearised.in_lines[_SMOOTHER][_SMOOTHER], 0, 1)
        identity = jnp.broadcast_to(jnp.eye(len(slopes))[..., None], slopes.shape)
        return eliminate((1 + RIDGE) * identity - slopes, identity)

    @cached_property
    def _effects(self) -> Float[Array, "statistics lines points"]:
        """The derivatives of the lines in their totals."""
        return jnp.sum(self._bread_by_site * self.linearised.in_totals[_SMOOTHER][_SMOOTHER][:, 0, None], axis=2)

    def _as_changes(self, by_line: Float[Array, "lines points rows"]) -> StateChanges:
        return jax.lax.optimization_barrier(by_line.reshape(self._size, -1)).T


def _combined(coefficients: Float[Array, " terms *further"], rows: Float[Array, "terms rows"]) -> Array:
    """The sum of their products, with the rows on a last axis."""
    if len(rows) > _MOST_UNROLLED:
        return jnp.tensordot(coefficients, rows, (0, 0))
    return functools.reduce(jnp.add, [own[..., None] * row for own, row in zip(coefficients, rows)])
