"""The compiled program: pure functions of a state, for use under `jit`, `vmap` and `grad`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Int
from numpy.typing import ArrayLike

from semimix_jax.compiler.dealing import Dealer
from semimix_jax.compiler.forks import refuse_if_forked
from semimix_jax.compiler.plan import describe_plan
from semimix_jax.compiler.preparation import is_possible, response_scales, with_sample
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.formula import formula_of
from semimix_jax.core.layout import Layout
from semimix_jax.core.ordering import ordered
from semimix_jax.core.problem import Problem, Solution, State
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.table import as_numbers
from semimix_jax.errors import DataError
from semimix_jax.numerics.arrays import AnyArray, Flag, Scalar
from semimix_jax.numerics.linear_algebra import solve
from semimix_jax.numerics.padding import padded_size
from semimix_jax.numerics.settings import traceable
from semimix_jax.solve.estimator import Estimator, noise_shape
from semimix_jax.solve.sweeps import empty_windows

_MOST_DIRECTIONS = 64  # bounds the memory of a derivative on any device, since the caller may batch it again

Count: TypeAlias = Int[Array, ""] | np.integer
Result = TypeVar("Result")


class Program(eqx.Module):
    """A model lowered onto data. Printing it shows the plan.

    Every method works under the caller's `jit`, `vmap` and `grad`, at the caller's precision. A state is a dict of
    arrays in the program's own standard units; `params` turns it into the user's.

    Example:
        ```python
        y = np.random.default_rng(0).normal(np.repeat([0.0, 5.0], 100))
        program = sm.compile(sm.Mixture([sm.Gaussian()] * 2), y)
        solution = program.solve(program.init(jax.random.key(0)))
        program.params(solution.state)
        ```
    """

    problem: Problem
    units: Units
    row_count: Count  # before padding
    parameter_count: Count  # the fewest rows that `has_enough_rows` accepts
    is_served: Flag  # whether the estimator's setup suits the rows, which `bind` may have changed
    estimator: Estimator = eqx.field(static=True)
    method: str = eqx.field(static=True)
    reason: str = eqx.field(static=True)  # why the method was chosen
    window_labels: tuple[str, ...] = eqx.field(static=True)  # what each smoother's covariate is called
    # Only `bind` needs these, and only a user's program has them: see `bindable`.
    _length: int | None = eqx.field(static=True, default=None)
    _dealer: Dealer | None = None

    def init(self, key: Array) -> State:
        """A starting state. Different keys give different starts where the labels are in doubt.

        Args:
            key: A JAX random key.

        Returns:
            A state to pass to `step` or `solve`.
        """
        return self._run(_init, key)

    def step(self, state: State) -> State:
        """One plain step of the estimator's iteration.

        Args:
            state: A state, as from `init`, `step` or `solve`.

        Returns:
            The next state.
        """
        return self._run(_step, state)

    def objective(self, state: State) -> Array:
        """The negative log-likelihood, or for a Hellinger fit 4n(1 − affinity). Lower is better.

        Any random effects are taken as the state has them. `Fit.log_likelihood` integrates them out.

        Args:
            state: A state, as from `init`, `step` or `solve`.

        Returns:
            A scalar.
        """
        return self._run(_objective, state)

    def solve(self, state: State) -> Solution:
        """Iterate to the estimate. Derivatives of the result are implicit, and do not pass through the steps.

        Args:
            state: The state to start from.

        Returns:
            The solution, with `.state`, `.converged` and `.steps`.
        """
        return self._run(_solve, state)

    def params(self, state: State) -> dict[str, Array]:
        """The state in the user's units.

        Args:
            state: A state, as from `init`, `step` or `solve`.

        Returns:
            A dict keyed like `Fit.params`, with NaN where a window is empty.
        """
        return self._run(_params, state)

    def bind(self, *, response: ArrayLike | None = None, case_weights: ArrayLike | None = None) -> "Program":
        """The same program on another response, other case weights, or both. A NaN response is missing.

        Grids, bandwidths and units stay as they were. `solve` reports that it has not converged if the model cannot
        produce the response, the rows are too few, or a Hellinger fit's bandwidth no longer suits them.

        Args:
            response: A value for each of the program's rows, in the user's units. None keeps the present response.
            case_weights: A frequency for each row. None keeps the present ones.

        Returns:
            A new program.

        Raises:
            DataError: If either has the wrong shape, or outside a trace a case weight is negative or infinite.
        """
        y, frequency = self._checked("response", response), self._checked("case_weights", case_weights)
        if frequency is not None:
            self.estimator.structure.labels._check_bound_frequencies(self.problem.rows, frequency)
        dealer = self._dealer
        if dealer is not None and isinstance(frequency, np.ndarray):
            dealer = dealer.with_room_for(frequency)
        bound: Program = self._run(_bind, y, frequency, dealer)
        return replace(bound, _length=self._length, _dealer=dealer)

    def _run(self, function: Callable[..., Result], *args: object) -> Result:
        """Programs of one padded size share their compiled methods."""
        refuse_if_forked()
        return function(replace(self, _length=None, _dealer=None), *args)

    def _checked(self, name: str, values: ArrayLike | None) -> ArrayLike | None:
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

    def with_response(self, y: AnyArray) -> "Program":
        """The program on another padded response in the user's units, with none of the checks of `bind`."""
        program = self.with_problem(self.problem.with_rows(y=(y - self.units.center) / self.units.scale))
        structure = self.estimator.structure
        if structure.reduction is None or structure.reduction.covers_support:
            return program
        # The table of counts covers only the responses seen so far.
        return program.with_estimator(replace(self.estimator, structure=replace(structure, reduction=None)))

    def with_frequencies(self, frequency: Any) -> "Program":
        """The program with other padded case weights, with none of the checks of `bind`."""
        return self.with_problem(self.problem.with_rows(frequency=frequency))

    def with_problem(self, problem: Problem) -> "Program":
        return replace(self, problem=problem)

    def with_estimator(self, estimator: Estimator) -> "Program":
        """A copy that solves the same problem another way."""
        return replace(self, estimator=estimator)

    def log_jacobian(self) -> Array:
        """What each row's log density gains on returning to the response's units: nothing, if a point mass takes it."""
        is_mass = (self.problem.rows.y == 0) & (self.estimator.structure.atom is not None)
        return jnp.where(is_mass, 0, -jnp.log(self.units.scale))

    def evaluate(self, state: State) -> Evaluation:
        """The model on the program's rows, at a state."""
        return Evaluation.of_rows(self.estimator.structure, self.problem).at(state)

    def empty_windows(self, state: State) -> tuple[Array, ...]:
        """For each smoother, which of its windows hold no rows."""
        return empty_windows(self.evaluate(state), self.estimator.reduced)

    def user_params(self, state: Any, empty: Sequence[AnyArray] | None = None) -> dict[str, Any]:
        """`params` for NumPy or JAX arrays. Curves are NaN in the windows that `empty` marks."""
        params: dict[str, Any] = {}
        for unknown in self.estimator.structure.entries:
            value = state[unknown.name] if empty is None else unknown.without_stand_ins(state[unknown.name], empty)
            params |= unknown.by_key(unknown.form.reported(unknown, value, self.units))
        return params

    def freedom(self, unknown: Unknown, state: State) -> Scalar:
        """The degrees of freedom of each of an entry's coefficients, on the host or under a trace."""
        return self.estimator.freedom(unknown, self.problem, self.units, state)

    def is_valid(self) -> Array:
        """Whether the weights are frequencies, and some component can produce each row."""
        structure, rows = self.estimator.structure, self.problem.rows
        fine = (rows.weights == 0) | is_possible(structure, self.problem)
        fine &= (rows.weights >= 0) & (rows.weights < jnp.inf)
        return jnp.all(fine) & structure.labels._allows_frequencies(rows)

    def has_enough_rows(self) -> Array:
        """Whether there are as many rows as parameters, and they or a penalty inform every coefficient."""
        rows = jax.lax.stop_gradient(self.problem.rows)
        enough = jnp.maximum(rows.weights.sum(), jnp.count_nonzero(rows.weights)) >= self.parameter_count
        for unknown in {unknown.design: unknown for unknown in self.estimator.structure.formulas}.values():
            enough &= formula_of(unknown).is_informed(unknown, rows)
        return enough

    def __repr__(self) -> str:
        return describe_plan(self.estimator, self.method, self.reason, self.problem, self.units, self.window_labels)


@traceable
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
    problem = problem._replace(spread=jnp.asarray(response_scales(structure, problem.rows).narrowest))
    if dealer is not None:
        problem = with_sample(program.estimator, problem, dealer.order(problem.rows))
        problem = dealer.deal(problem) if dealer.orders else problem
    problem, is_served = program.estimator.adapted(problem, earlier)
    return replace(program, problem=problem, is_served=jnp.asarray(is_served))


@traceable
def _init(program: Program, key: Array) -> State:
    estimator, scout = program.estimator, program.estimator.scout
    problem = program.problem.sampled() if scout.searches_a_sample else program.problem
    # A split by level, two along lines, and one at a peak; or a signal at three quantiles, and at a random one.
    numbers = jnp.array([0] if estimator.restarts == 1 else [1, 2, 7, 8] if scout.is_likelihood else [0, 1, 2, 6])
    if program.method == "mphd":  # also a rare signal in either tail
        numbers = jnp.append(numbers, jnp.array([4, 5]))

    def attempt(noise: Array, number: Array) -> tuple[State, Array]:
        state, merit = scout.start(problem, noise, number)
        evaluation = Evaluation.of_rows(scout.structure, problem).at(state)
        if len(numbers) == 1:  # there is nothing to compare it with
            return state, jnp.zeros(())
        return state, scout.objective(evaluation) + scout.penalty(evaluation) - merit

    noises = jax.random.normal(key, (len(numbers), *noise_shape(scout.structure, problem)))
    states, scores = jax.vmap(attempt)(noises, numbers)
    best = jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf))
    return estimator.adopt(program.problem, jax.tree.map(lambda values: values[best], states))


@traceable
def _step(program: Program, state: State) -> State:
    return program.estimator.on(program.problem)(state)[0]


@traceable
def _objective(program: Program, state: State) -> Array:
    value = program.estimator.objective(program.evaluate(state))
    return value - program.problem.rows.weights @ program.log_jacobian() * program.estimator.is_likelihood


@traceable
def _solve(program: Program, state: State) -> Solution:
    """`run`, in order, with derivatives from the implicit function theorem."""
    estimator, (problem, start) = program.estimator, stop_gradient((program.problem, state))
    solution = estimator.run(problem, start)
    layout = Layout.of_state(solution.state)
    found = layout.flatten(ordered(estimator.structure, problem, solution.state))

    def residual(x: Array) -> Array:
        return x - layout.flatten(estimator.fixed_point(program.problem, layout.unflatten(x)))

    def solve_linearised(linear: Callable[[Array], Array], right: Array) -> Array:
        return solve(jax.lax.map(linear, jnp.eye(len(right)), batch_size=_MOST_DIRECTIONS).T, right)

    root = jax.lax.custom_root(residual, found, lambda _, x: x, solve_linearised) if found.size else found
    sound = program.is_valid() & program.has_enough_rows() & program.is_served
    return Solution(layout.unflatten(root), solution.converged & sound, solution.steps)


@traceable
def _params(program: Program, state: State) -> dict[str, Array]:
    return program.user_params(state, program.empty_windows(state))
