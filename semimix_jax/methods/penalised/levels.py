"""Derivatives in a state that has very many effects, of which each row meets only a few."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.program import Program
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.infer.quantities import Quantity, UsersQuantity, linearise
from semimix_jax.runtime.executables import compiled_once


def linearise_beside_effects(quantity: Quantity, program: Program, state: State) -> tuple[Array, Any] | None:
    """What `linearise` gives, on the host, at a cost that does not grow with the levels. None if there are none."""
    if not program.estimator.structure.effects:
        return None
    if program.problem.rows.links is None and not isinstance(quantity, UsersQuantity):
        return _by_level(quantity, program, state)
    return linearise(quantity, program, state, True)


def _by_level(quantity: Quantity, program: Program, state: State) -> tuple[Array, Any]:
    """For a quantity of each row alone, on the host, with a sparse Jacobian.

    A row meets one level of each grouping, so moving all its levels at once gives every row's derivative.
    """
    from scipy.sparse import csr_array

    value, slopes = _along_levels(quantity, program, state)
    layout, rows = Layout.of_state(state), program.problem.rows
    entries = np.tile(firsts := np.unique(_first_levels(program, layout)), (len(value), 1))
    for unknown in program.estimator.structure.effects:
        entries[:, np.isin(firsts, layout.positions[unknown.name])] += rows.groups[unknown.design or 0][:, None]
    ends = np.arange(len(value) + 1) * len(firsts)
    return value, csr_array((slopes.ravel(), entries.ravel(), ends), (len(value), layout.size))


def _first_levels(program: Program, layout: Layout) -> np.ndarray:
    """For each entry of a state, its own position; or for an effect, that of the same effect at the first level."""
    firsts = np.arange(layout.size)
    for own in (layout.positions[u.name] for u in program.estimator.structure.effects):
        firsts[own] = own[..., :1]
    return firsts


@compiled_once
def _along_levels(quantity: Quantity, program: Program, state: State) -> tuple[Array, Array]:
    layout = Layout.of_state(state)
    firsts, places = np.unique(_first_levels(program, layout), return_inverse=True)

    def moved(changes: Array) -> Array:
        return quantity(program, layout.unflatten(layout.flatten(state) + changes[places]))

    return quantity(program, state), jax.jacfwd(moved)(jnp.zeros(len(firsts)))
