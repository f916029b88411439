"""The one sandwich.

Every estimate solves θ = M(θ; w), with w the case weights. So row i has the influence (I − ∂M/∂θ)⁻¹ ∂M/∂wᵢ, and
the covariance is Σ wᵢ · influenceᵢ · influenceᵢᵀ. A reverse pass gives one parameter's ∂M/∂w. Where rows × parameters
are too many to hold, a forward pass turns each into a column of the sum. Sums, and curves on many rows, get the same
derivatives from totals.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.options import dtype_of
from semimix_jax.compiler.padding import pad_rows, padded_size
from semimix_jax.compiler.program import Program
from semimix_jax.inference.ends import relative_units
from semimix_jax.inference.totals import RIDGE, Clusters, Linearised, has_totals
from semimix_jax.model.problem import State
from semimix_jax.model.structure import Structure
from semimix_jax.numerics.linear_algebra import svd
from semimix_jax.runtime.executables import compiled_once

_BYTES_AT_ONCE = 2**28
_MOST_DIRECTIONS = 320  # more at once leave the cache
_MOST_HELD = 2**23  # rows × parameters
_MOST_ROWS_FOR_PASSES = 2000  # with fewer, the passes take less time than compiling the totals would
_UNINFORMED = 1e-6  # a singular value of I − ∂M/∂θ below this marks a direction that the rows do not fix


def joint_fixed_point(programs: tuple[Program, ...], states: tuple[State, ...], frequency: Array) -> Array:
    """M(θ; w) of several programs on the same rows, raveled."""
    problems = (program.problem.with_rows(frequency=frequency) for program in programs)
    return ravel_pytree([p.estimator.fixed_point(q, s) for p, q, s in zip(programs, problems, states)])[0]


@compiled_once
def passes(
    programs: tuple[Program, ...], states: tuple[State, ...], directions: Array, clusters: Array | None, squared: bool
) -> tuple[Array, ...]:
    """For each direction d: dᵀ ∂M/∂θ, and dᵀ ∂M/∂w or with `squared` the sum of its outer products applied to d."""
    found, unravel = ravel_pytree(states)
    rows = programs[0].problem.rows
    _, forward = jax.linearize(lambda x, w: joint_fixed_point(programs, unravel(x), w), found, rows.frequency)
    backward = jax.linear_transpose(forward, found, rows.frequency)

    def both(direction: Array) -> tuple[Array, ...]:
        by_state, by_row = backward(direction)
        if not squared:
            return by_state, by_row
        weighted = rows.weights * by_row
        if clusters is not None:
            weighted = rows.weights * jax.ops.segment_sum(weighted, clusters, len(clusters))[clusters]
        return by_state, forward(jnp.zeros_like(found), weighted)

    return jax.vmap(both)(directions)


@compiled_once
def _from_totals(
    programs: tuple[Program, ...], states: tuple[State, ...], clusters: Clusters | None, squared: bool
) -> tuple[Any, ...]:
    """Each program's I − ∂M/∂θ; the scores of all, or with `squared` their sum of squares; and the entries' places."""
    each = [Linearised(program, state) for program, state in zip(programs, states)]
    systems, size = [one.system() for one in each], sum(len(one.positions) for one in each)
    if not squared:
        return systems, jnp.hstack([one.by_case(clusters) for one in each]).T, each[0].positions
    if each[0].shares_bins:
        upper = {(j, k): each[j].meat_with(each[k]) for k in range(len(each)) for j in range(k + 1)}
        blocks = [[upper[j, k] if j <= k else upper[k, j].T for k in range(len(each))] for j in range(len(each))]
        return systems, jnp.block(blocks), each[0].positions

    def add(meat: Array, rows: Array, weights: Array) -> Array:
        scores = jnp.hstack([one.scores(rows) for one in each]) * jnp.sqrt(weights)[:, None]
        return meat + scores.T @ scores

    return systems, each[0].in_blocks(add, jnp.zeros((size, size))), each[0].positions


@compiled_once
def _along(program: Program, state: State, directions: Array) -> Array:
    linearised = Linearised(program, state)
    found = jnp.zeros((len(linearised.weights), len(directions)))
    return linearised.in_blocks(
        lambda found, rows, _: found.at[rows].set(linearised.scores(rows) @ directions.T), found
    )


def uses_totals(job: Job) -> bool:
    is_scored = any(unknown.scored for unknown in job.structure.unknowns)
    return (is_scored or len(job.dataset) > _MOST_ROWS_FOR_PASSES) and has_totals(job)


def padded_clusters(codes: np.ndarray | None) -> Clusters | None:
    if codes is None:
        return None
    return Clusters(pad_rows(codes, 0, np.int32), np.zeros(padded_size(8 * (int(codes.max()) + 1)) // 8))


def has_linked_slopes(structure: Structure) -> bool:
    return any(u.design is not None and u.domain.link != "identity" for u in structure.formulas)


def can_run_off(structure: Structure) -> bool:
    """Whether a flat direction is a fault. An unknown density always has some, between its neighbouring points."""
    is_parametric = structure.formulas == structure.unknowns
    return is_parametric or (has_linked_slopes(structure) and not structure.with_role("mixing"))


def in_units(matrix: Any, units: Any) -> Any:
    """A map from the state to itself, with each entry measured in its own unit."""
    return matrix * units / units[:, None]


def is_nearly_singular(bread: Any) -> Any:
    return ~(abs(bread).max(initial=0) <= 1e-3 / _UNINFORMED)


def without_runaways(system: Any, is_double: bool) -> tuple[Any, Any]:
    """The inverse in the directions that the rows fix, and the other directions among rows of zeros."""
    left, values, right = svd(system)
    kept = values > (_UNINFORMED if is_double else 1e-3)
    return right.T * (kept / (values + ~kept)) @ left.T, right * ~kept[:, None]


def placed(vectors: Any, positions: np.ndarray, size: int) -> Any:
    """Vectors on the last axis as raveled states. Entries with no position are dropped."""
    if np.array_equal(positions, np.arange(size)):
        return vectors
    sources = np.full(size + 1, -1)
    sources[positions] = np.arange(len(positions))
    return vectors[..., sources[:size]] * (sources[:size] >= 0)


def can_move(structure: Structure, state: State) -> np.ndarray:
    """Which entries of the raveled state are not the baseline component's log-odds, which are always 0."""
    masks = {name: np.ones(np.shape(value), bool) for name, value in state.items()}
    for unknown in structure.formulas:
        if unknown.by_component and unknown.base is not None:
            masks[unknown.name][0] = False
    return np.concatenate([np.zeros(0, bool), *(masks[name].ravel() for name in sorted(masks))])


def _blocks(job: Job, moves: np.ndarray) -> tuple[int, bool]:
    """How many directions to take at once, in equal blocks, and whether the rows are too many to hold."""
    most, size = min(_MOST_DIRECTIONS, job.memory.batch(_BYTES_AT_ONCE)), int(moves.sum())
    return -(-size // -(-size // most)) if size else 1, size * job.memory.rows > _MOST_HELD


def prepare_sandwich(job: Job, state: State) -> None:
    """Start compiling the sandwich of one program."""
    block, squared = _blocks(job, moves := can_move(job.structure, state))
    clusters = padded_clusters(job.dataset.clusters)
    if uses_totals(job):
        _from_totals.prepare((job.program,), (state,), clusters, squared and clusters is None)
    else:
        labels = clusters.labels if clusters and squared else None
        passes.prepare((job.program,), (state,), np.zeros((block, len(moves))), labels, squared)


class Sandwich:
    """The joint covariance of one or more solved programs on the same rows, in the order of the raveled states.

    Attributes:
        runaways: As rows, in `relative_units`, the directions that no row fixes. The covariance leaves them out.
        scores: ∂M/∂w, scaled, with a column for each row or cluster; or None if those are too many.
    """

    def __init__(
        self,
        job: Job,
        programs: tuple[Program, ...],
        states: tuple[State, ...],
        clusters: np.ndarray | None,
    ) -> None:
        self._job, self.programs, self.states, self._codes = job, programs, states, clusters
        self._clusters, self.by_totals = padded_clusters(clusters), uses_totals(job)
        moves = np.concatenate([can_move(job.structure, state) for state in states])
        job.memory.require_covariance(size := len(moves))
        self._block, squared = _blocks(job, moves)
        squared &= not self.by_totals or clusters is None
        system, meat, positions = (self._by_totals if self.by_totals else self._by_passes)(moves, squared)
        finite = np.isfinite(system).all() and np.isfinite(meat).all()
        units = np.concatenate([*(relative_units(job.structure, state) for state in states), [1.0]])[positions]
        system = in_units(system, units)
        bread, runaways = np.linalg.inv(system) if finite else np.full_like(system, np.nan), system[:0]
        if finite and can_run_off(job.structure) and is_nearly_singular(bread):
            bread, runaways = without_runaways(system, dtype_of(job.options) == "float64")
        self.bread = placed(in_units(bread, 1 / units).T, positions, size).T
        self.runaways = placed(runaways[runaways.any(axis=1)], positions, size)
        self.scores = None if squared else meat
        covariance = self.bread @ (meat if squared else meat @ meat.T) @ self.bread.T
        self.covariance = (covariance + covariance.T) / 2

    def _by_totals(self, moves: np.ndarray, squared: bool) -> tuple[np.ndarray, ...]:
        if self._clusters is not None:
            what = {"the clusters": 3 * len(self._clusters.slots) * len(moves)}
            self._job.memory.require("Standard errors", what, "Use fewer clusters")
        systems, meat, own = self._job.run(_from_totals, self.programs, self.states, self._clusters, squared)
        system, size = np.zeros((len(meat), len(meat))), len(moves) // len(systems)
        for k, block in enumerate(systems):
            system[k * len(own) : (k + 1) * len(own), k * len(own) : (k + 1) * len(own)] = block
        return system, meat, np.concatenate([np.where(own < 0, own, own + k * size) for k in range(len(systems))])

    def _by_passes(self, moves: np.ndarray, squared: bool) -> tuple[np.ndarray, ...]:
        by_state = np.zeros((len(moves), len(moves)))
        by_state[moves], found = self._in_blocks(np.eye(len(moves))[moves], squared)
        meat, weights = np.zeros((len(moves), found.shape[1])), self.programs[0].problem.rows.weights
        meat[moves] = found
        if not squared and self._clusters is None:
            meat *= np.sqrt(weights)
        elif not squared and self._clusters is not None:
            meat = np.array([np.bincount(self._clusters.labels, row * weights) for row in meat])
        return (1 + RIDGE) * np.eye(len(moves)) - by_state, meat, np.arange(len(moves))

    def joined(self, other: "Sandwich") -> "Sandwich":
        """The sandwich of both programs together. With scores at hand, that needs no further derivatives."""
        if self.scores is None or other.scores is None:
            return Sandwich(self._job, (*self.programs, *other.programs), (*self.states, *other.states), self._codes)
        joint, size = copy.copy(self), len(self.bread)
        cross = self.bread @ (self.scores @ other.scores.T) @ other.bread.T
        joint.covariance = np.block([[self.covariance, cross], [cross.T, other.covariance]])
        joint.runaways = np.vstack(
            [np.pad(self.runaways, ((0, 0), (0, size))), np.pad(other.runaways, ((0, 0), (size, 0)))]
        )
        return joint

    def influence(self, jacobian: np.ndarray) -> np.ndarray:
        """The derivative of some quantities in each row's case weight: rows by quantities."""
        count = len(self._job.dataset)
        what = {f"{count:,} rows by {len(jacobian):,} numbers": 2 * count * len(jacobian)}
        self._job.memory.require("These influences", what, "Name one parameter")
        if self.by_totals:
            return self._job.run(_along, *self.programs, *self.states, jacobian @ self.bread)[:count]
        return self._in_blocks(jacobian @ self.bread, False)[1][:, :count].T

    def _in_blocks(self, directions: np.ndarray, squared: bool) -> list[np.ndarray]:
        padded = np.pad(
            directions, ((0, -len(directions) % self._block or self._block * (not len(directions))), (0, 0))
        )
        labels = self._clusters.labels if self._clusters and squared else None
        with self._job.scope():
            blocks = [
                passes(self.programs, self.states, block, labels, squared)
                for block in np.split(padded, len(padded) // self._block)
            ]
        return [np.concatenate(parts)[: len(directions)] for parts in zip(*blocks)]
