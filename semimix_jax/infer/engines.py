"""Ways to the derivatives of an estimator's fixed point θ = M(θ; w), with w the case weights.

`Passes` differentiates the map itself, so it serves any estimator. `Totals` serves those whose sweep is a function of
kernel-weighted totals, with a few passes for each curve where the other takes one for each grid point.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from semimix_jax.compiler.ties import Ties
from semimix_jax.core.cases import Cases
from semimix_jax.core.layout import Layout
from semimix_jax.infer.ends import can_move
from semimix_jax.infer.influences import Solved, placed
from semimix_jax.infer.jackknife import Jackknife
from semimix_jax.infer.options import ErrorOptions
from semimix_jax.methods.kernels.totals import RIDGE, Linearised
from semimix_jax.numerics.arrays import AnyArray, StateChanges
from semimix_jax.numerics.safe import is_traced, namespace, ratio
from semimix_jax.runtime.batches import side_by_side
from semimix_jax.runtime.executables import Each, compiled_once
from semimix_jax.runtime.search import finish

_MOST_HELD = 2**23  # rows × parameters


class Derivatives(NamedTuple):
    """Those of one or more fits to the same rows, over an engine's own vector of unknowns.

    Attributes:
        system: I − ∂M/∂θ.
        scores: ∂M/∂w for each row or cluster, scaled so that their outer products add up to `meat`.
        meat: That sum, in place of scores that are too many to hold.
        positions: For each unknown of the vector, its entry in the states; −1 if it has none.
    """

    system: Float[AnyArray, "unknowns unknowns"] | None
    scores: Float[AnyArray, "cases unknowns"] | None
    meat: Float[AnyArray, "unknowns unknowns"] | None
    positions: Int[np.ndarray, " unknowns"]


class Engine(ABC):
    """Works on the host, where it calls compiled code, and under a trace.

    Attributes:
        moves: Which entries of the states, side by side, are not 0 by definition.
    """

    def __init__(self, fits: tuple[Solved, ...], options: ErrorOptions) -> None:
        self.fits, self.options = fits, options
        self.weights = fits[0].program.problem.rows.weights
        self.is_traced = is_traced(*fits[0].state.values())
        self.moves = np.concatenate([can_move(program.estimator.structure, state) for program, state in fits])

    @property
    def holds_scores(self) -> bool:
        return self.is_traced or self.moves.sum() * len(self.weights) <= _MOST_HELD

    @abstractmethod
    def prepare(self, jackknife: Jackknife | None) -> None:
        """Start compiling `derivatives`, and with a `jackknife` also `leave_out_changes`."""

    @abstractmethod
    def derivatives(self) -> Derivatives: ...

    @abstractmethod
    def leave_out_changes(self, jackknife: Jackknife) -> Float[AnyArray, "cases unknowns"]:
        """M(θ; w) − M(θ; w without a case), for each case of a single fit."""

    @abstractmethod
    def scores_along(
        self, directions: Float[np.ndarray, "directions unknowns"]
    ) -> Float[np.ndarray, "rows directions"]:
        """Each row's unscaled ∂M/∂w in some directions, on the host."""

    @property
    def solves_its_changes(self) -> bool:
        """Whether `leave_out_changes` are whole Newton steps already."""
        return False


class Passes(Engine):
    """A reverse pass gives one entry's row of ∂M/∂θ and of ∂M/∂w. Tied rows have one such column between them."""

    def __init__(self, fits: tuple[Solved, ...], options: ErrorOptions) -> None:
        super().__init__(fits, options)
        ties = None if self.is_traced else Ties.of(fits[0].program)
        if ties and not options.cases.are_rows and self.moves.sum() * len(ties.examples) > _MOST_HELD:
            ties = None  # the meat is then summed in compiled code, which needs the clusters' own rows
        self._ties = ties
        self._merged = tuple(Solved(ties.merged(program), state) for program, state in fits) if ties else fits
        self._merged_weights = self._merged[0].program.problem.rows.weights

    @property
    def holds_scores(self) -> bool:
        return self.is_traced or self.moves.sum() * len(self._merged_weights) <= _MOST_HELD

    def prepare(self, jackknife: Jackknife | None) -> None:
        squared = not self.holds_scores
        _passes.prepare(self._merged, self._calls(self._directions)[0], self._cases_to_square(squared))
        if jackknife is not None and not self.solves_its_changes:
            _steps_without.prepare(self.fits[0], self.options.cases, self._blocks(jackknife)[0])

    def derivatives(self) -> Derivatives:
        everywhere, size = np.arange(len(self.moves)), len(self.moves)
        found = self._along(self._directions, squared=not self.holds_scores)
        by_state, by_weight = (placed(part.T, everywhere[self.moves], size) for part in found)
        system = (1 + RIDGE) * np.eye(size) - by_state.T
        if not self.holds_scores:
            return Derivatives(system, None, by_weight, everywhere)
        return Derivatives(system, self._by_case(by_weight), None, everywhere)

    def scores_along(
        self, directions: Float[np.ndarray, "directions unknowns"]
    ) -> Float[np.ndarray, "rows directions"]:
        scores = np.asarray(self._along(directions, squared=False)[1]).T
        return scores[self._ties.places] if self._ties else scores

    @property
    def solves_its_changes(self) -> bool:
        """The solver of an exact Hellinger fit takes Newton steps itself, and a copy of it would be dear to compile."""
        return self.fits[0].program.method == "mphd"

    def leave_out_changes(self, jackknife: Jackknife) -> Float[AnyArray, "cases unknowns"]:
        steps = _solver_steps if self.solves_its_changes else _steps_without
        reached = _over_parts(
            functools.partial(steps, self.fits[0], self.options.cases), self._blocks(jackknife), self.is_traced
        )
        return reached[0] - reached[1 : len(jackknife.units) + 1]

    @property
    def _directions(self) -> np.ndarray:
        return np.eye(len(self.moves))[self.moves]

    def _blocks(self, jackknife: Jackknife) -> np.ndarray:
        units = namespace(jackknife.units).append(-1, jackknife.units).astype(np.int32)  # the first takes nothing out
        if self.is_traced or self.solves_its_changes:
            return _equal_parts(
                units, min(self.options.cases_at_once, len(units) if self.is_traced else -(-len(units) // 2))
            )
        size = min(self.options.cases_at_once, 1 << (len(units) - 1).bit_length())  # so that few sizes compile
        return np.resize(units, (-(-len(units) // size), size))

    def _cases_to_square(self, squared: bool) -> Cases | None:
        return self.options.cases if squared else None

    def _calls(self, directions: np.ndarray) -> Float[np.ndarray, "calls parts directions unknowns"]:
        """The directions in parts that fit in memory. Each call linearises the map anew.

        On the host, calls run side by side. But a map that runs a whole estimator is too dear to linearise twice.
        """
        shrinkage = len(self.weights) // len(self._merged_weights)
        _, size, entries = _equal_parts(self._directions, self.options.directions_at_once * shrinkage).shape
        parts = np.resize(directions, (-(-len(directions) // size), size, entries))
        return parts[:, None] if self.fits[0].program.estimator.is_resumable else parts[None]

    def _along(self, directions: np.ndarray, *, squared: bool) -> list[AnyArray]:
        def of_call(parts: Array) -> tuple[Array, Array]:
            return _passes(self._merged, parts, self._cases_to_square(squared))

        return [found[: len(directions)] for found in _over_parts(of_call, self._calls(directions), self.is_traced)]

    def _by_case(self, by_row: AnyArray) -> AnyArray:
        cases = self.options.cases
        if self._ties is None or cases.are_rows:
            return cases.scaled(cases.totals(by_row * self._merged_weights[:, None]), self._merged_weights)
        from scipy.sparse import csr_array

        weights_by_cluster = csr_array(
            (self.weights, (cases.labels, self._ties.places)), (len(cases.slots), len(by_row))
        )
        return cases.scaled(weights_by_cluster @ by_row, self.weights)


class Totals(Engine):
    """From the equations that `Linearised` holds. Under a trace one of those serves every step."""

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(*self.fits[0])

    @property
    def holds_scores(self) -> bool:
        return super().holds_scores or not self.options.cases.are_rows

    def prepare(self, jackknife: Jackknife | None) -> None:
        _from_totals.prepare(self.fits, self.options.cases, not self.holds_scores)
        if jackknife is not None:
            _changes_from_totals.prepare(self.fits[0], self.options.cases)

    def derivatives(self) -> Derivatives:
        if self.is_traced:
            whole = None if self.options.is_block_diagonal else self.linearised.system()
            return Derivatives(whole, self.linearised.by_case(self.options.cases), None, self.linearised.positions)
        systems, found, own = _from_totals(self.fits, self.options.cases, not self.holds_scores)
        system, size = np.zeros((len(systems) * len(own),) * 2), len(self.moves) // len(systems)
        for k, block in enumerate(systems):
            system[k * len(own) : (k + 1) * len(own), k * len(own) : (k + 1) * len(own)] = block
        positions = np.concatenate([np.where(own < 0, own, own + k * size) for k in range(len(systems))])
        return (
            Derivatives(system, found, None, positions)
            if self.holds_scores
            else Derivatives(system, None, found, positions)
        )

    def leave_out_changes(self, jackknife: Jackknife) -> Float[AnyArray, "cases unknowns"]:
        if self.is_traced:
            return self.linearised.leave_out_changes(self.options.cases)
        return _changes_from_totals(self.fits[0], self.options.cases)[jackknife.units]

    def scores_along(
        self, directions: Float[np.ndarray, "directions unknowns"]
    ) -> Float[np.ndarray, "rows directions"]:
        return _scores_from_totals(self.fits[0], directions)


def _equal_parts(inputs: np.ndarray, most: int) -> np.ndarray:
    """A stack cut into parts of one size, so that a function of them is compiled once. The last wraps round."""
    count = -(-len(inputs) // most)
    return namespace(inputs).resize(inputs, (count, -(-len(inputs) // count), *inputs.shape[1:]))


def _over_parts(function: Callable[[Array], PyTree], parts: AnyArray, in_trace: bool) -> PyTree:
    """A function of each part of a stack, joined again."""
    if in_trace:
        return jax.tree.map(lambda stack: stack.reshape(-1, *stack.shape[2:]), jax.lax.map(function, parts))
    found = side_by_side(function, list(parts)) if len(parts) > 1 else map(function, parts)
    return jax.tree.map(lambda *each: np.concatenate(each), *found)


def _fixed_point(fits: tuple[Solved, ...], vector: Array, frequency: AnyArray) -> Array:
    """M(θ; w) of several fits to the same rows, with their states side by side. Only the entries that can move do."""
    moved = []
    for (program, state), entries in zip(fits, jnp.split(vector, len(fits))):
        layout, estimator = Layout.of_state(state), program.estimator.for_passes
        held = {entry.name: state[entry.name] for entry in estimator.structure.of_priors}
        image = estimator.fixed_point(program.problem.with_rows(frequency=frequency), layout.unflatten(entries) | held)
        moved.append(layout.flatten(image | held))
    return jnp.concatenate(moved)


def _vector(fits: tuple[Solved, ...]) -> Array:
    return jnp.concatenate([Layout.of_state(state).flatten(state) for _, state in fits])


@compiled_once
def _passes(
    fits: tuple[Solved, ...], parts: Float[Array, "parts directions unknowns"], cases: Cases | None
) -> tuple[Array, Array]:
    """For each direction d: dᵀ ∂M/∂θ, and dᵀ ∂M/∂w or with `cases` the sum of their outer products applied to d."""
    vector, rows = _vector(fits), fits[0].program.problem.rows
    _, forward = jax.linearize(functools.partial(_fixed_point, fits), vector, rows.frequency)
    backward = jax.linear_transpose(forward, vector, rows.frequency)

    def both(direction: Array) -> tuple[Array, Array]:
        by_state, by_row = backward(direction)
        if cases is None:
            return by_state, by_row
        of_one_copy = ratio(cases.totals(rows.weights * by_row), cases.copies(rows.weights))
        return by_state, forward(jnp.zeros_like(vector), rows.weights * cases.at_rows(of_one_copy))

    return jax.vmap(both)(parts[0]) if len(parts) == 1 else _over_parts(jax.vmap(both), parts, in_trace=True)


@compiled_once
def penalty_scores(fit: Solved, at_once: int) -> dict[str, StateChanges]:
    """For each term, ∂M/∂c along each independent part of its prior, with c the prior's centre."""
    program, state = fit
    structure = program.estimator.structure
    layout = Layout.of({term.name: program.problem.penalties[term.name].centre for term in structure.penalised})

    def moved(noise: Array) -> Array:
        by_term, problem = layout.unflatten(noise), program.problem
        for prior in structure.priors:
            drawn = prior.drawn(problem, state, jnp.stack([by_term[term.name] for term in prior.terms]))
            problem = prior.centred_at(problem, prior.centres(problem) + drawn)
        return _fixed_point((Solved(program.with_problem(problem), state),), _vector((fit,)), problem.rows.frequency)

    _, push = jax.linearize(moved, jnp.zeros(layout.size))
    changes = layout.unflatten(jax.lax.map(push, jnp.eye(layout.size), batch_size=at_once))
    return {name: values.reshape(-1, values.shape[-1]) for name, values in changes.items()}


@compiled_once
def _steps_without(fit: Solved, cases: Cases, units: Array) -> StateChanges:
    """M(θ; w) without each of some cases."""
    rows = fit.program.problem.rows
    frequencies = cases.without(rows.frequency, rows.weights, units)
    return jax.vmap(functools.partial(_fixed_point, (fit,), _vector((fit,))))(frequencies)


def _solver_steps(fit: Solved, cases: Cases, units: Array) -> StateChanges:
    """The same by one step of the compiled solver, with the labels left alone."""
    program, state = fit
    estimator, problem = program.estimator.with_fixed(program.problem, "")
    problem = problem.with_rows(frequency=Each(cases.without(problem.rows.frequency, problem.rows.weights, units)))
    moved = finish(program.with_estimator(estimator).with_problem(problem._replace(max_steps=np.int32(1))), state)
    stacks = {name: namespace(stack).moveaxis(stack, 0, -1) for name, stack in moved.solution.state.items()}
    return Layout.of_state(state).flatten(stacks).T


@compiled_once
def _from_totals(fits: tuple[Solved, ...], cases: Cases, squared: bool) -> tuple[list[Array], Array, np.ndarray]:
    """Each fit's I − ∂M/∂θ; the scores of all, or with `squared` their sum of squares; and the entries' places."""
    each = [Linearised(*fit) for fit in fits]
    systems, size = [one.system() for one in each], sum(len(one.positions) for one in each)
    if not squared:
        return systems, jnp.hstack([one.by_case(cases) for one in each]), each[0].positions
    if each[0].shares_bins:
        upper = {(j, k): each[j].meat_with(each[k]) for k in range(len(each)) for j in range(k + 1)}
        blocks = [[upper[j, k] if j <= k else upper[k, j].T for k in range(len(each))] for j in range(len(each))]
        return systems, jnp.block(blocks), each[0].positions

    def add(meat: Array, rows: Array, weights: Array) -> Array:
        scores = jnp.hstack([one.scores(rows) for one in each]) * jnp.sqrt(weights)[:, None]
        return meat + scores.T @ scores

    return systems, each[0].in_blocks(add, jnp.zeros((size, size))), each[0].positions


@compiled_once
def _scores_from_totals(fit: Solved, directions: Array) -> Array:
    linearised = Linearised(*fit)
    found = jnp.zeros((len(linearised.weights), len(directions)))
    return linearised.in_blocks(
        lambda found, rows, _: found.at[rows].set(linearised.scores(rows) @ directions.T), found
    )


@compiled_once
def _changes_from_totals(fit: Solved, cases: Cases) -> Array:
    return Linearised(*fit).leave_out_changes(cases)
