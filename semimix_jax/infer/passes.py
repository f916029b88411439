"""The general engine of the sandwich: it differentiates the fixed-point map itself, and so serves any estimator."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from semimix_jax.compiler.ties import Ties
from semimix_jax.core.cases import Cases
from semimix_jax.core.layout import Layout
from semimix_jax.infer.branches import Branches
from semimix_jax.infer.influences import Solved, joint_fixed_point, joint_state, placed
from semimix_jax.infer.jackknife import Jackknife
from semimix_jax.infer.options import ErrorOptions
from semimix_jax.infer.sandwich import MOST_HELD, Derivatives, Sandwich
from semimix_jax.methods.kernels.totals import RIDGE
from semimix_jax.numerics.arrays import AnyArray, StateChanges
from semimix_jax.numerics.safe import namespace, ratio, tiny
from semimix_jax.runtime.batches import side_by_side
from semimix_jax.runtime.executables import Each, compiled_once
from semimix_jax.runtime.search import finish

_ROWS_TO_LEAVE_OUT_ON, _FEWEST_LEFT_OUT = 2**20, 32  # clusters × rows, in the corrections that are made unasked


class Passes(Sandwich):
    """A reverse pass gives one entry's row of ∂M/∂θ and of ∂M/∂w. Tied rows have one such column between them."""

    def __init__(self, fits: tuple[Solved, ...], options: ErrorOptions, branches: Branches) -> None:
        super().__init__(fits, options, branches)
        ties = None if self.is_traced else Ties.of(fits[0].program)
        if ties and not options.cases.are_rows and self.moves.sum() * len(ties.examples) > MOST_HELD:
            ties = None  # the meat is then summed in compiled code, which needs the clusters' own rows
        self._ties = ties
        self._merged = tuple(Solved(ties.merged(program), state) for program, state in fits) if ties else fits
        self._merged_weights = self._merged[0].program.problem.rows.weights

    @property
    def holds_scores(self) -> bool:
        return self.is_traced or self.moves.sum() * len(self._merged_weights) <= MOST_HELD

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

    def left_out(self, jackknife: Jackknife) -> StateChanges:
        """Where each cluster costs a pass over the rows, only the most influential are left out.

        The correction is of second order in the influence, so the others keep that of the sandwich.
        """
        options, count = self.options, max(_ROWS_TO_LEAVE_OUT_ON // len(self.weights), _FEWEST_LEFT_OUT)
        is_dear = not options.cases.are_rows and options.kind != "jackknife"
        if not is_dear or len(jackknife.units) <= count:
            return super().left_out(jackknife)
        xp = namespace(self.weights)
        plain = self.by_cluster[jackknife.units] / xp.sqrt(jackknife.counts + (jackknife.counts == 0))[:, None]
        squares = plain**2 / (jackknife.counts @ plain**2 + tiny(plain))
        chosen = xp.argsort(-squares.max(axis=1), stable=True)[:count]
        units, counts, sizes = (xp.asarray(own)[chosen] for own in jackknife[:3])
        exact = super().left_out(Jackknife(units, counts, sizes, jackknife.total))
        is_chosen = np.arange(len(plain))[:, None] == chosen
        return xp.where(is_chosen.any(axis=1)[:, None], exact[is_chosen.argmax(axis=1)], plain)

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


@compiled_once
def _passes(
    fits: tuple[Solved, ...], parts: Float[Array, "parts directions unknowns"], cases: Cases | None
) -> tuple[Array, Array]:
    """For each direction d: dᵀ ∂M/∂θ, and dᵀ ∂M/∂w or with `cases` the sum of their outer products applied to d."""
    vector, rows = joint_state(fits), fits[0].program.problem.rows
    _, forward = jax.linearize(functools.partial(joint_fixed_point, fits), vector, rows.frequency)
    backward = jax.linear_transpose(forward, vector, rows.frequency)

    def both(direction: Array) -> tuple[Array, Array]:
        by_state, by_row = backward(direction)
        if cases is None:
            return by_state, by_row
        of_one_copy = ratio(cases.totals(rows.weights * by_row), cases.copies(rows.weights))
        return by_state, forward(jnp.zeros_like(vector), rows.weights * cases.at_rows(of_one_copy))

    return jax.vmap(both)(parts[0]) if len(parts) == 1 else _over_parts(jax.vmap(both), parts, in_trace=True)


@compiled_once
def _steps_without(fit: Solved, cases: Cases, units: Array) -> StateChanges:
    """M(θ; w) without each of some cases."""
    rows = fit.program.problem.rows
    frequencies = cases.without(rows.frequency, rows.weights, units)
    return jax.vmap(functools.partial(joint_fixed_point, (fit,), joint_state((fit,))))(frequencies)


def _solver_steps(fit: Solved, cases: Cases, units: Array) -> StateChanges:
    """The same by one step of the compiled solver, with the labels left alone."""
    program, state = fit
    estimator, problem = program.estimator.with_fixed(program.problem, "")
    problem = problem.with_rows(frequency=Each(cases.without(problem.rows.frequency, problem.rows.weights, units)))
    moved = finish(program.with_estimator(estimator).with_problem(problem._replace(max_steps=np.int32(1))), state)
    stacks = {name: namespace(stack).moveaxis(stack, 0, -1) for name, stack in moved.solution.state.items()}
    return Layout.of_state(state).flatten(stacks).T
