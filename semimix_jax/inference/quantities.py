"""Things to estimate, as functions of a program and a state, with their values and Jacobians.

Each is an argument of compiled code, and its arrays are traced.
Those that vary by row are evaluated on the program's rows.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from semimix_jax.compiler.program import Program
from semimix_jax.errors import ModelError
from semimix_jax.model.effects import effect_nodes
from semimix_jax.model.parts import POINTS_PER_BANDWIDTH
from semimix_jax.model.problem import State
from semimix_jax.model.structure import BANDWIDTH, GAP, Structure
from semimix_jax.runtime.executables import UsersFunction, compiled_once

Quantity: TypeAlias = Any  # a function of a program and a state, or a named tuple that is called so


def _by_row(program: Program, value: Array) -> Array:
    return jnp.broadcast_to(value, program.problem.rows.y.shape)


def params_at_rows(program: Program, state: State) -> dict[str, Array]:
    """Like `Fit.params`, with the rows in place of each grid."""
    windows, moved = program.evaluate(state).windows, dict(state)
    for unknown in program.estimator.structure.formulas:
        if unknown.smoother is not None:
            moved[unknown.name] = windows[unknown.smoother].interpolate(state[unknown.name])
    return program.user_params(moved)


def all_params(program: Program, state: State) -> Array:
    """Every entry of `Fit.params`, in its order."""
    return jnp.concatenate([jnp.zeros(0), *(value.ravel() for value in program.user_params(state).values())])


def params_jacobian(program: Program, state: State) -> np.ndarray:
    """The Jacobian of `all_params`, which is affine, on the host."""
    positions, units = state_rows(state), program.units._replace(center=0.0)  # a far centre would cost digits
    size, blocks = sum(where.size for where in positions.values()), [np.zeros((0, 0))]
    for unknown in program.estimator.structure.unknowns:
        where = positions[unknown.name]
        moves = units.to_user(unknown, np.eye(where.size).reshape(-1, *where.shape)) - units.to_user(
            unknown, 0.0 * where
        )
        block = np.zeros((moves[0].size, size))
        block[:, where.ravel()] = moves.reshape(where.size, -1).T
        blocks += [block] * (1 if unknown.by_component else len(unknown.keys))
    return np.concatenate(blocks[1:] or blocks)


def state_rows(state: State) -> dict[str, np.ndarray]:
    """The positions of each entry in the raveled state."""
    rows, offset = {}, 0
    for name in sorted(state):
        rows[name] = offset + np.arange(np.size(state[name])).reshape(np.shape(state[name]))
        offset += np.size(state[name])
    return rows


def mean(program: Program, state: State) -> Array:
    """The mean response of each row."""
    return program.units.center + program.units.scale * program.evaluate(state).mean()


def probability(program: Program, state: State) -> Array:
    """The probability, or density, of each row's response."""
    return jnp.exp(program.evaluate(state).expectation_step[0] + program.log_jacobian())


class _Line(NamedTuple):
    """One of the parameters, or of the components' means after them. One compiled program serves them all."""

    position: Any
    has_means: bool

    def __call__(self, program: Program, state: State) -> Array:
        seen, units, unknowns = program.evaluate(state), program.units, program.estimator.structure.formulas
        lines = [_by_row(program, units.value_to_user(u.domain, seen.values[key])) for u in unknowns for key in u.keys]
        means = units.center + units.scale * seen.means() if self.has_means else ()
        return jax.lax.select_n(self.position, *lines, *means)


def value_of(structure: Structure, key: str) -> Quantity:
    """A parameter at each row, on its natural scale."""
    keys = [key for unknown in structure.formulas for key in unknown.keys]
    return _Line(np.int32(keys.index(key)), not structure.behaviour)  # a user's family may need quadrature for its mean


def mean_of(structure: Structure, component: int) -> Quantity:
    """The mean response of one component at each row."""
    return _Line(np.int32(sum(len(unknown.keys) for unknown in structure.formulas) + component), True)


@dataclass(frozen=True)
class Coefficient:
    """One varying coefficient at each row."""

    key: str
    term: int

    def __call__(self, program: Program, state: State) -> Array:
        return _by_row(program, params_at_rows(program, state)[self.key][..., self.term])


def has_one_center(program: Program, component: int) -> bool:
    """Whether a symmetric component's centre is the same in all rows."""
    key = program.estimator.structure.key(component, "center")
    unknown = program.estimator.structure.supplier(key)
    return key in program.problem.constants if unknown is None else unknown.design is None and unknown.smoother is None


def shape_grids(program: Program, state: State) -> dict[str, Any]:
    """The points of each symmetric density: responses, or where its centre varies, distances from that."""
    structure, units, grids = program.estimator.structure, program.units, {}
    for unknown in (u for u in structure.unknowns if u.role in ("density", "kernel")):
        reach = len(state[unknown.name]) - 1
        spacing = (
            program.problem.lattice.spacing
            if unknown.role == "density"
            else state[unknown.name + BANDWIDTH] / POINTS_PER_BANDWIDTH
        )
        for key, (c, _) in zip(unknown.keys, unknown.uses):
            grids[key] = units.scale * spacing * np.arange(-reach, reach + 1)
            if has_one_center(program, c):
                center = structure.supplier(name := structure.key(c, "center"))
                grids[key] += units.center + units.scale * (
                    state[center.name] if center else program.problem.constants[name]
                )
    return grids


@dataclass(frozen=True)
class Density:
    """An unknown density at the points held as each row's response."""

    key: str

    def __call__(self, program: Program, state: State) -> Array:
        unknown, problem = program.estimator.structure.supplier(self.key), program.problem
        assert unknown is not None
        at = program.units.center + program.units.scale * problem.rows.filled
        if unknown.role == "effects":
            return jnp.interp(at, effect_nodes(problem.constants[GAP]), state[unknown.name])
        if unknown.role != "mixing":
            component = unknown.uses[unknown.keys.index(self.key)][0]
            part = program.evaluate(state).part(component)
            y = problem.rows.filled if has_one_center(program, component) else part.mean() + at / program.units.scale
            return jnp.exp(part.log_kernel(y)) / program.units.scale
        nodes = program.units.value_to_user(unknown.domain, problem.mixing.nodes)
        slack = 1e-6 * (nodes[-1] - nodes[0])
        inside = (at >= nodes[0] - slack) & (at <= nodes[-1] + slack)
        return inside * jnp.interp(at, nodes, program.user_params(state)[self.key])


class Function(NamedTuple):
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
    """The quantity, and its Jacobian in the raveled state."""
    found, unravel = ravel_pytree(state)
    if not found.size:
        return (value := quantity(program, state)), jnp.zeros((len(value), 0))
    return quantity(program, state), jax.jacfwd(lambda x: quantity(program, unravel(x)))(found)


@compiled_once
def evaluate_each(quantity: Quantity, program: Program, states: State) -> Array:
    """The quantity at each of a stack of states."""
    return jax.vmap(lambda state: quantity(program, state))(states)


params_at_rows_compiled = compiled_once(params_at_rows)
