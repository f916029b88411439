"""Unknowns as one unconstrained vector, for optimisers."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.model.problem import State
from semimix_jax.model.structure import Unknown

_LINK_LIMIT = 1e-11
_LINK_REACH = 2.0


def bounds(unknown: Unknown, floor: Any) -> tuple[Any, float]:
    """The least and greatest value that an entry of the state may take."""
    domain = unknown.domain
    if unknown.design is not None:
        return -math.inf, math.inf
    lower = floor if domain.is_spread else 1e-30 if domain.open_below else domain.lower
    return lower, min(domain.upper, domain.ceiling)


class Coordinates:
    """A map between some unknowns, at one site, and a vector on the link scale.

    The first component is the weights' baseline, so they have one coordinate fewer than components. Tied
    slopes belong to the first unknown that has them.
    """

    def __init__(self, unknowns: Sequence[Unknown], state: State, floor: Array) -> None:
        self.unknowns = unknowns
        parts = [self.to_real(unknown, state[unknown.name]) for unknown in unknowns]
        parts = [part if u.tie in (None, u.name) else part[:1] for u, part in zip(unknowns, parts)]
        self.shapes = [part.shape for part in parts]
        limits = [self._limits(unknown, floor) for unknown in unknowns]
        self.lower, self.upper, self.reach = (
            jnp.concatenate([jnp.full(part.size, limit[k], floor.dtype) for part, limit in zip(parts, limits)])
            for k in range(3)
        )
        self.owners = np.repeat(np.arange(len(parts)), [part.size for part in parts])
        self.vector = jnp.concatenate([part.ravel() for part in parts])

    def state(self, vector: Array) -> State:
        state: State = {}
        offset = 0
        for unknown, shape in zip(self.unknowns, self.shapes):
            part = vector[offset : offset + math.prod(shape)].reshape(shape)
            offset += part.size
            if unknown.tie not in (None, unknown.name):
                part = jnp.concatenate([part, state[str(unknown.tie)][1:]])
            if unknown.role == "weights":
                part = jnp.concatenate([jnp.zeros_like(part[:1]), part])
                state[unknown.name] = part if unknown.design is not None else jax.nn.softmax(part)
            else:
                state[unknown.name] = part if unknown.design is not None else unknown.domain.from_real(part)
        return state

    @staticmethod
    def to_real(unknown: Unknown, value: Array) -> Array:
        if unknown.role == "weights":
            logits = value if unknown.design is not None else jnp.log(jnp.maximum(value, _LINK_LIMIT))
            return logits[1:] - logits[0]
        if unknown.design is not None or unknown.domain.link == "identity":
            return value
        below_one = 1 - jnp.finfo(value.dtype).epsneg if unknown.domain.link == "logit" else jnp.inf
        return unknown.domain.to_real(jnp.clip(value, 1e-30, below_one))

    @staticmethod
    def _limits(unknown: Unknown, floor: Array) -> tuple[Array | float, Array | float, float]:
        link = unknown.domain.link
        reach = math.inf if link == "identity" else _LINK_REACH
        if unknown.design is not None or link == "identity":
            return -math.inf, math.inf, reach
        if link == "logit":
            edge = 25.0 if floor.dtype == jnp.float64 else 15.0
            return -edge, edge, reach
        lower, upper = bounds(unknown, floor)
        return jnp.log(jnp.maximum(lower, 1e-30)), math.log(upper), reach
