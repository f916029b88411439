"""The compiled program: pure functions of a state, for use under `jit`, `vmap` and `grad`."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.padding import padded_size
from semimix_jax.compiler.plan import describe_plan
from semimix_jax.compiler.units import Units
from semimix_jax.estimators.base import Estimator
from semimix_jax.estimators.problem import Problem, Solution, State
from semimix_jax.estimators.scene import Scene, parameters_of
from semimix_jax.language.errors import DataError
from semimix_jax.smoothing.smoother import EMPTY_WINDOW

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(*static: str) -> Callable[[_Function], _Function]:
    """`jax.jit` at the highest matrix precision, which accelerators do not give float32 by default."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def precisely(*args: Any, **kwargs: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        return jax.jit(precisely, static_argnames=static)  # type: ignore[return-value]

    return decorate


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
    estimator: Estimator = eqx.field(static=True)
    method: str = eqx.field(static=True)
    reason: str = eqx.field(static=True)
    window_labels: tuple[str, ...] = eqx.field(static=True)

    def init(self, key: Array) -> State:
        """A starting state. Different keys give different starts where the labels are in doubt."""
        return _init(self, key)

    def step(self, state: State) -> State:
        """One plain step of the estimator's iteration."""
        return _step(self, state)

    def objective(self, state: State) -> Array:
        """The negative log-likelihood, or for a Hellinger fit 4n(1 − affinity). Lower is better."""
        return _objective(self, state)

    def solve(self, state: State) -> Solution:
        """Iterate to the estimate; gives `.state`, `.converged` and `.steps`. It differentiates implicitly."""
        return _solve(self, state)

    def params(self, state: State) -> dict[str, Array]:
        """The state in the user's units, keyed like `Fit.params`."""
        return _params(self, state)

    def bind(self, *, response: Any = None, case_weights: Any = None) -> "Program":
        """The same program on another response, other case weights, or both. A NaN response is missing.

        Grids, bandwidths and units stay as they were. A response that the model cannot produce makes
        `solve` report that it has not converged.
        """
        program, changes = self, {}
        if response is not None:
            changes["y"] = (self._padded("response", response, jnp.nan) - self.units.center) / self.units.scale
            program = program.for_any_response()
        if case_weights is not None:
            changes["frequency"] = self._padded("case_weights", case_weights, 0.0)
        return program.with_problem(self.problem.with_rows(**changes))

    def _padded(self, name: str, values: Any, filler: float) -> Array:
        values = jnp.asarray(values if isinstance(values, Array) else np.asarray(values, float), float)
        size, known = len(self.problem.rows.y), not isinstance(self.row_count, jax.core.Tracer)
        if values.ndim != 1 or padded_size(len(values)) != size or (known and len(values) != int(self.row_count)):
            raise DataError(
                f"{name} must have one value for each of the program's {self.row_count if known else ''} rows; "
                f"it has shape {values.shape}. For several, put bind inside jax.vmap."
            )
        return jnp.pad(values, (0, size - len(values)), constant_values=filler)

    def for_any_response(self) -> "Program":
        """The program without a table of counts that covers only the responses seen so far."""
        structure = self.estimator.structure
        if structure.reduction is None or structure.reduction.covers_support:
            return self
        return self.with_estimator(replace(self.estimator, structure=replace(structure, reduction=None)))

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

    def windows(self, state: State) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """For each smoother, its grid and which of its windows are empty."""
        scene = Scene.of_rows(self.estimator.structure, self.problem).facing(state)
        weights, ordered = scene.frame.weights, [scene.windows[number] for number in sorted(scene.windows)]
        least = EMPTY_WINDOW * jnp.clip(jnp.max(weights), 1e-6, 1)
        return tuple(w.grid for w in ordered), tuple(w.total(weights) < least for w in ordered)

    def user_params(self, state: Any, empty: Any = None) -> dict[str, Any]:
        """`params` for NumPy or JAX arrays, with NaN in the windows marked `empty`."""
        params: dict[str, Any] = {}
        for unknown in self.estimator.structure.unknowns:
            value = state[unknown.name]
            if empty is not None and unknown.is_formula and unknown.smoother is not None:
                value = value.__array_namespace__().where(empty[unknown.smoother], np.nan, value)
            value = self.units.to_user(unknown, value)
            params |= (
                dict(zip(unknown.keys, value)) if unknown.role == "weights" else dict.fromkeys(unknown.keys, value)
            )
        return params

    def is_valid(self) -> Array:
        """Whether there are rows, and some component can produce each."""
        structure, rows = self.estimator.structure, self.problem.rows
        known, fine = self.problem.constants | rows.known, rows.weights == 0
        for c, family in enumerate(structure.families):
            fine |= family.contains(rows.y, **parameters_of(structure, c, known))
        return jnp.all(fine) & jnp.any(rows.weights > 0)

    def __repr__(self) -> str:
        return describe_plan(self.estimator, self.method, self.reason, self.problem, self.units, self.window_labels)


@compiled()
def _init(program: Program, key: Array) -> State:
    estimator, problem = program.estimator, program.problem
    if estimator.restarts == 1:
        return estimator.start(problem, key, jnp.array(0))
    scout = estimator.scout
    states, merits = jax.vmap(scout.scored_start, (None, 0, 0))(
        problem, jax.random.split(key, 4), jnp.array([1, 2, 8, 9] if scout.is_likelihood else [0, 1, 2, 6])
    )
    scores = jax.vmap(lambda state: scout.objective(problem, state) + scout.penalty(problem, state))(states) - merits
    best = jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf))
    return estimator.adopt(problem, jax.tree.map(lambda values: values[best], states))


@compiled()
def _step(program: Program, state: State) -> State:
    return program.estimator.on(program.problem)(state)[0]


@compiled()
def _objective(program: Program, state: State) -> Array:
    value = program.estimator.objective(program.problem, state)
    return value - program.problem.rows.weights @ program.log_jacobian() * program.estimator.is_likelihood


@compiled()
def _solve(program: Program, state: State) -> Solution:
    solution = program.estimator.solve(program.problem, state)
    return solution._replace(converged=solution.converged & program.is_valid())


@compiled()
def _params(program: Program, state: State) -> dict[str, Array]:
    return program.user_params(state, program.windows(state)[1])
