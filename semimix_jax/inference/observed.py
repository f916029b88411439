"""The model's own errors, from the observed information, on the host or under a trace."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.program import Program
from semimix_jax.errors import ModelError
from semimix_jax.inference.ends import relative_units
from semimix_jax.inference.formulas import square_root
from semimix_jax.inference.information import inverse
from semimix_jax.model.coordinates import SiteCoordinates
from semimix_jax.model.layout import Layout
from semimix_jax.model.problem import State
from semimix_jax.model.shares import DRAWS
from semimix_jax.model.unknown import BOUNDARY
from semimix_jax.numerics.derivatives import jacobian_by_columns
from semimix_jax.numerics.linear_algebra import eigh
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.executables import compiled_once


@compiled_once
def _curvature(program: Program, state: State) -> Array:
    coordinates = _global_coordinates(program, state)
    slope = jax.grad(
        lambda change: program.estimator.objective(program.evaluate(state | coordinates.moved(state, change)))
    )
    return jacobian_by_columns(slope, jnp.zeros(coordinates.size), keep=program.estimator.structure.is_rowwise)


def _global_coordinates(program: Program, state: State) -> SiteCoordinates:
    return SiteCoordinates(program.estimator.structure.global_formulas, state)


def observed_factor(program: Program, state: State) -> Any:
    """The F whose FᵀF is the inverse of the observed information, over the state."""
    structure = program.estimator.structure
    if structure.smoothers or not structure.has_only_formulas or not program.estimator.is_likelihood:
        raise ModelError(
            "The observed information is for a maximum of the likelihood with no curves or unknown densities. "
            "Use kind='sandwich' or kind='asymptotic'."
        )
    basis, curvature = _global_curvature(program, state)
    xp, free = namespace(curvature), _free_directions(program, state, basis)
    held = np.eye(len(curvature)) - free
    is_moved = abs(free).sum(axis=1) > BOUNDARY  # at an end, a curvature need not be finite
    curvature = free.T @ xp.where(is_moved[:, None] & is_moved, curvature, 0) @ free + held.T @ held
    covariance = inverse(curvature[None])[0]
    scale = xp.sqrt(xp.abs(xp.diag(covariance)))
    return square_root(covariance / scale / scale[:, None]) * scale @ (basis @ free).T


def _free_directions(program: Program, state: State, basis: np.ndarray) -> Any:
    """The projection of the coordinates that holds every value at an end of its range. Other weights stay free."""
    layout, xp = Layout.of_state(state), namespace(*state.values())
    changes = layout.unflatten(basis)
    for unknown in (u for u in program.estimator.structure.formulas if u.is_constant):
        (low, high), value = unknown.bounds(program.problem.floor), state[unknown.name]
        is_free = xp.asarray((value > low + BOUNDARY) & (value < high * (1 - BOUNDARY)))[..., None]
        own = changes[unknown.name] * is_free
        changes[unknown.name] = own - unknown.by_component * is_free * own.sum(axis=0) / xp.maximum(is_free.sum(), 1)
    return np.linalg.pinv(basis) @ layout.flatten(changes)


def _global_curvature(program: Program, state: State) -> tuple[np.ndarray, Array]:
    """The map from the global unknowns' free coordinates to the state's entries, and the curvature in them."""
    return _global_coordinates(program, state).over_state(state), _curvature(program, state)


def variance_floor(program: Program, state: State, covariance: Any, divergent_directions: Any) -> Any:
    """A factor to add to a covariance, so that no combination of global unknowns varies less than the model says."""
    basis, curvature = _global_curvature(program, state)
    xp, to_coordinates = namespace(curvature), np.linalg.pinv(basis)
    flat = divergent_directions * relative_units(program.estimator.structure, state) @ to_coordinates.T
    flat /= xp.maximum(xp.linalg.norm(flat, axis=1, keepdims=True), 1e-15)
    values, vectors = eigh(inverse((curvature + xp.trace(curvature) * flat.T @ flat)[None])[0])
    vectors, roots = vectors * (values > 0), xp.sqrt(xp.where(values > 0, values, 1))
    whitening = (vectors / roots).T @ to_coordinates
    ratios, directions = eigh(whitening @ covariance @ whitening.T)
    return (basis @ (vectors * roots) @ directions * xp.sqrt(xp.maximum(1 - ratios, 0))).T


def small_weights(program: Program, state: State, below: float = BOUNDARY) -> dict[str, Any]:
    """For each set of constant weights, which are so small; by default, which are 0."""
    weights = (u for u in program.estimator.structure.formulas if u.by_component and u.is_constant)
    return {unknown.name: state[unknown.name] < below for unknown in weights}


@compiled_once
def undrawn_factor(program: Program, state: State) -> Array:
    """For the variance of a shared label that none of n draws has shown: from a flat prior, Beta(1, n + 1)'s."""
    details, layout, rows = program.evaluate(state)._labelling.details, Layout.of_state(state), []
    for name, is_undrawn in small_weights(program, state).items():
        draws = details[DRAWS + name] * program.problem.rows.weights.sum()
        moves = (jnp.eye(len(is_undrawn)) - state[name]) * jnp.sqrt((draws + 1) / (draws + 3)) / (draws + 2)
        rows += [layout.filled({name: move}, 0.0) for move in moves * is_undrawn[:, None]]
    return jnp.stack(rows)
