"""The sandwich's small-sample twin: cases are taken out whole, not infinitesimally.

Without case i the fixed point moves by about (I − ∂M/∂θ)⁻¹ (M(θ; w − eᵢ) − M(θ; w)), which is one Newton step and
needs no refit. It departs from the influence where one row matters: in a narrow window, or alone in a tail.
"""

import copy
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.memory import DEFAULT_MEMORY, smoothers_over_all_rows
from semimix_jax.compiler.padding import pad_rows
from semimix_jax.compiler.program import Program
from semimix_jax.errors import ModelError
from semimix_jax.inference.intervals import Errors
from semimix_jax.inference.sandwich import Sandwich, joint_fixed_point, padded_clusters, uses_totals
from semimix_jax.inference.totals import Clusters, Linearised
from semimix_jax.model.problem import State
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.batches import in_blocks, prepare_blocks, side_by_side
from semimix_jax.runtime.executables import Each, compiled_once
from semimix_jax.runtime.search import finish

# Each case or cluster costs a step over all rows, and the correction fades as they grow in number.
_MOST_BY_DEFAULT = 2000
_MOST_BY_DEFAULT_IF_STEPS_ARE_SLOW = 500
_MOST_ON_REQUEST = 20_000


def step_without(shared: tuple[tuple[Program, ...], tuple[State, ...], Array, Array], unit: Array) -> Array:
    programs, states, labels, removed = shared
    frequency = programs[0].problem.rows.frequency - jnp.where(labels == unit, removed, 0)
    return joint_fixed_point(programs, states, frequency)


@compiled_once
def _moves(program: Program, state: State, clusters: Clusters | None) -> Array:
    return Linearised(program, state).moves(clusters)


def left_out(weights: Any, clusters: Clusters | None) -> tuple[Any, Any]:
    """The case or cluster that each row leaves with, and how much of its weight goes."""
    xp = namespace(weights)
    return (
        (xp.arange(len(weights), dtype=np.int32), xp.minimum(weights, 1))
        if clusters is None
        else (clusters.labels, weights)
    )


def solver_steps(
    programs: tuple[Program, ...], states: tuple[State, ...], labels: Any, removed: Any, units: Any
) -> Any:
    """What `step_without` gives for each of `units`, by one step of the compiled solver, with the labels left alone."""
    (program,), (state,) = programs, states
    estimator, problem = program.estimator.holding(program.problem, "")
    problem = problem.with_rows(frequency=Each(problem.rows.frequency - removed * (labels == units[:, None])))
    moved = finish(program.with_estimator(estimator).with_problem(problem._replace(max_steps=np.int32(1))), state)
    return namespace(units, removed).concatenate(
        [moved.solution.state[name].reshape(len(units), -1) for name in sorted(state)], axis=1
    )


def defined(falls: Any) -> Any:
    """With no fall where a case's absence leaves an entry undefined. Such an entry lacks support anyway."""
    xp = namespace(falls)
    return xp.where(xp.isfinite(falls), falls, 0)


def within_reach(moves: Any, state: Any) -> Any:
    """Shorten any move that changes an entry by more than its size plus one standard unit.

    Near a singular system Newton's step overshoots without bound, and one such case would swamp every limit.
    """
    return moves / (abs(moves) / (1 + abs(state))).max(axis=1, keepdims=True, initial=1)


def _case_count(job: Job, clusters: np.ndarray | None) -> float:
    weights = job.dataset.weights
    return float(weights[weights > 0].clip(1).sum()) if clusters is None else len(np.unique(clusters[weights > 0]))


def _applies(program: Program) -> bool:
    """A missing row shifts a mixing density's visits or support, and makes rows jump between an index's slices."""
    structure = program.estimator.structure
    return not structure.with_role("mixing") and not (structure.with_role("index") and program.method == "one-step")


def is_routine(job: Job, clusters: np.ndarray | None) -> bool:
    """Whether the jackknife applies, and is cheap enough to correct limits without being asked."""
    estimator = job.program.estimator
    most = _MOST_BY_DEFAULT_IF_STEPS_ARE_SLOW if smoothers_over_all_rows(estimator) else _MOST_BY_DEFAULT
    return _applies(job.program) and _case_count(job, clusters) <= most


def require_jackknife(job: Job, clusters: np.ndarray | None) -> None:
    if not _applies(job.program):
        raise ModelError(
            "The jackknife misleads for a Mixing and for a one-step Index, which do not change smoothly as rows "
            "leave. Use kind='sandwich', or sm.bootstrap."
        )
    if (count := _case_count(job, clusters)) > _MOST_ON_REQUEST:
        raise ModelError(
            f"The jackknife would leave out {count:,.0f} cases or clusters in turn, and the limit is "
            f"{_MOST_ON_REQUEST:,}. With so many, use kind='sandwich'."
        )


class Cases(NamedTuple):
    """What is left out in turn, on the host or under a trace: for each row or cluster, `counts` cases of a size.

    A row stands for as many cases as its weight, and one of them goes.
    """

    counts: Any
    sizes: Any
    total: Any

    @classmethod
    def of(cls, weights: Any, clusters: Clusters | None) -> "Cases":
        xp, used = namespace(weights), weights > 0
        if clusters is None:
            total = xp.sum(used * xp.maximum(weights, 1))
            return cls(weights, xp.where(used, xp.minimum(weights, 1), 1), xp.maximum(total, 2))
        slots = len(clusters.slots)
        totals: Any = (
            np.bincount(clusters.labels, weights, slots)
            if xp is np
            else jnp.zeros(slots).at[clusters.labels].add(weights)
        )
        counts = 1.0 * (totals > 0)
        return cls(counts, xp.ones(slots), xp.maximum(counts.sum(), 2))

    def refine(self, errors: Errors, influences: Any, is_discrete: bool) -> Errors:
        """`errors` with the jackknife's spread where it is larger, its bias, and Satterthwaite's degrees of freedom."""
        xp, shrinkage = namespace(influences), 1 - 1 / self.total
        with np.errstate(all="ignore"):
            variance = self.counts @ influences**2
            standard = influences * xp.sqrt(self.sizes)[:, None] / xp.sqrt(variance)
            copies, squares = self.counts / self.sizes, standard**2
            # The variance's own relative variance, which is 2 / freedom for a chi-squared.
            unsteadiness = copies @ squares**2 - 1 / self.total
            if is_discrete:  # the part that moves with the estimate, which for counts the link allows for
                unsteadiness -= (copies @ (squares * standard)) ** 2
            spread, bias = (
                xp.maximum(xp.sqrt(shrinkage * variance), errors.stderr),
                -shrinkage * self.counts @ influences,
            )
            refined = xp.stack([errors.stderr, spread, bias, 2 / xp.maximum(unsteadiness, 2 / (self.total - 1))])
        # A quantity that no row moves has no jackknife, nor has one with an infinite error.
        return Errors(*xp.where(xp.isfinite(refined).all(axis=0), refined, xp.stack(errors)))


class Jackknife:
    """What leaving out each case, or each cluster, does to the states of some programs."""

    def __init__(
        self, job: Job, programs: tuple[Program, ...], states: tuple[State, ...], clusters: np.ndarray | None
    ) -> None:
        weights, self._job, self._clusters = pad_rows(job.dataset.weights, 0.0), job, padded_clusters(clusters)
        cases = Cases.of(weights, self._clusters)
        units = np.flatnonzero(cases.counts)
        self._cases = Cases(cases.counts[units], cases.sizes[units], cases.total)
        self._shared = (programs, states, *left_out(weights, self._clusters))
        self._which = np.append(-1, units).astype(np.int32)  # the first takes nothing out
        self._block = job.memory.block_size(len(self._which), DEFAULT_MEMORY // 2, len(programs))
        # The solver of an exact Hellinger fit takes Newton steps itself, and a copy of it would be dear to compile.
        self._by_solver = job.program.method == "mphd"
        what = {f"{len(units):,} cases or clusters": 4 * len(units) * len(programs) * job.memory.state}
        job.memory.require("The jackknife", what, "Use kind='sandwich'")

    def prepare(self) -> None:
        if uses_totals(self._job):
            _moves.prepare(*self._shared[0], *self._shared[1], self._clusters)
        elif not self._by_solver:
            prepare_blocks(step_without, self._shared, np.zeros(self._block, np.int32))

    def measure(self, sandwich: Sandwich) -> "Jackknife":
        moves: Any
        with self._job.scope():
            if sandwich.by_totals:
                moves = _moves(*self._shared[0], *self._shared[1], self._clusters)[self._which[1:]]
            elif self._by_solver:
                parts = np.array_split(self._which, 2 * -(-len(self._which) // (2 * self._block)))
                moves = _falls([*side_by_side(partial(solver_steps, *self._shared), parts)])
            else:
                blocks = in_blocks(step_without, self._shared, np.asarray, self._which, self._block, once=True)
                moves = _falls([block for _, block in blocks])
        state = np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(self._shared[1]))])
        moves = defined(moves)
        moves = within_reach(moves if self._by_solver else moves @ sandwich.bread.T, state)
        self._influences = moves / self._cases.sizes[:, None]
        return self

    def joined(self, other: "Jackknife") -> "Jackknife":
        """The jackknife of both programs together."""
        joint = copy.copy(self)
        joint._influences = np.hstack([self._influences, other._influences])
        return joint

    @property
    def covariance(self) -> np.ndarray:
        return (self._influences.T * self._cases.counts) @ self._influences * (1 - 1 / self._cases.total)

    def refine(self, errors: Errors, jacobian: np.ndarray) -> Errors:
        with np.errstate(all="ignore"):
            return self._cases.refine(errors, self._influences @ jacobian.T, self._job.structure.is_discrete)


def _falls(blocks: list[np.ndarray]) -> np.ndarray:
    steps = np.concatenate(blocks)
    return steps[0] - steps[1:]
