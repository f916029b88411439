"""Things to estimate, as functions of a program and a state, with their values and Jacobians.

Each is an argument of compiled code, and its arrays are traced.
Those that vary by row are evaluated on the program's rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import density_of
from semimix_jax.core.formula import formula_of
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.errors import ModelError
from semimix_jax.runtime.executables import Partial, UsersFunction, compiled_once

Quantity: TypeAlias = Callable[[Program, State], Array]


def _by_row(program: Program, value: Array) -> Array:
    return jnp.broadcast_to(value, program.problem.rows.y.shape)


def params_at_rows(program: Program, state: State) -> dict[str, Array]:
    """Like `Fit.params`, with the rows in place of each grid."""
    evaluation, params = program.evaluate(state), program.user_params(state)
    for unknown in evaluation.structure.formulas:
        params |= formula_of(unknown).at_rows(unknown, evaluation, program.units)
    return params


def all_params(program: Program, state: State) -> Array:
    """Every entry of `Fit.params`, in its order."""
    params = program.user_params(state)
    return jnp.asarray(Layout.of(params).flatten(params))


def entries(positions: tuple[int, ...], program: Program, state: State) -> Array:
    """Some entries of `all_params`."""
    return all_params(program, state)[np.array(positions, int)]


def params_jacobian(program: Program, state: State) -> Any:
    """The Jacobian of `all_params`, on the host. It is sparse if any part is."""
    layout, structure = Layout.of_state(state), program.estimator.structure
    blocks = []
    for unknown in structure.entries:
        own = unknown.form.reported_jacobian(unknown, np.asarray(state[unknown.name]), program.units)
        blocks += [(own, layout.positions[unknown.name].ravel())] * (1 if unknown.by_component else len(unknown.keys))
    if not all(isinstance(own, np.ndarray) for own, _ in blocks):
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


def _at_rows(position: Any, has_means: bool, program: Program, state: State) -> Array:
    """One of the parameters, or of the components' means after them. One compiled program serves them all."""
    evaluation, units, unknowns = program.evaluate(state), program.units, program.estimator.structure.formulas
    lines = [
        _by_row(program, units.value_to_user(u.domain, evaluation.values[key])) for u in unknowns for key in u.keys
    ]
    means = units.center + units.scale * evaluation.means() if has_means else ()
    return jax.lax.select_n(position, *lines, *means)


def value_of(structure: Structure, key: str) -> Quantity:
    """A parameter at each row, on its natural scale."""
    keys = [key for unknown in structure.formulas for key in unknown.keys]
    has_means = not structure.behaviour  # a user's family may need quadrature for its mean
    return Partial(_at_rows, (np.int32(keys.index(key)), has_means))


def mean_of(structure: Structure, component: int) -> Quantity:
    """The mean response of one component at each row."""
    return Partial(_at_rows, (np.int32(sum(len(unknown.keys) for unknown in structure.formulas) + component), True))


def coefficient(key: str, place: tuple[int, ...], program: Program, state: State) -> Array:
    """One number of an entry of `Fit.params` at each row, by its place on the last axes."""
    return _by_row(program, jnp.asarray(params_at_rows(program, state)[key])[(..., *place)])


def density(key: str, program: Program, state: State) -> Array:
    """An unknown density at the points held as each row's response."""
    unknown, units = program.estimator.structure.supplier(key), program.units
    assert unknown is not None
    at = units.center + units.scale * program.problem.rows.filled
    return density_of(unknown).density(unknown, key, program.evaluate(state), units, at)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UsersQuantity:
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
def linearise(quantity: Quantity, program: Program, state: State, may_reverse: bool) -> tuple[Array, Array]:
    """The quantity, and its Jacobian in the state: by reverse passes if they are allowed, and fewer."""
    layout = Layout.of_state(state)
    if not layout.size:
        return (value := quantity(program, state)), jnp.zeros((len(value), 0))
    value = quantity(program, state)
    jacobian = jax.jacrev if may_reverse and len(value) < layout.size else jax.jacfwd
    return value, jacobian(lambda x: quantity(program, layout.unflatten(x)))(layout.flatten(state))


@compiled_once
def evaluate_each(quantity: Quantity, program: Program, states: State) -> Array:
    """The quantity at each of a stack of states."""
    return jax.vmap(lambda state: quantity(program, state))(states)


params_at_rows_compiled = compiled_once(params_at_rows)
