"""A few weighted points that stand in for many rows with no covariates, to get close to an estimate cheaply."""

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.core.problem import Problem
from semimix_jax.core.structure import Structure
from semimix_jax.numerics.safe import ratio, root

_CELLS = 512


def worth_binning(problem: Problem) -> bool:
    return problem.rows.are_bare and len(problem.rows.y) > 16 * _CELLS


def bin_response(structure: Structure, problem: Problem) -> tuple[Problem, Array]:
    """Two points for each cell of the response's range, with its rows' mean and variance; and the cells' width."""
    rows = problem.rows
    at_zero = (rows.y == 0) & (structure.atom is not None)
    weights = jnp.where(at_zero, 0, rows.weights)
    low = jnp.min(rows.filled, where=weights > 0, initial=1e30)
    width = (jnp.max(rows.filled, where=weights > 0, initial=-1e30) - low) / (_CELLS - 1) + 1e-12
    place = jnp.clip((rows.filled - low) / width, 0, _CELLS - 1)
    cell = place.astype(jnp.int32)
    mass, first, second = (jax.ops.segment_sum(weights * (place - cell) ** k, cell, _CELLS) for k in range(3))
    mean, sd = jnp.arange(_CELLS) + ratio(first, mass), root(ratio(second, mass) - ratio(first, mass) ** 2)
    y = jnp.append(low + width * jnp.maximum(jnp.concatenate([mean - sd, mean + sd]), 0), 0)
    counts = jnp.append(jnp.tile(mass / 2, 2), rows.weights @ at_zero)
    y = jnp.round(y) if structure.is_discrete else y
    return problem.with_rows(y=y, frequency=counts, present=counts >= 0), width
