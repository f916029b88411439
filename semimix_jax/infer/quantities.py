"""Things to estimate, as functions of a program and a state, with their values and Jacobians.

Each is an argument of compiled code, and its arrays are traced.
Those that vary by row are evaluated on the program's rows.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.program import Program
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.errors import ModelError
from semimix_jax.runtime.executables import UsersFunction, compiled_once


class Quantity(Protocol):
    """A function, or a named tuple that is called so."""

    def __call__(self, program: Program, state: State, /) -> Array: ...


def _by_row(program: Program, value: Array) -> Array:
    return jnp.broadcast_to(value, program.problem.rows.y.shape)


def params_at_rows(program: Program, state: State) -> dict[str, Array]:
    """Like `Fit.params`, with the rows in place of each grid."""
    evaluation = program.evaluate(state)
    params = program.user_params(
        state | {u.name: u.coefficients_on_rows(evaluation) for u in evaluation.structure.curves}
    )
    for term in evaluation.structure.penalised:
        params |= {key: program.units.value_to_user(term.domain, evaluation.values[key]) for key in term.keys}
    return params


def all_params(program: Program, state: State) -> Array:
    """Every entry of `Fit.params`, in its order."""
    params = program.user_params(state)
    return jnp.asarray(Layout.of(params).flatten(params))


@dataclass(frozen=True)
class Entries:
    """Some entries of `all_params`."""

    positions: tuple[int, ...]

    def __call__(self, program: Program, state: State) -> Array:
        return all_params(program, state)[np.array(self.positions, int)]


def params_jacobian(program: Program, state: State) -> Any:
    """The Jacobian of `all_params`, on the host. With random effects it is sparse."""
    layout, structure = Layout.of_state(state), program.estimator.structure
    blocks = []
    for unknown in structure.entries:
        own = program.units.reported_jacobian(unknown, np.asarray(state[unknown.name]))
        blocks += [(own, layout.positions[unknown.name].ravel())] * (1 if unknown.by_component else len(unknown.keys))
    if structure.has_groupings:
        from scipy import sparse

        identity = sparse.eye_array(layout.size, format="csr")
        return sparse.vstack([sparse.csr_array(own) @ identity[where] for own, where in blocks], format="csr")
    jacobian, first = np.zeros((sum(len(own) for own, _ in blocks), layout.size)), 0
    for own, where in blocks:
        jacobian[first : (first := first + len(own)), where] = own
    return jacobian


def mean(program: Program, state: State) -> Array:
    """The mean response of each row."""
    return program.units.center + program.units.scale * program.evaluate(state).mean()


def probability(program: Program, state: State) -> Array:
    """The probability, or density, of each row's response."""
    return jnp.exp(program.evaluate(state).log_density + program.log_jacobian())


class _AtRows(NamedTuple):
    """One of the parameters, or of the components' means after them. One compiled program serves them all."""

    position: Any
    has_means: bool

    def __call__(self, program: Program, state: State) -> Array:
        evaluation, units, unknowns = program.evaluate(state), program.units, program.estimator.structure.formulas
        lines = [
            _by_row(program, units.value_to_user(u.domain, evaluation.values[key])) for u in unknowns for key in u.keys
        ]
        means = units.center + units.scale * evaluation.means() if self.has_means else ()
        return jax.lax.select_n(self.position, *lines, *means)


def value_of(structure: Structure, key: str) -> Quantity:
    """A parameter at each row, on its natural scale."""
    keys = [key for unknown in structure.formulas for key in unknown.keys]
    return _AtRows(
        np.int32(keys.index(key)), not structure.behaviour
    )  # a user's family may need quadrature for its mean


def mean_of(structure: Structure, component: int) -> Quantity:
    """The mean response of one component at each row."""
    return _AtRows(np.int32(sum(len(unknown.keys) for unknown in structure.formulas) + component), True)


@dataclass(frozen=True)
class Coefficient:
    """One varying coefficient at each row; or with no `term`, a number."""

    key: str
    term: int | None

    def __call__(self, program: Program, state: State) -> Array:
        value = params_at_rows(program, state)[self.key]
        return _by_row(program, value if self.term is None else value[..., self.term])


@dataclass(frozen=True)
class Density:
    """An unknown density at the points held as each row's response."""

    key: str

    def __call__(self, program: Program, state: State) -> Array:
        unknown, units = program.estimator.structure.supplier(self.key), program.units
        assert unknown is not None
        return unknown.density(self.key, program, state, units.center + units.scale * program.problem.rows.filled)


class UsersQuantity(NamedTuple):
    """A user's function of the parameter dict, with curves taken at the rows or left on their grids."""

    function: UsersFunction
    at_rows: bool

    def __call__(self, program: Program, state: State) -> Array:
        params = params_at_rows(program, state) if self.at_rows else program.user_params(state)
        try:
            result = jnp.asarray(self.function.call(params), float)
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "The function is differentiated by JAX, so write it with jax.numpy rather than numpy or math, "
                "and with jnp.where rather than if."
            ) from error
        if self.at_rows and result.shape not in ((), program.problem.rows.y.shape):
            raise ModelError("The function must give one value for each point. For anything else, use fit.estimate.")
        return _by_row(program, result) if self.at_rows else result.ravel()


@compiled_once
def linearise(quantity: Quantity, program: Program, state: State) -> tuple[Array, Array]:
    """The quantity, and its Jacobian in the state."""
    layout = Layout.of_state(state)
    if not layout.size:
        return (value := quantity(program, state)), jnp.zeros((len(value), 0))
    value = quantity(program, state)
    has_many_entries = program.estimator.structure.has_groupings and len(value) < layout.size
    jacobian = jax.jacrev if has_many_entries else jax.jacfwd
    return value, jacobian(lambda x: quantity(program, layout.unflatten(x)))(layout.flatten(state))


def linearise_by_level(quantity: Quantity, program: Program, state: State) -> tuple[Array, Any]:
    """`linearise` for a quantity of each row alone, on the host, with a sparse Jacobian.

    A row meets one level of each grouping, so moving all its levels at once gives every row's derivative.
    """
    from scipy.sparse import csr_array

    value, slopes = _along_levels(quantity, program, state)
    layout, rows = Layout.of_state(state), program.problem.rows
    entries = np.tile(firsts := np.unique(_first_levels(program, layout)), (len(value), 1))
    for unknown in (u for u in program.estimator.structure.penalised if u.grouping and u.design is not None):
        entries[:, np.isin(firsts, layout.positions[unknown.name])] += rows.groups[unknown.design or 0][:, None]
    ends = np.arange(len(value) + 1) * len(firsts)
    return value, csr_array((slopes.ravel(), entries.ravel(), ends), (len(value), layout.size))


def _first_levels(program: Program, layout: Layout) -> np.ndarray:
    """For each entry of a state, its own position; or for an effect, that of the same effect at the first level."""
    firsts = np.arange(layout.size)
    for own in (layout.positions[u.name] for u in program.estimator.structure.penalised if u.grouping):
        firsts[own] = own[..., :1]
    return firsts


@compiled_once
def _along_levels(quantity: Quantity, program: Program, state: State) -> tuple[Array, Array]:
    layout = Layout.of_state(state)
    firsts, places = np.unique(_first_levels(program, layout), return_inverse=True)

    def moved(changes: Array) -> Array:
        return quantity(program, layout.unflatten(layout.flatten(state) + changes[places]))

    return quantity(program, state), jax.jacfwd(moved)(jnp.zeros(len(firsts)))


@compiled_once
def evaluate_each(quantity: Quantity, program: Program, states: State) -> Array:
    """The quantity at each of a stack of states."""
    return jax.vmap(lambda state: quantity(program, state))(states)


params_at_rows_compiled = compiled_once(params_at_rows)
