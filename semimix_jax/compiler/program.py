"""The compiled program: pure functions of a state, for use under `jit`, `vmap` and `grad`."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from semimix_jax.compiler import editions
from semimix_jax.compiler.dealing import Dealer
from semimix_jax.compiler.forks import refuse_if_forked
from semimix_jax.compiler.padding import padded_size
from semimix_jax.compiler.plan import describe_plan
from semimix_jax.data.describe import SPREAD_LEVELS, densest_spread
from semimix_jax.data.table import as_numbers
from semimix_jax.errors import DataError
from semimix_jax.estimators.base import Estimator, noise_shape
from semimix_jax.model.evaluation import Evaluation, parameters_of
from semimix_jax.model.layout import Layout
from semimix_jax.model.ordering import ordered
from semimix_jax.model.problem import Problem, Solution, State
from semimix_jax.model.units import Units
from semimix_jax.numerics.linear_algebra import eigh, solve
from semimix_jax.numerics.safe import weighted_quantiles
from semimix_jax.numerics.settings import traceable
from semimix_jax.smoothing.smoother import EMPTY_WINDOW

_DIRECTIONS_AT_ONCE = 64  # bounds the memory of a derivative, which the caller may batch again


class Program(eqx.Module):
    """A model lowered onto data. Printing it shows the plan.

    Every method works under the caller's `jit`, `vmap` and `grad`, at the caller's precision. A state is a
    dict of arrays in the program's own standard units; `params` turns it into the user's.

    Example:
        ```python
        program = sm.compile(model, data, response="y")
        solution = program.solve(program.init(jax.random.key(0)))
        program.params(solution.state)
        ```
    """

    problem: Problem
    units: Units
    row_count: Any
    parameter_count: Any
    is_served: Any  # whether the estimator's setup suits the rows, which `bind` may have changed
    estimator: Estimator = eqx.field(static=True)
    method: str = eqx.field(static=True)
    reason: str = eqx.field(static=True)
    window_labels: tuple[str, ...] = eqx.field(static=True)
    # Only `bind` needs these, and only a user's program has them: see `bindable`.
    _length: int | None = eqx.field(static=True, default=None)
    _dealer: Dealer | None = None

    def init(self, key: Array) -> State:
        """A starting state. Different keys give different starts where the labels are in doubt."""
        return self._run(_init, key)

    def step(self, state: State) -> State:
        """One plain step of the estimator's iteration."""
        return self._run(_step, state)

    def objective(self, state: State) -> Array:
        """The negative log-likelihood, or for a Hellinger fit 4n(1 − affinity). Lower is better."""
        return self._run(_objective, state)

    def solve(self, state: State) -> Solution:
        """Iterate to the estimate; gives `.state`, `.converged` and `.steps`. It differentiates implicitly."""
        return self._run(_solve, state)

    def params(self, state: State) -> dict[str, Array]:
        """The state in the user's units, keyed like `Fit.params`."""
        return self._run(_params, state)

    def bind(self, *, response: Any = None, case_weights: Any = None) -> "Program":
        """The same program on another response, other case weights, or both. A NaN response is missing.

        Grids, bandwidths and units stay as they were. `solve` reports that it has not converged if the model cannot
        produce the response, the rows are too few, or a Hellinger fit's bandwidth no longer suits them.
        """
        y, frequency = self._checked("response", response), self._checked("case_weights", case_weights)
        dealer = self._dealer
        if dealer is not None and isinstance(frequency, np.ndarray):
            dealer = dealer.with_room_for(frequency)
        bound: Program = self._run(_bind, y, frequency, dealer)
        return replace(bound, _length=self._length, _dealer=dealer)

    def _run(self, function: Callable[..., Any], *args: Any) -> Any:
        """Programs of one padded size share their compiled methods."""
        refuse_if_forked()
        editions.last_seen()
        return function(replace(self, _length=None, _dealer=None), *args)

    def _checked(self, name: str, values: Any) -> Any:
        if values is None:
            return None
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
            values = jnp.asarray(values)
        elif np.ndim(values) == 1 or np.shape(values)[1:] == (1,):
            values = as_numbers(values, name)
            if name == "case_weights" and (wrong := (values < 0) | np.isinf(values)).any():
                raise DataError(
                    f"case_weights holds {values[wrong][0]:g} in row {np.argmax(wrong)}, but frequencies must be "
                    "finite and at least 0. Correct it."
                )
        shape, length = np.shape(values), self._length
        if length is None and not isinstance(self.row_count, jax.core.Tracer):
            length = int(self.row_count)
        if len(shape) != 1 or padded_size(shape[0]) != len(self.problem.rows.y) or length not in (None, shape[0]):
            remedy = "For several, put bind inside jax.vmap." if len(shape) > 1 else "Mark missing values with NaN."
            raise DataError(
                f"{name} must have one value for each of the program's {f'{length} ' if length else ''}rows; "
                f"it has shape {shape}. {remedy}"
            )
        return values

    def for_any_response(self) -> "Program":
        """The program without a table of counts that covers only the responses seen so far."""
        structure = self.estimator.structure
        if structure.reduction is None or structure.reduction.covers_support:
            return self
        return self.with_estimator(replace(self.estimator, structure=replace(structure, reduction=None)))

    def with_response(self, y: Any) -> "Program":
        """The program on a padded response in the user's units."""
        problem = self.problem.with_rows(y=(y - self.units.center) / self.units.scale)
        return self.for_any_response().with_problem(problem)

    def with_frequencies(self, frequency: Any) -> "Program":
        """The program with other case weights, padded."""
        return self.with_problem(self.problem.with_rows(frequency=frequency))

    def with_problem(self, problem: Problem) -> "Program":
        """A copy with other traced values."""
        return replace(self, problem=problem)

    def with_estimator(self, estimator: Estimator) -> "Program":
        """A copy that solves the same problem another way."""
        return replace(self, estimator=estimator)

    def with_smoother(self, number: int, **changes: Any) -> "Program":
        """A copy with some settings of one smoother changed, in standard units."""
        smoothers = list(self.problem.smoothers)
        smoothers[number] = replace(smoothers[number], **changes)
        return self.with_problem(self.problem._replace(smoothers=tuple(smoothers)))

    def log_jacobian(self) -> Array:
        """What each row's log density gains on returning to the response's units."""
        is_mass = (self.problem.rows.y == 0) & (self.estimator.structure.atom is not None)
        return jnp.where(is_mass, 0, -jnp.log(self.units.scale))

    def evaluate(self, state: State) -> Evaluation:
        """The model on the program's rows, at a state."""
        return Evaluation.of_rows(self.estimator.structure, self.problem).at(state)

    def windows(self, state: State) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """For each smoother, its grid and which of its windows are empty."""
        evaluation = self.evaluate(state)
        windows = [evaluation.windows[number] for number in sorted(evaluation.windows)]
        least = EMPTY_WINDOW * jnp.clip(jnp.max(evaluation.frequency), 1e-6, 1)
        reduced = self.estimator.reduced
        masses = [reduced.mass(self.problem)] if reduced else [w.total(evaluation.frequency) for w in windows]
        return tuple(w.grid for w in windows), tuple(mass < least for mass in masses)

    def user_params(self, state: Any, empty: Any = None) -> dict[str, Any]:
        """`params` for NumPy or JAX arrays, with NaN in the windows marked `empty`."""
        params: dict[str, Any] = {}
        for unknown in self.estimator.structure.unknowns:
            value = state[unknown.name]
            if empty is not None and unknown.is_curve:
                value = value.__array_namespace__().where(empty[unknown.smoother], np.nan, value)
            params |= unknown.by_key(self.units.to_user(unknown, value))
        return params

    def is_valid(self) -> Array:
        """Whether the weights are frequencies, and some component can produce each row."""
        structure, rows = self.estimator.structure, self.problem.rows
        known, fine = self.problem.constants | rows.known, rows.weights == 0
        for c, family in enumerate(structure.families):
            fine |= family.contains(rows.y, **parameters_of(structure, c, known))
        return jnp.all(fine & (rows.weights >= 0) & (rows.weights < jnp.inf))

    def has_enough_rows(self) -> Array:
        """Whether there are as many rows as parameters, and they inform every coefficient."""
        rows = jax.lax.stop_gradient(self.problem.rows)
        enough = jnp.maximum(rows.weights.sum(), jnp.count_nonzero(rows.weights)) >= self.parameter_count
        for design in rows.designs:
            spectrum, _ = eigh((design * (rows.weights > 0)) @ design.T)
            enough &= spectrum[0] > 10 * jnp.finfo(spectrum.dtype).eps * spectrum[-1]
        return enough

    def __repr__(self) -> str:
        return describe_plan(self.estimator, self.method, self.reason, self.problem, self.units, self.window_labels)


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    """`traceable`, which notes any patch that goes into a trace, so that the trace does not outlive it."""

    @functools.wraps(function)
    def noting_patches(*args: Any) -> Any:
        editions.current()
        return function(*args)

    return traceable(noting_patches)


@_method
def _bind(program: Program, y: Array | None, frequency: Array | None, dealer: Dealer | None) -> Program:
    earlier, structure = program.problem, program.estimator.structure

    def padded(values: Array) -> Array:
        return jnp.pad(values.astype(float), (0, len(earlier.rows.y) - len(values)))

    if y is not None:
        y = padded(y)
        if structure.is_discrete:  # counts rebuilt from proportions
            y = jnp.where(
                jnp.abs(y - jnp.round(y)) <= 4 * jnp.finfo(y.dtype).eps * y, y + stop_gradient(jnp.round(y) - y), y
            )
        program = program.with_response(y)
    problem = program.problem
    if frequency is not None:
        problem = problem.with_rows(frequency=jnp.where(jnp.isnan(padded(frequency)), 0, padded(frequency)))
    if not structure.is_discrete:
        weights = problem.rows.weights * ((problem.rows.y != 0) | (structure.atom is None))
        spread = densest_spread(weighted_quantiles(problem.rows.filled, weights, SPREAD_LEVELS))
        problem = problem._replace(spread=jnp.where(spread < jnp.inf, spread, earlier.spread))
    problem, is_served = program.estimator.adapted(problem.resampled(), earlier)
    if dealer is not None:
        problem = dealer.deal(problem)
    return replace(program, problem=problem, is_served=jnp.asarray(is_served))


@_method
def _init(program: Program, key: Array) -> State:
    estimator, scout = program.estimator, program.estimator.scout
    problem = program.problem.sampled() if scout.searches_a_sample else program.problem
    # A split by level, two along lines, and one at a peak; or a signal at three quantiles, and at a random one.
    numbers = jnp.array([0] if estimator.restarts == 1 else [1, 2, 7, 8] if scout.is_likelihood else [0, 1, 2, 6])

    def attempt(noise: Array, number: Array) -> tuple[State, Array]:
        state, merit = scout.start(problem, noise, number)
        evaluation = Evaluation.of_rows(scout.structure, problem).at(state)
        return state, scout.objective(evaluation) + scout.penalty(evaluation) - merit if len(
            numbers
        ) > 1 else jnp.zeros(())

    states, scores = jax.vmap(attempt)(
        jax.random.normal(key, (len(numbers), *noise_shape(scout.structure, problem))), numbers
    )
    best = jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf))
    return estimator.adopt(program.problem, jax.tree.map(lambda values: values[best], states))


@_method
def _step(program: Program, state: State) -> State:
    return program.estimator.on(program.problem)(state)[0]


@_method
def _objective(program: Program, state: State) -> Array:
    value = program.estimator.objective(program.evaluate(state))
    return value - program.problem.rows.weights @ program.log_jacobian() * program.estimator.is_likelihood


@_method
def _solve(program: Program, state: State) -> Solution:
    """`run`, in order, with derivatives from the implicit function theorem."""
    estimator, (problem, start) = program.estimator, stop_gradient((program.problem, state))
    solution = estimator.run(problem, start)
    layout = Layout.of_state(solution.state)
    found = layout.flatten(ordered(estimator.structure, problem, solution.state))

    def residual(x: Array) -> Array:
        return x - layout.flatten(estimator.fixed_point(program.problem, layout.unflatten(x)))

    def solve_linearised(linear: Callable[[Array], Array], right: Array) -> Array:
        return solve(jax.lax.map(linear, jnp.eye(len(right)), batch_size=_DIRECTIONS_AT_ONCE).T, right)

    root = jax.lax.custom_root(residual, found, lambda _, x: x, solve_linearised) if found.size else found
    sound = program.is_valid() & program.has_enough_rows() & program.is_served
    return Solution(layout.unflatten(root), solution.converged & sound, solution.steps)


@_method
def _params(program: Program, state: State) -> dict[str, Array]:
    return program.user_params(state, program.windows(state)[1])
