"""The one sandwich.

Every estimate solves θ = M(θ; w), with w the case weights. So row i has the influence (I − ∂M/∂θ)⁻¹ ∂M/∂wᵢ, and
the covariance is Σ wᵢ · influenceᵢ · influenceᵢᵀ. One reverse and one forward pass give a column of that sum,
so no array of rows by parameters is ever held.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from semimix_jax.compiler.feasibility import cells_per_step
from semimix_jax.compiler.lowering import Lowered
from semimix_jax.compiler.padding import pad_rows
from semimix_jax.compiler.program import Program, compiled
from semimix_jax.estimators.problem import State
from semimix_jax.language.errors import ModelError

MAX_PARAMETERS = 10_000
_CELLS_AT_ONCE = 2**21


def joint_fixed_point(programs: tuple[Program, ...], states: tuple[State, ...], frequency: Array) -> Array:
    """M(θ; w) of several programs on the same rows, raveled."""
    problems = (program.problem.with_rows(frequency=frequency) for program in programs)
    return ravel_pytree([p.estimator.fixed_point(q, s) for p, q, s in zip(programs, problems, states)])[0]


@compiled()
def _passes(
    programs: tuple[Program, ...], states: tuple[State, ...], directions: Array, clusters: Array | None
) -> tuple[Array, Array, Array]:
    """For each direction d: dᵀ ∂M/∂θ, dᵀ ∂M/∂w, and the sum of outer products of ∂M/∂w applied to d."""
    found, unravel = ravel_pytree(states)
    rows = programs[0].problem.rows
    _, forward = jax.linearize(lambda x, w: joint_fixed_point(programs, unravel(x), w), found, rows.frequency)
    backward = jax.linear_transpose(forward, found, rows.frequency)

    def both(direction: Array) -> tuple[Array, Array, Array]:
        by_state, by_row = backward(direction)
        weighted = rows.weights * by_row
        if clusters is not None:
            weighted = rows.weights * jax.ops.segment_sum(weighted, clusters, len(clusters))[clusters]
        return by_state, by_row, forward(jnp.zeros_like(found), weighted)

    return jax.vmap(both)(directions)


class Sandwich:
    """The joint covariance of one or more solved programs on the same rows, in the order of the raveled states."""

    def __init__(
        self, lowered: Lowered, programs: tuple[Program, ...], states: tuple[State, ...], clusters: np.ndarray | None
    ) -> None:
        self._lowered, self.programs, self.states = lowered, programs, states
        self._clusters = None if clusters is None else pad_rows(clusters.astype(np.int32), 0)
        size = sum(np.size(value) for state in states for value in state.values())
        if size > MAX_PARAMETERS:
            raise ModelError(
                f"Standard errors for {size:,} numbers need too large a covariance; the limit is {MAX_PARAMETERS:,}. "
                "Use a smaller grid, or sm.bootstrap."
            )
        most = max(1, min(320, _CELLS_AT_ONCE // cells_per_step(programs[0].estimator, programs[0].problem)))
        self._block = -(-size // -(-size // most)) if size else 1
        system, meat = np.eye(size), np.zeros((size, size))
        for rows, (by_state, _, column) in self._in_blocks(np.eye(size)):
            system[rows] -= by_state
            meat[rows] = column
        system += 1e-13 * np.eye(size)  # a direction that no row informs leaves it singular
        finite = np.isfinite(system).all() and np.isfinite(meat).all()
        self.bread = np.linalg.inv(system) if finite else np.full((size, size), np.nan)
        covariance = self.bread @ meat @ self.bread.T
        self.covariance = (covariance + covariance.T) / 2

    def influence(self, jacobian: np.ndarray) -> np.ndarray:
        """The derivative of some quantities in each row's case weight: rows by quantities."""
        count = len(self._lowered.dataset)
        return np.concatenate([by_row[:, :count] for _, (_, by_row, _) in self._in_blocks(jacobian @ self.bread)]).T

    def _in_blocks(self, directions: np.ndarray) -> Iterator[tuple[slice, list[np.ndarray]]]:
        for first in range(0, len(directions), self._block):
            block = directions[first : first + self._block]
            padded = np.pad(block, ((0, self._block - len(block)), (0, 0)))
            results = self._lowered.run(_passes, self.programs, self.states, padded, self._clusters)
            yield slice(first, first + len(block)), [result[: len(block)] for result in results]
