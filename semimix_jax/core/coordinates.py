"""Unknowns as a vector of free numbers on the link scale."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.safe import namespace, tiny

LINK_REACH = 2.0  # the longest step on a log or logit scale
_AT_BOUND = 1e-5
_ZERO = 1e-15  # where a number that may be zero rests; far below, its curvature would pass for none


class Bounds(NamedTuple):
    """For each coordinate: its least and greatest value, and its longest step.

    Attributes:
        rivals: Masks of log-odds that share a baseline. As its weight goes to 0 they rise together, so they must stop
            together: to clip only the greatest would change the ratios of the other weights.
    """

    lower: Float[Any, " coordinates"]
    upper: Float[Any, " coordinates"]
    reach: Float[Any, " coordinates"]
    rivals: Sequence[Bool[np.ndarray, " coordinates"]] = ()

    def clip(self, x: Array) -> Array:
        for is_rival in self.rivals:
            x = x - is_rival * jnp.max(x - self.upper, where=is_rival, initial=0)
        return jnp.clip(x, self.lower, self.upper)

    def are_pressed(self, x: AnyArray, slope: AnyArray) -> Any:
        """Which coordinates lie at a bound that the loss would take them beyond."""
        at_lower = (x <= self.lower + _AT_BOUND) & (slope > 0)
        at_upper = (x >= self.upper - _AT_BOUND) & (slope < 0)
        return at_lower | at_upper

    def holding(self, is_held: Bool[Any, " coordinates"], x: Array) -> "Bounds":
        """With no room for some coordinates to move."""
        return self._replace(lower=jnp.where(is_held, x, self.lower), upper=jnp.where(is_held, x, self.upper))


class LinkCoordinates:
    """A map between some unknowns, at one grid point, and an unconstrained vector on the link scale.

    Tied slopes belong to the first unknown that has them.

    Attributes:
        vector: The unknowns as the state had them.
    """

    def __init__(self, unknowns: Sequence[Unknown], state: State, floor: Array) -> None:
        self.unknowns = unknowns
        free = {}
        for unknown in unknowns:
            value = unknown.link.to_free(unknown, state[unknown.name])
            free[unknown.name] = value[:1] if unknown.borrows_slopes else value
        self.layout = free_layout(unknowns, state)
        self.vector = self.layout.flatten(free)
        limits = {unknown.name: _limits(unknown, floor) for unknown in unknowns}
        each = (self.layout.filled({name: ends[k] for name, ends in limits.items()}, 0.0) for k in range(3))
        lower, upper, reach = (jnp.asarray(values, floor.dtype) for values in each)
        self.bounds = Bounds(lower, upper, reach)

    @property
    def rivals(self) -> list[Bool[np.ndarray, " coordinates"]]:
        """For each set of three or more constant weights, which coordinates are their log-odds."""
        weights = (k for k, u in enumerate(self.unknowns) if u.by_component and u.is_constant and len(u.keys) > 2)
        return [self.layout.owners == k for k in weights]

    def state(self, vector: Float[Array, " coordinates"]) -> State:
        free, state = self.layout.unflatten(vector), State()
        for unknown in self.unknowns:
            own = free[unknown.name]
            if unknown.borrows_slopes:
                own = jnp.concatenate([own, state[str(unknown.tie)][1:]])
            state[unknown.name] = unknown.link.from_free(unknown, own)
        return state


def free_layout(unknowns: Sequence[Unknown], state: State) -> Layout:
    """That of `LinkCoordinates`, from the shapes alone."""
    shapes = {}
    for unknown in unknowns:
        shape = np.shape(state[unknown.name])
        shapes[unknown.name] = (shape[0] - 1, *shape[1:]) if unknown.by_component else shape
    return Layout(shapes | {unknown.name: (1,) for unknown in unknowns if unknown.borrows_slopes})


def _limits(unknown: Unknown, floor: Array) -> tuple[Scalar, Scalar, float]:
    link = unknown.domain.link
    reach = math.inf if link == "identity" else LINK_REACH
    if unknown.on_link_scale or link == "identity":
        return -math.inf, math.inf, reach
    if link == "logit":
        edge = 25.0 if floor.dtype == jnp.float64 else 15.0
        return -edge, edge, reach
    lower, upper = unknown.bounds(floor)
    least = 1e-30 if unknown.domain.open_below else _ZERO
    return jnp.log(jnp.maximum(lower, least)), math.log(upper), reach


def positive_values(structure: Structure) -> list[Unknown]:
    return [u for u in structure.formulas if not u.on_link_scale and u.domain.link == "log"]


def relative_units(structure: Structure, state: State) -> Any:
    """For each entry of the state, the unit in which to compare changes: a positive value is its own."""
    values = {unknown.name: state[unknown.name] for unknown in positive_values(structure)}
    return Layout.of_state(state).filled(
        {name: namespace(v).where(v > tiny(v), v, 1.0) for name, v in values.items()}, 1.0
    )
